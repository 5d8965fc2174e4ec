"""Fit a user's FMU to the ports of a member, and list all that does not fit."""

import dataclasses
import fnmatch
import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from fractions import Fraction

from cosim.planning.system import SOLVER_TOLERANCE, Binding, Member, UserFmu
from cosim.planning.user_fmus.description import Description, Element
from cosim.planning.user_fmus.signals import listed_names
from cosim.planning.user_fmus.units import Unit, conversion, in_unit
from cosim.scenario.names import flatten
from cosim.scenario.values import nearest, printable, quoted, read_value
from fmus.declaration import Variable, zeros
from fmus.keys import Key
from fmus.toolchain.layout import lay_out
from fmus.toolchain.machine import FAILURE
from orbit.errors import BadValue, InputError
from orbit.maths.symbols import Kind

MOST_OUTPUTS = 10_000
"""Values of one FMU. The recorder holds a batch of rows of each, which takes 240 kB."""
_LARGEST_FLOAT32 = 3.4028234663852886e38
_MOST_LISTED = 100
_LOGGED: dict[str, Kind] = {"mode": "mode", "mode_reason": "reason"}
"""FMI cannot declare a kind, so the manual reserves these two names of outputs."""


class Fitting:
    """`member` is the old member with the FMU in it; it is of use only once `check` has passed.

    `needed` are the outputs that it must not lack, and `judged` those that not even `ports` can
    excuse. The FMU's other inputs and outputs become ports as well, for `[[wire]]` and the record,
    and so does each element or whole matrix in `asked`. With `tick_s`, it may choose its period.
    """

    def __init__(
        self,
        old: Member,
        fmu: Description,
        ports: Mapping[str, object],
        parameters: Mapping[str, object],
        needed: Collection[str],
        *,
        judged: Collection[str] = (),
        asked: Collection[str] = (),
        tolerance: float | None = None,
        tick_s: float | None = None,
    ) -> None:
        self.units: dict[str, tuple[Unit, ...]] = {}
        """Of each element of the ports that the FMU brings with it."""
        self.renamed: dict[str, str] = {}
        """The port for each of the FMU's names, some of which a signal cannot have."""
        self.wireless: list[str] = []
        """The outputs that are no numbers, or are clocked."""
        self._fmu, self._problems = fmu, fmu.obstacles()
        self._spared = [name for name, stated in ports.items() if stated is False and "*" in name]
        self._mapping = {name: stated for name, stated in ports.items() if name not in self._spared}
        self._bindings: dict[str, tuple[Binding, ...]] = {}
        self._taken: set[tuple[str, int]] = set()
        self._unread: list[str] = []
        """The old member's inputs that the FMU lacks, though `ports` does not say so."""

        is_stepped = not (fmu.model_exchange or self._problems)
        period_s, substeps = self._stepping(old, tick_s) if is_stepped else (old.period_s, 1)
        settings = _read_settings(fmu, parameters, self._problems)
        if fmu.is_dae(settings):
            self._problems.append("it is set to be a DAE, and only ODEs are solved; turn that off")
        for name in judged:
            if ports.get(name) is False:
                self._problems.append(f"ports.{name} is false, but a requirement is judged on it")
        model, needed = old.model, {*needed, *judged}
        inputs = [port for port in model.inputs if self._match(port, "input", ())]
        outputs = [port for port in model.outputs if self._match(port, "output", needed)]
        declared = {port.name for port in (*model.inputs, *model.outputs)}
        self._unset: list[str] = []
        """The inputs that the FMU brings with it and that `parameters` does not set."""
        for causality, port in self._further_ports(declared, asked):
            (inputs if causality == "input" else outputs).append(port)
            bound = (binding.variable for binding in self._bindings[port.name])
            if causality == "input" and not settings.keys() >= set(bound):
                self._unset.append(port.name)
        failure = [fmu.find(binding.variable)[0] for binding in self._bindings.get(FAILURE, ())]
        self.member = dataclasses.replace(
            old,
            model=dataclasses.replace(model, inputs=tuple(inputs), outputs=tuple(outputs)),
            period_s=period_s,
            parameters=self._shared_parameters(old, period_s),
            user_fmu=UserFmu(
                *(fmu.path, fmu.folder, self._bindings, settings, fmu.array_sizes),
                model_exchange=fmu.model_exchange,
                substeps=substeps,
                binary=fmu.binary,
                tolerance=fmu.tolerance if tolerance is None else tolerance or None,
                solver_tolerance=tolerance or min(fmu.tolerance or 1, SOLVER_TOLERANCE),
                per_second=fmu.per_second or 1.0,
                from_source=not fmu.shipped,
                reports_failure=FAILURE in declared or [e.is_real for e in failure] == [True],
            ),
        )

    def unfed(self, fed: Collection[str]) -> list[str]:
        """Return the FMU's own inputs that are neither set nor among those that wires feed."""
        return [port for port in self._unset if port not in fed]

    def check(self, fed: Collection[str], role: str, fix: str) -> None:
        """Refuse the FMU, with all that does not fit, given the inputs that wires feed."""
        problems = [*self._problems]
        if lacking := [f"it lacks the input {port}" for port in self._unread if port in fed]:
            # One of the unfed inputs may be the same, misspelt.
            problems += lacking + [f"nothing feeds its input {quoted(p)}" for p in self.unfed(fed)]
        if problems:
            listed = "".join(f"\n  - {printable(problem)}" for problem in problems[:_MOST_LISTED])
            more = f"\n  and {n} more" if (n := len(problems) - _MOST_LISTED) > 0 else ""
            raise InputError(f"{self._fmu.path} does not fit as {role}:{listed}{more}\nFix: {fix}.")

    def _stepping(self, old: Member, tick_s: float | None) -> tuple[float, int]:
        """Return the period, and how many calls of DoStep it takes."""
        fixed, period_s = self._fmu.fixed_step(), old.period_s
        if self._fmu.is_ours and tick_s and not old.model.outputs:
            fixed = float(self._fmu.find("period")[0].variable.start), True
        step_s, spans = fixed or (period_s, True)
        if count := _whole(period_s / step_s):
            return period_s, 1 if spans else count
        if tick_s and (count := _whole(step_s / tick_s)):
            return round(count * tick_s, 9), 1
        common_s = Fraction(step_s / period_s).limit_denominator(1000).numerator * period_s
        example = f', such as "{common_s:g} s"' if _whole(common_s / step_s) else ""
        self._problems.append(
            f"it declares a fixed step of {step_s:g} s, and a period of {period_s:g} s is no whole "
            f"number of these; give a period that is{example}, or export it with another step"
        )
        return period_s, 1

    def _mapped(self, port: str) -> list[Element]:
        """Return the elements that `ports` gives a port; none if it is false or wrong."""
        stated = self._mapping[port]
        names = [] if stated is False else listed_names(stated)
        if not names and stated is not False:
            fix = "give a variable, a list of them, or false"
            self._problems.append(f"ports.{port} is {quoted(stated)}; {fix}")
        missing = [name for name in names if not self._fmu.find(name)]
        self._problems += [
            f"ports.{port} names {quoted(name)}, which it lacks{_guess(name, self._fmu.vectors)}"
            for name in missing
        ]
        return [] if missing else [element for name in names for element in self._fmu.find(name)]

    def _match(self, port: Variable, causality: str, needed: Collection[str]) -> bool:
        """Bind one of the old member's ports, and tell whether the FMU has it."""
        if port.name in self._mapping:
            return bool(found := self._mapped(port.name)) and self._bind(port, found, causality)
        if found := self._fmu.find(port.name):
            return self._bind(port, found, causality)
        is_spared = any(fnmatch.fnmatchcase(port.name, pattern) for pattern in self._spared)
        if port.name in needed:
            near = _guess(port.name, self._fmu.names(causality))
            self._problems.append(f"it lacks the {causality} {outline(port)}{near}")
        elif causality == "input" and not (port.optional or is_spared):
            self._unread.append(port.name)
        return False

    def _bind(self, port: Variable, elements: Sequence[Element], causality: str) -> bool:
        faults, bindings = defaultdict(list), []
        units = self.units.get(port.name) or [Unit(port.unit)] * len(elements)
        for element, unit in zip(elements, units, strict=True):
            variable, scale = element.variable, conversion(element.unit, unit)
            if variable.causality != causality:
                faults[f"the causality is {variable.causality}, not {causality}"].append(element)
            if not element.is_number:
                kind = "clocked" if variable.clocks else f"of the type {variable.type}"
                faults[f"it is {kind}, which no wire carries"].append(element)
            if causality == "input" and element.place in self._taken:
                faults["another port is mapped there too"].append(element)
            if scale is None:
                own = quoted(element.unit.name)
                faults[f"the unit {own} does not convert to {port.unit}"].append(element)
            self._taken.add(element.place)
            bindings.append(Binding(*element.place, *scale or ()))
        if len(elements) != port.size:
            faults[f"the size is {len(elements)}, not {port.size}"] += elements
        for fault, found in faults.items():
            labels = ", ".join(element.label for element in found[:12])
            self._problems.append(f"{causality} {port.name}: {fault} ({labels})")
        if not faults:
            self._bindings[port.name] = tuple(bindings)
        return not faults

    def _further_ports(
        self, declared: Collection[str], asked: Collection[str]
    ) -> Iterator[tuple[str, Variable]]:
        """Bind the ports that the old member lacks, and yield each with its causality."""
        fmu, mapped = self._fmu, [name for name in self._mapping if name not in declared]
        # An input that the scenario does without must not come back under an alias.
        dropped = (name for name in mapped if self._mapping[name] is False)
        unwanted = {element.place for name in dropped for element in fmu.find(name)}
        # Of an input and its aliases, the first becomes the port: the one that a wire names.
        own = sorted(fmu.names("input"), key=lambda name: name not in asked) + fmu.names("output")
        wanted = (fmu.find(n) for n in fmu.names("output") if self._mapping.get(n) is not False)
        if (count := sum(map(len, wanted))) > MOST_OUTPUTS:
            self._problems.append(f"its outputs hold {count} values; the limit is {MOST_OUTPUTS}")
            return
        parts = defaultdict(list)
        for name in asked:
            if name not in fmu.vectors and (found := fmu.find(name)):
                parts[found[0].variable.causality].append(name)
        # A part of an input leaves only the rest to its vector, and a part of an output all of it.
        for name in dict.fromkeys((*mapped, *parts["input"], *own, *parts["output"])):
            elements = [] if name in declared else fmu.find(name)
            if name in mapped:
                if self._mapping[name] is False and not elements:
                    self._problems.append(f"ports.{name} is not a port{_guess(name, declared)}")
                elements = self._mapped(name)
            elif elements and name in fmu.vectors:
                if not elements[0].is_number and elements[0].variable.causality == "output":
                    self.wireless.append(name)
                free = (e for e in elements if e.place not in self._taken and e.is_number)
                elements = [element for element in free if element.place not in unwanted]
            if elements:
                causality = "input" if elements[0].variable.causality == "input" else "output"
                port = self._own_port(name, elements, causality)
                if self._bind(port, elements, causality):
                    yield causality, port

    def _own_port(self, name: str, elements: Sequence[Element], causality: str) -> Variable:
        """Declare a port in its first element's unit, or each in its own if they do not convert."""
        # HDF5 would take a slash for a folder, and each component's times are stored as `time`.
        signal = "".join(c if c.isprintable() and c != "/" else "_" for c in name)
        while (
            signal in ("time", ".")
            or signal in self._bindings
            or (signal != name and self._fmu.find(signal))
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
        return Variable(
            *(signal, (common and units[0].name) or "1", text, zeros(len(elements))),
            record="no" if causality == "input" else "mean" if averaged else "sample",
            kind=_LOGGED.get(signal, "number"),
            labels=labels,
            relative=bool(units[0].relative),
        )

    def _shared_parameters(
        self, old: Member, period_s: float
    ) -> dict[str, float | Sequence[float]]:
        """Return the old member's parameters that the FMU declares under the same names.

        In another tool's FMU, `period` may mean anything.
        """
        slots, shared = lay_out(old.model), {}
        for name, value in {**old.parameters, "period": period_s}.items():
            elements = self._fmu.find(name) if name != "period" or self._fmu.is_ours else []
            fits = all(e.is_real and e.variable.causality == "parameter" for e in elements)
            if elements and fits and self._bind(slots[name].variable, elements, "parameter"):
                shared[name] = value
        return shared


def _can_share(unit: Unit, first: Unit) -> bool:
    """Tell whether an element can be shown in the unit of its port's first."""
    comparable = unit.name and first.name and unit.relative == first.relative
    return unit == first or bool(comparable and conversion(unit, first))


def flat_table(owner: object, field: str, stated: object) -> dict[str, object]:
    """Return `ports` or `parameters`, with the names that TOML splits at dots joined again."""
    if not isinstance(table := stated or {}, Mapping):
        raise InputError(
            f"`{field}` of {owner} is {quoted(stated)}, which is not a table.\n"
            f"Fix: write it like {field} = {{ name = value }}."
        )
    return flatten(table)


def outline(port: Variable) -> str:
    """Name a port with its size and unit."""
    return f"{port.name}{f'[1..{port.size}]' if port.size > 1 else ''} in {port.unit}"


def number_parameter(
    fmu: Description, parameters: Mapping[str, object], name: str
) -> tuple[Key, object, Callable[[object], object]]:
    """Describe one of an FMU's parameters, for a study that gives it numbers.

    Return its key, its value under these `parameters`, and what converts a quantity to its unit.
    """
    settings = _read_settings(fmu, parameters, [])
    if not (elements := _settable(fmu, name)):
        guess = nearest(name, fmu.names("parameter")[:5000])
        fix = f"did you mean {guess}" if guess else "see its modelDescription.xml"
        raise BadValue(f"names no parameter of {fmu.path.name}", fix)
    first, key, values = elements[0], _key(elements[0]), []
    if key.kind != "quantity" and (key.kind != "whole" or len(elements) > 1):
        return dataclasses.replace(key, kind="raw"), None, str
    for _, variable, (own_name, index), _ in elements:
        given = settings.get(own_name) or str(variable.start or 0).split()
        values.append(float(given[index % len(given)]))
    if len(values) > 1:
        key = dataclasses.replace(key, default=zeros(len(values)))
    value = tuple(values) if len(values) > 1 else values[0]
    return key, value, lambda stated: in_unit(stated, first.unit, fmu.units)


def _read_settings(
    fmu: Description, parameters: Mapping[str, object], problems: list[str]
) -> dict[str, list[float | str]]:
    """Return the values of each variable. Structural parameters resize the FMU's arrays first."""
    settings: dict[str, list[float | str]] = {}
    structural = fmu.names("structuralParameter")
    for name in sorted(parameters, key=lambda name: name not in structural):
        stated = parameters[name]
        elements, values = _settable(fmu, name), _row_by_row(stated)
        if not elements:
            near = _guess(name, fmu.names("parameter"))
            problems.append(f"it has no parameter {quoted(name)}{near}")
        elif len(values) != len(elements):
            problems.append(f"parameter {name} takes {len(elements)} values, not {len(values)}")
        elif len(elements) < fmu.array_sizes.get(elements[0].variable.name, 1):
            problems.append(f"parameter {name} is part of an array; give all of it")
        elif any(element.variable.name in settings for element in elements):
            problems.append(f"parameter {name} is given twice, also by element or by an alias")
        else:
            try:
                for element, value in zip(elements, values, strict=True):
                    read = _value(element, value, fmu)
                    settings.setdefault(element.variable.name, []).append(read)
                if name in structural:
                    fmu.gather(settings)
            except BadValue as bad:
                problems.append(f"parameter {name} is {quoted(stated)}, {bad.cause}")
            except ValueError as error:
                problems.append(f"with these structural parameters {error}")
    return settings


def _row_by_row(stated: object) -> list[object]:
    if not isinstance(stated, list | tuple):
        return [stated]
    return [value for row in stated for value in _row_by_row(row)]


def _settable(fmu: Description, name: str) -> list[Element]:
    """Return the elements of this name, if all of them have a start value that can be changed."""
    for _, variable, *_ in (elements := fmu.find(name)):
        is_stated = variable.initial in ("exact", "approx")
        starts = is_stated or variable.causality in ("parameter", "input")
        if not starts or variable.variability == "constant" or variable.type == "Clock":
            return []
    return elements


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
    label, variable, _, unit = element
    if variable.type in ("Boolean", "String", "Binary"):
        return Key(label, "", "flag" if variable.type == "Boolean" else "text", required=True)
    high = _LARGEST_FLOAT32 if variable.type == "Float32" else math.inf
    low = -high
    if not element.is_real:
        bits = int(re.sub(r"\D", "", variable.type) or 32)
        low = 0 if variable.type.startswith("U") else -(2 ** (bits - 1))
        high = low + 2**bits - 1
    limits = max(low, float(variable.min or low)), min(high, float(variable.max or high))
    return Key(label, "", "quantity" if element.is_real else "whole", 0, unit.name or "1", *limits)


def _whole(ratio: float) -> int:
    return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-6) else 0


def _guess(name: str, names: Collection[str]) -> str:
    """Return a clause that offers the nearest of some names, if one is near."""
    near = nearest(name, list(names)[:5000])
    return f"; the nearest name is {quoted(near)}" if near else ""
