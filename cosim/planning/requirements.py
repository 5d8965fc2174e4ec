"""What a scenario asks of the outputs: bounds of its own, and which signals to record."""

import dataclasses
import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cosim.planning.system import System
from cosim.planning.user_fmus.units import read_difference
from cosim.scenario import Key, Scenario
from cosim.scenario.names import find_element, signal_spelling
from cosim.scenario.units import BadValue, density_unit, read_quantity
from cosim.scenario.values import nearest, quoted
from cosim.verdicts import Requirement
from cosim.verdicts.requirement import Derived, is_named
from cosim.verdicts.spectrum import SEGMENTS_SPAN, shortest_segment
from cosim.verdicts.stream import Array, Clock, exact
from fmus.declaration import Variable
from orbit.errors import InputError
from orbit.readers.curve import Curve

LONGEST_SEGMENT_ROWS = 2_000_000
"""Keeps the estimator's memory bounded."""

_KINDS = ("peak", "rms", "spectrum")

KEYS = (
    Key(
        "record.signals",
        "Names or patterns of the outputs to record, such as sat?/thrust, in place of the usual "
        "ones; verdicts do not depend on it",
        "raw",
    ),
    Key(
        "verdict.without",
        "Names or patterns of the mission's requirements to leave out, such as sat?.pointing_asd",
        "raw",
    ),
    Key(
        "verdict.ids",
        'Ids of your requirement list, by name or pattern, as { "sat?.linear_asd" = "AOCS-010" }',
        "texts",
    ),
    Key(
        "requirement",
        "A bound of your own on any output, judged beside the mission's",
        "tables",
        (),
        fields=(
            Key(
                "name",
                "If not given, signal and kind. That of a mission's requirement replaces it",
                "text",
            ),
            Key(
                "signal",
                "Such as sat1/thrust (every element), sat1/thrust[3] or sat1/attitude_error.pitch",
                "text",
                required=True,
            ),
            Key("minus", "A second signal, in the same unit, to subtract", "text"),
            Key("kind", "What is bounded", "choice", choices=_KINDS, required=True),
            Key("bound", "In the signal's unit, per sqrt(Hz) for a spectrum", "raw"),
            Key(
                "curve",
                "spectrum: in place of bound, [frequency, value] pairs or a CSV file",
                "curve",
            ),
            Key(
                "band",
                "spectrum: lowest and highest frequency; if not given, those of the curve",
                "quantity",
                (0.0, 0.0),
                "Hz",
                0,
            ),
            Key("start", "Since the epoch; if not given, verdict.settle", unit="s", minimum=0),
            Key("end", "Since the epoch; if not given, the end of the run", unit="s", minimum=0),
            Key("id", "Its id in your requirement list, for dragfree verify", "text"),
            Key("description", "Its wording there", "text"),
            Key("parent", "The id of the requirement that it serves", "text"),
        ),
    ),
)


def with_own_requirements(
    scenario: Scenario, system: System, of_mission: Iterable[Requirement]
) -> tuple[tuple[Requirement, ...], tuple[str, ...], tuple[str, ...]]:
    """Return the scenario's requirements, in and after the mission's.

    The names of the mission's that it leaves out follow, and then of those that it replaces.
    """
    missions = {requirement.name: requirement for requirement in of_mission}
    own: dict[str, Requirement] = {}
    problems = []
    for number, row in enumerate(scenario["requirement"], 1):
        reader = _Reader(system, scenario, number, row)
        try:
            requirement = reader.requirement()
            if own.setdefault(requirement.name, requirement) is not requirement:
                cause = f"is {quoted(requirement.name)}, which another requirement has"
                raise reader.error("name", cause, "give it a name of its own")
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    unwanted = _chosen_names(scenario, "verdict.without", missions, "requirement of the mission")
    left_out = tuple(name for name in unwanted or () if name not in own)
    judged = tuple(r for name, r in (missions | own).items() if name not in left_out)
    return judged, left_out, tuple(name for name in missions if name in own)


def own_requirement(scenario: Scenario, system: System, number: int) -> Requirement:
    """Return the requirement of one `[[requirement]]`, counted from 1."""
    return _Reader(system, scenario, number, scenario["requirement"][number - 1]).requirement()


def recorded_signals(
    scenario: Scenario, system: System, requirements: Iterable[Requirement]
) -> frozenset[str] | None:
    """Return the signals that `record.signals` asks for, or None for the usual ones."""
    known = [f"{m.name}/{v.name}" for m in system.members for v in m.model.outputs]
    known += [f"{r.member}/{r.port}" for r in requirements if r.derived]
    names = _chosen_names(
        scenario, "record.signals", known, "output of a component", signal_spelling
    )
    return None if names is None else frozenset(names)


def _chosen_names(
    scenario: Scenario,
    key: str,
    known: Collection[str],
    kind: str,
    spelt: Callable[[str], str] = str.casefold,
) -> list[str] | None:
    """Return the known names that a key lists, or None if it is not given.

    Each entry must match one, so that a slip does not pass in silence. `spelt` gives the form in
    which names are compared.
    """
    patterns = scenario[key]
    if patterns is None:
        return None
    if isinstance(patterns, str):
        # What a shell leaves of ["a", "b"] is no TOML.
        bare = patterns[1:-1] if patterns[:1] + patterns[-1:] == "[]" else patterns
        patterns = [part.strip(" \"'") for part in bare.split(",") if part.strip()]
    if not isinstance(patterns, list | tuple) or not all(isinstance(p, str) for p in patterns):
        example = f'write it like ["{next(iter(known), "name")}"]'
        raise scenario.error(key, f"is {quoted(patterns)}, which is no list of names", example)
    chosen = {n for p in patterns for n in names_matching(scenario, key, p, known, kind, spelt)}
    return [name for name in known if name in chosen]


def names_matching(
    scenario: Scenario,
    key: str,
    pattern: str,
    known: Collection[str],
    kind: str,
    spelt: Callable[[str], str] = str.casefold,
) -> list[str]:
    """Return the known names that one pattern of a key fits, or refuse it if there are none."""
    if found := [name for name in known if is_named(spelt(name), spelt(pattern.strip()))]:
        return found
    guess = nearest(pattern, known)
    fix = f'perhaps you mean "{guess}"' if guess else "correct or remove it"
    raise scenario.error(key, f"has {quoted(pattern)}, which matches no {kind}", fix)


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


@dataclasses.dataclass(frozen=True)
class _Reader:
    system: System
    scenario: Scenario
    number: int
    row: Mapping[str, Any]

    def requirement(self) -> Requirement:
        row, kind = self.row, self.row["kind"]
        signal = self._signal("signal")
        port, element, derived = signal.variable.name, signal.element, None
        step_s, title = signal.step_s, row["signal"]
        if row["minus"] is not None:
            other = self._signal("minus")
            port, element, derived = self._difference(signal, other)
            step_s, title = max(step_s, other.step_s), f"{title} minus {row['minus']}"
        unit = density_unit(signal.variable.unit) if kind == "spectrum" else signal.variable.unit
        start = self.scenario["verdict.settle"] if row["start"] is None else row["start"]
        if row["end"] is not None and not Clock(exact(step_s)).rows(start, row["end"]):
            raise self.error(
                "end",
                f"is {row['end']:.10g} s, so the window from {start:.10g} s holds no value",
                "give a later end, or an earlier start",
            )
        band, segment_s, curve = None, None, None
        if kind == "spectrum":
            band, segment_s = self._band(start, step_s)
            curve = row["curve"] and self._curve(unit)
        elif any(row["band"]) or row["curve"]:
            field = "curve" if row["curve"] else "band"
            raise self.error(field, f"means nothing for kind {kind}", "remove it")
        return Requirement(
            row["name"] or f"{title} {kind}",
            signal.member,
            port,
            element,
            kind=kind,
            bound=_lowest(curve, band) if curve and band else self._bound(unit, signal),
            unit=unit,
            band=band,
            window=(row["start"], row["end"]),
            segment_s=segment_s,
            curve=curve,
            derived=derived,
        )

    def error(self, field: str, cause: str, fix: str) -> InputError:
        return self.scenario.error(f"requirement.{self.number}.{field}", cause, fix)

    def _signal(self, field: str) -> _Signal:
        written = self.row[field]
        members = self.system.members
        outputs = {f"{m.name}/{v.name}": (m, v) for m in members for v in m.model.outputs}
        try:
            name, element = find_element(written, {n: v.size for n, (_, v) in outputs.items()})
        except BadValue as bad:
            raise self.error(field, f"is {quoted(written)}, {bad.cause}", bad.fix) from None
        member, variable = outputs[name]
        return _Signal(member.name, variable, element, member.period_s * variable.every)

    def _difference(self, plus: _Signal, minus: _Signal) -> tuple[str, int | None, Derived]:
        """Return the name of the difference, the element of it to judge, and how it is made."""
        unit, written = plus.variable.unit, quoted(self.row["minus"])
        if minus.variable.unit != unit and not _alike(unit, minus.variable.unit):
            cause = f"is {written}, which is in {minus.variable.unit}, not {unit}"
            raise self.error("minus", cause, "subtract a signal in the same unit")
        element, size = None, 1
        if plus.variable.size == minus.variable.size and minus.element in (None, plus.element):
            # The requirements on each axis then share one signal.
            element, size = plus.element, plus.variable.size
            plus, minus = plus._replace(element=None), minus._replace(element=None)
        elif any(side.element is None and side.variable.size > 1 for side in (plus, minus)):
            cause = f"is {written}, which has not as many elements as the signal"
            raise self.error("minus", cause, "name one element of each, as in sat1/thrust[1]")
        if plus == minus:
            cause = f"is {written}, the signal itself, so nothing could fail"
            raise self.error("minus", cause, "name another signal")
        title = f"{plus} minus {minus}"
        port = re.sub(r"\W+", "_", title.partition("/")[2]).strip("_")
        operands = tuple((side.member, side.variable.name) for side in (plus, minus))
        return (
            port,
            element,
            Derived(title, unit, size, operands, lambda a, b: plus.of(a) - minus.of(b)),
        )

    def _bound(self, unit: str, signal: _Signal) -> float:
        written = self.row["bound"]
        if written is None:
            raise self.error("bound", "is missing", "give a bound, or for a spectrum a curve")
        is_difference = signal.variable.relative or self.row["minus"] is not None
        try:
            bound = (read_difference if is_difference else read_quantity)(written, unit)
        except BadValue as bad:
            raise self.error("bound", f"is {quoted(written)}, {bad.cause}", bad.fix) from None
        if bound <= 0:
            raise self.error("bound", f"is {quoted(written)}", "give a value above zero")
        return bound

    def _curve(self, unit: str) -> Curve:
        """Return the curve in the unit of the signal's density. Bare numbers are in it already."""
        curve: Curve = self.row["curve"]
        if not curve.unit:
            return curve
        try:
            scale = read_quantity(f"1 {curve.unit}", unit)
        except BadValue:
            cause = f"is a density in {curve.unit}, which cannot be converted to {unit}"
            raise self.error("curve", cause, "give a curve for this signal") from None
        return Curve(curve.frequencies, tuple(scale * value for value in curve.values))

    def _band(self, start_s: float, step_s: float) -> tuple[tuple[float, float], float]:
        curve, stated = self.row["curve"], any(self.row["band"])
        low, high = band = curve.span if curve and not stated else self.row["band"]
        if curve and self.row["bound"] is not None:
            raise self.error("curve", "is given beside bound", "remove one of them")
        if not 0 < low < high:
            raise self.error(
                "band",
                "must hold two rising frequencies above zero",
                'write it like ["1 mHz", "0.1 Hz"]',
            )
        if curve and not curve.span[0] * (1 - 1e-9) <= low < high <= curve.span[1] * (1 + 1e-9):
            raise self.error(
                "band",
                f"reaches beyond the curve, which spans {curve.span[0]:g} to {curve.span[1]:g} Hz",
                "narrow the band, or extend the curve",
            )
        origin = "" if stated else "is the span of the curve, and "
        if high * 2 * step_s > 1 + 1e-9:
            raise self.error(
                "band",
                f"{origin}ends at {high:g} Hz, but the signal has a value only every {step_s:g} s",
                f"end it at {0.5 / step_s:g} Hz or below",
            )
        segment_s = shortest_segment(band)
        if segment_s / step_s > LONGEST_SEGMENT_ROWS:
            raise self.error(
                "band",
                f"{origin}takes segments of {segment_s:g} s to resolve, which is more than "
                f"{LONGEST_SEGMENT_ROWS} values of the signal",
                "start the band higher, or widen it",
            )
        needed_s, end_s = SEGMENTS_SPAN * segment_s, self.row["end"]
        if end_s is not None and end_s - start_s < needed_s:
            raise self.error(
                "end",
                f"leaves a window of {end_s - start_s:g} s, but this band needs {needed_s:g} s",
                "widen the window, or start the band higher",
            )
        return band, segment_s


def _lowest(curve: Curve, band: tuple[float, float]) -> float:
    return float(curve(np.clip(curve.frequencies, *band)).min())


def _alike(unit: str, other: str) -> bool:
    """Tell whether two spellings, as of a user's FMU and of ours, mean one unit."""
    try:
        return "1" not in (unit, other) and math.isclose(read_quantity(f"1 {other}", unit), 1)
    except BadValue:
        return False
