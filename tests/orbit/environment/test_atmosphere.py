import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymsis
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyfield.api import wgs84

from orbit.environment.atmosphere import geodetic, log_density
from orbit.environment.space_weather import ROW, SpaceWeather


def fixed(*indices):
    return lambda days: np.outer(indices, np.ones(len(days)))


@given(latitude=st.floats(-90, 90), longitude=st.floats(-179, 179), height=st.floats(1e5, 2e6))
def test_geodetic_coordinates_undo_skyfields(latitude, longitude, height):
    position = wgs84.latlon(latitude, longitude, height).itrs_xyz.m
    *angles, altitude = geodetic(position)
    np.testing.assert_allclose(np.degrees(angles), [longitude, latitude], rtol=0, atol=1e-6)
    assert altitude == pytest.approx(height, abs=0.01)


@pytest.mark.parametrize("indices", [(400, 400, 400), (400, 70, 400), (50, 50, 400), (50, 50, 0)])
def test_density_is_positive_at_the_limits_of_the_indices(indices):
    generator = np.random.default_rng(1)
    direction = generator.normal(size=(3, 10_000))
    position = (
        direction / np.linalg.norm(direction, axis=0) * generator.uniform(6.44e6, 6.55e6, 10_000)
    )
    density = np.exp(log_density(59000, np.linspace(0, 3.2e7, 10_000), position, fixed(*indices)))
    assert ((density > 1e-11) & (density < 1e-3)).all()


def test_density_is_positive_under_the_strongest_history():
    rows = np.array([(59000 + k, 400, 400, 400, False, *[400] * 8) for k in range(366)], dtype=ROW)
    weather, generator = SpaceWeather(rows, "test"), np.random.default_rng(1)
    direction = generator.normal(size=(3, 10_000))
    position = (
        direction / np.linalg.norm(direction, axis=0) * generator.uniform(6.44e6, 7e6, 10_000)
    )
    seconds = np.linspace(0, 3.1e7, 10_000)
    assert np.isfinite(log_density(59000, seconds, position, weather.indices, weather)).all()


@pytest.mark.parametrize("midnight", [59293, 59580], ids=["equinox", "new year"])
def test_the_day_number_makes_no_step_at_midnight(midnight):
    position = np.tile([[6723e3], [0.0], [0.0]], 4)
    values = log_density(midnight, np.array([-1.5, -0.5, 0.5, 1.5]), position, fixed(120, 120, 13))
    # The plain model steps by 3e-3 at the equinox; single precision leaves a few 1e-6.
    assert np.abs(np.diff(values, 2)).max() < 1e-5


def test_pymsis_works_from_a_folder_that_is_not_ascii(tmp_path):
    package, folder = Path(pymsis.__file__).parent, tmp_path / "José"
    for part in package.parent.glob("pymsis*"):
        shutil.copytree(part, folder / part.name)
    code = (
        "import numpy as np, pymsis; from orbit.environment.atmosphere import log_density;"
        "assert not pymsis.__file__.isascii();"
        "print(*log_density(59000, np.array([4e4]), np.full((3, 1), 3.9e6), "
        "lambda days: np.full((3, 1), 99.0)))"
    )
    environment = os.environ | {"PYTHONPATH": str(folder)}
    shown = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert float(shown) == log_density(
        59000, np.array([4e4]), np.full((3, 1), 3.9e6), fixed(99, 99, 99)
    )
