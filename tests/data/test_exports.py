"""Files of simulators and recorders that keep their names and their time apart from their values."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import labkit
from labkit import InputError, ReadOptions
from labkit.data import gather
from tests.data import forms

K = np.arange(40.0)


def channels(run):
    return dict(zip(run.names, run.units, strict=True))


@pytest.fixture(scope="module")
def matio():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it sets an option that pandas has retired
        return pytest.importorskip("matio")


def structures(entries):
    array = np.empty((1, len(entries)), [(name, object) for name in entries[0]])
    array[0] = [tuple(entry.values()) for entry in entries]
    return array


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_controldesk_signals_of_two_rasters(tmp_path, matio, version):
    def signal(path, name, unit, raster, values):
        words = {"Name": name, "Path": path, "Unit": unit}
        return {k: np.array([w]) for k, w in words.items()} | {
            "XIndex": np.array([[raster]]),
            "Data": values[None],
        }

    x = [{"Data": time[None], "Unit": np.array(["s"])} for time in (K / 100, K[::2] / 100)]
    y = [signal("Model Root/Shaft", "Out1", "kW", 1, K), signal("Model Root", "Uf", "V", 2, -K[::2])]
    capture = structures([{"X": structures(x), "Y": structures(y)}])
    matio.save_to_mat(str(tmp_path / "rec.mat"), {"rec": capture}, version=version)
    run = labkit.read(tmp_path / "rec.mat")
    assert (channels(run), run.rate) == ({"Shaft/Out1": "kW", "Uf": "V"}, 100)
    np.testing.assert_allclose(run["Uf"][:-1], -K[:-1])
    assert run["Data_1"].tolist() == run["Y_1"].tolist() == run["Out1"].tolist() == K.tolist()
    assert labkit.read(tmp_path / "rec.mat", columns=["Uf"]).rate == 50


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_a_modelica_result(tmp_path, layout):
    def text(*lines):
        return np.array([list(line.ljust(40)) for line in lines])

    time = np.array([0, 0.1, 0.2, 0.2, 0.3, 0.4, 0.4], np.float32)
    matrices = {
        "name": text("Time", "gen.H", "gen.P", "der(w)", "grid.P"),
        "description": text("Time [s]", "Inertia [s]", "Power [W|MW]", "[:#(type=Integer)]", "At [1] [W]"),
        "dataInfo": np.array([[0, 1, 0, -1], [1, 2, 0, 0], [2, 2, 0, -1], [2, 3, 0, -1], [2, -2, 0, -1]]),
        "data_1": np.array([[0, 3.5], [0.4, 3.5]]),
        "data_2": np.column_stack([time, [1, 1, 1, 5, 5, 5, 5], range(7)]).astype(np.float32),
    }
    matrices = {name: matrix.T if layout == "binTrans" else matrix for name, matrix in matrices.items()}
    matrices["Aclass"] = text("Atrajectory", "1.1", "", layout)
    words = {name: ["".join(row) for row in m] for name, m in matrices.items() if m.dtype.kind == "U"}
    savemat(tmp_path / "res.mat", matrices | words, format="4")
    run = labkit.read(tmp_path / "res.mat")
    assert channels(run) == {"gen.P": "W", "der(w)": "", "grid.P": "W"}
    assert run.time.tolist() == [0, 0.1, 0.2, 0.3, 0.4]
    assert run["gen.P"].tolist() == run["data_2_2"].tolist() == (-run["grid.P"]).tolist() == [1, 1, 5, 5, 5]
    assert labkit.read(tmp_path / "res.mat", columns=["gen.H"])["gen.H"].tolist() == [3.5] * 5


def test_a_pscad_case_of_two_files(tmp_path):
    names = [("Gen", "P"), *[("Main", f"V:{n}") for n in range(10)], ("Load", "P")]
    lines = [
        f'PGB({n}) Output Desc="{d}" Group="{g}" Max=2.0 Units="MW"' for n, (g, d) in enumerate(names, 1)
    ]
    (tmp_path / "case.inf").write_text("\n".join(lines))
    values = K[:, None] + np.arange(12)
    for number, block in enumerate((values[:, :10], values[:, 10:]), 1):
        np.savetxt(
            tmp_path / f"case_0{number}.out",
            np.column_stack([K / 4000, block]),
            header="Fault at bus",
            comments="",
        )
    second = labkit.read(tmp_path / "case_02.out")
    assert (channels(second), second.rate) == ({"V:9": "MW", "Load P": "MW"}, 4000)
    assert second["col3"].tolist() == values[:, 11].tolist()
    np.testing.assert_array_equal(labkit.read(tmp_path / "case.inf").values, values)
    [run] = gather(tmp_path, ["u=Gen P", "y=Load P"])
    np.testing.assert_array_equal(run.values, values[:, [0, 11]])
    (tmp_path / "case_02.out").unlink()
    with pytest.raises(InputError, match=r"needs case_02\.out"):
        labkit.read(tmp_path / "case.inf")


def test_the_time_inside_a_matrix(tmp_path):
    uneven, wave = np.cumsum(K % 5 + 1) / 777 - 1 / 777, np.sin(K)
    savemat(tmp_path / "rows.mat", {"run": [uneven, wave]})
    savemat(tmp_path / "last.mat", {"I": wave, "data": np.column_stack([-wave, K / 50])})
    savemat(tmp_path / "none.mat", {"data": np.column_stack([1 - np.exp(-K / 9), wave])})
    np.testing.assert_array_equal(labkit.read(tmp_path / "rows.mat").time, uneven)
    run = labkit.read(tmp_path / "last.mat")
    assert (run.names, run.rate) == (("I", "data_1"), 50)
    assert labkit.read(tmp_path / "none.mat").time is None
    assert labkit.read(tmp_path / "rows.mat", ReadOptions(sample_rate=10)).names == ("run_1", "run_2")


@pytest.fixture
def objects(tmp_path, matio):
    from matio.utils.matclass import MatlabOpaque

    def series(values, **clock):
        clock = {name: np.atleast_2d(value) for name, value in clock.items()} | {
            "Units": np.array(["seconds"])
        }
        unit = MatlabOpaque({"Units": np.array(["kW"])}, "tsdata.datametadata")
        clock = MatlabOpaque(clock, "tsdata.timemetadata")
        return MatlabOpaque({"Data_": values, "TimeInfo": clock, "DataInfo": unit}, "timeseries")

    content = {
        "P": series(K[:, None], Start_=0.0, Increment_=0.1, Length=40.0),
        "Q": series(np.stack([K, -K])[:, None], Time_=K / 10),
        "tt": pd.DataFrame({"U": K[:5]}, pd.to_timedelta(2000 * K[:5], "ms").as_unit("s").rename("Time")),
    }
    matio.save_to_mat(str(tmp_path / "run.mat"), content, version="v7")
    return tmp_path / "run.mat"


def test_matlab_timeseries_and_timetables(objects):
    run = labkit.read(objects)
    assert (channels(run), run.rate) == ({"P": "kW", "Q_1": "kW", "Q_2": "kW"}, 10)
    np.testing.assert_allclose(run.values.T, [K, K, -K])
    table = labkit.read(f"{objects}#tt")
    assert (table.names, table.rate) == (("U",), 0.5)


@pytest.mark.parametrize(
    ("name", "module", "library", "target", "alternative"),
    [
        ("run.h5", "h5py", "h5py", ".", "CSV"),
        ("v73.mat", "h5py", "h5py", ".", "-v7"),
        ("objects.mat", "matio", "mat-io", ".[matlab]", "ts.Time"),
        ("run.mf4", "asammdf", "asammdf", ".[mdf]", "CSV"),
        ("run.parquet", "pyarrow", "pyarrow", ".[parquet]", "CSV"),
    ],
)
def test_missing_library_error_names_cause_and_fix(
    tmp_path, monkeypatch, name, module, library, target, alternative
):
    (tmp_path / "run.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    (tmp_path / "v73.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    (tmp_path / "run.mf4").write_bytes(b"MDF     4.10")
    (tmp_path / "run.parquet").write_bytes(b"PAR1\0")
    # MATLAB stores its objects in a variable with an empty name. In the file, a name of up to 4 bytes is
    # one 8-byte element, and so is an empty name.
    savemat(tmp_path / "objects.mat", {"x": np.zeros(8, np.uint8)})
    content = (tmp_path / "objects.mat").read_bytes()
    (tmp_path / "objects.mat").write_bytes(content.replace(b"\1\0\1\0x\0\0\0", b"\1" + bytes(7)))
    monkeypatch.setitem(sys.modules, module, None)

    with pytest.raises(InputError, match=f"{name} .* needs {library}, which") as error:
        labkit.read(tmp_path / name)

    message = str(error.value)
    is_installable = sys.version_info < (3, 15) or library == "pyarrow"
    assert (f'pip install "{target}"' in message) == is_installable
    assert ("Install labkit on Python 3.14" in message) != is_installable
    assert alternative in message


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_groups_conversions_and_invalid_samples(tmp_path, version):
    pytest.importorskip("asammdf")
    from asammdf import MDF, Signal

    invalid = K == 3 if version > "4" else None
    words = {"val_0": 0, "text_0": "Off", "val_1": 1, "text_1": "On"}
    with MDF(version=version) as file:
        scaled = Signal(
            K.astype("u2"), K / 100, "kW", "P", conversion={"a": 0.5, "b": 1}, invalidation_bits=invalid
        )
        file.append([scaled, Signal((K % 2).astype("u1"), K / 100, name="Breaker", conversion=words)])
        file.append([Signal(K[::2], K[::2] / 100, "V", "U")])
        path = file.save(tmp_path / "run.mf4")
    run = labkit.read(path)
    assert (channels(run), run.rate) == ({"P": "kW", "Breaker": "", "U": "V"}, 100)
    expected = np.where((K == 3) & (version > "4"), np.nan, 0.5 * K + 1), K % 2, np.where(K < 39, K, np.nan)
    np.testing.assert_allclose(run.values.T, expected)


def test_hdf5_records_and_packed_values(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "records.h5", "w") as file:
        file["log"] = np.rec.fromarrays([K / 10, K], names="time,P")
    with h5py.File(tmp_path / "packed.nc", "w") as file:
        file["time"], file["P"] = K, K.astype("i2")
        file["time"].attrs["units"] = "minutes since 2024-01-01"
        file["P"].attrs.update(scale_factor=0.5, add_offset=1.0, _FillValue=3)
    records, packed = labkit.read(tmp_path / "records.h5"), labkit.read(tmp_path / "packed.nc")
    assert (records.names, records.rate, packed.rate) == (("P",), 10, pytest.approx(1 / 60))
    np.testing.assert_array_equal(packed["P"], np.where(K == 3, np.nan, 0.5 * K + 1))


def test_hdf5_in_the_fixed_format_of_pandas(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "frame.h5", "w") as file:
        group = file.create_group("df")
        group.attrs["pandas_type"] = np.bytes_("frame")
        group["axis0"] = group["block0_items"] = np.array([b"P [kW]", b"Q"])
        group["axis1"], group["block0_values"] = K / 10, np.column_stack([K, -K])
    run = labkit.read(tmp_path / "frame.h5")
    assert (channels(run), run.rate, run["Q"].tolist()) == ({"P": "kW", "Q": ""}, 10, (-K).tolist())


def test_a_model_fitted_before_a_file_had_units_is_not_told_of_a_conversion():
    run = labkit.Recording.from_arrays({"col2": K}, rate=10, units={"col2": "kV"})
    [taken] = gather(run, ["col2"], units={"col2": ""})
    assert [note.partition("; ")[2] for note in taken.notes] == ["took them to agree."]


def test_a_folder_is_not_read_twice_over(tmp_path):
    table = ["P"], ["kW"], K[:, None], 10.0
    forms.write_hdf5(tmp_path / "run.h5", *table)
    assert [run.source.suffix for run in gather(tmp_path, ["P"])] == [".h5"]
    forms.write_text(tmp_path / "run.csv", *table, forms.Form())
    assert [run.source.suffix for run in gather(tmp_path, ["P"])] == [".csv"]


@pytest.mark.parametrize(
    ("heading", "former"),
    [
        ("All calculations,G1,G2\nb:tnow in s,s:P1 in MW,s:P1 in MW", "s:P1_2"),
        ("Time,G1.V,G1.F\nT,VPM,F\nSecond,kV,Hz\nTime,Plant,Plant", "F"),
        ("Ch,0001,0001\nUnit,V,V\nType,Meas,Meas\nKind,Min,Max", "Meas [Max]"),
        ("time,demand (Max),demand (Min)", "demand"),
    ],
)
def test_a_name_from_one_row_of_a_header_finds_its_column(read_text, tmp_path, heading, former):
    run = read_text(heading, lambda k: f"{k / 10},1.5,{k}.5")
    [from_file], [from_run] = (gather(source, [f"y={former}"]) for source in (tmp_path / "run.csv", run))
    assert former not in run.names
    assert (
        run[former].tolist() == from_file["y"].tolist() == from_run["y"].tolist() == (K[:30] + 0.5).tolist()
    )
