import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cosim.verdicts.spectrum import (
    Welch,
    average_in_bins,
    bin_edges,
    decimation_for,
    shortest_segment,
)
from cosim.verdicts.stream import Batch, Clock, Stream

TEN_HZ = Clock(Fraction(1, 10))
BAND = (1e-3, 0.1)
TIME = np.arange(550_001) / 10


def estimate(values, decimation=10, segment_s=10000.0):
    values = values.reshape(len(values), -1)
    stream = Stream(TEN_HZ, values.shape[1])
    welch = Welch(TEN_HZ, stream.size, range(len(values)), segment_s, decimation)
    stream.consumers.append(welch)
    stream.push(values)
    stream.flush()
    return welch


def in_band(welch, band=BAND):
    return average_in_bins(*welch.density(), bin_edges(band))


def white(density, columns=1, seed=0):
    # A one-sided density S over 0 to 5 Hz has the variance 5 S^2.
    return density * 5**0.5 * np.random.default_rng(seed).standard_normal((len(TIME), columns))


@pytest.mark.parametrize("decimation", [1, 10])
def test_white_noise_reads_its_density_in_every_bin(decimation):
    welch = estimate(white(3e-9, columns=12), decimation)
    _, asd = in_band(welch)
    assert welch.segments == 19
    # One column scatters by 10 % in the lowest bin and under 3 % in the highest.
    over_columns = np.sqrt(np.mean(asd**2, axis=1))
    np.testing.assert_allclose(over_columns, 3e-9, rtol=0.09)
    np.testing.assert_allclose(over_columns[-5:], 3e-9, rtol=0.025)


def test_the_lowest_bin_scatters_by_the_eight_per_cent_that_the_thresholds_allow_for():
    noise = 0.5**0.5 * np.random.default_rng(1).standard_normal((200, 55_000))
    welch = Welch(Clock(Fraction(1)), len(noise), range(55_000), 10000.0)
    welch.consume(Batch(0, noise.T))
    assert in_band(welch)[1][0].std() == pytest.approx(0.08, abs=0.01)


@pytest.mark.parametrize("frequency", [1.3e-3, 0.02343, 0.0987])
def test_a_tone_keeps_its_power_and_frequency_through_the_decimator(frequency):
    lines, power = estimate(2e-7 * np.sin(2 * np.pi * frequency * TIME)).density()
    # Parseval: a sine of amplitude A has the power A^2 / 2.
    assert power.sum() * lines[1] == pytest.approx(2e-7**2 / 2, rel=1e-3, abs=0)
    assert lines[power.argmax()] == pytest.approx(frequency, abs=lines[1] / 2)


@pytest.mark.parametrize("frequency", [0.901, 1.05, 1.099, 2.05, 4.95])
def test_a_tone_above_the_band_does_not_fold_into_it(frequency):
    lines, power = estimate(np.sin(2 * np.pi * frequency * TIME)).density()
    assert power[0, lines <= 0.1].sum() * lines[1] < 0.5 * 10 ** (-110 / 10)


def test_it_matches_scipy_at_the_full_rate():
    from scipy.signal import welch

    values = np.cumsum(white(1.0)[:40_000, 0])
    lines, power = estimate(values, decimation=1, segment_s=500.0).density()
    expected = welch(values, 10.0, "blackmanharris", 5000, 3750, detrend="linear")
    np.testing.assert_allclose(lines, expected[0], rtol=1e-12)
    # SciPy does not double the first and last lines.
    np.testing.assert_allclose(power[0, 1:-1], expected[1][1:-1], rtol=1e-7)


def test_decimating_changes_no_bin_of_a_steeply_rising_spectrum():
    rising = np.diff(white(1.0)[:, 0], prepend=0.0)
    full, decimated = (in_band(estimate(rising, decimation))[1] for decimation in (1, 10))
    np.testing.assert_allclose(decimated, full, rtol=2e-3)


def test_a_bias_and_a_drift_far_above_the_noise_leave_no_trace():
    noise = white(1e-9)[:, 0]
    _, clean = in_band(estimate(noise))
    _, biased = in_band(estimate(noise + 1e-3 + 1e-8 * TIME))
    np.testing.assert_allclose(biased, clean, rtol=1e-6)


@given(st.lists(st.integers(1, 90), min_size=30, max_size=60), st.integers(2, 20))
def test_the_decimator_is_the_same_however_the_rows_are_cut(sizes, decimation):
    values = np.random.default_rng(2).standard_normal(sum(sizes))
    welch = Welch(TEN_HZ, 1, range(len(values)), 10000.0, decimation)
    for end, size in zip(itertools.accumulate(sizes), sizes, strict=True):
        welch.consume(Batch(end - size, values[end - size : end, np.newaxis]))
    expected = np.append(values, np.zeros(6 * decimation))
    for _ in range(6):
        expected = np.convolve(expected, np.ones(decimation) / decimation, "valid")
    count = max((len(values) + 5) // decimation - 5, 0)
    np.testing.assert_allclose(welch.samples[0], expected[::decimation][:count], atol=1e-14)


def test_the_measurement_band_has_five_bins_then_twenty():
    edges = bin_edges(BAND)
    assert len(edges) == 26
    np.testing.assert_allclose(edges[[0, 1, 5, 6, 25]], [1e-3, 10**-2.8, 1e-2, 10**-1.95, 0.1])
    assert shortest_segment(BAND) == 10000
    assert [decimation_for(0.1, hz) for hz in (5e-3, 0.1, 5.0)] == [20, 10, 1]


@given(st.floats(-4, 0), st.floats(0.01, 3))
def test_bins_tile_any_band_and_its_shortest_segment_resolves_them(log_low, decades):
    band = (10**log_low, 10 ** (log_low + decades))
    edges = bin_edges(band)
    assert (edges[0], edges[-1]) == band
    assert all((b - a) * shortest_segment(band) >= 5.79 for a, b in itertools.pairwise(edges))
