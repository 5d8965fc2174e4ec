"""`cosim.analyse`: a scenario's loops and budgets, a note on each assumption, and linear.mat."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.io import savemat

from cosim.linear.budgets import Powers, budget_of, mean_powers
from cosim.linear.identification import fitted
from cosim.linear.linearise import (
    AXES,
    THRUST,
    Lineariser,
    acting_members,
    orbital_laws,
    reachable_axes,
)
from cosim.linear.model import Model, black_boxes
from cosim.linear.periodic import Array, Periodic, Sample
from cosim.planning import planner
from cosim.planning.plan import Plan
from cosim.reports.analysis import Analysis, AnalysisSummary
from cosim.results.analysis import Budget, Loop
from cosim.results.files import replacing, storing, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import ANALYSIS, LINEAR
from cosim.results.stored import new_summary
from cosim.scenario import Scenario
from cosim.simulation.operating_points import Survey, healthy_plan, replayer, survey
from cosim.studies.run import resolve
from fmus.toolchain.build import Say
from orbit.errors import gathering_warnings

Struct: TypeAlias = dict[str, ArrayLike]
_TRUTH = ("residual_acceleration", "angular_acceleration", "attitude_error")


@dataclass(frozen=True)
class Analysed:
    """What `find` worked out, with the model at the first of the survey's points."""

    loops: list[Loop]
    budgets: list[Budget]
    notes: list[str]
    powers: Powers
    survey: Survey
    model: Model


def analyse(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    set: Mapping[str, Any] | None = None,
    laws: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = True,
    say: Say = None,
) -> Analysis:
    """Find each loop's stability margins and each spectral requirement's noise budget.

    `set` and `laws` are as for `run`. The folder `out`, or a new one under `runs/`, gets
    analysis.json, linear.mat and, unless `report` is false, report.html. Too little margin is a
    result. Bad input raises `InputError`, and a design that has no science mode `RunError`.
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
        summary = summary_of(resolved, found, warned)
        with storing(f"the results to {folder}", "analyse again into a new folder."):
            _write_mat(folder / LINEAR, found)
            write_summary(folder / ANALYSIS, summary)
    analysis = Analysis(folder)
    if report:
        analysis.write_report()
    return analysis


def summary_of(scenario: Scenario, found: Analysed, warned: list[str]) -> AnalysisSummary:
    """Return the content of analysis.json."""
    return {
        **new_summary(scenario.name, warned),
        "limits": {
            "phase_margin_deg": round(math.degrees(scenario["analysis.phase_margin"]), 9),
            "gain_margin_db": scenario["analysis.gain_margin_db"],
        },
        "notes": found.notes,
        "loops": [loop.written() for loop in found.loops],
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
    return Analysed([*loops, *first.formation_loops()], budgets, notes, powers, flown, first)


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


def _write_mat(path: Path, found: Analysed) -> None:
    """Write each satellite's plant and controller, and each open loop, as named structs."""
    systems = dict(_plants_and_controllers(found.model.lineariser))
    for loop in found.loops:
        matrices, misfit = fitted(loop)
        systems[loop.name.replace(".", "_")] = {
            **_struct(matrices, loop.step_s, [f"{loop.name}.flown"], [f"{loop.name}.returned"]),
            "misfit": misfit,
            "frequency_hz": loop.frequency_hz,
            "response": loop.response,
        }
    with replacing(path) as partial, partial.open("wb") as file:
        savemat(file, systems, long_field_names=True, do_compression=True, oned_as="column")


def _plants_and_controllers(lineariser: Lineariser) -> Iterator[tuple[str, Struct]]:
    acting = acting_members(lineariser.system)
    software = lineariser.opened([member for member in acting if member.role != "plant"])
    for member in lineariser.thrusting():
        own, commands = f"{member.name}/", (f"{member.name}/{THRUST}",)
        tape = lineariser.opened([member], [(member.name, port) for port in _TRUTH], True)
        plant = tape.lift(lambda name: name.startswith(commands), lambda _: True)  # noqa: B023
        pairs = zip(plant.outputs, plant.c, strict=True)
        moved = {sample.signal for sample, row in pairs if row.any()}
        plant = plant.between(lambda _: True, moved.__contains__)
        driven = {sample.signal for sample in plant.inputs}
        controller = software.lift(moved.__contains__, driven.__contains__)
        yield f"{member.name}_plant", _named(plant, own, False)
        yield f"{member.name}_controller", _named(controller, own, True)


def _named(system: Periodic, prefix: str, timed: bool) -> Struct:
    def name(sample: Sample) -> str:
        return sample.signal.removeprefix(prefix) + (f"@{sample.time_s:.6g}" if timed else "")

    matrices = system.a, system.b, system.c, system.d
    return _struct(
        matrices, system.period_s, [*map(name, system.inputs)], [*map(name, system.outputs)]
    )


def _struct(
    matrices: Iterable[Array], step_s: float, inputs: Sequence[str], outputs: Sequence[str]
) -> Struct:
    names = {"InputName": np.array(inputs, object), "OutputName": np.array(outputs, object)}
    return {**dict(zip("ABCD", matrices, strict=True)), "Ts": step_s, **names}
