"""Quality flags in a table with one column for each signal."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import labkit

ROWS = np.arange(30)


def get_missing_rows(recording):
    return {name: np.flatnonzero(np.isnan(recording[name])).tolist() for name in ("P", "Q")}


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("Quality", "Good", "Uncertain [Last Usable]"),
        ("OPC Quality", 192, 24),
        ("Status", "OK", "Comm Fail"),
        ("StatusCode", "0x00000000", "0x80310000"),
        ("Valid", True, False),
        ("STAT", 0, 0x8000),
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", None])
def test_row_flag_blanks_every_signal(tmp_path, name, good, bad, suffix):
    source = pd.DataFrame({"time": ROWS / 10, "P": ROWS + 0.5, "Q": 1.5})
    source[name] = [bad if row in (3, 4) else good for row in ROWS]
    if suffix:
        table, source = source, tmp_path / f"run{suffix}"
        (table.to_csv if suffix == ".csv" else table.to_excel)(source, index=False)
    for columns in ([], ["P", "Q"]):
        assert get_missing_rows(labkit.read(source, columns=columns)) == {"P": [3, 4], "Q": [3, 4]}


def test_numeric_flag_applies_in_binary_format(tmp_path):
    savemat(tmp_path / "a.mat", {"time": ROWS / 10, "P": ROWS, "Q": ROWS, "Quality": 192 * (ROWS != 7)})
    assert get_missing_rows(labkit.read(tmp_path / "a.mat")) == {"P": [7], "Q": [7]}


@pytest.mark.parametrize(
    ("heading", "layout"),
    [
        ("time,P,Q,P Quality,Q Quality", "{t},1.5,2.5,{p},{q}"),
        ("time,P [kW],Q [kvar],Quality (Q),Quality (P)", "{t},1.5,2.5,{q},{p}"),
        ("time,P,P.Status,Q,Q.Status", "{t},1.5,{p},2.5,{q}"),
        ("time,P,Quality,Q,Quality", "{t},1.5,{p},2.5,{q}"),
        ("time,Quality,P,Quality.1,Q", "{t},{p},1.5,{q},2.5"),
        ("time,P,Quality,time,Q,Quality", "{t},1.5,{p},{t},2.5,{q}"),
    ],
)
def test_signal_flag_blanks_only_its_signal(read_text, heading, layout):
    def format_row(row):
        return layout.format(t=row / 10, p="Bad" if row == 3 else "Good", q="Bad" if row == 8 else "Good")

    assert get_missing_rows(read_text(heading, format_row)) == {"P": [3], "Q": [8]}


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Quality", 0.9 + ROWS / 300),
        ("Quality", 60 + ROWS),
        ("Quality [%]", 90 + ROWS // 10),
        ("Status", ROWS // 20),
        ("Status", np.where(ROWS < 20, 0x12F7, 0x1237)),
        ("Status", np.where(ROWS < 20, "Commissioning", "Running")),
        ("Breaker Status", np.where(ROWS < 20, "Closed", "Error")),
    ],
)
def test_measurements_and_device_states_are_not_flags(name, cells):
    table = pd.DataFrame({"time": ROWS / 10, "P": 1.5, "Q": 2.5, name: cells})
    assert get_missing_rows(labkit.read(table)) == {"P": [], "Q": []}


def test_requested_quality_column_is_a_signal():
    table = pd.DataFrame({"time": ROWS / 10, "P": 1.5, "Q": 2.5, "Quality": ROWS // 12})
    assert np.isfinite(labkit.read(table, columns=["P", "Q", "Quality"]).values).all()


def test_identify_ignores_bad_rows():
    u = np.repeat(np.random.default_rng(0).normal(size=100), 20)
    y = np.zeros(len(u))
    for row in range(1, len(u)):
        y[row] = 0.9 * y[row - 1] + 0.2 * u[row - 1]
    is_bad = np.arange(len(u)) % 500 > 400
    table = pd.DataFrame({"time": np.arange(len(u)) / 10, "u": u, "y": np.where(is_bad, -y, y)})
    table["Quality"] = np.where(is_bad, "Bad", "Good")
    model = labkit.identify(table, inputs="u", outputs="y", method="linear", order=1)
    assert model.stepper(u=1.0).step([1.0]) == pytest.approx([2.0], rel=1e-3)
