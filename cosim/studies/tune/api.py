"""`cosim.tune`."""

import html
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cosim.linear.scope import segment_of
from cosim.planning.planner import plan
from cosim.reports.analysis import Analysis
from cosim.results.files import write_durably
from cosim.results.folder import claimed_file
from cosim.results.table import aligned
from cosim.scenario import Scenario
from cosim.simulation.operating_points import changed, healthy_plan
from cosim.simulation.simulate import simulate
from cosim.simulation.stability import margin_limits
from cosim.simulation.store import RunOptions
from cosim.studies.analyse import find, summary_of
from cosim.studies.run import resolve
from cosim.studies.tune import optimiser
from cosim.studies.tune.gain_evaluator import Gain, GainEvaluator, fallbacks
from cosim.studies.tune.speeds import advise, predictors, setting_text
from cosim.verdicts import Verdict
from cosim.verdicts.judges import window_of
from cosim.verdicts.spectrum import SEGMENTS_SPAN
from orbit.errors import InputError


@dataclass(frozen=True, repr=False)
class Tuning:
    """What `tune` found. It prints as the command does, also in a notebook."""

    settings: dict[str, Gain]
    """The gains to fly, for `set=`: the best ones, or without `optimise` any that must change."""
    passed: bool
    """Whether the speeds are feasible with their margins, or the best gains pass all checks."""
    analysis: Analysis
    """Of the best gains, or without `optimise` of the scenario."""
    text: str
    intervals: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    """Without `optimise`, the feasible speeds of each key."""
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    """With `optimise`, those of the best gains' flight."""

    @property
    def margin(self) -> float | None:
        """The least of the budgets in `analysis`, if it has any."""
        return min((budget.margin for budget in self.analysis.budgets.values()), default=None)

    @property
    def exit_status(self) -> int:
        """That of `dragfree tune`."""
        return 0 if self.passed else 1

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.text)}</pre>"


def tune(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    set: Mapping[str, Any] | None = None,
    laws: Mapping[str, Any] | None = None,
    optimise: bool = False,
    out: str | os.PathLike[str] | None = None,
    say: Callable[[str], None] | None = None,
) -> Tuning:
    """Find the feasible speeds of the 10 Hz loops, or with `optimise` the best gains of all.

    The best gains give the greatest least margin on the spectral requirements, within the
    scenario's limits of phase and gain margin. They are flown once, and `out` names a new TOML
    file for the scenario with them. `set` and `laws` are as for `run`.
    """
    resolved = resolve(scenario, set=set, laws=laws)
    if resolved["fidelity"] != "full":
        raise resolved.error(
            "fidelity",
            f'is "{resolved["fidelity"]}", which has no 10 Hz loops to tune',
            "add --set fidelity=full",
        )
    if out is not None and not optimise:
        raise InputError("--out is for the scenario that --optimise finds.\nFix: add --optimise.")
    plan(resolved)
    healthy_plan(resolved)
    tell = say or (lambda _text: None)
    if out is None:
        return _optimised(resolved, None, tell) if optimise else _feasible(resolved, tell)
    with claimed_file(Path(out).expanduser()):
        return _optimised(resolved, Path(out).expanduser(), tell)


def _feasible(scenario: Scenario, say: Callable[[str], None]) -> Tuning:
    keys = predictors(scenario)
    found = find(scenario, say)
    evaluator = GainEvaluator(scenario, found.survey)
    if found.powers:
        evaluator.calibrate({}, found.powers)
    elif calm := next((v for v in fallbacks(scenario, [*keys]) if evaluator.trial(v).stable), None):
        evaluator.calibrate(calm)
    advice, settings = {}, dict[str, Gain]()
    closed = [loop.axis for loop in found.loops if loop.slot == "drag_free" and loop.closed]
    for key, axes in keys.items():
        if own := tuple(axis for axis in axes if axis in closed):
            advice[key] = each = advise(evaluator, key, own)
            if not (each.interval and each.interval[0] <= scenario[key] <= each.interval[1]):
                settings[key] = each.best
    texts = [each.text for each in advice.values()] or ["No 10 Hz loop is closed."]
    short = [loop.name for loop in found.loops if not loop.meets(*margin_limits(scenario))]
    if short and not settings:
        texts.append(
            f"These loops lack the margins that a run asks: {', '.join(short)}.\n"
            "Fix: see them with dragfree analyse, or add --optimise."
        )
    return Tuning(
        settings,
        not settings and not short,
        Analysis(summary_of(scenario, found, list(scenario.warnings))),
        "\n\n\n".join(texts),
        intervals={key: each.interval for key, each in advice.items()},
    )


def _optimised(scenario: Scenario, path: Path | None, say: Callable[[str], None]) -> Tuning:
    """Fly the designs from the best down, since a linear model knows no peak and no limit."""
    flights = []
    for design in optimiser.optimise(scenario, say):
        say("Flying the design.")
        tuned = changed(scenario, design.values)
        analysis = Analysis(summary_of(tuned, design.found, list(scenario.warnings)))
        verdicts, trouble = _flown(tuned, say)
        flights.append((design, analysis, verdicts, trouble))
        if not trouble:
            break
    best = min(flights, key=lambda each: (not each[1].passed, not each[2], len(each[3])))
    design, analysis, verdicts, trouble = best
    dropped = [f"Gains with more margin were dropped. {line}" for line in flights[0][3][:1]]
    dropped = [] if best is flights[0] else dropped

    rows = [
        (key, _gain_text(scenario[key]), _gain_text(value)) for key, value in design.values.items()
    ]
    gains = aligned([("Gain", "Was", "Is"), *rows])
    flight = trouble or [f"In flight, all {len(verdicts)} requirements pass."]
    if path is None:
        ending = "To fly it: " + " ".join(setting_text(*each) for each in design.values.items())
    else:
        header = "".join(f"# {line}\n" for line in ["Written by dragfree tune --optimise.", *gains])
        write_durably(path, (header + changed(scenario, design.values).to_toml()).encode())
        ending = f"The tuned scenario is {path}"
    text = "\n".join([str(analysis), "", *gains, "", *dropped, *flight, ending])
    passed = analysis.passed and not trouble
    return Tuning(design.values, passed, analysis, text, verdicts=verdicts)


def _flown(scenario: Scenario, say: Callable[[str], None]) -> tuple[dict[str, Verdict], list[str]]:
    """Return the verdicts of a flight long enough for each, and a line on each that is no pass."""
    planned = plan(scenario)
    needed = [
        window_of(each, planned.settled_s)[0]
        + (SEGMENTS_SPAN * segment_of(each) if each.band else each.minimum_s)
        for each in planned.requirements
    ]
    flown = changed(scenario, {"duration": max([scenario["duration"], *needed])})
    found = simulate(plan(flown), flown, options=RunOptions(say=say))
    if found.cause:
        return {}, [f"In flight, {found.cause.splitlines()[0]}"]
    trouble = [f"In flight, {each}" for each in found.verdicts if each.verdict != "pass"]
    return {each.name: each for each in found.verdicts}, trouble


def _gain_text(value: Gain) -> str:
    return ", ".join(f"{each:g}" for each in np.ravel(value))
