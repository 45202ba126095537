"""How the window filter's time grows with the record, on a four-state model.

    python benchmarks/fractional_scaling.py

Exits with 1 unless the growth is linear and 100,000 samples take under 10 s.
"""

import sys
import time
import timeit

import numpy as np
from fractional_examples import LOW_ORDERS, network

from labkit.estimators.fractional import WindowFilter

LENGTHS = (12_500, 25_000, 50_000, 100_000)


def seconds(system, y, u):
    """The best of three in processor time, which a busy machine disturbs less than the clock's."""
    return min(
        timeit.repeat(lambda: WindowFilter(system).run(y, u), timer=time.process_time, number=1, repeat=3)
    )


def main():
    u, passed = np.sin(0.1 * np.arange(LENGTHS[-1]))[:, None], True
    print(f"{'memory':<10}" + "".join(f"{length:>10,}" for length in LENGTHS) + "   growth")
    for memory in (50, 200, None):
        system = network(LOW_ORDERS).with_memory(memory)
        y = system.simulate(u, seed=0).y
        times = [seconds(system, y[:length], u[:length]) for length in LENGTHS]
        power = np.polyfit(np.log(LENGTHS), np.log(times), 1)[0]
        print(
            f"{memory or 'unlimited':<10}"
            + "".join(f"{t:>8.2f} s" for t in times)
            + f"   samples^{power:.2f}"
        )
        passed &= power < 1.15 and times[-1] < 10
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
