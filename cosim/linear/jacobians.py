"""The derivatives of a traced task, with each quantiser as a unit gain plus white noise."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np

from cosim.linear.periodic import Array, Indices
from fmus.declaration import Component, Task
from fmus.toolchain.cache import cached_json, digest
from fmus.toolchain.layout import Slot
from fmus.toolchain.recipes import equations_key
from fmus.toolchain.tracing import trace

ROUNDING_SIGMA = 1 / math.sqrt(12)
"""Of an error that is uniform over one step."""


class Slopes(NamedTuple):
    """The nonzero derivatives of the values that a task writes.

    `columns` count the FMU's values, then the task's noise draws, then its roundings.
    """

    rows: Indices
    columns: Indices
    values: Array


class Derivative(NamedTuple):
    """Evaluates one task and its Jacobian, with every noise draw at zero."""

    function: ca.Function
    """From the time, draws and values that it reads to the result, slopes and rounding errors."""
    reads: Indices
    writes: Indices
    rows: Indices
    columns: Indices
    roundings: Sequence[str | None]
    """The name of the parameter that is each quantiser's step, or None for a plain floor."""

    def step(self, values: Array, time_s: float) -> Slopes:
        """Run the task on the FMU's values, in place, and return its derivatives."""
        noise = np.zeros(self.function.nnz_in(1))
        inputs = np.array([time_s]), noise, values[self.reads]
        outputs = [np.empty(self.function.nnz_out(k)) for k in range(3)]
        buffer, evaluate = self.function.buffer()
        for index, array in enumerate(inputs):
            buffer.set_arg(index, array.data)
        for index, array in enumerate(outputs):
            buffer.set_res(index, array.data)
        evaluate()
        values[self.writes], slopes, errors = outputs
        if self.roundings:
            # A value that already lies on a step, as a second quantiser finds it, gains no noise.
            sigmas = np.where(np.abs(errors + 0.5) < 1e-6, 0, ROUNDING_SIGMA)
            rounding = self.columns - len(values) - len(noise)
            slopes[rounding >= 0] *= sigmas[rounding[rounding >= 0]]
        kept = slopes != 0
        return Slopes(self.rows[kept], self.columns[kept], slopes[kept])


@functools.lru_cache(maxsize=256)
def derivative(component: Component, task: Task) -> Derivative:
    """Return a task's `Derivative`. Parameters are among its values, so one serves all.

    Differentiating takes a third as long as a day's flight, so the build cache keeps the result.
    """
    key, make = _key_of(component), functools.partial(_differentiated, component, task)
    place = component.tasks.index(task)
    text, indices, steps = cached_json("jacobians", digest(key, place), make) if key else make()
    reads, writes, rows, columns = (np.array(each, np.intp) for each in indices)
    return Derivative(ca.Function.deserialize(text), reads, writes, rows, columns, steps)


@functools.lru_cache(maxsize=16)
def _key_of(component: Component) -> str | None:
    key = equations_key(component)
    return key and digest(key, Path(__file__).read_bytes())


def _differentiated(
    component: Component, task: Task
) -> tuple[str, Sequence[Sequence[int]], list[str | None]]:
    """Return the fields of a `Derivative`, in types that JSON has."""
    traced, kind = trace(component, task), ca.MX if task.loops else ca.SX
    time, noise = kind.sym("time"), kind.sym("noise", task.noise)
    symbols = {s.variable.name: kind.sym("value", s.variable.size) for s in traced.reads}
    given = [time, noise, *symbols.values()]
    result, rounded, errors = _through_floors(traced.compact, given)
    # A dense law has 40,000 parameters, so they must stay out of what is differentiated.
    varying = [slot for slot in traced.reads if slot.role != "parameter"]
    free = ca.vertcat(*(symbols[slot.variable.name] for slot in varying), noise, *errors)
    # A task that repeats searches for an affine piece, and has no slope itself.
    jacobian = kind(0, 0) if task.repeats > 1 else ca.jacobian(result, free)
    slopes, actual = jacobian.nz[:], [ca.floor(argument) - argument for argument in rounded]
    if errors:  # Each error is that of the real floor, so that the values are those of the flight.
        actual, (slopes,) = ca.substitute_inplace(errors, actual, [slopes], False)
    inputs = [time, noise, ca.vertcat(kind(0, 1), *symbols.values())]
    outputs = [traced.compact(*given), slopes, ca.vertcat(kind(0, 1), *actual)]
    function = ca.Function("task", inputs, outputs, {"cse": not task.loops})
    places = [*indices_of(varying), *range(traced.size, traced.size + task.noise + len(errors))]
    rows, columns = jacobian.sparsity().get_triplet()
    indices = indices_of(traced.reads), traced.writes, rows, [places[k] for k in columns]
    quanta = [slot.variable.name for slot in traced.reads if slot.variable.kind == "quantum"]
    roundings = [_step_of(each, {name: symbols[name] for name in quanta}) for each in rounded]
    return function.serialize(), indices, roundings


def indices_of(slots: Iterable[Slot]) -> list[int]:
    """Return where these variables lie among an FMU's values."""
    return [k for slot in slots for k in range(slot.offset, slot.span.stop)]


def _through_floors(
    function: ca.Function, inputs: list[ca.SX]
) -> tuple[ca.SX, list[ca.SX], list[ca.SX]]:
    """Trace again with x + e in place of floor(x). Return the result, each x and each e.

    A clip of a quantised value is passed over. A thruster at its minimum sits on that clip's very
    edge, where the slope is 0, 1/2 or 1 as the rounding falls.
    """
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if ca.OP_FLOOR not in operations or not function.is_a("SXFunction"):
        return function.call(inputs, True, False)[0], [], []
    work: dict[int, ca.SX] = {}
    result, rounded, errors = ca.SX.zeros(function.numel_out(0)), [], []
    on_steps: dict[int, bool] = {}
    for k, operation in enumerate(operations):
        source, target = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            result[target[1]] = work[source[0]]
            continue
        is_clip = operation in (ca.OP_FMIN, ca.OP_FMAX)
        stepped = [at for at in source if (is_clip or operation == ca.OP_MUL) and on_steps[at]]
        scales = bool(stepped) and work[stepped[0]].is_op(ca.OP_ADD)
        on_steps[target[0]] = operation == ca.OP_FLOOR or scales or (is_clip and bool(stepped))
        if is_clip and stepped:
            work[target[0]] = work[stepped[0]]
        elif operation == ca.OP_INPUT:
            work[target[0]] = inputs[source[0]][source[1]]
        elif operation == ca.OP_CONST:
            work[target[0]] = ca.SX(function.instruction_constant(k))
        elif operation == ca.OP_FLOOR:
            rounded.append(work[source[0]])
            errors.append(ca.SX.sym("rounding"))
            work[target[0]] = rounded[-1] + errors[-1]
        elif len(source) == 1:
            work[target[0]] = ca.SX.unary(operation, work[source[0]])
        else:
            work[target[0]] = ca.SX.binary(operation, work[source[0]], work[source[1]])
    return result, rounded, errors


def _step_of(argument: ca.SX, steps: Mapping[str, ca.SX]) -> str | None:
    """Name the step that `quantise` divided by: the argument is value * (2 / twice it) + 1/2."""
    terms = [argument.dep(k) for k in range(argument.n_dep())]
    factors = [term.dep(k) for term in terms for k in range(term.n_dep())]
    ratios = [each for each in factors if each.is_op(ca.OP_DIV) and each.dep(0).is_constant()]
    return next((name for x in ratios for name in steps if ca.depends_on(x, steps[name])), None)
