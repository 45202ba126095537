"""Small rigs and plans, and a recording whose every side can be looked at."""

import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from nptdms import TdmsFile

from labkit import Campaign, Plan, Rig
from labkit._toml import rewritten
from labkit.daq import Runner
from sim_backend import SimulatedBench, standard_rig

SAFE = {"Pm": 0.0, "Efd": 2.29}
LISTENING = 2.0  # s before the first run of a plan that needs no move and no settling
STEPS = {
    "Pm": {"kind": "steps", "values": [0.4, 0.5, 0.42], "hold": [0.5, 1.0]},
    "Efd": {"kind": "steps", "values": [2.5, 2.7, 2.4], "hold": [0.7]},
}
PLATE = {
    "apparent_power": 3800.0,
    "line_voltage": 380.0,
    "frequency": 50.0,
    "poles": 4,
    "power_factor": 0.8,
    "rated_field_voltage": 60.0,
    "field_voltage": 25.0,
    "field_current": 1.0,
}
_standard_rig = cache(standard_rig)


def make_rig(*faults: dict, changes: dict | None = None) -> Rig:
    """The standard rig, resting at the first values of `STEPS`."""
    start = {"backend.options.Pm": 0.4, "backend.options.Efd": 2.5, "backend.options.faults": list(faults)}
    return _standard_rig().updated(start | (changes or {}))


def enter_plate(path: Path, **tables: dict) -> None:
    """Fill in what a hardware template leaves empty, except the shaft sensors' scales and the machine."""
    text = path.read_text(encoding="utf-8")
    table = tomllib.loads(text) | {"nameplate": PLATE} | tables
    table["safe_state"][-1].setdefault("value", 1.2)
    if table["backend"]["kind"] == "fpga":
        table["backend"]["options"]["resource"] = "rio://127.0.0.1/RIO0"
    path.write_text(rewritten(text, table), encoding="utf-8")


def make_plan(*names: str, duration: float = 3.0, signals: dict = STEPS, **settle: float) -> Plan:
    runs = [{"name": n, "role": "tune", "duration": duration, "signals": signals} for n in names or ["a"]]
    return Plan.model_validate({"settle": {"move": 0.5, "window": 0.0} | settle, "runs": runs})


def hold(value: float) -> dict:
    return {"kind": "hold", "value": value}


def raw_volts(path: Path) -> np.ndarray:
    """A run's volts, as npTDMS alone reads them."""
    return np.column_stack([channel[:] for channel in TdmsFile.read(path)["Volts"].channels()])


@dataclass
class Result:
    runner: Runner
    bench: SimulatedBench

    @property
    def campaign(self) -> Campaign:
        return Campaign.open(self.runner.folder)

    @property
    def take(self):
        return self.campaign.takes[-1]

    @property
    def message(self) -> str:
        return str(self.runner.error)

    def events(self, kind: str) -> list:
        return [event for event in self.runner.live.events() if event.kind == kind]

    def commands(self, signal: str) -> np.ndarray:
        """(time, value) of each set point that the bench received."""
        return np.array([(c.time, c.value) for c in self.bench.history if c.signal == signal]).reshape(-1, 2)


class Scripted(SimulatedBench):
    """A bench that calls `action(runner)` once, inside the first read from the time `at` on."""

    runner = None

    def __init__(self, rig, at, action):
        super().__init__(rig, fast=True)
        self._at, self._action = at, action

    def read(self, samples):
        if self._action and self.time >= self._at:
            action, self._action = self._action, None
            action(self.runner)
        return super().read(samples)


def run(folder: Path, rig: Rig | None = None, plan: Plan | None = None, *, bench=None, **options) -> Result:
    """Record on a virtual clock. A failure is left in `runner.error`."""
    rig = rig or (bench.rig if bench else make_rig())
    bench = bench or SimulatedBench(rig, fast=True, keep_truth=True)
    bench.runner = Runner(rig, plan or make_plan(), folder, fast=True, backend=bench, **options)
    assert bench.runner.start().wait(300)
    return Result(bench.runner, bench)
