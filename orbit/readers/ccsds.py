"""CCSDS orbit messages (502.0-B): OPM and OEM as KVN or XML, and OMM also as JSON or CSV.

Producers leave out or misplace what the standard demands, and strict parsers refuse the whole
message for it. Here only what bears on the orbit is read.
"""

import functools
import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from xml.parsers import expat

import numpy as np

from orbit.readers.conventions import Caveats, Entry, Label, TimeSystem, check_centre, spelling
from orbit.readers.headings import folded
from orbit.readers.table import read_table
from orbit.readers.text import Line, Place, numbered_lines, quote
from orbit.readers.tle import ElementSet, checked_elements
from orbit.readers.trajectory import Frame, Rows, Trajectory, check_last_row, trajectories
from orbit.time.timescales import Epoch

_METADATA = ("OBJECT_NAME", "OBJECT_ID", "CENTER_NAME", "REF_FRAME", "REF_FRAME_EPOCH")
_KM, _KM_S, _DEG = {"km": 1e3, "m": 1.0}, {"km/s": 1e3, "m/s": 1.0}, {"deg": 1.0}
_STATE = {"X": _KM, "Y": _KM, "Z": _KM, "X_DOT": _KM_S, "Y_DOT": _KM_S, "Z_DOT": _KM_S}
_ELEMENTS = {
    "INCLINATION": _DEG,
    "RA_OF_ASC_NODE": _DEG,
    "ECCENTRICITY": {"": 1.0},
    "ARG_OF_PERICENTER": _DEG,
    "MEAN_ANOMALY": _DEG,
    "MEAN_MOTION": {"rev/day": 1.0, "rev/d": 1.0},
}
_UNITS = _STATE | _ELEMENTS | {"BSTAR": {"1/er": 1.0, "1/[earth radii": 1.0}}
"""Each number's units with their sizes; the first is the standard's."""
_OMM_EXPECTED = {
    "REF_FRAME": ("TEME", "TEMEOFDATE", "TEMEOFEPOCH"),
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SDP4", "SGP4/SDP4", "TLE"),
}
_SPAN = ("START_TIME", "STOP_TIME", "USEABLE_START_TIME", "USEABLE_STOP_TIME")
_OEM_KEYS = {*_METADATA, "TIME_SYSTEM", *_SPAN}
_OPM_KEYS = {*_METADATA, "TIME_SYSTEM", "EPOCH", *_STATE}
_OMM_KEYS = {*_METADATA, "TIME_SYSTEM", "EPOCH", *_ELEMENTS, *_OMM_EXPECTED}
_OMM_KEYS |= {"BSTAR", "NORAD_CAT_ID", "EPHEMERIS_TYPE"}

_Item = tuple[Place, str, str]
"""`KEY = value`, or an XML element. A unit follows the value in brackets.

A KVN line without a key has an empty one, and an XML element that holds others opens as `<KEY`.
"""


def _items(path: Path, text: str) -> Iterator[_Item]:
    """Yield all but the comments, in order."""
    if text.lstrip().startswith("<"):
        yield from _xml_items(path, text)
        return
    for place, line in numbered_lines(path, text):
        if not line[:7].upper().startswith(("COMMENT", "#")):
            key, equals, value = line.partition("=")
            yield (place, key.strip().upper(), value.strip()) if equals else (place, "", line)


def _xml_items(path: Path, text: str) -> list[_Item]:
    parser = expat.ParserCreate()
    found: list[_Item] = []
    content: list[str] = []
    unit: str | None = None  # That of an open element which holds no other so far.

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal unit
        content.clear()
        unit = f" [{attributes['units']}]" if "units" in attributes else ""
        place = Place(path, parser.CurrentLineNumber)
        found.append((place, "<" + tag.rpartition(":")[2].upper(), ""))

    def end(_: str) -> None:
        nonlocal unit
        if unit is not None:
            found[-1] = found[-1][0], found[-1][1][1:], "".join(content).strip() + unit
        unit = None

    def refuse_entity(*_: object) -> None:
        cause = "it declares an XML entity, which CCSDS messages do not use"
        raise Place(path, parser.CurrentLineNumber).error(cause, "remove the DOCTYPE")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = content.append, refuse_entity
    # The declared encoding no longer applies to decoded text.
    text = re.sub(r"(?s)\A\s*<\?xml.*?\?>", lambda m: "\n" * m[0].count("\n"), text, count=1)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})"
        raise Place(path, error.lineno).error(cause) from None
    return found


class _Message(dict[str, Line]):
    """Those of its `keys` that a message, a segment or a state vector has. It begins at `place`."""

    def __init__(self, place: Place, keys: Collection[str]) -> None:
        self.place, self._keys, self.caveats = place, keys, Caveats()
        self.states: list[_Message | Line] = []
        """In a segment, its XML elements or its lines of KVN."""

    def __missing__(self, key: str) -> Line:
        return self.place, ""

    def add(self, place: Place, key: str, value: str) -> None:
        if key in self._keys and self.setdefault(key, (place, value))[1] != value:
            raise place.error(f"{key} is there twice in one message", "remove one")

    def label(self) -> Label:
        number = self["NORAD_CAT_ID"][1].removesuffix(".0").lstrip("0")
        (place, name), designator = self["OBJECT_NAME"], self["OBJECT_ID"][1]
        return Label(place, name or number or designator or "unnamed", number, designator)

    def quantity(self, key: str) -> float:
        """Return a number times the size of its unit, which is the standard's unless stated."""
        (place, text), units = self[key], _UNITS[key]
        value, _, unit = text.partition("[")
        unit, usual = unit.strip(" ]").lower(), next(iter(units))
        if unit not in units and unit not in ("", "n/a"):
            fix = f"give it in {usual or 'no unit'}, as CCSDS asks"
            raise place.error(f"{key} is in {quote(unit)}", fix)
        return place.number(value, key) * units.get(unit, units[usual])

    def clock(self) -> TimeSystem:
        return TimeSystem("TIME_SYSTEM", *self["TIME_SYSTEM"], self.caveats)

    def instant(self, key: str) -> Epoch:
        place, stamp = self[key]
        is_day = key != "EPOCH" and ":" not in stamp
        return self.clock().parse(place, f"{stamp}T00:00:00" if is_day else stamp, key)

    def frame(self) -> Frame:
        """Return the frame of the states, which must be about the Earth."""
        place, centre = self["CENTER_NAME"]
        if not centre:
            self.caveats.add("centre", place, "CENTER_NAME is missing; the Earth is taken")
        check_centre("CENTER_NAME", place, centre)
        at = self.instant("REF_FRAME_EPOCH") if self["REF_FRAME_EPOCH"][1] else None
        return Frame.named("REF_FRAME", self["REF_FRAME"], self.caveats, at)


def _messages(path: Path, text: str, kind: str, keys: Collection[str]) -> list[_Message]:
    """Return these keys of each message of a kind, OMM or OPM."""
    found: list[_Message] = []
    place, key, is_xml = Place(path), "", text.lstrip().startswith("<")
    for place, key, value in _items(path, text):
        if not key and value.upper() not in ("META_START", "META_STOP"):
            raise place.error(f"{quote(value)} is not of the form KEY = value; it may be cut short")
        is_headless = not is_xml and (not found or (key == "OBJECT_NAME" and found[-1][key][1]))
        if is_headless or key in (f"CCSDS_{kind}_VERS", f"<{kind}"):
            found.append(_Message(place, keys))
        if found:
            found[-1].add(place, key, value)
    # A value is whole if it has as many decimals as the one before.
    ends = [len(line.rpartition(".")[2].strip()) for line in text.rsplit("\n", 2)[-2:]]
    is_whole = text.rstrip(" \t").endswith(("\n", "]", ">")) or ends[0] == ends[-1] > 3
    if key in keys and key in _UNITS and not is_whole:
        fix = "if the value is whole, add a line end after it"
        raise place.error("the file ends within this value, so it may be cut short", fix)
    return found


def read_opm(path: Path, text: str) -> list[Entry[Trajectory]]:
    """Return the state vector of each message. Its Keplerian elements only repeat that."""
    has_manoeuvres = re.search(r"(?m)(^\s*|<)MAN_EPOCH_IGNITION", text)

    def read(message: _Message) -> list[Trajectory]:
        if has_manoeuvres:
            message.caveats.add("manoeuvres", message.place, "the file's manoeuvres are not flown")
        epoch, state = message.instant("EPOCH"), list(map(message.quantity, _STATE))
        rows = Rows(lambda _: message["X"][0], epoch, np.zeros(1), np.array([state]))
        return trajectories(message.label(), message.frame(), rows, message.caveats)

    messages = _messages(path, text, "OPM", _OPM_KEYS)
    return [(message.label(), functools.partial(read, message)) for message in messages]


def read_oem(path: Path, text: str) -> list[Entry[Trajectory]]:
    """Return a trajectory for each segment. Accelerations and covariances are passed over."""
    segments = _segments(path, text)
    names = Counter(segment.label().name for segment in segments)
    entries: list[Entry[Trajectory]] = []
    for segment in segments:
        read = functools.cache(functools.partial(_trajectories, text, segment))
        # Damage at the end is a cut, and to go on without one segment would leave a hole.
        if segment is segments[-1] or names[segment.label().name] > 1:
            read()
        entries.append((segment.label(), read))
    return entries


def _segments(path: Path, text: str) -> list[_Message]:
    segments: list[_Message] = []
    states: list[_Message | Line] = []
    in_covariance = False
    for place, key, value in _items(path, text):
        word = (key or value[:20].upper()).replace("USABLE", "USEABLE")
        if word in ("META_START", "<METADATA") or (word in _OEM_KEYS and (states or not segments)):
            segments.append(_Message(place, _OEM_KEYS))
            states, in_covariance = segments[-1].states, False
        elif word in ("COVARIANCE_START", "<COVARIANCEMATRIX", "COVARIANCE_STOP"):
            in_covariance = word != "COVARIANCE_STOP"
        elif word == "<STATEVECTOR":
            states.append(_Message(place, _OPM_KEYS))
            in_covariance = False
        elif not (key or in_covariance or word == "META_STOP"):
            if not segments:
                raise place.error(f"{quote(value)} comes before any metadata; it may be cut short")
            states.append((place, value))
        elif states and isinstance(states[-1], _Message) and not in_covariance:
            states[-1].add(place, key, value)
        if word in _OEM_KEYS:
            segments[-1].add(place, word, value)
    return segments


def _trajectories(text: str, meta: _Message) -> list[Trajectory]:
    frame, clock, stamps, numbers = meta.frame(), meta.clock(), [], list[float]()
    if not meta.states:
        raise meta.place.error("no states follow this metadata; the file is cut short")
    for state in meta.states:
        stamp, values = _row(state)
        stamps.append(stamp)
        numbers += values
    origin, seconds = clock.parse_all(stamps)
    first, last = seconds.min(), seconds.max()
    stated = {key: meta.instant(key).seconds_since(origin) for key in _SPAN if meta[key][1]}
    slack_s = 0.999 * max((last - first) / max(len(stamps) - 1, 1), 1.0)
    lines = [state[1] for state in meta.states[-20:] if not isinstance(state, _Message)]
    check_last_row(meta.place, text, lines, stated.get("STOP_TIME", math.inf) - last < slack_s)
    for key, verb, own in ("START_TIME", "begin", first), ("STOP_TIME", "end", last):
        if abs(stated.get(key, own) - own) > slack_s:
            found = f"{key} is {meta[key][1]}, but the states {verb} at {origin.plus(own)} UTC"
            meta.caveats.add(key, meta[key][0], f"{found}; they are read as they stand")
    rows = Rows(lambda row: stamps[row][0], origin, seconds, np.reshape(numbers, (-1, 6)))
    usable_s = stated.get("USEABLE_START_TIME", first), stated.get("USEABLE_STOP_TIME", last)
    return trajectories(meta.label(), frame, rows, meta.caveats, usable_s)


def _row(state: _Message | Line) -> tuple[Line, list[float]]:
    """Return the stamp of a state, and its position and velocity in m and m/s."""
    if isinstance(state, _Message):
        return state["EPOCH"], list(map(state.quantity, _STATE))
    place, line = state
    stamp, *numbers = line.replace(",", " ").split() or [""]
    if numbers and ":" in numbers[0]:
        stamp += "T" + numbers.pop(0)
    if len(numbers) not in (6, 9):
        cause = "is not a time and six or nine numbers; the row is damaged or cut short"
        raise place.error(f"{quote(line)} {cause}")
    return (place, stamp), [1e3 * number for number in place.numbers(numbers[:6])]


def read_omm(path: Path, text: str) -> list[Entry[ElementSet]]:
    """Read one message or several, as KVN or XML."""
    return _element_sets(_messages(path, text, "OMM", _OMM_KEYS))


def read_omm_json(path: Path, text: str) -> list[Entry[ElementSet]]:
    """Read an object, a list of them, or one to a line. Numbers may be strings."""
    decoder = json.JSONDecoder(object_pairs_hook=tuple, parse_float=str, parse_int=str)
    messages, line, counted, end = [], 1, 0, 0
    while (start := text.find("{", end)) >= 0:
        line, counted = line + text.count("\n", counted, start), start
        try:
            fields, end = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            line, cause = getattr(error, "lineno", line), getattr(error, "msg", "nested too deeply")
            raise Place(path, line).error(f"the JSON is damaged or cut short ({cause})") from None
        messages.append(message := _Message(Place(path, line), _OMM_KEYS))
        for key, value in fields:
            message.add(message.place, key.upper(), "" if value is None else str(value).strip())
    if text.lstrip().startswith("[") and not text.rstrip().endswith("]"):
        raise Place(path, line).error("the JSON list is not closed; the file is cut short")
    return _element_sets(messages)


def read_omm_csv(path: Path, text: str) -> list[Entry[ElementSet]]:
    """Read a table with a row for each message."""
    table, messages = read_table(path, ["mean_motion", "eccentricity", "epoch"]), []
    keys = [folded(column.name).upper() for column in table.columns]
    used = {key: table.position(key) for key in keys if key in _OMM_KEYS}
    for place, cells in table.rows(whole=True):
        messages.append(message := _Message(place, _OMM_KEYS))
        for key, index in used.items():
            cell, unit = cells[index], table.columns[index].unit.strip("-")
            if cell and key in _UNITS:
                cell = cell.replace(",", ".") + f" [{unit}]" * bool(unit)
            message.add(place, key, cell)
    return _element_sets(messages)


def _element_sets(messages: list[_Message]) -> list[Entry[ElementSet]]:
    return [(message.label(), functools.partial(_element_set, message)) for message in messages]


def _element_set(message: _Message) -> list[ElementSet]:
    check_centre("CENTER_NAME", *message["CENTER_NAME"])
    for key, expected in _OMM_EXPECTED.items():
        place, value = message[key]
        if value and spelling(value) not in expected:
            cause = f"{key} is {quote(value)}, and an SGP4 element set has {expected[0]}"
            raise place.error(cause, "use an OMM with SGP4 elements, or an OEM")
    elements = checked_elements(message.place, map(message.quantity, _ELEMENTS))
    drag = message.quantity("BSTAR") if message["BSTAR"][1] else None
    if drag is None:
        message.caveats.add("drag", message.place, "BSTAR is missing; the set's epoch needs none")
    if not message["TIME_SYSTEM"][1]:
        message["TIME_SYSTEM"] = message.place, "UTC"
    epoch, kind = message.instant("EPOCH"), message["EPHEMERIS_TYPE"][1]
    return [ElementSet(message.label(), message.caveats, epoch, elements, drag, kind)]
