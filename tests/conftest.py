import os
from pathlib import Path
from typing import NamedTuple

import pytest

import labkit.daq
from labkit.cli import main

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference campaigns, measurements and instrument files, which is not distributed."""
    folder = os.environ.get("LABKIT_DATA")
    if not folder:
        pytest.skip("LABKIT_DATA is not set")
    return Path(folder)


@pytest.fixture
def cli(capsys):
    """Run `labkit` with the given arguments in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def campaign(tmp_path_factory):
    """The standard plan, recorded on the simulated bench. It is shared, so copy it before changing it."""
    folder = tmp_path_factory.mktemp("standard")
    return labkit.daq.record(*labkit.daq.init(folder), folder / "campaign", fast=True)


@pytest.fixture(scope="session")
def fuzzy_model(campaign):
    return labkit.identify(campaign, order=3, rules=5)


@pytest.fixture(scope="session")
def linear_model(campaign):
    return labkit.identify(campaign, method="linear", order=3)


@pytest.fixture(scope="session")
def physical_model(campaign):
    return labkit.identify(campaign, method="physical", order=4)
