"""The NI-DAQmx backend."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from time import sleep
from typing import ClassVar

from labkit._sensors.layout import STATOR_CHANNELS
from labkit._settings import Settings
from labkit._typing import Array
from labkit._words import listed
from labkit.daq._hardware import Actuator, Backend, Device
from labkit.daq.config._rig import Rig
from labkit.daq.drivers import _templates
from labkit.daq.drivers._common import (
    Backlog,
    found_by,
    refuse,
    shared_inputs,
)
from labkit.daq.drivers._daqmx_errors import EXPIRY_MESSAGE
from labkit.daq.drivers._daqmx_inputs import COUNTERS, Inputs, channel_options
from labkit.daq.drivers._daqmx_interlock import Interlock
from labkit.daq.drivers._daqmx_link import DaqmxOptions, Inventory, Link, absent
from labkit.daq.drivers._daqmx_outputs import AnalogActuator
from labkit.errors import HardwareError

_FAST_KINDS = ("voltage", "bridge", "current", "ampere")
_ADVICE = "Give each of these channels its delay, from the module's data sheet."
_OVERRANGE = 1.1  # an input clips a few percent beyond its nominal range


class DaqmxBackend(Backend):
    """NI analog inputs, counters and digital lines on one clock, through the driver on this PC or over gRPC.

    Parameters
    ----------
    rig : Rig
        The bench. Its channels are the inputs to sample.
    options : Settings
        The `[backend.options]` table, as an instance of `Options`.
    fast : bool
        Asks a simulation to ignore the wall clock. Real hardware takes no notice.
    """

    Options: ClassVar[type[Settings]] = DaqmxOptions
    actuators: ClassVar[Mapping[str, type[Actuator]]] = {"analog": AnalogActuator}
    template: ClassVar[str] = _templates.DAQMX
    template_sources: ClassVar[tuple[str, ...]] = tuple(
        f"cDAQ1Mod{1 + number // 4}/ai{number % 4}" for number in range(10)
    )

    def __init__(self, rig: Rig, options: DaqmxOptions, *, fast: bool = False) -> None:
        self.rig, self.options, self.link = rig, options, Link(rig, options)
        self.inventory: Inventory | None = None
        self.interlock = Interlock(rig, options, self.link)
        self.unsafe_outputs: set[str] = set()
        self._inputs = Inputs(rig, options, self.link)
        self._devices: tuple[Device, ...] | None = None
        self._latest: Array | None = None
        self._flowing = False
        channel_options(rig)

    def problems(self) -> list[str]:
        return found_by(self._problems)

    def devices(self) -> tuple[Device, ...]:
        if self._devices is None:
            self._devices = self.link.devices()
        return self._devices

    def warnings(self) -> list[str]:
        return [*self._warnings, *self.interlock.hint(self.devices())]

    def reserve(self) -> None:
        if self.interlock.configured:
            with self.link.calling(self.options.setup_timeout):
                self.interlock.reserve(self.devices())

    def engage(self) -> None:
        with self.link.calling(self.options.setup_timeout):
            self.interlock.engage()

    def disengage(self) -> None:
        if not self.unsafe_outputs:
            self.interlock.stop_watchdog()

    def disable_drive(self) -> bool:
        return self.interlock.enable(False)

    def start(self) -> float:
        refuse(self.problems())
        assert self.inventory
        sources = {channel.source.partition("/")[0].casefold() for channel in self.rig.channels.values()}
        self.simulated = any(each.simulated for each in self.devices() if each.name.casefold() in sources)
        self._inputs = inputs = Inputs(self.rig, self.options, self.link)
        with self.link.calling(self.options.setup_timeout):
            self._rate = inputs.create(self.link.task("labkit-inputs", watch=True), self.inventory)
            self._warnings = list(self._mixed_modules())
        self._begin(self.options.setup_timeout)
        return self._rate

    def read(self, samples: int) -> Array:
        samples, self._latest = min(samples, int(self._rate * self.options.buffer / 2)), None
        deadline = self.options.timeout if self._flowing else self.options.setup_timeout
        self.interlock.feed()
        with self.link.calling(deadline):
            raw, count = self._inputs.read(samples, deadline / 2)
        self._latest, self._flowing = raw if len(raw) else None, True
        self._backlog.note(count, self._waiting)
        return raw

    def level(self, channel: str) -> float | None:
        """The mean volts of one channel in the latest read, if that succeeded.

        Parameters
        ----------
        channel : str
            A name in `rig.channels`.

        Returns
        -------
        float or None
            Volts, or None if the read failed.
        """
        if (latest := self._latest) is None:
            return None
        return float(latest[:, list(self.rig.channels).index(channel)].mean())

    def restart(self) -> bool:
        with self.link.calling(self.options.timeout):
            for task in self._inputs.tasks:
                task.stop()
        self._begin(self.options.timeout)
        return True

    def alarm(self) -> str | None:
        return EXPIRY_MESSAGE if self.interlock.expired else self._backlog.alarm()

    def wait(self, seconds: float) -> None:
        with suppress(HardwareError):  # if nothing gets through, the watchdog is what is wanted
            self.interlock.feed()
        sleep(seconds)

    def close(self) -> None:
        tasks, self._inputs.tasks = self._inputs.tasks, []
        self.interlock.close(safe=not self.unsafe_outputs)
        for task in tasks:
            self.link.clear(task, self.options.timeout)
        self.link.close()

    def _begin(self, deadline: float) -> None:
        """Start the clock. A filter must fill, and an encoder pass its index, before the samples count."""
        self._backlog, self._flowing = Backlog(self._rate), False
        with self.link.calling(deadline):
            self._inputs.start()
        channels = self.rig.channels.values()
        unsettled = [*self._inputs.delays.values(), *(each.delay or 0.0 for each in channels)]
        unsettled += [60 / self.rig.nameplate.synchronous_speed for each in channels if each.kind in COUNTERS]
        left = round(2 * max(unsettled) * self._rate)
        while left > 0:  # block by block, because each read resets the watchdog's timer
            left -= len(self.read(min(left, math.ceil(self.rig.acquisition.block * self._rate))))

    def _mixed_modules(self) -> Iterator[str]:
        """Warnings of delays that nobody knows. Between the phases' channels, one is an error."""
        analog = {name: each for name, each in self.rig.channels.items() if each.kind in _FAST_KINDS}
        modules = {name: each.source.partition("/")[0] for name, each in analog.items()}
        converters = {module: self.link.converter(module) for module in set(modules.values())}
        products = {each.name.casefold(): each.product for each in self.devices()}
        product = {name: products.get(module.casefold()) for name, module in modules.items()}
        phases = [name for name in analog if name in STATOR_CHANNELS]
        if scanned := [
            name
            for name in phases
            if converters[modules[name]] == "multiplexed" and analog[name].delay is None
        ]:
            yield f"{listed(scanned)} are sampled one after another, which mixes P and Q. {_ADVICE}"
        unknown = [
            name
            for name, each in analog.items()
            if converters[modules[name]] == "delta-sigma"
            and each.delay is None
            and name not in self._inputs.delays
        ]
        if unknown and len(set(product.values())) > 1:
            text = (
                f"The delta-sigma converters of {listed(unknown)} are late against the other modules, and "
                f"the driver does not say by how much. {_ADVICE}"
            )
            if set(unknown) & set(phases) and len({product[name] for name in phases}) > 1:
                raise HardwareError(f"P and Q would be wrong. {text}")
            yield text

    def _waiting(self) -> int:
        try:
            with self.link.calling(self.options.timeout):
                return int(self._inputs.tasks[0].in_stream.avail_samp_per_chan)
        except HardwareError:
            return 0  # the samples in hand are good, and the next read reports what is wrong

    def _problems(self) -> Iterator[str]:
        yield from shared_inputs(self.rig)
        self.inventory = self._devices = None
        self.inventory = inventory = self.link.inventory()
        missing = {}
        for name, channel in self.rig.channels.items():
            if channel.kind != "voltage":
                yield from self._kind_problems(name)
            elif (terminal := inventory.inputs.get(channel.source.casefold())) is None:
                missing[f"channels.{name}"] = channel.source
            elif channel.range > _OVERRANGE * terminal.high:
                yield (
                    f"channels.{name}: range is {channel.range:g} V, but {terminal.name} clips at "
                    f"{terminal.high:g} V, which would go unnoticed. Lower it."
                )
        if missing:
            yield absent("input", missing, inventory.inputs, inventory.silent)
        if all(channel.kind in (*COUNTERS, "digital") for channel in self.rig.channels.values()):
            yield "Counters and lines need the clock of an analog input. Add one to [channels]."
        if self.interlock.configured:
            yield from self.interlock.problems(self.devices())

    def _kind_problems(self, name: str) -> Iterator[str]:
        channel, rate = self.rig.channels[name], self.rig.acquisition.sample_rate
        kind = "counter" if channel.kind in COUNTERS else channel.kind
        there = [source for each in self.devices() for source in each.channels.get(kind, ())]
        # The driver does not list a chassis's internal counters, such as cDAQ1/_ctr0.
        if channel.source.casefold() not in map(str.casefold, there) and "/_ctr" not in channel.source:
            choice = f"Choose from: {', '.join(there)}." if there else "No module has one."
            yield f"channels.{name}: there is no {kind} input {channel.source!r}. {choice}"
        if channel.kind == "frequency" and 0 < channel.offset < 2 * rate:
            yield (
                f"channels.{name}: a counter needs two periods of its signal in each sample, and "
                f"{channel.offset:g} Hz is too slow for {rate:g} samples a second. Lower backend.oversample."
            )
