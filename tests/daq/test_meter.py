import math

import numpy as np
import pandas as pd
import pytest

import labkit
from labkit import InputError, Recording, Rig
from labkit._sensors.meter import Meter
from labkit.daq import measure

POWER, LINE = 6500.0, 380.0
ALL = ("va", "vb", "vc", "ia", "ib", "ic", "vf", "if", "torque", "speed")
# A voltage of 1.05 and a current of 0.8 that lags it by 0.5 rad.
TRUE = {"P": 0.84 * math.cos(0.5), "Q": 0.84 * math.sin(0.5), "Vt": 1.05, "It": 0.8}
TRUE |= {"Pm": 0.75, "Efd": 2.3, "Ifd": 2.2, "speed": 1.0}


def rig_with(names, frequency=50.0):
    plate = {"apparent_power": POWER, "line_voltage": LINE, "frequency": frequency, "poles": 4}
    channels = {name: {"scale": 3.0 + k, "offset": 0.01 * k} for k, name in enumerate(names)}
    nameplate = plate | {"field_voltage": 40.0, "field_current": 0.8}
    return Rig.model_validate({"nameplate": nameplate, "channels": channels})


def waves(rig, rate, seconds=0.5):
    frequency = rig.nameplate.frequency
    angle = math.tau * frequency * np.arange(round(seconds * rate)) / rate + 0.3
    v = [1.05 * LINE * math.sqrt(2 / 3) * np.cos(angle - k * math.tau / 3) for k in range(3)]
    i = [0.8 * POWER / LINE * math.sqrt(2 / 3) * np.cos(angle - 0.5 - k * math.tau / 3) for k in range(3)]
    read = dict(zip(("va", "vb", "vc", "ia", "ib", "ic"), v + i, strict=True))
    read |= {"vab": v[0] - v[1], "vbc": v[1] - v[2], "vca": v[2] - v[0]}
    read |= {
        "vf": 92.0 + 5.0 * np.cos(6 * angle),
        "if": 1.76 + 0 * angle,
        "speed": 30 * frequency + 0 * angle,
    }
    read["torque"] = 0.75 * POWER / (math.pi * frequency) + 0 * angle
    return np.column_stack([read[name] / c.scale + c.offset for name, c in rig.channels.items()])


def in_blocks(meter, volts, edges=()):
    return np.vstack([*map(meter.push, np.split(volts, edges)), meter.finish()])


@pytest.mark.parametrize(("frequency", "rate", "step"), [(50, 1000, 1), (60, 1000, 1), (60, 20000, 20)])
@pytest.mark.parametrize(
    ("names", "signals"),
    [
        (ALL, "Pm Efd Vt P Q It Ifd speed"),
        (("vab", "vbc", "vca", "ia", "ib", "ic"), "Vt P Q It"),
        (("vab", "vbc", "ia", "ic"), "Vt P Q It"),
        (("vb", "vc", "ib", "ic", "torque"), "Pm Vt P Q It"),
        (("vab", "ia", "vf"), "Efd Vt It"),
        (("va",), "Vt"),
    ],
)
def test_any_set_of_sensors_gives_the_phasor_values(names, signals, frequency, rate, step):
    rig = rig_with(names, frequency)
    meter = Meter(rig, rate, step)
    rows = in_blocks(meter, waves(rig, rate))
    voltages = [name for name in names if name.startswith("v") and name != "vf"]
    assert meter.names == (*signals.split(), *["frequency"] * (len(voltages) > 1))
    assert len(rows) == 500
    assert np.abs(rows - [(TRUE | {"frequency": 1.0})[name] for name in meter.names]).max() < 1e-9


@pytest.mark.parametrize(("frequency", "rate", "step"), [(50, 1000, 1), (60, 1000, 1), (60, 7000, 7)])
def test_the_result_does_not_depend_on_the_block_size(frequency, rate, step):
    rig, random = rig_with(ALL, frequency), np.random.default_rng(1)
    volts = waves(rig, rate, 0.2)[:-3]
    volts += random.normal(0, 0.05, volts.shape)
    whole = in_blocks(Meter(rig, rate, step), volts)
    irregular = np.sort(random.integers(len(volts), size=40))  # some blocks are empty
    for edges in (range(1, len(volts)), range(13, len(volts), 13), irregular):
        np.testing.assert_allclose(in_blocks(Meter(rig, rate, step), volts, edges), whole, rtol=0, atol=1e-13)


def test_no_signal_lags_its_raw_samples():
    rig = rig_with(("torque", "vf"))
    ramp = np.linspace(0, 1, 200)
    rows = in_blocks(Meter(rig, 1000), np.column_stack([ramp, ramp + 0.01]))
    np.testing.assert_allclose(rows[10:-10, 1], ramp[10:-10] * 4 / 40, atol=1e-12)


def test_oversampling_rejects_what_would_alias():
    rig = rig_with(("vf",))
    tone = np.sin(math.tau * 1010 * np.arange(20000) / 20000)[:, None]
    plain, filtered = in_blocks(Meter(rig, 1000), tone[::20]), in_blocks(Meter(rig, 20000, 20), tone)
    assert np.ptp(filtered) < 1e-3 * np.ptp(plain)


def test_a_nan_spoils_only_what_rests_on_it_and_only_for_a_cycle():
    rig = rig_with(ALL)
    volts, meter = waves(rig, 1000), Meter(rig, 1000)
    volts[200, ALL.index("ia")] = np.nan
    spoilt = np.isnan(in_blocks(meter, volts)).sum(axis=0)
    assert {name: n for name, n in zip(meter.names, spoilt, strict=True) if n} == {"P": 21, "Q": 21, "It": 21}


def test_measure_gives_what_a_file_allows_and_says_what_it_lacks():
    part = rig_with(ALL[:6])
    waveforms = Recording(time=np.arange(500) / 1000, values=waves(part, 1000), names=ALL[:6])
    measured = measure(waveforms, rig_with(ALL))
    assert measured.names == ("Vt", "P", "Q", "It", "frequency")
    assert measured["Q"] == pytest.approx(TRUE["Q"])
    assert "lacks the channels vf, if, torque, speed" in measured.notes[0]


def test_too_slow_a_rate_is_refused():
    with pytest.raises(InputError, match="too few for 50 Hz"):
        Meter(rig_with(ALL), 150)


def test_convert_gives_a_run_again_from_its_raw_file(clean, files, tmp_path):
    again = labkit.convert(clean.campaign.folder / "a.tdms", tmp_path / "a.csv", rig=files()[0])
    for name in ("Pm", "Efd", "Vt", "P", "Q"):
        np.testing.assert_allclose(again[name], clean.campaign["a"][name], atol=1e-6)


def test_convert_reproduces_the_power_of_a_real_generator(cli, reference_data, tmp_path):
    columns = {"va": "2-VGERA", "vb": "3-VGERB", "vc": "4-VGERC"}
    columns |= {"ia": "9-IGERAT", "ib": "10-IGERBT", "ic": "11-IGERCT"}
    (tmp_path / "rig.toml").write_text(
        "[nameplate]\napparent_power = 2000\nline_voltage = 220\nfrequency = 60\npoles = 4\n[channels]\n"
        + "".join(f'{name} = {{ column = "{column}", scale = 1 }}\n' for name, column in columns.items())
    )
    paths = sorted((reference_data / "measured" / "waveforms").glob("*.csv"))
    assert paths
    for path in paths:
        assert cli("convert", path, "-o", tmp_path / path.name, "--rig", tmp_path / "rig.toml").status == 0
        ours, theirs = pd.read_csv(tmp_path / path.name)[:96], pd.read_csv(path)[:96]
        assert abs(ours["P"].mean() - theirs["17-Active Power"].mean() / 2000) < 0.01
        assert abs(ours["Q"].mean() - theirs["18-Reactive Power"].mean() / 2000) < 0.01
