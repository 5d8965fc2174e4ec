"""A control law in NumPy's notation, traced into a function that compiles with its GNC unit."""

import contextlib
import functools
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import casadi as ca
import numpy as np

from fmus.declaration import TIME, Component
from fmus.onboard.controller import blame, own_parameters
from fmus.onboard.slots import SlotSpec
from fmus.toolchain.layout import lay_out
from orbit.errors import InputError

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
    sizes = {name: s.variable.size for name, s in lay_out(unit).items() if s.role != "state"}
    sizes |= {port.name: port.size for port in (*slot.signals, slot.answer, TIME)}
    constants = {name for name, s in lay_out(unit).items() if s.role == "parameter"}
    begin = functools.partial(_Trace, kind, sizes, constants, slot.name, period_s)
    with _explained(filename):
        # MX refuses to be read as a number, where SX gives NaN; but only SX compiles well.
        state: list[str] = []
        while further := begin(ca.MX).further_state(state):
            state += further
        traced = begin(ca.SX)
        inputs, outputs = traced.step(state)
        return ca.Function("law", [*inputs, *traced.read.values()], outputs), list(traced.read)


@contextlib.contextmanager
def _explained(filename: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        text = str(blame(filename, error))
        for words, fix in _FIXES.items():
            if re.search(words, text):
                place = text.partition(": ")[0]
                raise InputError(f"{place}: this cannot be traced.\nFix: {fix}.") from None
        raise InputError(f"{text.splitlines()[0]}\nFix: correct the law.") from None


class _Trace:
    """A law that has been started on symbols of one kind."""

    def __init__(
        self,
        kind: type[Law],
        sizes: Mapping[str, int],
        constants: Collection[str],
        slot: str,
        period_s: float,
        symbol: Any,
    ) -> None:
        self.symbol, self.slot, self.period_s = symbol, slot, period_s
        self.sizes, self.constants = sizes, constants
        self.read: dict[str, Any] = {}
        self.law, self.unit = kind(), _Unit(self)
        for name, start in own_parameters(kind).items():
            setattr(self.law, name, self.variable(f"{slot}_law.{name}", np.shape(start)))
        self.law.start(self.unit)
        for name, value in vars(self.law).items():
            if not np.isscalar(value) or isinstance(value, str):
                setattr(self.law, name, self._array(value, f"self.{name}"))

    def variable(self, name: str, shape: tuple[int, ...] | None = None) -> Any:
        if shape is None:
            shape = (self.sizes[name],) if self.sizes[name] > 1 else ()
        symbol = self.read.setdefault(name, self.symbol.sym(name, int(np.prod(shape))))
        return ca.array(self.symbol(symbol)).reshape(shape)

    def further_state(self, known: Collection[str]) -> list[str]:
        """Return the other attributes that a step from any `known` state changes.

        Those that hold a signal from the start count too. What is left is constant.
        """
        before = {name: self._column(value, name) for name, value in vars(self.law).items()}
        varying = self.sizes.keys() - self.constants
        signals = [symbol for name, symbol in self.read.items() if name in varying]
        self.step(known)
        if new := sorted(set(vars(self.law)) - set(before)):
            raise AttributeError(f"step sets self.{new[0]}, to which start gives no first value")

        def exactly(column: Any) -> str:
            return str(ca.Function("f", ca.symvar(column), [column]).serialize())

        return [
            name
            for name, value in vars(self.law).items()
            if name not in known
            and (
                exactly(self._column(value, f"self.{name}")) != exactly(before[name])
                or any(ca.depends_on(before[name], signal) for signal in signals)
            )
        ]

    def step(self, names: Collection[str]) -> tuple[list[Any], list[Any]]:
        """Return the symbols of the state and of the running flag, then the state and command."""
        running, old, new = self.symbol.sym("running"), [], []
        for name in names:
            first = self._array(getattr(self.law, name), name)
            old.append(self.symbol.sym(name, first.size))
            value = ca.if_else(running, old[-1], self._column(first, name))
            setattr(self.law, name, ca.array(value).reshape(first.shape))
        command = self._command()
        for name, before in zip(names, old, strict=True):
            new.append(self._column(getattr(self.law, name), f"self.{name}"))
            if new[-1].numel() != before.numel():
                raise ValueError(
                    f"start gives self.{name} {before.numel()} values, "
                    f"but step gives it {new[-1].numel()}"
                )
        # An FMU variable cannot be empty.
        spare = [] if old else [self.symbol.sym("spare")]
        return [ca.vertcat(*old, *spare), running], [ca.vertcat(*new, *spare), command]

    def _command(self) -> Any:
        returned = self.law.step(self.variable(f"{self.slot}_error"), self.unit)
        command, size = (
            self._column(returned, "what step returns"),
            self.sizes[f"{self.slot}_answer"],
        )
        if command.numel() != size:
            raise ValueError(f"step returns {command.numel()} values, but {self.slot} takes {size}")
        return command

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
            name = f"{trace.slot}_{name}"
        if name in trace.sizes:
            return trace.variable(name)
        if any(known.startswith(f"{name}.") for known in trace.sizes):
            return _Unit(trace, f"{name}.")
        raise AttributeError(f"the unit has no {name}, only {_listing(trace.sizes, self._prefix)}")


def _listing(sizes: Mapping[str, int], prefix: str) -> str:
    names = (name.removeprefix(prefix) for name in sizes if name.startswith(prefix))
    return ", ".join(dict.fromkeys(name.partition(".")[0] for name in names))
