"""What a report reads from a results folder, beside the results themselves."""

import functools
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cosim.planning.system import Role
from cosim.results.formats import SCENARIO
from cosim.results.stored import StoredRun
from cosim.scenario.files import MAX_BYTES
from cosim.scenario.units import to_unit
from cosim.verdicts import Verdict
from cosim.verdicts.observations import Event
from orbit.errors import InputError
from orbit.readers.text import read_text

_OF_THE_PAIR = "formation_error"
_parsed = functools.lru_cache(maxsize=4)(tomllib.loads)


@dataclass(frozen=True)
class Source:
    """One signal of one run, under the label that a chart gives it."""

    label: str
    result: StoredRun
    signal: str

    def verdicts(self, *kinds: str) -> list[Verdict]:
        """Return those on the signal, of these kinds or else of all."""
        found = (v for v in self.result.verdicts.values() if v.signal == self.signal)
        return [verdict for verdict in found if not kinds or verdict.kind in kinds]

    def bounds(self, kind: str) -> frozenset[tuple[object, ...]]:
        """Return what two signals must share if one drawn bound is to stand for both."""
        return frozenset((v.element, v.band_hz, v.curve or v.bound) for v in self.verdicts(kind))

    def events(self, *kinds: str) -> list[Event]:
        """Return those of the signal's own satellite, and those that belong to none."""
        satellites = {m["name"]: m["satellite"] for m in self.result.summary["system"]["members"]}
        own = None if port_of(self.signal) == _OF_THE_PAIR else satellites[member_of(self.signal)]
        return [
            event
            for event in self.result.events
            if event.kind in kinds and (not own or satellites.get(event.member) in (own, None))
        ]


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


def of_port(runs: Mapping[str, StoredRun], port: str, *kinds: str) -> list[Source]:
    """Return an output of every member of every run, if it has an envelope.

    If `kinds` are given, return only signals that some run holds to such a requirement.
    """
    judged = {v.signal for run in runs.values() for v in run.verdicts.values() if v.kind in kinds}
    found = []
    for run, result in runs.items():
        signals = [s for s in result.digested if port_of(s) == port and (s in judged or not kinds)]
        for signal in signals:
            owner = "the pair" if port == _OF_THE_PAIR else member_of(signal)
            label = run if run and len(signals) == 1 else f"{run} {owner}".strip()
            found.append(Source(label, result, signal))
    return found


def recorded(result: StoredRun, role: Role, port: str, satellite: int = 1) -> str:
    """Name an output of a satellite's member with a role. It is empty if that was not recorded."""
    signals = (f"{member}/{port}" for member in result.members(role)[satellite - 1 : satellite])
    return next((signal for signal in signals if signal in result), "")


def step_of(result: StoredRun, signal: str) -> float:
    """Return the time between a signal's rows: the record step, or its FMU's longer period."""
    periods = {member["name"]: member["period_s"] for member in result.summary["system"]["members"]}
    return max(result.summary["record_step_s"], periods[member_of(signal)])


def member_of(signal: str) -> str:
    """Return `sat1` for `sat1/thrust`."""
    return signal.partition("/")[0]


def port_of(signal: str) -> str:
    """Return `thrust` for `sat1/thrust`."""
    return signal.partition("/")[2]


def judged_ports(runs: Iterable[StoredRun], *kinds: str) -> list[str]:
    """Return the outputs that have a requirement of these kinds, in the table's order."""
    ports = (
        port_of(verdict.signal)
        for run in runs
        for verdict in run.verdicts.values()
        if verdict.kind in kinds and verdict.signal in run.digested
    )
    return list(dict.fromkeys(ports))
