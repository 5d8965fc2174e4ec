"""What a scenario asks of the outputs: bounds of its own, their ids, and the signals to record."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosim.planning.rows import Row, read_each, rows
from cosim.planning.system import System
from cosim.planning.user_fmus.units import read_difference
from cosim.scenario import Key, Scenario
from cosim.scenario.names import find_element, signal_spelling
from cosim.scenario.units import BadValue, density_unit, read_quantity
from cosim.scenario.values import nearest, quoted
from cosim.verdicts import Requirement
from cosim.verdicts.requirement import Derived, Identity, is_named
from cosim.verdicts.spectrum import SEGMENTS_SPAN, shortest_segment
from cosim.verdicts.stream import Clock, exact
from fmus.declaration import Variable
from orbit.maths import Array
from orbit.readers.curve import Curve

LONGEST_SEGMENT_ROWS = 2_000_000
"""Keeps the estimator's memory bounded."""

_SIGNAL = "Such as sat1/thrust (every element), sat1/thrust[3] or sat1/attitude_error.pitch"
_BAND = "spectrum: lowest and highest frequency; if not given, those of the curve"
_FIELDS = (
    Key(
        "name", "If not given, signal and kind. That of a mission's requirement replaces it", "text"
    ),
    Key("signal", _SIGNAL, "text", required=True),
    Key("minus", "A second signal, in the same unit, to subtract", "text"),
    Key("kind", "What is bounded", "choice", choices=("peak", "rms", "spectrum"), required=True),
    Key("bound", "In the signal's unit, per sqrt(Hz) for a spectrum", "raw"),
    Key("curve", "spectrum: in place of bound, [frequency, value] pairs or a CSV file", "curve"),
    Key("band", _BAND, "quantity", (0.0, 0.0), "Hz", 0),
    Key("start", "Since the epoch; if not given, verdict.settle", unit="s", minimum=0),
    Key("end", "Since the epoch; if not given, the end of the run", unit="s", minimum=0),
    Key("id", "Its id in your requirement list, for dragfree verify", "text"),
    Key("description", "Its wording there", "text"),
    Key("parent", "The id of the requirement that it serves", "text"),
)
_RECORDED = (
    "Names or patterns of the outputs to record, such as sat?/thrust, in place of the usual ones; "
    "verdicts do not depend on it"
)
_WITHOUT = "Names or patterns of the mission's requirements to leave out, such as sat?.pointing_asd"
_IDS = 'Ids of your requirement list, by name or pattern, as { "sat?.linear_asd" = "AOCS-010" }'
_OWN = "A bound of your own on any output, judged beside the mission's"
KEYS = (
    Key("record.signals", _RECORDED, "raw"),
    Key("verdict.without", _WITHOUT, "raw"),
    Key("verdict.ids", _IDS, "texts"),
    Key("requirement", _OWN, "tables", (), fields=_FIELDS),
)
_NAMED = {
    "record.signals": "output of a component",
    "verdict.without": "requirement of the mission",
    "verdict.ids": "requirement",
}
"""What the patterns of each key stand for."""


def with_own_requirements(
    scenario: Scenario, system: System, of_mission: Iterable[Requirement]
) -> tuple[tuple[Requirement, ...], tuple[str, ...], tuple[str, ...]]:
    """Return the scenario's requirements, in and after the mission's.

    The names of the mission's that it leaves out follow, and then of those that it replaces.
    """
    missions, own = {each.name: each for each in of_mission}, dict[str, Requirement]()

    def add(row: Row) -> None:
        requirement = _requirement(row, system)
        if own.setdefault(requirement.name, requirement) is not requirement:
            cause = f"is {quoted(requirement.name)}, which another requirement has"
            raise row.error("name", cause, "give it a name of its own")

    read_each(add, rows(scenario, "requirement"))
    left_out = tuple(n for n in _listed(scenario, "verdict.without", missions) if n not in own)
    judged = tuple(r for name, r in (missions | own).items() if name not in left_out)
    return judged, left_out, tuple(name for name in missions if name in own)


def own_requirement(scenario: Scenario, system: System, number: int) -> Requirement:
    """Return the requirement of one `[[requirement]]`, counted from 1."""
    return _requirement(Row(scenario, "requirement", number), system)


def identities(
    scenario: Scenario, names: Sequence[str], on_request: Sequence[str]
) -> Iterator[Identity]:
    """Yield the ids that `verdict.ids` and each `[[requirement]]` give.

    `names` has the requirements that are not judged too, so that their ids stay unverified. Those
    `on_request` depend on an option of the run, and count only for a pattern that fits no other.
    """
    for pattern, given in (scenario["verdict.ids"] or {}).items():
        found = _matching(scenario, "verdict.ids", pattern, dict.fromkeys([*names, *on_request]))
        for name in [each for each in found if each in names] or found:
            yield Identity(requirement=name, id=given, description="", parent="")
    for row in rows(scenario, "requirement"):
        name, text, parent = _name(row), row["description"] or "", row["parent"] or ""
        if row["id"] or text or parent:
            yield Identity(requirement=name, id=row["id"] or name, description=text, parent=parent)


def recorded_signals(
    scenario: Scenario, system: System, requirements: Iterable[Requirement]
) -> frozenset[str] | None:
    """Return the signals that `record.signals` asks for, or None for the usual ones."""
    known = [*system.outputs, *(f"{r.member}/{r.port}" for r in requirements if r.derived)]
    chosen = frozenset(_listed(scenario, "record.signals", known))
    return None if scenario["record.signals"] is None else chosen


def lowest(curve: Curve, band: tuple[float, float]) -> float:
    """Return a curve's least value within a band."""
    return float(curve(np.clip(curve.frequencies, *band)).min())


def _listed(scenario: Scenario, key: str, known: Collection[str]) -> list[str]:
    """Return the known names that a key lists."""
    patterns = () if scenario[key] is None else scenario[key]
    if isinstance(patterns, str):
        # What a shell leaves of ["a", "b"] is no TOML.
        bare = patterns[1:-1] if patterns[:1] + patterns[-1:] == "[]" else patterns
        patterns = [part.strip(" \"'") for part in bare.split(",") if part.strip()]
    if not isinstance(patterns, list | tuple) or not all(isinstance(p, str) for p in patterns):
        example = f'write it like ["{next(iter(known), "name")}"]'
        raise scenario.error(key, f"is {quoted(patterns)}, which is no list of names", example)
    chosen = {name for pattern in patterns for name in _matching(scenario, key, pattern, known)}
    return [name for name in known if name in chosen]


def _matching(scenario: Scenario, key: str, pattern: str, known: Collection[str]) -> list[str]:
    """Return the known names that one pattern fits. It must fit one, so that no slip passes."""
    spelt = signal_spelling if key == "record.signals" else str.casefold
    if found := [name for name in known if is_named(spelt(name), spelt(pattern.strip()))]:
        return found
    # A misspelt group or pattern is not to be mended into one of its members.
    names = [*known, *(name.rpartition(".")[0] for name in known if name.count(".") > 1)]
    guess = nearest(
        pattern, (re.sub(r"\d", "?", n, count=1) if "?" in pattern else n for n in names)
    )
    fix = f'perhaps you mean "{guess}"' if guess else "correct or remove it"
    raise scenario.error(key, f"has {quoted(pattern)}, which matches no {_NAMED[key]}", fix)


class _Signal(NamedTuple):
    """What a `signal` or a `minus` names."""

    member: str
    variable: Variable
    element: int | None
    step_s: float

    def __str__(self) -> str:
        index = "" if self.element is None else f"[{self.element + 1}]"
        return f"{self.member}/{self.variable.name}{index}"

    def of(self, rows: Array) -> Array:
        return rows if self.element is None else rows[:, [self.element]]


def _name(row: Row) -> str:
    minus = "" if row["minus"] is None else f" minus {row['minus']}"
    return row["name"] or f"{row['signal']}{minus} {row['kind']}"


def _requirement(row: Row, system: System) -> Requirement:
    signal, kind, window = _signal(row, "signal", system), row["kind"], (row["start"], row["end"])
    port, element, derived, step_s = signal.variable.name, signal.element, None, signal.step_s
    if row["minus"] is not None:
        other = _signal(row, "minus", system)
        port, element, derived = _difference(row, signal, other)
        step_s = max(step_s, other.step_s)
    unit, start = signal.variable.unit, row.given("start", row.scenario["verdict.settle"])
    if row["end"] is not None and not Clock(exact(step_s)).rows(start, row["end"]):
        cause = f"is {row['end']:.10g} s, so the window from {start:.10g} s holds no value"
        raise row.error("end", cause, "give a later end, or an earlier start")
    band, segment_s, curve = None, None, None
    if kind == "spectrum":
        (band, segment_s), unit = _band(row, start, step_s), density_unit(unit)
        curve = row["curve"] and _curve(row, unit)
    elif any(row["band"]) or row["curve"]:
        field = "curve" if row["curve"] else "band"
        raise row.error(field, f"means nothing for kind {kind}", "remove it")
    bound = lowest(curve, band) if curve and band else _bound(row, unit, signal)
    judged = _name(row), signal.member, port, element, kind, bound, unit, band, window
    return Requirement(*judged, segment_s=segment_s, curve=curve, derived=derived)


def _signal(row: Row, field: str, system: System) -> _Signal:
    sizes = {name: variable.size for name, (_, variable) in system.outputs.items()}
    try:
        name, element = find_element(row[field], sizes)
    except BadValue as bad:
        raise row.error(field, f"is {quoted(row[field])}, {bad.cause}", bad.fix) from None
    member, variable = system.outputs[name]
    return _Signal(member.name, variable, element, member.period_s * variable.every)


def _difference(row: Row, plus: _Signal, minus: _Signal) -> tuple[str, int | None, Derived]:
    """Return the name of the difference, the element of it to judge, and how it is made."""
    unit, written = plus.variable.unit, quoted(row["minus"])
    if minus.variable.unit != unit and not _alike(unit, minus.variable.unit):
        cause = f"is {written}, which is in {minus.variable.unit}, not {unit}"
        raise row.error("minus", cause, "subtract a signal in the same unit")
    element, size = None, 1
    if plus.variable.size == minus.variable.size and minus.element in (None, plus.element):
        # The requirements on each axis then share one signal.
        element, size = plus.element, plus.variable.size
        plus, minus = plus._replace(element=None), minus._replace(element=None)
    elif any(side.element is None and side.variable.size > 1 for side in (plus, minus)):
        cause = f"is {written}, which has not as many elements as the signal"
        raise row.error("minus", cause, "name one element of each, as in sat1/thrust[1]")
    if plus == minus:
        cause = f"is {written}, the signal itself, so nothing could fail"
        raise row.error("minus", cause, "name another signal")
    title = f"{plus} minus {minus}"
    operands = tuple((side.member, side.variable.name) for side in (plus, minus))
    derived = Derived(title, unit, size, operands, lambda a, b: plus.of(a) - minus.of(b))
    return re.sub(r"\W+", "_", title.partition("/")[2]).strip("_"), element, derived


def _bound(row: Row, unit: str, signal: _Signal) -> float:
    if (written := row["bound"]) is None:
        raise row.error("bound", "is missing", "give a bound, or for a spectrum a curve")
    is_difference = signal.variable.relative or row["minus"] is not None
    try:
        bound = (read_difference if is_difference else read_quantity)(written, unit)
    except BadValue as bad:
        raise row.error("bound", f"is {quoted(written)}, {bad.cause}", bad.fix) from None
    if bound <= 0:
        raise row.error("bound", f"is {quoted(written)}", "give a value above zero")
    return bound


def _curve(row: Row, unit: str) -> Curve:
    """Return the curve in the unit of the signal's density. Bare numbers are in it already."""
    curve: Curve = row["curve"]
    try:
        scale = read_quantity(f"1 {curve.unit}", unit) if curve.unit else 1
    except BadValue:
        cause = f"is a density in {curve.unit}, which cannot be converted to {unit}"
        raise row.error("curve", cause, "give a curve for this signal") from None
    return Curve(curve.frequencies, tuple(scale * value for value in curve.values))


def _band(row: Row, start_s: float, step_s: float) -> tuple[tuple[float, float], float]:
    """Return a spectrum's band, and the length of the segments that resolve it."""
    curve, stated = row["curve"], any(row["band"])
    low, high = band = curve.span if curve and not stated else row["band"]
    if curve and row["bound"] is not None:
        raise row.error("curve", "is given beside bound", "remove one of them")
    if not 0 < low < high:
        cause = "must hold two rising frequencies above zero"
        raise row.error("band", cause, 'write it like ["1 mHz", "0.1 Hz"]')
    if curve and not curve.span[0] * (1 - 1e-9) <= low < high <= curve.span[1] * (1 + 1e-9):
        cause = f"reaches beyond the curve, which spans {curve.span[0]:g} to {curve.span[1]:g} Hz"
        raise row.error("band", cause, "narrow the band, or extend the curve")
    origin, segment_s = "" if stated else "is the span of the curve, and ", shortest_segment(band)
    if high * 2 * step_s > 1 + 1e-9:
        cause = f"{origin}ends at {high:g} Hz, but the signal has a value only every {step_s:g} s"
        raise row.error("band", cause, f"end it at {0.5 / step_s:g} Hz or below")
    if segment_s / step_s > LONGEST_SEGMENT_ROWS:
        cause = f"{origin}takes segments of {segment_s:g} s to resolve, which is more than "
        cause += f"{LONGEST_SEGMENT_ROWS} values of the signal"
        raise row.error("band", cause, "start the band higher, or widen it")
    window_s, needed_s = row.given("end", math.inf) - start_s, SEGMENTS_SPAN * segment_s
    if window_s < needed_s:
        cause = f"leaves a window of {window_s:g} s, but this band needs {needed_s:g} s"
        raise row.error("end", cause, "widen the window, or start the band higher")
    return band, segment_s


def _alike(unit: str, other: str) -> bool:
    """Tell whether two spellings, as of a user's FMU and of ours, mean one unit."""
    try:
        return "1" not in (unit, other) and math.isclose(read_quantity(f"1 {other}", unit), 1)
    except BadValue:
        return False
