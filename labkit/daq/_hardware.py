"""What labkit asks of hardware, and how it finds the classes that provide it."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from typing import Any, ClassVar, Protocol

from pydantic import BaseModel

from labkit._settings import Settings, setting
from labkit._toml import validated
from labkit._typing import Array
from labkit._words import suggest
from labkit.daq.config._rig import Rig
from labkit.errors import HardwareError, InputError


@dataclass(frozen=True)
class Device:
    """A chassis or a module that a driver sees.

    Attributes
    ----------
    name, product : str
        Such as `cDAQ1Mod1` and `NI 9215`.
    chassis : str or None
        The name of the chassis that holds a module.
    slot : int or None
        Its place there.
    simulated : bool
        Whether the driver only simulates it.
    channels : mapping
        The names of its channels, by kind: those of a rig's channels, `counter`, `voltage output`,
        `current output` and `digital output`.
    """

    name: str
    product: str = ""
    chassis: str | None = None
    slot: int | None = None
    simulated: bool = False
    channels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def __str__(self) -> str:
        place = f", {self.chassis} slot {self.slot}" if self.chassis else ""
        kinds = "".join(f"\n  {kind}: {', '.join(names)}" for kind, names in self.channels.items())
        return (
            f"{self.name}: {self.product or 'does not answer'}{place}{' (simulated)' * self.simulated}{kinds}"
        )


class Actuator(Protocol):
    """Sets one input of the machine, in the device's own units. Subclass it to inherit the defaults.

    labkit scales, bounds and slew-limits every value first. All calls come from one thread, and a failure is
    a `HardwareError` in words.

    An optional attribute, `connection`, chooses that thread. Actuators with equal values share one. With
    None, it is the thread that checks the limits, and then no call may block for long. Without the attribute,
    a backend's own kinds take None, and all other kinds from one package share a thread.

    Parameters
    ----------
    name : str
        The signal that it sets, such as `Pm`.
    options : Settings
        The `[actuators.NAME.options]` table, as an instance of `Options`.
    backend : Backend
        The rig's backend. Its `rig` is the whole rig.
    """

    Options: ClassVar[type[BaseModel]] = Settings
    """Declares the `[actuators.NAME.options]` table."""

    def __init__(self, name: str, options: Any, backend: Backend) -> None:
        """Remember the settings. Touch no hardware."""

    def problems(self) -> list[str]:
        """Everything that stands in the way, each with its fix. Changes no output."""
        return []

    def open(self) -> None:
        """Connect, after the backend has started, without changing the output."""
        return

    def read(self) -> float | None:
        """The value that the device holds now, or None if it cannot tell."""
        return None

    def write(self, value: float) -> None:
        """Set the output. It may be called again after it failed.

        Parameters
        ----------
        value : float
            In the device's unit: the actuator's offset + gain * set point.
        """

    def close(self) -> None:
        """Disconnect and leave the output as it is. Called even if `open` was not, or failed."""
        return


class Backend(Protocol):
    """A source of sensor volts on a hardware clock. Subclass it to inherit the defaults.

    The calls come from one thread, in the order `problems`, `start`, `read`..., `close`.

    Parameters
    ----------
    rig : Rig
        The bench. Its channels are the inputs to sample.
    options : Settings
        The `[backend.options]` table, as an instance of `Options`.
    fast : bool
        Asks a simulation to ignore the wall clock. Real hardware takes no notice.
    """

    Options: ClassVar[type[BaseModel]] = Settings
    """Declares the `[backend.options]` table."""
    actuators: ClassVar[Mapping[str, type[Actuator]]] = {}
    """Kinds of actuator that work through this backend."""
    template: ClassVar[str] = ""
    """TOML for `labkit init`: the commented `[backend]` and `[actuators]` tables."""
    template_sources: ClassVar[tuple[str, ...]] = ()
    """For `labkit init`: the `source` of va, vb, vc, ia, ib, ic, vf, if, torque and speed."""
    simulated: bool = False
    """Whether the samples come from anything but a live machine. Read after `start`."""
    responds: ClassVar[bool] = True
    """Whether the measurements follow the set points. If not, nothing is driven and nothing is made safe."""
    rig: Rig

    def __init__(self, rig: Rig, options: Any, *, fast: bool = False) -> None:
        """Remember the settings. Touch no hardware. `fast` asks a simulation to ignore the wall clock."""
        self.rig = rig

    def problems(self) -> list[str]:
        """Everything that stands in the way (driver, devices, channels), each with its fix."""
        return []

    def devices(self) -> tuple[Device, ...]:
        """The chassis and modules that the driver sees, if it can list them. Changes no output."""
        return ()

    def warnings(self) -> list[str]:
        """Asked after `start`: what does not stop a recording, but should be known."""
        return []

    def reserve(self) -> None:
        """Be told, before `start`, that outputs will be driven. `close` may follow without `engage`."""
        return

    def engage(self) -> None:
        """Be told that labkit has taken over. From now on, a watchdog may guard the outputs."""
        return

    def disengage(self) -> None:
        """Be told that labkit has written its last set point. `close` may follow many seconds later."""
        return

    def disable_drive(self) -> bool:
        """Remove the shaft's power by a second way than its actuator. False if there is none."""
        return False

    def start(self) -> float:
        """Start sampling `rig.channels` at `rig.acquisition.sample_rate`. Returns the actual rate in Hz."""

    def read(self, samples: int) -> Array:
        """Wait for the next samples.

        Parameters
        ----------
        samples : int
            The most samples to return.

        Returns
        -------
        ndarray, shape (at most samples, channels)
            Volts, in the order of `rig.channels`. A short or empty result is fine if nothing was skipped.

        Raises
        ------
        DataLost
            If samples were skipped.
        HardwareError
            For any other failure. It must come within a deadline.
        """

    def close(self) -> None:
        """Stop and disconnect, leaving outputs as they are. Called even if `start` was not, or failed."""

    def alarm(self) -> str | None:
        """Asked after each read: a reason to go to the safe state, though the samples still come."""
        return None

    def restart(self) -> bool:
        """Sample again after `read` has failed, so that the safe state can be seen. False if it cannot."""
        return False

    def wait(self, seconds: float) -> None:
        """Let time pass. This paces the way to the safe state once `read` has failed.

        Parameters
        ----------
        seconds : float
            How long.
        """
        time.sleep(seconds)

    def cue(self, run: str | None) -> None:
        """Be told that the next sample is the first of a run, or the first after one.

        Parameters
        ----------
        run : str or None
            The name of the run that begins, or None if one has ended.
        """
        return

    def prompt(self, signal: str, target: float) -> None:
        """Be told that a person has been asked to set an input.

        Parameters
        ----------
        signal : str
            The input, such as `Pm`.
        target : float
            The value asked for, pu.
        """
        return


class DataLost(HardwareError):
    """Samples were skipped, so the record cannot go on without a gap."""


class PersonOptions(Settings):
    """How a person is guided."""

    instruction: str = setting("Shown with each prompt, such as which knob to turn", default="")
    steady: float = setting("The measurement must stay in the band this long", "s", default=1.0, ge=0)
    timeout: float = setting("Longest wait for a target, or for the safe state", "s", default=120.0, gt=0)


class Person(Actuator):
    """Is told each target, and is seen in the measurements to reach it."""

    Options: ClassVar[type[Settings]] = PersonOptions
    connection = None

    def __init__(self, name: str, options: PersonOptions, backend: Backend) -> None:
        self.options = options
        self._name, self._backend = name, backend

    def write(self, value: float) -> None:
        self._backend.prompt(self._name, value)


def call_optional(backend: Backend, method: str) -> Any:
    """Call a method that a backend may lack, if it does not inherit from `Backend`."""
    found = getattr(type(backend), method, None)
    return (found if callable(found) else getattr(Backend, method))(backend)


def backend_class(kind: str, key: str = "kind") -> type[Backend]:
    """The backend installed under `kind` in the entry-point group `labkit.backends`."""
    found: type[Backend] = _installed("labkit.backends", kind, {}, key)
    return found


def actuator_class(backend: type[Backend], kind: str, key: str = "kind") -> type[Actuator]:
    """A person, one of the backend's own kinds, or one installed in the group `labkit.actuators`."""
    found: type[Actuator] = _installed("labkit.actuators", kind, {"person": Person, **backend.actuators}, key)
    return found


def build(
    rig: Rig, *, fast: bool = False, backend: Backend | None = None
) -> tuple[Backend, dict[str, Actuator]]:
    """A rig's backend, unless one is given, and its actuators: options validated, no hardware touched."""
    if not rig.channels:
        raise InputError(f"{rig.origin} has no [channels], so there is nothing to acquire. Add them.")
    if backend is None:
        source = backend_class(rig.acquisition.kind, f"{rig.origin}: backend.kind")
        options = validated(source.Options, rig.acquisition.options, rig.origin, "backend.options")
        backend = source(rig, options, fast=fast)
    actuators = {}
    for name, settings in rig.actuators.items():
        kind = actuator_class(type(backend), settings.kind, f"{rig.origin}: actuators.{name}.kind")
        options = validated(kind.Options, settings.options, rig.origin, f"actuators.{name}.options")
        actuators[name] = kind(name, options, backend)
    return backend, actuators


def _installed(group: str, kind: str, own: Mapping[str, type], key: str) -> Any:
    if kind in own:
        return own[kind]
    points = entry_points(group=group)
    if kind not in points.names:
        kinds = sorted({*own, *points.names})
        raise InputError(
            f"{key}: {kind!r} is not available.{suggest(kind, kinds)} Kinds: {', '.join(kinds)}."
        )
    try:
        return points[kind].load()
    except ImportError as error:
        raise HardwareError(
            f"{key}: {kind!r} could not be loaded ({error}). Install what it needs."
        ) from error
