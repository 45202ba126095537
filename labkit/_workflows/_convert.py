"""Any readable file to a clean CSV; with a rig, to measurements in per unit."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from labkit._arguments import argument
from labkit._sensors.layout import STATOR_CHANNELS
from labkit._typing import StrPath
from labkit.data import ReadOptions, Recording, read, write_csv
from labkit.data._internal import PER_UNIT, check_csv_output, locate_one, split_signal
from labkit.errors import InputError
from labkit.machine._internal import SIGNALS

if TYPE_CHECKING:
    from labkit.daq import Rig


def convert(
    path: StrPath,
    output: StrPath,
    *,
    rig: "Rig | StrPath | None" = None,
    columns: Sequence[str] = (),
    options: ReadOptions | None = None,
    force: bool = False,
) -> Recording:
    """Write any readable file as a CSV of `time` in seconds and its channels, row for row.

    Parameters
    ----------
    path : path
        The file to read.
    output : path
        The CSV file to write.
    rig : Rig or path, optional
        Turns the raw waveforms of the rig's channels into Pm, Efd, Vt, P, Q and the rest, in per unit. A
        file that already holds such measurements is converted to per unit by the rig's nameplate.
    columns : sequence of str, optional
        Read only these, each `name` or `name=column`.
    options : ReadOptions, optional
        How to read the file.
    force : bool, optional
        Replace `output` if it exists. An input is never replaced.

    Returns
    -------
    Recording
        What was written.

    Examples
    --------
    >>> labkit.convert("datasets/example/test.csv@0:1", "power.csv", columns=["P", "Q"])
    <Recording 'test': 101 samples at 100 S/s of P, Q>
    """
    source, options = locate_one(path, options)
    if source.is_dir():
        raise InputError(
            f"{source} is a campaign, whose runs are already clean CSV files. Name one of its files."
        )
    target = check_csv_output(output, force=force, sources=[source])
    if rig is not None:
        recording = _read_by_rig(source, rig, columns, options)
    else:
        recording = _read_file(source, columns, options)
    if recording.time is None:
        note = (
            f"{source} has no time, so neither has {target}. Give {argument('sample_rate')} or "
            f"{argument('time_column')}."
        )
        recording = replace(recording, notes=(*recording.notes, note))
    write_csv(recording, target)
    return recording


def _read_file(source: Path, columns: Sequence[str], options: ReadOptions) -> Recording:
    recording = read(source, options, columns=columns)
    assert isinstance(recording, Recording)
    return recording


def _read_by_rig(
    source: Path, rig: "Rig | StrPath", columns: Sequence[str], options: ReadOptions
) -> Recording:
    from labkit.daq import Rig

    rig = Rig.load(rig)
    options = replace(options, nameplate=rig.nameplate, channels=rig.channels)
    selected = dict(map(split_signal, columns))
    if not selected.keys().isdisjoint(set(STATOR_CHANNELS) & set(rig.channels)):  # `columns` names sensors
        channels = {name: channel for name, channel in rig.channels.items() if name in selected}
        rename = {name: column for name, column in selected.items() if column}
        options, columns = replace(options, channels=channels, rename={**options.rename, **rename}), ()
    recording = _read_file(source, columns, options)
    if PER_UNIT not in recording.units and not any(name in recording for name in SIGNALS):
        raise InputError(
            f"{source} has neither the channels of {rig.origin} nor signals that its nameplate converts. "
            f"Give each [channels.NAME] of the rig a column, or name signals with {argument('rename')} "
            f"and {argument('units')}. Its columns are: {', '.join(recording.names)}."
        )
    return recording
