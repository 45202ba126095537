"""A model reads later files as its training files were read."""

import json

import numpy as np
import pytest

import labkit
from labkit import InputError, ReadOptions
from labkit.data import write_csv
from labkit.machine import Nameplate
from tests.evidence.plants import oscillator

# Powers of two, so that converting there and back rounds nothing.
PLATE = Nameplate(apparent_power=8000, line_voltage=512, frequency=50, poles=4, field_voltage=32)
SCALES = {"Shaft [kW]": 8, "Uf [V]": 32, "U12 [V]": 512, "P [kW]": 8, "Q [kvar]": 8}


def as_exported(run):
    table = run.select("Pm", "Efd", "Vt", "P", "Q").to_frame().set_index("time").set_axis(SCALES, axis=1)
    return (table * list(SCALES.values())).reset_index()


@pytest.fixture(scope="module")
def model(campaign, tmp_path_factory):
    fitted = labkit.identify(
        [as_exported(campaign[name]) for name in ("local-2", "tune")],
        inputs="Pm=Shaft,Efd,Vt",
        method="linear",
        order=3,
        options=ReadOptions(rename={"Efd": "Uf", "Vt": "U12"}, nameplate=PLATE),
    )
    return labkit.load_model(fitted.save(tmp_path_factory.mktemp("alike") / "model.json"))


def test_columns_and_bases_need_not_be_given_again(model, campaign):
    run = campaign["test"]
    np.testing.assert_allclose(
        labkit.simulate(model, as_exported(run)).values, labkit.simulate(model, run).values, atol=1e-9
    )
    scores = [[s.mse for s in labkit.validate(model, each).scores] for each in (as_exported(run), run)]
    np.testing.assert_allclose(*scores, rtol=1e-6)
    assert labkit.estimate(model, as_exported(run)).unknown == ()


def test_the_trained_column_wins_over_one_of_the_signals_name_unless_mapped(model, campaign):
    run = campaign["test"]
    table = as_exported(run).assign(Efd=run["Efd"] + 0.1)
    usual = labkit.simulate(model, table)
    np.testing.assert_allclose(usual.values, labkit.simulate(model, run).values, atol=1e-9)
    assert any("{'Efd': 'Efd'}" in note for note in usual.notes)
    own = labkit.simulate(model, table, options=ReadOptions(rename={"Efd": "Efd"}))
    assert np.abs(own.values - usual.values).max() > 0.005


def test_a_file_with_neither_name_is_refused(model, campaign):
    with pytest.raises(InputError, match="'Pm': 'COLUMN'"):
        labkit.simulate(model, as_exported(campaign["test"]).rename(columns={"Shaft [kW]": "Welle"}))


def export_without_units(run, path, *, milliseconds=False):
    """The run in kW, kvar and V under the signals' own names, with no unit stated."""
    table = as_exported(run).set_axis(["time", "Pm", "Efd", "Vt", "P", "Q"], axis=1)
    table.assign(time=table["time"] * (1000 if milliseconds else 1)).to_csv(path, index=False)
    return path


def get_errors(validation):
    return [score.mse for score in validation.scores]


@pytest.mark.parametrize("nameplate", [PLATE, None])
def test_model_keeps_units_and_time_unit(campaign, tmp_path, nameplate):
    units = {"Pm": "kW", "Efd": "V", "Vt": "V", "P": "kW", "Q": "kvar"}
    options = ReadOptions(units=units, time_unit="ms", nameplate=nameplate)
    train, test = (
        export_without_units(campaign[name], tmp_path / f"{name}.csv", milliseconds=True)
        for name in ("local-2", "local-3")
    )
    fitted = labkit.identify(train, test=test, method="linear", order=3, options=options)
    path = fitted.save(tmp_path / "model.json")
    expected = pytest.approx([score.mse for score in fitted.scores if score.held_out], rel=1e-5)
    assert get_errors(labkit.validate(path, test)) == expected
    assert get_errors(labkit.validate(path, export_without_units(campaign["local-3"], test))) == expected

    per_unit = tmp_path / "per-unit.csv"
    write_csv(campaign["local-3"], per_unit)
    if nameplate:
        for source in (per_unit, campaign["local-3"], campaign.folder / "local-3.csv"):
            assert get_errors(labkit.validate(path, source)) == expected
    else:
        with pytest.raises(InputError, match="states no unit"):
            labkit.validate(path, per_unit)


def test_model_rejects_values_too_small_for_its_units(campaign, tmp_path):
    train = export_without_units(campaign["tune"], tmp_path / "train.csv")
    options = ReadOptions(units={"Pm": "kW", "P": "kW"}, nameplate=PLATE)
    fitted = labkit.identify(train, inputs="Pm", outputs="P", method="linear", order=2, options=options)
    test = export_without_units(campaign["test"], tmp_path / "test.csv")
    expected = labkit.simulate(fitted, test, options=options).values
    np.testing.assert_array_equal(labkit.simulate(fitted, test).values, expected)
    write_csv(campaign["test"], test)
    with pytest.raises(InputError, match="too small"):
        labkit.simulate(fitted, test)
    stated = labkit.simulate(fitted, test, options=ReadOptions(units={"Pm": "pu", "P": "pu"}))
    np.testing.assert_allclose(stated.values, expected, atol=1e-9)


def test_model_keeps_layout_options_and_applies_sample_rate_to_known_files_only(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("train", "test", "other")):
        run = oscillator(seed, 20)
        table = run.to_frame().drop(columns="time")
        table.loc[300, "y"] = 0.77
        table.to_csv(f"{name}.csv", index=False, sep=";", decimal=",", encoding="cp1250")
    flags = ["--sample-rate", run.rate, "--decimal", "comma", "--missing", "0,77", "--encoding", "cp1250"]
    fit = "train.csv --test test.csv --inputs u --outputs y --method linear --order 2 -o m.json --json"
    expected = json.loads(cli("identify", *fit.split(), *flags).out)["scores"][-1]
    result = cli("validate", "m.json", "test.csv", "--json")
    assert json.loads(result.out)["scores"] == [expected]
    assert "bridged missing cells (1 in y)" in result.err
    assert "--sample-rate" in cli("validate", "m.json", "other.csv").err
    write_csv(run, "clean.csv")
    assert cli("validate", "m.json", "clean.csv").status == 0
