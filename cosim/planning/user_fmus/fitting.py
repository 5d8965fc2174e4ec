"""Fit a user's FMU to the ports of a member, and list all that does not fit."""

import dataclasses
import fnmatch
import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from fractions import Fraction

from cosim.planning.system import SOLVER_TOLERANCE, Binding, Member, UserFmu
from cosim.planning.user_fmus.description import Description, Element
from cosim.planning.user_fmus.signals import listed_names
from cosim.planning.user_fmus.units import Unit, conversion, in_unit
from cosim.scenario.values import nearest, quoted, read_value
from fmus.declaration import Variable, zeros
from fmus.keys import Key
from fmus.toolchain.layout import lay_out
from fmus.toolchain.machine import FAILURE
from orbit.errors import BadValue
from orbit.maths.symbols import Kind

_LARGEST_FLOAT32 = 3.4028234663852886e38
_LOGGED: dict[str, Kind] = {"mode": "mode", "mode_reason": "reason"}
"""FMI cannot declare a kind, so the manual reserves these two names of outputs."""


class Fitting:
    """`member` is the old member with the FMU in it; it is of use only if `problems` is empty.

    The FMU's other inputs and outputs become ports as well, for `[[wire]]` and the record, and so
    does each element or whole matrix in `asked`. With `tick_s`, the FMU may choose its period.
    """

    def __init__(
        self,
        old: Member,
        description: Description,
        ports: Mapping[str, object],
        parameters: Mapping[str, object],
        needed_outputs: Collection[str],
        *,
        interface: str | None = None,
        tolerance: float | None = None,
        asked: Collection[str] = (),
        tick_s: float | None = None,
    ) -> None:
        model_exchange = description.uses_model_exchange(interface)
        self.problems = description.obstacles(model_exchange)
        self.units: dict[str, tuple[Unit, ...]] = {}
        """Of each element of the ports that the FMU brings with it."""
        self.renamed: dict[str, str] = {}
        """The port for each of the FMU's names that a signal cannot have."""
        self.wireless: list[str] = []
        """The outputs that are no numbers, or are clocked."""
        self.own_inputs: list[str] = []
        """The inputs that the FMU brings with it and that `parameters` does not set."""
        self.unread: list[str] = []
        """The old member's inputs that the FMU lacks, though `ports` does not say so."""
        self.left_out = [name for name, stated in ports.items() if stated is False]
        self._fmu = description
        self._spared = [name for name in self.left_out if "*" in name]
        self._mapping = {name: stated for name, stated in ports.items() if name not in self._spared}
        self._bindings: dict[str, tuple[Binding, ...]] = {}
        self._taken: set[tuple[str, int]] = set()
        """The variable and index of each element that is bound."""

        period_s, substeps = old.period_s, 1
        if not (model_exchange or self.problems):
            period_s, substeps = self._stepping(old, tick_s)
        settings = _read_settings(description, parameters, self.problems)
        if model_exchange and description.is_dae(settings):
            self.problems.append("it is set to be a DAE, and only ODEs are solved; turn that off")
        model = old.model
        inputs = [port for port in model.inputs if self._match(port, "input", needed=False)]
        outputs = [p for p in model.outputs if self._match(p, "output", p.name in needed_outputs)]
        declared = {port.name for port in (*model.inputs, *model.outputs)}
        for causality, port in self._further_ports(declared, asked):
            (inputs if causality == "input" else outputs).append(port)
        self.own_inputs = [
            port.name
            for port in inputs
            if port.name not in declared
            and any(binding.variable not in settings for binding in self._bindings[port.name])
        ]
        failure = [description.find(b.variable)[0] for b in self._bindings.get(FAILURE, ())]
        self.member = dataclasses.replace(
            old,
            model=dataclasses.replace(model, inputs=tuple(inputs), outputs=tuple(outputs)),
            period_s=period_s,
            parameters=self._shared_parameters(old, period_s),
            user_fmu=UserFmu(
                description.path,
                description.folder,
                self._bindings,
                settings,
                description.array_sizes,
                model_exchange,
                substeps,
                binary=description.binary(model_exchange),
                tolerance=description.tolerance if tolerance is None else tolerance or None,
                solver_tolerance=tolerance or min(description.tolerance or 1, SOLVER_TOLERANCE),
                per_second=description.per_second or 1.0,
                from_source=not description.has_binary(model_exchange),
                reports_failure=FAILURE in declared or [e.is_real for e in failure] == [True],
            ),
        )

    def _stepping(self, old: Member, tick_s: float | None) -> tuple[float, int]:
        """Return the period, and how many calls of DoStep it takes."""
        fixed = self._fmu.fixed_step()
        if self._fmu.is_ours and tick_s and not old.model.outputs:
            fixed = float(self._fmu.elements["period"].variable.start), True
        if fixed is None:
            return old.period_s, 1
        period_s, count = _fixed_steps(fixed[0], old.period_s, tick_s, self.problems)
        return period_s, 1 if fixed[1] else count

    def _elements(self, port: str) -> list[Element] | None:
        """Return the elements that the scenario or the name gives a port; None after a problem."""
        stated = self._mapping.get(port)
        if stated is None or stated is False:
            return [] if stated is False else self._fmu.find(port)
        if not (names := listed_names(stated)):
            self.problems.append(
                f"ports.{port} is {quoted(stated)}; give a variable, a list of them, or false"
            )
            return None
        missing = [name for name in names if not self._fmu.find(name)]
        self.problems += [
            f"ports.{port} names {quoted(name)}, which it lacks{_guess(name, self._fmu.vectors)}"
            for name in missing
        ]
        return None if missing else [element for name in names for element in self._fmu.find(name)]

    def _match(self, port: Variable, causality: str, needed: bool) -> bool:
        elements = self._elements(port.name)
        if elements:
            return self._bind(port, elements, causality)
        if elements is not None and port.name not in self._mapping:
            if needed:
                near = _guess(port.name, self._fmu.names(causality))
                self.problems.append(f"it lacks the {causality} {outline(port)}{near}")
            elif causality == "input" and not (port.optional or self._is_spared(port.name)):
                self.unread.append(port.name)
        return False

    def _is_spared(self, port: str) -> bool:
        return any(fnmatch.fnmatchcase(port, pattern) for pattern in self._spared)

    def _bind(
        self, port: Variable, elements: Sequence[Element], causality: str, converts: bool = True
    ) -> bool:
        faults: dict[str, list[str]] = {}
        bindings = []
        for element in elements:
            variable, found = element.variable, []
            if variable.causality != causality:
                found.append(f"the causality is {variable.causality}, not {causality}")
            if not element.is_number:
                kind = "clocked" if variable.clocks else f"of the type {variable.type}"
                found.append(f"it is {kind}, which no wire carries")
            if causality == "input" and element.place in self._taken:
                found.append("another port is mapped there too")
            self._taken.add(element.place)
            if (
                scale := conversion(element.unit, self._unit(port) if converts else element.unit)
            ) is None:
                found.append(
                    f"the unit {quoted(element.unit.name)} does not convert to {port.unit}"
                )
            else:
                bindings.append(Binding(variable.name, element.index, *scale))
            for fault in found:
                faults.setdefault(fault, []).append(element.label)
        if len(elements) != port.size:
            faults[f"the size is {len(elements)}, not {port.size}"] = [e.label for e in elements]
        self.problems += [
            f"{causality} {port.name}: {fault} ({', '.join(labels[:12])})"
            for fault, labels in faults.items()
        ]
        if not faults:
            self._bindings[port.name] = tuple(bindings)
        return not faults

    def _unit(self, port: Variable) -> Unit:
        return self.units[port.name][0] if port.name in self.units else Unit(port.unit)

    def _further_ports(
        self, declared: Collection[str], asked: Collection[str]
    ) -> list[tuple[str, Variable]]:
        found = []
        # An input that the scenario does without must not come back under an alias.
        unwanted = [
            e for name in self.left_out if name not in declared for e in self._fmu.find(name)
        ]
        mapped = [name for name in self._mapping if name not in declared]
        # Of an input and its aliases, the first becomes the port: the one that a wire names.
        inputs = sorted(self._fmu.names("input"), key=lambda name: name not in asked)
        own = [*inputs, *self._fmu.names("output")]
        parts = [name for name in asked if name not in own and self._is_port(name)]
        for name in dict.fromkeys(n for n in (*mapped, *parts, *own) if n not in declared):
            elements = self._elements(name)
            taken = set(self._taken)
            if name not in mapped and name not in parts and elements:
                if not elements[0].is_number and elements[0].variable.causality == "output":
                    self.wireless.append(name)
                skipped = taken | {e.place for e in unwanted}
                elements = [e for e in elements if e.is_number and e.place not in skipped]
            elif elements == [] and not self._fmu.find(name):
                self.problems.append(f"ports.{name} is not a port{_guess(name, declared)}")
            if not elements:
                continue
            causality = "input" if elements[0].variable.causality == "input" else "output"
            if port := self._own_port(name, elements, causality):
                found.append((causality, port))
            if name in parts and causality == "output":
                self._taken = taken
        return found

    def _is_port(self, name: str) -> bool:
        return any(e.variable.causality in ("input", "output") for e in self._fmu.find(name))

    def _own_port(self, name: str, elements: Sequence[Element], causality: str) -> Variable | None:
        """Bind a port in its first element's unit, or each in its own if they do not convert."""
        # HDF5 would take a slash for a folder, and each component's times are stored as `time`.
        signal = "".join(c if c.isprintable() and c != "/" else "_" for c in name)
        while (
            signal in ("time", ".")
            or (signal != name and self._fmu.find(signal))
            or signal in self._bindings
        ):
            signal += "_"
        self.renamed[name] = signal
        units = tuple(element.unit for element in elements)
        common = all(_can_share(unit, units[0]) for unit in units)
        self.units[signal] = (units[0],) * len(units) if common else units
        labels = tuple((value, label) for label, value in elements[0].items.items())
        listed = ", ".join(f"{value} {label}" for value, label in labels)
        text = ": ".join(filter(None, (elements[0].variable.description, listed))) or name
        if not common:
            text += f" (in {', '.join(unit.name or '1' for unit in units[:20])})"
        averaged = all(element.is_real for element in elements)
        port = Variable(
            signal,
            (common and units[0].name) or "1",
            text,
            zeros(len(elements)),
            record="no" if causality == "input" else "mean" if averaged else "sample",
            kind=_LOGGED.get(signal, "number"),
            labels=labels,
            relative=bool(units[0].relative),
        )
        return port if self._bind(port, elements, causality, converts=common) else None

    def _shared_parameters(
        self, old: Member, period_s: float
    ) -> dict[str, float | Sequence[float]]:
        """Return the old member's parameters that the FMU declares under the same names.

        In another tool's FMU, `period` may mean anything.
        """
        slots = lay_out(old.model)
        offered = {name: value for name, value in old.parameters.items() if name != "period"}
        shared = {}
        for name, value in (({"period": period_s} if self._fmu.is_ours else {}) | offered).items():
            elements = self._fmu.find(name)
            fits = all(e.is_real and e.variable.causality == "parameter" for e in elements)
            if elements and fits and self._bind(slots[name].variable, elements, "parameter"):
                shared[name] = value
        return shared


def _can_share(unit: Unit, first: Unit) -> bool:
    """Tell whether an element can be shown in the unit of its port's first."""
    comparable = unit.name and first.name and unit.relative == first.relative
    return unit == first or bool(comparable and conversion(unit, first))


def outline(port: Variable) -> str:
    """Name a port with its size and unit."""
    return f"{port.name}{f'[1..{port.size}]' if port.size > 1 else ''} in {port.unit}"


def number_parameter(
    fmu: Description, parameters: Mapping[str, object], name: str
) -> tuple[Key, object, Callable[[object], object]]:
    """Describe one of an FMU's parameters, for a study that gives it numbers.

    Return its key, its value under these `parameters`, and what converts a quantity to its unit.
    """
    settings, elements = _read_settings(fmu, parameters, []), fmu.find(name)
    if not elements or not all(map(_has_start_value, elements)):
        guess = nearest(name, fmu.names("parameter")[:5000])
        fix = f"did you mean {guess}" if guess else "see its modelDescription.xml"
        raise BadValue(f"names no parameter of {fmu.path.name}", fix)
    first, key = elements[0], _key(elements[0])
    if key.kind != "quantity" and (key.kind != "whole" or len(elements) > 1):
        return dataclasses.replace(key, kind="raw"), None, str
    values = []
    for element in elements:
        given = settings.get(element.variable.name) or str(element.variable.start or 0).split()
        values.append(float(given[element.index % len(given)]))
    if len(values) > 1:
        key = dataclasses.replace(key, default=(0.0,) * len(values))
    value = tuple(values) if len(values) > 1 else values[0]
    return key, value, lambda stated: in_unit(stated, first.unit, fmu.units)


def _read_settings(
    fmu: Description, parameters: Mapping[str, object], problems: list[str]
) -> dict[str, list[float | str]]:
    """Return the values of each variable. Structural parameters resize the FMU's arrays first."""
    structural = fmu.names("structuralParameter")
    sizing = _read(fmu, {k: v for k, v in parameters.items() if k in structural}, problems)
    try:
        if sizing:
            fmu.resize(sizing)
    except ValueError as error:
        problems.append(f"with these structural parameters {error}")
    return sizing | _read(
        fmu, {k: v for k, v in parameters.items() if k not in structural}, problems
    )


def _read(
    fmu: Description, parameters: Mapping[str, object], problems: list[str]
) -> dict[str, list[float | str]]:
    settings: dict[str, list[float | str]] = {}
    for name, stated in parameters.items():
        elements, values = fmu.find(name), _row_by_row(stated)
        if not elements or not all(map(_has_start_value, elements)):
            problems.append(
                f"it has no parameter {quoted(name)}{_guess(name, fmu.names('parameter'))}"
            )
        elif len(values) != len(elements):
            problems.append(f"parameter {name} takes {len(elements)} values, not {len(values)}")
        elif len(elements) < math.prod(elements[0].variable.shape or ()):
            problems.append(f"parameter {name} is part of an array; give all of it")
        elif any(element.variable.name in settings for element in elements):
            problems.append(f"parameter {name} is given twice, also by element or by an alias")
        else:
            try:
                for element, value in zip(elements, values, strict=True):
                    read = _value(element, value, fmu)
                    settings.setdefault(element.variable.name, []).append(read)
            except BadValue as bad:
                problems.append(f"parameter {name} is {quoted(stated)}, {bad.cause}")
    return settings


def _row_by_row(stated: object) -> list[object]:
    if not isinstance(stated, list | tuple):
        return [stated]
    return [value for row in stated for value in _row_by_row(row)]


def _has_start_value(element: Element) -> bool:
    variable = element.variable
    settable = variable.causality in ("parameter", "input") or variable.initial in (
        "exact",
        "approx",
    )
    return settable and variable.variability != "constant" and variable.type != "Clock"


def _value(element: Element, stated: object, fmu: Description) -> float | str:
    variable, items = element.variable, element.items
    if items and isinstance(stated, str) and stated in items:
        return items[stated]
    if items and stated not in items.values():
        raise BadValue(f"which is none of {', '.join(f'{k} ({v})' for k, v in items.items())}", "")
    if element.is_real:
        stated = in_unit(stated, element.unit, fmu.units)
    value = read_value(_key(element), stated, fmu.path.parent)
    if variable.type == "Binary" and not re.fullmatch("([0-9a-fA-F]{2})*", value):
        raise BadValue("which is not pairs of hexadecimal digits", "")
    return value


def _key(element: Element) -> Key:
    """Return a key that reads a value of the element's type, in its unit and limits."""
    variable = element.variable
    if variable.type in ("Boolean", "String", "Binary"):
        return Key(
            element.label, "", "flag" if variable.type == "Boolean" else "text", required=True
        )
    low, high = -float("inf"), float("inf")
    if variable.type == "Float32":
        low, high = -_LARGEST_FLOAT32, _LARGEST_FLOAT32
    whole = not variable.type.startswith(("Real", "Float"))
    if whole:
        bits = int(re.sub(r"\D", "", variable.type) or 32)
        low = 0 if variable.type.startswith("U") else -(2 ** (bits - 1))
        high = low + 2**bits - 1
    low, high = max(low, float(variable.min or low)), min(high, float(variable.max or high))
    unit = element.unit.name or "1"
    return Key(element.label, "", "whole" if whole else "quantity", 0, unit, low, high)


def _fixed_steps(
    step_s: float, period_s: float, tick_s: float | None, problems: list[str]
) -> tuple[float, int]:
    """Return the period of an FMU with a fixed step, and how many of its steps that holds.

    The period may grow to a whole number of ticks, unless `tick_s` is None.
    """
    if count := _whole(period_s / step_s):
        return period_s, count
    if tick_s and (count := _whole(step_s / tick_s)):
        return round(count * tick_s, 9), 1
    ticks = Fraction(step_s / period_s).limit_denominator(1000).numerator
    common = f', such as "{ticks * period_s:g} s"' if _whole(ticks * period_s / step_s) else ""
    problems.append(
        f"it declares a fixed step of {step_s:g} s, and a period of {period_s:g} s is no whole "
        f"number of these; give a period that is{common}, or export it with another step"
    )
    return period_s, 1


def _whole(ratio: float) -> int:
    return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-6) else 0


def _guess(name: str, names: Collection[str]) -> str:
    """Return a clause that offers the nearest of some names, if one is near."""
    near = nearest(name, list(names)[:5000])
    return f"; the nearest name is {quoted(near)}" if near else ""
