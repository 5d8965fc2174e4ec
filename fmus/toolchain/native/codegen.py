"""Generate the C sources of a native FMU.

`model.h` holds the equations and the layout, and is compiled into the shell. `start.c` holds only
data, so that other start values need a new link but no new compilation of the equations.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import casadi as ca

from fmus.declaration import WAKE, Task
from fmus.toolchain.blueprint import Blueprint, limits, role_span
from fmus.toolchain.cache import digest
from fmus.toolchain.machine import FAILURE
from fmus.toolchain.native import vectors
from fmus.toolchain.noise import TAIL_START, name_hash, ziggurat
from fmus.toolchain.tracing import trace

_DRAWS_AHEAD = 192
_SHELL = Path(__file__).parent / "shell"
_SCALAR_FUNCTION = re.compile(
    r"^(static int casadi_f\d+\(.*\n  casadi_real a\d.*\n(?:  casadi_real a\d.*\n)*)"
    r"((?:  (?:a\d|if \(res).*\n)+)(?=  return 0;)",
    re.MULTILINE,
)
"""The head and the statements of a function of scalars that others call."""


@dataclass(frozen=True)
class _Step:
    """A task as C calls it. `fold` computes, once, the part of it that no period changes."""

    task: Task
    function: ca.Function
    writes: tuple[int, ...]
    fold: ca.Function | None = None
    first_constant: int = 0


def shell_sources(blueprint: Blueprint) -> dict[str, str]:
    """Return every source file but `start.c`, as texts by file name."""
    shell = ("noise.h", "state.h", "instance.h", f"fmi{blueprint.fmi}.c")
    layout, model = _layout_and_model(blueprint)
    edges, heights = ziggurat()
    return {
        **{name: (_SHELL / name).read_text(encoding="utf-8") for name in shell},
        "ziggurat.h": f"#define TAIL_START {TAIL_START!r}\n"
        f"static const double layer_edges[] = {_reals(edges)};\n"
        f"static const double layer_heights[] = {_reals(heights)};\n",
        "prefix.h": "",  # A shared library has plain names; see `prefix_header`.
        "layout.h": layout,
        "model.h": model,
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
    lines = [f"#if {unless}", f"#define {macro} {prefix}", "#endif"]
    return "\n".join([*lines, *(f"#define {name} {prefix}{name}" for name in data), ""])


def equations(functions: Sequence[ca.Function]) -> str:
    """Return CasADi's code with nothing visible outside, and each task fit to be inlined."""
    generator = ca.CodeGenerator("model", {"with_export": False})
    for function in functions:
        generator.add(function)
    code = re.sub(
        r"^(?=(?:const )?(?:void|int|char|casadi_real|casadi_int)\*? \w+\()",
        "static ",
        generator.dump(),
        flags=re.MULTILINE,
    )
    for function in functions:
        if function.is_a("SXFunction"):
            body = rf"^(/\* {function.name()}:.*\n)static (int (?s:.*?)\n}}\n\s*)static "
            code = re.sub(body, _inlined, code, count=1, flags=re.MULTILINE)
    return re.sub(_SCALAR_FUNCTION, _without_null_checks, code)


def _without_null_checks(match: re.Match[str]) -> str:
    """Check each pointer of an inner function once, so that the compiler can use vectors.

    The results go through a local array, which cannot overlap an argument.
    """
    head, body = match[1], match[2]
    reads = dict(
        sorted((k, int(i)) for k, i in re.findall(r"arg\[(\d+)\]\? arg\[\d+\]\[(\d+)\]", body))
    )
    writes = dict(sorted((k, int(i)) for k, i in re.findall(r"!=0\) res\[(\d+)\]\[(\d+)\]", body)))
    if not reads or not writes:
        return match[0]
    body = re.sub(r"arg\[(\d+)\]\? arg\[\d+\](\[\d+\]) : 0", r"in\1\2", body)
    body = re.sub(r"if \(res\[(\d+)\]!=0\) res\[\d+\]", r"out\1", body)
    opening = [
        f"  static const casadi_real absent[{max(reads.values()) + 1}] = {{0}};\n",
        *(f"  const casadi_real* in{k} = arg[{k}] ? arg[{k}] : absent;\n" for k in reads),
        *(f"  casadi_real out{k}[{last + 1}];\n" for k, last in writes.items()),
    ]
    ending = [f"  if (res[{k}]) memcpy(res[{k}], out{k}, sizeof out{k});\n" for k in writes]
    return "".join([head, *opening, body, *ending])


def _inlined(match: re.Match[str]) -> str:
    # The shell passes every argument. Without the thousands of null checks it compiles sooner.
    body = re.sub(r"arg\[\d\]\? (arg\[\d\]\[\d+\]) : 0", r"\1", match[2])
    return f"{match[1]}INLINE {body.replace('if (res[0]!=0) ', '')}INLINE "


def _layout_and_model(blueprint: Blueprint) -> tuple[str, str]:
    component, slots = blueprint.component, blueprint.slots
    start = [_unfolded(blueprint, task, f"start{k}") for k, task in enumerate(component.start)]
    periodic = _folded_steps(blueprint)
    folds = [step.fold for step in periodic if step.fold is not None]
    functions = [*(step.function for step in (*start, *periodic)), *folds]
    steps = (*periodic, *start)
    draws = [0, *itertools.accumulate(_room_for_draws(step.task) for step in steps)]
    model = "\n".join(
        [
            equations(functions),
            *(_runner(blueprint, step, k, draws[k]) for k, step in enumerate(steps)),
            _start_function(blueprint, start, periodic),
            _period_function(blueprint, periodic),
        ]
    )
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
        "TASKS": len(steps),
        "DRAWS": draws[-1],
        "CONSTANTS": sum(fold.numel_out(0) for fold in folds),
        "REAL_WORK": max((f.sz_w() for f in functions), default=0),
        "INTEGER_WORK": max((f.sz_iw() for f in functions), default=0),
    }
    declared = [
        f"    {{{_string(name)}, {slot.offset}, {slot.variable.size}, "
        f"{int(slot.offset in blueprint.calculated)}, "
        f"{', '.join(map(_real, limits(component, slot)))}}},"
        for name, slot in slots.items()
    ]
    sizes = [n for s in slots.values() for n in (s.variable.size, *[0] * (s.variable.size - 1))]
    lines = [
        *(f"#define {name} {value}" for name, value in constants.items()),
        f"#define MODEL_HASH 0x{digest(model, declared)[:16]}u",
        "static const Declared declared[] = {",
        *declared,
        "};",
    ]
    # The hash is that of the plain code, so that a saved state fits on any processor.
    if all(target.cpu != "baseline" for target in blueprint.targets):
        model = _in_vectors(model, blueprint, periodic, draws)
    if blueprint.fmi == 3:
        lines.append(f"static const unsigned size_at[] = {{{_wrapped(map(str, sizes))}}};")
    return "\n".join([*lines, ""]), model


def _in_vectors(
    model: str, blueprint: Blueprint, periodic: Sequence[_Step], draws: Sequence[int]
) -> str:
    spans = {s.offset: range(s.span.start, s.span.stop) for s in blueprint.slots.values()}
    parameters, fresh = role_span(blueprint.slots, "parameter").stop, set[int]()
    for k, step in enumerate(periodic):
        head = rf"^/\* {step.function.name()}:.*\nINLINE .*\n"
        body = rf"{head}(?:  casadi_real a\d.*\n)+((?s:.*?))  return 0;"
        written = [spans[offset] for offset in step.writes if offset in spans]
        match = re.search(body, model, re.MULTILINE)
        if match and (statements := vectors.in_vectors(match[1], written, parameters, fresh)):
            model = model[: match.start(1)] + statements + model[match.end(1) :]
            runner = functools.partial(_runner, blueprint, step, k, draws[k])
            model = model.replace(runner(), runner(in_place=True))
        if step.task.every == 1:
            fresh.update(step.writes)
    return vectors.PRELUDE + model


def _unfolded(blueprint: Blueprint, task: Task, name: str) -> _Step:
    traced = trace(blueprint.component, task)
    inputs = traced.function.mx_in() if task.loops else traced.function.sx_in()
    function = ca.Function(name, inputs, traced.function.call(inputs, True, False))
    return _Step(task, function, traced.writes)


def _folded_steps(blueprint: Blueprint) -> list[_Step]:
    """Move all that depends only on parameters, and on what start tasks set, out of the period."""
    component = blueprint.component
    tasks = (component.watch or ()) if component.behaviour else component.tasks
    steps = [_unfolded(blueprint, task, f"task{k}") for k, task in enumerate(tasks)]
    everything = range(blueprint.start_values.size)
    changing = set(everything[role_span(blueprint.slots, "input")])
    if component.behaviour:
        changing.update(everything)
    fixed = sorted(set(everything) - changing.union(*(step.writes for step in steps)))
    first_constant = 0
    for k, step in enumerate(steps):
        if step.task.loops or not step.writes or not fixed:
            continue
        inputs = step.function.sx_in()
        result = step.function.call(inputs, True, False)[0]
        result, symbols, expressions = ca.extract_parametric(result, inputs[0][fixed])
        if symbols:
            function = ca.Function(f"task{k}", [*inputs, ca.vertcat(*symbols)], [result])
            fold = ca.Function(f"fold{k}", inputs[:1], [ca.densify(ca.vertcat(*expressions))])
            steps[k] = _Step(step.task, function, step.writes, fold, first_constant)
            first_constant += len(symbols)
    return steps


def _call(function: ca.Function, arguments: Sequence[str], result: str, failed: str) -> list[str]:
    return [
        f"    const double *arg[{function.sz_arg()}] = {{{', '.join(arguments)}}};",
        f"    double *res[{function.sz_res()}] = {{{result}}};",
        f"    if ({function.name()}(arg, res, work->integers, work->reals, 0))",
        f"        return {_string(failed)};",
    ]


def _periods_drawn(task: Task) -> int:
    return max(_DRAWS_AHEAD // task.noise, 1)


def _room_for_draws(task: Task) -> int:
    """Vectors of four reach beyond the last draw."""
    return task.noise and task.noise * _periods_drawn(task) + 3


def _runner(
    blueprint: Blueprint, step: _Step, stream: int, first_draw: int, in_place: bool = False
) -> str:
    task = step.task
    arguments = ["state->values", "&time", "noise" if task.noise else "work->draws"]
    if step.fold is not None:
        arguments.append(f"state->constants + {step.first_constant}")
    result = "*result = state->values" if in_place else f"result[{len(step.writes) or 1}]"
    lines = [
        f"/* {task.name} */",
        f"static const char *run_{step.function.name()}(State *state, Work *work) {{",
        "    double time = state->period_start;",
        f"    double {result};",
    ]
    if task.when:
        lines.append(
            f"    if (state->values[{blueprint.slots[task.when].offset}] == 0) return NULL;"
        )
    if task.noise:
        stock = f"state->streams + {stream}, work->stocks + {stream}, work->draws + {first_draw}"
        periods = _periods_drawn(task)
        lines.append(f"    const double *noise = next_normals({stock}, {task.noise}, {periods});")
    lines += _call(step.function, arguments, "result", f"task {task.name} failed")
    copied = () if in_place else step.writes
    for shift, run in itertools.groupby(enumerate(copied), lambda pair: pair[1] - pair[0]):
        first, *rest = (position for position, _ in run)
        size = f"{len(rest) + 1} * sizeof(double)"
        lines.append(f"    memcpy(state->values + {first + shift}, result + {first}, {size});")
    return "\n".join([*lines, "    return NULL;", "}", ""])


def _start_function(blueprint: Blueprint, start: list[_Step], periodic: list[_Step]) -> str:
    lines = ["static const char *model_start(State *state, Work *work) {"]
    lines.append("    const char *cause = NULL;")
    for k, step in enumerate((*periodic, *start)):
        task = step.task
        if task.noise:
            seed = f"state->values[{blueprint.slots[task.seed].offset}]"
            lines.append(f"    state->streams[{k}] = open_stream({seed}, {name_hash(task.name)}u);")
    for k, (every, phase) in enumerate(_slow_rates(periodic)):
        lines.append(f"    state->waits[{k}] = periods_until(state, {every}, {phase});")
    for step in start:
        lines.append(f"    if ((cause = run_{step.function.name()}(state, work))) return cause;")
    for step in periodic:
        if step.fold is not None:
            constants = f"state->constants + {step.first_constant}"
            call = _call(step.fold, ["state->values"], constants, f"task {step.task.name} failed")
            lines += ["    {", *(f"    {line}" for line in call), "    }"]
    return "\n".join([*lines, *_ending(blueprint, starting=True)])


def _rate(step: _Step) -> tuple[int, int]:
    return step.task.every, step.task.phase


def _slow_rates(periodic: list[_Step]) -> list[tuple[int, int]]:
    """Return each period and phase that is not due every time. Its tasks share one countdown."""
    return sorted({_rate(step) for step in periodic if step.task.every > 1})


def _period_function(blueprint: Blueprint, periodic: list[_Step]) -> str:
    rates = _slow_rates(periodic)
    lines = ["static const char *model_period(State *state, Work *work) {"]
    lines.append("    const char *cause = NULL;")
    for k, (every, _) in enumerate(rates):
        lines.append(f"    const int due{k} = is_due(&state->waits[{k}], {every});")
    for rate, steps in itertools.groupby(periodic, _rate):
        lines.append(f"    if (due{rates.index(rate)}) {{" if rate in rates else "    {")
        for step in steps:
            run = f"if ((cause = run_{step.function.name()}(state, work))) return cause;"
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
