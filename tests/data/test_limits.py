"""Inputs beyond the limits are refused unread, and users' text stays text."""

import csv
import gzip
import struct
import zipfile
import zlib

import numpy as np
import pytest

import labkit
from labkit import InputError
from labkit.data import _limits, write_csv
from labkit.data._safe import one_line
from sim_backend import standard_plan
from tests.data import forms


def test_a_file_beyond_its_limit(tmp_path):
    (tmp_path / "run.csv").write_bytes(b"0" * 2**21)
    with pytest.raises(InputError, match="2 MiB, beyond the limit of 1 MiB"):
        _limits.check_size(tmp_path / "run.csv", 2**20)


def test_a_model_file_beyond_its_limit(tmp_path):
    with (tmp_path / "model.json").open("wb") as file:
        file.truncate(2 * _limits.MAX_MODEL_BYTES)
    with pytest.raises(InputError, match="beyond the limit of 64 MiB"):
        labkit.load_model(tmp_path / "model.json")


@pytest.mark.parametrize("rows_before", [0, 3000])
def test_a_line_beyond_the_limit(read_text, rows_before):
    with pytest.raises(InputError, match=f"line {rows_before + 2}: longer than the limit"):
        read_text("time,P", lambda k: f"{k},1.5", rows=rows_before, after="1," + "2" * 1_100_000 + "\n")


def test_too_many_columns(read_text):
    with pytest.raises(InputError, match="columns, beyond the limit of 10,000"):
        read_text("", lambda k: ",".join(["1.5"] * 20_000), rows=3)


def test_a_workbook_that_unpacks_too_far(tmp_path):
    with zipfile.ZipFile(tmp_path / "run.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "<worksheet/>")
        archive.infolist()[0].file_size = 3 * 2**30
    with pytest.raises(InputError, match="would unpack to 3 GiB"):
        labkit.read(tmp_path / "run.xlsx")


def test_a_mat_file_that_unpacks_too_far(tmp_path):
    variable = zlib.compress(struct.pack("<II", 14, 2**30))
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
    (tmp_path / "run.mat").write_bytes(head + struct.pack("<II", 15, len(variable)) + variable)
    with pytest.raises(InputError, match="would unpack to 1 GiB"):
        labkit.read(tmp_path / "run.mat")


def test_an_hdf5_file_that_unpacks_too_far(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "run.mat", "w") as file:
        file.create_dataset("P", (1, 2**30), float, compression="gzip")
    with pytest.raises(InputError, match="would unpack to 8 GiB"):
        labkit.read(tmp_path / "run.mat")


def test_a_plain_hdf5_file_is_limited_and_opens_no_other(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["secret"] = np.arange(9.0)
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["P"], file["linked"] = np.ones(9), h5py.ExternalLink(str(tmp_path / "other.h5"), "secret")
    assert labkit.read(tmp_path / "run.h5").names == ("P",)
    with h5py.File(tmp_path / "run.h5", "a") as file:
        file.create_dataset("Q", (2**30,), float, compression="gzip")
    with pytest.raises(InputError, match="would unpack to 8 GiB"):
        labkit.read(tmp_path / "run.h5")


@pytest.mark.parametrize(("name", "write"), [("a.parquet", forms.write_parquet), ("a.mf4", forms.write_mdf)])
def test_parquet_and_mdf_files_that_unpack_too_far(tmp_path, monkeypatch, name, write):
    write(tmp_path / name, ["P"], ["kW"], np.zeros((10_000, 1)), 10.0)
    monkeypatch.setattr(_limits, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(InputError, match="would unpack to"):
        labkit.read(tmp_path / name)


def test_a_stacked_log_that_would_spread_too_far(read_text, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(InputError, match="1,000 rows of 500 signals"):
        read_text("time,tag,value", lambda k: f"{k},T{k // 2},1.5", rows=1000)
    with pytest.raises(InputError, match="beyond the limit of 10,000"):
        read_text("time,tag,value", lambda k: f"{k},T{k},1.5", rows=10_500)


def test_an_archive_is_named_as_one(tmp_path):
    (tmp_path / "run.csv").write_bytes(gzip.compress(b"time,P\n0,1\n"))
    with pytest.raises(InputError, match="Unpack it first"):
        labkit.read(tmp_path / "run.csv")


def test_headers_are_not_formulas_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+x", "-x", "@SUM(A1)", "a;=2"]
    write_csv(labkit.Recording(time=None, values=np.ones((2, 5)), names=names), tmp_path / "run.csv")
    header = (tmp_path / "run.csv").read_text().splitlines()[0]
    for separator in ",;":
        assert not any(cell[0] in "=+-@" for cell in next(csv.reader([header], delimiter=separator)))


@pytest.mark.parametrize("text", ["../up", "..", "C:\\run", "a/b", "CON", "nul.csv", "", "x" * 999, "a\0b"])
def test_a_run_cannot_take_a_name_that_leaves_its_folder(text):
    with pytest.raises(labkit.InputError, match="name"):
        standard_plan().updated({"runs.0.name": text})


def test_control_characters_leave_names(read_text):
    assert one_line("a\n\x1b[2Jb") == "a [2Jb"
    assert read_text("time,P\x1b\u202ex", lambda k: f"{k},1.5").names == ("Px",)
