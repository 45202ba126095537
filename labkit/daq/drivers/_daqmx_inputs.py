"""A rig's channels as NI-DAQmx tasks: one for the analog inputs, and one for each counter and each line."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import nidaqmx
import numpy as np
from nidaqmx import constants as ni
from nidaqmx.stream_readers import AnalogMultiChannelReader, CounterReader, DigitalSingleChannelReader
from numpy.typing import NDArray

from labkit._sensors.channel import Channel
from labkit._sensors.conditioning import Aligner
from labkit._settings import Settings, setting
from labkit._toml import validated
from labkit._typing import Array
from labkit.daq.config._rig import Rig
from labkit.daq.drivers._daqmx_devices import optional
from labkit.daq.drivers._daqmx_errors import TIMED_OUT
from labkit.daq.drivers._daqmx_link import DaqmxOptions, Inventory, Link

COUNTERS = ("frequency", "encoder", "pulses")
_MILLI = ("bridge", "current")  # the driver gives V/V and A
_NO_PULSE = -201314  # a sample clock came with no new period of the signal


class BridgeOptions(Settings):
    """A strain-gauge bridge."""

    bridge: Literal["full", "half", "quarter"] = setting("How many arms are in the sensor", default="full")
    excitation: float = setting("The module's supply to the bridge", "V", default=2.5, gt=0, le=10)
    resistance: float = setting("The bridge's nominal resistance", "ohm", default=350.0, gt=0)


class RtdOptions(Settings):
    """A platinum resistance thermometer by IEC 60751."""

    wires: Literal[2, 3, 4] = setting("How it is connected", default=4)
    resistance: float = setting("At 0 degC", "ohm", default=100.0, gt=0)
    excitation: float = setting("The module's current, from its data sheet", "A", default=0.001, gt=0)


class ThermocoupleOptions(Settings):
    """A thermocouple on a module that measures its cold junction."""

    type: Literal["J", "K", "N", "T", "E"] = setting("Its letter", default="K")


class CounterOptions(Settings):
    """A counter's input."""

    terminal: str | None = setting("Such as /cDAQ1Mod5/PFI0; the counter's default if absent", default=None)


class EncoderOptions(Settings):
    """A quadrature encoder's inputs."""

    index_phase: Literal["a_high_b_high", "a_high_b_low", "a_low_b_high", "a_low_b_low"] = setting(
        "Levels of A and B at which Z is high, from the data sheet", default="a_high_b_high"
    )
    a_terminal: str | None = setting("Such as /cDAQ1Mod5/PFI0; the counter's default if absent", default=None)
    b_terminal: str | None = setting("The same, for B", default=None)
    z_terminal: str | None = setting("The same, for the index", default=None)


OPTIONS: dict[str, type[Settings]] = {
    "bridge": BridgeOptions,
    "rtd": RtdOptions,
    "thermocouple": ThermocoupleOptions,
    "frequency": CounterOptions,
    "pulses": CounterOptions,
    "encoder": EncoderOptions,
}


def channel_options(rig: Rig) -> dict[str, Any]:
    """Each channel's `options` table, validated."""
    return {
        name: validated(
            OPTIONS.get(each.kind, Settings), each.options, rig.origin, f"channels.{name}.options"
        )
        for name, each in rig.channels.items()
    }


class Inputs:
    """Counters share the analog inputs' sample clock. A digital line is read once in each block.

    `delays` has the seconds of filter delay that the driver reports, which `read` takes out unless the rig
    gives its own figure. Call every method inside `Link.calling`.
    """

    def __init__(self, rig: Rig, options: DaqmxOptions, link: Link) -> None:
        self._rig, self._options, self._link = rig, options, link
        self._columns = {name: column for column, name in enumerate(rig.channels)}
        self._analog = [
            name for name, each in rig.channels.items() if each.kind not in (*COUNTERS, "digital")
        ]
        self._factors = [1000.0 if rig.channels[name].kind in _MILLI else 1.0 for name in self._analog]
        self._readers: dict[str, Callable[[int, float], Array]] = {}
        self.tasks: list[Any] = []
        """The analog task comes first."""
        self.delays: dict[str, float] = {}

    def create(self, task: Any, inventory: Inventory) -> float:
        """Set up `task` for the analog inputs, and the other tasks beside it. Returns the actual rate."""
        self.tasks.append(task)
        options, channels = channel_options(self._rig), self._rig.channels
        added = {name: self._add(task, channels[name], options[name], inventory) for name in self._analog}
        asked = self._rig.acquisition.sample_rate
        size = round(asked * self._options.buffer)
        task.timing.cfg_samp_clk_timing(asked, sample_mode=ni.AcquisitionType.CONTINUOUS, samps_per_chan=size)
        task.in_stream.input_buf_size = size
        self._reader = AnalogMultiChannelReader(task.in_stream)
        self._reader.verify_array_shape = False  # it would cost a call to the driver on every read
        self._rate = rate = float(task.timing.samp_clk_rate)
        reported = {name: optional(partial(_filter_delay, each, rate), None) for name, each in added.items()}
        self.delays = {name: delay for name, delay in reported.items() if delay}
        if any(channel.kind in COUNTERS for channel in channels.values()):
            task.control(ni.TaskMode.TASK_COMMIT)  # only now is its timing engine known
        for name, channel in channels.items():
            if name not in self._analog:
                self.tasks.append(other := self._link.task(f"labkit-input-{name}"))
                self._set_up(other, channel, options[name], size)
                other.control(ni.TaskMode.TASK_RESERVE)  # an NI 9401 accepts no new task while one is running
        return rate

    def start(self) -> None:
        own = self._rig.channels.items()
        self._aligner = Aligner(
            [self.delays.get(name, 0) * self._rate * (each.delay is None) for name, each in own]
        )
        others = [(name, channel) for name, channel in own if name not in self._analog]
        self._readers = {
            name: _create_line_reader(task) if channel.kind == "digital" else _Counter(task, channel).read
            for (name, channel), task in zip(others, self.tasks[1:], strict=True)
        }
        for task in reversed(self.tasks):  # the clock starts last, so that no counter misses a tick
            task.start()

    def read(self, samples: int, timeout: float) -> tuple[Array, int]:
        """The raw signals (samples, channels), and how many samples were taken from the driver for them."""
        flat = np.empty(len(self._analog) * samples)
        try:
            count = self._reader.read_many_sample(flat, samples, samples / self._rate + timeout)
        except nidaqmx.DaqReadError as error:
            if error.error_code != TIMED_OUT or not error.samps_per_chan_read:
                raise
            count = error.samps_per_chan_read
        raw = np.empty((count, len(self._columns)))
        # Channel follows channel with no room between them, also when the read was short.
        analog = flat[: len(self._analog) * count].reshape(len(self._analog), count).T
        raw[:, [self._columns[name] for name in self._analog]] = analog * self._factors
        for name, read in self._readers.items():
            raw[:, self._columns[name]] = read(count, timeout)
        return self._aligner.push(raw), count

    def _add(self, task: Any, channel: Channel, options: Any, inventory: Inventory) -> Any:
        channels, source = task.ai_channels, channel.source
        wiring = ni.TerminalConfiguration[(channel.terminals or self._options.terminals).upper()]
        if channel.kind == "voltage":
            terminal = inventory.inputs[source.casefold()]
            low, high = max(-channel.range, terminal.low), min(channel.range, terminal.high)
            return channels.add_ai_voltage_chan(terminal.name, "", wiring, low, high)
        if channel.kind == "current":
            return channels.add_ai_current_chan(source, "", wiring, 0.0, 0.02)
        if channel.kind == "ampere":
            return channels.add_ai_current_chan(source, "", wiring, -channel.range, channel.range)
        if channel.kind == "bridge":
            return channels.add_ai_bridge_chan(
                source,
                min_val=-channel.range / 1000,
                max_val=channel.range / 1000,
                bridge_config=ni.BridgeConfiguration[f"{options.bridge.upper()}_BRIDGE"],
                voltage_excit_val=options.excitation,
                nominal_bridge_resistance=options.resistance,
            )
        if channel.kind == "rtd":
            return channels.add_ai_rtd_chan(
                source,
                max_val=channel.range,
                rtd_type=ni.RTDType.PT_3851,
                resistance_config=ni.ResistanceConfiguration(options.wires),
                current_excit_source=ni.ExcitationSource.INTERNAL,
                current_excit_val=options.excitation,
                r_0=options.resistance,
            )
        letter = ni.ThermocoupleType[options.type]
        return channels.add_ai_thrmcpl_chan(
            source, max_val=channel.range, thermocouple_type=letter, cjc_source=ni.CJCSource.BUILT_IN
        )

    def _set_up(self, task: Any, channel: Channel, options: Any, size: int) -> None:
        if channel.kind == "digital":
            task.di_channels.add_di_chan(channel.source)
            return
        if channel.kind == "frequency":
            added = task.ci_channels.add_ci_freq_chan(channel.source, "", self._rate, channel.range)
            terminals = {"ci_freq_term": options.terminal}
        elif channel.kind == "pulses":
            added = task.ci_channels.add_ci_count_edges_chan(channel.source)
            terminals = {"ci_count_edges_term": options.terminal}
        else:
            a_level, b_level = options.index_phase.upper().split("_")[1::2]
            added = task.ci_channels.add_ci_ang_encoder_chan(
                channel.source,
                zidx_enable=channel.index,
                zidx_phase=ni.EncoderZIndexPhase[f"A{a_level}_B{b_level}"],
                pulses_per_rev=channel.pulses,
            )
            terminals = {f"ci_encoder_{x}_input_term": getattr(options, f"{x}_terminal") for x in "abz"}
        for attribute, terminal in terminals.items():
            if terminal:
                setattr(added, attribute, terminal)
        clock = self.tasks[0].timing.samp_clk_term
        task.timing.cfg_samp_clk_timing(
            self._rate, clock, sample_mode=ni.AcquisitionType.CONTINUOUS, samps_per_chan=size
        )


def _create_line_reader(task: Any) -> Callable[[int, float], Array]:
    line = DigitalSingleChannelReader(task.in_stream)
    line.verify_array_shape = False
    return lambda count, timeout: np.full(count, float(line.read_one_sample_one_line(timeout)))


class _Counter:
    """Gives hertz, or the shaft's angle from 0 to 360 degrees.

    In a block in which an encoder's index has failed, the angle is 360 degrees more. `Health` reports that,
    and the speed is unaffected.
    """

    def __init__(self, task: Any, channel: Channel) -> None:
        self._reader, self._channel = CounterReader(task.in_stream), channel
        self._reader.verify_array_shape = False
        self._last, self._position, self._silent = 0, 0, False
        self._last_step, self._travel = 0, 0  # counts

    def read(self, count: int, timeout: float) -> Array:
        values, counts = np.full(count, np.nan), self._channel.counts or 1
        if self._channel.kind != "frequency":
            total = np.empty(count, np.uint32)
            if self._channel.kind == "encoder":
                self._reader.read_many_sample_double(values, count, timeout)
                total = (np.rint(values * counts / 360).astype(np.int64) % 2**32).astype(np.uint32)
            else:
                self._reader.read_many_sample_uint32(total, count, timeout)
            steps = np.diff(total, prepend=np.uint32(self._last)).astype(np.int32)  # the counter rolls over
            position = (self._position + np.cumsum(steps, dtype=np.int64)) % counts
            self._last, self._position = int(total[-1]), int(position[-1])
            index_failed = self._channel.index and self._detect_index_fault(values, steps, counts)
            return position * (360 / counts) + 360 * index_failed
        try:
            if not self._silent:
                self._reader.read_many_sample_double(values, count, timeout)
        except nidaqmx.DaqError as error:
            if error.error_code not in (_NO_PULSE, TIMED_OUT):
                raise
            # The sensor has stopped. The other channels must go on, and NaN marks this one as failed.
            self._silent, values[:] = True, np.nan
        return values

    def _detect_index_fault(self, degrees: Array, steps: NDArray[np.int32], counts: int) -> bool:
        """Whether the index failed to reload the counter after one revolution, or reloaded it elsewhere."""
        motion = (steps.astype(np.int64) + counts // 2) % counts - counts // 2
        jumps = np.abs(np.diff(motion, prepend=self._last_step))
        travel = self._travel + np.cumsum(np.abs(motion))
        self._last_step, self._travel = int(motion[-1]), int(travel[-1])
        tolerance = 2 + counts / 360  # quantisation, and one degree
        overrun = np.abs(degrees) * counts / 360 > counts + tolerance
        # The first reload is a jump of up to half a revolution. No shaft changes speed by 10% in a sample.
        misplaced = (travel > 2 * counts) & (jumps > tolerance + 0.1 * np.abs(motion))
        return bool((overrun | misplaced).any())


def _filter_delay(channel: Any, rate: float) -> float | None:
    delay = float(channel.ai_filter_delay)
    if optional(lambda: channel.ai_remove_filter_delay, False):
        return None
    return delay if channel.ai_filter_delay_units == ni.DigitalWidthUnits.SECONDS else delay / rate
