"""Hold `propagate` against Orekit, the flown GRACE-FO orbits, and satkit on other orbits and dates.

python benchmarks/orbit_accuracy.py --peer-python PEERS/bin/python
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

from cosim.studies.propagate.api import propagate
from orbit.gravity.field import EARTH_GM, egm2008
from orbit.maths.earth import EQUATORIAL_RADIUS_M
from orbit.motion.integrator import Coast
from orbit.time.timescales import Epoch

HERE = Path(__file__).resolve().parent
BODIES = "gravity,sunmoon"

# Epoch, perigee and apogee in km, inclination in degrees, degree of gravity, forces.
OTHER_ORBITS = (
    ("2016-12-31T12:00:00", 345, 345, 89.0, 32, BODIES),
    ("2015-06-30T23:30:00", 420, 425, 51.6, 32, BODIES),
    ("2012-07-05T06:00:00", 255, 255, 96.7, 70, BODIES),
    ("1998-03-01T00:00:00", 800, 800, 98.6, 32, BODIES),
    ("2024-02-29T18:00:00", 500, 500, 0.0, 32, "gravity"),
    ("2025-08-10T03:00:00", 300, 300, 90.0, 70, BODIES),
    ("2023-11-05T00:00:00", 200, 200, 140.0, 32, BODIES),
    ("2020-01-01T00:00:00", 200, 1950, 63.4, 32, BODIES),
    ("2019-05-20T00:00:00", 250, 35786, 27.0, 32, BODIES),
    ("2021-03-20T00:00:00", 345, 345, 89.0, 32, "gravity,sunmoon,tides"),
)


def read(path: Path) -> tuple[str, np.ndarray]:
    """Return the epoch and the rows of a reference orbit."""
    lines = path.read_text("ascii").splitlines()
    epoch = next(line.split()[-1] for line in lines if "# epoch_utc" in line)
    return epoch, np.loadtxt([line for line in lines if line[0].isdigit()], delimiter=",")


def follow(path: Path, duration_s: float, **options: object) -> tuple[np.ndarray, np.ndarray]:
    """Return our positions from a reference's first state, and the reference's."""
    epoch, rows = read(path)
    ours = propagate(
        state=rows[0, 1:], epoch=epoch, duration=duration_s, step=rows[1, 0], **options
    ).position
    return ours, rows[: len(ours), 1:4]


def worst(a: np.ndarray, b: np.ndarray) -> float:
    """Return the largest distance between two tracks."""
    return float(np.linalg.norm(a - b, axis=1).max())


def state_at_perigee(perigee_km: float, apogee_km: float, inclination: float) -> list[float]:
    """Return a state whose node and perigee are at no special angle."""
    low, high = (EQUATORIAL_RADIUS_M + 1e3 * height for height in (perigee_km, apogee_km))
    speed = np.sqrt(2 * EARTH_GM * high / (low * (low + high)))
    turn = Rotation.from_euler("ZXZ", [70.0, inclination, 25.0], degrees=True)
    return turn.apply([[low, 0.0, 0.0], [0.0, speed, 0.0]]).ravel().tolist()


def against_references(data: Path) -> None:
    """Print the misses against Orekit and GRACE-FO."""
    for name, forces in (("nggm345_grav32", "gravity"), ("nggm345_grav32_sunmoon", BODIES)):
        miss = worst(*follow(data / "oracle" / f"{name}.csv", 86400.0, forces=forces))
        print(f"Orekit, 24 h, {forces}: {1e3 * miss:.2f} mm")
    cases = (32, BODIES), (70, "gravity"), (70, BODIES), (120, BODIES), (120, f"{BODIES},tides")
    for degree, forces in cases:
        (c, true_c), (d, true_d) = (
            follow(path, 21600.0, degree=degree, forces=forces)
            for path in sorted((data / "real").glob("gracefo_*.csv"))
        )
        ranges = np.linalg.norm(c - d, axis=1) - np.linalg.norm(true_c - true_d, axis=1)
        print(
            f"GRACE-FO, 6 h, degree {degree}, {forces}: C {worst(c, true_c):.1f} m, "
            f"D {worst(d, true_d):.1f} m, range {np.abs(ranges).max():.3f} m"
        )


def against_kepler() -> None:
    """Print the integrator's own error over a year, on a circle about a point mass."""
    state = state_at_perigee(345, 345, 89.0)
    flown = propagate(
        state=state, epoch="2022-01-01", duration="365 d", step="1 d", degree=0, forces="gravity"
    )
    rate = np.linalg.norm(state[3:]) / np.linalg.norm(state[:3])
    angle = rate * flown.time[:, None]
    miss = worst(flown.position, np.cos(angle) * state[:3] + np.sin(angle) * state[3:] / rate)
    print(f"Kepler, 365 d: {miss:.3f} m")


def against_satkit(peer_python: str, peers: Path) -> None:
    """Print the misses against satkit over 24 h."""
    times = np.arange(0.0, 86401.0, 600.0).tolist()
    cases = [
        {"epoch": epoch, "state": state_at_perigee(*shape), "degree": degree, "forces": forces}
        for epoch, *shape, degree, forces in OTHER_ORBITS
    ]
    answer = subprocess.run(
        [peer_python, "-B", HERE / "satkit_cases.py", peers],
        input=json.dumps([case | {"times": times} for case in cases]),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    for row, case, theirs in zip(OTHER_ORBITS, cases, json.loads(answer.stdout), strict=True):
        ours = propagate(**case, duration=times[-1], step=times[1]).position
        print(f"satkit, 24 h, {row}: {1e3 * worst(ours, np.array(theirs)):.2f} mm")
        if "tides" in case["forces"]:
            with mock.patch("orbit.gravity.forces._K1_CORRECTION", 0.0):  # satkit has no such term.
                coast = Coast(egm2008(case["degree"]), Epoch.parse(case["epoch"]), tides=True)
                ours = coast.track(case["state"], 15.0, 5760)[::40, :3]
            print(f"  without the K1 correction: {1e3 * worst(ours, np.array(theirs)):.2f} mm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path, default=HERE.parents[1] / "shared")
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has satkit")
    arguments = parser.parse_args()
    against_references(arguments.shared / "data")
    against_kepler()
    against_satkit(arguments.peer_python, arguments.shared / "peers")
