"""A controller in plain Python and NumPy, and the component that runs one."""

import dataclasses
import functools
import hashlib
import json
import pickle
import sys
import traceback
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fmus.declaration import Component, Variable, component_factory
from fmus.toolchain.layout import flatten, lay_out
from orbit.errors import InputError


class Controller:
    """Subclass this once in a file, and name the file in place of a component such as `gnc1`.

    The subclass has that component's inputs, outputs and parameters, in SI units. A class
    attribute that is a number, or a list of numbers, is a further parameter. Keep the state in
    instance attributes.
    """

    def start(self, parameters: Mapping[str, Any]) -> None:
        """Prepare for a run. `parameters` has `period`, `seed`, `spacecraft.mass` and so on."""

    def step(self, time: float, inputs: Any) -> Mapping[str, ArrayLike]:
        """Return new values for some outputs, by name. The others keep theirs.

        `time` is the start of the period, in seconds since the epoch, and each input is an
        attribute of `inputs`: a float or an array. The outputs show at the end of the period.
        """
        raise NotImplementedError


def controller_like(model: Component, source: bytes, filename: str, period_s: float) -> Component:
    """Return a component with the ports of `model`, run by the controller in a file's `source`."""
    outputs = [dataclasses.replace(port, every=1) for port in model.outputs]
    declared = {"parameters": flatten(model.parameters), "inputs": model.inputs, "outputs": outputs}
    ports = json.dumps({role: list(map(vars, found)) for role, found in declared.items()})
    return controller_component(source=source, filename=filename, ports=ports, period_s=period_s)


@component_factory
def controller_component(source: bytes, filename: str, ports: str, period_s: float) -> Component:
    """Declare a user's controller. The FMU carries the source, so it needs the file no more."""
    declared = {role: tuple(map(_variable, found)) for role, found in json.loads(ports).items()}
    kind = user_class(source, filename, Controller)
    taken = {variable.name for found in declared.values() for variable in found}
    starts = own_parameters(kind)
    if clashes := sorted({*taken, "period", "seed"}.intersection(starts)):
        raise InputError(
            f"{filename}: {', '.join(clashes)} is already the name of a port or parameter.\n"
            "Fix: rename the class attribute."
        )
    own = (Variable(name, "1", f"{kind.__name__}.{name}", x) for name, x in starts.items())
    sections = (*declared["parameters"], *own), declared["inputs"], declared["outputs"]
    bare = Component("controller", f"The Python controller {kind.__name__}", period_s, *sections)
    return dataclasses.replace(bare, behaviour=lambda: _Adapter(bare, kind, filename))


def _variable(fields: dict[str, Any]) -> Variable:
    start = fields.pop("start")
    return Variable(start=tuple(start) if isinstance(start, list) else start, **fields)


@functools.lru_cache(maxsize=16)
def user_class(source: bytes, filename: str, base: Any) -> Any:
    """Run a file's source, and return the one subclass of `base` that it defines."""
    module = types.ModuleType(f"dragfree_controller_{hashlib.sha256(source).hexdigest()[:16]}")
    # Dataclasses and pickle look a class's module up by name.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, filename, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        fix = "correct the file. It may import installed packages, but no neighbours"
        raise InputError(f"{blame(filename, error)}\nFix: {fix}.") from None
    classes = (value for value in vars(module).values() if isinstance(value, type))
    defined = {kind for kind in classes if issubclass(kind, base) and kind is not base}
    found: list[Any] = [kind for kind in defined if not defined.intersection(kind.__subclasses__())]
    if len(found) != 1 or found[0].step is base.step:
        raise InputError(
            f"{filename} defines {len(found)} subclasses of {base.__name__}"
            f"{', without a step method' * (len(found) == 1)}.\n"
            f"Fix: define exactly one subclass of fmus.{base.__name__}, with a step method."
        )
    return found[0]


def own_parameters(kind: type) -> dict[str, float | tuple[float, ...]]:
    """Return the public class attributes that are numbers, or lists of numbers."""
    found: dict[str, float | tuple[float, ...]] = {}
    for name in dir(kind):
        value = getattr(kind, name)
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        items = value if isinstance(value, list | tuple) else [value]
        if items and all(isinstance(item, int | float) for item in items) and name[0] != "_":
            found[name] = tuple(map(float, items)) if items is value else float(value)
    return found


def blame(filename: str, error: BaseException) -> RuntimeError:
    """Return an error that names the file's last line on the way to this one."""
    frames = traceback.walk_tb(error.__traceback__)
    lines = [line for frame, line in frames if frame.f_code.co_filename == filename]
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename == filename and error.lineno:
        lines, text = [error.lineno], error.msg
    place = f"{filename}:{lines[-1]}" if lines else filename
    return RuntimeError(f"{place}: {type(error).__name__}: {text}")


def _copy(view: Any) -> Any:
    return float(view[0]) if view.size == 1 else view.copy()


def _like(default: Any, values: Any) -> Any:
    """Give a parameter the type of its class attribute, so that a count can still index a list."""
    if isinstance(default, np.ndarray):
        return np.reshape(list(map(_like, default.flat, values)), default.shape)
    if isinstance(default, list | tuple):
        return type(default)(map(_like, default, values))
    value = float(np.ravel(values)[0])
    return type(default)(value) if value.is_integer() else value


class _Inputs:
    """Hands out copies, and only of the inputs that the controller asks for."""

    def __init__(self, names: list[str], values: Mapping[str, Any]) -> None:
        self._names, self._values = names, values

    def __getattr__(self, name: str) -> Any:
        if name not in (names := vars(self).get("_names", [])):
            raise AttributeError(f"there is no input {name}, only {', '.join(names)}")
        return _copy(self._values[name])


class _Adapter:
    """The Behaviour that calls a Controller."""

    def __init__(self, component: Component, kind: type[Controller], filename: str) -> None:
        self._kind, self._filename, self._controller = kind, filename, Controller()
        self._parameters, self._inputs, self._outputs = (
            [name for name, slot in lay_out(component).items() if slot.role == role]
            for role in ("parameter", "input", "output")
        )

    def start(self, time: float, values: Mapping[str, Any]) -> None:
        try:
            self._controller = self._kind()
            for name in own_parameters(self._kind):
                setattr(self._controller, name, _like(getattr(self._kind, name), values[name]))
            self._controller.start({name: _copy(values[name]) for name in self._parameters})
        except (Exception, SystemExit) as error:
            raise blame(self._filename, error) from None

    def step(self, time: float, values: Mapping[str, Any]) -> None:
        try:
            changes = self._controller.step(time, _Inputs(self._inputs, values))
            if not isinstance(changes, Mapping):
                raise TypeError(f"step returned {type(changes).__name__}, not a dict of outputs")
            for name, value in changes.items():
                if name not in self._outputs:
                    raise ValueError(f"there is no output {name}, only {', '.join(self._outputs)}")
                column, view = np.asarray(value, float).ravel(), values[name]
                if column.size != view.size:
                    raise ValueError(f"{name} takes {view.size} values, not {column.size}")
                view[:] = column
        except (Exception, SystemExit) as error:
            raise blame(self._filename, error) from None

    def save(self) -> bytes:
        try:
            return pickle.dumps(vars(self._controller))
        except (pickle.PicklingError, TypeError, AttributeError):
            # A checkpoint must not break the run. Only resuming from it fails.
            return b""

    def restore(self, saved: bytes) -> None:
        if not saved:
            raise RuntimeError(f"{self._filename}: the controller's attributes cannot be pickled")
        self._controller = self._kind.__new__(self._kind)
        vars(self._controller).update(pickle.loads(saved))
