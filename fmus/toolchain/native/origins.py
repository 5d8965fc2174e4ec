"""Find out what the Python calls a task's values, and which of its functions cite equations."""

import dataclasses
import inspect
import re
import sys
from collections.abc import Iterator
from types import FrameType

import casadi as ca

from fmus.declaration import Component, Task
from fmus.toolchain.native.graph import Graph, arrays_read
from fmus.toolchain.native.printer import Label
from fmus.toolchain.tracing import trace

_CITATION = re.compile(r"\b[Ee]qs?\. ?\(|\(\d{4}\)")


def origin_of(model: Component, task: Task, graph: Graph | None) -> tuple[list[Label], list[str]]:
    """Return a task's Python variables, the outermost function's first, and its comment's lines.

    The task is traced again, and each function's variables are found in its graph as it returns.
    """
    bound = [binding.function for binding in (*task.earlier, task.step)]
    packages = {"gnc", "orbit", *(str(f.__module__).partition(".")[0] for f in bound)} - {"fmus"}
    found: list[tuple[Label, ca.SX]] = []
    cited: list[str] = []

    def watch(frame: FrameType, event: str, _: object) -> None:
        module, code = frame.f_globals.get("__name__", ""), frame.f_code
        if event != "return" or module.partition(".")[0] not in packages or "<" in code.co_name:
            return
        function = frame.f_globals.get(code.co_name)
        if inspect.isfunction(function) and _CITATION.search(function.__doc__ or ""):
            cited.append(source_of(function))
        place = f"{module.replace('.', '/')}.py: {code.co_name}"
        arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
        for variable, value in reversed(frame.f_locals.items()):
            # The names inside a general helper say little, so they add no statement.
            general = variable in arguments or module.startswith("orbit.maths")
            found.extend((Label(n, place, (), general), x) for n, x in _symbols(variable, value))

    profiler = sys.getprofile()
    sys.setprofile(watch)
    try:
        traced = trace.__wrapped__(model, task)
    finally:
        sys.setprofile(profiler)
    sources = list(dict.fromkeys([*map(source_of, bound), *cited]))
    if not graph or not found:
        return [], sources
    everything = ca.vertcat(*(ca.densify(ca.vec(value)) for _, value in found))
    named = ca.Function("named", traced.compact.sx_in(), [everything], {"allow_free": True})
    nodes = iter(graph.add(named, arrays_read(traced)))
    labels = [label._replace(nodes=[next(nodes) for _ in range(x.numel())]) for label, x in found]
    return labels[::-1], sources


def source_of(function: object) -> str:
    """Return a function's file and name, its summary, and whatever else cites an equation."""
    file = f"{str(getattr(function, '__module__', '')).replace('.', '/')}.py"
    summary, *rest = (inspect.getdoc(function) or "").split("\n\n")
    text = " ".join([summary, *filter(_CITATION.search, rest)]).replace("\n", " ")
    return f"{file}: {getattr(function, '__name__', 'a callable')}. {text}".strip()


def _symbols(name: str, value: object) -> Iterator[tuple[str, ca.SX]]:
    """Yield the expressions in a variable, which may be a record or a list of them."""
    if isinstance(value, ca.SX):
        yield from [(name, value)] if value.numel() and not value.is_symbolic() else []
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        for field in dataclasses.fields(value):
            yield from _symbols(f"{name}_{field.name}", getattr(value, field.name, None))
    elif isinstance(value, list | tuple):
        for key, member in zip(getattr(value, "_fields", range(len(value))), value, strict=True):
            yield from _symbols(f"{name}_{key}", member)
