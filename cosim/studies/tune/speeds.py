"""The speeds of a 10 Hz predictor at which its loops are stable and meet their bounds.

That must hold on the worst hardware: the slowest thrusters and filter, with either error of gain.
`Speeds` searches for them, and `advise` puts them into words and tables.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cosim.linear.budgets import ENVIRONMENT
from cosim.linear.linearise import ACCELERATIONS, AXES
from cosim.results.analysis import Budget
from cosim.results.table import aligned
from cosim.scenario import Scenario
from cosim.studies.tune.gain_evaluator import GainEvaluator, Gains, Trial
from gnc.design import static_gains

SLOWEST, FASTEST = 0.002, 1.0
SCANNED = (0.12, 0.25, 0.06, 0.18, 0.35, 0.09, 0.03, 0.5, 0.015, 0.7)
"""The likelier speeds come first."""
PRECISION = 0.01


class Speeds:
    """The search of one key, whose loops have the eigenvalues 1 - speed."""

    def __init__(self, evaluator: GainEvaluator, key: str, axes: Sequence[str]) -> None:
        self.evaluator, self.key, self.axes = evaluator, key, axes
        self._judged = {
            each.name
            for each in evaluator.model.requirements
            if each.port in ACCELERATIONS
            for element in (range(3) if each.element is None else [each.element])
            if AXES[3 * ACCELERATIONS.index(each.port) + element] in axes
        }
        self.worst, self.given = functools.cache(self._worst), evaluator.scenario[key]
        self.best, self.interval, self.beyond = self._closest(), None, []
        """The speed to fly, the feasible ones, and the trial that fails beyond each end."""
        if self._is_feasible(self.best):
            (low, slower), (high, faster) = self._edge(SLOWEST), self._edge(FASTEST)
            self.best = float(f"{math.sqrt(low * high):.3g}")
            self.interval, self.beyond = (low, high), [slower, faster]

    @property
    def must_change(self) -> bool:
        """Whether the scenario's speed is not among the feasible ones."""
        return not (self.interval and self.interval[0] <= self.given <= self.interval[1])

    def trial(self, speed: float, hardware: Gains | None = None) -> Trial:
        """Return this key's loops and the budgets of their accelerations."""
        whole = self.evaluator.trial({self.key: speed, **(hardware or {})})
        own = [("drag_free", axis) for axis in self.axes]
        loops = [x for x in whole.loops if ((x.slot, x.axis) in own and x.closed) or not x.stable]
        return Trial(loops, [b for b in whole.budgets if b.requirement in self._judged], hardware)

    def _worst(self, speed: float) -> Trial:
        trials = (self.trial(speed, corner) for corner in _corners(self.evaluator.scenario))
        return min(trials, key=lambda trial: trial.margin)

    def _is_feasible(self, speed: float) -> bool:
        return self.worst(speed).margin >= 1

    def _closest(self) -> float:
        """Return a feasible speed, the given one if it is; or else the one that comes closest."""
        tried = (self.given, *SCANNED)
        if (found := next(filter(self._is_feasible, tried), None)) is not None:
            return found
        best = max(tried, key=lambda speed: self.worst(speed).margin)
        for step in (1.15, 1.07, 1.03):
            near = (best, min(best * step, FASTEST), best / step)
            best = max(near, key=lambda speed: self.worst(speed).margin)
        return best

    def _edge(self, limit: float) -> tuple[float, Trial | None]:
        """Walk from the best speed towards a limit, and bisect the step that fails."""
        factor = 2 if limit > self.best else 0.5
        inside = outside = self.best
        while self._is_feasible(outside):
            if outside == limit:
                return limit, None
            inside, outside = outside, float(np.clip(outside * factor, SLOWEST, FASTEST))
        beyond = self.worst(outside)
        while abs(math.log(outside / inside)) > PRECISION:
            middle = math.sqrt(inside * outside)
            # One corner sets an end, nearly always, so the other is tried only once at the last.
            if (trial := self.trial(middle, beyond.hardware)).margin >= 1:
                inside = middle
            else:
                outside, beyond = middle, trial
        while not self._is_feasible(inside):
            inside, beyond = inside / factor ** (2 * PRECISION), self.worst(inside)
        return inside, beyond


def cures(budgets: Sequence[Budget]) -> dict[str, float]:
    """Return each source that could alone bring every budget within its bound, and its factor."""
    found = {}
    for key in {key for budget in budgets for key in budget.sources} - {ENVIRONMENT}:
        allowed = math.inf
        for budget in budgets:
            own = budget.sources.get(key, 0) ** 2 + 1e-300
            allowed = min(allowed, ((budget.bound**2 - budget.total**2 + own) / own).min())
        if allowed > 0:
            found[key] = math.sqrt(allowed)
    return dict(sorted(found.items(), key=lambda cure: -cure[1]))


def _corners(scenario: Scenario) -> Iterator[Gains]:
    gain, lag, corner = (scenario[f"tuning.{name}_spread"] for name in ("gain", "lag", "filter"))
    mass, inertia = scenario["spacecraft.mass_error"], scenario["spacecraft.inertia_error"]
    for factor in (1 + gain, 1 - gain):
        yield {
            "spacecraft.mass_error": (1 + mass) / factor - 1,
            "spacecraft.inertia_error": tuple((1 + error) / factor - 1 for error in inertia),
            "thrusters.lag": scenario["thrusters.lag"] * (1 + lag),
            "accelerometer.filter_corner": scenario["accelerometer.filter_corner"] * (1 - corner),
        }


def predictors(scenario: Scenario) -> dict[str, tuple[str, ...]]:
    """Return the axes under each key of a 10 Hz predictor, or raise `InputError`."""
    if (controller := scenario.get("gnc.controller", "emc")) != "emc":
        cause = f'is "{controller}", but only Embedded Model Control has eigenvalues to place'
        raise scenario.error("gnc.controller", cause, "add --optimise, or --set gnc.controller=emc")
    if any(row["slot"] == "drag_free" and not row["satellite"] for row in scenario["law"]):
        cause = "puts your own in the slot drag_free, so our predictors' eigenvalues do not fly"
        raise scenario.error("law", cause, "see your law's margins with dragfree analyse")
    if "gnc.angular_speed" in scenario:
        return {"gnc.drag_free_speed": AXES[:3], "gnc.angular_speed": AXES[3:]}
    return {"gnc.drag_free_speed": AXES}


def advise(speeds: Speeds) -> str:
    """Return what the search of one key found, as the command prints it."""
    key, given, best = speeds.key, speeds.given, speeds.best
    order = 4 if speeds.evaluator.scenario["mission"] == "nggm" else 3
    lines = [f"{key}: axes {', '.join(speeds.axes)}; {order} eigenvalues at 1 - speed"]
    if speeds.interval:
        low, high = speeds.interval
        eigenvalues = f"eigenvalues {1 - high:.3f} to {1 - low:.3f}"
        lines.append(f"Feasible speeds {low:.3g} to {high:.3g}, {eigenvalues}.")
        lines += map(_end, ("Slower", "Faster"), speeds.interval, speeds.beyond)
        if speeds.must_change:
            lines.append(f"The scenario's {given:g} lies outside. Fix: --set {key}={best:g}")
    else:
        lines += _blockage(speeds.worst(best), best)
    designs = {"Scenario": given, "Middle" if speeds.interval else "Closest": best}
    trials = {title: speeds.trial(speed) for title, speed in designs.items()}
    rows = [(title, *_row(designs[title], order, trials[title], speeds)) for title in designs]
    header = ("Design", "Speed", "Gains", "Phase, deg", "Gain, dB", "Bound margin", "At worst")
    blocks = [lines, aligned([header, *rows]), _spectrum(trials["Scenario"], given)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def settings_text(values: Gains) -> str:
    """Return the options that set keys to numbers or tuples."""
    texts = {key: ",".join(f"{x:.3g}" for x in np.ravel(value)) for key, value in values.items()}
    return " ".join(
        f'--set "{key}=[{text}]"' if isinstance(values[key], tuple) else f"--set {key}={text}"
        for key, text in texts.items()
    )


def _end(side: str, speed: float, beyond: Trial | None) -> str:
    if not (beyond and beyond.hardware):
        return f"  {side}: nothing sets this end."
    tightest, hardware = beyond.tightest, settings_text(beyond.hardware)
    what = f"{_place(tightest)} exceeds its bound" if tightest else "a loop is unstable"
    return f"  {side} than {speed:.3g}, {what}, on the hardware of\n    {hardware}"


def _blockage(worst: Trial, speed: float) -> Iterator[str]:
    yield "No speed is feasible."
    quicker = (
        "  quicker hardware: a shorter accelerometer.delay or thrusters.lag, a higher "
        "accelerometer.filter_corner, or narrower tuning.*_spread"
    )
    if (tightest := worst.tightest) is None:
        unstable = ", ".join(loop.name for loop in worst.loops if not loop.stable)
        yield f"  Stability blocks: no speed steadies all loops. At {speed:g}: {unstable}."
        yield f"What would have to change: the other loops' gains, by --optimise; or\n{quicker}"
        return
    yield f"  At best, {_place(tightest)} stays {1 / tightest.margin:.3g} times too high."
    yield "What would have to change; a line with a figure is enough on its own:"
    for source, factor in cures(worst.budgets).items():
        yield f"  {source} down to {_rounded(factor, math.floor):g} times its value"
    over = (budget for budget in worst.budgets if budget.margin < 1)
    raised = (f"{each.requirement} by {_rounded(1 / each.margin, math.ceil):g}" for each in over)
    yield f"  the bounds up: {', '.join(raised)}"
    leader = tightest.leader or ""
    if leader.startswith(("tilt_sensor", "star_tracker", "gnss")):
        yield "  the pointing loops' gains, which pass that noise on: try --optimise"
    elif not leader.startswith("accelerometer"):
        yield quicker


def _row(speed: float, order: int, trial: Trial, speeds: Speeds) -> Iterator[str]:
    yield f"{speed:.3g}"
    yield " ".join(f"{gain:.4g}" for gain in static_gains(speed, order).elements()[:order])
    if not trial.stable:
        yield from ("unstable", "-", "-", "-")
        return
    yield f"{min((loop.least_phase_margin_deg for loop in trial.loops), default=math.inf):.1f}"
    yield f"{min((loop.least_gain_margin_db for loop in trial.loops), default=math.inf):.1f}"
    yield f"{trial.margin:.3g}"
    yield f"{worst.margin:.3g}" if (worst := speeds.worst(speed)).stable else "unstable"


def _spectrum(trial: Trial, speed: float) -> list[str]:
    if not trial.stable:
        return [f"At {speed:g} the nominal loop is unstable, so it has no residual spectrum."]
    rows = [("Requirement", "Worst bin", "Unit", "At, Hz", "Led by")]
    for each in trial.budgets:
        worst, where = f"{each.total[each.worst_bin]:.2e}", f"{each.worst_frequency_hz:.3g}"
        rows.append((each.requirement, worst, each.unit, where, each.leader or "-"))
    return [f"Predicted residual at {speed:g}:", *aligned(rows)] if trial.budgets else []


def _place(budget: Budget) -> str:
    return f"{budget.requirement} at {budget.worst_frequency_hz:.3g} Hz"


def _rounded(value: float, towards: Callable[[float], int]) -> float:
    """Keep two digits, on the side that still cures."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return towards(value / digit) * digit
