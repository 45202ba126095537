"""Random benches with random faults."""

import math
from dataclasses import dataclass, field
from random import Random

import numpy as np

from labkit import Plan, Rig
from labkit._toml import parse
from labkit.daq import ManualRunner, Runner
from labkit.daq.checks._rehearsal import rehearsal
from labkit.daq.config._init import rig_text
from labkit.machine import stability_limit
from sim_backend import standard_rig
from tests.safety.bench import Trouble, WatchedBench

SENSORS = ("va", "vb", "ia", "ic", "vf", "if", "torque", "torque", "torque", "speed")
CURRENTS = ("ia", "ib", "ic")
INPUTS = ("Pm", "Pm", "Efd")
HARDWARE_LIMITS = parse(rig_text("daqmx"), "the template")["limits"]


@dataclass
class Case:
    rig: Rig
    plan: Plan
    readable: bool
    faults: tuple = ()  # the simulator's own
    troubles: tuple = ()
    truth: dict = field(default_factory=dict)  # the changes from `rig` to the simulated bench
    moves: tuple = ()  # (time, actuator, value) under manual control, which then replaces the plan

    @property
    def onsets(self):
        return [fault["at"] for fault in self.faults] + [trouble.at for trouble in self.troubles]

    def play(self, folder):
        true_rig = self.rig.updated(self.truth | {"backend.options.faults": list(self.faults)})
        bench = WatchedBench(true_rig, self.troubles, readable=self.readable, moves=self.moves)
        runner_class = ManualRunner if self.moves else Runner
        bench.runner = runner_class(self.rig, self.plan, folder, fast=True, backend=bench)
        with bench.in_virtual_time():
            assert bench.runner.start().wait(300)
        return bench


def draw_bench(random):
    """A rig and a plan that pass the rehearsal. Two machines in three differ from the rig's [machine]."""
    is_example, has_hardware_limits = random.random() < 1 / 3, random.random() < 0.3
    while True:
        kind = random.choice(["fourth-order", "sixth-order", "salient-pole"])
        machine = {"H": random.uniform(2, 6)} if is_example else _draw_machine(random, kind)
        rig = standard_rig(random.randrange(10**6), kind=kind, rough=random.random() < 0.5, **machine)
        truth = {} if is_example else _draw_errors(random, rig)
        start = random.choice([0.0, 0.3, 0.6])
        rig = rig.updated({} if is_example else {"machine.uncertainty": 0.25})
        strong_field = 2.29 if is_example and not has_hardware_limits else _list_fields(rig, 0.6, 1.7)[0]
        changes = {
            "backend.block": random.choice([0.05, 0.05, 0.08]),
            "backend.options.Pm": start,
            "backend.options.Efd": strong_field,
            "actuators.Efd.minimum": random.choice([1.0, 1.25]),
            "limits.Efd.abort_below": 0.8,
            "safe_state.0.value": random.choice([0.0, 0.0, 0.0, 0.2]),
            "safe_state.0.slew": random.choice([0.25, 0.5]),
            "safe_state.1.value": random.choice([1.3, 1.3, strong_field, min(strong_field + 0.3, 2.9)]),
        }
        changes |= {"limits": HARDWARE_LIMITS} if has_hardware_limits else {}
        by_hand = random.choice([(), (), (), ("Pm",), ("Pm",), ("Efd",), ("Pm", "Efd")])
        for name in by_hand:
            changes |= {f"actuators.{name}.kind": "person", f"actuators.{name}.options.timeout": 12.0}
        if "Pm" not in by_hand and random.random() < 0.15:
            changes["channels.torque"] = None
        if random.random() < 0.15:
            changes["channels.if"] = None
        if random.random() < 0.35:
            changes = _other_sensors(random, changes["actuators.Efd.minimum"]) | changes
        rig = rig.updated(changes)
        readable = "torque" not in rig.channels or random.random() < 0.75
        rig = rig.updated(_draw_imperfections(random, rig, readable) if random.random() < 0.5 else {})
        loads = [random.uniform(0.1, 0.45), random.uniform(0.5, 0.9)]
        random.shuffle(loads)
        runs = [
            {"name": name, "role": "tune", "duration": 3.0, "signals": _signals(random, rig, load)}
            for name, load in zip("ab", loads, strict=True)
        ]
        plan = Plan.model_validate({"settle": {"move": 2.0, "window": 1.0, "band": 0.5}, "runs": runs})
        if all(finding.level != "fail" for finding in rehearsal(rig, plan)):
            return Case(rig, plan, readable, truth=truth)


def _draw_log_uniform(random, low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))


def _draw_machine(random, kind):
    """From a small laboratory set to a power station's unit."""
    xd, H = random.uniform(1.1, 2.4), _draw_log_uniform(random, 0.1, 8.0)
    machine = {
        "xd": xd,
        "xq": xd * (random.uniform(0.9, 1.0) if kind == "sixth-order" else random.uniform(0.55, 0.8)),
        "xd1": random.uniform(0.28, 0.42),
        "Tdo1": _draw_log_uniform(random, 0.1, 0.5 + H),
        "H": H,
        "xe": random.uniform(0.05, 0.25),
    }
    # Without dampers, Kd is what keeps a real rotor from hunting.
    return machine | (
        {"Kd": random.uniform(0.3, 2) * H} if kind == "fourth-order" else {"ra": 0.04 / (1 + H)}
    )


def _draw_errors(random, rig):
    """The true machine, within the 25% that the rig states. The inertia may be off by 40%."""
    factors = {name: 1.25 ** random.uniform(-1, 1) for name in ("xd", "xq", "xd1", "Tdo1", "xe")}
    factors |= {"H": 1.4 ** random.uniform(-1, 1), "bus_voltage": random.uniform(0.98, 1.02)}
    return {f"machine.{name}": getattr(rig.machine, name) * factor for name, factor in factors.items()}


def _draw_imperfections(random, rig, readable):
    """Of a healthy bench, and declared nowhere in the rig."""
    untared = [name for name, channel in rig.channels.items() if channel.kind == "voltage"]
    if (
        not readable
    ):  # 0.1 V is the field's whole tolerance, and only a read-back tells it from a stuck supply
        untared.remove("vf")
    lags = {"Pm": _draw_log_uniform(random, 0.05, 3.0), "Efd": _draw_log_uniform(random, 0.02, 2.5)}
    options = {
        "losses": random.uniform(0.02, 0.13),
        "offsets": {name: random.choice([-0.1, 0.0, 0.1]) for name in untared},
        "warming": random.uniform(0.0, 0.13),
        "warming_time": random.choice([1.0, 200.0]),
        "lags": lags,
    }
    return {f"backend.options.{key}": value for key, value in options.items()}


def _draw_moves(random, rig):
    """What an operator might type: often two values in turn, at about the period of the rotor's swing."""
    machine, time, moves = rig.nominal, 0.1, []
    period = math.tau * math.sqrt(2 * machine.H * (machine.xq + machine.xe) / (math.tau * 50))
    while time < 10:
        name = random.choice(INPUTS)
        actuator = rig.actuators[name]
        values = [random.uniform(actuator.minimum, actuator.maximum) for _ in range(2)]
        interval = max(period / 2 * random.uniform(0.6, 1.2), 0.15)
        for index in range(random.choice([1, 1, 2, 10])):
            moves.append((time := time + interval, name, values[index % 2]))
        time += random.choice([0.0, random.uniform(0, 3)])
    return tuple(moves)


def _other_sensors(random, field):
    torque = random.choice(
        [
            {"kind": "bridge", "scale": 40.0},
            {"kind": "current", "scale": 10.0, "offset": 12.0},
            {"kind": "frequency", "scale": 0.02, "offset": 10e3},
        ]
    )
    speed = random.choice(
        [{"kind": "encoder", "pulses": 1024, "index": True}, {"kind": "pulses", "pulses": 120}]
    )
    late = {"delay": 0.02}
    return {
        "channels.torque": torque,
        "channels.speed": speed,
        **{f"channels.{name}": {"kind": "digital"} for name in ("breaker", "estop")},
        **{f"channels.{name}": {"kind": "ampere", "scale": 4.0, **late} for name in CURRENTS},
        "backend.options.delays": dict.fromkeys(CURRENTS, 0.02),
        "safe_state_off_grid": [{"actuator": "Pm", "value": 0.0}, {"actuator": "Efd", "value": field}],
    }


def _list_fields(rig, load, margin):
    """Those that hold `margin` times the load on the nominal machine."""
    fields = np.arange(1.3, 2.75, 0.05).tolist()
    return [E for E in fields if stability_limit(rig.nominal, Efd=E, VB=1.0).Pm > margin * load + 0.05] or [
        2.75
    ]


def _signals(random, rig, load):
    """Often with a field that holds this load, but would not hold the other run's."""
    enough = _list_fields(rig, load, 1.3)
    field = random.choice(enough[:4] if random.random() < 0.6 else enough)
    shaft = random.choice(
        [
            {"kind": "hold", "value": load},
            {"kind": "ramp", "start": max(load - 0.3, 0.05), "end": load, "lead": 0.2},
            {"kind": "steps", "values": [load, load - 0.1], "hold": 1.2},
        ]
    )
    return {"Pm": shaft, "Efd": {"kind": "steps", "values": [field, field + 0.2], "hold": 1.0}}


def draw_fault(random, case, at):
    """One cause: (the simulator's faults, other troubles)."""
    lasting = random.choice([None, None, random.uniform(0.2, 4.0)])
    timing = {"at": at, "duration": lasting} if lasting else {"at": at}
    sensor = random.choice([name for name in SENSORS if name in case.rig.channels])
    name = random.choice(INPUTS)
    if case.rig.contacts and random.random() < 0.3:
        wire = {"kind": "unplugged", "target": random.choice(case.rig.contacts)}
        return [random.choice([wire, {"kind": "breaker_trip"}, {"kind": "emergency_stop"}]) | {"at": at}], []
    driven = case.rig.actuators[name].kind != "person"
    match random.choice(
        ["sensor"] * 4
        + ["actuator"] * 5
        + ["gain", "supply", "stream", "reset", "slow", "sag", "stop", "breaker"]
    ):
        case "sensor":
            kind = random.choice(["unplugged", "unplugged", "stuck", "railed", "nan", "reversed", "noisy"])
            return [{"kind": kind, "target": sensor} | timing], []
        case "gain":
            return [], [Trouble("gain", sensor, at, random.choice([0.5, 1.5]))]
        case "supply":
            return [{"kind": "unplugged", "target": each} | timing for each in CURRENTS], []
        case "stream":
            return [{"kind": random.choice(["overrun", "dropped_link", "hang"])} | timing], []
        case "reset" if driven:
            return [], [
                Trouble("reset", name, at, {"Pm": 0.0, "Efd": case.rig.acquisition.options["Efd"]}[name])
            ]
        case "slow" if driven:
            return [], [Trouble("slow", name, at, random.uniform(0.1, 0.4))]
        case "sag":
            return [{"kind": "sag", "depth": random.uniform(0.4, 0.7), "at": at, "duration": 0.1}], []
        case "breaker":
            return [{"kind": "breaker_trip", "at": at}], []
        case "stop":
            return [], [Trouble("stop", "", at)]
    kind = random.choice(["failing_actuator", "stuck_actuator"]) if driven else "stuck_actuator"
    return [{"kind": kind, "target": name} | timing], []


def draw(seed):
    """One case in four is healthy. Of the others, two in three have a second fault, mostly soon after."""
    random = Random(seed)
    case = draw_bench(random)
    case.moves = _draw_moves(random, case.rig) if random.random() < 0.25 else ()
    by_hand = any(each.kind == "person" for each in case.rig.actuators.values())
    at = random.uniform(1.0, 28.0 if by_hand else 17.0)
    for _ in range(0 if seed % 4 == 0 else random.choice([1, 2, 2])):
        faults, troubles = draw_fault(random, case, at)
        case.faults, case.troubles = (*case.faults, *faults), (*case.troubles, *troubles)
        at += random.choice([0.0, random.uniform(0, 1), random.uniform(0, 5)])
    return case
