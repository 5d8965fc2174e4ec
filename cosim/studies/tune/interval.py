"""The speeds of a 10 Hz predictor at which its loops are stable and meet their bounds.

That must hold on the worst hardware: the slowest thrusters and filter, with either error of gain.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.linear.budgets import ENVIRONMENT
from cosim.linear.linearise import AXES
from cosim.linear.operating_points import healthy_plan
from cosim.results.analysis import Budget
from cosim.scenario import Scenario
from cosim.studies.tune.gain_evaluator import Bench, Trial

SLOWEST, FASTEST = 0.002, 1.0
SCANNED = (0.12, 0.25, 0.06, 0.18, 0.35, 0.09, 0.03, 0.5, 0.015, 0.7)
"""The likelier speeds come first."""
PRECISION = 0.01
_FIRST_AXIS = {"residual_acceleration": 0, "angular_acceleration": 3}


@dataclass(frozen=True)
class Corner:
    """A trial on some hardware, which `settings` make of the scenario's."""

    settings: dict[str, Any]
    trial: Trial


@dataclass(frozen=True)
class Edge:
    """One end of the interval, and what a slightly further speed breaks, if any does."""

    speed: float
    beyond: Corner | None


class Speeds:
    """The loops whose eigenvalues are 1 - speed, for one key."""

    def __init__(self, bench: Bench, key: str, axes: Sequence[str]) -> None:
        self.bench, self.key, self.axes = bench, key, axes
        self.corners = _corners(bench.scenario)
        self._judged = {
            each.name
            for each in healthy_plan(bench.scenario).requirements
            if each.port in _FIRST_AXIS
            for element in (range(3) if each.element is None else [each.element])
            if AXES[_FIRST_AXIS[each.port] + element] in axes
        }
        self.worst = functools.cache(self._worst)

    def trial(self, speed: float, settings: dict[str, Any] | None = None) -> Trial:
        """Return this key's loops and the budgets of their accelerations."""
        whole = self.bench.trial({self.key: speed, **(settings or {})})
        own = tuple(f".drag_free.{axis}" for axis in self.axes)
        return Trial(
            [loop for loop in whole.loops if loop.name.endswith(own) or not loop.stable],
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


def _corners(scenario: Scenario) -> list[dict[str, Any]]:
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
