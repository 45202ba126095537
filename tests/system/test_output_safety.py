"""An output never replaces a recording, and a killed command leaves no partial file."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import labkit

# Exits without any clean-up, as a kill does, after the first block of rows was written.
KILLED_CONVERT = """
import os, labkit, numpy
from labkit.data import _write

class Values(numpy.ndarray):
    def __getitem__(self, rows):
        return numpy.asarray(self)[rows] if rows.start == 0 else os._exit(9)

def write_csv(recording, path):
    object.__setattr__(recording, "values", recording.values.view(Values))
    _write.write_csv(recording, path)

_write._CELLS_AT_ONCE, labkit.data.write_csv = 30, write_csv
labkit.convert("a.csv", "out.csv", force=True)
"""


@pytest.mark.platform
def test_killed_convert_keeps_old_output_and_leaves_no_file(folder, program):
    Path("out.csv").write_text("old")
    expected = set(folder.iterdir())
    assert subprocess.run([sys.executable, "-c", KILLED_CONVERT], timeout=500).returncode == 9
    assert (set(folder.iterdir()), Path("out.csv").read_text()) == (expected, "old")


def test_partial_file_is_never_read_and_is_removed_by_next_write(folder):
    (stale := Path("out.csv.0123abcd.partial")).write_text("time,u\n0,")
    assert [run.name for run in labkit.inspect("*.csv*").runs] == ["a", "check1", "check2"]
    labkit.convert("a.csv", "out.csv")
    assert not stale.exists()


def test_force_never_replaces_recording_with_another_format(folder, cli):
    pd.read_csv("a.csv").to_excel("a.xlsx", sheet_name="run", index=False)
    content, signals = Path("a.xlsx").read_bytes(), ("--inputs", "u", "--outputs", "y")
    for arguments in (
        ("simulate", "exact.json", "check1.csv"),
        ("identify", "a.xlsx#run", *signals),
        ("identify", "*.xlsx", *signals),
        ("identify", ".", *signals),
    ):
        assert cli(*arguments, "-o", "a.xlsx", "--force").status == 2
        assert Path("a.xlsx").read_bytes() == content
