"""`cosim.analyse`: a scenario's loops and budgets, a note on each assumption, and linear.mat."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from scipy.io import savemat

from cosim.linear.budgets import Powers, budget_of, mean_powers
from cosim.linear.export import slot_plants, structs
from cosim.linear.linearise import AXES, Lineariser, reachable_axes
from cosim.linear.model import Model, black_boxes
from cosim.linear.scope import orbital_laws
from cosim.planning import planner
from cosim.planning.plan import Plan, stability_name
from cosim.reports.analysis import Analysis, AnalysisSummary
from cosim.results.analysis import Budget, Loop
from cosim.results.files import replacing, storing, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import ANALYSIS, LINEAR
from cosim.results.stored import new_summary
from cosim.scenario import Scenario
from cosim.simulation.operating_points import Survey, healthy_plan, replayer, survey
from cosim.simulation.stability import margin_limits
from cosim.studies.run import resolve
from cosim.verdicts.requirement import Identity
from fmus.toolchain.build import Say
from orbit.errors import gathering_warnings


@dataclass(frozen=True)
class Analysed:
    """What `find` worked out, with the model at the first of the survey's points."""

    loops: list[Loop]
    budgets: list[Budget]
    notes: list[str]
    powers: Powers
    survey: Survey
    model: Model
    is_whole: bool
    """False if the design left science mode, or if some loop that matters has no model."""
    ids: tuple[Identity, ...]


def analyse(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    set: Mapping[str, Any] | None = None,
    laws: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    strict: bool = True,
    say: Say = None,
) -> Analysis:
    """Find each loop's stability margins and each spectral requirement's noise budget.

    `set`, `laws` and `strict` are as for `run`. The folder `out`, or a new one under `runs/`, gets
    analysis.json, linear.mat and, unless `report` is false, report.html. Too little margin is a
    result, and so is a budget over its bound. Bad input raises `InputError`, and a design that has
    no science mode `RunError`.
    """
    resolved = resolve(scenario, set=set, laws=laws)
    warned = list(resolved.warnings)
    with gathering_warnings(warned):
        planner.plan(
            resolved
        )  # Its messages name the user's files, where later ones name their copies.
    with claimed(out, f"{resolved.name}-analysis", resolved) as claim:
        folder = claim.folder
        with gathering_warnings(warned):
            found = find(claim.scenario, say)
        plants = list(slot_plants(found.model, found.loops))
        summary = summary_of(resolved, found, warned)
        summary["plants"] = [plant.written() for plant in plants]
        with storing(f"the results to {folder}", "analyse again into a new folder."):
            with replacing(folder / LINEAR) as partial, partial.open("wb") as file:
                content = structs(found.model, found.loops, plants)
                savemat(file, content, long_field_names=True, do_compression=True, oned_as="column")
            write_summary(folder / ANALYSIS, summary)
    analysis = Analysis(folder, strict)
    if report:
        analysis.write_report()
    return analysis


def summary_of(scenario: Scenario, found: Analysed, warned: list[str]) -> AnalysisSummary:
    """Return the content of analysis.json."""
    limits = phase_deg, gain_db = margin_limits(scenario)
    failed = any(not loop.meets(*limits) for loop in found.loops)
    failed |= any(budget.standing == "over" for budget in found.budgets)
    return {
        **new_summary(scenario.name, warned),
        "verdict": "fail" if failed else "pass" if found.is_whole else "undecided",
        "limits": {"phase_margin_deg": phase_deg, "gain_margin_db": gain_db},
        "ids": list(found.ids),
        "notes": found.notes,
        "loops": [loop.written() for loop in found.loops],
        "plants": [],
        "budgets": [budget.written() for budget in found.budgets],
    }


def find(scenario: Scenario, say: Say = None, flown: Survey | None = None) -> Analysed:
    """Analyse a scenario, about the points of an earlier survey if one is given."""
    plan = healthy_plan(scenario)
    system, requirements = plan.system, plan.requirements
    flown = flown or survey(scenario, say, brief=not requirements)
    boxes = black_boxes(system, requirements, flown.points[0], replayer(scenario))
    first = Model(system, requirements, flown.points[0], boxes)
    loops, notes = first.loops(), list(_notes(scenario, plan, flown, first.lineariser))
    powers: Powers = {}
    if not all(loop.stable for loop in loops):
        notes.append("An unstable system has no spectrum, so there are no budgets.")
    elif requirements:
        others = (Model(system, requirements, point, boxes) for point in flown.points[1:])
        powers = mean_powers([first.powers(), *(model.powers() for model in others)])
    budgets = [
        budget_of(each, powers[each.name], flown.spectra.get(each.name))
        for each in requirements
        if each.name in powers
    ]
    loops = [
        loop
        for loop in (*loops, *first.formation_loops())
        if loop.closed or stability_name(loop.owner, loop.slot) not in plan.left_out
    ]
    lacking = orbital_laws(system) and stability_name("", "formation") not in plan.left_out
    is_whole = not (flown.borrowed or lacking)
    return Analysed(loops, budgets, notes, powers, flown, first, is_whole, plan.ids)


def _notes(scenario: Scenario, plan: Plan, flown: Survey, lineariser: Lineariser) -> Iterator[str]:
    if flown.borrowed:
        yield (
            "This design did not hold science mode, even without noise. It is linearised where "
            "the mission's own gains hold the satellite, and its budgets lack the environment."
        )
    if scenario.get("gnc.controller") == "mpc":
        yield "The MPC is taken by its unconstrained law."
    for name, box in lineariser.boxes.items():
        if box.outputs:
            states = f"{len(box.a)} state{'s' * (len(box.a) != 1)}"
            yield f"The FMU {name} is taken by differences of its pulse responses, as {states}."
    if orbital_laws(plan.system):
        yield "The formation law is an FMU, whose once-per-orbit loops are not analysed."
    if scenario["fidelity"] != "full":
        yield 'Mission mode has no other loops and no spectra: see fidelity = "full".'
    elif len(reachable_axes(lineariser.effect(plan.system.member("plant", 1)))) < len(AXES):
        yield (
            "The attitude is taken as held. Its magnetic control varies with the field around "
            "the orbit, so only a flight can judge it."
        )
    if scenario["fault"]:
        yield "The faults are left out."
    if any(each.window != (None, None) for each in plan.requirements):
        yield "Every budget is for settled science mode, whatever its requirement's window."
