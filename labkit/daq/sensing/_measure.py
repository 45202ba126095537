"""`measure`: a recording of raw waveforms to measurements, by a rig."""

from labkit._typing import StrPath
from labkit.daq.config._rig import Rig
from labkit.data import Recording
from labkit.data._internal import find_channel_columns, measure_waveforms


def measure(waveforms: Recording, rig: Rig | StrPath) -> Recording:
    """Turn raw waveforms into Pm, Efd, Vt, P, Q and the other measurements.

    Parameters
    ----------
    waveforms : Recording
        Sensor volts. A channel is looked for under its `column`, its name, then its `source`.
    rig : Rig or path
        The nameplate, and each channel's scale and offset.

    Returns
    -------
    Recording
        In pu, with one row for each row given. No mean reaches across a gap in time. Signals whose channels
        are missing are left out, with a note.
    """
    rig = Rig.load(rig)
    columns = find_channel_columns(waveforms.names, rig.channels, waveforms.origin)
    return measure_waveforms(waveforms, columns, rig.nameplate, rig.channels)
