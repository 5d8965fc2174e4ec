"""Hold a day's drag and sunlight against satkit, and our air against flown data.

python benchmarks/drag_accuracy.py --peer-python PEERS/bin/python
"""

import argparse
import json
import math
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np
from scipy.signal import welch
from skyfield.api import wgs84

from cosim import propagate
from orbit.environment.atmosphere import (
    Wind,
    air_velocity_itrs,
    log_density,
    measured_velocity,
)
from orbit.environment.measured_air import read_density
from orbit.environment.space_weather import packaged_weather
from orbit.maths.earth import EARTH_GM
from orbit.readers.table import read_table
from orbit.spacecraft.surroundings import Turbulence
from orbit.time.almanac import SUN, almanac
from orbit.time.frames import itrs_from_gcrs
from orbit.time.timescales import DAY_S, Epoch

HERE = Path(__file__).resolve().parent
DAYS = (
    *("2021-03-20", "2024-05-09", "2024-05-10"),
    *("2003-10-29", "2003-11-20", "2015-03-17", "2018-08-26", "2024-10-10"),
    *("2002-01-05", "2009-06-15", "2014-07-20", "2019-12-01", "2023-07-03"),
)
RADIUS, TILT, AREA = 6678137.0, math.radians(89), 3.3e-3
STATE = [RADIUS, 0, 0, 0, *(math.sqrt(EARTH_GM / RADIUS) * f(TILT) for f in (math.cos, math.sin))]


def against_satkit(peer_python: str, peers: Path) -> None:
    """Print how far drag moves a satellite at 300 km in 24 h, in both programs."""
    cases = [
        {"epoch": f"{day}T00:00:00", "state": STATE, "degree": 32, "forces": forces}
        for day in DAYS
        for forces in ("gravity", "gravity,drag")
    ]
    cases.append(cases[0] | {"forces": "gravity,srp"})
    answer = subprocess.run(
        [peer_python, "-B", HERE / "satkit_cases.py", peers],
        input=json.dumps([case | {"times": [DAY_S], "area": AREA} for case in cases]),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    *pairs, lit = np.squeeze(json.loads(answer.stdout))
    ends = np.reshape(pairs, (len(DAYS), 2, 3))
    ours = propagate(**cases[-1], mass=1, area=AREA, reflectivity=1, duration=DAY_S).position[-1]
    print(
        f"sunlight: satkit {math.dist(lit, pairs[0]):.2f} m, ours {math.dist(ours, pairs[0]):.2f} m"
    )
    print("day          Ap   satkit, m  dragfree, m")
    for day, case, (free, theirs) in zip(DAYS, cases[1::2], ends, strict=True):
        # Without drag the two programs agree to a millimetre, so one coast serves both.
        body = {"mass": 1, "area": AREA, "drag_coefficient": 1}
        ours = propagate(**case, **body, duration=DAY_S, step=DAY_S).position[-1]
        moved = math.dist(theirs, free), math.dist(ours, free)
        ap = packaged_weather().indices(np.array([Epoch.parse(day).day]))[2, 0]
        print(f"{day} {ap:4.0f} {moved[0]:11.0f} {moved[1]:12.0f} {moved[1] / moved[0] - 1:+7.1%}")


def against_flight(path: Path) -> None:
    """Print flown over modelled density: its median, and the deviation of its logarithm."""
    table, weather = read_table(path, ("time", "density_kg_m3")), packaged_weather()
    epochs = [Epoch.parse(text) for text in table.texts("time")]
    days = np.array([epoch.day for epoch in epochs])
    seconds = DAY_S * days + [epoch.second for epoch in epochs]
    place = [table.numbers(name) for name in ("latitude_deg", "longitude_deg", "altitude_m")]
    position = wgs84.latlon(*place).itrs_xyz.m
    ratios = [
        np.log(table.numbers("density_kg_m3"))
        - log_density(0, seconds, position, weather.indices, storms)
        for storms in (None, weather)
    ]
    (_, mean_flux, ap), low = weather.indices(days), place[2] < 420e3
    print("samples                          n   daily Ap     3-hourly ap")
    for name, chosen in {
        "all": days > 0,
        "GOCE": np.array(table.texts("satellite")) == "goce",
        "below 420 km": low,
        "below 420 km, Ap >= 30": low & (ap >= 30),
        "below 420 km, mean F10.7 < 80": low & (mean_flux < 80),
    }.items():
        figures = (f"{np.exp(np.median(r[chosen])):.2f} {np.std(r[chosen]):.3f}" for r in ratios)
        print(f"{name:29} {chosen.sum():4}   {'   '.join(figures)}")


def short_term(folder: Path) -> None:
    """Print flown density spectra beside our turbulence, and GOCE's crosswind beside ours."""
    frequencies, ours = np.array([2e-3, 5e-3, 10e-3]), Turbulence()
    shape = [np.prod(np.hypot(1, f / np.array(ours.corners))) for f in frequencies]
    print(
        "relative density at 2, 5, 10 mHz; ours:",
        (ours.density * shape[1] / np.array(shape)).round(2),
    )
    for path in sorted(folder.glob("*density_[3w]*")):
        _, seconds, values = read_density(path)
        rate = 1 / np.median(np.diff(seconds))
        f, power = welch(np.log(values[:, 0]), rate, "blackmanharris", min(len(seconds), 512))
        bands = (power[np.abs(np.log(f[1:] / centre)).argsort()[:9] + 1] for centre in frequencies)
        print(f"  {path.name}:", np.sqrt([band.mean() for band in bands]).round(2))

    path = folder / "goce_density_wind_2013-10-15_one_orbit.csv"
    table, (epoch, seconds, values) = read_table(path, ("utc",)), read_density(path)
    place = [table.numbers(name) for name in ("latitude_deg", "longitude_deg", "altitude_m")]
    position = wgs84.latlon(*place).itrs_xyz.m
    sun = np.einsum("nij,nj->in", itrs_from_gcrs(epoch, seconds), almanac(epoch, seconds)[:, SUN])
    across = np.cross(position, np.gradient(position, seconds, axis=1), axis=0).T
    winds = []
    for at, to_sun, (_, east, north) in zip(position.T, sun.T, values, strict=True):
        at, pole = ca.DM(at), ca.DM([0, 0, 1])
        both = (
            measured_velocity(at, pole, east, north),
            air_velocity_itrs(at, ca.DM(to_sun), Wind()),
        )
        winds.append((ca.horzcat(*both) - measured_velocity(at, pole, 0, 0)).full())
    flown, model = np.einsum("njk,nj->kn", winds, across) / np.linalg.norm(across, axis=1)
    print(
        f"crosswind, RMS: flown {np.sqrt(np.mean(flown**2)):.0f} m/s, ours "
        f"{np.sqrt(np.mean(model**2)):.0f} m/s, correlation {np.corrcoef(flown, model)[0, 1]:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path, default=HERE.parents[1] / "shared")
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has satkit")
    arguments = parser.parse_args()
    against_flight(arguments.shared / "data/flown/tudelft_density_samples_2000-2024.csv")
    short_term(arguments.shared / "data/flown")
    against_satkit(arguments.peer_python, arguments.shared / "peers")
