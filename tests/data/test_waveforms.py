"""Raw waveforms as the input of every command that takes a rig."""

import json

import numpy as np
import pandas as pd
import pytest

import labkit
from labkit import InputError, ReadOptions, Rig
from labkit.data import gather

TIME = np.arange(1000) / 2000
NAMEPLATE = {"apparent_power": 3000, "line_voltage": 400, "frequency": 50, "poles": 4}
PHASES = ("va", "vb", "vc", "ia", "ib", "ic")
FIT = ("--method", "linear", "--order", "3", "--json")


def make_waveforms():
    """Rated voltage, with P = 0.6 and Q = 0.3 pu, in volts and amperes."""
    rotation = np.exp(1j * (2 * np.pi * 50 * TIME[:, None] - 2 * np.pi / 3 * np.arange(3)))
    voltage, current = 400 * np.sqrt(2 / 3), (0.6 - 0.3j) * 3000 / 400 * np.sqrt(2 / 3)
    values = np.hstack([voltage * rotation, current * rotation]).real
    return pd.DataFrame({"time": TIME} | dict(zip(PHASES, values.T, strict=True)))


def make_options(scale=1.0, **fields):
    rig = Rig(nameplate=NAMEPLATE, channels={name: {"scale": scale} for name in PHASES})
    return ReadOptions(nameplate=rig.nameplate, channels=rig.channels, **fields)


def assert_operating_point(recording):
    np.testing.assert_allclose(recording.select("Vt", "P", "Q"), [[1, 0.6, 0.3]] * len(recording), atol=1e-6)


def test_read_and_gather_measure_waveforms():
    assert_operating_point(labkit.read(make_waveforms(), make_options()))
    for source in (make_waveforms(), labkit.read(make_waveforms())):
        (recording,) = gather(source, ["Vt", "P", "Q"], options=make_options(start=0.1, end=0.2))
        assert len(recording) == 201
        assert_operating_point(recording)


def test_rename_applies_to_channels_and_to_measurements():
    table = make_waveforms().rename(columns={"va": "U1"}).assign(valve=TIME)
    options = make_options(rename={"va": "U1", "y": "Q"})
    (recording,) = gather(table, ["u=valve", "power=P", "y"], options=options)
    np.testing.assert_allclose(recording.values, np.column_stack([TIME, [[0.6, 0.3]] * len(TIME)]), atol=1e-6)


def test_stored_measurement_takes_precedence_over_computed_one():
    (recording,) = gather(make_waveforms().assign(**{"P [kW]": 1.5}), ["P", "Q"], options=make_options())
    np.testing.assert_allclose(recording.values, [[0.5, 0.3]] * len(TIME), atol=1e-6)


def test_unit_prefix_is_converted():
    table = make_waveforms()
    table[list(PHASES[:3])] /= 1000
    table = table.rename(columns={name: f"{name} [kV]" for name in PHASES[:3]})
    assert_operating_point(labkit.read(table, make_options()))


def test_rms_phase_columns_are_not_waveforms():
    table = pd.DataFrame({"time": TIME} | {f"{name} [V]": 231.0 for name in PHASES[:3]} | {"P [kW]": 1.5})
    recording = labkit.read(table, make_options())
    assert (recording.names, recording["P"][0]) == ((*PHASES[:3], "P"), 0.5)


@pytest.mark.parametrize(
    ("table", "options", "expected"),
    [
        (make_waveforms(), make_options(scale=100.0), "channel scales give Vt = 100 pu"),
        (make_waveforms(), make_options(rename={"vb": "vc", "vc": "vb"}), "phase sequence"),
        (make_waveforms()[::13], make_options(), "too few for 50 Hz"),
        (make_waveforms().drop(columns=["ia", "ib"]), make_options(), "no column 'P'"),
    ],
)
def test_unusable_waveforms_are_rejected(table, options, expected):
    with pytest.raises(InputError, match=expected):
        gather(table, ["Vt", "P"], options=options)


def test_error_without_rig_advises_rig_instead_of_phase_voltage(cli, tmp_path):
    make_waveforms().to_csv(tmp_path / "raw.csv", index=False)
    error = cli("identify", tmp_path / "raw.csv", "-o", tmp_path / "model.json").err
    assert "raw waveforms, give their rig with --rig" in error
    assert "Vt=vb" not in error


def test_commands_give_same_results_for_waveforms_and_measurements(cli, campaign, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig, directory = campaign.folder.parent / "rig.toml", campaign.folder
    for name in ("local-2", "test"):  # outside the campaign, so that nothing but the rig describes them
        (tmp_path / f"{name}.tdms").write_bytes((directory / f"{name}.tdms").read_bytes())
    measured = [directory / "local-2.csv", directory / "tune.csv", "--test", directory / "test.csv"]
    expected = json.loads(cli("identify", *measured, *FIT, "-o", "expected.json").out)["scores"]
    mixed = ["local-2.tdms", directory / "tune.csv", "--test", "test.tdms", "--rig", rig]
    result = cli("identify", *mixed, *FIT, "-o", "model.json", "--report", "report.html")
    errors = [score["mse"] for score in json.loads(result.out)["scores"]]
    assert errors == pytest.approx([score["mse"] for score in expected], rel=1e-2)
    assert (tmp_path / "report.html").exists()

    validation = json.loads(cli("validate", "model.json", "test.tdms", "--json").out)  # the model has the rig
    assert [score["mse"] for score in validation["scores"]] == pytest.approx(errors[-2:])
    for command, model in (("simulate", "model.json"), ("estimate", rig)):
        for source, output in (("test.tdms", "raw.csv"), (directory / "test.csv", "measured.csv")):
            assert cli(command, model, f"{source}@0:3", "-o", output, "--force").status == 0
        pd.testing.assert_frame_equal(pd.read_csv("raw.csv"), pd.read_csv("measured.csv"), atol=1e-3)
    channels = json.loads(cli("inspect", "test.tdms", "--rig", rig, "--json").out)["channels"]
    assert [channel["name"] for channel in channels][:5] == ["Pm", "Efd", "Vt", "P", "Q"]


def test_report_and_model_keep_channel_mapping(cli, campaign, tmp_path):
    raw, model = tmp_path / "raw.csv", tmp_path / "model.json"
    labkit.read(campaign.folder / "local-2.tdms").to_frame().rename(columns={"ia": "I1"}).to_csv(
        raw, index=False
    )
    options = (
        "--rig",
        campaign.folder.parent / "rig.toml",
        "--map",
        "ia=I1",
        "--report",
        tmp_path / "a.html",
    )
    result = cli("identify", raw, *options, *FIT, "-o", model)
    assert result.status == 0
    validation = cli("validate", model, raw, "--json")
    assert json.loads(validation.out)["scores"] == json.loads(result.out)["scores"]
    assert "lacks the channels" not in validation.err + (tmp_path / "a.html").read_text(encoding="utf-8")


def test_reference_waveforms_give_true_power(reference_data):
    pytest.importorskip("pyarrow")
    directory = reference_data / "lab-bench"
    rig, truth = Rig.load(directory / "rig.toml"), labkit.read(directory / "truth.csv")
    measured = labkit.read(
        directory / "test.parquet", ReadOptions(nameplate=rig.nameplate, channels=rig.channels)
    )
    for name in ("P", "Q"):
        error = np.interp(truth.time, measured.time, measured[name]) - truth[name]
        assert np.sqrt(np.mean(error**2)) < 0.01
