"""The speeds of a 10 Hz predictor at which its loops are stable and meet their bounds.

That must hold on the worst hardware: the slowest thrusters and filter, with either error of gain.
`Speeds` searches for them, and `advise` puts them into words and tables.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.linear.budgets import ENVIRONMENT
from cosim.linear.linearise import AXES
from cosim.results.analysis import Budget
from cosim.results.table import aligned
from cosim.scenario import Scenario
from cosim.simulation.operating_points import healthy_plan
from cosim.studies.tune.gain_evaluator import Gain, GainEvaluator, Trial, Values
from gnc.design import static_gains

SLOWEST, FASTEST = 0.002, 1.0
SCANNED = (0.12, 0.25, 0.06, 0.18, 0.35, 0.09, 0.03, 0.5, 0.015, 0.7)
"""The likelier speeds come first."""
PRECISION = 0.01
_FIRST_AXIS = {"residual_acceleration": 0, "angular_acceleration": 3}


@dataclass(frozen=True)
class Corner:
    """A trial on the hardware that `settings` describe."""

    settings: Values
    trial: Trial


@dataclass(frozen=True)
class Edge:
    """One end of the feasible speeds, and the trial that fails just beyond it, if one does."""

    speed: float
    beyond: Corner | None


class Speeds:
    """The loops whose eigenvalues are 1 - speed, for one key."""

    def __init__(self, evaluator: GainEvaluator, key: str, axes: Sequence[str]) -> None:
        self.evaluator, self.key, self.axes = evaluator, key, axes
        self.corners = _corners(evaluator.scenario)
        self._judged = {
            each.name
            for each in healthy_plan(evaluator.scenario).requirements
            if each.port in _FIRST_AXIS
            for element in (range(3) if each.element is None else [each.element])
            if AXES[_FIRST_AXIS[each.port] + element] in axes
        }
        self.worst = functools.cache(self._worst)

    def trial(self, speed: float, settings: Values | None = None) -> Trial:
        """Return this key's loops and the budgets of their accelerations."""
        whole = self.evaluator.trial({self.key: speed, **(settings or {})})
        own = [("drag_free", axis) for axis in self.axes]
        return Trial(
            [
                loop
                for loop in whole.loops
                if ((loop.slot, loop.axis) in own and loop.closed) or not loop.stable
            ],
            [budget for budget in whole.budgets if budget.requirement in self._judged],
        )

    def _worst(self, speed: float) -> Corner:
        corners = (Corner(each, self.trial(speed, each)) for each in self.corners)
        return min(corners, key=lambda corner: corner.trial.margin)

    def is_feasible(self, speed: float) -> bool:
        """Tell whether a speed holds on the worst hardware."""
        return self.worst(speed).trial.margin >= 1

    def best(self, given: float) -> float:
        """Return a feasible speed, the given one if it is; or else the one that comes closest."""
        tried = (given, *SCANNED)
        if (found := next(filter(self.is_feasible, tried), None)) is not None:
            return found
        best = max(tried, key=lambda speed: self.worst(speed).trial.margin)
        for step in (1.15, 1.07, 1.03):
            near = (best, min(best * step, FASTEST), best / step)
            best = max(near, key=lambda speed: self.worst(speed).trial.margin)
        return best

    def edge(self, inside: float, limit: float) -> Edge:
        """Walk from a feasible speed towards a limit, and bisect the step that fails."""
        factor, outside = (2 if limit > inside else 0.5), inside
        while self.is_feasible(outside):
            if outside == limit:
                return Edge(limit, None)
            inside, outside = outside, float(np.clip(outside * factor, SLOWEST, FASTEST))
        beyond = self.worst(outside)
        while abs(math.log(outside / inside)) > PRECISION:
            middle = math.sqrt(inside * outside)
            # One corner sets an end, nearly always, so the other is tried only once at the last.
            trial = self.trial(middle, beyond.settings)
            if trial.margin >= 1:
                inside = middle
            else:
                outside, beyond = middle, Corner(beyond.settings, trial)
        while not self.is_feasible(inside):
            inside, beyond = inside / factor ** (2 * PRECISION), self.worst(inside)
        return Edge(inside, beyond)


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


def _corners(scenario: Scenario) -> list[Values]:
    gain, lag, corner = (scenario[f"tuning.{name}_spread"] for name in ("gain", "lag", "filter"))
    slow = {
        "thrusters.lag": scenario["thrusters.lag"] * (1 + lag),
        "accelerometer.filter_corner": scenario["accelerometer.filter_corner"] * (1 - corner),
    }
    return [
        {
            "spacecraft.mass_error": (1 + scenario["spacecraft.mass_error"]) / factor - 1,
            "spacecraft.inertia_error": tuple(
                (1 + error) / factor - 1 for error in scenario["spacecraft.inertia_error"]
            ),
            **slow,
        }
        for factor in (1 + gain, 1 - gain)
    ]


@dataclass(frozen=True)
class Advice:
    """What was found for one key."""

    interval: tuple[float, float] | None
    best: float
    text: str


def predictors(scenario: Scenario) -> dict[str, tuple[str, ...]]:
    """Return the axes under each key of a 10 Hz predictor, or raise `InputError`."""
    if (controller := scenario.get("gnc.controller", "emc")) != "emc":
        raise scenario.error(
            "gnc.controller",
            f'is "{controller}", but only Embedded Model Control has eigenvalues to place',
            "add --optimise, or --set gnc.controller=emc",
        )
    if any(row["slot"] == "drag_free" and not row["satellite"] for row in scenario["law"]):
        raise scenario.error(
            "law",
            "puts your own in the slot drag_free, so our predictors' eigenvalues do not fly",
            "see your law's margins with dragfree analyse",
        )
    if "gnc.angular_speed" in scenario:
        return {"gnc.drag_free_speed": AXES[:3], "gnc.angular_speed": AXES[3:]}
    return {"gnc.drag_free_speed": AXES}


def advise(evaluator: GainEvaluator, key: str, axes: tuple[str, ...]) -> Advice:
    """Search one key's speeds."""
    speeds, given = Speeds(evaluator, key, axes), evaluator.scenario[key]
    order = 4 if evaluator.scenario["mission"] == "nggm" else 3
    lines = [f"{key}: axes {', '.join(axes)}; {order} eigenvalues at 1 - speed"]
    best, interval = speeds.best(given), None
    if speeds.is_feasible(best):
        slowest, fastest = speeds.edge(best, SLOWEST), speeds.edge(best, FASTEST)
        low, high = interval = slowest.speed, fastest.speed
        best = float(f"{math.sqrt(low * high):.3g}")
        lines += [
            f"Feasible speeds {low:.3g} to {high:.3g}, "
            f"eigenvalues {1 - high:.3f} to {1 - low:.3f}.",
            *_edge("Slower", slowest),
            *_edge("Faster", fastest),
        ]
        if not low <= given <= high:
            lines.append(f"The scenario's {given:g} lies outside. Fix: --set {key}={best:g}")
    else:
        lines += _blockage(speeds.worst(best), best)
    designs = {"Scenario": given, "Middle" if interval else "Closest": best}
    trials = {title: speeds.trial(speed) for title, speed in designs.items()}
    rows = [_row(title, designs[title], order, trial, speeds) for title, trial in trials.items()]
    header = ("Design", "Speed", "Gains", "Phase, deg", "Gain, dB", "Bound margin", "At worst")
    blocks = [lines, aligned([header, *rows]), _spectrum(trials["Scenario"], given)]
    return Advice(interval, best, "\n\n".join("\n".join(block) for block in blocks if block))


def setting_text(key: str, value: Gain) -> str:
    """Return the option that sets a key to a number or a tuple."""
    if isinstance(value, tuple):
        return f'--set "{key}=[{",".join(f"{each:.3g}" for each in value)}]"'
    return f"--set {key}={value:.3g}"


def _edge(side: str, edge: Edge) -> Iterator[str]:
    if edge.beyond is None:
        yield f"  {side}: nothing sets this end."
        return
    tightest = edge.beyond.trial.tightest
    what = f"{_place(tightest)} exceeds its bound" if tightest else "a loop is unstable"
    yield f"  {side} than {edge.speed:.3g}, {what}, on the hardware of"
    yield f"    {' '.join(setting_text(*each) for each in edge.beyond.settings.items())}"


def _blockage(worst: Corner, speed: float) -> Iterator[str]:
    yield "No speed is feasible."
    quicker = (
        "  quicker hardware: a shorter accelerometer.delay or thrusters.lag, a higher "
        "accelerometer.filter_corner, or narrower tuning.*_spread"
    )
    if (tightest := worst.trial.tightest) is None:
        unstable = ", ".join(loop.name for loop in worst.trial.loops if not loop.stable)
        yield f"  Stability blocks: no speed steadies all loops. At {speed:g}: {unstable}."
        yield f"What would have to change: the other loops' gains, by --optimise; or\n{quicker}"
        return
    yield f"  At best, {_place(tightest)} stays {1 / tightest.margin:.3g} times too high."
    yield "What would have to change; a line with a figure is enough on its own:"
    for source, factor in cures(worst.trial.budgets).items():
        yield f"  {source} down to {_rounded(factor, math.floor):g} times its value"
    raised = [
        f"{budget.requirement} by {_rounded(1 / budget.margin, math.ceil):g}"
        for budget in worst.trial.budgets
        if budget.margin < 1
    ]
    yield f"  the bounds up: {', '.join(raised)}"
    leader = tightest.leader or ""
    if leader.startswith(("tilt_sensor", "star_tracker", "gnss")):
        yield "  the pointing loops' gains, which pass that noise on: try --optimise"
    elif not leader.startswith("accelerometer"):
        yield quicker


def _row(title: str, speed: float, order: int, trial: Trial, speeds: Speeds) -> tuple[str, ...]:
    gains = " ".join(f"{gain:.4g}" for gain in static_gains(speed, order).elements()[:order])
    if not trial.stable:
        return title, f"{speed:.3g}", gains, "unstable", "-", "-", "-"
    phases = [loop.phase_margin_deg for loop in trial.loops if loop.phase_margin_deg is not None]
    worst = speeds.worst(speed).trial
    return (
        title,
        f"{speed:.3g}",
        gains,
        f"{min(phases, default=math.inf):.1f}",
        f"{min((loop.least_gain_margin_db for loop in trial.loops), default=math.inf):.1f}",
        f"{trial.margin:.3g}",
        f"{worst.margin:.3g}" if worst.stable else "unstable",
    )


def _spectrum(trial: Trial, speed: float) -> list[str]:
    if not trial.stable:
        return [f"At {speed:g} the nominal loop is unstable, so it has no residual spectrum."]
    rows = [
        (
            budget.requirement,
            f"{np.interp(budget.worst_frequency_hz, budget.frequency_hz, budget.total):.2e}",
            budget.unit,
            f"{budget.worst_frequency_hz:.3g}",
            budget.leader or "-",
        )
        for budget in trial.budgets
    ]
    header = ("Requirement", "Worst bin", "Unit", "At, Hz", "Led by")
    return [f"Predicted residual at {speed:g}:", *aligned([header, *rows])] if rows else []


def _place(budget: Budget) -> str:
    return f"{budget.requirement} at {budget.worst_frequency_hz:.3g} Hz"


def _rounded(value: float, towards: Callable[[float], int]) -> float:
    """Keep two digits, on the side that still cures."""
    digit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return towards(value / digit) * digit
