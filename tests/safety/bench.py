"""A simulated bench that keeps its true state, hides it from labkit, and has faults of its own."""

import math
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar, NamedTuple
from unittest import mock

import numpy as np

from labkit import HardwareError, InputError
from labkit.daq.running import _controls, _loop
from sim_backend import SimulatedBench
from sim_backend._bench import SimulatedActuator


@dataclass(frozen=True)
class Trouble:
    """A fault that the simulator lacks, or a request to stop.

    gain: a sensor reads `size` times too high.  slow: each write takes `size` seconds.
    reset: an output falls to `size`, and its next write fails.  dropout: the same, but no write fails.
    stop: the operator stops the run.
    """

    kind: str
    target: str = ""
    at: float = 0.0
    size: float = 0.0


class Write(NamedTuple):
    sent: float
    signal: str
    before: float
    value: float
    true: float
    """The machine's input at that moment, which a stuck actuator keeps away from `before`."""


class Device(SimulatedActuator):
    def read(self):
        value = super().read()
        return value if self._bench.readable else None

    def write(self, value):
        bench, name = self._bench, self._name
        if name in bench.was_reset:
            bench.was_reset.discard(name)
            raise HardwareError("The output was reset.")
        before = bench.commands[name]
        super().write(value)
        bench.writes.append(Write(bench.sent, name, before, value, bench._plant.inputs[name]))


class WatchedBench(SimulatedBench):
    """`states` has the time, Pm, Efd and the load angle after each block, and `signals` the limited
    signals' lowest and highest values. Slow writes use its clock. It types the `moves` of manual control."""

    actuators: ClassVar = {"simulated": Device}
    runner = None

    def __init__(self, rig, troubles=(), *, readable=True, moves=()):
        super().__init__(rig, fast=True)
        self.troubles, self.readable = list(troubles), readable
        self.states, self.writes, self.prompts, self.delivered = [], [], [], []
        self.signals, self.refusals, self._moves, self._manual_start = [], [], list(moves), None
        self._end = moves[-1][0] + 3.0 if moves else math.inf
        self.was_reset, self.sent, self.first_gap = set(), 0.0, math.inf
        self._due, self._slow = [each for each in troubles if each.kind in ("reset", "dropout", "stop")], []

    def alarm(self):
        return None  # a real bench does not report its pole slips

    def prompt(self, signal, target):
        self.prompts.append((self.time, signal, target))
        super().prompt(signal, target)

    def read(self, samples):
        self._type_moves()
        start = self.time
        try:
            volts = super().read(samples)
        except HardwareError:
            self.first_gap = min(self.first_gap, start)
            raise
        for trouble in self.troubles:
            if trouble.kind == "gain" and start >= trouble.at:
                column = list(self.rig.channels).index(trouble.target)
                channel = self.rig.channels[trouble.target]
                wrong = channel.offset + (volts[:, column] - channel.offset) * trouble.size
                volts[:, column] = np.clip(wrong, -channel.range, channel.range)
        if start < self.first_gap:
            self.delivered.append(volts.astype(np.float32))
        return volts

    def submit(self, device, job):
        """Stands in for the actuators' threads."""
        future = Future()
        delays = [
            t.size
            for t in self.troubles
            if (t.kind, t.target) == ("slow", device._name) and t.at <= self.time
        ]
        self._slow.append((self.time + max(delays, default=0.0), self.time, job, future))
        self._finish_writes()
        return future

    @contextmanager
    def in_virtual_time(self):
        with mock.patch.object(_controls, "submit", self.submit), mock.patch.object(_loop, "wait"):
            yield

    def _type_moves(self):
        if self.runner is None or self.runner.status.state != "manual":
            return
        self._manual_start = self._manual_start or self.time
        while self._moves and self._moves[0][0] <= self.time - self._manual_start:
            try:
                self.runner.set(*self._moves.pop(0)[1:])
            except InputError as error:
                self.refusals.append(str(error))
        if self.time - self._manual_start >= self._end:
            self.runner.finish()

    def _finish_writes(self):
        for entry in [entry for entry in self._slow if entry[0] <= self.time + 1e-9]:
            self._slow.remove(entry)
            _, self.sent, job, future = entry
            try:
                future.set_result(job())
            except HardwareError as error:
                future.set_exception(error)

    def _advance(self, samples):
        for trouble in [each for each in self._due if each.at <= self.time]:
            self._due.remove(trouble)
            if trouble.kind == "stop":
                self.runner.stop()
            else:
                self.commands[trouble.target] = trouble.size
                self.was_reset |= {trouble.target} if trouble.kind == "reset" else set()
        times, true = super()._advance(samples)
        self.states.append((self.time, true["Pm"][-1], true["Efd"][-1], true["delta"][-1]))
        limited = {"P": true["P"], "Vt": true["Vt"], "It": np.hypot(true["id"], true["iq"])}
        limited |= dict.fromkeys(("speed", "frequency"), 1 + true["dw"])
        self.signals.append({name: (values.min(), values.max()) for name, values in limited.items()})
        self._finish_writes()
        return times, true
