"""One block of a recording: read, measure, judge, and hand on."""

import math
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import wait
from contextlib import suppress
from dataclasses import replace

import numpy as np

from labkit._sensors.meter import Meter
from labkit._typing import Array
from labkit.daq._hardware import Actuator, Backend, call_optional
from labkit.daq.checks._findings import Finding
from labkit.daq.config._rig import Rig
from labkit.daq.running._breaker import Breaker
from labkit.daq.running._controls import HandControl, controls_for, in_words
from labkit.daq.running._following import Supervisor
from labkit.daq.running._live import Live, Prompt, Status
from labkit.daq.running._stability import SHAFT
from labkit.daq.running._takeover import take_over
from labkit.daq.sensing._guard import Guard
from labkit.daq.sensing._health import RAILED
from labkit.daq.sensing._plausibility import SWING, Plausibility
from labkit.daq.sensing._stream import Stream
from labkit.daq.storage._spool import Spool
from labkit.daq.storage._store import now
from labkit.data._internal import Note
from labkit.errors import HardwareError, LabkitError

_TRIP = ""  # among the warnings, the key of what would trip if the loop were armed
_FIELD = "Efd and Ifd"  # ... and of a mismatch between these
_FAULT = "signals that disagree"
_FAST_WAIT = 30.0  # s that a simulation which is free of the wall clock waits for a write


class Stop(LabkitError):
    """Someone asked for the end."""


class Trip(LabkitError):
    """A limit, a fault or the disk demands the safe state."""


class Loop:
    """The bench as the acquisition thread drives it. Limits only warn until `arm` is called."""

    def __init__(
        self,
        rig: Rig,
        backend: Backend,
        devices: Mapping[str, Actuator],
        live: Live,
        stopping: Sequence[str],
        *,
        fast: bool,
        checks: bool,
    ) -> None:
        self.rig, self._backend, self._live, self.stopping = rig, backend, live, stopping
        self._stream = stream = Stream(rig, backend)
        self._fast = fast and backend.simulated
        self.responds = backend.responds
        # With neither checks nor limits, as in a dry run, signals that disagree only spoil the run.
        self.strict = backend.responds and bool(devices) and (checks or rig.has_abort_limit)
        self.rate = live.rate = stream.rate
        self.period = stream.block / stream.rate
        self.controls = controls_for(rig, devices)
        self.sensors = Plausibility(rig, stream.rate, self.period)
        self.supervisor = Supervisor(self.controls, self.sensors, self.period)
        self.breaker = Breaker(rig)
        self.run: str | None = None
        self.measured: dict[str, float] = {}
        self.emergency = False
        """Whether the emergency stop has been pressed."""
        self._needs, self._contacts = rig.measurements, rig.contacts
        self._meter = Meter(rig, stream.rate, rig.acquisition.oversample)
        self._guard = Guard(rig, stream.rate)
        self._spool: Spool | None = None
        self._failed = self._gap = False
        self._warnings: dict[str, str] = {}
        self._warned: set[tuple[str | None, str]] = set()
        self._told: dict[str, Prompt] = {}
        self._misleading: dict[str, float] = {}
        self._breach = -math.inf, ""
        self._credit, self._coasted = 0.0, 0.0
        self._credited = self._started = time.monotonic()

    @property
    def time(self) -> float:
        return self._stream.time

    @property
    def blind(self) -> bool:
        """Whether the samples have stopped."""
        return self._failed or self._stream.broken

    @property
    def waiting(self) -> bool:
        """Whether a person has yet to reach a target."""
        return any(prompt.waiting for prompt in self._prompts())

    def _prompts(self) -> tuple[Prompt, ...]:
        prompts = *(control.prompt for control in self.controls.values()), self.breaker.prompt
        return tuple(filter(None, prompts))

    def describe(self, status: Status) -> Status:
        controls = self.controls.values()
        return replace(
            status,
            time=self.time,
            measured=self.measured | self._misleading,
            targets={c.name: c.set_point for c in controls if not math.isnan(c.set_point)},
            prompts=self._prompts(),
            warnings=tuple(self._warnings.values()),
            off_grid=self.breaker.off_grid and self.breaker.prompt is None,
        )

    def listen(self, seconds: float) -> Array:
        """Advance by `seconds`, and return their volts."""
        return np.vstack([volts for _ in range(math.ceil(seconds / self.period)) for volts in self._step()])

    def take_over(self) -> list[Finding]:
        """Start each control from where its input stands, and say what speaks against that."""
        history = self.sensors.history
        findings = list(take_over(self.rig, self.controls, history, responds=self.responds))
        shaft, power = history.mean(SHAFT, SWING), history.mean("P", SWING)
        if power and (shaft or SHAFT in self.controls):
            self.sensors.measured_loss = (
                shaft.value if shaft else self.controls[SHAFT].set_point
            ) - power.value
        return findings

    def refuse_if_tripped(self) -> None:
        """The safe state of a tied machine is not that of one that stands still, or whose sensors lie."""
        contradiction = self.sensors.imbalance if self.strict else None
        if self.controls and (reason := self._warnings.get(_TRIP) or contradiction):
            raise HardwareError(f"Nothing was recorded or touched: already, {reason.rstrip('.')}.")

    def arm(self, spool: Spool, heard: Array) -> None:
        self._spool = spool
        spool.add(heard, self._set_points())

    def allowance(self) -> float:
        """The seconds of slew that the next set points may use: one block's, if the wall clock agrees.

        After a delay, blocks arrive in a burst. A live machine must not get their set points as one step.
        """
        if self._backend.simulated:
            return self.period
        present = time.monotonic()
        credit = min(self._credit + 1.01 * (present - self._credited), 2 * self.period)
        granted = min(credit, self.period)
        self._credit, self._credited = credit - granted, present
        return granted

    def warn(self, text: str) -> None:
        self._live.tell(self.time, "warning", text)
        if self._spool:
            self._spool.note(Note(time=now(), text=text, run=self.run, automatic=True))

    def alarm(self, text: str) -> None:
        self._live.tell(self.time, "alarm", text)

    def advance(self, most: int | None = None) -> int:
        """Take in one block, or `most` samples if that is fewer. Raises when the run must end."""
        samples = sum(map(len, self._step(most)))
        if self._spool and self._fast:
            self._spool.keep_pace(self.period)
        return samples

    def coast(self) -> float:
        """Let one block pass on the way to the safe state, with samples while they come. Never raises.

        Returns the seconds that it took, which are more than a block if the backend hangs.
        """
        began = time.monotonic()
        self._await_writes()
        if not self.blind:
            try:
                pieces = []
                for volts in self._stream.pieces(self._stream.block):
                    self._absorb(volts)
                    pieces.append(volts)
                self._observe(pieces)
            except BaseException as error:
                self._failed = True
                self.alarm(in_words(error))
            else:
                return self.period
        self._gap = True
        self._coasted += self.period
        with suppress(BaseException):
            self._backend.wait(self.period)
        self._observe([])
        return max(self.period, time.monotonic() - began)

    def restart(self) -> None:
        """Try to get samples again, to see the safe state. They are not stored, because of the gap."""
        self._gap = True
        with suppress(Exception):
            if self._stream.restart():
                self._failed = False

    def disable_drive(self) -> None:
        """Remove the shaft's power by the backend's second way, if it has one."""
        with suppress(Exception):
            if call_optional(self._backend, "disable_drive"):
                self.warn("The drive was disabled")

    def breach(self, seconds: float) -> str | None:
        """An abort limit that was broken within the latest `seconds`, while samples still come."""
        when, text = self._breach
        return text if self.time - when < seconds and not self.blind else None

    def _step(self, most: int | None = None) -> list[Array]:
        self._await_writes()
        self._check_actuators()
        pieces = []
        for volts in self._stream.pieces(min(self._stream.block, most or self._stream.block)):
            reason = self._absorb(volts)
            reason = self._backend.alarm() or reason
            pieces.append(volts)
            if reason and self._spool:
                self._observe(pieces)  # the first safe-state command depends on these samples
                raise Trip(reason)
            mismatch = {_FIELD: self.sensors.field_mismatch, _TRIP: reason}
            self._report(self._guard.warnings | {key: text for key, text in mismatch.items() if text})
        self._observe(pieces)
        if self.stopping or not threading.main_thread().is_alive():
            raise Stop(self.stopping[0] if self.stopping else "the program ended")
        if self._spool and self._spool.failure:
            raise Trip(self._spool.failure)
        self._check_actuators()
        if self._spool and self.responds and (reason := self._implausible(self._spool)):
            raise Trip(reason)
        if self._spool and self.strict and self.breaker.is_open and not self.breaker.off_grid:
            raise Trip("the breaker has opened: no current flows, at a voltage or frequency that no grid has")
        if reason := self.breaker.observe(self.measured, self.period):
            raise Trip(reason)
        return pieces

    def _await_writes(self) -> None:
        """A simulation that is ahead of the wall clock waits for the writes. A live machine never does."""
        self._announce()
        if self._backend.simulated and (writes := [c.pending for c in self.controls.values() if c.pending]):
            lead = self.time + self._coasted - (time.monotonic() - self._started)
            overdue = any(control.pending and control.failure for control in self.controls.values())
            wait(writes, _FAST_WAIT if self._fast and not overdue else max(lead, 0.0))
            for control in self.controls.values():
                control.collect()

    def _check_actuators(self) -> None:
        for name, control in self.controls.items():
            if control.failure:
                raise Trip(control.failure)
            if isinstance(control, HandControl) and control.overdue:
                raise Trip(
                    f"{name} was not brought to {control.set_point:.3f} pu within "
                    f"{control.options.timeout:g} s (it is {self.measured[name]:.3f})"
                )

    def _implausible(self, spool: Spool) -> str | None:
        if self.sensors.field_mismatch:
            spool.flag(_FIELD, self.sensors.field_mismatch)
        for name, control in self.controls.items():
            if isinstance(control, HandControl) and (channel := self._guard.faulty_channel(name)):
                return f"{self._guard.warnings[channel]}, so a person cannot be guided to set {name}"
        if (fault := self.supervisor.fault()) and not self.strict:
            spool.flag(_FAULT, fault)
        return fault if self.strict else None

    def _set_points(self) -> Array:
        return np.array([control.set_point for control in self.controls.values()])

    def _absorb(self, volts: Array) -> str | None:
        for control in self.controls.values():
            control.collect()
        targets = self._set_points()
        if self._spool and not self._gap:
            self._spool.add(volts, targets)
        rows = self._meter.push(volts)
        if len(rows):
            means = (rows.sum(axis=0) / len(rows)).tolist()
            self.measured = dict(zip(self._meter.names, means, strict=True))
        self._live.add(self._stream.samples - len(volts), volts, self._meter.rows - len(rows), rows, targets)
        reason = self._guard.check(volts, rows, off_grid=self.breaker.off_grid)
        latest = (
            dict(zip(self._meter.names, rows[-1].tolist(), strict=True))
            if self._contacts and len(rows)
            else {}
        )
        if self._spool and not self.breaker.off_grid and self.breaker.contact_open(latest):
            reason = "the breaker has opened, by its contact"
        if "estop" in self._contacts and not latest.get("estop", 1.0) >= 0.5:
            reason, self.emergency = "the emergency stop was pressed, or its wire is broken", True
        if self._guard.breached:
            self._breach = self.time, self._guard.breached
        for channel, fault in self._guard.faults.items():
            if self._spool and not self._gap and fault != RAILED:  # the verdict counts clipped samples
                self._spool.flag(channel, self._guard.warnings[channel])
        return reason

    def _observe(self, pieces: list[Array]) -> None:
        """Compare the signals at the end of a block, of which there are no pieces if the loop is blind."""
        trusted = self.measured if pieces else {}
        if pieces and (faults := self._guard.faults):
            trusted = {name: x for name, x in trusted.items() if not self._guard.faulty_channel(name)}
            if all(faults.get(channel) == RAILED for channel in self._needs.get("Vt", ())):
                # An overvoltage clips every phase. The frequency is still right, and Vt a lower bound.
                trusted |= {
                    name: self.measured[name] for name in ("Vt", "frequency") if name in self.measured
                }
            trusted = self.sensors.measure_without(frozenset(faults), np.vstack(pieces)) | trusted
        self.sensors.update(trusted)
        if pieces:
            self.breaker.update(trusted, self.sensors.history, self._guard.describe_stator())
        if self._spool:
            self.supervisor.update()
        believed = {name: x for name, x in trusted.items() if not self.sensors.contradicted(name)}
        self._misleading = {  # a person must not steer by them
            name: math.nan for name, each in self.controls.items() if each.prompt and name not in believed
        }
        seconds = sum(map(len, pieces)) / self.rate or self.period
        for name, control in self.controls.items():
            control.collect(seconds)
            control.observe(believed.get(name, math.nan), seconds)

    def _report(self, warnings: dict[str, str]) -> None:
        self._warnings = warnings
        for name, text in warnings.items():
            if (self.run, name) not in self._warned:  # once a run; a swing would repeat it every second
                self._warned.add((self.run, name))
                self.warn(text)

    def _announce(self) -> None:
        for prompt in self._prompts():
            if prompt.waiting and self._told.get(prompt.signal) is not prompt:
                self._told[prompt.signal] = prompt
                self._live.tell(self.time, "prompt", str(prompt))
