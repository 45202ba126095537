"""How fast the simulated bench records, and whether a long recording's memory stays flat.

The long recording goes through the whole path: volts, measurements, limits, set points, TDMS and CSV. At the
default 250 samples a second, its eight hours need 1.1 GB in the temporary folder.
"""

import argparse
import mmap
import sys
import tempfile
import time
from pathlib import Path

import labkit
from labkit.daq import Runner
from sim_backend import standard_plan, standard_rig


def resident() -> float:
    """This process's memory in MB: the present figure on Linux, and the peak so far on macOS."""
    if sys.platform == "linux":
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def speed(folder: Path) -> bool:
    rig, plan, seen = standard_rig(), standard_plan(), []
    labkit.check(rig, plan)  # imports and compiles
    wall, cpu = time.perf_counter(), time.process_time()
    campaign = labkit.record(
        rig, plan, folder, fast=True, watch=lambda runner: seen.append(runner.status.time)
    )
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    recorded = sum(take.seconds for take in campaign.takes)
    print(f"Standard plan: {seen[-1]:.0f} s at the bench, of which {recorded:.0f} s are runs")
    for label, spent in (("CPU", cpu), ("wall", wall)):
        whole, runs = seen[-1] / spent, recorded / spent
        print(f"  {spent:.1f} s {label}: {whole:.0f}x real time ({runs:.0f}x for the runs alone)")
    return seen[-1] / cpu >= 20


def memory(folder: Path, hours: float, rate: float) -> bool:
    rig = standard_rig().updated({"backend.rate": rate, "backend.block": 0.08})
    local = standard_plan().runs[1].model_dump()
    plan = standard_plan().updated({"runs": [local | {"name": "long", "duration": 3600 * hours}]})
    marks: list[float] = []

    def watch(runner: Runner) -> None:
        if runner.status.fraction >= (len(marks) + 0.99) / 8:
            marks.append(resident())
            print(f"  {len(marks) * hours / 8:4.1f} h  {marks[-1]:.1f} MB", flush=True)

    print(f"One run of {hours:g} h at {rate:g} S/s:")
    take = labkit.record(rig, plan, folder, fast=True, watch=watch).takes[0]
    size = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
    print(f"  {take.samples:,} samples, {size:,.0f} MB on disk, {take.summary}")
    print(f"  memory, most over first: {max(marks) / marks[0]:.2f}")
    return take.samples == round(3600 * hours * rate) and max(marks) < 1.1 * marks[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=8.0)
    parser.add_argument("--rate", type=float, default=250.0, help="samples a second in the long recording")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        passed = [
            speed(Path(scratch, "standard")),
            memory(Path(scratch, "long"), arguments.hours, arguments.rate),
        ]
    sys.exit(0 if all(passed) else 1)
