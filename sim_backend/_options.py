"""The simulated bench's `[backend.options]`."""

from typing import Any, Literal, Self

from pydantic import PositiveFloat, model_validator

from labkit.daq import Settings, setting

SENSOR_FAULTS = ("stuck", "railed", "nan", "unplugged", "reversed", "noisy")
STREAM_FAULTS = ("overrun", "dropped_link", "hang")
ACTUATOR_FAULTS = ("failing_actuator", "stuck_actuator")
FaultKind = Literal[
    "overrun",
    "short_read",
    "dropped_link",
    "hang",
    "stuck",
    "railed",
    "nan",
    "unplugged",
    "reversed",
    "noisy",
    "failing_actuator",
    "stuck_actuator",
    "sag",
    "breaker_trip",
    "emergency_stop",
]


class Fault(Settings):
    """Something that goes wrong on purpose."""

    kind: FaultKind = setting("What goes wrong")
    target: str = setting("The sensor or actuator that it strikes", default="")
    run: str | None = setting("The run in which it begins", default=None)
    at: float = setting("When, from the start of that run or else of sampling", "s", default=0.0, ge=0)
    duration: float | None = setting("How long it lasts; for good if absent", "s", default=None, gt=0)
    depth: float = setting("For a sag: the share of the bus voltage that is lost", default=0.5, le=1)

    @model_validator(mode="after")
    def _check_target(self) -> Self:
        if self.kind in ACTUATOR_FAULTS and self.target not in ("Pm", "Efd"):
            raise ValueError(f"a {self.kind} fault needs target = 'Pm' or 'Efd'")
        if self.kind in SENSOR_FAULTS and not self.target:
            raise ValueError(f"a {self.kind} fault needs the sensor's name as its target")
        return self


class SensorErrors(Settings):
    """How one sensor differs from an ideal one."""

    gain: float = setting("It reads too high by this fraction", default=0.0, gt=-1)
    offset: float = setting("... and by this much", "pu", default=0.0)
    lag: float = setting("Time constant of its filter", "s", default=0.0, ge=0)
    ripple: float = setting("Amplitude of a ripple at the shaft's speed", "pu", default=0.0, ge=0)
    drift: float = setting("RMS value of the slow drift of its zero", "pu", default=0.0, ge=0)
    spikes: float = setting("Mean rate of spikes, each one sample long", "1/s", default=0.0, ge=0, le=100)
    spike_size: float = setting("The largest spike, of either sign", "pu", default=0.5, ge=0)


ROUGH = {
    "warming": 0.12,
    "losses": 0.045,
    "droop": 12.0,
    "frequency_drift": 0.02,
    "phase_steps": 0.006,
    "harmonics": 0.02,
    "unbalance": 0.005,
}
"""What `rough = true` gives to each option that is absent."""
ROUGH_SENSORS = {
    "torque": SensorErrors(gain=0.015, lag=0.016, ripple=0.01, drift=0.002, spikes=0.03),
    "vf": SensorErrors(gain=-0.03, offset=0.04, lag=0.01, spikes=0.03),  # the offset is the brush drop
    "if": SensorErrors(gain=0.04, lag=0.01, spikes=0.03),
    "ia": SensorErrors(spikes=0.03),
}


def _imperfection(name: str, description: str, unit: str = "", **constraints: float) -> Any:
    text = f"{description}. If absent: {ROUGH[name]:g} on a rough bench, else 0"
    return setting(text, unit, default=None, ge=0, **constraints)


class BenchOptions(Settings):
    """The simulated bench. Its machine is the rig's `[machine]`."""

    seed: int = setting("Fixes the noise and the bus voltage", default=0, ge=0)
    noise: float = setting("Multiplies the sensors' noise", default=1.0, ge=0)
    wander: float = setting(
        "During a run, the bus voltage moves this far either way", "pu", default=0.02, ge=0
    )
    Pm: float = setting("Shaft power at the start", "pu", default=0.0)
    Efd: float = setting("Field voltage at the start", "pu", default=2.29)
    breaker: Literal["closed", "open"] = setting("The breaker at the start", default="closed")
    running: bool = setting("False is a machine at standstill, as for a tare", default=True)
    scales: dict[str, float] = setting("True scales of sensors that are not standard", "unit/V", default={})
    offsets: dict[str, float] = setting("True outputs of sensors at a reading of zero", "V", default={})
    delays: dict[str, float] = setting("True delays of sensors, in whole samples", "s", default={})
    lags: dict[Literal["Pm", "Efd"], PositiveFloat] = setting(
        "Time constants of the actuators", "s", default={}
    )
    clock: float | None = setting("The sample rate is coerced to this, divided", "Hz", default=None, gt=0)
    rough: bool = setting("Turns on a realistic set of the imperfections below", default=False)
    warming: float | None = _imperfection("warming", "The field's resistance rises by this fraction")
    warming_time: float = setting("Time constant of that rise", "s", default=200.0, gt=0)
    losses: float | None = _imperfection("losses", "Friction and iron loss", "pu")
    droop: float | None = _imperfection("droop", "Fall of the drive's power with speed", "pu/pu", le=200)
    frequency_drift: float | None = _imperfection("frequency_drift", "RMS drift of the grid", "Hz", le=2)
    phase_steps: float | None = _imperfection("phase_steps", "Largest step of the grid's phase", "rad")
    calm: tuple[str, ...] = setting("Runs in which the grid's frequency and phase hold still", default=())
    harmonics: float | None = _imperfection("harmonics", "The grid's 5th and 7th harmonics together", "pu")
    unbalance: float | None = _imperfection("unbalance", "The grid's negative-sequence voltage", "pu")
    sensors: dict[str, SensorErrors] = setting("Errors by sensor; each replaces the rough one", default={})
    regulator: float = setting("Gain of a voltage regulator; 0 is none", "pu/pu", default=0.0, ge=0)
    regulator_lag: float = setting("Its time constant", "s", default=0.08, gt=0)
    regulator_limit: float = setting("The most that it adds to Efd, or takes away", "pu", default=0.7, gt=0)
    faults: tuple[Fault, ...] = setting("What goes wrong, and when", default=())

    def size(self, imperfection: str) -> float:
        """The value in force of one of the options in `ROUGH`."""
        given: float | None = getattr(self, imperfection)
        return ROUGH[imperfection] * self.rough if given is None else given

    @property
    def sensor_errors(self) -> dict[str, SensorErrors]:
        """The errors in force, by sensor."""
        return (ROUGH_SENSORS if self.rough else {}) | self.sensors
