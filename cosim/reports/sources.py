"""What a report reads from a results folder, beside the results themselves."""

import functools
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cosim.planning.system import Role
from cosim.results.formats import SCENARIO
from cosim.results.stored import StoredRun
from cosim.scenario.files import MAX_BYTES
from cosim.scenario.units import to_unit
from cosim.verdicts import Verdict
from orbit.errors import InputError
from orbit.readers.text import read_text

_parsed = functools.lru_cache(maxsize=4)(tomllib.loads)


def scenario_text(folder: Path) -> str:
    """Return the resolved scenario as written, or nothing if the folder has none."""
    return read_text(folder / SCENARIO, MAX_BYTES) if (folder / SCENARIO).is_file() else ""


def stated_table(result: StoredRun, table: str) -> dict[str, Any]:
    """Return a table of the run's scenario, which is not loaded, as its files may be gone."""
    try:
        return dict(_parsed(scenario_text(result.folder)).get(table, {}))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{result.folder / SCENARIO}: {error}.\nFix: restore it.") from None


def outline(result: StoredRun) -> dict[str, str]:
    """Return the few keys that say which mission was flown."""
    names = ("orbit.start", "orbit.altitude", "orbit.inclination", "formation.kind")
    found = {}
    for name in (*names, "formation.distance", "gnc.controller"):
        table, _, key = name.partition(".")
        if (value := stated_table(result, table).get(key)) is not None:
            found[name] = Path(value).name if key == "start" else str(value)
    return found


def settings(result: StoredRun, table: str, unit: str, *names: str) -> list[float]:
    """Return those of a table's named quantities that the run's scenario has, lists spread out."""
    stated = stated_table(result, table)
    values = (stated[name] for name in names if name in stated)
    return [to_unit(x, unit) for v in values for x in (v if isinstance(v, list) else [v])]


def signals_of(result: StoredRun, port: str) -> list[str]:
    """Return the signals with an envelope that are this output of any member."""
    return [name for name in result.digested if port_of(name) == port]


def recorded(result: StoredRun, role: Role, port: str, satellite: int = 1) -> str:
    """Name an output of a satellite's member with a role. It is empty if that was not recorded."""
    signals = (f"{member}/{port}" for member in result.members(role)[satellite - 1 : satellite])
    return next((signal for signal in signals if signal in result), "")


def step_of(result: StoredRun, signal: str) -> float:
    """Return the time between a signal's rows: the record step, or its FMU's longer period."""
    periods = {member["name"]: member["period_s"] for member in result.summary["system"]["members"]}
    return max(result.summary["record_step_s"], periods[member_of(signal)])


def curve_label(run: str, signal: str, among: Sequence[str]) -> str:
    """Name a curve by its run in a comparison, and by its member where that tells it apart."""
    if port_of(signal) == "formation_error":
        return run or "the pair"
    return run if run and len(among) == 1 else f"{run} {member_of(signal)}".strip()


def member_of(signal: str) -> str:
    """Return `sat1` for `sat1/thrust`."""
    return signal.partition("/")[0]


def port_of(signal: str) -> str:
    """Return `thrust` for `sat1/thrust`."""
    return signal.partition("/")[2]


def verdicts_on(
    result: StoredRun, signal: str, element: int, kinds: Iterable[str]
) -> list[Verdict]:
    """Return the verdicts of these kinds on one element of a signal."""
    return [
        verdict
        for verdict in result.verdicts.values()
        if verdict.signal == signal and verdict.kind in kinds and verdict.element in (element, None)
    ]


def judged_ports(result: StoredRun, kinds: Iterable[str]) -> list[str]:
    """Return the outputs that have a requirement of these kinds, in the table's order."""
    verdicts = [
        v for v in result.verdicts.values() if v.kind in kinds and v.signal in result.digested
    ]
    return list(dict.fromkeys(port_of(verdict.signal) for verdict in verdicts))
