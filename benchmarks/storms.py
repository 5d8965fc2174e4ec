"""Fly `nggm-inline` through two measured storms, as measured and scaled to its own height.

python benchmarks/storms.py [--duration "24 h"]
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from skyfield.api import wgs84

import cosim
from orbit.environment.atmosphere import log_density
from orbit.environment.measured_air import read_density
from orbit.environment.space_weather import packaged_weather
from orbit.time.timescales import DAY_S, Epoch

# The file, a start some hours before the storm, and about the height at which it was measured.
STORMS = (
    ("density_30s_CHAMP_2003-11-20.csv", "2003-11-20T03:00:17", 400e3),
    ("density_30s_GRACE-FO-A_2024-05-11.csv", "2024-05-10T12:00:12", 490e3),
)
NGGM_M = 356e3
"""Its mean height above the ellipsoid is 345 km and half the flattening, roughly."""


def scale_to_nggm(epoch: Epoch, height_m: float) -> float:
    """Return the model's density at NGGM's height over that at another, on a polar day's track."""
    seconds, weather = epoch.second + np.arange(0, DAY_S, 60), packaged_weather()
    latitude, longitude = np.degrees(np.arcsin(np.sin(seconds / 870))), seconds % 360
    low, high = (
        np.exp(log_density(epoch.day, seconds, place, weather.indices, weather)).mean()
        for place in (wgs84.latlon(latitude, longitude, h).itrs_xyz.m for h in (NGGM_M, height_m))
    )
    return round(low / high, 1)


def fly(path: Path, epoch: Epoch, scale: float, duration: str) -> None:
    """Print the error of the replay, the peaks, and the requirements that fail."""
    settings = {"environment.density_file": path, "environment.density_scale": scale}
    with tempfile.TemporaryDirectory() as out:
        settings |= {"epoch": str(epoch), "duration": duration}
        flown = cosim.run("nggm-inline", set=settings, out=out, report=False)
        density, drag = flown["environment1/density"], flown["sat1/drag_acceleration"]
        saturated, thrust = flown["gnc1/saturated"].values, flown["sat1/thrust"].values
    first, seconds, values = read_density(path)
    _, ours, theirs = np.intersect1d(
        density.time.round(), (seconds - epoch.seconds_since(first)).round(), return_indices=True
    )
    miss = density.values.ravel()[ours] / (scale * values[theirs, 0]) - 1
    print(
        f"{path.name} x {scale:g}: replay {np.sqrt(np.mean(miss**2)):.1e} RMS over {len(miss)} "
        f"rows, peak drag {np.abs(drag.values).max():.2e} m/s2, peak thrust "
        f"{1e3 * thrust.max():.2f} mN, saturated {np.mean(saturated > 0):.1%} of the time"
    )
    tightest = min(flown.verdicts.values(), key=lambda verdict: verdict.margin or np.inf)
    failed = [verdict.name for verdict in flown.verdicts.values() if verdict.verdict != "pass"]
    print(f"  least margin {tightest.margin:.2f} ({tightest.name}); not passed: {failed}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    parser.add_argument("--duration", default="24 h")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cosim.DataWarning)
    for name, start, height_m in STORMS:
        for scale in (1.0, scale_to_nggm(Epoch.parse(start), height_m)):
            fly(
                arguments.shared / "data/flown" / name,
                Epoch.parse(start),
                scale,
                arguments.duration,
            )
