"""Hold the density and field that `sat` reads against direct calls of pymsis and ppigrf.

    python benchmarks/environment_accuracy.py [KEY=VALUE]...

Flies `nggm-inline` for 24 h from noon, exactly over the poles, and evaluates the published cubics
between their joins. The references use skyfield's own frames.
"""

import datetime
import sys

import numpy as np
import ppigrf
import pymsis
from scipy.signal import periodogram
from skyfield.api import load, wgs84
from skyfield.framelib import itrs
from skyfield.nutationlib import iau2000b_radians
from skyfield.positionlib import Geocentric
from skyfield.units import Distance

from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from orbit.environment.atmosphere import CROSSFADE_S
from orbit.environment.space_weather import AP_FADE_S, packaged_weather

settings = {"epoch": "2022-09-20T12:00:00", "orbit.inclination": "90 deg"}
flight = plan(load_scenario("nggm-inline", settings | dict(a.split("=", 1) for a in sys.argv[1:])))
probes = {
    "position": Probe("orbit1", "position", 20),
    "velocity": Probe("orbit1", "velocity", 20),
    "density": Probe("environment1", "density_polynomial", 100),
    "field": Probe("environment1", "magnetic_field_polynomial", 100),
}
with open_master(flight.system, list(probes.values())) as master:
    chunk = master.advance(864_000)
    rows = {name: chunk[probe].copy() for name, probe in probes.items()}


def every_two_seconds(cubics):
    """Evaluate a row of cubics for each 10 s, as `sat` does."""
    terms = np.moveaxis(cubics.reshape(len(cubics), 4, -1), 1, 0)
    values = np.polynomial.polynomial.polyval(np.arange(5) / 5, terms)
    return values.transpose(0, 2, 1).reshape(5 * len(cubics), -1)


def spectrum(density):
    """Return frequencies and the amplitude spectral density, relative to the mean."""
    frequency, power = periodogram(density / density.mean(), 0.5, "blackmanharris")
    return frequency, np.sqrt(power)


position, date = rows["position"], flight.epoch.date
seconds = flight.epoch.second + 2.0 * np.arange(len(position))
times = load.timescale(builtin=True).utc(date.year, date.month, date.day, 0, 0, seconds)
times._nutation_angles_radians = iau2000b_radians(times)  # The full series needs gigabytes.
place = Geocentric(Distance(m=position.T).au, t=times)
ground = wgs84.geographic_position_of(place)
polar = np.abs(ground.latitude.degrees) > 89
print(f"highest latitude: {np.abs(ground.latitude.degrees).max():.3f} deg")

f107, mean, ap = packaged_weather().indices(flight.epoch.day + (seconds // 86400).astype(int))
where = ground.longitude.degrees, ground.latitude.degrees, ground.elevation.km
dates = np.datetime64(date) + seconds.astype("timedelta64[s]")
slot = 8 * (flight.epoch.day - packaged_weather().first_day) + (seconds // 10800).astype(int)
past = packaged_weather().three_hourly.ravel()[slot[:, None] - np.arange(20)]
aps = np.c_[ap, past[:, :4], past[:, 4:12].mean(axis=1), past[:, 12:].mean(axis=1)]
direct = pymsis.calculate(dates, *where, f107, mean, aps, version=0, geomagnetic_activity=-1)[:, 0]
density = every_two_seconds(rows["density"])[:, 0]
miss = 100 * np.abs(density / direct - 1)
plain = (seconds + CROSSFADE_S / 2) % 86400 > CROSSFADE_S
plain &= (seconds + AP_FADE_S / 2) % 10800 > AP_FADE_S
print(
    f"density against pymsis: rms {np.sqrt(np.mean(miss[plain] ** 2)):.3f} %, largest "
    f"{miss[plain].max():.3f} %, within 1 deg of a pole {miss[plain & polar].max():.3f} %; "
    f"in the fades {miss[~plain].max():.1f} %"
)
(frequency, ours), (_, stepping) = spectrum(density), spectrum(direct.astype(float))
for low, high in ((1e-3, 3e-3), (3e-3, 0.01), (0.01, 0.1)):
    band = (frequency >= low) & (frequency <= high)
    print(
        f"highest relative density from {low * 1e3:g} to {high * 1e3:g} mHz: "
        f"{ours[band].max():.1e} /sqrt(Hz); plain pymsis {stepping[band].max():.1e}"
    )

some = (np.arange(len(position)) % 11 == 0) | polar
latitude, longitude, radius = place.frame_latlon(itrs)
middle = datetime.datetime.combine(date, datetime.time()) + datetime.timedelta(
    seconds=seconds.mean()
)
local = ppigrf.igrf_gc(
    radius.km[some], 90 - latitude.degrees[some], longitude.degrees[some], middle
)
up = (place.frame_xyz(itrs).km / radius.km)[:, some]
east = np.array([-np.sin(longitude.radians), np.cos(longitude.radians), 0 * seconds])[:, some]
field_itrs = local[0] * up + local[1] * np.cross(east, up, axis=0) + local[2] * east
field = np.einsum("ijn,in->nj", itrs.rotation_at(times)[..., some], field_itrs)
miss = np.linalg.norm(1e9 * every_two_seconds(rows["field"])[some] - field, axis=1)
print(
    f"field against ppigrf: rms {np.sqrt(np.mean(miss**2)):.1f} nT, largest {miss.max():.1f} nT, "
    f"within 1 deg of a pole {miss[polar[some]].max():.1f} nT"
)
