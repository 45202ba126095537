"""Public files against the readings of other programs."""

import json

import numpy as np
import pytest

import labkit
from labkit.data._names import split_label
from labkit.data._units import tidy_unit


def channel_of(path, expected, number):
    """The recording and the values of one expected channel, without the padding of a short one."""
    name, count = expected["name"], expected["n"]
    if path.suffix == ".mat":
        run = labkit.read(path)
        own = [n for n in run.names if n == name or n.rpartition("_")[0] == name]
        return run, run.time if name.startswith("time") else run.select(*own).values.T.ravel()
    if path.suffix == ".tdms":
        group, _, name = name.rpartition("/")
        run = labkit.read(path, labkit.ReadOptions(part=group))
    else:
        run = labkit.read(path)
    name = run.names[number] if name.startswith("col") else split_label(name)[0]
    assert np.isnan(run[name][count:]).all()
    assert not expected.get("unit") or run.unit(name) == tidy_unit(expected["unit"])
    return run, run[name][:count]


def same(found, expected):
    np.testing.assert_allclose(found, np.array(expected, dtype=float), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("kind", ["csv", "lvm", "tdms", "comtrade", "mat"])
def test_every_expected_reading(reference_data, kind):
    folder = reference_data / "formats"
    files = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    files = {name: entry for name, entry in files.items() if name.startswith(f"{kind}/")}
    assert files
    for name, entry in files.items():
        for number, expected in enumerate(entry["channels"]):
            run, values = channel_of(folder / name, expected, number)
            assert len(values) == expected["n"], name
            if expected["n"]:
                same(values[:3], expected["first"])
                same(values[-1], expected["last"])
                same(np.nanmean(values) if np.isfinite(values).any() else np.nan, expected["mean"])
                if step := expected.get("dt") or entry.get("dt"):
                    assert run.rate == pytest.approx(1 / step, rel=1e-5), name
        if "t0" in entry:
            same(run.time[0], entry["t0"])
        if "x" in entry:
            same(run.time[[0, 1, 2, -1]], [*entry["x"]["first"], entry["x"]["last"]])
        if "t_first" in entry:
            # One file numbers its samples from 0, which the other reader takes for a step before the start.
            same(run.time[[0, 1, -1]], np.array([*entry["t_first"], entry["t_last"]]) - entry["t_first"][0])


@pytest.mark.parametrize("library", [None, "h5py", "asammdf"])
def test_every_export(reference_data, library):
    if library:
        pytest.importorskip(library)
    folder, library_by_suffix = reference_data / "exports", {"h5": "h5py", "mf4": "asammdf"}
    files = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    files = {
        name: entry for name, entry in files.items() if library_by_suffix.get(name.split(".")[-1]) == library
    }
    assert files
    for name, entry in files.items():
        if "refuse" in entry:
            with pytest.raises(labkit.InputError, match="decimal commas"):
                labkit.read(folder / name)
            continue
        run = labkit.read(folder / name)
        assert len(run) == entry["samples"], name
        assert entry["rate"] is None or run.rate == pytest.approx(entry["rate"]), name
        for channel in entry["channels"]:
            assert run.unit(channel["name"]) == channel["unit"], name
            assert np.nanmean(run[channel["name"]]) == pytest.approx(channel["mean"], abs=1e-4), name
