"""The two methods against reference values, a separate gradient, and each other."""

import math

import numpy as np
import pytest
from scipy import special

from cosim.geoid import calibration, harmonics, lumped, recovery, sampling
from cosim.geoid.pairs import check_coverage, monthly_signal
from orbit.errors import InputError
from orbit.gravity.field import egm2008
from orbit.maths.earth import EARTH_GM
from orbit.maths.path import J2_RADIUS_SQUARED
from tests.orbit.independent_gravity import spherical_acceleration

DAY = 86400
HZ = np.geomspace(1e-9, 0.05, 2000)


def repeat_orbit(inclination_deg=89, orbits=487, days=31):
    """The mean elements of a repeat orbit under J2, to first order."""
    inclination, radius, rate = math.radians(inclination_deg), 6.7e6, 1.14e-3
    for _ in range(20):
        rate = -lumped.Pair(radius, inclination, 2e5, rate).node_rate * orbits / days
        drift = 1.5 * J2_RADIUS_SQUARED / radius**2 * (4 * math.cos(inclination) ** 2 - 1)
        radius = (EARTH_GM * ((1 + drift) / rate) ** 2) ** (1 / 3)
    return lumped.Pair(radius, inclination, 2e5, rate)


def white(pair, hz=HZ):
    """20 nm/sqrt(Hz) in the range, and 1e-11 m/s2/sqrt(Hz) in each accelerometer."""
    one = np.ones_like(hz)
    power = lumped.joined(pair, hz, 4e-16 * one, 2e-22 * one, 2e-22 * one)
    return lumped.Spectrum(hz, np.sqrt(power)[:, None])


def test_the_quick_method_gives_the_reference_values():
    # From a separate implementation of the same formula. They fit a solution to degree 96.
    pair = repeat_orbit()
    (errors,) = lumped.geoid_errors([(pair, white(pair))], 96, 30 * DAY)
    np.testing.assert_allclose(
        errors[[8, 28, 58, 88]], [0.199e-6, 0.166e-6, 0.301e-6, 0.847e-6], 0.02
    )


def test_two_equal_pairs_halve_the_variance_and_a_polar_one_closes_a_gap():
    polar, inclined = ((pair, white(pair)) for pair in (repeat_orbit(), repeat_orbit(65)))
    alone = lumped.geoid_errors([polar], 60, 30 * DAY)
    np.testing.assert_allclose(lumped.geoid_errors([polar] * 2, 60, 30 * DAY), alone / 2**0.5, 1e-9)
    with pytest.raises(lumped.SingularError):
        lumped.geoid_errors([inclined], 60, 30 * DAY)
    assert np.all(lumped.geoid_errors([polar, inclined], 60, 30 * DAY) < alone)


def test_the_design_matrix_is_the_gradient_of_the_textbook():
    rng, degree = np.random.default_rng(1), 60
    unknowns = rng.standard_normal(harmonics.unknowns_of(degree).stop)
    field = recovery.changed(egm2008(1), unknowns)
    leader = rng.standard_normal((3, 6))
    leader[:, 0] = 1e-3, 0, 1  # Nearly over the pole.
    leader *= 1.05 / np.linalg.norm(leader, axis=0)
    position = np.array([leader, leader + 0.02 * rng.standard_normal((3, 6))])
    pull = [[spherical_acceleration(field, field.radius * x) for x in sat.T] for sat in position]
    expected = sampling.projected(sampling.line_axes(position), np.transpose(pull, (0, 2, 1)))
    design = np.concatenate(list(recovery.design(position, degree)), axis=1)
    found = field.gm / field.radius**2 * unknowns @ design
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())


def test_a_map_is_the_sum_of_scipys_harmonics():
    unknowns = np.zeros(harmonics.unknowns_of(7).stop)
    unknowns[harmonics.unknowns_of(7).start + np.array([2, 7 + 3])] = 2.0, 5.0  # C72 and S73
    latitudes, longitudes = np.array([-1.0, 0.3]), np.array([0.1, 2.0, 4.0])
    y = [special.sph_harm_y(7, m, np.pi / 2 - latitudes[:, None], longitudes) for m in (2, 3)]
    # SciPy's have unit power on the whole sphere, and the Condon-Shortley sign.
    expected = math.sqrt(8 * math.pi) * (2 * y[0].real - 5 * y[1].imag)
    np.testing.assert_allclose(harmonics.on_grid(unknowns, latitudes, longitudes), expected, 1e-12)


def solved_and_quick(pair, degree):
    """Recover a field from ten days of noise on circular orbits."""
    step_s, count = 60, 14400
    time, position = step_s * np.arange(count + 4), []
    for angle in (pair.rate * time + sign * pair.half_angle for sign in (1, -1)):
        xy = np.cos(angle) + 1j * np.sin(angle) * math.cos(pair.inclination)
        xy *= np.exp(1j * pair.node_rate * time)
        position.append([xy.real, xy.imag, np.sin(angle) * math.sin(pair.inclination)])
    lines = np.fft.rfft(np.random.default_rng(2).standard_normal(len(time)))
    lines *= white(pair, np.fft.rfftfreq(len(time), step_s)).density[:, 0] / math.sqrt(2 * step_s)
    noise = calibration.right_side(pair, np.outer([1, 0, 0], np.fft.irfft(lines)), step_s)
    start = egm2008(2)
    position = np.array(position) * pair.radius / start.radius
    observed = recovery.Observed(pair, step_s, position, noise[None], calibration.burg(noise, 90))

    found = recovery.recover([observed], start, degree)

    (quick,) = lumped.geoid_errors([(pair, white(pair))], degree, count * step_s)
    formal = start.radius * np.sqrt(harmonics.sum_by_degree(found.variance))
    return found, formal, quick


def test_least_squares_on_circular_orbits_has_the_errors_of_the_quick_method():
    found, formal, quick = solved_and_quick(repeat_orbit(), 16)
    # The filter is estimated from 14,400 samples, and 285 unknowns scatter the mean by 8 %.
    np.testing.assert_allclose(formal, quick, rtol=0.07)
    assert np.mean(found.change**2 / found.variance) == pytest.approx(1, abs=0.25)


def test_the_quick_method_is_refused_from_where_sparse_tracks_make_it_hopeful():
    pair = repeat_orbit(orbits=47, days=3)
    check_coverage([pair], 23, 10, solve=False)
    np.testing.assert_allclose(*solved_and_quick(pair, 23)[1:], rtol=0.1)

    with pytest.raises(InputError, match="lower the degree to 23, or use --solve"):
        check_coverage([pair], 26, 10, solve=False)
    _, formal, quick = solved_and_quick(pair, 26)
    assert (formal / quick).max() > 1.5
    # A run's figure is only the sum.
    assert np.linalg.norm(formal) == pytest.approx(np.linalg.norm(quick), rel=0.07)


def test_the_monthly_signal_follows_graces_fields(reference_data):
    file = reference_data / "grace" / "csr_rl05_2005-2010_degree_amplitudes.csv"
    degree, _, signal, _ = np.loadtxt(file, delimiter=",", skiprows=1)[:34].T
    np.testing.assert_allclose(monthly_signal(degree), signal, rtol=0.35)
