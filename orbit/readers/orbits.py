"""Start states from an orbit file, whose format is told by its content."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from orbit.errors import InputError, warn
from orbit.maths import Array
from orbit.readers import ccsds, sp3, stk, tle
from orbit.readers.conventions import Entry, Label, spelling
from orbit.readers.state_table import read_state_table
from orbit.readers.text import File, Place, plain, quote, read_text
from orbit.readers.tle import ElementSet
from orbit.readers.trajectory import PositionArc, Trajectory
from orbit.time.timescales import Epoch

MAX_BYTES = 200_000_000
PAIR_DISTANCE_M = 1000e3
PAIR_PLANE_ANGLE = np.radians(10.0)

_Record: TypeAlias = ElementSet | Trajectory
_Satellite: TypeAlias = list[Entry[_Record]]
_Reader: TypeAlias = Callable[[Path, str], Sequence[Entry[_Record]]]
_CCSDS: dict[str, _Reader] = {"OMM": ccsds.read_omm, "OEM": ccsds.read_oem, "OPM": ccsds.read_opm}
_SIGNS: dict[str, _Reader] = {
    r'\A(\{|\[\s*([\[\]{"]|$))': ccsds.read_omm_json,
    r"\A#[a-dA-D ][PV ]\d{4}": sp3.read_sp3,
    r"(?im)^[ \t]*BEGIN[ \t]+Ephemeris\b": stk.read_stk,
    r"(?m)^\s*MEAN_MOTION *=": ccsds.read_omm,
    r"(?m)^\s*X_DOT *=": ccsds.read_opm,
    r"(?m)^\s*META_START": ccsds.read_oem,
    r'(?im)^[" ]*MEAN[_ ]MOTION\b.*[,;\t|]|[,;\t|][" ]*MEAN[_ ]MOTION\b': ccsds.read_omm_csv,
    f"(?m){tle.ELEMENT_LINE.pattern}": tle.read_tle,
    r"(?im)^(?=.*(?<![a-z])r?x(?![a-z]))(?=.*(?<![a-z])r?z(?![a-z])).{9,2000}$": read_state_table,
}
"""What tells each format near the start of a file that has no CCSDS header, the surest first."""
_LISTED = 60
"""In a larger catalogue, only the chosen satellites are read."""
_CHOOSE = "name one by name or number in orbit.satellite (for propagate, --satellite)"


@dataclass(frozen=True, eq=False)
class StartState:
    """A satellite's osculating state: GCRS, metres and m/s."""

    name: str
    epoch: Epoch
    position: Array
    velocity: Array


def start_states(
    path: File, choice: str | None = None, epoch: Epoch | None = None, satellites: int = 1
) -> list[StartState]:
    """Return the state of one satellite, or those of a pair with the leader first.

    `choice` is a name, catalogue number or designator, or two with a comma between them. A pair
    is returned only if `satellites`, the number to be flown, is 2, and the choice names two or the
    file holds just two. Without `epoch`, the time is that of the newest element set or of the
    first state.
    """
    found = starts_and_arcs(path, choice, epoch, satellites)
    if any(arc for _, arc in found):
        warn(
            f"{path} has no velocities. One derived from a few positions can be kilometres off "
            "after a day; cosim.propagate and a run fit it with the force model."
        )
    return [state for state, _ in found]


def starts_and_arcs(
    path: File, choice: str | None, epoch: Epoch | None, satellites: int
) -> list[tuple[StartState, PositionArc | None]]:
    """Return each of `start_states` with the positions around it, if the file has no velocity."""
    file, damage = Place(Path(path)), list[InputError]()
    chosen = _chosen(file, "" if choice is None else str(choice).strip(), satellites, damage)
    start, found, caveats = epoch or max(map(_own_epoch, chosen)), [], list[str]()
    for records in chosen:
        # Of two segments that meet at the start, the later one holds from then on.
        record = min(reversed(records), key=lambda record: record.distance_s(start))
        state = StartState(record.label.name, start, *record.state_at(start))
        found.append((state, record.arc(start) if isinstance(record, Trajectory) else None))
        caveats += record.caveats.values()
    if len(found) == 2 and not _leads(file, found[0][0], found[1][0]):
        found.reverse()
    if damage:
        others = f", as are {len(damage) - 1} more" if len(damage) > 1 else ""
        caveats.append(f"{str(damage[0]).splitlines()[0]} That entry is left out{others}.")
    for caveat in dict.fromkeys(caveats):
        warn(caveat)
    return found


def _chosen(file: Place, choice: str, most: int, damage: list[InputError]) -> list[list[_Record]]:
    """Return the records of each satellite to be flown."""
    text = plain(read_text(file.path, MAX_BYTES))
    satellites: dict[tuple[str, ...], _Satellite] = {}
    for label, reading in _reader(file.path, text)(file.path, text):
        identity = (label.number,) if label.number else (label.name, label.designator)
        satellites.setdefault(identity, []).append((label, reading))
    if not (in_file := list(satellites.values())):
        raise file.error("it holds no orbit")
    chosen = _named(file, in_file, choice) if choice else in_file
    if choice and len(chosen) > most:
        cause = f"{quote(choice)} names {len(chosen)} satellites, and the run flies {most}"
        raise file.error(cause, _CHOOSE)
    # Damage can make two entries out of one, so it is told before the need for a choice.
    read = [_records(each, True, damage) for each in chosen] if len(chosen) <= _LISTED else []
    if not choice and len(chosen) not in (1, most):
        raise file.error(f"it holds {len(in_file)} satellites: {_listing(in_file)}", _CHOOSE)
    for other in (each for each in in_file if len(in_file) <= _LISTED and each not in chosen):
        _records(other, False, damage)
    return read


def _records(satellite: _Satellite, is_needed: bool, damage: list[InputError]) -> list[_Record]:
    """Return what can be read of a satellite's entries, and add what cannot to `damage`."""
    records: list[_Record] = []
    known = len(damage)
    for _, read in satellite:
        try:
            records += read()
        except InputError as error:
            damage.append(error)
    if is_needed and not records:
        label, _ = satellite[0]
        raise next(iter(damage[known:]), label.place.error(f"{label.name} has no position"))
    return records


def _reader(path: Path, text: str) -> _Reader:
    head = text.lstrip()[:20000]
    if head.startswith("<"):
        found = re.search(r"<(?:\w+:)?(o[mepc]m|cdm|aem|apm|tdm)\b", head)
    else:
        found = re.search(r"(?m)^\s*CCSDS_([A-Z]+)_VERS", head)
    if found:
        if (kind := found[1].upper()) not in _CCSDS:
            fix = "export the orbit as an OEM or OPM"
            raise Place(path).error(f"this is a CCSDS {kind}, which is not read", fix)
        return _CCSDS[kind]
    for sign, reader in _SIGNS.items():
        if re.search(sign, head):
            return reader
    line = text.count("\n", 0, len(text) - len(text.lstrip())) + 1
    beginning = quote(head.partition("\n")[0].strip())
    raise Place(path, line).error(
        "this is not a TLE, OMM, OPM, OEM, SP3 or STK file, nor a table of states; "
        f"it begins with {beginning}",
        "check that the download gave the data, and not a web page"
        if head.startswith("<")
        else "check that it is the right file and whole, or convert it to one of these",
    )


def _own_epoch(records: list[_Record]) -> Epoch:
    pick = max if isinstance(records[0], ElementSet) else min
    return pick(record.epoch for record in records)


def _named(file: Place, in_file: list[_Satellite], choice: str) -> list[_Satellite]:
    spellings = [
        (satellite, {_spelling(name) for label, _ in satellite for name in label[1:]} - {""})
        for satellite in in_file
    ]

    def matches(word: str) -> list[_Satellite]:
        wanted = _spelling(word)
        return [satellite for satellite, names in spellings if wanted in names]

    chosen: list[_Satellite] = []
    listed = [word.strip(" \"'") for word in choice.strip("[] ").split(",")]
    for word in [choice] if matches(choice) else listed:
        found = matches(word)
        if len(found) > 1:
            cause = f"{quote(word)} fits {len(found)} satellites: {_listing(found)}"
            raise file.error(cause, "give the catalogue number")
        if not found:
            near = [s for s, names in spellings if any(_spelling(word) in name for name in names)]
            raise file.error(
                f"no satellite is called {quote(word)}; it holds {_listing(near or in_file)}"
                + (" and others" if 0 < len(near) < len(in_file) else ""),
                _CHOOSE,
            )
        if found[0] in chosen:
            raise file.error(f"{quote(choice)} names one satellite twice", _CHOOSE)
        chosen += found
    return chosen


def _spelling(name: str) -> str:
    return spelling(name).lstrip("0")


def _listing(satellites: list[_Satellite]) -> str:
    def shown(label: Label) -> str:
        name = label.name if label.name.isprintable() else quote(label.name)
        number = label.number or label.designator
        return f"{name} ({number})" if number not in ("", name) else name

    more = f", and {len(satellites) - _LISTED} more" if len(satellites) > _LISTED else ""
    return ", ".join(shown(entries[-1][0]) for entries in satellites[:_LISTED]) + more


def _leads(file: Place, first: StartState, second: StartState) -> bool:
    apart = first.position - second.position
    normal, other = (np.cross(state.position, state.velocity) for state in (first, second))
    angle = np.arctan2(np.linalg.norm(np.cross(normal, other)), normal @ other)
    if np.linalg.norm(apart) > PAIR_DISTANCE_M or angle > PAIR_PLANE_ANGLE:
        raise file.error(
            f"{quote(first.name)} and {quote(second.name)} are not a pair: they are "
            f"{np.linalg.norm(apart) / 1e3:.0f} km apart, in planes {np.degrees(angle):.1f} "
            "degrees apart",
            f"{_CHOOSE}; the second then follows it",
        )
    return bool(apart @ first.velocity > 0)
