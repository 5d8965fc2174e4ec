"""Fly several controllers on one plant with one seed, and set their figures side by side."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.planning.system import Probe
from cosim.reports.report import write_report
from cosim.results.columns import aligned
from cosim.results.files import write_summary
from cosim.results.folder import claimed
from cosim.results.formats import COMPARISON, FORMAT_VERSION, RESULT_FILES, SUMMARY
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
from cosim.scenario.values import alternatives
from cosim.simulation.master.opening import open_master
from cosim.studies.run import run
from cosim.verdicts.requirement import Verdict
from orbit.errors import InputError, RunError

PROFILED_TICKS = 55000
"""About an orbit."""
_CHUNK_TICKS = 5000


class Figure(NamedTuple):
    """One row of a comparison, for one run."""

    name: str
    value: float
    unit: str


class Flown(NamedTuple):
    """A run and the figures taken from it."""

    result: StoredRun
    figures: list[Figure]


def compare(
    scenario: Scenario,
    controllers: Sequence[str] | None,
    out: Path | None = None,
    say: Callable[[str], None] = lambda _text: None,
    progress: bool = False,
    strict: bool = False,
) -> tuple[Path, dict[str, Flown]]:
    """Fly each controller into a folder of its name, and write comparison.json and the report.

    All the input is checked before the first flight.
    """
    variants = _variants(scenario, controllers)
    flown = {}
    with claimed(out, f"{scenario.name}-compare", writes=(*RESULT_FILES, *variants)) as claim:
        folder = claim.folder
        for name, variant in variants.items():
            say(f"Flying {name}.")
            flown[name] = _fly(variant, folder / name, say, progress, strict)
        write_comparison(folder, scenario.name, flown)
    return folder, flown


def write_comparison(folder: Path, name: str, flown: dict[str, Flown]) -> None:
    """Write comparison.json, which names each run by its path from the folder, and the report."""
    runs = [
        {
            "name": label,
            "folder": _path_from(folder, each.result.folder),
            "figures": [figure._asdict() for figure in each.figures],
        }
        for label, each in flown.items()
    ]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_summary(
            folder / COMPARISON, {"format_version": FORMAT_VERSION, "name": name, "runs": runs}
        )
    except OSError as error:
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}.\nFix: give another --out."
        ) from None
    write_report(folder)


def _path_from(folder: Path, run: Path) -> str:
    try:
        return Path(os.path.relpath(run.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(run)


def _fly(
    scenario: Scenario, folder: Path, say: Callable[[str], None], progress: bool, strict: bool
) -> Flown:
    """Fly one controller. One that breaks is a column without figures."""
    try:
        result = run(scenario, out=folder, report=False, strict=strict, say=say, progress=progress)
    except RunError as error:
        if not (folder / SUMMARY).exists():
            raise
        say(str(error))
        return Flown(StoredRun(folder), [])
    return Flown(result, [*measured(result).figures, *_profile(scenario, result)])


def as_rows(flown: dict[str, Flown]) -> list[tuple[str, ...]]:
    """Return the requirements and then the figures, with a column for each run."""
    verdicts = [each.result.verdicts for each in flown.values()]
    rows = [("Requirement", *flown, "Bound", "Unit")]
    for name in dict.fromkeys(name for column in verdicts for name in column):
        found = [column[name] for column in verdicts if name in column]
        bounds = " or ".join(dict.fromkeys(f"{verdict.bound:.3g}" for verdict in found))
        cells = (_judged(column[name]) if name in column else "-" for column in verdicts)
        rows.append((name, *cells, bounds, found[0].unit))
    rows += [("",) * len(rows[0]), ("Figure", *flown, "", "Unit")]
    columns = [{f.name: f"{f.value:.4g}" for f in each.figures} for each in flown.values()]
    for name, unit in {f.name: f.unit for each in flown.values() for f in each.figures}.items():
        rows.append((name, *(column.get(name, "-") for column in columns), "", unit))
    return rows


def as_text(flown: dict[str, Flown]) -> str:
    """Return the table for the terminal, and how each run came out."""
    outcomes = ", ".join(
        f"{name}: {'broke' if result.status == 'broken' else result.verdict}"
        for name, (result, _) in flown.items()
    )
    return "\n".join([*aligned(as_rows(flown)), "", f"{outcomes}."])


def _judged(verdict: Verdict) -> str:
    value = "" if verdict.value is None else f"{verdict.value:.2e} "
    return f"{value}{verdict.verdict}"


def _variants(scenario: Scenario, controllers: Sequence[str] | None) -> dict[str, Scenario]:
    if "gnc.controller" not in scenario:
        raise scenario.error("fidelity", "has no controllers to compare", "add --set fidelity=full")
    offered = scenario.declared["gnc.controller"].choices
    controllers = offered if controllers is None else controllers
    for name in controllers or [""]:
        if name not in offered or list(controllers).count(name) > 1:
            cause = " twice" if name in offered else ", which is no controller"
            raise InputError(
                f'--controllers names "{name}"{cause}.\n'
                f"Fix: list {alternatives(offered)}, each once, with commas between."
            )
    variants = {name: load_scenario(scenario, {"gnc.controller": name}) for name in controllers}
    for variant in variants.values():
        members = planner.plan(variant).system.members
        if any(member.user_fmu and member.name.startswith("gnc") for member in members):
            raise InputError(
                "The scenario replaces the GNC unit, so every controller would fly that one.\n"
                "Fix: leave the replacement out, and fly it with dragfree run."
            )
    return variants


def _start_s(result: StoredRun) -> float:
    """Return the settling time, or zero for a run that ends before it."""
    settled = result.summary["settled_s"]
    return float(settled) if settled < result.summary["simulated_s"] else 0.0


def measured(result: StoredRun) -> Flown:
    """Return a run with the figures of its thrust and propellant, as far as it recorded them."""
    figures, start_s = [], _start_s(result)
    if "sat1/thrust" in result and len(thrust := result.signal("sat1/thrust", start_s)):
        summed = thrust.values.sum(axis=1)
        # The recorded rows are means, which hide the peak; a mission's own figure saw every tick.
        peaks = (result.figures.get(f"sat1.{name}") for name in ("peak_thrust", "thrust_sum_peak"))
        peak = next((found.value for found in peaks if found and found.value), summed.max())
        figures += [
            Figure("Summed thrust, RMS", float(np.sqrt(np.mean(summed**2))), "N"),
            Figure("Summed thrust, peak", float(peak), "N"),
        ]
    for sat, suffix in (("sat1", ""), ("sat2", ", sat2")):
        if f"{sat}/propellant" in result and len(
            used := result.signal(f"{sat}/propellant", start_s)
        ):
            spent = used.values[-1].item() - used.values[0].item()
            figures.append(Figure(f"Propellant while judged{suffix}", float(spent), "kg"))
    return Flown(result, [figure for figure in figures if np.isfinite(figure.value)])


def _profile(scenario: Scenario, result: StoredRun) -> Iterator[Figure]:
    """Fly again up to the settling time, then time the GNC unit and watch every command.

    A user's FMU that cannot save its state leaves only the start of the run to be timed.
    """
    system = planner.plan(scenario).system
    first = round(_start_s(result) / system.tick_s)
    ticks = min(
        PROFILED_TICKS, max(round(result.summary["simulated_s"] / system.tick_s) - first, 2)
    )
    commands = Probe("gnc1", "thrust_command")
    with open_master(system, [commands]) as master:
        while master.tick < first:
            master.advance(min(_CHUNK_TICKS, first - master.tick))
        settled = master.save_state() if master.can_save_state else None
    with open_master(system, [commands], profile=True) as master:
        if settled is not None:
            master.load_state(settled)
        steps = np.diff(master.advance(ticks)[commands], axis=0)
        seconds = master.profile()["gnc1"]
    count = len(scenario["thrusters.positions"]) // 3
    micro = "Eight thrusters" if count == 8 else f"{count} thrusters"
    for name, columns in ((micro, steps[:, :count]), ("Ion thruster", steps[:, count:])):
        if columns.size:
            yield Figure(f"{name}, RMS command step", float(np.sqrt(np.mean(columns**2))), "N")
    yield Figure("CPU time of a GNC step", seconds / ticks, "s")
