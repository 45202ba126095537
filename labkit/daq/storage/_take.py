"""Writing the two files of one take."""

import hashlib
import math
import os
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from labkit._sensors.layout import DERIVED
from labkit._sensors.meter import Meter
from labkit._typing import Array
from labkit.daq.config._plan import NO_CURRENT
from labkit.daq.config._rig import Rig
from labkit.daq.sensing._health import railed
from labkit.daq.storage._raw import Segment, encode, waveform_timing
from labkit.data import Recording
from labkit.data._internal import COMMAND, Outcome, Take, judge

_SYNC = 0.4  # s of wall time; a simulation that outruns the clock is not held to one sync a segment
_JUDGED_ROWS = 100_000


class Appender:
    """A new file that grows by whole pieces, takes none after one that failed, and knows its checksum."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("xb", buffering=0)
        self._size, self._synced = 0, -math.inf
        self._failure: OSError | None = None
        self.digest = hashlib.sha256()

    def append(self, piece: bytes) -> None:
        if self._failure:
            raise self._failure
        try:
            rest = memoryview(piece)
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            self._failure = error
            with suppress(OSError):
                self._file.truncate(self._size)
                self._file.seek(self._size)
            raise
        self._size += len(piece)
        self.digest.update(piece)
        if time.monotonic() - self._synced > _SYNC:
            self._synced = time.monotonic()
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            os.fsync(self._file.fileno())


class TakeWriter:
    """Appends segments to a take's TDMS file, and the measurements made from them to its CSV.

    The CSV is a function of the TDMS file and the rig alone, so it can always be made again.
    """

    def __init__(
        self, folder: Path, take: Take, rig: Rig, actuators: tuple[str, ...], simulated: bool
    ) -> None:
        self._take, self._rig = take, rig
        self._properties: dict[str, str | bool] = {
            "name": take.name,
            "role": take.role,
            "simulated": simulated,
        }
        self._meter = Meter(rig, take.sample_rate, take.oversample)
        # A simulation has no time of day, and the same seed gives the same file.
        self._timing = waveform_timing(take.sample_rate, None if simulated else take.started)
        # Not NI's own scaling properties, with which a reader would no longer give the raw samples.
        self._sensors = {
            name: {
                "unit_string": each.raw_unit,
                "scale": each.scale,
                "offset": each.offset,
                "scaled_unit": rig.unit(name),
            }
            for name, each in rig.channels.items()
        }
        self._split = sum(name not in DERIVED or name in rig.channels for name in self._meter.names)
        names = self._meter.names
        self._names = (*names[: self._split], *(name + COMMAND for name in actuators), *names[self._split :])
        self._rate = take.sample_rate / take.oversample
        digits = 3 if (1000 / self._rate).is_integer() else 7
        self._row = f"%.{digits}f" + ",%.6f" * len(self._names) + "\n"
        self._commands: Array = np.empty((0, len(actuators)))
        self._clipped = np.zeros(len(rig.channels), dtype=int)
        self._samples = 0
        self._sample = _Sample()
        self._tdms = Appender(folder / take.file("tdms"))
        try:
            self._csv = Appender(folder / take.file("csv"))
        except OSError:
            self._tdms.close()
            raise
        self._header = (",".join(["time", *self._names]) + "\n").encode()

    def append(self, segment: Segment) -> None:
        self._tdms.append(encode(segment, self._timing, self._properties, self._sensors))
        step = self._take.oversample
        self._commands = np.vstack([self._commands, segment.commands[-self._samples % step :: step]])
        self._samples += len(segment.volts)
        self._clipped += railed(self._rig, segment.volts).sum(axis=0)
        self._write_rows(self._meter.push(segment.volts))

    def finish(self, outcome: Outcome, reason: str, flaws: tuple[str, ...]) -> Take:
        """Close the files. Returns the take with its outcome, checksums and verdict."""
        for step in (self._write_last_rows, self._tdms.close, self._csv.close):
            try:
                step()
            except OSError as error:
                if outcome == "complete":
                    outcome, reason = "aborted", disk_failure(error)
        known = flaws if outcome == "complete" else (f"{outcome}: {reason}", *flaws)
        values = self._sample.rows(len(self._names))
        kept = Recording(time=np.arange(len(values)) / self._rate, values=values, names=self._names)
        clipped = dict(zip(self._rig.channels, self._clipped.tolist(), strict=True))
        return self._take.model_copy(
            update={
                "outcome": outcome,
                "reason": reason,
                "flaws": flaws,
                "samples": self._samples,
                "checksums": {"tdms": self._tdms.digest.hexdigest(), "csv": self._csv.digest.hexdigest()},
                "verdict": judge(kept, *_excited_signals(kept), known=known, clipped=clipped),
            }
        )

    def _write_last_rows(self) -> None:
        self._write_rows(self._meter.finish())

    def _write_rows(self, measured: Array) -> None:
        count = len(measured)
        commands, self._commands = self._commands[:count], self._commands[count:]
        times = np.arange(self._meter.rows - count, self._meter.rows) / self._rate
        table = np.column_stack([times, measured[:, : self._split], commands, measured[:, self._split :]])
        # Formatting holds the interpreter, so it goes in pieces that cannot delay the acquisition thread.
        pieces = (table[first : first + 250] for first in range(0, count, 250))
        text = "".join(self._row * len(piece) % tuple(piece.ravel().tolist()) for piece in pieces)
        self._csv.append(self._header + text.encode())
        self._header = b""
        self._sample.add(table[:, 1:])


def _excited_signals(run: Recording) -> tuple[list[str], list[str]]:
    """The inputs and outputs by which to judge a run, or none for the usual ones.

    Off the grid P and Q are zero. The field or a rejected current then moves Vt.
    """
    if not ({"It", "Vt"} <= set(run.names) and len(run)) or not np.median(run["It"][-200:]) < NO_CURRENT:
        return [], []
    return [name for name in ("Efd", "It") if name in run.names], ["Vt"]


class _Sample:
    """Evenly spread pieces of a run, of bounded size: all of a short run, and enough to judge a long one."""

    def __init__(self) -> None:
        self._pieces: list[Array] = []
        self._offered, self._stride, self._rows = 0, 1, 0

    def add(self, piece: Array) -> None:
        if self._offered % self._stride == 0:
            self._pieces.append(piece)
            self._rows += len(piece)
            if self._rows > _JUDGED_ROWS:
                self._pieces, self._stride = self._pieces[::2], 2 * self._stride
                self._rows = sum(map(len, self._pieces))
        self._offered += 1

    def rows(self, width: int) -> Array:
        return np.vstack([np.empty((0, width)), *self._pieces])


def disk_failure(error: OSError) -> str:
    """Why a run ended, when the disk refused."""
    where = f" at {error.filename}" if error.filename else ""
    return f"writing to the disk failed{where} ({error.strerror or error})"
