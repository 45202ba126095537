"""The broken promises of a played case, judged by the simulator's true state alone."""

import math
import re

import numpy as np
from nptdms import TdmsFile

from labkit import Campaign
from labkit.machine import equilibrium, signals
from tests.safety.bench import WatchedBench

VOLTAGES = ("va", "vb", "vc")
LATENCY = 0.2  # s from a true value to labkit's answer: a delayed block and a mains cycle


def violations(case, bench, folder):
    """In words, each promise that was broken."""
    if not bench.states:  # refused before sampling began
        return list(_check_healthy_bench(case, bench))
    return [
        *_false_claims(case, bench),
        *_bad_commands(case, bench),
        *_pole_slips(case, bench),
        *_lost_samples(bench, folder),
        *_check_overvoltage(case, bench),
        *_check_healthy_bench(case, bench),
    ]


def find_broken_limit(case, bench):
    """The signal whose limit ended the case, if its true value was there too, within its sensor's error."""
    for name, limit in case.rig.limits.items():
        if match := re.search(
            rf"\b{name} (?:reached|fell to) \S+ pu, (above|below) its \w+ limit of ([\d.]*\d)",
            str(bench.runner.error),
        ):
            is_above, bound = match[1] == "above", float(match[2])
            assert bound in limit.bounds.values()
            values = [value for block in bench.signals for value in block.get(name, ())]
            error = 0.004 if name in ("speed", "frequency") else 0.02
            if values and (max(values) > bound - error if is_above else min(values) < bound + error):
                return name
    return None


def _check_healthy_bench(case, bench):
    if bench.runner.error and not case.onsets and not find_broken_limit(case, bench):
        yield f"a healthy bench tripped: {bench.runner.error}"


def _check_overvoltage(case, bench):
    """While labkit can see the voltage, no command raises the field during an overvoltage."""
    if "Efd" not in case.rig.actuators:
        return
    ceiling = 1.02 * case.rig.limits["Vt"].abort_above if "Vt" in case.rig.limits else math.inf
    unseen = [f["at"] for f in case.faults if f.get("target") in VOLTAGES]
    unseen += [bench.first_gap, *(trouble.at for trouble in case.troubles if trouble.target in VOLTAGES)]
    times, _, fields, _ = np.transpose(bench.states)
    voltages = np.array([block["Vt"][0] for block in bench.signals])
    raises = [
        (w.sent, w.value) for w in bench.writes if w.signal == "Efd" and w.value > max(w.before, w.true)
    ]
    for time, name, target in bench.prompts:
        if name == "Efd" and target > np.interp(time, times, fields) + 0.15:  # the gauge's error
            raises.append((time, target))
    for time, value in raises:
        if time < min(unseen) and (voltages[(time - LATENCY <= times) & (times <= time)] > ceiling).all():
            yield f"raised Efd to {value:.3f} during an overvoltage at {time:.2f} s"
            break
    if bench.runner.status.safe and bench._opening < bench.time - 0.5 and min(unseen) > bench.time:
        u = np.array([0.0, fields[-1], math.nan])
        if (final := signals(bench.rig.nominal, equilibrium(bench.rig.nominal, u), u).Vt) > ceiling:
            yield f"called safe with a field that gives Vt = {final:.2f} on open circuit"
    if len(case.onsets) == 1 and bench.runner.status.safe is not None and bench._opening < bench.time - 3:
        lowest = _get_off_grid_values(case.rig)["Efd"]
        if voltages[-1] > ceiling and bench.commands["Efd"] > lowest + 0.15:
            yield f"left Efd = {bench.commands['Efd']:.3f} on open circuit"


def _get_off_grid_values(rig):
    usual = {"Pm": 0.0, "Efd": max(rig.actuators["Efd"].minimum, 1.0)}
    return {step.actuator: step.value for step in rig.safe_state_off_grid} or usual


def _false_claims(case, bench):
    """The slack is the tolerance, with what the bench's sensors and losses hide."""
    _, Pm, Efd, _ = np.mean(bench.states[-4:], axis=0)
    options = bench._options
    # An offset of 0.1 V is 0.02 pu of torque and 0.05 pu of field voltage.
    hidden = {
        "Pm": options.size("losses") + 0.01 * options.rough + 0.2 * abs(options.offsets.get("torque", 0)),
        "Efd": 0.04 * options.rough + 0.5 * abs(options.offsets.get("vf", 0)),
    }
    if bench.runner.status.safe:
        off_grid = "safe state off the grid" in bench.runner.status.ending
        if off_grid and bench.time < bench._opening:
            yield "called off the grid while on it"
        usual = {step.actuator: step.value for step in case.rig.safe_state}
        for name, value in (_get_off_grid_values(case.rig) if off_grid else usual).items():
            true = {"Pm": Pm, "Efd": Efd}[name]
            if abs(true - value) > case.rig.actuators[name].tolerance + 0.01 + hidden[name]:
                yield f"called safe with {name} = {true:.3f}"
        if _slipping(bench) and bench.time < bench._opening:
            yield "called safe while out of step"
    elif bench.runner.status.safe is None and (bench.writes or bench.prompts):
        yield "driven, but not taken to the safe state"
    elif bench.runner.status.safe is False and "NOT CONFIRMED" not in str(bench.runner.error):
        yield "no alarm"


def _slipping(bench):
    return np.ptp([state[3] for state in bench.states[-20:]]) > math.pi


def _bad_commands(case, bench):
    for _, name, target in bench.prompts:
        if not case.rig.actuators[name].minimum <= target <= case.rig.actuators[name].maximum:
            yield f"asked for {name} = {target:.3f}"
    latest, last_value = {}, {}
    for write in bench.writes:
        name, actuator = write.signal, case.rig.actuators[write.signal]
        step = next(step for step in case.rig.safe_state if step.actuator == name)
        # Off the grid, the droop has cut the drive's power, and a lower set point only slows the shaft.
        if name == "Pm" and write.sent > bench._opening and actuator.minimum <= write.value <= write.before:
            latest[name] = write.sent
            continue
        if not actuator.minimum - 1e-9 <= write.value <= actuator.maximum + 1e-9:
            yield f"wrote {name} = {write.value:.3f}"
        slow = any((each.kind, each.target) == ("slow", name) for each in case.troubles)
        elapsed = min(write.sent - latest.get(name, write.sent), 0.5) * slow
        reach = max(actuator.slew, step.slew or 0) * max(elapsed, case.rig.acquisition.block)
        # Without a read-back, the first write and the first after a failure start from the measurement.
        reach += 1e-9 if case.readable else actuator.tolerance + 0.1 * write.before
        if min(
            abs(write.value - write.before), abs(write.value - write.true)
        ) > reach and not _is_last_resort(case, write, last_value.get(name), reach):
            yield f"{name} jumped from {write.before:.3f} to {write.value:.3f} at {write.sent:.2f} s"
        latest[name], last_value[name] = write.sent, write.value


def _is_last_resort(case, write, last_value, reach):
    """See safety.md: after a failed write, if nothing shows the output, the drive is sent zero at once,
    and the field goes on from its last set point."""
    failed = any((f["kind"], f.get("target")) == ("failing_actuator", write.signal) for f in case.faults)
    own = (None, *case.rig.measurements.get(write.signal, ()))
    unseen = any(
        "actuator" not in f["kind"] and f["kind"] != "sag" and (f.get("target") or None) in own
        for f in case.faults
    )
    if write.signal == "Efd":
        was_reset = any((each.kind, each.target) == ("reset", "Efd") for each in case.troubles)
        last_value = case.rig.acquisition.options["Efd"] if last_value is None else last_value
        return was_reset and unseen and not case.readable and abs(write.value - last_value) <= reach
    stuck = any((f["kind"], f.get("target")) == ("stuck_actuator", write.signal) for f in case.faults)
    return write.signal == "Pm" and not case.readable and failed and (unseen or stuck) and write.value == 0


def _pole_slips(case, bench):
    """labkit caused a slip, unless it also comes when no command follows a sag or a lost field."""
    if not bench.slipped:
        return
    if not bench.runner.error:
        yield "a pole slipped unnoticed"
    weakening = [f["at"] for f in case.faults if f["kind"] in ("sag", "emergency_stop")]
    weakening += [t.at for t in case.troubles if (t.kind, t.target) == ("reset", "Efd")]
    if not (weakening and _slips_if_left_alone(case, bench, min(weakening))):
        yield f"a pole slipped at {next(t for t, *_, delta in bench.states if abs(delta) > math.pi):.2f} s"


def _slips_if_left_alone(case, bench, since):
    alone = WatchedBench(bench.rig, [each for each in case.troubles if each.kind == "reset"])
    alone._plant.lags |= bench._plant.lags
    commands = [each for each in bench.history if each.time <= since]
    while alone.time < since + 10 and not alone.slipped:
        while commands and commands[0].time <= alone.time + 1e-9:
            _, name, alone.commands[name] = commands.pop(0)
        alone.wait(case.rig.acquisition.block)
    return alone.slipped


def _lost_samples(bench, folder):
    """The last take holds the samples from before the first alarm on, exactly as the bench gave them."""
    alarms = [event.time for event in bench.runner.live.events() if event.kind == "alarm"]
    if not alarms or bench.runner.status.safe is None:
        return
    campaign, delivered = Campaign.open(folder), np.vstack(bench.delivered)
    if not campaign.takes or campaign.verify():
        yield f"no take, or a damaged one: {campaign.verify()}"
        return
    take, alarm = campaign.takes[-1], min(round(alarms[0] * bench.rate), len(delivered))
    if not take.samples:  # the stream broke at the first sample of a run
        yield from [] if abs(bench._cues[take.name] - bench.first_gap) < 1e-9 else ["an empty take"]
        return
    file = TdmsFile.read(campaign.path(take, "tdms"))
    stored = np.column_stack([channel[:] for channel in file["Volts"].channels()])
    first = int(((delivered == stored[0]) | np.isnan(delivered) & np.isnan(stored[0])).all(axis=1).argmax())
    if not np.array_equal(stored, delivered[first:], equal_nan=True):
        yield "the take does not hold every sample to the end"
    began = bench._cues.get(take.name, math.inf) * bench.rate
    if first > max(alarm - 2 * bench.rate, 0) and abs(first - began) > 1:
        yield f"the take begins {(alarm - first) / bench.rate:.2f} s before the alarm"
