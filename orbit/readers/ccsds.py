"""CCSDS orbit messages (502.0-B): OPM and OEM as KVN or XML, and OMM also as JSON or CSV.

Producers leave out or misplace what the standard demands, and strict parsers refuse the whole
message for it. Here only what bears on the orbit is read.
"""

import contextlib
import json
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from xml.parsers import expat

from sgp4 import omm
from sgp4.api import Satrec

from orbit.errors import InputError
from orbit.readers.conventions import (
    Caveats,
    Damaged,
    Label,
    TimeSystem,
    check_centre,
    named_frame,
    spelling,
)
from orbit.readers.table import folded, read_table
from orbit.readers.text import Place, numbered_lines, quote
from orbit.readers.tle import ElementSet, check_elements
from orbit.readers.trajectory import Frame, Row, Trajectory, check_last_row, trajectories
from orbit.time.timescales import Epoch, iso_date

_METADATA = (
    "OBJECT_NAME",
    "OBJECT_ID",
    "CENTER_NAME",
    "REF_FRAME",
    "REF_FRAME_EPOCH",
    "TIME_SYSTEM",
)
_STATE = {
    **dict.fromkeys(("X", "Y", "Z"), {"km": 1e3, "m": 1.0}),  # noqa: RUF024  Never changed.
    **dict.fromkeys(("X_DOT", "Y_DOT", "Z_DOT"), {"km/s": 1e3, "m/s": 1.0}),  # noqa: RUF024
}
"""Each component's units with their sizes; the first is the standard's."""
_OEM_KEYS = (*_METADATA, "START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME")
_OMM_UNITS = {
    "MEAN_MOTION": ("rev/day", "rev/d"),
    "ECCENTRICITY": ("",),
    "INCLINATION": ("deg",),
    "RA_OF_ASC_NODE": ("deg",),
    "ARG_OF_PERICENTER": ("deg",),
    "MEAN_ANOMALY": ("deg",),
    "BSTAR": ("1/er", "1/[earth radii"),
}
_OMM_EXPECTED = {
    "REF_FRAME": ("TEME", "TEMEOFDATE", "TEMEOFEPOCH"),
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE"),
}
_OMM_KEYS = {*_OMM_UNITS, *_OMM_EXPECTED, *_METADATA, "EPOCH", "NORAD_CAT_ID", "EPHEMERIS_TYPE"}
_UNUSED_BY_SGP4 = {
    **dict.fromkeys(("ELEMENT_SET_NO", "REV_AT_EPOCH", "NORAD_CAT_ID"), 0),
    **dict.fromkeys(("MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"), 0.0),
    "CLASSIFICATION_TYPE": "U",
    "OBJECT_ID": "",
}


class Entry(NamedTuple):
    """`KEY = value`, or an XML element. A unit follows the value in brackets.

    A KVN line without a key has an empty one, and an XML element that holds others opens as `<KEY`.
    """

    place: Place
    key: str
    value: str


def _entries(path: Path, text: str) -> Iterator[Entry]:
    """Yield all but the comments, in order."""
    if text.lstrip().startswith("<"):
        yield from _xml_entries(path, text)
        return
    for place, line in numbered_lines(path, text):
        line = line.lstrip()
        if not line[:7].upper().startswith(("COMMENT", "#")):
            key, equals, value = line.partition("=")
            yield Entry(
                place, key.strip().upper() if equals else "", value.strip() if equals else line
            )


def _xml_entries(path: Path, text: str) -> list[Entry]:
    parser = expat.ParserCreate()
    found: list[Entry] = []
    content: list[str] = []
    unit, is_leaf = "", False

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal unit, is_leaf
        content.clear()
        unit, is_leaf = f" [{attributes['units']}]" if "units" in attributes else "", True
        place = Place(path, parser.CurrentLineNumber)
        found.append(Entry(place, "<" + tag.rpartition(":")[2].upper(), ""))

    def end(_: str) -> None:
        nonlocal is_leaf
        if is_leaf:
            found[-1] = Entry(found[-1].place, found[-1].key[1:], "".join(content).strip() + unit)
        is_leaf = False

    def refuse_entity(*_: object) -> None:
        raise Place(path, parser.CurrentLineNumber).error(
            "it declares an XML entity, which CCSDS messages do not use", "remove the DOCTYPE"
        )

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = content.append, refuse_entity
    # The declared encoding no longer applies to decoded text.
    text = re.sub(r"(?s)\A\s*<\?xml.*?\?>", lambda match: "\n" * match[0].count("\n"), text)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise Place(path, error.lineno).error(
            f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
        ) from None
    return found


class Message:
    """The keys of one message or segment, which begins at `place`."""

    def __init__(self, place: Place) -> None:
        self.place, self.caveats = place, Caveats()
        self._fields: dict[str, tuple[Place, str]] = {}

    def __getitem__(self, key: str) -> tuple[Place, str]:
        return self._fields.get(key, (self.place, ""))

    def __contains__(self, key: str) -> bool:
        return bool(self[key][1])

    def add(self, place: Place, key: str, value: str) -> None:
        """Take one key."""
        if self._fields.setdefault(key, (place, value))[1] != value:
            raise place.error(f"{key} is there twice in one message", "remove one")

    def label(self) -> Label:
        """Return what the satellite is called."""
        number = self["NORAD_CAT_ID"][1].removesuffix(".0").lstrip("0")
        (place, name), designator = self["OBJECT_NAME"], self["OBJECT_ID"][1]
        return Label(place, name or number or designator or "unnamed", number, designator)

    def quantity(self, key: str, units: dict[str, float]) -> float:
        """Return a number times the size of its unit, which is the first one unless stated."""
        place, text = self[key]
        value, _, unit = text.partition("[")
        unit, usual = unit.strip(" ]").lower(), next(iter(units))
        if unit not in (*units, "", "n/a"):
            raise place.error(
                f"{key} is in {quote(unit)}", f"give it in {usual or 'no unit'}, as CCSDS asks"
            )
        return place.number(value, key) * units.get(unit, units[usual])

    def state(self) -> list[float]:
        """Return position and velocity in m and m/s."""
        return [self.quantity(key, units) for key, units in _STATE.items()]

    def clock(self) -> TimeSystem:
        """Return the time system."""
        place, name = self["TIME_SYSTEM"]
        return TimeSystem.named(place, "TIME_SYSTEM", name)

    def instant(self, key: str, clock: TimeSystem) -> Epoch:
        """Return the time that a key gives."""
        place, stamp = self[key]
        if key != "EPOCH" and stamp and ":" not in stamp:
            stamp += "T00:00:00"
        return clock.parse(place, key, stamp, self.caveats)

    def frame(self) -> Frame:
        """Return the frame of the states, which must be about the Earth."""
        place, centre = self["CENTER_NAME"]
        if not centre:
            self.caveats.add("centre", place, "CENTER_NAME is missing; the Earth is taken")
        check_centre(place, "CENTER_NAME", centre or "EARTH")
        at = self.instant("REF_FRAME_EPOCH", self.clock()) if "REF_FRAME_EPOCH" in self else None
        place, name = self["REF_FRAME"]
        return Frame(place, "REF_FRAME", name, named_frame(place, name, self.caveats, at))


def _messages(
    path: Path, text: str, kind: str, keys: Collection[str], numbers: Collection[str]
) -> list[Message]:
    """Return these keys of each message of a kind, OMM or OPM. `numbers` must not be cut short."""
    found: list[Message] = []
    last = Entry(Place(path), "", "")
    is_xml = text.lstrip().startswith("<")
    for last in _entries(path, text):
        place, key, value = last
        if not key and value.upper() not in ("META_START", "META_STOP"):
            raise place.error(f"{quote(value)} is not of the form KEY = value; it may be cut short")
        headless = not is_xml and key == "OBJECT_NAME" and found and key in found[-1]
        if key in (f"CCSDS_{kind}_VERS", f"<{kind}") or headless or not (found or is_xml):
            found.append(Message(place))
        if found and key in keys:
            found[-1].add(place, key, value)
    # A value is whole if it has as many decimals as the one before.
    ends = [len(line.rpartition(".")[2].strip()) for line in text.rsplit("\n", 2)[-2:]]
    is_whole = text.rstrip(" \t").endswith(("\n", "]", ">")) or ends[0] == ends[-1] > 3
    if last.key in numbers and not is_whole:
        raise last.place.error(
            "the file ends within this value, so it may be cut short",
            "if the value is whole, add a line end after it",
        )
    return found


def read_opm(path: Path, text: str) -> list[Trajectory | Damaged]:
    """Return the state vector of each message. Its Keplerian elements only repeat that."""
    records: list[Trajectory | Damaged] = []
    keys = (*_METADATA, "EPOCH", *_STATE)
    has_manoeuvres = re.search(r"(?m)(^\s*|<)MAN_EPOCH_IGNITION", text)
    for message in _messages(path, text, "OPM", keys, _STATE):
        if has_manoeuvres:
            message.caveats.add("manoeuvres", message.place, "the file's manoeuvres are not flown")
        try:
            epoch = message.instant("EPOCH", message.clock())
            row = Row(message["X"][0], epoch, message.state())
            records += trajectories(message.label(), message.frame(), [row], message.caveats)
        except InputError as error:
            records.append(Damaged(message.label(), error))
    return records


@dataclass
class _Segment:
    meta: Message
    states: list[Message | tuple[Place, str]] = field(default_factory=list)
    """XML elements, or lines of KVN."""


def read_oem(path: Path, text: str) -> list[Trajectory | Damaged]:
    """Return a trajectory for each segment. Accelerations and covariances are passed over."""
    records: list[Trajectory | Damaged] = []
    segments = _segments(path, text)
    for segment in segments:
        try:
            records += _trajectories(segment, text)
        except InputError as error:
            # Damage at the end is a cut, and to go on without one segment would leave a hole.
            label = segment.meta.label()
            siblings = sum(other.meta.label().name == label.name for other in segments)
            if segment is segments[-1] or siblings > 1:
                raise
            records.append(Damaged(label, error))
    return records


def _segments(path: Path, text: str) -> list[_Segment]:
    segments: list[_Segment] = []
    in_covariance = False
    for place, key, value in _entries(path, text):
        word = (key or value.upper()).replace("USABLE", "USEABLE")
        if word in ("META_START", "<METADATA") or (
            word in _OEM_KEYS and (not segments or segments[-1].states)
        ):
            segments.append(_Segment(Message(place)))
            in_covariance = False
        if word in _OEM_KEYS:
            segments[-1].meta.add(place, word, value)
        elif word in ("COVARIANCE_START", "<COVARIANCEMATRIX", "COVARIANCE_STOP"):
            in_covariance = word != "COVARIANCE_STOP"
        elif word == "<STATEVECTOR" and segments:
            segments[-1].states.append(Message(place))
            in_covariance = False
        elif in_covariance or word in ("META_START", "META_STOP"):
            continue
        elif not key:
            if not segments:
                raise place.error(f"{quote(value)} comes before any metadata; it may be cut short")
            segments[-1].states.append((place, value))
        elif segments and segments[-1].states:
            state = segments[-1].states[-1]
            if isinstance(state, Message) and key in ("EPOCH", *_STATE):
                state.add(place, key, value)
    return segments


def _trajectories(segment: _Segment, text: str) -> list[Trajectory]:
    meta, caveats = segment.meta, segment.meta.caveats
    frame, clock = meta.frame(), meta.clock()
    rows = [_row(state, clock, meta) for state in segment.states]
    if not rows:
        raise meta.place.error("no states follow this metadata; the file is cut short")
    first, last = min(row.epoch for row in rows), max(row.epoch for row in rows)
    start, stop, usable_start, usable_stop = (
        meta.instant(key, clock) if key in meta else None for key in _OEM_KEYS[-4:]
    )
    step = max(last.seconds_since(first) / max(len(rows) - 1, 1), 1.0)
    lacking = stop.seconds_since(last) if stop else 0.0
    lines = [state for state in segment.states if not isinstance(state, Message)]
    check_last_row(text, lines, whole=bool(stop) and lacking < 0.999 * step)
    for key, off, end in (
        ("START_TIME", first.seconds_since(start) if start else 0.0, f"begin at {first}"),
        ("STOP_TIME", lacking, f"end at {last}"),
    ):
        if abs(off) > 0.999 * step:
            found = f"{key} is {meta[key][1]}, but the states {end} UTC"
            caveats.add(key, meta[key][0], f"{found}; they are read as they stand")
    return trajectories(meta.label(), frame, rows, caveats, (usable_start, usable_stop))


def _row(state: Message | tuple[Place, str], clock: TimeSystem, meta: Message) -> Row:
    if isinstance(state, Message):
        place, stamp = state["EPOCH"]
        return Row(place, clock.parse(place, "EPOCH", stamp, meta.caveats), state.state())
    place, line = state
    stamp, *numbers = line.replace(",", " ").split() or [""]
    if numbers and ":" in numbers[0]:
        stamp += "T" + numbers.pop(0)
    if len(numbers) not in (6, 9):
        raise place.error(
            f"{quote(line)} is not a time and six or nine numbers; the row is damaged or cut short"
        )
    values = [1e3 * place.number(number, "a value") for number in numbers[:6]]
    return Row(place, clock.parse(place, "the time", stamp, meta.caveats), values)


def read_omm(path: Path, text: str) -> list[ElementSet | Damaged]:
    """Read one message or several, as KVN or XML."""
    return _element_sets(_messages(path, text, "OMM", _OMM_KEYS, _OMM_UNITS))


def read_omm_json(path: Path, text: str) -> list[ElementSet | Damaged]:
    """Read an object, a list of them, or one to a line. Numbers may be strings."""
    messages = []
    for line, fields in _json_objects(path, text):
        if not isinstance(fields, tuple):
            raise Place(path, line).error("this JSON is not a list of OMM objects")
        messages.append(_message(Place(path, line), fields))
    return _element_sets(messages)


def _json_objects(path: Path, text: str) -> Iterator[tuple[int, object]]:
    """Yield each top-level value or list item with its line; an object is a tuple of pairs."""
    decoder = json.JSONDecoder(object_pairs_hook=tuple, parse_float=str, parse_int=str)
    between = re.compile(r"[\s,\[\]]*")
    end, counted, line, depth = 0, 0, 1, 0
    while gap := between.match(text, end):
        start, depth = gap.end(), depth + gap[0].count("[") - gap[0].count("]")
        line, counted = line + text.count("\n", counted, start), start
        if start == len(text):
            break
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            raise Place(path, error.lineno).error(
                f"the JSON is damaged or cut short ({error.msg})"
            ) from None
        except RecursionError:
            raise Place(path, line).error("the JSON is nested too deeply to be an OMM") from None
        yield line, value
    if depth:
        raise Place(path, line).error("the JSON list is not closed; the file is cut short")


def read_omm_csv(path: Path, text: str) -> list[ElementSet | Damaged]:
    """Read a table with a row for each message."""
    table, messages = read_table(path, ["mean_motion", "eccentricity", "epoch"]), []
    for name in filter(None, (column.name for column in table.columns)):
        table.position(name)  # It refuses a column that is there twice.
    for line, cells in table.rows():
        if len(cells) < len(table.columns):
            raise Place(path, line).error(
                "the row has fewer fields than the header; it is cut short"
            )
        fields = []
        for (name, unit, _), cell in zip(table.columns, cells, strict=False):
            if (key := folded(name).upper()) in _OMM_UNITS and cell:
                cell = cell.replace(",", ".") + f" [{unit}]" * bool(unit.strip("-"))
            elif key == "EPOCH":
                with contextlib.suppress(InputError):
                    cell = iso_date(cell)
            fields.append((key, cell))
        messages.append(_message(Place(path, line), fields))
    return _element_sets(messages)


def _message(place: Place, fields: Iterable[tuple[str, object]]) -> Message:
    message = Message(place)
    for key, value in fields:
        if key.upper() in _OMM_KEYS:
            message.add(place, key.upper(), "" if value is None else str(value).strip())
    return message


def _element_sets(messages: Iterable[Message]) -> list[ElementSet | Damaged]:
    records: list[ElementSet | Damaged] = []
    for message in messages:
        try:
            records.append(_element_set(message))
        except InputError as error:
            records.append(Damaged(message.label(), error))
    return records


def _element_set(message: Message) -> ElementSet:
    place, centre = message["CENTER_NAME"]
    check_centre(place, "CENTER_NAME", centre or "EARTH")
    for key, expected in _OMM_EXPECTED.items():
        place, value = message[key]
        if value and spelling(value) not in expected:
            raise place.error(
                f"{key} is {quote(value)}, and an SGP4 element set has {expected[0]}",
                "use an OMM with SGP4 elements, or an OEM",
            )
    numbers = {"BSTAR": 0.0} | {
        key: message.quantity(key, dict.fromkeys(units, 1.0))
        for key, units in _OMM_UNITS.items()
        if key != "BSTAR" or key in message
    }
    if "BSTAR" not in message:
        message.caveats.add("drag", message.place, "BSTAR is missing; the set's epoch needs none")
    shape = numbers["INCLINATION"], numbers["ECCENTRICITY"], numbers["MEAN_MOTION"]
    check_elements(message.place, *shape)
    epoch = message.instant("EPOCH", message.clock() if "TIME_SYSTEM" in message else TimeSystem())
    model = Satrec()
    labels = _UNUSED_BY_SGP4 | {
        "EPHEMERIS_TYPE": 4 if message["EPHEMERIS_TYPE"][1] in ("4", "4.0") else 0,
        # The model's own epoch only places the Sun and Moon, and cannot hold a leap second.
        "EPOCH": Epoch(epoch.day, min(epoch.second, 86399.0)).isoformat(6),
    }
    omm.initialize(model, labels | numbers)
    return ElementSet(message.label(), message.caveats, epoch, model, "BSTAR" in message)
