"""Fly the pair in Basilisk: what that costs Basilisk, and the day's verdicts beside our plant's.

    python benchmarks/in_basilisk.py [--only rate|day] [--rounds 9] [--out DIR]

It needs the extra `basilisk`. The simulation is that of examples/basilisk_world.py.
"""

import argparse
import fnmatch
import runpy
import statistics
import tempfile
from pathlib import Path

from timing import timed

import cosim

WORLD = runpy.run_path(str(Path(__file__).resolve().parents[1] / "examples" / "basilisk_world.py"))
SPAN_S = 400
LIKE_BASILISK = {
    "turbulence.density": 0,
    "turbulence.wind": [0, 0],
    "spacecraft.thermal_spread": 0,
    "environment.f107": WORLD["F107"],
    "environment.ap": WORLD["AP"],
}
ROWS = (
    *(f"sat?.linear_asd.{axis}" for axis in "xyz"),
    *(f"sat?.angular_asd.{axis}" for axis in ("roll", "pitch", "yaw")),
    *(f"sat?.pointing_asd.{axis}" for axis in ("pitch", "yaw")),
    "formation.distance",
)


def started(host: cosim.BasiliskHost, attached: bool = True):
    """Return an initialised simulation, with or without the host in it."""
    simulation, spacecraft = WORLD["build_world"](host.epoch)
    host.place(spacecraft)
    if attached:
        host.attach(simulation, spacecraft)
    simulation.InitializeSimulation()
    return simulation


def cpu_s(simulation, until_s: float) -> float:
    """Fly on, and return the CPU time of all threads."""
    simulation.ConfigureStopTime(round(until_s * 1e9))
    return timed(simulation.ExecuteSimulation)[1]


def rate(folder: Path, rounds: int) -> None:
    """Fly both simulations in turn, span by span. The first opens the FMUs, and is left out."""
    with cosim.BasiliskHost("nggm-inline", out=folder / "rate", report=False) as host:
        both = started(host, attached=False), started(host)
        costs = [[cpu_s(each, SPAN_S * k) for each in both] for k in range(1, rounds + 2)][1:]
    alone, hosted = (
        1e5 * statistics.median(column) / SPAN_S for column in zip(*costs, strict=True)
    )
    ratios = [without / with_us for without, with_us in costs]
    print(f"A tick takes {alone:.1f} us alone, and {hosted:.1f} us with dragfree.")
    print(f"Rate: {statistics.median(ratios):.0%} ({min(ratios):.0%} to {max(ratios):.0%})")


def day(folder: Path) -> None:
    """Print the worse satellite's verdict values, in Basilisk and on our plant."""
    with cosim.BasiliskHost("nggm-inline", out=folder / "basilisk") as host:
        cpu_s(started(host), host.duration)
    print(host.result, *host.result.summary["warnings"], sep="\n")
    results = {
        "Basilisk": host.result,
        "ours, like it": cosim.run("nggm-inline", set=LIKE_BASILISK, out=folder / "like"),
        "ours": cosim.run("nggm-inline", out=folder / "ours"),
    }
    print(f"\n{'':24}", *(f"{name:>14}" for name in results))
    for row in ROWS:
        worst = (
            max(result.verdicts[name].value for name in fnmatch.filter(result.verdicts, row))
            for result in results.values()
        )
        print(f"{row:24}", *(f"{value:14.3g}" for value in worst))
    drags = (result.figures["sat1.net_thrust_mean"].value for result in results.values())
    print(f"{'sat1.net_thrust_mean':24}", *(f"{value:14.3g}" for value in drags))


def main() -> None:
    """Run the parts that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("rate", "day"))
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--out", type=Path, help="keep the results in this folder")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.only != "day":
            rate(given.out or Path(scratch), given.rounds)
        if given.only != "rate":
            day(given.out or Path(scratch))


if __name__ == "__main__":
    main()
