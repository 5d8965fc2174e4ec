"""Fly two lags in a row as a Model Exchange FMU, and compare them with their closed form.

    python benchmarks/model_exchange.py

The input is random and jumps in every period. An error is the largest difference in either state,
over that state's largest value, for signals from 1e-12 to 1e6 and periods from 0.1 s to an orbit.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from tests.cosim.simulation.master.small_fmu import alone, fitted
from tests.cosim.simulation.master.test_model_exchange import exact_lags, lags

LIMIT = 1e-6
SIZES = (1e-12, 1e-9, 1e-3, 1e6)
PERIODS_S = (0.1, 1, 10, 5500)
SECOND_LAGS_S = (3e-6, 0.03, 900)


def main() -> int:
    """Print the worst error for each time constant, and return 1 if any passes the limit."""
    with tempfile.TemporaryDirectory() as folder:
        member = fitted(lags(Path(folder), 2))
    shape, worst = np.random.default_rng(0).normal(1, 1, 100), 0.0
    for first_s in 10.0 ** np.arange(-6, 4):
        errors = []
        for size, period_s, second_s in itertools.product(SIZES, PERIODS_S, SECOND_LAGS_S):
            inputs = size * shape
            found = alone(member, ["x", "y"], inputs, period_s, first=first_s, second=second_s)
            exact = exact_lags(inputs, first_s, second_s, period_s)
            errors.append((np.abs(found - exact) / np.abs(exact).max(axis=0)).max())
        print(f"time constant {first_s:6g} s: within {max(errors):.1e}", flush=True)
        worst = max(worst, *errors)
    return int(not worst < LIMIT)


if __name__ == "__main__":
    sys.exit(main())
