"""16 channels at 20 kHz, in real time, from the stand-in server through the nidaqmx client to the disk.

The server is another process, as a controller would be. Six spare channels carry a sawtooth that rises by one
step at each sample, so a lost, repeated or misplaced sample shows in the TDMS file.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from nptdms import TdmsFile

import labkit
from labkit.daq import Plan, Rig
from labkit.daq._hardware import build
from sim_backend import standard_rig
from sim_backend.ni import StandInServer

CHANNELS, RATE = 16, 20_000
STEP, TEETH = 20 / 2**16, 2**15


def bench() -> Rig:
    rig = standard_rig().updated({"nameplate.rated_field_voltage": 120.0})
    spares = {f"channels.spare{k}": {"scale": 1.0, "unit": "V"} for k in range(CHANNELS - len(rig.channels))}
    rig = rig.updated(spares | {"backend": {"kind": "daqmx", "rate": 1000.0, "oversample": RATE // 1000}})
    changes = {f"channels.{name}.source": f"Mod{1 + k // 4}/ai{k % 4}" for k, name in enumerate(rig.channels)}
    for k, name in enumerate(rig.actuators):
        changes |= {f"actuators.{name}.kind": "analog", f"actuators.{name}.options.channel": f"Mod5/ao{k}"}
    return rig.updated(changes)


def plan(seconds: float) -> Plan:
    signals = {  # both outputs are written on every block
        "Pm": {"kind": "ramp", "start": 0.2, "end": 0.5, "lead": 0.0},
        "Efd": {"kind": "ramp", "start": 2.3, "end": 2.6, "lead": 0.0},
    }
    run = {"name": "long", "role": "test", "duration": seconds, "signals": signals}
    return Plan.model_validate({"settle": {"move": 3.0, "window": 0.0}, "runs": [run]})


def serve(pipe) -> None:
    with StandInServer(bench()) as server:
        pipe.send(server.address)
        pipe.recv()


def breaks(path: Path) -> tuple[int, int]:
    """The samples in each channel, and how many of the sawtooths' steps are not one up."""
    with TdmsFile.open(path) as file:
        channels = file["Volts"].channels()
        (samples,) = {len(channel) for channel in channels}
        steps = (np.diff(np.rint(c[:] / STEP)) % TEETH for c in channels if c.name.startswith("spare"))
        return samples, sum(int((step != 1).sum()) for step in steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=120.0)
    seconds = parser.parse_args().seconds
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    server = context.Process(target=serve, args=(theirs,), daemon=True)
    server.start()
    theirs.close()
    rig = bench().updated({"backend.options.server": ours.recv()})
    backend, _ = build(rig)
    read, clocks = backend.read, []

    def timed(samples):
        volts = read(samples)
        clocks.append((len(volts) / RATE, time.monotonic(), time.process_time()))
        return volts

    backend.read = timed
    with tempfile.TemporaryDirectory() as folder:
        labkit.record(rig, plan(seconds), Path(folder, "runs"), backend=backend)
        samples, broken = breaks(Path(folder, "runs", "long.tdms"))
    ours.send("done")
    server.join()

    lengths, wall, cpu = np.array(clocks).T
    late = wall - lengths.cumsum()
    late = (late - late.min())[lengths.cumsum() > 5.0]  # the wiring check and the move come first
    expected = round(seconds * RATE)
    print(f"{CHANNELS} channels at {RATE} Hz for {seconds:g} s, two outputs written on every block")
    print(f"samples a channel   {samples} of {expected}")
    print(f"breaks in sequence  {broken}")
    print(f"recorder's CPU      {(cpu[-1] - cpu[0]) / lengths.sum():.0%} of one core")
    print(f"run's blocks late   median {1e3 * np.median(late):.0f} ms, at most {1e3 * late.max():.0f} ms")
    sys.exit(samples != expected or broken > 0)


if __name__ == "__main__":
    main()
