"""Print a GNC unit as a freestanding C99 library: the flight code.

An exported FMU of the unit is this library inside the FMI shell.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import casadi as ca

from fmus.declaration import Component
from fmus.toolchain import maths
from fmus.toolchain.blueprint import role_span
from fmus.toolchain.cache import digest
from fmus.toolchain.layout import Role, Slot, lay_out
from fmus.toolchain.native.graph import FOLDED, LOAD, TIME, VALUES, Graph, Node, Program
from fmus.toolchain.native.looping import casadi_code
from fmus.toolchain.native.origins import origin_of, source_of
from fmus.toolchain.native.printer import (
    INFINITY,
    Element,
    Names,
    comment,
    literal,
    statements,
    wrapped,
)
from fmus.toolchain.native.steps import Step, rate, steps_of

FLIGHT_FLAGS = (
    *("-std=c99", "-O2", "-ffreestanding", "-ffp-contract=off", "-fno-math-errno"),
    "-fno-unroll-loops",
)
"""The last only keeps the code small."""
_OWNERS: dict[Role, str] = {
    "parameter": "parameters->",
    "input": "inputs->",
    "output": "state->outputs.",
    "state": "state->",
}
_ARGUMENTS = {
    "state": "gnc_state_t *state",
    "parameters": "const gnc_parameters_t *parameters",
    "inputs": "const gnc_inputs_t *inputs",
    "now": "double now",
}
_PARTS_OF_STATE = ("outputs", "derived", "timing", "work")
_PUBLISHED = "outputs->"
_TEMPLATES = Path(__file__).parent / "shell"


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
    unit, sets = printed_unit(component), parameter_sets or {}
    constants = [f"extern const gnc_parameters_t {name}_parameters;" for name in sets]
    files = {**unit.files, "include/gnc.h": unit.header(constants)}
    if sets:
        files["src/gnc_parameters.c"] = unit.parameter_source(sets)
    return Library(component, files, unit.model_hash)


def maths_header(code: str, own: bool) -> str:
    """Return the operations that `code` calls: with our `own` functions, or the C library's."""
    parts = [(_TEMPLATES / "maths.h").read_text(encoding="utf-8").removesuffix("#endif\n")]
    if own:
        bodies: dict[str, str] = {}
        _define_called(code, bodies)
        parts += [f"{INFINITY}\n"] * any("FP_INFINITY" in text for text in (code, *bodies.values()))
        parts += bodies.values()
    else:
        parts += [INFINITY, *(f"#define fp_{name} {name}" for name in maths.DEFINITIONS)]
    return "\n".join([*parts, "#endif\n"])


def _define_called(code: str, bodies: dict[str, str]) -> None:
    """Add the elementary functions that some code calls, each after those that it calls."""
    for name in maths.DEFINITIONS:
        if name not in bodies and f"fp_{name}(" in code:
            head, body = _elementary(name)
            _define_called(body, bodies)
            bodies[name] = f"{head}\n{body}\n    return result;\n}}\n"


@functools.cache
def _elementary(name: str) -> tuple[str, str]:
    function, graph = maths.traced_definition(name), Graph()
    arguments = [str(symbol) for symbol in function.sx_in()]
    elements = {f"arg[{k}]": Element(argument) for k, argument in enumerate(arguments)}
    elements["result"] = Element("result")
    program = Program(graph.nodes, {0: graph.add(function)[0]}, "result")
    *lines, last = "\n".join(statements(program, lambda array, _: elements[array])).rpartition(
        "    result ="
    )
    typed = ", ".join(f"double {argument}" for argument in arguments)
    head = f"{comment(source_of(maths.DEFINITIONS[name]))}\nstatic double fp_{name}({typed}) {{"
    return head, f"{lines[0]}    const double result ={last}"


def member_names(slots: Mapping[str, Slot]) -> dict[str, str]:
    """Return each variable's name in C: its own with `_` for `.`, unless C forbids that."""
    names = {role: Names(_PARTS_OF_STATE * (role == "state")) for role in _OWNERS}
    return {name: names[slot.role].new(name) for name, slot in slots.items()}


def member_lines(slots: Iterable[Slot], members: Mapping[str, str]) -> list[str]:
    """Declare variables as members of a struct, each with its unit and description."""
    lines = []
    for variable in (slot.variable for slot in slots):
        size = f"[{variable.size}]" * (variable.size > 1)
        meanings = ", ".join(f"{value} {label}" for value, label in variable.labels)
        text = f"[{variable.unit}] {variable.description}"
        text += f" ({meanings})" * (meanings not in text)
        note, member = comment(text, "    "), f"    double {members[variable.name]}{size};"
        lines += [note, member] if "\n" in note else [f"{member} {note.lstrip()}"]
    return lines


def elements_of(slots: Mapping[str, Slot], arrays: Mapping[str, str]) -> list[Element]:
    """Return the C for each place of the flat array, given the C for each variable."""
    return [
        Element(arrays[name], k if slot.variable.size > 1 else None)
        for name, slot in slots.items()
        for k in range(slot.variable.size)
    ]


@functools.lru_cache(maxsize=4)
def printed_unit(component: Component) -> "PrintedUnit":
    """Print a unit, once."""
    return PrintedUnit(component)


class PrintedUnit:
    """A unit's C, but for its parameters' values."""

    def __init__(self, component: Component) -> None:
        if component.behaviour or any(task.noise for task in component.start + component.tasks):
            raise ValueError(f"{component.name} calls Python or draws noise, so it cannot fly")
        self.component, self.slots, self.steps = component, lay_out(component), steps_of(component)
        self.members = member_names(self.slots)
        self._arrays = {n: _OWNERS[s.role] + self.members[n] for n, s in self.slots.items()}
        self._elements = elements_of(self.slots, self._arrays)
        self._folded: dict[int, Element] = {}
        self._derived: list[str] = []
        self._names = Names(["gnc_init", "gnc_step", "gnc_start", "gnc_copy"])
        self._functions: list[str] = []
        self._looping: list[ca.Function] = []
        self._preparing: list[str] = []
        self._calls = {step: self._task(step) for step in (*self.steps.start, *self.steps.periodic)}
        code = "\n".join([*self._functions, self._start(), self._init(), self._step()])
        loops = {"src/gnc_loops.h": casadi_code(self._looping, own_maths=True)}
        headers = loops if self._looping else {}
        headers = {
            "src/gnc_maths.h": maths_header("".join([code, *headers.values()]), True),
            **headers,
        }
        includes = [f'#include "{Path(path).name}"' for path in ("gnc.h", *headers)]
        helpers = [_TASK, *[_COPY] * bool(self._looping)]
        opening = comment(f"The tasks of {component.description}.\n{_PRINTED}")
        self.files = {
            "src/gnc.c": "\n".join([opening, "", *includes, "", *helpers, code]),
            **headers,
        }
        self.model_hash = int(digest(self.files, self._types())[:16], 16)

    @property
    def extra_reals(self) -> int:
        """How many doubles have room for the parts of the state that are no variables."""
        return self.steps.folded + 3 + len(self.steps.slow_rates) + sum(self._work())

    def header(self, constants: Sequence[str] = ()) -> str:
        """Return `gnc.h`, with these declarations in it."""
        return (
            (_TEMPLATES / "gnc.h.in")
            .read_text(encoding="utf-8")
            .format(
                opening=comment(f"{self.component.description}.\n{_PRINTED}"),
                types=self._types(),
                constants="".join(f"{line}\n" for line in constants),
                period=f"{self.component.period_s:g}",
            )
        )

    def parameter_source(self, sets: Mapping[str, Sequence[float]]) -> str:
        """Return `gnc_parameters.c`."""
        lines = []
        for name, values in sets.items():
            lines += ["", f"const gnc_parameters_t {name}_parameters = {{"]
            for slot in self._of_role("parameter"):
                given = ", ".join(map(literal, values[slot.span]))
                given = f"{{{given}}}" if slot.variable.size > 1 else given
                lines += wrapped(f".{self.members[slot.variable.name]} = {given},", "    ")
            lines.append("};")
        infinity = ["", INFINITY] * any("FP_INFINITY" in line for line in lines)
        opening = comment(f"The scenario's parameters; gnc.h has their units.\n{_PRINTED}")
        return "\n".join([opening, "", '#include "gnc.h"', *infinity, *lines, ""])

    def _of_role(self, role: Role) -> list[Slot]:
        return [slot for slot in self.slots.values() if slot.role == role]

    def _work(self) -> tuple[int, int, int]:
        """Return how many reals, results and integers the tasks with loops need."""
        reals, results, integers = (
            max((size(function) for function in self._looping), default=-1) + 1
            for size in (ca.Function.sz_w, ca.Function.nnz_out, ca.Function.sz_iw)
        )
        return reals, results, integers

    def _types(self) -> str:
        def struct(name: str, text: str, members: Sequence[str]) -> str:
            body = members or ["    double unused; /* C has no empty struct. */"]
            return "\n".join([comment(text), "typedef struct {", *body, f"}} gnc_{name}_t;", ""])

        def variables(role: Role) -> list[str]:
            return member_lines(self._of_role(role), self.members)

        timing = [
            "    double ticks; /* Since time zero */",
            "    double origin; /* [s] The time at tick zero */",
            f"    int32_t waits[{len(self.steps.slow_rates) or 1}]; /* Until slow tasks are due */",
        ]
        reals, results, integers = self._work()
        work = [f"    double reals[{reals}];", f"    double results[{results}];"]
        work.append(f"    int integers[{integers}];")
        parts = {
            "derived": ("What each task works out once, from the parameters.", self._derived),
            "timing": ("The unit's clock.", timing),
            "work": ("Scratch memory of the tasks that keep loops.", work * bool(self._looping)),
        }
        parts = {name: part for name, part in parts.items() if part[1]}
        state = ["    gnc_outputs_t outputs; /* As last published */", *variables("state")]
        state += [f"    gnc_{name}_t {name};" for name in parts]
        structs = {
            "parameters": ("Constant from gnc_init on.", variables("parameter")),
            "inputs": ("Sampled at the start of a tick.", variables("input")),
            "outputs": ("To be applied from the end of the tick on.", variables("output")),
            **parts,
            "state": (
                "All that the unit remembers. It has no pointers, so it may be copied.",
                state,
            ),
        }
        return "\n".join(struct(name, *rest) for name, rest in structs.items())

    def _locate(self, array: str, place: int) -> Element:
        if array == TIME:
            return Element("now")
        if array == _PUBLISHED:
            own = self._elements[place]
            return own._replace(array=own.array.replace(_OWNERS["output"], _PUBLISHED))
        return self._folded[place] if array == FOLDED else self._elements[place]

    def _task(self, step: Step) -> str:
        """Print a task's functions, and return its call."""
        task, origin = step.task, origin_of(self.component, step)
        name = self._names.new(f"gnc_{task.name}")
        taken, opening = [*_ARGUMENTS, "derived"], []
        if step.fold:
            array = self._name_folded(name.removeprefix("gnc_"), step.fold)
            opening = [f"    const double *const derived = state->derived.{array};"]
            body = [f"    double *const derived = state->derived.{array};"]
            body += statements(step.fold, self._locate, origin.labels, taken)
            text = f"The part of {name} that depends on parameters alone."
            self._preparing.append(self._function(self._names.new(f"{name}_prepare"), text, body))
        if step.program:
            body = opening + statements(step.program, self._locate, origin.labels, taken)
        else:
            body = self._call_of_loops(step, name)
        if step in self.steps.start:
            due = "at initialisation"
        else:
            due = f"at tick {task.phase} of each {task.every}" if task.every > 1 else "at each tick"
        due += f", while {task.when} is set" * bool(task.when)
        text = "\n".join([f"Task {task.name}, {due}.", *origin.sources])
        return self._function(name, text, body)

    def _name_folded(self, task: str, fold: Program) -> str:
        array = Names().new(task)
        self._derived.append(f"    double {array}[{len(fold.stores)}];")
        places = enumerate(fold.stores)
        self._folded |= {place: Element("derived", k) for k, place in places}
        return array

    def _function(self, name: str, text: str, body: Sequence[str]) -> str:
        """Add a function with the arguments that its body uses, and return its call."""
        code = re.sub(r"/\*.*?\*/", "", "\n".join(body), flags=re.DOTALL)
        used = [a for a in _ARGUMENTS if re.search(rf"(?<![\w.])(?<!->){a}\b", code)]
        head = f"GNC_TASK void {name}({', '.join(_ARGUMENTS[a] for a in used) or 'void'}) {{"
        self._functions.append("\n".join([comment(text), *wrapped(head, ""), *body, "}", ""]))
        return f"{name}({', '.join(used)});"

    def _call_of_loops(self, step: Step, name: str) -> list[str]:
        """Return the body of a task whose C is CasADi's, and takes the variables that it reads."""
        symbols = {n: ca.MX.sym(f"v{s.offset}", s.variable.size) for n, s in self.slots.items()}
        arguments = [ca.vertcat(*symbols.values()), now := ca.MX.sym("now"), ca.MX(0, 1)]
        result = step.function.call(arguments, step.task.loops, False)[0]
        needed = {symbol.name() for symbol in ca.symvar(result)}
        read = {_address(self._elements[self.slots[n].offset]): s for n, s in symbols.items()}
        read = {text: s for text, s in (read | {"&now": now}).items() if s.name() in needed}
        function = ca.Function(f"{name}_loops", list(read.values()), [ca.densify(result)])
        self._looping.append(function)
        given = ", ".join(read) or "0"
        lines = [
            *wrapped(f"const double *arguments[{function.sz_arg() + 1}] = {{{given}}};", "    "),
            f"    double *results[{function.sz_res()}] = {{state->work.results}};",
            f"    if ({function.name()}(arguments, results, state->work.integers, "
            "state->work.reals, 0) == 0) {",
        ]
        first = 0
        for _, run in itertools.groupby(step.writes, lambda place: self._elements[place].array):
            places = list(run)
            to = _address(self._elements[places[0]])
            lines.append(f"        gnc_copy({to}, &state->work.results[{first}], {len(places)});")
            first += len(places)
        return [*lines, "    }"]

    def _gated(self, step: Step, indent: str) -> list[str]:
        task, call = step.task, self._calls[step]
        wanted = f"{self._arrays[task.when]} != 0.0" if task.when else ""
        head = wanted and f"if ({wanted})"
        if task.repeats > 1 and task.when:
            head = f"for (int32_t i = 0; (i < {task.repeats}) && ({wanted}); i++)"
        lines = [f"{head} {{", f"    {call}", "}"] if head else [call]
        return [indent + line for line in lines]

    def _with_time(self, body: Sequence[str]) -> list[str]:
        now = "(state->timing.ticks * parameters->period) + state->timing.origin"
        code, lines = "\n".join(body), [f"    const double now = {now};"]
        lines *= bool(re.search(r"\bnow\)", code))
        return [*lines, *body]

    def _start(self) -> str:
        body = [line for step in self.steps.start for line in self._gated(step, "    ")]
        body = self._with_time([*body, *(f"    {call}" for call in self._preparing)])
        head = f"static void gnc_start({_ARGUMENTS['state']}, {_ARGUMENTS['parameters']}) {{"
        text = comment("Work out all that follows from the parameters.")
        return "\n".join([text, head, *_unused(body, "state", "parameters"), *body, "}", ""])

    def _init(self) -> str:
        graph, first = Graph(), role_span(self.slots, "output").start
        starts = enumerate(x for slot in self.slots.values() for x in slot.variable.starts)
        given = {place: x for place, x in starts if place >= first and x != 0}
        nodes = graph.add(ca.Function("starts", [], [ca.SX(ca.DM(list(given.values())))]))
        program = Program(graph.nodes, dict(zip(given, nodes, strict=True)), VALUES)
        waits = enumerate(self.steps.slow_rates)
        lines = [
            f"void gnc_init({_ARGUMENTS['state']}, {_ARGUMENTS['parameters']}) {{",
            "    unsigned char *const bytes = (unsigned char *)state;",
            "    for (uint32_t k = 0U; k < sizeof(gnc_state_t); k++) {",
            "        bytes[k] = 0U;",
            "    }",
            *statements(program, self._locate),
            *(f"    state->timing.waits[{k}] = {phase};" for k, (_, phase) in waits),
        ]
        return "\n".join([*lines, "    gnc_start(state, parameters);", "}", ""])

    def _step(self) -> str:
        rates, body = self.steps.slow_rates, []
        for timing, steps in itertools.groupby(self.steps.periodic, rate):
            indent = "    " * (1 + (timing in rates))
            lines = [line for step in steps for line in self._gated(step, indent)]
            if timing in rates:
                lines = [
                    f"    if (state->timing.waits[{rates.index(timing)}] == 0) {{",
                    *lines,
                    "    }",
                ]
            body += lines
        for k, (every, _) in enumerate(rates):
            wait = f"state->timing.waits[{k}]"
            body.append(f"    {wait} = ({wait} == 0) ? {every - 1} : ({wait} - 1);")
        body = self._with_time([*body, "    state->timing.ticks += 1.0;"])
        places = range(len(self._elements))[role_span(self.slots, "output")]
        loads = [Node(LOAD, (), VALUES, place) for place in places]
        copy = Program(loads, {place: k for k, place in enumerate(places)}, _PUBLISHED)
        body += statements(copy, self._locate)
        typed = ", ".join(_ARGUMENTS[name] for name in ("state", "parameters", "inputs"))
        head = wrapped(f"void gnc_step({typed}, gnc_outputs_t *outputs) {{", "")
        return "\n".join([*head, *_unused(body, "parameters", "inputs"), *body, "}", ""])


def _address(first: Element) -> str:
    """Return a pointer to a variable, given its first element."""
    return f"&{first.array}" if first.place is None else first.array


def _unused(body: Sequence[str], *arguments: str) -> list[str]:
    return [f"    (void){name};" for name in arguments if not any(name in line for line in body)]


_PRINTED = "dragfree printed this file. Change the Python or the scenario, and export it again."
_TASK = """/* A task stays a function, so that it shows in a profile and gives back its stack. */
#ifdef __GNUC__
#define GNC_TASK static __attribute__((noinline))
#else
#define GNC_TASK static
#endif
"""
_COPY = """static inline void gnc_copy(double *to, const double *from, int32_t count) {
    for (int32_t i = 0; i < count; i++) {
        to[i] = from[i];
    }
}
"""
