"""Random benches with up to two faults, judged by the simulator's true state.

python benchmarks/safety.py [--cases 2000] [--first 50000] [--jobs 2]
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.safety.cases import draw
from tests.safety.violations import find_broken_limit, violations


def try_case(seed):
    case = draw(seed)
    with tempfile.TemporaryDirectory() as scratch:
        bench = case.play(folder := Path(scratch, "campaign"))
        found = violations(case, bench, folder)
    for text in found:
        print(f"seed {seed}: {text}", flush=True)
    ending = {None: "refused before anything moved", True: "safe state confirmed", False: "alarm"}
    outcome = ending[bench.runner.status.safe]
    if not case.onsets and find_broken_limit(case, bench):
        outcome = "ended by a limit that was really broken"
    counts = [f"{'with faults' if case.onsets else 'healthy'}: {outcome}"]
    counts += ["manual moves typed"] * len(case.moves) + ["manual moves refused"] * len(bench.refusals)
    return counts + ["a pole slipped"] * bench.slipped + ["VIOLATIONS"] * bool(found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first", type=int, default=50_000, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.cases)
    results = Parallel(options.jobs)(delayed(try_case)(seed) for seed in seeds)
    totals = Counter({"VIOLATIONS": 0, "a pole slipped": 0})
    totals.update(each for result in results for each in result)
    for name, count in sorted(totals.items()):
        print(f"{count:6}  {name}")
    sys.exit(bool(totals["VIOLATIONS"]))
