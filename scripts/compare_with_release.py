"""Fly the same scenarios with this checkout and with an installed release, and compare the bits.

    python -m venv release && release/bin/pip install "git+file://$PWD@72ca6ac"
    python scripts/compare_with_release.py release/bin/python FOLDER

The release's runs are kept in FOLDER and used again. Every array that the release stored must come
back unchanged, and so must every verdict's value. The exit status is 1 if one differs. With five
seeds or more, the verdicts' moves are also held against their spread over the release's seeds.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py

_FAULTS = """fault=[
    {kind = "outage", target = "sat1.star_tracker", start = "6 h", duration = "10 min"},
    {kind = "outage", target = "sat1.gnss", start = "6.5 h", duration = "5 min"},
    {kind = "spike", target = "sat1.accelerometer", start = "7 h", linear = [1e-5, 0, 0]},
    {kind = "degraded", target = "sat1.thruster2", start = "7.5 h", factor = 0.9},
    {kind = "storm", start = "8 h", duration = "15 min"}]"""
_DAILY_AP = ["--set", "environment.ap_history=false"]
"""The release knew no 3-hourly ap, and mistimed storms for that."""
CASES = {
    "inline": ["nggm-inline"],
    "pendulum": ["nggm-pendulum"],
    "mission": ["nggm-10-years", "--duration", "60 d"],
    **{f"goce-{law}": ["goce", "--set", f"gnc.controller={law}"] for law in ("emc", "mpc", "hinf")},
    "inline-faults": ["nggm-inline", "--duration", "10 h", "--set", _FAULTS],
    "goce-faults": ["goce", "--duration", "24 h", "--set", _FAULTS],
}


def fly(python: str, arguments: list[str], folder: Path) -> None:
    """Run one scenario, away from the checkout and PYTHONPATH: each Python has its dragfree."""
    command = [python, "-E", "-m", "cosim", "run", *arguments, "--out", str(folder)]
    done = subprocess.run(command, cwd=folder.parent, capture_output=True, text=True, check=False)
    if done.returncode not in (0, 1) or not (folder / "summary.json").exists():
        sys.exit(f"{folder.name}: {done.stderr}")


def contents(folder: Path) -> Iterator[tuple[str, object]]:
    """Yield the bytes of each stored array, and the value of each verdict, by name."""
    for name in ("signals.h5", "digest.h5"):
        with h5py.File(folder / name) as file:
            paths: list[str] = []
            file.visit(paths.append)
            for path in paths:
                if isinstance(file[path], h5py.Dataset):
                    yield f"{name}/{path}", file[path][...].tobytes()
    for verdict in json.loads((folder / "summary.json").read_text("utf-8"))["requirements"]:
        yield verdict["name"], verdict["value"]


def largest_move(found: dict[str, float], expected: dict[str, float]) -> str:
    """Say which verdict's value has moved most, against its size."""
    moves = {
        key: abs(found[key] / old - 1) for key, old in expected.items() if old and key in found
    }
    name = max(moves, key=moves.__getitem__, default=None)
    return f"verdicts move by at most {moves[name]:.1e} ({name});" if name and moves[name] else ""


def against_spread(flights: list[tuple[dict[str, float], dict[str, float]]]) -> str:
    """Compare each verdict's moves with its spread, given ours and the release's for each seed."""
    sizes = {}
    for name in flights[0][1]:
        pairs = [(ours[name], old[name]) for ours, old in flights if name in ours and name in old]
        if len(pairs) > 1 and (spread := statistics.stdev(old for _, old in pairs)):
            sizes[name] = statistics.fmean((new - old) ** 2 for new, old in pairs) ** 0.5 / spread
    name = max(sizes, key=sizes.__getitem__, default=None)
    if name is None:
        return "no verdict depends on the seed"
    return (
        f"root mean square move over the seeds' standard deviation: median "
        f"{statistics.median(sizes.values()):.2f}, at most {sizes[name]:.2f} ({name})"
    )


def verdicts(stored: dict[str, object]) -> dict[str, float]:
    """Leave out the arrays, and the verdicts that have no value."""
    return {name: value for name, value in stored.items() if isinstance(value, float)}


def main() -> int:
    """Print a line for each case and seed."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("release_python")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", default=["1", "2"])
    parser.add_argument(
        "--stored",
        action="store_true",
        help="fly the scenario.toml that the release stored, since built-ins may be retuned",
    )
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    failed = False
    for case in options.only:
        flights = []
        for seed in options.seeds:
            arguments = [*CASES[case], "--seed", seed]
            theirs = options.folder.absolute() / f"{case}-{seed}"
            if not theirs.exists():
                fly(str(Path(options.release_python).absolute()), arguments, theirs)
            with tempfile.TemporaryDirectory() as scratch:
                ours = Path(scratch, theirs.name)
                stored = [str(theirs / "scenario.toml")]
                fly(sys.executable, [*(stored if options.stored else arguments), *_DAILY_AP], ours)
                found, expected = dict(contents(ours)), dict(contents(theirs))
            differing = [name for name, value in expected.items() if found.get(name) != value]
            failed |= bool(differing)
            count = f"{len(expected) - len(differing)} of {len(expected)} the same"
            flights.append((verdicts(found), verdicts(expected)))
            moved = largest_move(*flights[-1])
            print(f"{theirs.name:18}{count};", moved, *differing[:4], flush=True)
        if len(flights) >= 5:
            print(f"{case}: {against_spread(flights)}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
