"""Print a component's tasks as C: its structs, the function that starts it, and its period.

Flight code is this with a header of its own, and each native FMU is this inside the FMI shell.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias

import casadi as ca

from fmus.declaration import Component, Task
from fmus.toolchain.cache import digest
from fmus.toolchain.layout import Role, Slot, lay_out, role_span
from fmus.toolchain.native.graph import TIME, UNKNOWN, VALUES, Graph, Program, arrays_read
from fmus.toolchain.native.loops import casadi_code
from fmus.toolchain.native.origins import origin_of
from fmus.toolchain.native.printer import Element, Label, Names, comment, statements, wrapped
from fmus.toolchain.native.vectors import Vectors
from fmus.toolchain.noise import name_hash
from fmus.toolchain.tracing import TracedTask, trace

Style: TypeAlias = Literal["flight", "plain", "vectors"]
"""Flight code has the Python's names and citations. Vectors are for the FMUs of a run."""

_Runs: TypeAlias = Literal["once", "seldom", "always"]
_OWNERS: dict[Role, str] = {
    "parameter": "parameters->",
    "input": "inputs->",
    "output": "state->outputs.",
    "state": "state->",
}
_ARGUMENTS = {
    "state": "{}_state_t *state",
    "parameters": "const {}_parameters_t *parameters",
    "inputs": "const {}_inputs_t *inputs",
    "outputs": "{}_outputs_t *outputs",
    "now": "double now",
}
_STEP_ARGUMENTS = ("state", "parameters", "inputs", "outputs")
_PARTS_OF_STATE = ("outputs", "derived", "timing", "streams", "work")
_OWN_FUNCTIONS = ("init", "step", "start", "prepare", "copy")
_COPY = """static inline void {}_copy(double *to, const double *from, int32_t count) {{
    for (int32_t i = 0; i < count; i++) {{
        to[i] = from[i];
    }}
}}
"""


def member_names(slots: Mapping[str, Slot]) -> dict[str, str]:
    """Return each variable's name in C: its own with `_` for `.`, unless C forbids that."""
    names = {role: Names(_PARTS_OF_STATE * (role == "state")) for role in _OWNERS}
    return {name: names[slot.role].new(name) for name, slot in slots.items()}


class Unit:
    """A component's C, but for its start values.

    Its structs of parameters, inputs and state, laid end to end, begin with the FMU's flat array.
    """

    def __init__(self, component: Component, style: Style) -> None:
        self.component, self.style, self.slots = component, style, lay_out(component)
        self.prefix = "gnc" if style == "flight" else "unit"
        self.members = member_names(self.slots)
        self.arrays = {n: _OWNERS[s.role] + self.members[n] for n, s in self.slots.items()}
        self.elements = [
            Element(self.arrays[name], k if slot.variable.size > 1 else None)
            for name, slot in self.slots.items()
            for k in range(slot.variable.size)
        ]
        self._tasks = tasks = (component.watch or ()) if component.behaviour else component.tasks
        self.slow_rates = sorted({(task.every, task.phase) for task in tasks if task.every > 1})
        """Each period and phase that is not due every time. Its tasks share one countdown."""
        every_task = *component.start, *tasks
        self.noisy = [task for task in every_task if task.noise]
        self.looping: dict[str, ca.Function] = {}
        """The tasks that CasADi prints, by name. `work.failed` counts them from 1."""
        self._names = Names(f"{self.prefix}_{name}" for name in _OWN_FUNCTIONS)
        self._functions: list[str] = []
        self._derived: list[str] = []
        self._preparing: list[str] = []
        self._programs: list[Program] = []
        starting = [line for task in component.start for line in self._task(task, once=True)]
        self.period = self._period()
        """The statements of one period."""
        self.functions = "\n".join(self._definitions(starting))
        self.loops = casadi_code(self.looping.values(), component.flies) if self.looping else ""
        self.types = "\n".join(self._structs())
        schedule = [(t.name, t.every, t.phase, t.when, t.repeats) for t in every_task]
        self.hash = digest(self.elements, self._programs, self.loops, schedule)[:16]
        """That of the equations and not of their C, so that a saved state fits any processor."""

    def locate(self, array: str, place: int) -> Element:
        """Return the C for a place in one of the graph's arrays."""
        if array == VALUES:
            return self.elements[place]
        return Element("now") if array == TIME else Element(array, place)

    def entry(self, kind: str, name: str, body: Sequence[str]) -> str:
        """Return a function that others call, and that so has its arguments whatever its body."""
        if "now" in _used(body):
            now = "(state->timing.ticks * parameters->period) + state->timing.origin"
            body = [f"    const double now = {now};", *body]
        arguments = _STEP_ARGUMENTS if name == "step" else ("state", "parameters")
        unused = [f"    (void){argument};" for argument in arguments if argument not in _used(body)]
        return self._definition(f"{kind} {self.prefix}_{name}", arguments, [*unused, *body])

    def _definition(self, head: str, arguments: Iterable[str], body: Iterable[str]) -> str:
        typed = ", ".join(_ARGUMENTS[name].format(self.prefix) for name in arguments)
        return "\n".join([*wrapped(f"{head}({typed or 'void'}) {{", ""), *body, "}", ""])

    def _definitions(self, starting: Sequence[str]) -> Iterable[str]:
        yield from [_COPY.format(self.prefix)] * bool(self.looping)
        yield from self._functions
        yield comment("Work out what the tasks derive from the parameters.")
        yield self.entry("static void", "prepare", self._preparing)
        streams = (
            f"    open_stream(state->streams + {k}, {self.arrays[t.seed]}, {name_hash(t.name)}u);"
            for k, t in enumerate(self.noisy)
        )
        body = [*streams, *starting, f"    {self.prefix}_prepare(state, parameters);"]
        yield self.entry("static void", "start", body)

    def _period(self) -> list[str]:
        body = []
        for rate, tasks in itertools.groupby(self._tasks, lambda task: (task.every, task.phase)):
            lines = [line for task in tasks for line in self._task(task, once=False)]
            if rate in self.slow_rates:
                due = f"state->timing.waits[{self.slow_rates.index(rate)}] == 0"
                lines = _block(f"if ({due})", lines)
            body += lines
        for k, (every, _) in enumerate(self.slow_rates):
            wait = f"state->timing.waits[{k}]"
            body.append(f"    {wait} = ({wait} == 0) ? {every - 1} : ({wait} - 1);")
        return [*body, "    state->timing.ticks += 1.0;"]

    def _task(self, task: Task, once: bool) -> list[str]:
        """Print a task's functions, and return the statement that calls it while it is wanted."""
        traced, graph = trace(self.component, task), Graph()
        results = [] if task.loops else graph.add(traced.compact, arrays_read(traced))
        is_scalar = not task.loops and all(node.operation != UNKNOWN for node in graph.nodes)
        name = self._names.new(f"{self.prefix}_{task.name}")
        labels, sources = list[Label](), list[str]()
        if self.style == "flight":
            labels, sources = origin_of(self.component, task, graph if is_scalar else None)
        body = []
        if task.noise:
            draws = f"next_normals(state->streams + {self.noisy.index(task)}, {task.noise})"
            body.append(f"    const double *const noise = {draws};")
        if is_scalar:
            program = Program(graph.nodes, dict(zip(traced.writes, results, strict=True)))
            self._programs.append(program)
            if once:
                body += self._plain(program, labels)
            else:
                body += self._periodic(name, task, program, labels)
        else:
            body += self._call_of_loops(name, task, traced)
        due = f"at tick {task.phase} of each {task.every}" if task.every > 1 else "at each tick"
        gate = f", while {task.when} is set" if task.when else ""
        text = [f"Task {task.name}, {'at initialisation' if once else due}{gate}.", *sources]
        # A gate that no period changes lets a task run always or never.
        is_gated = task.when and self.slots[task.when].offset not in self._fixed
        runs: _Runs = "once" if once else "seldom" if task.every > 1 or is_gated else "always"
        call = [self._function(name, "\n".join(text), body, runs)]
        if not task.when:
            return call
        wanted = f"{self.arrays[task.when]} != 0.0"
        repeated = f"for (int32_t i = 0; (i < {task.repeats}) && ({wanted}); i++)"
        return _block(repeated if task.repeats > 1 else f"if ({wanted})", call)

    def _plain(self, program: Program, labels: list[Label]) -> list[str]:
        return statements(program, self.locate, labels, (*_ARGUMENTS, "derived", "noise"))

    def _periodic(self, name: str, task: Task, program: Program, labels: list[Label]) -> list[str]:
        """Return a task's statements, but for those that no period changes."""
        program, fold = program.folded(self._fixed)
        program = program.with_plain_limits(role_span(self.slots, "input").start)
        if self.style == "vectors":
            sizes = [s.variable.size for s in self.slots.values() if s.offset in program.stores]
            earlier = (t for t in self._tasks[: self._tasks.index(task)] if t.every == 1)
            fresh = {place for t in earlier for place in trace(self.component, t).writes}
            packed = Vectors(program, fold, sizes, fresh, self._fixed)
            flat = f"(double *)state - {role_span(self.slots, 'output').start}"
            fold, lines = packed.fold, [f"    double *const values = {flat};", *packed.lines]
        else:
            lines = self._plain(program, labels)
        if not fold.stores:
            return lines
        array = Names().new(name.removeprefix(self.prefix))
        self._derived.append(f"    double {array}[{len(fold.stores)}];")
        pointer = f"double *const derived = state->derived.{array};"
        text = f"The part of {name} that depends on parameters alone."
        body = [f"    {pointer}", *self._plain(fold, labels)]
        preparing = self._names.new(f"{name}_prepare")
        self._preparing.append(self._function(preparing, text, body, "once"))
        return [f"    const {pointer}", *lines]

    @functools.cached_property
    def _fixed(self) -> set[int]:
        """The places that only parameters and start tasks set."""
        places = range(len(self.elements))
        changing = places if self.component.behaviour else places[role_span(self.slots, "input")]
        written = (trace(self.component, task).writes for task in self._tasks)
        return set(places).difference(changing, *written)

    def _function(self, name: str, text: str, body: Sequence[str], runs: _Runs) -> str:
        """Add a function with the arguments that its body uses, and return its call."""
        kind, used = "GNC_TASK" if self.style == "flight" else "static", _used(body)
        if runs != "always" and self.style == "vectors":
            # These halve the time to compile. Under `optnone`, clang forgets our flag on fusing.
            kind += f" __attribute__((noinline{', optnone' * (runs == 'once')}))"
            body = ["#pragma clang fp contract(off)", *body]
        self._functions += [comment(text), self._definition(f"{kind} void {name}", used, body)]
        return f"    {name}({', '.join(used)});"

    def _call_of_loops(self, name: str, task: Task, traced: TracedTask) -> list[str]:
        """Return the body of a task whose C is CasADi's. It reads its variables in place."""
        inputs = traced.compact.mx_in() if task.loops else traced.compact.sx_in()
        function = ca.Function(f"{name}_loops", inputs, traced.compact.call(inputs, True, False))
        self.looping[name.removeprefix(f"{self.prefix}_")] = function
        variables = (_address(self.elements[slot.offset]) for slot in traced.reads)
        given = ", ".join(["&now", "noise" if task.noise else "0", *variables])
        copies, first = [], 0
        for _, run in itertools.groupby(traced.writes, lambda place: self.elements[place].array):
            places = list(run)
            to, results = _address(self.elements[places[0]]), f"&state->work.results[{first}]"
            copies.append(f"    {self.prefix}_copy({to}, {results}, {len(places)});")
            first += len(places)
        call = f"{function.name()}(arguments, results, state->work.integers, state->work.reals, 0)"
        return [
            *wrapped(f"const double *arguments[{function.sz_arg()}] = {{{given}}};", "    "),
            f"    double *results[{function.sz_res()}] = {{state->work.results}};",
            *_block(f"if ({call} == 0)", copies),
            *_block("else", [f"    state->work.failed = {len(self.looping)};"]),
        ]

    def _structs(self) -> Iterable[str]:
        def struct(name: str, text: str, members: Sequence[str]) -> str:
            body = members or ["    double unused; /* C has no empty struct. */"]
            ending = f"}} {self.prefix}_{name}_t;"
            return "\n".join([comment(text), "typedef struct {", *body, ending, ""])

        def room(size: str) -> int:
            return max(getattr(function, size)() for function in self.looping.values()) + 1

        outputs, state = self._members("output"), self._members("state")
        text = "Constant once the unit has started."
        yield struct("parameters", text, self._members("parameter"))
        yield struct("inputs", "Sampled at the start of a tick.", self._members("input"))
        yield struct("outputs", "To be applied from the end of the tick on.", outputs)
        if outputs:
            state.insert(0, f"    {self.prefix}_outputs_t outputs; /* As last published */")
        timing = [
            "    double ticks; /* Since time zero */",
            "    double origin; /* [s] The time at tick zero */",
            f"    int32_t waits[{len(self.slow_rates) or 1}]; /* Until slow tasks are due */",
        ]
        yield struct("timing", "The unit's clock.", timing)
        state.append(f"    {self.prefix}_timing_t timing;")
        state += [f"    Stream streams[{len(self.noisy)}];"] * bool(self.noisy)
        if self.looping:
            work = [
                f"    double reals[{room('sz_w')}];",
                f"    double results[{room('nnz_out')}];",
                f"    int integers[{room('sz_iw')}];",
                "    int failed; /* Not 0 once such a task has failed, and kept its old results */",
            ]
            yield struct("work", "Scratch memory of the tasks that keep loops.", work)
            state.append(f"    {self.prefix}_work_t work;")
        text = "What each task works out once, from the parameters."
        yield struct("derived", text, self._derived)
        state.append(f"    {self.prefix}_derived_t derived;")
        text = "All that the unit remembers. It has no pointers, so it may be copied."
        yield struct("state", text, state)

    def _members(self, role: Role) -> list[str]:
        """Declare variables as members of a struct, each with its unit and description."""
        lines = []
        for variable in (slot.variable for slot in self.slots.values() if slot.role == role):
            size = f"[{variable.size}]" * (variable.size > 1)
            meanings = ", ".join(f"{value} {label}" for value, label in variable.labels)
            text = f"[{variable.unit}] {variable.description}"
            text += f" ({meanings})" * (meanings not in text)
            note, member = comment(text, "    "), f"    double {self.members[variable.name]}{size};"
            lines += [note, member] if "\n" in note else [f"{member} {note.lstrip()}"]
        return lines


printed_unit = functools.lru_cache(maxsize=8)(Unit)
"""Prints each component just once."""


def _used(body: Sequence[str]) -> list[str]:
    """Return the arguments that these statements mention."""
    code = re.sub(r"(?s)/\*.*?\*/|(->|\.)\w+", "", "\n".join(body))
    return [name for name in _ARGUMENTS if name in code and re.search(rf"\b{name}\b", code)]


def _block(head: str, body: Sequence[str]) -> list[str]:
    return [f"    {head} {{", *(f"    {line}" for line in body), "    }"]


def _address(first: Element) -> str:
    """Return a pointer to a variable, given its first element."""
    return f"&{first.array}" if first.place is None else first.array
