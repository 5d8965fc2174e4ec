"""Generate the C sources of a native FMU.

`model.h` holds the equations and the layout, and is compiled into the shell. `start.c` holds only
data, so that other start values need a new link but no new compilation of the equations.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from fmus.declaration import WAKE
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.cache import digest
from fmus.toolchain.compiler import package_folder
from fmus.toolchain.description import NO_TOKEN
from fmus.toolchain.layout import role_span
from fmus.toolchain.machine import FAILURE
from fmus.toolchain.native import vectors
from fmus.toolchain.native.library import flight_library, maths_header, shell_file
from fmus.toolchain.native.printer import INFINITY, literal
from fmus.toolchain.native.unit import Unit, printed_unit
from fmus.toolchain.noise import TAIL_START, ziggurat
from fmus.toolchain.recipes import remembered

_DRAWS_AHEAD = 192
_GLOBALS = ("model_token", "start_values", "table_rows", "table_values", "gnc_init", "gnc_step")
_SPELLINGS = {
    2: {"fmiX": "fmi2", "FMUState": "FMUstate", "Deserialize": "DeSerialize"},
    3: {"fmiX": "fmi3"},
}
"""What `instance.h` becomes in each version of FMI."""


def native_sources(blueprint: Blueprint) -> dict[str, str]:
    """Return the files of the folder `sources`, as texts by path."""
    version = blueprint.fmi
    shell, instance = shell_file(f"fmi{version}.c"), shell_file("instance.h")
    for general, own in _SPELLINGS[version].items():
        instance = instance.replace(general, own)
    key = digest("model", version, blueprint.for_run, blueprint.in_vectors, blueprint.table is None)
    return remembered(blueprint.component, key, lambda: _model(blueprint)) | {
        f"fmi{version}.c": "\n".join([shell, *_unsupported(version, shell + instance), ""]),
        "instance.h": instance,
        "start.c": "\n".join([*_data(blueprint), ""]),
        "prefix.h": "\n".join([*_prefixes(blueprint), ""]),
    }


def _model(blueprint: Blueprint) -> dict[str, str]:
    """Return `model.h` and the files that it includes."""
    component = blueprint.component
    if component.flies and not blueprint.for_run:
        unit, library = printed_unit(component, "flight"), flight_library(component)
        files = {f"flight_code/{Path(path).name}": text for path, text in library.files.items()}
        equations = ['#include "flight_code/gnc.c"']
    else:
        unit = printed_unit(component, "vectors" if blueprint.in_vectors else "plain")
        files, equations = {"noise.h": shell_file("noise.h")}, list(_equations(unit))
    lines = *equations, *_layout(blueprint, unit), *_failure(unit), ""
    return files | {"model.h": "\n".join(lines)}


def _equations(unit: Unit) -> Iterator[str]:
    yield maths_header(unit.functions + unit.loops, own=unit.component.flies)
    if unit.noisy:
        edges, heights = ziggurat()
        yield f"#define SHELF {max(_DRAWS_AHEAD, *(task.noise for task in unit.noisy))}"
        yield f"#define TAIL_START {TAIL_START!r}"
        yield f"static const double layer_edges[] = {_array(map(literal, edges))};"
        yield f"static const double layer_heights[] = {_array(map(literal, heights))};"
        yield '#include "noise.h"'
    yield from (vectors.PRELUDE * (unit.style == "vectors"), unit.types, unit.loops, unit.functions)
    yield unit.entry("static void", "step", unit.period)


def _layout(blueprint: Blueprint, unit: Unit) -> Iterator[str]:
    slots, inputs = unit.slots, role_span(unit.slots, "input")
    outputs, wake = role_span(slots, "output"), slots.get(WAKE.name)
    declared = _array(
        f"{{{_string(name)}, {slot.offset}, {slot.variable.size}, "
        f"{int(slot.offset in blueprint.calculated)}, "
        f"{literal(slot.variable.minimum)}, {literal(slot.variable.maximum)}}}"
        for name, slot in slots.items()
    ).replace("FP_INFINITY", "INFINITY")
    macros = {
        "UNIT(name)": f"{unit.prefix}_##name",
        "MODEL_HASH": f"0x{digest(unit.hash, declared)[:16]}u",
        "VALUES": len(unit.elements),
        "PERIOD": slots["period"].offset,
        "FIRST_INPUT": inputs.start,
        "INPUTS": inputs.stop - inputs.start,
        "FIRST_OUTPUT": outputs.start,
        "OUTPUTS": outputs.stop - outputs.start,
        "SLOW_RATES": len(unit.slow_rates),
        "HAS_TABLE": int(blueprint.table is not None),
        "HAS_BEHAVIOUR": int(unit.component.behaviour is not None),
        "WOKEN(values)": f"(values[{wake.offset}] != 0)" if wake and unit.component.watch else 0,
    }
    yield from (f"#define {name} {value}" for name, value in macros.items())
    rates = (f"{{{every}, {phase}}}" for every, phase in unit.slow_rates or [(1, 0)])
    yield f"static const Rate slow_rates[] = {_array(rates)};"
    yield f"static const Declared declared[] = {declared};"
    if blueprint.fmi == 3:
        sizes = {slot.offset: slot.variable.size for slot in slots.values()}
        size_at = (str(sizes.get(place, 0)) for place in range(len(unit.elements)))
        yield f"static const unsigned size_at[] = {_array(size_at)};"


def _failure(unit: Unit) -> Iterator[str]:
    causes = {
        f"state->work.failed == {number}": f"task {name} failed"
        for number, name in enumerate(unit.looping, 1)
    }
    if (failure := unit.slots.get(FAILURE)) and failure.role == "output":
        causes[f"{unit.arrays[FAILURE]} != 0"] = failure.variable.description
    yield "INLINE const char *cause_of_failure(const UNIT(state_t) *state) {"
    yield from (f"    if ({failed}) return {_string(cause)};" for failed, cause in causes.items())
    yield "    return NULL;\n}"


def _data(blueprint: Blueprint) -> Iterator[str]:
    yield f'#include "prefix.h"\n{INFINITY}\nconst char model_token[] = "{NO_TOKEN}";'
    yield f"const double start_values[] = {_array(map(literal, blueprint.start_values))};"
    if blueprint.table is not None:
        yield f"const long table_rows = {len(blueprint.table)};"
        yield f"const double table_values[] = {_array(map(literal, blueprint.table.flat))};"


def _prefixes(blueprint: Blueprint) -> Iterator[str]:
    """Prefix our names, and FMI's as the standard demands, so that several FMUs link into one."""
    fmi, prefix = f"FMI{blueprint.fmi}", f"{blueprint.identifier}_"
    yield f"#if !defined({fmi}_FUNCTION_PREFIX) && !defined({fmi}_OVERRIDE_FUNCTION_PREFIX)"
    yield f"#define {fmi}_FUNCTION_PREFIX {prefix}\n#endif"
    yield from (f"#define {name} {prefix}{name}" for name in _GLOBALS)


def _unsupported(version: int, shell: str) -> Iterator[str]:
    """Define each function of the standard that the shell lacks. It serves only an empty list."""
    header = package_folder("fmpy") / "c-code" / f"fmi{version}FunctionTypes.h"
    types = re.sub(r"(?s)/\*.*?\*/", "", header.read_text("latin-1"))
    for result, name, listed in re.findall(r"typedef (fmi\w+) +(\w+)TYPE *\(([^)]*)\)", types):
        if f" {name}(" not in shell:
            instance, count = re.findall(r"\w+", listed)[1], re.search(r"size_t +(n\w+)", listed)
            answer = f"unsupported({instance}, __func__, {count[1] if count else 1})"
            if name.endswith("Status"):
                answer = "fmi2Discard"  # The standard's word for a status that is not available
            if result == "fmi3Instance":
                answer = "only_co_simulation((Host){logMessage, instanceEnvironment})"
            yield f"{result} {name}({' '.join(listed.split())}) {{ return {answer}; }}"


def _array(items: Iterable[str]) -> str:
    lines = "".join(f"{' ' if k % 4 else chr(10)}{item}," for k, item in enumerate(items))
    return f"{{{lines}}}"


def _string(text: str) -> str:
    """Quote any text as a C string."""
    escaped = re.sub(rb"[^\w .,:;()%+=-]", lambda byte: b"\\%03o" % byte[0][0], text.encode())
    return f'"{escaped.decode()}"'
