"""The gains with the best worst-case margin on the spectral requirements, within the limits.

The search is a sequence of linear programmes in the logarithms of the gains, each within a trust
region. Between rounds of it the design is flown without noise, because the gains also change what
the environment leaves.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linprog

from cosim.linear.periodic import Array
from cosim.results.analysis import Loop
from cosim.scenario import Scenario
from cosim.simulation.operating_points import changed, survey
from cosim.simulation.stability import margin_limits
from cosim.studies.analyse import Analysed, find
from cosim.studies.tune.gain_evaluator import GainEvaluator, Gains, Trial, fallbacks
from orbit.errors import InputError

ROUNDS, STEPS = 3, 5
WIDEST_STEP = math.log(1.6)
NUDGE = 0.02
OTHERS = 0.03
"""The weight of the mean margin beside the least, so that gains which do not set that count too."""
PENALTY = 0.5
"""In the logarithm of a margin, for each degree or dB short of a limit."""
GUARD = 0.2
"""So many degrees and dB are kept in hand, for the rounding of the gains and for other seeds."""
SLOWEST = 1e-5
_FAR = 60.0
"""A margin that a loop does not have counts as this many degrees or dB beyond its limit."""

_DRAG_FREE = {
    "emc": ("gnc.drag_free_speed", "gnc.angular_speed"),
    "mpc": (
        "mpc.predictor_speed",
        "gnc.angular_speed",
        "gnc.drag_free_speed",
        "mpc.position_weight",
        "mpc.rate_weight",
    ),
    "hinf": ("hinf.linear_bandwidth", "hinf.angular_bandwidth"),
}
_POINTING = tuple(
    f"gnc.{loop}_{part}_speed"
    for loop in ("tilt", "roll", "science")
    for part in ("predictor", "control")
)


def optimise(scenario: Scenario, say: Callable[[str], None]) -> list[tuple[Gains, Analysed]]:
    """Return the gains that the search went through, each with its analysis, the best first."""
    taken = {row["slot"] for row in scenario["law"] if not row["satellite"]}
    slots = {"drag_free": _DRAG_FREE[scenario.get("gnc.controller", "emc")], "pointing": _POINTING}
    keys = [key for slot in slots if slot not in taken for key in slots[slot] if key in scenario]
    if not keys:
        raise scenario.error(
            "law",
            "puts your own in every slot whose gains could be tuned",
            "vary their parameters with dragfree sweep, or see their margins with dragfree analyse",
        )
    evaluator = GainEvaluator(scenario, survey(scenario, say, brief=True))
    starts = [{key: scenario[key] for key in keys}, *fallbacks(scenario, keys)]
    values = max(starts, key=lambda start: _merit(scenario, _tried(evaluator, start)))
    designs: list[tuple[float, Gains, Analysed]] = []
    for count in range(ROUNDS + 1):
        found = find(changed(scenario, values), say)
        whole = Trial([x for x in found.loops if x.slot != "formation"], found.budgets)
        # What does not reach science mode is no design, however good its linear model.
        merit = -math.inf if found.survey.borrowed else _merit(scenario, whole)
        designs = sorted([*designs, (merit, values, found)], key=lambda design: -design[0])
        if count == ROUNDS or not whole.stable:
            break
        phase = min((loop.least_phase_margin_deg for loop in whole.loops), default=math.inf)
        say(f"Least margin {whole.margin:.3g}, with {phase:.1f} deg; searching on.")
        if (best := designs[0][1]) is not values:
            values = _unpacked(best, (_packed(best) + _packed(values)) / 2, rounded=True)
        elif climbed := _climb(found, values, whole):
            values = climbed
        else:
            break
    return [design[1:] for design in designs]


def _spare(scenario: Scenario, loops: Sequence[Loop]) -> Array:
    """Return how far each loop's phase margin and both gain margins lie beyond their limits."""
    phase_deg, gain_db = margin_limits(scenario)
    margins = np.array([(loop.phase_margin_deg, *loop.gain_margin_db) for loop in loops], float)
    return np.fmin(np.abs(margins).reshape(-1, 3) - (phase_deg, gain_db, gain_db), _FAR)


def _merit(scenario: Scenario, trial: Trial | None, reserve: Array | float = 0.0) -> float:
    """Return what is to be made greatest."""
    if trial is None or not trial.stable:
        return -math.inf
    margins = [each.min() for each in _log_margins(trial)] or [0.0]
    short = -(_spare(scenario, trial.loops) - reserve).min(initial=0)
    return float(min(margins) + OTHERS * np.mean(margins) - PENALTY * short)


def _climb(start: Analysed, values: Gains, whole: Trial) -> Gains | None:
    """Return better gains, or None if there are none worth another flight."""
    evaluator = GainEvaluator(scenario := start.scenario, start.survey)
    evaluator.calibrate({}, start.powers)
    declared = [scenario.declared[key] for key in values for _ in np.ravel(values[key])]
    ends = np.log([(max(key.minimum, SLOWEST), key.maximum) for key in declared])
    place, trial = _packed(values), evaluator.trial(values)
    reserve = np.full((len(trial.loops), 3), GUARD)
    # The evaluator may take one satellite for both, so keep in hand what the other has less.
    for k, loop in enumerate(trial.loops if len(trial.loops) < len(whole.loops) else ()):
        twins = [x for x in whole.loops if (x.slot, x.axis) == (loop.slot, loop.axis)]
        reserve[k] += _spare(scenario, [loop])[0] - _spare(scenario, twins).min(axis=0)

    def measured(found: Trial) -> Array:
        return np.hstack([np.ravel(_spare(scenario, found.loops) - reserve), *_log_margins(found)])

    def tried(at: Array) -> Trial | None:
        found = _tried(evaluator, _unpacked(values, at))
        return found if found and found.stable and len(found.loops) == len(trial.loops) else None

    first = merit = _merit(scenario, trial, reserve)
    reach, last = np.full(len(place), WIDEST_STEP), np.zeros(len(place))
    for _ in range(STEPS):
        here, bins = measured(trial), [len(budget.total) for budget in trial.budgets]
        slopes = np.zeros((len(here), len(place)))
        for k, nudge in enumerate(np.where(place - NUDGE < ends[:, 0], NUDGE, -NUDGE)):
            if nudged := tried(place + nudge * np.eye(len(place))[k]):
                slopes[:, k] = (measured(nudged) - here) / nudge
        for _ in range(3):
            room = np.clip(ends - place[:, None], -reach[:, None], reach[:, None])
            step = _best_step(here, slopes, room, reserve.size, bins)
            moved = tried(place + step)
            if (gain := _merit(scenario, moved, reserve) - merit) > 0:
                break
            reach /= 2
        if moved is None or gain <= 0:
            break
        reach = np.where(step * last < 0, reach / 2, reach)
        place, trial, merit, last = place + step, moved, merit + gain, step
        if gain < 1e-3:
            break
    return _unpacked(values, place, rounded=True) if merit > first + 5e-3 else None


def _best_step(here: Array, slopes: Array, room: Array, limits: int, bins: Sequence[int]) -> Array:
    """Maximise the merit's linear model. The rows are the limits, then each budget's bins."""
    size, count = slopes.shape[1], len(bins)
    # The unknowns: the step up and down, the shortfall, the least margin, and each budget's.
    rows = np.zeros((len(here) + count, 2 * size + 2 + count))
    rows[: len(here), : 2 * size] = np.hstack([-slopes, slopes])
    rows[:limits, 2 * size] = -1
    rows[limits + np.arange(sum(bins)), 2 * size + 2 + np.repeat(np.arange(count), bins)] = 1
    rows[len(here) :, 2 * size + 1], rows[len(here) :, 2 * size + 2 :] = 1, -np.eye(count)
    # A small price on the step keeps a gain that hardly matters where it is.
    cost = [*[5e-4] * (2 * size), PENALTY, -bool(count), *[-OTHERS / max(count, 1)] * count]
    bounds = [(0, max(end, 0)) for end in (*room[:, 1], *-room[:, 0])]
    free = [(0, None), *[(None, None)] * (count + 1)]
    solved = linprog(cost, rows, np.append(here, np.zeros(count)), bounds=[*bounds, *free])
    return solved.x[:size] - solved.x[size : 2 * size] if solved.success else np.zeros(size)


def _tried(evaluator: GainEvaluator, values: Gains) -> Trial | None:
    try:
        return evaluator.trial(values)
    except InputError:  # Not every pair of bandwidths has an H-infinity design.
        return None


def _log_margins(trial: Trial) -> list[Array]:
    return [np.log(b.bound / np.maximum(b.total, 1e-9 * b.bound)) for b in trial.budgets]


def _packed(values: Gains) -> Array:
    return np.log(np.maximum(np.hstack(list(values.values())), SLOWEST))


def _unpacked(like: Gains, logs: Array, rounded: bool = False) -> Gains:
    gains = (float(f"{gain:.3g}") if rounded else gain for gain in np.exp(logs).tolist())
    return {
        key: tuple(next(gains) for _ in value) if isinstance(value, tuple) else next(gains)
        for key, value in like.items()
    }
