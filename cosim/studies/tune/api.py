"""`cosim.tune`."""

import html
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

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
from cosim.studies.analyse import find
from cosim.studies.run import resolve
from cosim.studies.tune import optimiser
from cosim.studies.tune.gain_evaluator import Gain, GainEvaluator, Gains, fallbacks
from cosim.studies.tune.speeds import Speeds, advise, predictors, settings_text
from cosim.verdicts import Verdict
from cosim.verdicts.judges import window_of
from cosim.verdicts.spectrum import SEGMENTS_SPAN
from orbit.errors import InputError


@dataclass(frozen=True, repr=False)
class Tuning:
    """What `tune` found. It prints as the command does, also in a notebook."""

    settings: Gains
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
    set: Mapping[str, object] | None = None,
    laws: Mapping[str, object] | None = None,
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
        cause = f'is "{resolved["fidelity"]}", which has no 10 Hz loops to tune'
        raise resolved.error("fidelity", cause, "add --set fidelity=full")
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
    closed = [loop.axis for loop in found.loops if loop.slot == "drag_free" and loop.closed]
    axes = {key: [axis for axis in keys[key] if axis in closed] for key in keys}
    searches = [Speeds(evaluator, key, own) for key, own in axes.items() if own]
    settings: Gains = {each.key: each.best for each in searches if each.must_change}
    texts = list(map(advise, searches)) or ["No 10 Hz loop is closed."]
    short = [loop.name for loop in found.loops if not loop.meets(*margin_limits(scenario))]
    if short and not settings:
        texts.append(
            f"These loops lack the margins that a run asks: {', '.join(short)}.\n"
            "Fix: see them with dragfree analyse, or add --optimise."
        )
    analysis, text = Analysis(found.summary(scenario.warnings)), "\n\n\n".join(texts)
    intervals = {each.key: each.interval for each in searches}
    return Tuning(settings, not settings and not short, analysis, text, intervals)


def _optimised(scenario: Scenario, path: Path | None, say: Callable[[str], None]) -> Tuning:
    """Fly the designs from the best down, since a linear model knows no peak and no limit."""
    flights = []
    for values, found in optimiser.optimise(scenario, say):
        say("Flying the design.")
        verdicts, trouble = _flown(found.scenario, say)
        flights.append((values, Analysis(found.summary(scenario.warnings)), verdicts, trouble))
        if not trouble:
            break
    best = min(flights, key=lambda each: (not each[1].passed, not each[2], len(each[3])))
    values, analysis, verdicts, trouble = best
    rows = [(key, _gain_text(scenario[key]), _gain_text(value)) for key, value in values.items()]
    gains = aligned([("Gain", "Was", "Is"), *rows])
    lines = [str(analysis), "", *gains, ""]
    if best is not flights[0]:
        lines.append(f"Gains with more margin were dropped. {flights[0][3][0]}")
    lines += trouble or [f"In flight, all {len(verdicts)} requirements pass."]
    if path:
        header = "".join(f"# {line}\n" for line in ["Written by dragfree tune --optimise.", *gains])
        write_durably(path, (header + changed(scenario, values).to_toml()).encode())
    lines.append(f"The tuned scenario is {path}" if path else f"To fly it: {settings_text(values)}")
    passed = analysis.passed and not trouble
    return Tuning(values, passed, analysis, "\n".join(lines), verdicts=verdicts)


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
