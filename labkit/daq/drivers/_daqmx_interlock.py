"""What acts when labkit cannot: a chassis's watchdog, a heartbeat line, and a line that enables the drive."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from time import sleep
from typing import Any

import numpy as np
from nidaqmx.constants import Level, TaskMode, WatchdogAOExpirState
from nidaqmx.stream_writers import DigitalSingleChannelWriter
from nidaqmx.system.watchdog import AOExpirationState, DOExpirationState

from labkit.daq._hardware import Device
from labkit.daq.config._rig import Rig
from labkit.daq.drivers._daqmx_errors import WatchdogExpired
from labkit.daq.drivers._daqmx_link import DaqmxOptions, Link
from labkit.daq.running._stability import SHAFT, Stability
from labkit.errors import HardwareError

_WITH_WATCHDOG = ("9185", "9189", "9188XT")


def expiration_values(rig: Rig) -> dict[str, float]:
    """Each analog actuator's value after the watchdog has expired, in per unit.

    All outputs change at once, and nothing checks that the shaft has followed. So the field goes to its safe
    value only if that holds the largest load, and else to the lowest value that does.
    """
    values = {step.actuator: step.value for step in rig.safe_state}
    if (field := rig.field_actuator) and SHAFT in values:
        stability = Stability(rig)
        fields = np.linspace(values[field], rig.actuators[field].maximum, 50).tolist()
        load = rig.actuators[SHAFT].maximum
        values[field] = next((each for each in fields if stability.holds(load, each, 1.0)), fields[-1])
    return {name: value for name, value in values.items() if rig.actuators[name].kind == "analog"}


class Interlock:
    """Does nothing until `reserve`, so that checking and watching change no output."""

    def __init__(self, rig: Rig, options: DaqmxOptions, link: Link) -> None:
        self._rig, self._options, self._link = rig, options, link
        self._wanted = {key: line for key in ("enable", "heartbeat") if (line := getattr(options, key))}
        self._outputs = {
            name: str(each.options.get("channel"))
            for name, each in rig.actuators.items()
            if each.kind == "analog"
        }
        self._watchdog: Any = None
        self._lines: dict[str, Any] = {}
        self._engaged = self._beat = self._decided = self.expired = False
        self._setup_ended = threading.Event()
        self._setup_feeder = threading.Thread(
            target=self._feed_during_setup, name="labkit watchdog", daemon=True
        )

    @property
    def configured(self) -> bool:
        return bool(self._wanted or self._options.watchdog)

    def problems(self, devices: tuple[Device, ...]) -> Iterator[str]:
        lines = {line.casefold() for each in devices for line in each.channels.get("digital output", ())}
        for key, line in self._wanted.items():
            if line.casefold() not in lines:
                yield f"backend.options.{key}: there is no digital output {line!r}. Correct it."
        if self._options.watchdog is None:
            return
        if SHAFT in self._rig.actuators and SHAFT not in self._outputs and "enable" not in self._wanted:
            yield "backend.options.watchdog could not unload the shaft. Make Pm analog, or add enable."
        elif len(chassis := self._chassis(devices)) != 1:
            yield "backend.options.watchdog guards one chassis. Put all outputs into one, or remove it."
        elif not any(model in chassis[0].product for model in _WITH_WATCHDOG):
            yield (
                f"backend.options.watchdog: {chassis[0].name} is a {chassis[0].product}, which has none. "
                "Remove it, and wire a heartbeat line to a watchdog relay."
            )

    def hint(self, devices: tuple[Device, ...]) -> Iterator[str]:
        for chassis in self._chassis(devices) if self._options.watchdog is None else ():
            if any(model in chassis.product for model in _WITH_WATCHDOG):
                yield f"{chassis.name} has a watchdog, for a PC that dies. Set backend.options.watchdog."

    def reserve(self, devices: tuple[Device, ...]) -> None:
        """Start the watchdog, which the chassis allows only while it has no other task.

        Connecting can block for longer than its timeout, so a thread resets the timer until `engage`.
        """
        if self._options.watchdog is None:
            return
        analog, digital = self._build_expiration_states(devices)
        self._watchdog = self._link.watchdog(self._chassis(devices)[0].name, self._options.watchdog)
        if analog:
            self._watchdog.cfg_watchdog_ao_expir_states(analog)
        if digital:
            self._watchdog.cfg_watchdog_do_expir_states(digital)
        self._watchdog.start()
        self._setup_feeder.start()

    def engage(self) -> None:
        for key, line in self._wanted.items():
            self._lines[key] = task = self._link.task(f"labkit-{key}")
            task.do_channels.add_do_chan(line)
            task.control(TaskMode.TASK_RESERVE)  # an NI 9401 accepts no new task while one is running
        for task in self._lines.values():
            task.start()
        self._stop_setup_feeder()
        self._engaged = True
        if SHAFT not in self._outputs:  # else its first write does, so that no old set point takes effect
            self.enable(True)

    def enable(self, on: bool) -> bool:
        """Set the enable line, if there is one. Once low, it stays low."""
        if "enable" not in self._lines or (on and self._decided):
            return False
        self._decided = True
        self._write("enable", on)
        return True

    def feed(self) -> None:
        """Reset the watchdog's timer and toggle the heartbeat. Call it from the thread that checks limits."""
        self._reset_timer()
        if self._engaged and "heartbeat" in self._lines and not self.expired:
            self._beat = not self._beat
            self._write("heartbeat", self._beat)

    def stop_watchdog(self) -> None:
        """Stop the timer without an expiry. If the chassis cannot be reached, the timer still expires."""
        self._stop_setup_feeder()
        watchdog, self._watchdog = self._watchdog, None
        if watchdog:
            with suppress(HardwareError), self._link.calling(self._options.timeout):
                watchdog.stop()
        self._link.clear(watchdog, self._options.timeout)

    def close(self, *, safe: bool) -> None:
        """Outputs that are not `safe` are left to the watchdog."""
        self._stop_setup_feeder()
        if self._watchdog and not (safe or self.expired):
            sleep(1.2 * (self._options.watchdog or 0.0))
        self.stop_watchdog()
        self._engaged = False
        for task in self._lines.values():
            self._link.clear(task, self._options.timeout)
        self._lines = {}

    def _reset_timer(self) -> None:
        try:
            with self._link.calling(self._options.timeout):
                if self._watchdog and not self.expired:
                    self._watchdog.reset_timer()
        except WatchdogExpired:
            self.expired = self._decided = True

    def _feed_during_setup(self) -> None:
        while not self._setup_ended.wait((self._options.watchdog or 0.0) / 5):
            with suppress(HardwareError):  # the acquisition thread reports a lost link
                self._reset_timer()

    def _stop_setup_feeder(self) -> None:
        if self._setup_feeder.is_alive():
            self._setup_ended.set()
            self._setup_feeder.join()

    def _build_expiration_states(
        self, devices: tuple[Device, ...]
    ) -> tuple[list[AOExpirationState], list[DOExpirationState]]:
        """A state for every channel of the modules in use, because some modules require all of them."""
        values = dict.fromkeys(map(str.casefold, self._wanted.values()), 0.0)
        for name, value in expiration_values(self._rig).items():
            actuator = self._rig.actuators[name]
            values[self._outputs[name].casefold()] = actuator.offset + actuator.gain * value

        def is_unchanged(channel: str) -> bool:
            return channel.casefold() not in values and self._options.watchdog_undriven == "no_change"

        analog = [
            AOExpirationState(
                channel,
                factor * values.get(channel.casefold(), 0.0),
                WatchdogAOExpirState["NO_CHANGE" if is_unchanged(channel) else kind.upper()],
            )
            for module in self._modules(devices)
            for kind, factor in (("voltage", 1.0), ("current", 0.001))
            for channel in module.channels.get(f"{kind} output", ())
        ]
        digital = [
            DOExpirationState(line, Level.NO_CHANGE if is_unchanged(line) else Level.LOW)
            for module in self._modules(devices)
            for line in module.channels.get("digital output", ())
        ]
        return analog, digital

    def _write(self, key: str, level: bool) -> None:
        with self._link.calling(self._options.timeout):
            writer = DigitalSingleChannelWriter(self._lines[key].out_stream)
            writer.write_one_sample_one_line(level, self._options.timeout / 2)

    def _modules(self, devices: tuple[Device, ...]) -> list[Device]:
        used = {
            name.partition("/")[0].casefold() for name in (*self._outputs.values(), *self._wanted.values())
        }
        return [each for each in devices if each.name.casefold() in used]

    def _chassis(self, devices: tuple[Device, ...]) -> list[Device]:
        names = {module.chassis or module.name for module in self._modules(devices)}
        return [each for each in devices if each.name in names]
