"""A control law in NumPy's notation, traced into a function that compiles with its GNC unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from fmus.declaration import TIME, Component
from fmus.onboard.controller import blame, own_parameters
from fmus.onboard.slots import SlotSpec
from fmus.toolchain.layout import lay_out
from orbit.errors import InputError
from orbit.maths.symbols import Expr

_FIXES = {
    "truth value": "a signal or a parameter has no value while the law is traced, so it cannot "
    "steer `if`, `while`, `and`, `or`, `min` or `max`. Write np.where(condition, a, b), "
    "np.minimum, np.maximum or np.clip",
    "to_double": "`math` and `float` need a value, which a signal lacks. Write np.sin(x) and so on",
    "Integral|as an integer": "a class attribute is a parameter, which has no value while the law "
    "is traced. Start a count's name with an underscore",
    "convert symbolic": "join signals with np.stack or np.concatenate, not with np.array or np.r_",
    "array element": "a plain array cannot hold a signal. Join the parts with np.stack",
}
"""By a pattern in the exception's text."""


class Law:
    """Subclass this once in a file, and name the file in a `[[law]]`.

    A class attribute that is a number, or a list of numbers, is a parameter. The state is the
    numbers and arrays that `start` puts in instance attributes. Both methods are called on symbols,
    before the flight, and what they compute is compiled into the GNC unit.
    """

    def start(self, unit: Any) -> None:
        """Set the state, each time that the law takes charge."""

    def step(self, error: Any, unit: Any) -> Any:
        """Return the slot's command, given what the slot reads. All is in SI units.

        `unit` has `time`, `period`, `active` and `shortfall`, and the GNC unit's inputs, outputs
        and parameters by name, such as `unit.tilt` and `unit.spacecraft.mass`.
        """
        raise NotImplementedError


def trace_law(
    kind: type[Law], filename: str, unit: Component, slot: SlotSpec, period_s: float
) -> tuple[ca.Function, list[str]]:
    """Return the law as a function to its next state and its command, and the names that it reads.

    The function takes the state, a flag that is 0 when the law restarts, and then those variables.
    """
    # The ports are the same whether or not the unit already has a user's law in the slot.
    slots = lay_out(unit)
    sizes = {name: s.variable.size for name, s in slots.items() if s.role != "state"}
    sizes |= {port.name: port.size for port in (*slot.signals, slot.answer, TIME)}
    varying = sizes.keys() - {name for name, s in slots.items() if s.role == "parameter"}
    try:
        # MX refuses to be read as a number, where SX gives NaN; but only SX compiles well.
        state: list[str] = []
        while further := _Trace(ca.MX, kind(), slot, period_s, sizes).further(state, varying):
            state += further
        traced = _Trace(ca.SX, kind(), slot, period_s, sizes)
        inputs, outputs = traced.step(state)
        return ca.Function("law", [*inputs, *traced.read.values()], outputs), list(traced.read)
    except (Exception, SystemExit) as error:
        text = str(blame(filename, error))
        for fix in (fix for words, fix in _FIXES.items() if re.search(words, text)):
            place = text.partition(": ")[0]
            raise InputError(f"{place}: this cannot be traced.\nFix: {fix}.") from None
        raise InputError(f"{text.splitlines()[0]}\nFix: correct the law.") from None


@dataclass
class _Trace:
    """A law that has been started on symbols of one kind. `sizes` are those of what it may read."""

    symbol: type[ca.SX | ca.MX]
    law: Law
    slot: SlotSpec
    period_s: float
    sizes: dict[str, int]
    read: dict[str, Expr] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, start in own_parameters(type(self.law)).items():
            setattr(self.law, name, self.variable(f"{self.slot.name}_law.{name}", np.shape(start)))
        self.law.start(_Unit(self))
        for name, value in vars(self.law).items():
            if not np.isscalar(value) or isinstance(value, str):
                setattr(self.law, name, self._array(value, f"self.{name}"))

    def variable(self, name: str, shape: tuple[int, ...] | None = None) -> Any:
        if shape is None:
            shape = (self.sizes[name],) if self.sizes[name] > 1 else ()
        symbol = self.read.setdefault(name, self.symbol.sym(name, int(np.prod(shape))))
        return ca.array(self.symbol(symbol)).reshape(shape)

    def further(self, known: Collection[str], varying: Collection[str]) -> list[str]:
        """Return the other attributes that a step from any `known` state changes.

        Those that hold a `varying` signal from the start count too. What is left is constant.
        """
        before = {name: self._column(value, name) for name, value in vars(self.law).items()}
        signals = [symbol for name, symbol in self.read.items() if name in varying]
        self.step(known)
        if new := sorted(set(vars(self.law)) - set(before)):
            raise AttributeError(f"step sets self.{new[0]}, to which start gives no first value")

        def exactly(column: Any) -> str:
            return str(ca.Function("f", ca.symvar(column), [column]).serialize())

        def is_state(name: str, value: object) -> bool:
            changed = exactly(self._column(value, f"self.{name}")) != exactly(before[name])
            return changed or any(ca.depends_on(before[name], signal) for signal in signals)

        return [n for n, value in vars(self.law).items() if n not in known and is_state(n, value)]

    def step(self, names: Collection[str]) -> tuple[list[Any], list[Any]]:
        """Return the symbols of the state and of the running flag, then the state and command."""
        running, old, new = self.symbol.sym("running"), [], []
        for name in names:
            first = self._array(getattr(self.law, name), name)
            old.append(self.symbol.sym(name, first.size))
            value = ca.if_else(running, old[-1], self._column(first, name))
            setattr(self.law, name, ca.array(value).reshape(first.shape))
        returned = self.law.step(self.variable(self.slot.reads.name), _Unit(self))
        command, size = self._column(returned, "what step returns"), self.slot.answer.size
        if (given := command.numel()) != size:
            raise ValueError(f"step returns {given} values, but {self.slot.name} takes {size}")
        for name, before in zip(names, old, strict=True):
            new.append(self._column(getattr(self.law, name), f"self.{name}"))
            if (was := before.numel()) != (now := new[-1].numel()):
                raise ValueError(f"start gives self.{name} {was} values, but step gives it {now}")
        # An FMU variable cannot be empty.
        spare = [] if old else [self.symbol.sym("spare")]
        return [ca.vertcat(*old, *spare), running], [ca.vertcat(*new, *spare), command]

    def _array(self, value: Any, name: str) -> Any:
        if isinstance(value, list | tuple) and value:
            return np.stack([self._array(item, name) for item in value])
        if hasattr(value, "to_casadi"):
            return ca.array(self.symbol(value.to_casadi())).reshape(value.shape)
        if isinstance(value, ca.DM | ca.SX | ca.MX):
            shape = (value.shape[0],) if value.is_column() else value.shape
            return ca.array(self.symbol(value)).reshape(shape)
        if np.asarray(value).dtype.kind not in "biuf" or not np.size(value):
            raise TypeError(f"{name} is {value!r:.40}, which is no number or array of numbers")
        flat = self.symbol(ca.DM(np.asarray(value, float).ravel()))
        return ca.array(flat).reshape(np.shape(value))

    def _column(self, value: Any, name: str) -> Any:
        return ca.densify(ca.vec(self._array(value, name).reshape(-1).to_casadi()))


class _Unit:
    """The variables that a law may read, as attributes."""

    def __init__(self, trace: _Trace, prefix: str = "") -> None:
        self._trace, self._prefix = trace, prefix

    def __getattr__(self, attribute: str) -> Any:
        trace, name = self._trace, self._prefix + attribute
        if name == "period":
            return trace.period_s
        if name in ("active", "shortfall"):
            name = f"{trace.slot.name}_{name}"
        if name in trace.sizes:
            return trace.variable(name)
        if any(known.startswith(f"{name}.") for known in trace.sizes):
            return _Unit(trace, f"{name}.")
        own = (n.removeprefix(self._prefix) for n in trace.sizes if n.startswith(self._prefix))
        listed = ", ".join(dict.fromkeys(each.partition(".")[0] for each in own))
        raise AttributeError(f"the unit has no {name}, only {listed}")
