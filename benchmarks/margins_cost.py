"""The CPU time of a run's stability verdicts, over that of its flight.

python benchmarks/margins_cost.py [SCENARIO] [--repeats 5]

The first run of a process also imports SciPy and loads the Jacobians, as `dragfree run` must. The
later ones cost what each run of a campaign does. Start it twice, so that the build cache is warm.
"""

import argparse
import time

from cosim.planning.planner import load_scenario, plan
from cosim.simulation.simulate import simulate
from cosim.simulation.stability import StabilityJudge

spent_s = []


def timed(method):
    """Return the method, with the CPU time of each call added to `spent_s`."""

    def call(*arguments):
        start_s = time.process_time()
        result = method(*arguments)
        spent_s.append(time.process_time() - start_s)
        return result

    return call


def main() -> None:
    """Print each run's times."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", nargs="?", default="nggm-inline")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    StabilityJudge.look, StabilityJudge.conclude = map(
        timed, (StabilityJudge.look, StabilityJudge.conclude)
    )
    for seed in range(1, options.repeats + 1):
        start_s = time.process_time() if seed > 1 else 0.0
        scenario = load_scenario(options.scenario, {"seed": seed})
        planned, flying_s = plan(scenario), time.process_time()
        simulate(planned, scenario)
        margins_s, end_s = sum(spent_s), time.process_time()
        flight_s, whole_s = end_s - flying_s - margins_s, end_s - start_s - margins_s
        print(
            f"run {seed}: margins {margins_s:.2f} s, or {margins_s / flight_s:.2f} of the flight's "
            f"{flight_s:.2f} s, and {margins_s / whole_s:.2f} with start-up and planning"
        )
        spent_s.clear()


if __name__ == "__main__":
    main()
