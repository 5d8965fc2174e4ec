"""`cosim.analyse`: a scenario's loops and budgets, a note on each assumption, and linear.mat."""

import dataclasses
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from scipy.io import savemat

from cosim.linear.budgets import Powers, budgets_of, mean_powers, noise_powers
from cosim.linear.export import slot_plants, structs
from cosim.linear.formation import formation_loops
from cosim.linear.linearise import AXES, Model, model_of, reachable_axes
from cosim.linear.margins import fast_loops
from cosim.linear.scope import orbital_laws
from cosim.planning import planner
from cosim.planning.plan import Plan, stability_name
from cosim.reports.analysis import Analysis, AnalysisSummary
from cosim.results.analysis import Budget, Loop, Plant
from cosim.results.files import replacing, storing, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import ANALYSIS, LINEAR
from cosim.results.stored import new_summary
from cosim.scenario import Scenario
from cosim.simulation.operating_points import Survey, healthy_plan, replayer, survey
from cosim.simulation.stability import margin_limits
from cosim.studies.run import resolve
from fmus.toolchain.build import Say
from orbit.errors import gathering_warnings


@dataclass(frozen=True)
class Analysed:
    """What `find` worked out, with the model at the first of the survey's points."""

    scenario: Scenario
    plan: Plan
    survey: Survey
    model: Model
    loops: list[Loop]
    budgets: list[Budget]
    powers: Powers
    stable: bool
    """Whether the drag-free and pointing loops are, also those that are left out."""

    def summary(self, warned: Iterable[str], plants: Iterable[Plant] = ()) -> AnalysisSummary:
        """Return the content of analysis.json."""
        limits = phase_deg, gain_db = margin_limits(self.scenario)
        failed = any(not loop.meets(*limits) for loop in self.loops)
        failed |= any(budget.standing == "over" for budget in self.budgets)
        is_asked = stability_name("", "formation") not in self.plan.left_out
        is_partial = self.survey.borrowed or self.survey.outlasted
        is_partial |= is_asked and bool(orbital_laws(self.plan.system))
        return {
            **new_summary(self.scenario.name, warned),
            "verdict": "fail" if failed else "undecided" if is_partial else "pass",
            "limits": {"phase_margin_deg": phase_deg, "gain_margin_db": gain_db},
            "ids": list(self.plan.ids),
            "notes": list(_notes(self)),
            "loops": [loop.written() for loop in self.loops],
            "plants": [plant.written() for plant in plants],
            "budgets": [budget.written() for budget in self.budgets],
        }


def analyse(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    set: Mapping[str, object] | None = None,
    laws: Mapping[str, object] | None = None,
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
    with gathering_warnings(warned := list(resolved.warnings)):
        planner.plan(resolved)  # Its messages name the user's files, and later ones the copies.
    with claimed(out, f"{resolved.name}-analysis", resolved) as claim:
        folder = claim.folder
        with gathering_warnings(warned):
            found = find(claim.scenario, say)
        plants = list(slot_plants(found.model, found.loops))
        with storing(f"the results to {folder}", "analyse again into a new folder."):
            with replacing(folder / LINEAR) as partial, partial.open("wb") as file:
                content = structs(found.model, found.loops, plants)
                savemat(file, content, long_field_names=True, do_compression=True, oned_as="column")
            write_summary(folder / ANALYSIS, found.summary(warned, plants))
    analysis = Analysis(folder, strict)
    if report:
        analysis.write_report()
    return analysis


def find(scenario: Scenario, say: Say = None, flown: Survey | None = None) -> Analysed:
    """Analyse a scenario, about the points of an earlier survey if one is given."""
    plan = healthy_plan(scenario)
    flown = flown or survey(scenario, say, brief=not plan.requirements)
    first = model_of(plan.system, plan.requirements, flown.points[0], replayer(scenario))
    loops, powers = fast_loops(first), Powers()
    if (stable := all(loop.stable for loop in loops)) and plan.requirements:
        others = (noise_powers(dataclasses.replace(first, point=at)) for at in flown.points[1:])
        powers = mean_powers([noise_powers(first), *others])
    loops += formation_loops(first)
    loops = [x for x in loops if x.closed or stability_name(x.owner, x.slot) not in plan.left_out]
    budgets = list(budgets_of(first, powers, flown.spectra))
    return Analysed(scenario, plan, flown, first, loops, budgets, powers, stable)


def _notes(found: Analysed) -> Iterator[str]:
    scenario, plan = found.scenario, found.plan
    if found.survey.borrowed:
        yield (
            "This design did not hold science mode, even without noise. It is linearised where "
            "the mission's own gains hold the satellite, and its budgets lack the environment."
        )
    if scenario.get("gnc.controller") == "mpc":
        yield "The MPC is taken by its unconstrained law."
    for name, box in found.model.boxes.items():
        if box.outputs:
            states = f"{box.order} state{'s' * (box.order != 1)}"
            yield f"The FMU {name} is taken by differences of its pulse responses, as {states}."
    if orbital_laws(plan.system):
        yield "The formation law is an FMU, whose once-per-orbit loops are not analysed."
    if scenario["fidelity"] != "full":
        yield 'Mission mode has no other loops and no spectra: see fidelity = "full".'
    elif len(reachable_axes(found.model.effect(plan.system.member("plant", 1)))) < len(AXES):
        yield (
            "The attitude is taken as held. Its magnetic control varies with the field around "
            "the orbit, so only a flight can judge it."
        )
    if scenario["fault"]:
        yield "The faults are left out."
    if any(each.window != (None, None) for each in plan.requirements):
        yield "Every budget is for settled science mode, whatever its requirement's window."
    if not found.stable:
        yield "An unstable system has no spectrum, so there are no budgets."
