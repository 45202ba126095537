"""A run's TDMS file: sensor volts and set points, sample for sample."""

import io
import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nptdms import ChannelObject, RootObject, TdmsFile, TdmsWriter

from labkit._typing import Array
from labkit.data._internal import COMMAND

VOLTS, COMMANDS = "Volts", "Commands"
_SEAL = "segment_crc32"
_LEAD_IN = struct.Struct("<4sIIQQ")  # tag, contents, version, bytes that follow, bytes of metadata
type _Properties = Mapping[str, object]


class Segment(NamedTuple):
    """Volts (samples, channels) and set points in per unit (samples, actuators), both float32."""

    volts: Array
    commands: Array
    channels: tuple[str, ...]
    actuators: tuple[str, ...]


def _seal(segment: Segment) -> str:
    """After a power cut, a file may have its full length without its data. This tells the two apart."""
    return f"{zlib.crc32(np.hstack([segment.volts, segment.commands]).astype('<f4').tobytes()):08x}"


def waveform_timing(rate: float, started: str | None) -> _Properties:
    """The properties by which NI's tools put a channel on a time axis. Without a start, that is relative."""
    start = (
        datetime.fromisoformat(started).astimezone(UTC).replace(tzinfo=None)
        if started
        else datetime(1904, 1, 1)
    )
    return {
        "wf_increment": 1 / rate,
        "wf_start_offset": 0.0,
        "wf_start_time": np.datetime64(start, "us"),
        "wf_xname": "Time",
        "wf_xunit_string": "s",
    }


def encode(
    segment: Segment, timing: _Properties, properties: _Properties, sensors: Mapping[str, _Properties]
) -> bytes:
    """One self-contained TDMS segment. Segments laid end to end make a file.

    `properties` are the file's, `timing` every channel's, and `sensors` has more for some channels.
    """

    def channels(group: str, names: Sequence[str], values: Array) -> list[ChannelObject]:
        common = {**timing, "wf_samples": len(values), "unit_string": "pu"}
        columns = zip(names, np.ascontiguousarray(values.T, dtype=np.float32), strict=True)
        return [
            ChannelObject(group, name, column, {**common, **sensors.get(name, {})})
            for name, column in columns
        ]

    buffer = io.BytesIO()
    with TdmsWriter(buffer) as writer:
        writer.write_segment(
            [
                RootObject({**properties, _SEAL: _seal(segment)}),
                *channels(VOLTS, segment.channels, segment.volts),
                *channels(COMMANDS, [name + COMMAND for name in segment.actuators], segment.commands),
            ]
        )
    return buffer.getvalue()


def read_raw(path: Path) -> Iterator[Segment]:
    """The segments of a run's file, one at a time, up to the first that is torn or damaged."""
    size = path.stat().st_size
    with path.open("rb") as file:
        while len(lead_in := file.read(_LEAD_IN.size)) == _LEAD_IN.size:
            tag, _, _, length, _ = _LEAD_IN.unpack(lead_in)
            if tag != b"TDSm" or file.tell() + length > size:
                return
            if (segment := _decode(lead_in + file.read(length))) is None:
                return
            yield segment


def _decode(content: bytes) -> Segment | None:
    try:
        parsed = TdmsFile.read(io.BytesIO(content))
        volts = parsed[VOLTS].channels()
        commands = parsed[COMMANDS].channels() if COMMANDS in parsed else []
        table = np.column_stack([channel[:] for channel in (*volts, *commands)])
    except Exception:  # npTDMS has no error class of its own, and raises whatever the damage leads to
        return None
    segment = Segment(
        table[:, : len(volts)],
        table[:, len(volts) :],
        tuple(channel.name for channel in volts),
        tuple(channel.name.removesuffix(COMMAND) for channel in commands),
    )
    return segment if parsed.properties.get(_SEAL) == _seal(segment) else None
