import itertools
from fractions import Fraction

import numpy as np
import pytest

from cosim.verdicts.judges import AT_AN_END, TOO_SHORT
from tests.cosim.verdicts.synthetic import (
    BANDS,
    FLAT,
    SHORTEST_S,
    STEEP,
    amplitude_for,
    judge,
    noise,
    sine,
)

TIME = np.arange(SHORTEST_S + 1)
FROM_AN_END_S = [10, 30, 300, 1000, 2000, 3000, 4000, 4900]


def background(scale=0.6):
    """White noise on a slow swing, as the orbit gives, that is far larger than any event."""
    return noise(np.random.default_rng(4), FLAT, scale=scale) + sine(10, 1.8e-4)


def test_a_jump_reads_its_closed_form_at_any_time():
    times = np.random.default_rng(1).integers(5000, 50_000, 40)
    values = [judge(1.0 * (time < TIME)).value for time in times]
    # A unit step has the energy density 2 / (2 pi f)^2, here spread over 19 hops of 2500 s.
    lowest_bin = np.arange(10, 16) * 1e-4
    expected = np.sqrt(np.mean(2 / (2 * np.pi * lowest_bin) ** 2) / 47_500)
    np.testing.assert_allclose(values, expected, rtol=0.05)
    assert max(values) / min(values) < 1.08


EVENTS = {
    "jump": lambda since: 2.0 * (since > 0),
    "slow jump": lambda since: 4 * np.clip(since / 200, 0, 1),
    "spike": lambda since: 300.0 * (since == 1),
    "pulse": lambda since: 4.0 * ((since > 0) & (since < 100)),
    "ringing": lambda since: 6 * (since > 0) * np.exp(-abs(since) / 200) * np.sin(0.2 * since),
}


@pytest.mark.parametrize("name", EVENTS)
def test_an_event_that_fails_in_the_middle_does_not_pass_near_an_end(name):
    event, floor = EVENTS[name], background()
    assert judge(floor).verdict == "pass"
    assert judge(floor + event(TIME - 30_000)).verdict == "fail"
    for distance in FROM_AN_END_S[2 if name == "slow jump" else 0 :]:
        for time in (distance, SHORTEST_S - distance):
            assert judge(floor + event(TIME - time)).verdict != "pass", time


@pytest.mark.parametrize("rows", [55_001, 56_000, 57_499])
def test_a_jump_after_the_last_whole_segment_is_seen(rows):
    values = np.resize(noise(np.random.default_rng(5), FLAT, scale=0.6), rows)
    values[-200:] += 2
    assert judge(values).reason == AT_AN_END


def test_an_oscillation_that_begins_near_the_end_and_hides_in_the_noise_does_not_pass():
    floor, tone = noise(np.random.default_rng(6), FLAT, scale=0.6), sine(0.4, 0.03)
    assert np.abs(tone).max() < floor.std()
    assert judge(floor + tone * (abs(TIME - 30_000) < 1000)).verdict == "fail"
    assert judge(floor + tone * (TIME > SHORTEST_S - 2000)).reason == AT_AN_END


def test_a_jump_at_an_end_counts_for_a_band_at_the_full_rate():
    band, step = BANDS["GOCE high"]
    values = noise(np.random.default_rng(7), FLAT, step, 0.5)
    values[-50:] += 200
    assert judge(values, band, step=Fraction(1, 10)).reason == AT_AN_END


@pytest.mark.parametrize("swing", [0, 1000])
@pytest.mark.parametrize(("hz", "cycles"), [(1e-3, 1), (1e-3, 3), (1.3e-3, 8), (0.1, 2)])
def test_a_few_cycles_at_the_edge_of_the_band_do_not_pass_at_an_end(hz, cycles, swing):
    def burst(start):
        since = TIME - start
        return np.sin(2 * np.pi * hz * since) * ((since >= 0) & (since < cycles / hz))

    floor = noise(np.random.default_rng(4), FLAT, scale=0.5) + sine(swing, 1.8e-4, 1.0)
    size, last = 1.7 / judge(burst(25_000)).value, SHORTEST_S - cycles / hz
    assert judge(floor).verdict == "pass"
    for start in (0, 100, 25_000, last - 100, last):
        assert judge(floor + size * burst(start)).verdict != "pass", start


@pytest.mark.parametrize(
    ("band", "hz", "beside_hz", "swing"),
    [
        ("science", 1e-3, 5.4e-4, 10),
        ("science", 1e-3, 3.6e-4, 100),
        ("science", 1e-3, 1.8e-4, 3000),
        ("GOCE middle", 5e-3, 4.4e-3, 1000),
        ("GOCE low", 5e-3, 5.6e-3, 1000),
    ],
)
def test_a_last_cycle_is_not_taken_for_a_strong_tone_beside_the_band(band, hz, beside_hz, swing):
    def verdict(values):
        return judge(values, BANDS[band][0])

    def cycle(start):
        return np.sin(2 * np.pi * hz * (TIME - start)) * (abs(hz * (TIME - start) - 0.5) < 0.5)

    size, random = 1.3 / verdict(cycle(25_000)).value, np.random.default_rng(1)
    for phase in 0, 1, 2.2:
        floor = noise(random, FLAT, scale=0.5) + sine(swing, beside_hz, phase)
        assert verdict(floor).verdict == "pass"
        assert verdict(floor + size * cycle(25_000)).verdict == "fail"
        for start, sign in itertools.product((0, SHORTEST_S - 1 / hz), (1, -1)):
            assert verdict(floor + sign * size * cycle(start)).reason == AT_AN_END, start


@pytest.mark.parametrize("rows", [3, 10, 25, 70, 400])
def test_a_jump_in_the_first_or_last_seconds_is_seen_despite_the_filter(rows):
    step = Fraction(1, 10)
    floor = noise(np.random.default_rng(3), FLAT, step, 0.3)
    index = np.arange(len(floor))
    assert judge(floor + 3 * (index > 300_000), step=step).verdict == "fail"
    for jumped in index < rows, index[::-1] < rows:
        assert judge(floor + 3 * jumped, step=step).reason == AT_AN_END


@pytest.mark.parametrize("hz", [1.8e-4, 3.7e-4, 0.2, 0.3])
def test_a_strong_tone_outside_the_band_is_no_event_where_the_record_cuts_it(hz):
    for phase in range(3):
        assert judge(background(0.3) + sine(300, hz, phase)).verdict == "pass"


@pytest.mark.parametrize("time", [100, 54_000])
def test_an_event_too_small_to_matter_passes_at_an_end_too(time):
    assert judge(background(0.01) + 0.2 * (time < TIME)).verdict == "pass"


@pytest.mark.parametrize("density", [FLAT, STEEP], ids=["white", "steep"])
@pytest.mark.parametrize("count", [20, pytest.param(300, marks=pytest.mark.slow)])
def test_noise_alone_is_no_event(density, count):
    random = np.random.default_rng(8)
    records = (noise(random, density, scale=0.7) for _ in range(count))
    doubted = sum(judge(values, curve=density).reason == AT_AN_END for values in records)
    # Steep noise is taken for an event in about 3 records of 1000, which are then undecided.
    assert doubted <= (count // 100 if density is STEEP else 0)


@pytest.mark.parametrize(("rows", "over"), [(10_001, 2.5), (20_000, 2), (52_000, 1.5)])
def test_a_short_record_fails_when_it_is_clearly_over(rows, over):
    verdict = judge(noise(np.random.default_rng(9), FLAT, scale=over)[:rows])
    assert (verdict.verdict, verdict.needed_s, verdict.tone) == ("fail", None, None)
    assert verdict.failed_band_hz[0] <= verdict.worst_frequency_hz <= verdict.failed_band_hz[1]


@pytest.mark.parametrize("rows", [10_001, 12_501, 25_000])
def test_scatter_does_not_fail_a_short_record_of_noise_at_its_bound(rows):
    random = np.random.default_rng(10)
    verdicts = [judge(0.5**0.5 * random.standard_normal(rows)) for _ in range(100)]
    assert {(verdict.verdict, verdict.reason) for verdict in verdicts} == {("undecided", TOO_SHORT)}
    assert max(verdict.value for verdict in verdicts) > 1.3


def test_a_strong_tone_fails_a_short_record_and_is_named():
    verdict = judge((background() + sine(amplitude_for(6), 0.085))[:15_000])
    assert verdict.verdict == "fail"
    assert verdict.tone.frequency_hz == pytest.approx(0.085, abs=1e-4)
