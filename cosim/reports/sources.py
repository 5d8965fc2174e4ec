"""What a report reads from a results folder, beside the results themselves."""

import functools
import itertools
import tomllib
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cosim.planning.system import Role
from cosim.results.formats import SCENARIO
from cosim.results.stored import MemberEntry, StoredRun
from cosim.scenario.files import MAX_BYTES
from cosim.scenario.units import to_unit
from cosim.verdicts import Verdict
from cosim.verdicts.observations import Event
from orbit.errors import InputError
from orbit.readers.text import read_text

_OF_THE_PAIR = "formation_error"


class Source(NamedTuple):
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

    def events(self, kind: str) -> list[Event]:
        """Return those of the signal's own satellite, and those that belong to none."""
        satellites = {m["name"]: m["satellite"] for m in self.result.summary["system"]["members"]}
        owner, _, port = self.signal.partition("/")
        own = None if port == _OF_THE_PAIR else satellites[owner]
        found = (event for event in self.result.events if event.kind == kind)
        return [event for event in found if not own or satellites.get(event.member) in (own, None)]


def scenario_text(folder: Path) -> str:
    """Return the resolved scenario as written, or nothing if the folder has none."""
    return read_text(folder / SCENARIO, MAX_BYTES) if (folder / SCENARIO).is_file() else ""


@functools.lru_cache(maxsize=4)
def scenario_tables(result: StoredRun) -> dict[str, Any]:
    """Return the run's scenario as it is stated. It is not loaded, as its files may be gone."""
    try:
        return tomllib.loads(scenario_text(result.folder))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{result.folder / SCENARIO}: {error}.\nFix: restore it.") from None


def stated(result: StoredRun, key: str) -> Any:
    """Return what the run's scenario states for a key such as `orbit.altitude`, or None."""
    table, _, name = key.partition(".")
    return dict(scenario_tables(result).get(table, {})).get(name)


def quantities(result: StoredRun, unit: str, *keys: str) -> list[float]:
    """Return the values of those keys that the run's scenario has, with lists spread out."""
    values = (value for key in keys if (value := stated(result, key)) is not None)
    return [to_unit(x, unit) for v in values for x in (v if isinstance(v, list) else [v])]


def of_port(runs: Mapping[str, StoredRun], port: str, among: Container[str] = ()) -> list[Source]:
    """Return an output of every member of every run, if it has an envelope."""
    found = []
    for run, result in runs.items():
        signals = [s for s in result.digested if s.partition("/")[2] == port]
        signals = [signal for signal in signals if not among or signal in among]
        for signal in signals:
            owner = "the pair" if port == _OF_THE_PAIR else signal.partition("/")[0]
            label = run if run and len(signals) == 1 else f"{run} {owner}".strip()
            found.append(Source(label, result, signal))
    return found


def judged(runs: Mapping[str, StoredRun], *kinds: str) -> dict[str, list[Source]]:
    """Return the signals that any run holds to such a requirement, by output in table order."""
    held = ((r, v.signal) for r in runs.values() for v in r.verdicts.values() if v.kind in kinds)
    signals = dict.fromkeys(signal for run, signal in held if signal in run.digested)
    ports = dict.fromkeys(signal.partition("/")[2] for signal in signals)
    return {port: of_port(runs, port, signals) for port in ports}


def recorded(result: StoredRun, role: Role, port: str) -> list[str]:
    """Name an output of each satellite's member with a role, up to the first that is not stored."""
    signals = (f"{name}/{port}" for name in result.members(role))
    return list(itertools.takewhile(result.__contains__, signals))


def member(result: StoredRun, signal: str) -> MemberEntry:
    """Return the FMU that a signal comes from."""
    members = {each["name"]: each for each in result.summary["system"]["members"]}
    return members[signal.partition("/")[0]]


def step_of(result: StoredRun, signal: str) -> float:
    """Return the time between a signal's rows: the record step, or its FMU's longer period."""
    return max(result.summary["record_step_s"], member(result, signal)["period_s"])


def settled_s(result: StoredRun) -> float:
    """Return when a run had settled, or zero if it ended before that."""
    time_s = result.summary["settled_s"]
    return time_s if time_s < result.summary["simulated_s"] else 0.0
