"""A recorded campaign, played back as if it were the bench."""

import time
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from functools import cached_property
from itertools import repeat
from typing import Any, ClassVar

import numpy as np

from labkit._settings import Settings, setting
from labkit._typing import Array
from labkit._words import listed, suggest
from labkit.daq._hardware import Actuator, Backend
from labkit.daq.config._rig import Rig
from labkit.daq.drivers._common import found_by, refuse
from labkit.daq.drivers._daqmx_outputs import AnalogOptions
from labkit.daq.drivers._fpga import RegisterOptions
from labkit.daq.drivers._scpi import ScpiOptions
from labkit.daq.storage._raw import read_raw
from labkit.data import Campaign
from labkit.data._internal import Take
from labkit.errors import HardwareError, InputError

_LOOP = 0.2  # s: whole cycles at both 50 and 60 Hz


class ReplayOptions(Settings):
    """What to play."""

    campaign: str = setting("The campaign's folder, relative to the rig file")


class _Inert(Actuator):
    """Takes the place of a device, so that a rig can be replayed as it is and still drives nothing."""

    def __init__(self, name: str, options: Any, backend: Backend) -> None:
        self._value: float | None = None

    def read(self) -> float | None:
        return self._value

    def write(self, value: float) -> None:
        self._value = value


def _inert(options: type[Settings]) -> type[Actuator]:
    return type("Inert", (_Inert,), {"Options": options})


class ReplayBackend(Backend):
    """The raw volts of a campaign's runs, by channel name, whatever the set points are.

    Nothing was recorded between runs. There, the first moment of the next run plays in a loop.

    Parameters
    ----------
    rig : Rig
        The bench. Its channels are the inputs to sample.
    options : Settings
        The `[backend.options]` table, as an instance of `Options`.
    fast : bool
        Asks a simulation to ignore the wall clock. Real hardware takes no notice.
    """

    Options: ClassVar[type[Settings]] = ReplayOptions
    actuators: ClassVar[Mapping[str, type[Actuator]]] = {
        "simulated": _inert(Settings),
        "analog": _inert(AnalogOptions),
        "register": _inert(RegisterOptions),
        "scpi": _inert(ScpiOptions),
    }
    responds: ClassVar[bool] = False
    simulated = True

    def __init__(self, rig: Rig, options: ReplayOptions, *, fast: bool = False) -> None:
        self.rig, self._folder, self._fast = rig, rig.locate(options.campaign), fast
        self._source: Generator[Array] | None = None
        self._rest: Array = np.empty((0, 0))
        self._next = 0

    def problems(self) -> list[str]:
        return found_by(self._problems)

    def start(self) -> float:
        refuse(self.problems())
        self._rate = self._takes[0].sample_rate
        self._due = time.monotonic()
        self.cue(None)
        return self._rate

    def read(self, samples: int) -> Array:
        if self._source is None:
            raise HardwareError("The replay has not been started.")
        if not len(self._rest):
            self._rest = next(self._source)
        volts, self._rest = self._rest[:samples], self._rest[samples:]
        self._due += len(volts) / self._rate
        self.wait(self._due - time.monotonic())
        return volts.astype(float)

    def cue(self, run: str | None) -> None:
        names = [take.name for take in self._takes]
        if run is not None and run not in names:
            raise HardwareError(
                f"{self._folder} has no run {run!r} to replay.{suggest(run, names)} It has {listed(names)}."
            )
        self.close()
        self._rest = np.empty((0, 0))
        if run is None:
            self._source = self._loop(self._takes[min(self._next, len(names) - 1)])
        else:
            self._source, self._next = self._play(self._takes[names.index(run)]), names.index(run) + 1

    def wait(self, seconds: float) -> None:
        if seconds > 0 and not self._fast:
            time.sleep(seconds)

    def close(self) -> None:
        source, self._source = self._source, None
        if source is not None:
            source.close()

    @cached_property
    def _campaign(self) -> Campaign:
        try:
            return Campaign.open(self._folder)
        except InputError as error:
            raise HardwareError(f"backend.options.campaign: {error}") from error

    @cached_property
    def _takes(self) -> list[Take]:
        return [take for take in self._campaign.best.values() if take.samples]

    def _play(self, take: Take) -> Generator[Array]:
        path, played = self._campaign.path(take, "tdms"), 0
        try:
            for segment in read_raw(path):
                if absent := [name for name in self.rig.channels if name not in segment.channels]:
                    raise HardwareError(
                        f"{path} has no channel {listed(absent)}. Choose from: {', '.join(segment.channels)}."
                    )
                played += len(segment.volts)
                yield segment.volts[:, [segment.channels.index(name) for name in self.rig.channels]]
        except (OSError, ValueError, KeyError) as error:
            cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
            raise HardwareError(f"{path}: {cause}. Restore it: a replay needs the raw volts.") from error
        if not played:
            raise HardwareError(f"{path} holds no samples. Restore it: a replay needs the raw volts.")
        raise HardwareError(
            f"{path} ends after {played / take.sample_rate:g} s. Shorten the run in the plan to replay it."
        )

    def _loop(self, take: Take) -> Generator[Array]:
        with closing(self._play(take)) as segments:
            first = next(segments)
        yield from repeat(first[: round(_LOOP * self._rate)])

    def _problems(self) -> Iterator[str]:
        for name, actuator in self.rig.actuators.items():
            if actuator.kind not in ("person", *self.actuators):
                yield (
                    f"actuators.{name}: a replay cannot stand in for {actuator.kind!r}, and must not drive a "
                    'device. Give it kind = "simulated" and no options.'
                )
        if not self._takes:
            yield f"{self._folder} holds no samples. Name a campaign that has a run."
        for take in self._takes:
            with closing(self._play(take)) as segments:
                try:
                    next(segments)
                except HardwareError as error:
                    yield str(error)
        asked = self.rig.acquisition.sample_rate
        rates = {take.sample_rate: take for take in self._takes}
        if len(rates) > 1:
            yield f"The runs of {self._folder} differ in their rate, and a replay has only one."
        elif rates and abs((take := self._takes[0]).sample_rate / asked - 1) > 0.01:
            yield (
                f"{self._folder} was sampled at {take.sample_rate:g} Hz, not {asked:g} Hz. Set "
                f"backend.rate = {take.sample_rate / take.oversample:g} and "
                f"backend.oversample = {take.oversample}."
            )
