"""Gravity and Earth orientation by other routes than the product's: SciPy, and plain skyfield."""

import functools
from importlib.resources import files

import numpy as np
from scipy.special import sph_legendre_p_all
from skyfield.api import load
from skyfield.data import iers
from skyfield.jpllib import SpiceKernel

from orbit.gravity.field import EARTH_GM, GravityField


def spherical_acceleration(field, position):
    """The textbook gradient in radius, colatitude and longitude, less the central term."""
    x, y, z = position
    r, colatitude, longitude = (
        np.hypot(np.hypot(x, y), z),
        np.arctan2(np.hypot(x, y), z),
        np.arctan2(y, x),
    )
    size = field.degree + 1
    n, m = np.arange(size)[:, None], np.arange(size)
    # SciPy normalises over the sphere and includes the Condon-Shortley phase.
    to_geodesy = (-1.0) ** m * np.sqrt(4 * np.pi * np.where(m == 0, 1, 2))
    value, slope = sph_legendre_p_all(size - 1, size - 1, colatitude, diff_n=1)[..., :size]
    scale = to_geodesy * field.gm / r**2 * (field.radius / r) ** n * (n > 0)
    cos, sin = np.cos(m * longitude), np.sin(m * longitude)
    wave, turning = (
        field.cosine * cos + field.sine * sin,
        m * (field.sine * cos - field.cosine * sin),
    )
    up = np.asarray(position) / r
    east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
    return (
        -np.sum(scale * (n + 1) * value * wave) * up
        + np.sum(scale * slope * wave) * np.cross(east, up)
        + np.sum(scale * value * turning) / np.sin(colatitude) * east
    )


def kaula_field(degree, seed):
    """A random field whose coefficients fall off as the Earth's do."""
    n = np.maximum(np.arange(degree + 1), 1)[:, None]
    draws = np.random.default_rng(seed).normal(size=(2, degree + 1, degree + 1))
    cosine, sine = np.tril(1e-5 / n**2 * draws)
    cosine[:2], sine[:2], sine[:, 0] = 0.0, 0.0, 0.0
    cosine[0, 0] = 1.0
    return GravityField(EARTH_GM, 6378136.3, cosine, sine)


@functools.cache
def skyfield_timescale():
    """Skyfield's built-in UT1 and leap seconds, with polar motion from its own reader."""
    timescale = load.timescale(builtin=True)
    with (files("astropy_iers_data") / "data" / "finals2000A.all").open("rb") as stream:
        iers.install_polar_motion_table(timescale, iers.parse_x_y_dut1_from_finals_all(stream))
    return timescale


def skyfield_times(epoch, seconds):
    start = skyfield_timescale().utc(*epoch.date.timetuple()[:3], 0, 0, epoch.second)
    return start.ts.tt_jd(start.whole, start.tt_fraction + np.asarray(seconds) / 86400)


def sun_and_moon(times):
    kernel = SpiceKernel(str(files("skyfield_data") / "data" / "de421.bsp"))
    places = [(kernel[name] - kernel["earth"]).at(times).position.m.T for name in ("sun", "moon")]
    kernel.close()
    return places


def gfc_text(field, header="", by_order=False):
    """The field as a plain ICGEM file."""
    rows = [(n, m) for n in range(field.degree + 1) for m in range(n + 1)]
    rows.sort(key=lambda row: row[::-1] if by_order else row)
    return (
        f"product_type gravity_field\nearth_gravity_constant {field.gm!r}\n"
        f"radius {field.radius!r}\nmax_degree {field.degree}\n{header}end_of_head ===\n"
    ) + "".join(
        f"gfc {n:4} {m:4} {field.cosine[n, m]:.16e} {field.sine[n, m]:.16e}\n" for n, m in rows
    )
