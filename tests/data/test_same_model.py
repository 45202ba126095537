"""A run saved in any of the forms gives the model that the clean file gives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import labkit
from labkit.machine import Nameplate
from tests.data import forms

RATE, NAMES = 25.0, ["Pm", "Efd", "Vt", "P", "Q"]
CLEAN = forms.Form(units="none", number=".6f")
PLATE = Nameplate(apparent_power=5000, line_voltage=400, frequency=50, poles=4, field_voltage=40)


@pytest.fixture(scope="module")
def values():
    """A swing that follows Pm and a lag that follows Efd and Vt, with sensor noise."""
    random = np.random.default_rng(0)
    hertz = np.concatenate([random.uniform(0.03, 0.1, (2, 3)), random.uniform(0.1, 2, (6, 3))])
    angles = 2 * np.pi * (np.arange(600)[:, None, None] / RATE * hertz + random.random((8, 3)))
    u = 0.02 * np.sin(angles).sum(axis=1)
    P = signal.lfilter([0, 0.1], [1, -1.75, 0.85], u[:, 0])
    Q = signal.lfilter([0, 0.05], [1, -0.9], u[:, 1]) - u[:, 2]
    rest = np.array([0.5, 2.0, 1.0, 0.5, 0.3])
    return np.round(
        rest + np.column_stack([u, np.column_stack([P, Q]) + 1e-4 * random.normal(size=(600, 2))]), 6
    )


def response(source, values, **options):
    model = labkit.identify(
        source, method="linear", order=3, rate=RATE, options=labkit.ReadOptions(**options)
    )
    return model.dynamics.run(values[:, :3].copy(), model.dynamics.steady_state(values[0, :3])).y


@pytest.fixture(scope="module")
def clean(values, tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "run.csv"
    forms.write_text(path, NAMES, [""] * 5, values, RATE, CLEAN)
    result = response(path, values)
    assert np.abs(result - values[:, 3:])[50:].max() < 2e-3
    return result


TEXTS = {
    "german excel": {
        "separator": ";",
        "decimal": ",",
        "encoding": "cp1252",
        "line_end": "\r\n",
        "trailing": True,
    },
    "unicode text": {"separator": "\t", "encoding": "utf-16", "units": "row", "title": ("Prüfstand 2", "")},
    "spaces": {"separator": " ", "line_end": "\r", "title": ("# bench 2",), "ending": "cut", "number": ".8e"},
    "untidy": {
        "encoding": "utf-8-sig",
        "padded": True,
        "empty_rows": True,
        "empty_column": True,
        "remarks": True,
    },
    "quoted": {"decimal": ",", "quoted": True, "units": "round", "ending": "footer"},
    **{time: {"time": time} for time in forms.TIMES[1:]},
}


@pytest.mark.parametrize("form", TEXTS)
def test_text(values, clean, tmp_path, form):
    names = [name.upper() for name in NAMES] if form == "untidy" else NAMES
    forms.write_text(tmp_path / "run.csv", names, ["pu"] * 5, values, RATE, replace(CLEAN, **TEXTS[form]))
    result = response(tmp_path / "run.csv", values, sample_rate=RATE if form == "none" else None)
    np.testing.assert_allclose(result, clean, atol=1e-7)


def test_without_a_header(values, clean, tmp_path):
    forms.write_text(tmp_path / "run.csv", NAMES, [""] * 5, values, RATE, replace(CLEAN, header=False))
    rename = {name: f"col{number}" for number, name in enumerate(NAMES, 2)}
    np.testing.assert_allclose(response(tmp_path / "run.csv", values, rename=rename), clean, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "write", "form"),
    [
        ("run.lvm", forms.write_lvm, {"x": "No", "decimal": ",", "segments": 3}),
        ("run.tdms", forms.write_tdms, {"segments": 3}),
        ("run.cfg", forms.write_comtrade, {"form": "BINARY32"}),
        ("run.mat", forms.write_mat, {}),
        ("run.xlsx", forms.write_xlsx, {"dated": True}),
    ],
)
def test_other_formats(values, clean, tmp_path, name, write, form):
    write(tmp_path / name, NAMES, ["pu"] * 5, values, RATE, **form)
    np.testing.assert_allclose(response(tmp_path / name, values), clean, atol=1e-6)


def test_engineering_units(values, clean, tmp_path):
    form = replace(CLEAN, separator=";", decimal=",", thousands=".", units="square")
    forms.write_text(
        tmp_path / "run.csv", NAMES, ["kW", "V", "V", "W", "kvar"], values * [5, 40, 400, 5000, 5], RATE, form
    )
    np.testing.assert_allclose(response(tmp_path / "run.csv", values, nameplate=PLATE), clean, atol=1e-6)


def test_jittered_stamps(values, clean):
    time = np.round((np.arange(600) + np.random.default_rng(1).uniform(-0.2, 0.2, 600)) / RATE, 3)
    run = labkit.Recording(time=time, values=values, names=NAMES)
    np.testing.assert_allclose(response(run, values), clean, atol=1e-6)


def test_no_fit_reaches_across_a_long_gap(values, clean):
    kept = np.r_[:480, 510:600]
    run = labkit.Recording(time=kept / RATE, values=values[kept], names=NAMES)
    np.testing.assert_allclose(response(run, values), clean, atol=1e-3)


def test_runs_at_two_rates(values, clean):
    fine = signal.resample_poly(values[300:] - values.mean(axis=0), 4, 1, window=("kaiser", 8.0))[60:-60]
    runs = [
        labkit.Recording(time=np.arange(300) / RATE, values=values[:300], names=NAMES),
        labkit.Recording(
            time=np.arange(len(fine)) / RATE / 4, values=fine + values.mean(axis=0), names=NAMES
        ),
    ]
    np.testing.assert_allclose(response(runs, values), clean, atol=2e-3)
