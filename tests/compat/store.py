"""What a release stores, and makes of it. `python -m tests.compat.store FOLDER` stores a new release's."""

import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import labkit
from labkit.daq import preview
from labkit.machine import Nameplate
from sim_backend import standard_rig
from tests.daq.support import enter_plate
from tests.ident import troubles

EXAMPLE, PLANT = (Path(__file__).parents[2] / "datasets" / name for name in ("example", "plant"))
PLATE = Nameplate(apparent_power=6500, line_voltage=380, frequency=50, poles=4, field_voltage=40)
METHODS = {
    "fuzzy": {"order": 3, "rules": 3},
    "linear": {"order": 3, "inputs": "Pm=Pm_cmd,Efd,Vt", "options": labkit.ReadOptions(nameplate=PLATE)},
    "emami": {"rules": 2},
    "physical": {"order": 4},
    "fractional": {"rate": 20},
}
PLAN = """\
format = 1
name = "Every kind of signal"
seed = 3
settle = { move = 2.0, window = 0.0 }

[[runs]]
name = "a"
role = "local"
duration = 2.0
signals.Pm = { kind = "random", low = 0.1, high = 0.2, hold = [0.2, 0.4], rise = 0.1, lead = 0.2 }
signals.Efd = { kind = "prbs", low = 2.2, high = 2.4, bit = 0.2, lead = 0.2 }

[[runs]]
name = "b"
role = "local"
duration = 2.0
signals.Pm = { kind = "steps", values = [0.15, 0.2], hold = 1.0, rise = 0.1 }
signals.Efd = { kind = "multisine", low = 2.2, high = 2.4, frequencies = [0.5, 2.0], tones = 3, lead = 0.2 }

[[runs]]
name = "c"
role = "tune"
duration = 2.0
signals.Pm = { kind = "staircase", low = 0.1, high = 0.3, step = 0.1, hold = [0.3, 0.5], lead = 0.2 }
signals.Efd = { kind = "chirp", low = 2.2, high = 2.4, frequencies = [0.5, 2.0], lead = 0.2 }

[[runs]]
name = "d"
role = "test"
duration = 2.0
signals.Pm = { kind = "ramp", start = 0.2, end = 0.3, lead = 0.2 }
signals.Efd = { kind = "csv", file = "field.csv", column = "Efd" }

[[runs]]
name = "e"
role = "test"
duration = 1.0
signals.Pm = { kind = "hold", value = 0.3 }
"""
OFF_GRID = ("open-circuit", "field-steps", "load-rejection")
SENSORS = {
    "backend.options.watchdog": 1.0,
    "backend.options.enable": "cDAQ1Mod8/port0/line0",
    "backend.options.heartbeat": "cDAQ1Mod8/port0/line1",
    "channels.torque": {"kind": "bridge", "source": "cDAQ1Mod5/ai0", "scale": 50.0},
    "channels.speed": {"kind": "encoder", "source": "cDAQ1Mod6/ctr0", "pulses": 1024, "index": True},
    "channels.breaker": {"kind": "digital", "source": "cDAQ1Mod7/port0/line0"},
    "channels.if": {"kind": "current", "source": "cDAQ1Mod3/ai0", "scale": 0.25},
    "channels.ia.delay": 0.004,
}
DESCRIPTOR = """\
inputs = ["Pm"]
outputs = ["P"]
rate = 20
orders = 0.8
E = [[1, 0], [0, 0]]
A = [[-0.3, 0], [1, -1]]
B = [0.27, 0.1]
C = [0, 1]
G = [1, 0]
Q = 1e-6
R = 1e-5
"""


def store(folder):
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        for kind in ("sim", "daqmx", "fpga"):
            text = labkit.init(Path(scratch, kind), rig=kind)[0].read_text(encoding="utf-8")
            text = text.replace("rate = 1000.0", "oversample = 4\nrate = 100.0", kind == "sim")
            text = re.sub(r" }  # add scale.*", ", scale = 8.0 }", text)
            (folder / f"rig-{kind}.toml").write_text(text, encoding="utf-8")
            if kind != "sim":
                enter_plate(folder / f"rig-{kind}.toml")
    (folder / "plan.toml").write_text(PLAN)
    (folder / "field.csv").write_text("time,Efd\n0,2.3\n1,2.4\n2,2.2\n")
    (folder / "descriptor.toml").write_text(DESCRIPTOR)
    files = folder / "rig-sim.toml", folder / "plan.toml", folder / "campaign"
    labkit.record(*files, fast=True)
    labkit.record(*files, fast=True, repeat=["e"])
    for method, settings in METHODS.items():
        labkit.identify(EXAMPLE, method=method, **settings).save(folder / f"{method}.json")
    _store_benches(folder)
    _store_models(folder)


def _store_benches(folder):
    """Rigs with other sensors and machines, and a rig, a plan and a campaign for tests off the grid."""
    labkit.Rig.load(folder / "rig-daqmx.toml").updated(SENSORS).save(folder / "rig-sensors.toml")
    standard_rig(kind="salient-pole", rough=True, regulated=True).save(folder / "rig-regulated.toml")
    with tempfile.TemporaryDirectory() as scratch:
        for name in OFF_GRID:
            rig, plan = labkit.init(Path(scratch, name), plan=name)
            shutil.copy(plan, folder / f"plan-{name}.toml")
        slow = labkit.Rig.load(rig).updated({"backend.rate": 100.0, "backend.oversample": 4})
    slow.save(folder / "rig-off-grid.toml")
    labkit.record(slow, folder / "plan-load-rejection.toml", folder / "campaign-off-grid", fast=True)


def _store_models(folder):
    """Models of other signals. Beside each is a run to simulate."""
    field = labkit.ReadOptions(rename={"Efd": "Vf", "Ifd": "If"})
    machine = {"method": "physical", "frequency": 50, "options": field, "machine": PLANT / "sheet.toml"}
    plant = Path(os.path.relpath(PLANT))  # notes name the files as they were given
    on_load, no_load = (sorted((plant / name).glob("*.csv")) for name in ("on-load", "no-load"))
    cases = {
        "no-shaft-power": (on_load + no_load, machine | {"fix": "xl"}),
        "no-load": (no_load[:1], machine),
        "regulator": ([plant / "regulator-step.csv"], {"method": "regulator", "step": 0.05}),
    }
    for trouble in ("dead time", "gains", "nonlinear drift"):
        cases[trouble.replace(" ", "-")] = troubles.record(trouble, 0)[0], {"inputs": "u", "outputs": "y"}
    for name, (runs, settings) in cases.items():
        labkit.identify(runs, **settings).save(folder / f"{name}.json")
        table = (labkit.read(runs[0]) if isinstance(runs[0], Path) else runs[0]).to_frame(units=True)
        table = table.assign(**{"Vref [pu]": 0.98}) if name == "regulator" else table
        table.head(400).to_csv(folder / f"{name}.csv", index=False, float_format="%.6g", lineterminator="\n")


def models(folder):
    return [path for path in sorted(folder.glob("*.json")) if path.name != "expected.json"]


def _sampled(recording):
    return {name: recording[name][::10].tolist() for name in recording.names}


def upgrade_rig(path):
    """The changelog's step for a real bench: state the rated excitation."""
    rig = labkit.Rig.load(path)
    if rig.acquisition.kind == "sim" or rig.nameplate.rated_excitation:
        return rig
    return rig.updated({"nameplate.rated_field_voltage": 3 * rig.nameplate.field_voltage})


def results(folder, scratch):
    """Plain data, from a copy of the stored files."""
    folder = Path(shutil.copytree(folder, scratch / "copy"))
    rig, plan = labkit.Rig.load(folder / "rig-sim.toml"), labkit.Plan.load(folder / "plan.toml")
    campaign = labkit.read(folder / "campaign")
    found = {
        "rigs": {p.name: labkit.Rig.load(p).model_dump(mode="json") for p in folder.glob("rig-*.toml")},
        "refused": {
            p.name: labkit.check(upgrade_rig(p), hardware=False).bad_input for p in folder.glob("rig-*.toml")
        },
        "plan": plan.model_dump(mode="json"),
        "set points": {run.name: _sampled(run) for run in preview(rig, plan)},
        "takes": [take.model_dump(mode="json") for take in campaign.takes],
        "damage": campaign.verify(),
        "runs": {run.name: _sampled(run) for run in campaign.runs},
        "rebuilt": {run.name: _sampled(run) for run in labkit.rebuild(campaign, scratch / "rebuilt").runs},
    }
    for path in folder.glob("plan-*.toml"):
        found[path.name] = labkit.Plan.load(path).model_dump(mode="json")
    for path in folder.glob("campaign-*"):
        other = labkit.read(path)
        found[path.name] = {"damage": other.verify(), "runs": {run.name: _sampled(run) for run in other.runs}}
    for path in [*models(folder), folder / "descriptor.toml"]:
        model, own = labkit.load_model(path), path.with_suffix(".csv")
        run = own if own.exists() else campaign["d"]
        band = getattr(model.dynamics, "band", None) is not None
        found[path.name] = {
            "from rest": _sampled(labkit.simulate(model, run, init=0)),
            "from a window": _sampled(labkit.simulate(model, run, init=0.5, band=band)),
        }
    return found


if __name__ == "__main__":
    target = Path(sys.argv[1])
    store(target)
    with tempfile.TemporaryDirectory() as temporary:
        expected = results(target, Path(temporary))
    (target / "expected.json").write_text(json.dumps(expected, sort_keys=True) + "\n")
