"""`cosim.compare`: stored runs, or the controllers of one scenario, side by side."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from cosim.geoid.pairs import FIGURE
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.reports.comparison import Comparison
from cosim.reports.sources import settled_s
from cosim.results.files import storing, write_summary
from cosim.results.folder import claimed
from cosim.results.formats import COMPARISON, RESULT_FILES, SUMMARY
from cosim.results.stored import StoredRun, new_summary
from cosim.scenario import Scenario
from cosim.scenario.files import built_in_scenarios, path_from
from cosim.scenario.values import alternatives, printable
from cosim.simulation.master.opening import open_master
from cosim.studies.run import resolve, run
from orbit.errors import InputError, RunError

Source: TypeAlias = str | os.PathLike[str] | StoredRun
Figure: TypeAlias = tuple[str, float, str]
"""A name, a value and its unit."""
Compared: TypeAlias = tuple[Path, list[Figure]]

PROFILED_TICKS = 55000
"""About an orbit."""
_CHUNK_TICKS = 5000


def compare(
    *runs: Source | Scenario | Iterable[Source] | Mapping[str, Source],
    controllers: str | Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    duration: float | str | None = None,
    seed: int | None = None,
    set: Mapping[str, object] | None = None,
    strict: bool = True,
    say: Callable[[str], None] | None = None,
    progress: bool = False,
) -> Comparison:
    """Set runs side by side, and write comparison.json and report.html into `out`.

    Give two or more results or their folders, a list of them, or a dict by label. Or give one
    scenario, which is then flown under each of `controllers` (all, if not given), with `duration`,
    `seed`, `set` and `strict` as in `cosim.run`.
    """
    only = runs[0] if len(runs) == 1 else None
    if isinstance(only, Scenario) or (isinstance(only, str | os.PathLike) and not _is_run(only)):
        scenario = resolve(only, duration=duration, seed=seed, set=set)
        writes = (*RESULT_FILES, *_variants(scenario, controllers))
        with claimed(out, f"{scenario.name}-compare", scenario, writes=writes) as claim:
            # From the copies of its files, so that no later edit gives a controller another plant.
            flown = {
                name: _fly(variant, claim.folder / name, say or (lambda _text: None), progress)
                for name, variant in _variants(claim.scenario, controllers).items()
            }
            return _write(claim.folder, scenario.name, flown, strict)

    options = {"controllers": controllers, "duration": duration, "seed": seed, "set": set or None}
    if idle := [f"--{name}" for name, value in options.items() if value is not None]:
        raise InputError(
            f"Stored runs are not flown again, so {' and '.join(idle)} can change nothing.\n"
            "Fix: leave that out, or give one scenario in place of the folders."
        )
    given: Any = runs if only is None or isinstance(only, str | os.PathLike | StoredRun) else only
    stored = _labelled(given)
    with claimed(out, "compare") as claim:
        found = {label: (each.folder, [*_effort(each)]) for label, each in stored.items()}
        return _write(claim.folder, " against ".join(stored), found, strict)


def _write(out: Path, title: str, runs: Mapping[str, Compared], strict: bool) -> Comparison:
    entries = []
    for label, (run_folder, found) in runs.items():
        figures = [{"name": n, "value": float(x), "unit": u} for n, x, u in found if np.isfinite(x)]
        path = path_from(out, run_folder.resolve())
        entries.append({"name": label, "folder": path, "figures": figures})
    with storing(f"the comparison to {out}", "compare the runs' folders again."):
        write_summary(out / COMPARISON, {**new_summary(title), "runs": entries})
    comparison = Comparison(out, strict)
    comparison.write_report()
    return comparison


def _fly(scenario: Scenario, folder: Path, say: Callable[[str], None], progress: bool) -> Compared:
    """Fly a controller into the folder of its name. One that breaks gets no figures."""
    say(f"Flying {folder.name}.")
    try:
        result = run(scenario, out=folder, report=False, say=say, progress=progress)
    except RunError as error:
        if not (folder / SUMMARY).exists():
            raise
        say(str(error))
        return folder, []
    return folder, [*_effort(result), *_profile(scenario, result)]


def _is_run(source: str | os.PathLike[str]) -> bool:
    return str(source) not in built_in_scenarios() and (Path(source) / SUMMARY).is_file()


def _labelled(given: Iterable[Source] | Mapping[str, Source]) -> dict[str, StoredRun]:
    """Open the runs. Without labels, each has the end of its path that tells it from the others."""
    sources = given.values() if isinstance(given, Mapping) else given
    runs = [s if isinstance(s, StoredRun) else StoredRun(Path(s).expanduser()) for s in sources]
    folders = [run.folder.resolve() for run in runs]
    if len(runs) < 2 or len({*folders}) < len(runs):
        cause = "names a run twice" if runs[1:] else "needs at least two runs"
        raise InputError(
            f"A comparison {cause}.\nFix: give the folders of different runs, or one scenario."
        )
    if isinstance(given, Mapping):
        return dict(zip(map(str, given), runs, strict=True))
    for depth in range(1, max(len(folder.parts) for folder in folders) + 1):
        labels = [printable("/".join(folder.parts[-depth:])) for folder in folders]
        if len({*labels}) == len(labels):
            return dict(zip(labels, runs, strict=True))
    return {f"run {number}": run for number, run in enumerate(runs, 1)}


def _variants(scenario: Scenario, controllers: str | Sequence[str] | None) -> dict[str, Scenario]:
    if "gnc.controller" not in scenario:
        raise scenario.error("fidelity", "has no controllers to compare", "add --set fidelity=full")
    if len(offered := scenario.declared["gnc.controller"].choices) < 2:
        fix = "fly each design with dragfree run, and compare the folders"
        raise scenario.error("mission", f'"{scenario["mission"]}" has only one controller', fix)
    if isinstance(controllers, str):
        controllers = controllers.replace(",", " ").lower().split()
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
        if any(unit.user_fmu for unit in plan(variant).system.of_role("gnc")):
            raise InputError(
                "The scenario replaces the GNC unit, so every controller would fly that one.\n"
                "Fix: leave the replacement out, and fly it with dragfree run."
            )
    return variants


def _effort(result: StoredRun) -> Iterator[Figure]:
    """Yield the figures of a run's thrust, propellant and science, as far as it recorded them."""
    start_s, (first, *others) = settled_s(result), result.members("plant") or [""]
    if f"{first}/thrust" in result and len(thrust := result.signal(f"{first}/thrust", start_s)):
        summed = thrust.values.reshape(len(thrust), -1).sum(axis=1)
        # The recorded rows are means, which hide the peak; a mission's own figure saw every tick.
        peaks = (result.figures.get(f"{first}.{n}") for n in ("peak_thrust", "thrust_sum_peak"))
        peak = next((found.value for found in peaks if found and found.value), summed.max())
        yield "Summed thrust, RMS", np.sqrt(np.mean(summed**2)), "N"
        yield "Summed thrust, peak", peak, "N"
    for plant in (first, *others):
        signal, suffix = f"{plant}/propellant", "" if plant == first else f", {plant}"
        if signal in result and len(used := result.signal(signal, start_s)):
            yield f"Propellant while judged{suffix}", used[-1] - used[0], "kg"
    if (geoid := result.figures.get(FIGURE)) and geoid.value is not None:
        yield geoid.name, geoid.value, geoid.unit


def _profile(scenario: Scenario, result: StoredRun) -> Iterator[Figure]:
    """Fly again up to the settling time, then time the GNC unit and watch every command.

    A user's FMU that cannot save its state leaves only the start of the run to be timed.
    """
    system = plan(scenario).system
    first = round(settled_s(result) / system.tick_s)
    left = round(result.summary["simulated_s"] / system.tick_s) - first
    ticks = min(PROFILED_TICKS, max(left, 2))
    commands = Probe(system.member("gnc", 1).name, "thrust_command")
    with open_master(system, [commands]) as master:
        while master.tick < first:
            master.advance(min(_CHUNK_TICKS, first - master.tick))
        settled = master.save_state() if master.can_save_state else None
    with open_master(system, [commands], profile=True) as master:
        if settled is not None:
            master.load_state(settled)
        steps = np.diff(master.advance(ticks)[commands], axis=0)
        seconds = master.profile()[commands.member]
    count = len(scenario["thrusters.positions"]) // 3
    micro = "Eight thrusters" if count == 8 else f"{count} thrusters"
    for name, columns in ((micro, steps[:, :count]), ("Ion thruster", steps[:, count:])):
        if columns.size:
            yield f"{name}, RMS command step", np.sqrt(np.mean(columns**2)), "N"
    yield "CPU time of a GNC step", seconds / ticks, "s"
