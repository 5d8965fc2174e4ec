"""Find each key's feasible speeds, and put them into words and tables."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.linear.linearise import AXES
from cosim.results.analysis import Budget
from cosim.results.columns import aligned
from cosim.scenario import Scenario
from cosim.studies.tune.gain_evaluator import Bench, Trial
from cosim.studies.tune.interval import FASTEST, SLOWEST, Corner, Edge, Speeds, cures
from gnc.design import static_gains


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


def advise(bench: Bench, key: str, axes: tuple[str, ...]) -> Advice:
    """Search one key's speeds."""
    speeds, given = Speeds(bench, key, axes), bench.scenario[key]
    order = 4 if bench.scenario["mission"] == "nggm" else 3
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


def setting_text(key: str, value: Any) -> str:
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
