"""Analog outputs through NI-DAQmx."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Protocol

from nidaqmx.stream_writers import AnalogSingleChannelWriter

from labkit._settings import Settings, setting
from labkit._words import suggest
from labkit.daq._hardware import Actuator, Device
from labkit.daq.config._rig import Rig
from labkit.daq.drivers._common import (
    finite,
    in_device_units,
    needs_watchdog,
    refuse,
    shared_outputs,
)
from labkit.daq.drivers._daqmx_errors import DeviceReset
from labkit.daq.drivers._daqmx_interlock import Interlock
from labkit.daq.drivers._daqmx_link import DaqmxOptions, Inventory, Link, Terminal, absent
from labkit.errors import HardwareError

_LOOP = 0.0, 20.0  # mA


class _Host(Protocol):
    """What an output needs of the backend."""

    rig: Rig
    options: DaqmxOptions
    link: Link
    inventory: Inventory | None
    interlock: Interlock
    simulated: bool
    unsafe_outputs: set[str]

    def level(self, channel: str) -> float | None: ...
    def devices(self) -> tuple[Device, ...]: ...


class AnalogOptions(Settings):
    """Which output carries the set point."""

    channel: str = setting("The output's physical channel, such as cDAQ1Mod4/ao0", min_length=1)
    kind: Literal["voltage", "current"] = setting(
        "Volts, or milliamperes for a 4-20 mA loop", default="voltage"
    )
    readback: str | None = setting("One of [channels] that is wired to this output", default=None)


class AnalogActuator(Actuator):
    """An NI analog output, written on demand, in volts or milliamperes.

    Each output has a task of its own, so that writing one never means guessing the value of another. A reset
    aborts the task and sets the output to 0 V. A write would normally restart the task, and so hide that.
    Here it fails, and only the write after it restarts the task. A task that is gone is not made anew.
    """

    Options: ClassVar[type[Settings]] = AnalogOptions

    def __init__(self, name: str, options: AnalogOptions, backend: _Host) -> None:
        self._name, self._options, self._backend = name, options, backend
        self._task: Any = None
        self._accepted: float | None = None
        self._aborted = False
        self._factor = 0.001 if options.kind == "current" else 1.0
        self.connection = AnalogActuator, name

    def problems(self) -> list[str]:
        return list(self._problems())

    def open(self) -> None:
        refuse(self._problems())
        backend = self._backend
        if backend.inventory is None:
            raise HardwareError(f"{self._options.channel} cannot be opened: NI-DAQmx was not reached.")
        output = self._outputs()[self._options.channel.casefold()]
        if output.simulated != backend.simulated:
            raise HardwareError(
                f"actuators.{self._name}: of {output.name} and the inputs, one is simulated and the other "
                "is real, so the limits would not watch what the output does. Use one kind of device."
            )
        with backend.link.calling(backend.options.setup_timeout):
            self._task = backend.link.task(f"labkit-output-{self._name}")
            # Always the widest range: a change of range would move the output.
            add = getattr(self._task.ao_channels, f"add_ao_{self._options.kind}_chan")
            add(output.name, min_val=output.low * self._factor, max_val=output.high * self._factor)
            self._task.start()

    def read(self) -> float | None:
        """The value that the driver last accepted; failing that, what an input wired to the output sees."""
        if self._accepted is None and self._options.readback is not None:
            return self._backend.level(self._options.readback)
        return self._accepted

    def write(self, value: float) -> None:
        if self._task is None:
            raise HardwareError(f"{self._options.channel} is not open.")
        value, deadline = finite(value), self._backend.options.timeout
        interlock = self._backend.interlock
        self._backend.unsafe_outputs.add(self._name)
        if interlock.expired:
            raise HardwareError("The watchdog has locked the chassis.")
        try:
            with self._backend.link.calling(deadline):
                writer = AnalogSingleChannelWriter(self._task.out_stream, auto_start=self._aborted)
                writer.write_one_sample(value * self._factor, timeout=deadline / 2)
        except DeviceReset:
            self._accepted, self._aborted = 0.0, True
            raise
        self._accepted, self._aborted = value, False
        if not needs_watchdog(self._backend.rig, self._name, value):
            self._backend.unsafe_outputs.discard(self._name)
        if self._name == "Pm":
            interlock.enable(True)

    def close(self) -> None:
        task, self._task, self._accepted = self._task, None, None
        self._backend.link.clear(task, self._backend.options.timeout)

    def _outputs(self) -> dict[str, Terminal]:
        if self._options.kind == "voltage":
            return self._backend.inventory.outputs if self._backend.inventory else {}
        return {
            name.casefold(): Terminal(name, *_LOOP, device.simulated)
            for device in self._backend.devices()
            for name in device.channels.get("current output", ())
        }

    def _problems(self) -> Iterator[str]:
        rig, key, readback = self._backend.rig, f"actuators.{self._name}", self._options.readback
        yield from shared_outputs(rig, "analog", "channel")
        if readback is not None and readback not in rig.channels:
            yield (
                f"{key}.options.readback: there is no channels.{readback}.{suggest(readback, rig.channels)} "
                "Add the input that is wired to this output."
            )
        if (inventory := self._backend.inventory) is None:
            return  # the backend says why
        if (output := self._outputs().get(self._options.channel.casefold())) is None:
            wanted = {f"{key}.options.channel": self._options.channel}
            yield absent("output", wanted, self._outputs(), inventory.silent)
            return
        unit = "mA" if self._options.kind == "current" else "V"
        low, high, _ = in_device_units(rig, self._name)
        if low < output.low or high > output.high:
            yield (
                f"{key} spans {low:g} to {high:g} {unit}, but {output.name} gives {output.low:g} to "
                f"{output.high:g} {unit}. Correct its gain, offset, minimum or maximum."
            )
