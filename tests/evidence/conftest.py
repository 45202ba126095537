import pytest

import labkit
from labkit.data import write_csv
from tests.evidence.plants import exact_model, generator, oscillator


@pytest.fixture(scope="session")
def watchful():
    """A fuzzy model of the cheap generator."""
    return labkit.identify(generator(0), order=3, rules=5)


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A working folder with a.csv, b.csv and c.csv of the oscillator, and its exact.json."""
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("abc", 1):
        write_csv(oscillator(seed, 20), tmp_path / f"{name}.csv")
    exact_model().save("exact.json")
    return tmp_path
