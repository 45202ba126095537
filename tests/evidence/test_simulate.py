"""`simulate`, and the model file."""

import json
import re
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import labkit
from labkit.ident.model import _free_run
from tests.evidence.plants import altered, exact_model, oscillator, oscillator_matrices


@pytest.mark.parametrize("block", [20_000, 37])
def test_a_file_without_outputs_runs_from_rest_as_scipy_does(block, monkeypatch):
    monkeypatch.setattr(_free_run, "_BLOCK", block)
    run = oscillator(1)
    result = labkit.simulate(exact_model(), run.select("u"))
    assert result["y"] == pytest.approx(
        signal.dlsim((*oscillator_matrices(), 0.02), run["u"])[1][:, 0], abs=1e-7
    )
    assert (result.time == run.time).all()
    assert not result.notes


def test_the_window_sets_the_state_of_a_run_in_full_swing():
    run = oscillator(1, noise=0.0).between(7.3)
    assert np.abs(labkit.simulate(exact_model(), run)["y"] - run["y"]).max() < 1e-3
    assert np.abs(labkit.simulate(exact_model(), run, init=0)["y"] - run["y"]).max() > 0.1


def test_outputs_after_the_window_are_never_read(campaign, fuzzy_model):
    run = campaign["test"]
    late = run.time > 0.9
    hidden = altered(run, P=np.where(late, 5.0, run["P"]), Q=np.where(late, np.nan, run["Q"]))
    result = labkit.simulate(fuzzy_model, run, init=0.9)
    assert (labkit.simulate(fuzzy_model, hidden, init=0.9).values == result.values).all()
    assert len(result) == len(run)
    assert np.mean((result["P"] - run["P"]) ** 2) < 1.85e-4


def test_rows_in_a_long_gap_are_empty_and_the_rest_are_not():
    run = oscillator(1)
    gap = (run.time > 15) & (run.time < 22)
    result = labkit.simulate(exact_model(), altered(run, u=np.where(gap, np.nan, run["u"])))
    assert (np.isnan(result["y"]) == gap).all()
    assert any("starts again" in note for note in result.notes)


def test_a_divergence_is_cut_off_and_told():
    result = labkit.simulate(exact_model(growth=1.05), oscillator(1).select("u"))
    assert np.isnan(result["y"][-1])
    assert np.nanmax(np.abs(result["y"])) < 1000
    assert "diverges at" in result.notes[0]


def test_a_machine_at_standstill_is_no_crash(campaign, physical_model):
    dead = replace(
        campaign["test"].between(0, 4), values=np.zeros_like(campaign["test"].between(0, 4).values)
    )
    assert any("outside the trained range" in note for note in labkit.simulate(physical_model, dead).notes)
    assert labkit.validate(physical_model, dead).verdict == "inconclusive"


@pytest.mark.parametrize("fixture", ["fuzzy_model", "linear_model", "physical_model"])
def test_a_saved_model_is_the_same_model(fixture, request, campaign, tmp_path):
    model, run = request.getfixturevalue(fixture), campaign["test"].between(0, 8)
    loaded = labkit.load_model(model.save(tmp_path / "model.json"))
    assert (labkit.simulate(loaded, run).values == labkit.simulate(model, run).values).all()
    for field in fields(model):
        if field.name not in ("dynamics", "baseline"):
            assert getattr(loaded, field.name) == getattr(model, field.name)
    assert loaded.save(tmp_path / "again.json").read_bytes() == (tmp_path / "model.json").read_bytes()


def test_the_documented_equations_run_a_model_file(fuzzy_model, campaign, tmp_path):
    stored = json.loads(fuzzy_model.save(tmp_path / "model.json").read_text())
    page = (Path(__file__).parents[2] / "docs/model-file.md").read_text(encoding="utf-8")
    assert set(stored) | set(stored["dynamics"]) <= set(re.findall(r"`(\w+)`", page))

    M, W, v, s = (np.array(stored["dynamics"][key]) for key in ("M", "W", "centres", "widths"))
    traces = labkit.validate(fuzzy_model, campaign.test).runs[0].traces
    x = traces.state
    for u, y in zip(traces.inputs[:200], traces.predicted, strict=False):
        phi = np.concatenate([x, u, [1]])
        gamma = np.exp(-0.5 * (((W @ phi - v) / s) ** 2).sum(axis=1))
        x, output = np.split(gamma @ (M @ phi) / gamma.sum(), [len(x)])
        assert output == pytest.approx(y, abs=1e-8)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda m: m.update(format_version=2), "format version 2.*Upgrade"),
        (lambda m: m.update(format="other"), "not a model file"),
        (lambda m: m.update(rate=-1), "damaged.*rate"),
        (lambda m: m.pop("dynamics"), "damaged.*dynamics"),
        (lambda m: m["dynamics"].pop("W"), "'W' is missing"),
        (lambda m: m["dynamics"].update(kind="os:system"), "unknown kind"),
        (lambda m: m["dynamics"]["M"][0].pop(), "damaged.*shape"),
        (lambda m: m["dynamics"]["M"][0][0].__setitem__(0, float("nan")), "finite"),
        (lambda m: m.update(inputs=["u", "v"], visited=[]), "damaged"),
        (lambda m: m.update(outputs=["u"]), "different names"),
        (lambda m: m["trained_range"].update(u=[1, 0]), "lower end first"),
        (lambda m: m["trained_range"].pop("u"), "trained_range.*every signal"),
        (
            lambda m: m.update(scores=[{"run": "a", "output": "z", "held_out": True, "mse": 1, "fit": 1}]),
            "scores",
        ),
    ],
)
def test_a_damaged_model_file_is_refused_by_name(files, damage, words):
    stored = json.loads(Path("exact.json").read_text())
    damage(stored)
    Path("bad.json").write_text(json.dumps(stored))
    with pytest.raises(labkit.InputError, match=f"bad.json.*{words}"):
        labkit.load_model("bad.json")


def test_a_key_from_a_later_release_and_an_editors_mark_do_no_harm(files):
    stored = json.loads(Path("exact.json").read_text()) | {"operator": "Zoë"}
    Path("later.json").write_text(json.dumps(stored, ensure_ascii=False), encoding="utf-8-sig")
    assert labkit.load_model("later.json").outputs == ("y",)


@pytest.mark.parametrize(
    ("period", "expected"), [(3600, "beyond the limit of 10,000,000"), (1e-9, "far less than one sample")]
)
@pytest.mark.parametrize("function", [labkit.simulate, labkit.validate, labkit.estimate])
def test_extreme_sample_period_is_rejected(campaign, linear_model, function, period, expected):
    table = campaign["test"][:2000].to_frame().assign(time=np.arange(2000) * period)
    with pytest.raises(labkit.InputError, match=expected):
        function(linear_model, table)


def test_generator_filter_rejects_hourly_samples(campaign):
    table = campaign["test"][:2000].to_frame().assign(time=np.arange(2000) * 3600.0)
    with pytest.raises(labkit.InputError, match="3600 s apart, beyond the limit of 10 s"):
        labkit.estimate(labkit.machine.FourthOrder(), table)
