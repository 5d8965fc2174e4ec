"""Print a GNC unit as a freestanding C99 library: the flight code."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from fmus.declaration import Component
from fmus.toolchain import maths
from fmus.toolchain.cache import digest
from fmus.toolchain.layout import lay_out, role_span, start_values
from fmus.toolchain.native.graph import CONSTANT, LOAD, VALUES, Graph, Node, Program
from fmus.toolchain.native.origins import source_of
from fmus.toolchain.native.printer import INFINITY, Element, comment, literal, statements, wrapped
from fmus.toolchain.native.unit import Unit, member_names, printed_unit
from fmus.toolchain.recipes import remembered

FLIGHT_FLAGS = (
    *("-std=c99", "-O2", "-ffreestanding", "-ffp-contract=off", "-fno-math-errno"),
    "-fno-unroll-loops",
)
"""The last only keeps the code small."""
_PRINTED = "dragfree printed this file. Change the Python or the scenario, and export it again."
_TASK = """/* A task stays a function, so that it shows in a profile and gives back its stack. */
#ifdef __GNUC__
#define GNC_TASK static __attribute__((noinline))
#else
#define GNC_TASK static
#endif
"""


@dataclass(frozen=True)
class Library:
    """The C of one unit, as texts by path."""

    component: Component
    files: Mapping[str, str]
    model_hash: int
    """64 bits that change with the equations and the ports, but not with parameters' values."""


def flight_library(
    component: Component, parameter_sets: Mapping[str, Sequence[float]] | None = None
) -> Library:
    """Return the library, with a constant `NAME_parameters` for each set of parameters' values."""
    if component.behaviour or any(task.noise for task in component.start + component.tasks):
        raise ValueError(f"{component.name} calls Python or draws noise, so it cannot fly")
    sets = parameter_sets or {}
    types, sources = remembered(component, "flight code", lambda: _printed(component))
    model_hash = int(digest(types, sources)[:16], 16)
    sources |= {"gnc_parameters.c": _parameters(component, sets)} if sets else {}
    header = shell_file("gnc.h.in").format(
        opening=comment(f"{component.description}.\n{_PRINTED}"),
        types=types,
        constants="".join(f"extern const gnc_parameters_t {name}_parameters;\n" for name in sets),
        period=f"{component.period_s:g}",
    )
    files = {f"src/{name}": text for name, text in sources.items()} | {"include/gnc.h": header}
    return Library(component, files, model_hash)


def _printed(component: Component) -> tuple[str, dict[str, str]]:
    unit = printed_unit(component, "flight")
    code = "\n".join([unit.functions, _init(unit), _step(unit)])
    headers = {"gnc_maths.h": maths_header(code + unit.loops, own=True)}
    headers |= {"gnc_loops.h": unit.loops} if unit.loops else {}
    includes = [f'#include "{name}"' for name in ("gnc.h", *headers)]
    opening = comment(f"The tasks of {component.description}.\n{_PRINTED}")
    source = "\n".join([opening, "", *includes, "", _TASK, code])
    return unit.types, {"gnc.c": source, **headers}


def shell_file(name: str) -> str:
    """Return one of the hand-written files of C."""
    return (Path(__file__).parent / "shell" / name).read_text(encoding="utf-8")


def maths_header(code: str, own: bool) -> str:
    """Return the operations that `code` calls: with our `own` functions, or the C library's."""
    parts = [INFINITY, *(f"#define fp_{name} {name}" for name in maths.DEFINITIONS)]
    if own:
        parts = list(dict.fromkeys(_called_by(code)))
        parts[:0] = [f"{INFINITY}\n"] * any("FP_INFINITY" in text for text in (code, *parts))
    return "\n".join([shell_file("maths.h").removesuffix("#endif\n"), *parts, "#endif\n"])


def _called_by(code: str) -> list[str]:
    """Return the elementary functions that some code calls, each after those that it calls."""
    return [text for name in maths.DEFINITIONS if f"fp_{name}(" in code for text in _defined(name)]


@functools.cache
def _defined(name: str) -> list[str]:
    function, graph = maths.traced_definition(name), Graph()
    arguments = [str(symbol) for symbol in function.sx_in()]
    (result,) = graph.add(function, [(argument, 0) for argument in arguments])
    program = Program(graph.nodes, {0: result}, "result")
    body = "\n".join(statements(program, lambda array, _: Element(array)))
    body = body.replace("    result =", "    const double result =")
    typed = ", ".join(f"double {argument}" for argument in arguments)
    head = f"{comment(source_of(maths.DEFINITIONS[name]))}\nstatic double fp_{name}({typed}) {{"
    return [*_called_by(body), f"{head}\n{body}\n    return result;\n}}\n"]


def _init(unit: Unit) -> str:
    first, starts = role_span(unit.slots, "output").start, start_values(unit.slots).tolist()
    constants = [Node(CONSTANT, (), repr(value)) for value in starts]
    nonzero = {place: place for place in range(first, len(starts)) if starts[place] != 0}
    body = [
        "    unsigned char *const bytes = (unsigned char *)state;",
        "    for (uint32_t k = 0U; k < sizeof(gnc_state_t); k++) {",
        "        bytes[k] = 0U;",
        "    }",
        *statements(Program(constants, nonzero), unit.locate),
        *(
            f"    state->timing.waits[{k}] = {phase};"
            for k, (_, phase) in enumerate(unit.slow_rates)
        ),
        "    gnc_start(state, parameters);",
    ]
    return unit.entry("void", "init", body)


def _step(unit: Unit) -> str:
    def locate(array: str, place: int) -> Element:
        own = unit.elements[place]
        published = own.array.replace("state->outputs.", "outputs->")
        return own if array == VALUES else Element(published, own.place)

    places = range(len(unit.elements))[role_span(unit.slots, "output")]
    loads = [Node(LOAD, (), VALUES, place) for place in places]
    copy = Program(loads, {place: k for k, place in enumerate(places)}, "outputs")
    return unit.entry("void", "step", [*unit.period, *statements(copy, locate)])


def _parameters(component: Component, sets: Mapping[str, Sequence[float]]) -> str:
    lines, slots = [], lay_out(component)
    members = member_names(slots)
    for name, values in sets.items():
        lines += ["", f"const gnc_parameters_t {name}_parameters = {{"]
        for slot in (slot for slot in slots.values() if slot.role == "parameter"):
            given = ", ".join(map(literal, values[slot.span]))
            given = f"{{{given}}}" if slot.variable.size > 1 else given
            lines += wrapped(f".{members[slot.variable.name]} = {given},", "    ")
        lines.append("};")
    infinity = ["", INFINITY] * any("FP_INFINITY" in line for line in lines)
    opening = comment(f"The scenario's parameters; gnc.h has their units.\n{_PRINTED}")
    return "\n".join([opening, "", '#include "gnc.h"', *infinity, *lines, ""])
