"""Work out a scenario's loops and budgets, with a note on each thing that was assumed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cosim.linear.budgets import Powers, budget_of, mean_powers
from cosim.linear.formation import flown_orbits, formation_loops
from cosim.linear.linearise import AXES, Lineariser, is_plant, reachable_axes
from cosim.linear.model import Model, black_boxes, check_open_to_analysis
from cosim.linear.operating_points import Survey, healthy_plan, survey
from cosim.planning.plan import Plan
from cosim.results.analysis import Budget, Loop
from cosim.scenario import Scenario

Say = Callable[[str], None] | None


@dataclass(frozen=True)
class Findings:
    """Mission mode has formation loops only, and so neither `survey` nor `lineariser`."""

    loops: list[Loop]
    budgets: list[Budget]
    notes: list[str]
    powers: Powers
    survey: Survey | None = None
    lineariser: Lineariser | None = None


def find(scenario: Scenario, say: Say = None, flown: Survey | None = None) -> Findings:
    """Analyse a scenario, about the points of an earlier survey if one is given."""
    plan = healthy_plan(scenario)
    check_open_to_analysis(scenario, plan)
    slow, notes = _formation(scenario, plan, say)
    if scenario["fidelity"] != "full":
        notes.append('Mission mode has no other loops and no spectra: see fidelity = "full".')
        return Findings(slow, [], notes, {})

    flown = flown or survey(scenario, say)
    boxes = black_boxes(plan, flown.points[0])
    first = Model(plan, flown.points[0], boxes)
    loops = first.loops()
    notes += _notes(scenario, plan, flown, first.lineariser)
    powers: Powers = {}
    if not all(loop.stable for loop in loops):
        notes.append("An unstable system has no spectrum, so there are no budgets.")
    elif plan.requirements:
        others = (Model(plan, point, boxes) for point in flown.points[1:])
        powers = mean_powers([first.powers(), *(model.powers() for model in others)])
    budgets = [
        budget_of(each, powers[each.name], flown.spectra.get(each.name))
        for each in plan.requirements
        if each.name in powers
    ]
    return Findings([*loops, *slow], budgets, notes, powers, flown, first.lineariser)


def _formation(scenario: Scenario, plan: Plan, say: Say) -> tuple[list[Loop], list[str]]:
    if scenario.get("gnc.formation", "off") == "off":
        return [], []
    units = {member.name: member for member in plan.system.members}
    if "formation_law1" in units:
        return [], ["The formation law is an FMU, whose once-per-orbit loops are not analysed."]
    notes = []
    if any(row["slot"] == "formation" and row["satellite"] for row in scenario["law"]):
        notes.append("The formation loops are those of satellite 1's law, as if both flew it.")
    return formation_loops(units["gnc1"], flown_orbits(scenario, say)), notes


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
    plant = next(member for member in plan.system.members if is_plant(member.name))
    if len(reachable_axes(lineariser.effect(plant))) < len(AXES):
        yield (
            "The attitude is taken as held. Its magnetic control varies with the field around "
            "the orbit, so only a flight can judge it."
        )
    if scenario["fault"]:
        yield "The faults are left out."
    if any(each.window != (None, None) for each in plan.requirements):
        yield "Every budget is for settled science mode, whatever its requirement's window."
