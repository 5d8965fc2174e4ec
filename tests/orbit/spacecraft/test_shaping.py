"""The fit of a shaping filter, judged by the impulse response of the equations that fly it."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from orbit.readers.curve import Curve
from orbit.spacecraft import shaping

CURVES = {
    "slope and floor": [(3e-4, 1e-4), (0.03, 1e-6)],
    "half a slope": [(1e-4, 30), (0.1, 1)],
    "bowl": [(1e-4, 1e3), (3e-3, 1), (0.05, 1), (1, 400)],
    "bump": [(1e-4, 100), (3e-3, 3), (0.01, 3), (0.02, 12), (0.04, 3), (0.2, 3), (2, 100)],
    "narrow bump": [(1e-4, 30), (0.01, 1), (0.025, 1), (0.03, 5), (0.036, 1)],
}
BAND_HZ = np.geomspace(1e-3, 0.1, 700)


def fit(points, step_s):
    curve = Curve(*zip(*points, strict=True))
    return curve, shaping.fit(curve, np.array(curve.frequencies), step_s)


def as_scipy(found):
    sections = np.reshape(found.sections, (-1, 4))
    return np.insert(sections, [0, 2], 1.0, axis=1)


@pytest.mark.parametrize("step_s", [0.1, 1.0])
@pytest.mark.parametrize("name", CURVES)
def test_the_filter_is_within_a_tenth_of_its_curve_all_through_the_band(name, step_s):
    curve, found = fit(CURVES[name], step_s)
    response = signal.sosfreqz(as_scipy(found), BAND_HZ, fs=1 / step_s)[1]
    density = found.gain * np.sqrt(2 * step_s) * np.abs(response)
    np.testing.assert_allclose(density, curve(BAND_HZ), rtol=0.1)
    np.testing.assert_allclose(found.density(BAND_HZ, step_s), density, rtol=1e-6)


def test_each_channel_runs_its_own_filter_as_scipy_does():
    filters = [fit(CURVES[name], 1.0)[1] for name in ("bowl", "half a slope")]
    shaper = shaping.Shaper(
        ca.DM([f.gain for f in filters]), ca.DM(sum((f.sections for f in filters), ()))
    )
    draws, memory, rows = np.random.default_rng(1).normal(size=(50, 2)), (ca.DM.zeros(2),) * 12, []
    for row in draws:
        value, memory = shaping.add_noise(5.0, 1, memory, shaper, ca.DM(row))
        rows.append(value.full().ravel())
    expected = [
        5 + f.gain * signal.sosfilt(as_scipy(f), draws[:, k]) for k, f in enumerate(filters)
    ]
    np.testing.assert_allclose(np.transpose(rows), expected, rtol=1e-9)


def test_turning_waves_keep_the_phase_and_size_of_their_sines():
    lines, waves = shaping.Lines(ca.DM([0.013, 4.9])), ca.SX.sym("waves", 4)
    step = ca.Function("step", [waves], [shaping.turn_waves(waves, lines, 0.1)])
    angles = 2 * np.pi * np.array([0.013, 4.9]) * 1234.5
    turned = step.fold(12345)([1, 1, 0, 0]).full().ravel()
    np.testing.assert_allclose(turned, np.r_[np.cos(angles), np.sin(angles)], rtol=0, atol=1e-10)


@settings(max_examples=6)
@given(st.dictionaries(st.floats(-7, 2), st.floats(-20, 3), min_size=2, max_size=8))
def test_any_curve_gives_a_finite_and_stable_filter(logs):
    points = {10**f: 10**v for f, v in sorted(logs.items())}
    _, found = fit(points.items(), 0.1)
    _, _, a1, a2 = np.reshape(found.sections, (-1, 4)).T
    assert 0 < found.gain < np.inf
    assert ((np.abs(a2) < 1) & (np.abs(a1) < 1 + a2)).all()


@pytest.mark.parametrize("seed", range(4))
def test_each_narrow_line_is_flown_with_its_power(seed):
    """A Gaussian line of height h and deviation s in power has the area h s sqrt(2 pi)."""
    random = np.random.default_rng(seed)
    centres = np.geomspace(2e-3, 2, 4) * random.uniform(0.7, 1.4, 4)
    widths, heights = centres * 10 ** random.uniform(-4, -2.3, 4), 10 ** random.uniform(3, 6, 4)
    near = (centres + widths * np.linspace(-7, 7, 99)[:, None]).ravel()
    frequency = np.union1d(np.geomspace(1e-4, 5, 300), near)
    peaks = heights * np.exp(-(((frequency[:, None] - centres) / widths) ** 2) / 2)
    _, found = fit(zip(frequency, np.sqrt(1 + peaks.sum(axis=1)), strict=True), 0.1)
    for centre, area in zip(centres, heights * widths * np.sqrt(2 * np.pi), strict=True):
        flown = sum(a**2 / 2 for f, a in found.lines if abs(f / centre - 1) < 0.01)
        assert flown == pytest.approx(area, rel=0.03, abs=0.016 * centre)
    np.testing.assert_allclose(found._replace(lines=()).density(BAND_HZ, 0.1), 1, rtol=0.1)


def test_a_ragged_measured_spectrum_keeps_its_mean_power():
    """Fitted by its logarithm alone, such a periodogram would be flown a quarter too low."""
    frequency = np.arange(1, 20000) * 2.5e-4
    power = np.random.default_rng(1).exponential(size=frequency.size)
    _, found = fit(zip(frequency, np.sqrt(power), strict=True), 0.1)
    for low in (0.05, 0.2, 1):
        band = np.linspace(low, 2 * low, 4000)
        wanted = power[(frequency > low) & (frequency < 2 * low)].mean()
        assert np.mean(found.density(band, 0.1) ** 2) == pytest.approx(wanted, rel=0.3)
