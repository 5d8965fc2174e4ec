"""Generate the C sources of a native FMU.

`model.h` holds the equations and the layout, and is compiled into the shell. `start.c` holds only
data, so that other start values need a new link but no new compilation of the equations.
"""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from fmus.declaration import WAKE, Task
from fmus.toolchain.blueprint import Blueprint, limits, role_span
from fmus.toolchain.cache import digest
from fmus.toolchain.machine import FAILURE
from fmus.toolchain.native import library, printer, vectors
from fmus.toolchain.native.graph import FOLDED, NOISE, TIME, Program
from fmus.toolchain.native.looping import casadi_code
from fmus.toolchain.native.steps import Step, Steps, rate, steps_of
from fmus.toolchain.noise import TAIL_START, name_hash, ziggurat

_DRAWS_AHEAD = 192
_SHELL = Path(__file__).parent / "shell"
_FLIGHT_CODE = "flight_code"
"""The folder, among the sources of an exported GNC unit, that holds its flight code."""


def shell_sources(blueprint: Blueprint) -> dict[str, str]:
    """Return every source file but `start.c`, as texts by path."""
    shell = ("noise.h", "state.h", "instance.h", f"fmi{blueprint.fmi}.c")
    flown = blueprint.component.flies and not blueprint.for_run
    edges, heights = ziggurat()
    return {
        **{name: (_SHELL / name).read_text(encoding="utf-8") for name in shell},
        "ziggurat.h": f"#define TAIL_START {TAIL_START!r}\n"
        f"static const double layer_edges[] = {_reals(edges)};\n"
        f"static const double layer_heights[] = {_reals(heights)};\n",
        "prefix.h": "",  # A shared library has plain names; see `prefix_header`.
        **(_around_flight_code(blueprint) if flown else _layout_and_model(blueprint)),
    }


def start_source(blueprint: Blueprint, token: str) -> str:
    """Return `start.c`: the GUID, the start values and any table."""
    lines = [
        "#include <math.h>",
        '#include "prefix.h"',
        f'const char model_token[] = "{token}";',
        f"const double start_values[] = {_reals(blueprint.start_values.tolist())};",
    ]
    if blueprint.table is not None:
        lines += [
            f"const long table_rows = {len(blueprint.table)};",
            f"const double table[] = {_reals(blueprint.table.ravel().tolist())};",
        ]
    return "\n".join([*lines, ""])


def prefix_header(blueprint: Blueprint, start: str) -> str:
    """Return the `prefix.h` that is shipped, with which several FMUs link into one program.

    It prefixes the FMI functions as the standard demands, and the data that `start` defines.
    """
    macro, prefix = f"FMI{blueprint.fmi}_FUNCTION_PREFIX", f"{blueprint.identifier}_"
    unless = f"!defined({macro}) && !defined(FMI{blueprint.fmi}_OVERRIDE_FUNCTION_PREFIX)"
    data = re.findall(r"^const \w+ (\w+)", start, re.MULTILINE)
    data += ["gnc_init", "gnc_step"] * blueprint.component.flies
    lines = [f"#if {unless}", f"#define {macro} {prefix}", "#endif"]
    return "\n".join([*lines, *(f"#define {name} {prefix}{name}" for name in data), ""])


def _around_flight_code(blueprint: Blueprint) -> dict[str, str]:
    """Return a unit's library, and the files that let the shell call it on its flat array."""
    unit = library.printed_unit(blueprint.component)
    files = library.flight_library(blueprint.component).files
    waits = enumerate(unit.steps.slow_rates)
    parameters = "(const gnc_parameters_t *)state->values"
    opening = "    const char *cause = NULL;", "    gnc_state_t *unit = UNIT(state);"
    model = [
        f'#include "{_FLIGHT_CODE}/gnc.c"',
        "/* The unit's state lies over the outputs and states, and runs on into the constants. */",
        "#define UNIT(state) ((gnc_state_t *)((char *)state + FIRST_OUTPUT * sizeof(double)))",
        "typedef char unit_fits[FIRST_OUTPUT * sizeof(double) + sizeof(gnc_state_t) <= "
        "offsetof(State, period_start) ? 1 : -1];",
        "static const char *model_start(State *state, Work *work) {",
        *opening,
        "    unit->timing.ticks = (double)state->count;",
        "    unit->timing.origin = state->origin;",
        *(f"    unit->timing.waits[{k}] = periods_until(state, {e}, {p});" for k, (e, p) in waits),
        f"    gnc_start(unit, {parameters});",
        *_ending(blueprint, starting=True),
        "static const char *model_period(State *state, Work *work) {",
        *opening,
        "    const gnc_inputs_t *inputs = (const gnc_inputs_t *)(state->values + FIRST_INPUT);",
        f"    gnc_step(unit, {parameters}, inputs, &unit->outputs);",
        *_ending(blueprint, starting=False),
    ]
    sizes = dict.fromkeys(("TASKS", "DRAWS", "REAL_WORK", "INTEGER_WORK"), 0)
    return {
        **{f"{_FLIGHT_CODE}/{Path(path).name}": text for path, text in files.items()},
        "layout.h": _layout(blueprint, sizes | {"CONSTANTS": unit.extra_reals}, unit.model_hash),
        "model.h": "\n".join(model),
    }


def _layout_and_model(blueprint: Blueprint) -> dict[str, str]:
    flies, steps = blueprint.component.flies, steps_of(blueprint.component)
    ordered = (*steps.periodic, *steps.start)
    draws = [0, *itertools.accumulate(_room_for_draws(step.task) for step in ordered)]
    looping = [step.renamed(f"task{k}") for k, step in enumerate(ordered) if not step.program]
    bodies = _Bodies(blueprint, steps)
    loops = casadi_code(looping, own_maths=flies) if looping else ""
    code = [
        bodies.declarations(),
        loops,
        *(_runner(blueprint, s, k, draws[k], bodies.of(s, k)) for k, s in enumerate(ordered)),
        *(
            "\n".join([f"static void fold{k}(State *state) {{", *bodies.plain(step.fold), "}", ""])
            for k, step in enumerate(steps.periodic)
            if step.fold
        ),
        _start_function(blueprint, steps),
        _period_function(blueprint, steps),
    ]
    sizes = {
        "TASKS": len(ordered),
        "DRAWS": draws[-1],
        "CONSTANTS": steps.folded,
        "REAL_WORK": max((function.sz_w() for function in looping), default=0),
        "INTEGER_WORK": max((function.sz_iw() for function in looping), default=0),
    }
    # The hash is that of the equations, so that a saved state fits on any processor.
    equations = [(s.task.name, rate(s), s.task.when, s.program, s.fold) for s in ordered], loops
    model = "\n".join(code)
    return {
        "layout.h": _layout(blueprint, sizes, equations),
        "model.h": library.maths_header(model, own=flies) + model,
    }


class _Bodies:
    """The statements of the tasks: in vectors for a processor that has them, and else plain."""

    def __init__(self, blueprint: Blueprint, steps: Steps) -> None:
        self.slots, self.periodic = blueprint.slots, steps.periodic
        self.in_vectors = all(target.cpu != "baseline" for target in blueprint.targets)
        names = printer.Names()
        self.members = {name: names.new(name) for name in self.slots}
        arrays = {name: f"values->{member}" for name, member in self.members.items()}
        self.elements = library.elements_of(self.slots, arrays)

    def declarations(self) -> str:
        members = library.member_lines(self.slots.values(), self.members)
        lines = ["typedef struct {", *members, "} Values;", vectors.PRELUDE * self.in_vectors]
        return "\n".join(lines)

    def of(self, step: Step, number: int) -> list[str]:
        if not step.program:
            return _call_of_loops(step, f"task{number}")
        if not self.in_vectors or step not in self.periodic:
            return self.plain(step.program)
        written = [range(s.span.start, s.span.stop) for s in self.slots.values()]
        written = [span for span in written if span.start in step.program.stores]
        fresh = {place for s in self.periodic[:number] if s.task.every == 1 for place in s.writes}
        return [
            "    const double *const arg[] = {state->values, &now, noise, state->constants};",
            "    double *const res[] = {state->values};",
            *vectors.in_vectors(step.program, written, fresh),
        ]

    def plain(self, program: Program) -> list[str]:
        taken = "state", "work", "values", "now", "noise"
        lines = printer.statements(program, self._locate, taken=taken)
        return ["    Values *values = (Values *)state->values;", *lines]

    def _locate(self, array: str, place: int) -> printer.Element:
        if name := {NOISE: "noise", FOLDED: "state->constants"}.get(array):
            return printer.Element(name, place)
        return printer.Element("now") if array == TIME else self.elements[place]


def _layout(blueprint: Blueprint, sizes: dict[str, int], equations: object) -> str:
    component, slots = blueprint.component, blueprint.slots
    inputs, outputs = role_span(slots, "input"), role_span(slots, "output")
    constants = {
        "VALUES": blueprint.start_values.size,
        "PERIOD": slots["period"].offset,
        "FIRST_INPUT": inputs.start,
        "INPUTS": inputs.stop - inputs.start,
        "FIRST_OUTPUT": outputs.start,
        "OUTPUTS": outputs.stop - outputs.start,
        "HAS_BEHAVIOUR": int(component.behaviour is not None),
        "HAS_TABLE": int(blueprint.table is not None),
        **sizes,
    }
    declared = [
        f"    {{{_string(name)}, {slot.offset}, {slot.variable.size}, "
        f"{int(slot.offset in blueprint.calculated)}, "
        f"{', '.join(map(_real, limits(component, slot)))}}},"
        for name, slot in slots.items()
    ]
    size_at = [n for s in slots.values() for n in (s.variable.size, *[0] * (s.variable.size - 1))]
    lines = [
        *(f"#define {name} {value}" for name, value in constants.items()),
        f"#define MODEL_HASH 0x{digest(equations, declared)[:16]}u",
        "static const Declared declared[] = {",
        *declared,
        "};",
    ]
    if blueprint.fmi == 3:
        lines.append(f"static const unsigned size_at[] = {{{_wrapped(map(str, size_at))}}};")
    return "\n".join([*lines, ""])


def _call_of_loops(step: Step, name: str) -> list[str]:
    function = step.function
    lines = [
        f"    double result[{len(step.writes) or 1}];",
        f"    const double *arg[{function.sz_arg()}] = {{state->values, &now, noise}};",
        f"    double *res[{function.sz_res()}] = {{result}};",
        f"    if ({name}(arg, res, (casadi_int *)work->integers, work->reals, 0))",
        f"        return {_string(f'task {step.task.name} failed')};",
    ]
    for shift, run in itertools.groupby(enumerate(step.writes), lambda pair: pair[1] - pair[0]):
        first, *rest = (position for position, _ in run)
        size = f"{len(rest) + 1} * sizeof(double)"
        lines.append(f"    memcpy(state->values + {first + shift}, result + {first}, {size});")
    return lines


def _periods_drawn(task: Task) -> int:
    return max(_DRAWS_AHEAD // task.noise, 1)


def _room_for_draws(task: Task) -> int:
    """Vectors of four reach beyond the last draw."""
    return task.noise and task.noise * _periods_drawn(task) + 3


def _runner(
    blueprint: Blueprint, step: Step, number: int, first_draw: int, body: Sequence[str]
) -> str:
    task, noise = step.task, "work->draws"
    lines = [
        printer.comment(task.name),
        f"static const char *run{number}(State *state, Work *work) {{",
    ]
    if task.when:
        lines.append(
            f"    if (state->values[{blueprint.slots[task.when].offset}] == 0) return NULL;"
        )
    if task.noise:
        stock = f"state->streams + {number}, work->stocks + {number}, work->draws + {first_draw}"
        noise = f"next_normals({stock}, {task.noise}, {_periods_drawn(task)})"
    lines.append(f"    const double now = state->period_start, *noise = {noise};")
    return "\n".join([*lines, *body, "    return NULL;", "}", ""])


def _start_function(blueprint: Blueprint, steps: Steps) -> str:
    lines = ["static const char *model_start(State *state, Work *work) {"]
    lines.append("    const char *cause = NULL;")
    for k, step in enumerate((*steps.periodic, *steps.start)):
        task = step.task
        if task.noise:
            seed = f"state->values[{blueprint.slots[task.seed].offset}]"
            lines.append(f"    state->streams[{k}] = open_stream({seed}, {name_hash(task.name)}u);")
    for k, (every, phase) in enumerate(steps.slow_rates):
        lines.append(f"    state->waits[{k}] = periods_until(state, {every}, {phase});")
    for k, _ in enumerate(steps.start, len(steps.periodic)):
        lines.append(f"    if ((cause = run{k}(state, work))) return cause;")
    lines += [f"    fold{k}(state);" for k, step in enumerate(steps.periodic) if step.fold]
    return "\n".join([*lines, *_ending(blueprint, starting=True)])


def _period_function(blueprint: Blueprint, steps: Steps) -> str:
    rates = steps.slow_rates
    lines = ["static const char *model_period(State *state, Work *work) {"]
    lines.append("    const char *cause = NULL;")
    for k, (every, _) in enumerate(rates):
        lines.append(f"    const int due{k} = is_due(&state->waits[{k}], {every});")
    for timing, alike in itertools.groupby(enumerate(steps.periodic), lambda pair: rate(pair[1])):
        lines.append(f"    if (due{rates.index(timing)}) {{" if timing in rates else "    {")
        for number, step in alike:
            run = f"if ((cause = run{number}(state, work))) return cause;"
            if step.task.repeats > 1 and step.task.when:
                wanted = f"state->values[{blueprint.slots[step.task.when].offset}] != 0"
                run = f"for (int k = 0; k < {step.task.repeats} && {wanted}; k++) {run}"
            lines.append(f"        {run}")
        lines.append("    }")
    return "\n".join([*lines, *_ending(blueprint, starting=False)])


def _ending(blueprint: Blueprint, starting: bool) -> list[str]:
    lines = []
    if blueprint.component.behaviour:
        wake = blueprint.slots.get(WAKE.name) if blueprint.component.watch else None
        woken = f"state->values[{wake.offset}] != 0" if wake else "0"
        call = f"call_behaviour(state, work, {'STARTING' if starting else 'STEPPING'}, {woken})"
        lines.append(f"    if ((cause = {call})) return cause;")
    if blueprint.table is not None:
        row = "state->count" if starting else "state->count + 1"
        lines.append(f"    if ((cause = replay_row(state, {row}))) return cause;")
    failure = blueprint.slots.get(FAILURE)
    if failure and failure.role == "output":
        cause = _string(failure.variable.description)
        lines.append(f"    if (state->values[{failure.offset}] != 0) return {cause};")
    return [*lines, "    return cause;", "}", ""]


def _real(value: float) -> str:
    if math.isnan(value):
        return "NAN"
    return repr(float(value)).replace("inf", "INFINITY")


def _reals(values: Iterable[float]) -> str:
    return f"{{{_wrapped(map(_real, values))}}}"


def _wrapped(items: Iterable[str]) -> str:
    return "".join(f"{' ' if k % 4 else chr(10)}{item}," for k, item in enumerate(items))


def _string(text: str) -> str:
    """Quote any text as a C string."""
    plain = re.compile(r"[\w .,:;()%+=-]", re.ASCII)
    characters = (chr(b) if plain.match(chr(b)) else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(characters)}"'
