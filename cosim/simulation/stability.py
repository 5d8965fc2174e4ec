"""Judge a run's stability requirements, from a linear model at the run's own operating points."""

import dataclasses
import math
import sys
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from cosim.linear.scope import Point, acting_members, is_hidden, orbital_laws
from cosim.planning.plan import Plan, stability_name
from cosim.planning.system import System
from cosim.results.analysis import LOST, Loop
from cosim.scenario import Scenario
from cosim.simulation import operating_points
from cosim.simulation.master.opening import OpenMaster
from cosim.verdicts import Requirement, Verdict
from cosim.verdicts.judges import STOPPED_EARLY, TOO_SHORT, Progress
from cosim.verdicts.observations import Measured
from fmus.toolchain.build import Say
from orbit.errors import DataWarning, InputError, RunError

MOST_LOOKS = 150
"""After so many looks for a calm point, only the run's end is tried."""
NEVER_CALM = "the run never held science mode without saturation, so it has no linear model"


def margin_limits(scenario: Scenario) -> tuple[float, float]:
    """Return the least phase margin in degrees, and the least gain margin in dB."""
    phase_deg = round(math.degrees(scenario["analysis.phase_margin"]), 9)
    return phase_deg, scenario["analysis.gain_margin_db"]


class StabilityJudge:
    """Keeps a run's first and last calm operating points after settling, and judges them.

    The margins are those at the later one. If the run has faults, they must hold at both.
    """

    STATE = ("rows",)

    def __init__(self, plan: Plan, scenario: Scenario, duration_s: float) -> None:
        self._plan, self._scenario, system = plan, scenario, plan.system
        self._requirements = [each for each in plan.requirements if each.kind == "stability"]
        self._system, self._unmodelled = _modelled(system, self._requirements)
        self._stride = operating_points.stride_of(system)
        stride_s = self._stride * system.tick_s
        self._first = max(math.ceil(plan.settled_s / stride_s - 1e-9), 1) * self._stride
        self._last = math.floor(duration_s / stride_s + 1e-9) * self._stride
        self._is_wanted = len(self._unmodelled) < len(self._requirements)
        self.rows = np.empty((0, 0))
        """The points so far, each as a `point_row`."""

    def next_look(self, tick: int) -> int:
        """Return the next tick at which `look` must see the master, or one beyond any run."""
        due = max(self._first, (tick // self._stride + 1) * self._stride)
        if len(self.rows) or due > self._first + MOST_LOOKS * self._stride:
            due = self._last
        return due if self._is_wanted and tick < due <= self._last else sys.maxsize

    def look(self, master: OpenMaster) -> None:
        """Keep the master's operating point, if it is calm and no passing fault acts."""
        now_s = master.tick * master.system.tick_s
        # A sensor that has just come back is not trusted at once.
        since_s = now_s - operating_points.STRIDE_S / 2
        disturbed = any(
            fault.end_s is not None and fault.time_s <= now_s and since_s < fault.end_s
            for fault in self._plan.events
        )
        is_last_chance = master.tick == self._last and not len(self.rows)
        if (is_last_chance or not disturbed) and operating_points.is_calm(master):
            self.rows = np.array([*self.rows, operating_points.point_row(master)])

    def conclude(self, progress: Progress, say: Say) -> tuple[list[Verdict], list[Measured]]:
        """Return the verdicts, and each one's least margins as figures."""
        loops: list[Loop] = []
        reason, needed_s, first_s = "", None, self._first * self._plan.system.tick_s
        if not progress.complete:
            reason = STOPPED_EARLY
        elif self._last < self._first:
            reason, needed_s = TOO_SHORT, round(first_s, 6)
        elif self._is_wanted:
            reason = "" if len(self.rows) else NEVER_CALM
            try:
                # The flight has given its warnings, and the trials would repeat them.
                with warnings.catch_warnings(action="ignore", category=DataWarning):
                    loops = [loop for at in self._points(progress, say) for loop in self._loops(at)]
            except (InputError, RunError, np.linalg.LinAlgError) as error:
                reason = reason or str(error).splitlines()[0].rstrip(".")
        verdicts, figures, limits = [], list[Measured](), margin_limits(self._scenario)
        for each in self._requirements:
            signal, window = f"{each.member}/{each.port}", (first_s, None)
            found = Verdict(each.name, None, 1.0, "1", "undecided", each.kind, signal, None, window)
            own = [loop for loop in loops if stability_name(loop.owner, loop.slot) == each.name]
            if each.name in self._unmodelled:
                found = dataclasses.replace(found, reason=self._unmodelled[each.name])
            elif reason and all(loop.meets(*limits) for loop in own):
                # Margins about a borrowed point can show a fault, but cannot show its absence.
                found = dataclasses.replace(found, reason=reason, needed_s=needed_s)
            else:
                found = _judged(found, own, limits)
                figures += _figures(own)
            verdicts.append(found)
        return verdicts, figures

    def _points(self, progress: Progress, say: Say) -> list[Point]:
        if len(self.rows):
            rows = self.rows if self._plan.events else self.rows[-1:]
            return [operating_points.point_from(self._plan.system, row) for row in rows]
        if progress.time_s < self._scenario.declared["verdict.settle"].default:
            return []  # Science mode may be yet to come.
        return list(operating_points.borrowed_survey(self._scenario, say, brief=True).points)

    def _loops(self, point: Point) -> list[Loop]:
        from cosim.linear import formation, linearise, margins  # Short runs are spared SciPy.

        replay = operating_points.replayer(self._scenario)
        model = linearise.model_of(self._system, (), point, replay)
        slots = {each.port for each in self._requirements if each.name not in self._unmodelled}
        fast = margins.fast_loops(model) if slots - {"formation"} else []
        return [*fast, *(formation.formation_loops(model) if "formation" in slots else ())]


def _modelled(system: System, requirements: Sequence[Requirement]) -> tuple[System, dict[str, str]]:
    """Return the system to linearise, and for each requirement that it cannot serve, the reason.

    It lacks each satellite that users' code hides, and whatever only watches the loops.
    """
    acting, looped = acting_members(system), {member.name for member in system.of_role("plant")}
    wires = [wire for wire in system.wires if any(wire.source == m.name for m in acting)]
    for _ in acting:
        looped |= {wire.source for wire in wires if wire.target in looped}
    hidden = {m.satellite: m.name for m in acting if m.name in looped and is_hidden(m)}
    satellites = {member.name: member.satellite for member in system.members}
    reasons = {}
    for each in requirements:
        is_shared = each.port == "formation"
        owners = [n for n in hidden if is_shared or n in (None, satellites[each.member])]
        code = [hidden[n] for n in owners] + sorted(orbital_laws(system)) * is_shared
        if code:
            reasons[each.name] = (
                f"{code[0]} is your own code, of which no linear model can be had; "
                f'verdict.without can leave out "{each.name}"'
            )
    gone = {m.name for m in acting if m.satellite in hidden or m.name not in looped}
    members = tuple(member for member in system.members if member.name not in gone)
    return dataclasses.replace(system, members=members), reasons


def _judged(found: Verdict, loops: Sequence[Loop], limits: tuple[float, float]) -> Verdict:
    """Give a verdict the value of the worst of its loops."""
    if not loops:
        return dataclasses.replace(found, value=LOST, verdict="fail", reason="no loop is closed")
    worst = max(loops, key=lambda loop: (not loop.closed, loop.demand(*limits)))
    if not worst.closed:
        held = "the disturbance needs more than the limit of its command"
        state = f"is open: {held if worst.crossover_hz else 'its gain nowhere reaches 1'}"
    elif not worst.stable:
        state = "is unstable"
    else:
        margins = (worst.least_phase_margin_deg, worst.least_gain_margin_db, *limits)
        state = "has margins of {:.1f} deg and {:.1f} dB, against {:g} and {:g}".format(*margins)
    value, reason = worst.demand(*limits), f"the loop {worst.name} {state}"
    found = dataclasses.replace(found, value=value, reason=reason)
    return dataclasses.replace(found, verdict="pass" if worst.meets(*limits) else "fail")


def _figures(loops: Sequence[Loop]) -> Iterator[Measured]:
    """Yield the least margins of one slot's loops, if all are closed and stable."""
    if loops and all(loop.closed and loop.stable for loop in loops):
        owner, slot = loops[0].owner, loops[0].slot
        stem = f"{owner}." + f"{slot}_" * (slot != owner)
        phase = min(loop.least_phase_margin_deg for loop in loops)
        gain = min(loop.least_gain_margin_db for loop in loops)
        for name, value, unit in (("phase_margin", phase, "deg"), ("gain_margin", gain, "dB")):
            if math.isfinite(value):
                yield Measured(stem + name, value, unit, f"Least of the {slot} loops")
