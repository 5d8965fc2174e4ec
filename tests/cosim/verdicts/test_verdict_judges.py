from fractions import Fraction

import numpy as np
import pytest

from cosim.verdicts import Figure, Finding, Requirement
from cosim.verdicts.judges import MagnitudeJudge, Progress, SpectrumJudge
from cosim.verdicts.observers import MAX_EVENTS, FigureMeter, FindingLog, ModeLog
from cosim.verdicts.spectrum import Welch
from cosim.verdicts.stream import Clock, Stream

CLOCK = Clock(Fraction(1))
SETTLED_S = 1000.0


def feed(consumer, values):
    values = values.reshape(len(values), -1)
    stream = Stream(CLOCK, values.shape[1])
    stream.consumers.append(consumer)
    stream.push(values)
    stream.flush()
    return consumer


def judge_magnitude(values, kind="peak", element=None, complete=True, **options):
    requirement = Requirement("r", "sat1", "p", element, kind, 1.0, "m", **options)
    stream = Stream(CLOCK, values[0].size)
    judge = MagnitudeJudge(requirement, stream, SETTLED_S)
    stream.push(values.reshape(len(values), -1))
    stream.flush()
    return judge.verdict(Progress(len(values) - 1, complete))


def judge_noise(density, seconds=56_000, complete=True, tone=0.0, burst_s=None):
    requirement = Requirement("r", "sat1", "p", 0, "spectrum", 1.0, "m/sqrt(Hz)", (0.02, 0.1))
    values = density * 0.5**0.5 * np.random.default_rng(3).standard_normal(seconds + 1)
    values += tone * np.sin(2 * np.pi * 0.05 * np.arange(seconds + 1))
    if burst_s:
        values[burst_s : burst_s + 100] *= 100
    welch = feed(Welch(CLOCK, 1, CLOCK.rows(SETTLED_S, None), 10000.0), values)
    judge = SpectrumJudge(requirement, welch, 10000.0, SETTLED_S)
    return judge.verdict(Progress(seconds, complete))


def test_a_peak_reports_its_worst_time_and_its_first_violation():
    values = np.zeros((40_000, 3))
    values[999, 0], values[17_000, 1], values[33_000, 2] = 9.0, 1.5, -2.5
    verdict = judge_magnitude(values)
    assert (verdict.verdict, verdict.value, verdict.element) == ("fail", 2.5, 2)
    assert (verdict.worst_time_s, verdict.first_violation_s) == (33_000, 17_000)
    # The 9 came before the run had settled.
    assert judge_magnitude(values, element=0).verdict == "pass"


def test_a_short_run_can_fail_a_peak_but_not_pass_it():
    values = np.full(1100, 0.5)
    verdict = judge_magnitude(values)
    assert (verdict.verdict, verdict.value, verdict.needed_s) == ("undecided", 0.5, 6500)
    values[1050] = 1.01
    assert judge_magnitude(values).verdict == "fail"
    assert judge_magnitude(values[:900]).value is None


@pytest.mark.parametrize(("level", "outcome"), [(0.5, "undecided"), (3, "undecided"), (4, "fail")])
def test_a_short_run_fails_an_rms_that_no_quiet_remainder_could_mend(level, outcome):
    # These 500 values are one eleventh of the orbit that is needed, and 3**2 < 11 < 4**2.
    assert judge_magnitude(np.full(1500, float(level)), "rms").verdict == outcome


@pytest.mark.parametrize(("spell", "outcome"), [(99, "pass"), (101, "fail")])
def test_the_mean_of_a_flag_is_its_share_of_the_settled_time(spell, outcome):
    flag = np.zeros(11_000)
    flag[:900] = flag[4000 : 4000 + spell] = 1
    verdict = judge_magnitude(100 * flag, "mean")
    assert (verdict.value, verdict.verdict) == (pytest.approx(spell / 100), outcome)


def test_a_run_that_stopped_early_passes_only_windows_that_have_closed():
    values = np.zeros(20_000)
    assert judge_magnitude(values, complete=False).verdict == "undecided"
    assert judge_magnitude(values, complete=False, window=(0, 50)).verdict == "pass"
    assert judge_magnitude(values, window=(0, 30_000)).needed_s == 30_000


def test_a_window_includes_both_ends_and_nothing_else():
    ramp = np.arange(100.0) - 50
    assert judge_magnitude(ramp, window=(40, 55)).value == 10
    assert judge_magnitude(ramp, window=(45.5, 57)).value == 7


@pytest.mark.parametrize(("amplitude", "outcome"), [(1.4, "pass"), (1.42, "fail")])
def test_the_rms_of_a_sine_is_its_amplitude_over_root_two(amplitude, outcome):
    verdict = judge_magnitude(amplitude * np.sin(2 * np.pi * np.arange(41_000) / 100), "rms")
    assert verdict.value == pytest.approx(amplitude / 2**0.5, rel=1e-12)
    assert verdict.verdict == outcome


@pytest.mark.parametrize(
    ("density", "outcome"), [(0.7, "pass"), (0.95, "undecided"), (1.2, "fail")]
)
def test_a_spectrum_near_its_bound_is_undecided(density, outcome):
    verdict = judge_noise(density)
    assert (verdict.verdict, verdict.needed_s) == (outcome, None)


def test_a_spectrum_names_the_frequency_at_which_it_fails():
    verdict = judge_noise(0.1, tone=1.0)
    assert verdict.verdict == "fail"
    assert verdict.worst_frequency_hz == pytest.approx(0.05, rel=0.06)


@pytest.mark.parametrize("density", [0.1, 1.2])
def test_a_short_record_leaves_a_spectrum_undecided_and_says_what_it_needs(density):
    verdict = judge_noise(density, seconds=55_999)
    assert (verdict.verdict, verdict.needed_s) == ("undecided", 56_000)
    assert verdict.value == pytest.approx(density, rel=0.15)


def test_a_run_that_stopped_early_can_fail_a_spectrum_but_not_pass_it():
    assert [judge_noise(d, complete=False).verdict for d in (0.1, 10)] == ["undecided", "fail"]


@pytest.mark.parametrize(
    ("statistic", "combine", "expected"),
    [("mean", "sum", -1), ("peak", "norm", 5), ("integral", "largest", 80_000), ("final", 0, 3)],
)
def test_figures_of_a_constant_vector(statistic, combine, expected):
    figure = Figure("f", "", "sat1", "p", statistic, "N", combine, scale=2.0)
    meter = feed(FigureMeter(figure, CLOCK, SETTLED_S), np.tile([3.0, -4.0], (20_001, 1)))
    assert meter.measured().value == 2 * expected


def test_a_finding_joins_spells_that_lie_close_together():
    values = np.zeros(50_000)
    values[[100, 150, 15_990, 16_020, 40_000]] = 2.0
    log = feed(FindingLog(Finding("high", "sat1", "p", 1.0, join_s=60), CLOCK), values)
    spells = [(event.time_s, event.end_s) for event in log.events()]
    assert spells == [(100, 150), (15_990, 16_020), (40_000, 40_000)]


def test_a_chattering_mode_is_counted_and_ends_in_the_right_mode():
    modes = np.append(np.arange(40_000) % 2, 2.0)
    *events, note = feed(
        ModeLog("gnc1", {0: "off", 1: "on", 2: "safe hold"}, CLOCK), modes
    ).events()
    assert len(events) == MAX_EVENTS
    assert (events[-1].text, events[-1].time_s) == ("safe hold", 40_000)
    assert note.text.startswith("39001 more")


@pytest.mark.parametrize(
    ("burst_s", "expected"),
    [
        (800, "pass"),
        (1050, "undecided"),
        (30_000, "fail"),
        (55_800, "undecided"),
        (58_000, "undecided"),
    ],
)
def test_a_burst_that_the_window_tapers_away_does_not_pass(burst_s, expected):
    assert judge_noise(0.5, seconds=59_000, burst_s=burst_s).verdict == expected
