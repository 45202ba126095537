"""`identify`, `simulate`, `validate` and `demo`, as typed."""

import json
import logging
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import labkit
from labkit.data import write_csv
from tests.evidence.plants import oscillator

SIGNALS = ("--inputs", "u", "--outputs", "y")
QUICK = (*SIGNALS, "--method", "linear", "--order", "2")


def test_from_loose_files_to_a_model_its_scores_and_its_report(cli, files):
    done = cli(
        "identify",
        "a.csv",
        "b.csv",
        "--tune",
        "b.csv",
        "--test",
        "c.csv",
        "-o",
        "out/m.json",
        *QUICK,
        "--json",
    )
    result = json.loads(done.out)
    assert (done.status, result["method"], result["order"]) == (0, "linear", 2)
    assert [(s["run"], s["held_out"]) for s in result["scores"]] == [("a", False), ("b", False), ("c", True)]
    assert result["scores"][-1]["fit"] > 99
    assert "Reading the runs" in done.err
    assert [source.role for source in labkit.load_model("out/m.json").sources] == ["local", "tune", "test"]

    assert cli("simulate", "out/m.json", "c.csv", "-o", "y.csv", "--init", "0.5").status == 0
    simulated, measured = pd.read_csv("y.csv"), pd.read_csv("c.csv")
    assert list(simulated) == ["time", "y"]
    assert simulated.time.equals(measured.time)
    assert (simulated.y - measured.y).abs().max() < 0.02

    done = cli("validate", "out/m.json", "a.csv", "c.csv", "--report", "r.html", "--json", "--strict")
    assert (done.status, json.loads(done.out)["verdict"]) == (0, "matches")
    assert {path.name for path in files.rglob("*.*")} == {
        *("a.csv", "b.csv", "c.csv", "exact.json", "m.json", "y.csv", "r.html")
    }


def test_a_file_named_as_a_test_is_held_out_of_the_wildcard_that_also_finds_it(files):
    model = labkit.identify("?.csv", test="c.csv", inputs="u", outputs="y", method="linear", order=2)
    assert [(each.name, each.role) for each in model.sources] == [
        ("a", "local"),
        ("b", "local"),
        ("c", "test"),
    ]


def test_the_report_of_identify_reads_columns_of_other_names(cli, files):
    signals = ("--inputs", "valve=u", "--outputs", "flow=y", *QUICK[4:])
    done = cli("identify", "a.csv", "--test", "c.csv", "-o", "m.json", "--report", "r.html", *signals)
    assert done.status == 0
    assert "Linear model of flow from valve" in done.out
    assert "c (held-out)" in Path("r.html").read_text(encoding="utf-8")


def test_a_changed_machine_fails_only_a_strict_validation(cli, files):
    write_csv(oscillator(5, frequency=1.05), "later.csv")
    done = cli("validate", "exact.json", "later.csv")
    assert done.status == 0
    assert "The machine differs from its model. The frequency of oscillation is up by" in done.out
    assert cli("validate", "exact.json", "later.csv", "--strict").status == 1


def test_the_test_run_never_reaches_the_fit_and_the_seed_repeats(files):
    state = np.random.get_state()[1].copy(), random.getstate(), logging.root.handlers[:]  # noqa: NPY002
    settings = {"inputs": "u", "outputs": "y", "order": 2, "rules": 2, "seed": 3}
    one, other = (labkit.identify("a.csv", test=test, **settings) for test in ("b.csv", "c.csv"))
    assert one.dynamics.to_json() == other.dynamics.to_json()
    assert (one.trained_range, one.diagnostics) == (other.trained_range, other.diagnostics)
    assert (np.random.get_state()[1] == state[0]).all()  # noqa: NPY002
    assert (random.getstate(), logging.root.handlers) == state[1:]


def test_progress_only_advances_and_can_cancel(files):
    seen = []
    labkit.identify(
        "a.csv", inputs="u", outputs="y", method="linear", progress=lambda _, done: seen.append(done)
    )
    assert seen == sorted(seen)
    assert 0 == seen[0] < 0.9 < seen[-1] <= 1

    def cancel(stage, fraction):
        if fraction > 0.02:
            raise labkit.Cancelled

    with pytest.raises(labkit.Cancelled):
        labkit.identify("a.csv", inputs="u", outputs="y", progress=cancel)
    with pytest.raises(labkit.Cancelled):
        labkit.validate("exact.json", "a.csv", progress=cancel)


@pytest.fixture
def faulty(files):
    table = pd.read_csv("a.csv")
    table.head(20).to_csv("short.csv", index=False)
    table.drop(columns="y").to_csv("inputs.csv", index=False)
    table.assign(u=0.5).to_csv("still.csv", index=False)
    table.assign(u=np.random.default_rng(0).normal(0.5, 0.001, len(table))).to_csv("hiss.csv", index=False)
    table.assign(y=1.0).to_csv("dead.csv", index=False)
    table.assign(u=np.nan).to_csv("nan.csv", index=False, na_rep="NaN")
    table.assign(u=table.u.astype(str).mask(table.index == 98, "1.2x")).to_csv("text.csv", index=False)
    table.to_csv("copy.csv", index=False, float_format="%.8f")
    Path("empty.csv").touch()
    Path("taken.html").write_text("mine")
    Path("newer.json").write_text(json.dumps({"format": "labkit-model", "format_version": 7}))
    return files


FIT = ("-o", "m.json", *SIGNALS)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("identify", "a.csv", "-o", "m.json"), ["a.csv", "Pm", "u, y"]),
        (("identify", "inputs.csv", *FIT), ["inputs.csv", "'y'"]),
        (("identify", "text.csv", *FIT), ["text.csv", "line 100", "1.2x"]),
        (("identify", "nan.csv", *FIT), ["nan.csv", " u"]),
        (("identify", "short.csv", *FIT), ["short.csv", "too short", "20 rows"]),
        (("identify", "empty.csv", *FIT), ["empty.csv"]),
        (("identify", "absent.csv", *FIT), ["absent.csv"]),
        (("identify", "still.csv", *FIT), ["input u never moves", "still"]),
        (("identify", "hiss.csv", *FIT), ["input u never moves"]),
        (("identify", "dead.csv", *FIT), ["output y never moves"]),
        (("identify", "a.csv", "--test", "copy.csv", *FIT), ["copy.csv", "also in the training run a"]),
        (("identify", "a.csv", *FIT, "--method", "fuzy"), ["Did you mean 'fuzzy'"]),
        (("identify", "a.csv", *FIT, "--method", "linear", "--rules", "3"), ["no use for --rules"]),
        (("identify", "a.csv", *FIT, "--method", "physical"), ["Vt"]),
        (("identify", "a.csv", *FIT, "--order", "0"), ["--order is 0"]),
        (("identify", "a.csv", *FIT, "--rate", "500"), ["recorded at 50 S/s"]),
        (("identify", "a.csv", *FIT, "--rate", "nan"), ["--rate is nan"]),
        (("identify", "a.csv", *FIT, "--rate", "0.1"), ["too short", "0.1 S/s"]),
        (("identify", "a.csv", *FIT, "--seed", "-1"), ["--seed is -1"]),
        (("identify", "a.csv", *FIT, "--outputs", "u"), ["both an input and an output"]),
        (("identify", "a.csv", *FIT, "--report", "taken.html"), ["taken.html", "--force"]),
        (("identify", "a.csv", *FIT, "--report", "m.json"), ["named twice"]),
        (("identify", "a.csv", *SIGNALS, "-o", "exact.json"), ["exact.json", "--force"]),
        (("identify", "*.csv", *SIGNALS, "-o", "b.csv", "--force"), ["b.csv", "no name for a model"]),
        (("identify", "a.csv", *SIGNALS, "-o", "a.csv/m.json"), ["a.csv"]),
        (("simulate", "newer.json", "a.csv", "-o", "y.csv"), ["newer.json", "version 7", "Upgrade"]),
        (("simulate", "a.csv", "exact.json", "-o", "y.csv"), ["a.csv is not a model file"]),
        (("simulate", "exact.json", "a.csv", "-o", "a.csv", "--force"), ["also an input"]),
        (("simulate", "exact.json", "a.csv@0:10", "-o", "a.csv", "--force"), ["also an input"]),
        (("simulate", "exact.json", "a.csv", "-o", "y.csv", "--init", "-1"), ["--init is -1"]),
        (("simulate", "exact.json", "?.csv", "-o", "y.csv"), ["3 runs"]),
        (("validate", "absent.json", "a.csv"), ["absent.json", "no such model"]),
        (("validate", "exact.json", "inputs.csv"), ["inputs.csv", "'y'"]),
        (("validate", "exact.json", "short.csv"), ["too short"]),
        (("validate", "exact.json", "a.csv", "--init", "60"), ["too short", "--init"]),
        (("validate", "exact.json", "a.csv", "--report", "b.csv", "--force"), ["no name for a report"]),
        (("demo", "-o", "a.csv"), ["a.csv is a file"]),
        (("demo", "--seed", "-1"), ["--seed"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, tuple) else "",
)
def test_bad_input_gets_one_message_and_costs_no_file(cli, faulty, arguments, words):
    before = {path: path.read_bytes() for path in faulty.iterdir()}
    done = cli(*arguments)
    (message,) = (line for line in done.err.splitlines() if not line.startswith("["))
    assert (done.status, done.out) == (2, "")
    assert [word for word in ["error: ", *words] if word not in message] == []
    assert {path: path.read_bytes() for path in faulty.iterdir()} == before


def test_a_few_missing_cells_are_bridged_and_reported(cli, files):
    table = pd.read_csv("a.csv")
    table.assign(y=table.y.mask(table.index % 300 == 150)).to_csv("holes.csv", index=False)
    done = cli("identify", "holes.csv", "-o", "m.json", *QUICK)
    assert done.status == 0
    assert "bridged missing cells (3 in y)" in done.err


@pytest.mark.platform
def test_the_demo_beats_the_published_errors_and_replaces_nothing(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("labkit-demo").mkdir()
    done = cli("demo")
    folder = tmp_path / "labkit-demo-2"
    assert done.status == 0
    assert (folder / "report.html").as_uri() in done.out
    assert {path.name for path in folder.iterdir()} == {"campaign", "model.json", "report.html"}
    errors = {
        score.output: score.mse for score in labkit.load_model(folder / "model.json").scores if score.held_out
    }
    assert errors["P"] < 1.85e-4
    assert errors["Q"] < 7e-5
    again = cli("demo", "-o", folder)
    assert again.status == 2
    assert "already exists" in again.err


@pytest.mark.parametrize("hold", [1, 6])
def test_a_fast_test_signal_is_not_taken_for_noise(hold):
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, 600 // hold), hold)
    run = labkit.Recording.from_arrays({"u": u, "y": signal.lfilter([0, 0.05], [1, -0.95], u)}, rate=25)
    assert labkit.identify(run, inputs="u", outputs="y", method="linear", order=1).scores[0].fit > 95


@pytest.mark.parametrize(
    ("arguments", "expected_roles"),
    [
        ("a.csv --test b.csv c.csv", "local test test"),
        ("a.csv --test=b.csv c.csv", "local test test"),
        ("--test b.csv c.csv --seed 0 a.csv", "local test test"),
        ("--test b.csv c.csv -- a.csv", "local test test"),
        ("a.csv --tune b.csv c.csv", "local tune tune"),
        ("--test c.csv a.csv --seed 0 b.csv", "test local test"),
        ("--test c.csv --json a.csv b.csv", "local local test"),
        ("--tune b.csv --test c.csv a.csv", "local tune test"),
    ],
)
def test_identify_assigns_expanded_wildcards_to_preceding_flag(files, cli, arguments, expected_roles):
    assert cli("identify", *QUICK, "-o", "m.json", *arguments.split()).status == 0
    roles = {source.name: source.role for source in labkit.load_model("m.json").sources}
    assert [roles[name] for name in "abc"] == expected_roles.split()


def test_identify_rejects_ambiguous_test_files(files, cli):
    result = cli("identify", "--test", "b.csv", "c.csv", "a.csv", *QUICK, "-o", "m.json")
    assert result.status == 2
    assert "c.csv and a.csv could be training files or further files of --test" in result.err
    assert not Path("m.json").exists()


def test_a_fit_is_not_lost_to_a_file_that_another_program_holds(files, cli, monkeypatch):
    def refuse(scratch, target):
        raise PermissionError(13, "Access is denied", str(scratch))

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    before = Path("exact.json").read_bytes()
    signals = ("--inputs", "u", "--outputs", "y", "--method", "linear", "--order", "2")
    done = cli("identify", "a.csv", *signals, "-o", "exact.json", "--force")
    assert done.status == 2
    assert "error: exact.json: It cannot be replaced" in done.err
    assert "Close it. The result is safe in exact-2.json." in done.err
    assert Path("exact.json").read_bytes() == before
    assert labkit.load_model("exact-2.json").sources[0].name == "a"
    assert "Close it and try again" in cli("simulate", "exact.json", "a.csv", "-o", "b.csv", "--force").err
    assert not list(files.glob("*.partial"))
