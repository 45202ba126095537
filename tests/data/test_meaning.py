"""Columns to signals, ranges, units, and the commands that show them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import labkit
from labkit import InputError, ReadOptions
from labkit.data import gather
from labkit.machine import Nameplate

K = np.arange(50)
PLATE = Nameplate(apparent_power=5000, line_voltage=400, frequency=50, poles=4, field_voltage=40)


@pytest.fixture
def save(tmp_path):
    def write(name, **columns):
        frame = pd.DataFrame(
            {"time": K / 10} | {label: value * (1 + K / 100) for label, value in columns.items()}
        )
        frame.to_csv(tmp_path / name, index=False, sep=";", decimal=",")
        return tmp_path / name

    return write


def test_mapping_and_a_range(save):
    (run,) = gather(
        f"{save('a.csv', UfRel=2, Power=1)}@1:2",
        ["Efd=ufrel", "P"],
        options=ReadOptions(rename={"P": "Power"}),
    )
    assert run.names == ("Efd", "P")
    np.testing.assert_allclose(run.time, K[10:21] / 10)
    np.testing.assert_allclose(run["Efd"], 2 * (1 + K[10:21] / 100))


def test_a_mapping_that_a_file_cannot_follow_is_reported(save):
    (run,) = gather(save("a.csv", P=1), ["P"], options=ReadOptions(rename={"P": "Pwoer"}))
    assert any("no column 'Pwoer'" in note for note in run.notes)


def test_a_missing_name_lists_the_columns_and_the_nearest(save):
    with pytest.raises(
        InputError, match=r"no column 'Efd'. Did you mean 'Efield'.*time, Efield, P.*rename=.*Efd"
    ):
        gather(save("a.csv", Efield=2, P=1), ["Efd"])


def test_watts_and_kilowatts_are_converted(save):
    first, second = gather([save("a.csv", **{"P [W]": 2500}), save("b.csv", **{"P (kW)": 2.5})], ["P"])
    np.testing.assert_allclose(second["P"], first["P"])
    assert "converted P from kW to W" in second.notes[0]


def test_a_nameplate_gives_per_unit(save):
    path = save(
        "a.csv", **{"P [kW]": 2.5, "Q [var]": 500, "Vt [kV]": 0.4, "Efd [V]": 80, "speed [rpm]": 1500}
    )
    run = labkit.read(path, ReadOptions(nameplate=PLATE))
    np.testing.assert_allclose(run.values[0], [0.5, 0.1, 1, 2, 1])
    assert set(run.units) == {"pu"}


@pytest.mark.parametrize(
    ("columns", "target", "fix"),
    [
        ([{"P [W]": 2500}], "pu", "ReadOptions.nameplate"),
        ([{"P": 2500}], "pu", "units=.*P.*W"),
        ([{"P": 0.5}], "kW", "units="),
        ([{"P [kW]": 2.5}, {"P": 0.5}], None, "units="),
        ([{"P": 2500}, {"P": 2.5}], None, "Write the unit"),
        ([{"P [kW]": 2.5}, {"P [bar]": 2.5}], None, "cannot convert"),
    ],
)
def test_units_are_never_mixed(save, columns, target, fix):
    paths = [save(f"{number}.csv", **own) for number, own in enumerate(columns)]
    with pytest.raises(InputError, match=fix):
        gather(paths, ["P"], units={"P": target} if target else None)


def test_units_that_were_given_and_not_used_are_reported(read_text):
    run = read_text(
        "time,P [W],Q", lambda k: f"{k / 10},{k % 7},1", units={"P": "kW", "q": "kvar", "Qq": "var"}
    )
    assert run.units == ("W", "kvar")
    assert [note.split(": ")[-1] for note in run.notes] == [
        "has no 'Qq', which `ReadOptions.units` names.",
        "states W for P, so the kW of `ReadOptions.units` was not used.",
    ]


def test_folders_and_wildcards(save, tmp_path):
    for name in ("run10.csv", "run2.csv", "~$run2.csv"):
        save(name, P=1)
    for source in (tmp_path, tmp_path / "*.csv"):
        assert [run.name for run in gather(source, ["P"])] == ["run2", "run10"]


def test_inspect_as_json(cli, save):
    status, out, _ = cli("inspect", save("a.csv", **{"U [V]": 2}), "--json")
    result = json.loads(out)
    assert (status, result["samples"], result["rate"]) == (0, 50, 10)
    (channel,) = result["channels"]
    assert (channel["name"], channel["unit"], channel["mean"]) == ("U", "V", pytest.approx(2.49))


@pytest.mark.parametrize(("first", "timing"), [("u", "absent"), ("time", "irregular")])
def test_inspect_shows_a_file_without_an_even_time(cli, tmp_path, first, timing):
    (tmp_path / "a.csv").write_text(f"{first},y\n" + "".join(f"{k * k % 17},{k}.5\n" for k in K))
    status, out, _ = cli("inspect", tmp_path / "a.csv")
    assert status == 0
    assert f"time {timing}" in out
    assert "--sample-rate" in out


def test_inspect_a_folder_goes_on_past_a_bad_file(save, tmp_path):
    save("a.csv", U=1)
    (tmp_path / "b.csv").write_text("nothing here")
    result = labkit.inspect(tmp_path)
    assert [run.format for run in result.runs] == ["text", "unreadable"]
    assert not result.usable


def test_convert_writes_what_pandas_reads_and_overwrites_nothing(cli, save, tmp_path):
    source, output = save("a.csv", **{"Leistung [kW]": 2.5, "x": 1}), tmp_path / "out.csv"
    assert cli("convert", source, "-o", output, "--columns", "P=Leistung", "--end", 1).status == 0
    expected = pd.DataFrame({"time": K[:11] / 10, "P [kW]": 2.5 * (1 + K[:11] / 100)})
    pd.testing.assert_frame_equal(pd.read_csv(output), expected)
    assert "--force" in cli("convert", source, "-o", output).err
    assert "also an input" in cli("convert", source, "-o", source, "--force").err


def test_convert_with_a_rig_gives_per_unit(cli, save, tmp_path):
    assert cli("init", tmp_path / "bench").status == 0
    rig = tmp_path / "bench" / "rig.toml"
    assert (
        cli("convert", save("a.csv", **{"P [kW]": 2.5}), "-o", tmp_path / "out.csv", "--rig", rig).status == 0
    )
    rating = labkit.Rig.load(rig).nameplate.apparent_power
    assert pd.read_csv(tmp_path / "out.csv")["P"][0] == pytest.approx(2500 / rating)


def test_convert_with_a_rig_measures_raw_waveforms(campaign, tmp_path):
    raw = next(campaign.folder.glob("*.tdms"))
    result = labkit.convert(raw, tmp_path / "out.csv", rig=campaign.folder.parent / "rig.toml")
    recorded = pd.read_csv(raw.with_suffix(".csv"))
    for name in ("P", "Q", "Vt"):
        assert np.nanmean(result[name]) == pytest.approx(recorded[name].mean(), abs=2e-3)


def test_a_run_knows_its_campaign_however_it_is_read():
    folder = Path(__file__).parents[2] / "datasets" / "example"
    expected = labkit.read(folder)["test"].provenance
    assert (expected.role, expected.frequency, expected.simulated) == ("test", 50, True)
    assert (expected.machine, expected.nameplate.apparent_power) == ("Simulated bench", 6500)
    [run] = labkit.data.gather(folder / "test.csv", ["P"])
    assert labkit.data.segments(run.between(1, 2))[0].provenance == expected


PLANT_RECORD = Path(__file__).parents[2] / "datasets" / "plant" / "on-load" / "high-load.csv"


def test_plant_records_lead_to_the_method_and_the_columns_that_suit_them(cli, tmp_path):
    command = ("identify", PLANT_RECORD, "-o", tmp_path / "model.json")
    message = cli(*command).err
    assert "--map Pm=COLUMN,Efd=Vf" in message
    assert "With no record of shaft power, identify a model with --method physical" in message
    assert "Did you mean" not in message
    assert "No file has Efd. Say which column" in cli(*command, "--method", "physical").err


def test_a_column_that_could_give_an_optional_signal_is_pointed_out():
    (run,) = gather(PLANT_RECORD, ["Efd=Vf"], optional=["Ifd", "Pm"])
    assert [note for note in run.notes if "not used" in note] == [
        f"{PLANT_RECORD}: 'If' is not used. To use it, give `ReadOptions(rename={{'Ifd': 'If'}})`."
    ]
    assert not gather(PLANT_RECORD, ["Efd=Vf"], optional=["Ifd=If"])[0].notes


def test_directory_yields_all_formats_except_copies(save, tmp_path):
    pytest.importorskip("pyarrow")
    table = labkit.read(save("a.csv", P=0.5)).to_frame()
    for name in ("a", "b"):
        table.to_parquet(tmp_path / f"{name}.parquet")
    assert [run.source.name for run in gather(tmp_path, ["P"])] == ["a.csv", "b.parquet"]
