"""The derivatives of a traced task, with each quantiser as a unit gain plus white noise."""

import functools
import json
import math
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from cosim.linear.periodic import Array, Indices
from fmus.declaration import Component, Task
from fmus.toolchain.cache import cached_folder, digest
from fmus.toolchain.layout import lay_out
from fmus.toolchain.recipes import equations_key
from fmus.toolchain.tracing import trace

ROUNDING_SIGMA = 1 / math.sqrt(12)
"""Of an error that is uniform over one step."""


@dataclass(frozen=True)
class Slopes:
    """A task's result, and its nonzero derivatives.

    `columns` count the FMU's values, then the task's noise draws, then its roundings.
    """

    result: Array
    rows: Indices
    columns: Indices
    values: Array


@dataclass(frozen=True)
class Derivative:
    """Evaluates one task and its Jacobian, with every noise draw at zero."""

    function: ca.Function
    """From the values, the time and the draws to the result, the slopes and each rounding error."""
    writes: Indices
    rows: Indices
    columns: Indices
    roundings: tuple[str | None, ...]
    """The name of the parameter that is each quantiser's step, or None for a plain floor."""

    def __call__(self, values: Array, time_s: float) -> Slopes:
        """Return the new values and their derivatives at these values of the FMU."""
        outputs = [np.empty(self.function.nnz_out(k)) for k in range(3)]
        buffer, evaluate = self.function.buffer()
        time, noise = np.array([time_s]), np.zeros(self.function.nnz_in(2))
        for index, array in enumerate((values, time, noise)):
            buffer.set_arg(index, array.data)
        for index, array in enumerate(outputs):
            buffer.set_res(index, array.data)
        evaluate()
        result, slopes, errors = outputs
        # A value that already lies on a step, as a second quantiser finds it, gains no noise.
        sigmas = np.where(np.abs(errors + 0.5) < 1e-6, 0, ROUNDING_SIGMA)
        rounding = self.columns - len(values) - len(noise)
        slopes[rounding >= 0] *= sigmas[rounding[rounding >= 0]]
        kept = slopes != 0
        return Slopes(result, self.rows[kept], self.columns[kept], slopes[kept])


@functools.lru_cache(maxsize=128)
def derivative(component: Component, task: Task) -> Derivative:
    """Return a task's `Derivative`. Parameters are among its values, so one serves all.

    Differentiating takes a third as long as a day's flight, so the build cache keeps the result.
    """
    if (key := _key_of(component)) is None:
        return _differentiated(component, task)

    def fill(folder: Path) -> None:
        made = _differentiated(component, task)
        indices = [each.tolist() for each in (made.writes, made.rows, made.columns)]
        text = json.dumps([made.function.serialize(), *indices, made.roundings])
        (folder / "derivative.json").write_text(text, "utf-8")

    folder = cached_folder("jacobians", digest(key, component.tasks.index(task)), fill)
    function, *indices, roundings = json.loads((folder / "derivative.json").read_bytes())
    writes, rows, columns = (np.array(each, np.intp) for each in indices)
    return Derivative(ca.Function.deserialize(function), writes, rows, columns, tuple(roundings))


@functools.lru_cache(maxsize=16)
def _key_of(component: Component) -> str | None:
    key = equations_key(component)
    return key and digest(key, Path(__file__).read_bytes())


def _differentiated(component: Component, task: Task) -> Derivative:
    traced, slots = trace(component, task), lay_out(component)
    function = traced.function
    first = min(slot.offset for slot in slots.values() if slot.role != "parameter")
    kind = ca.MX if task.loops else ca.SX
    values, time, noise = (kind.sym("in", function.numel_in(k)) for k in range(3))
    result, rounded, errors = _through_floors(function, [values, time, noise])
    errors_in = ca.vertcat(kind(0, 1), *errors)
    jacobian = ca.jacobian(result, ca.vertcat(values, noise, errors_in))[:, first:]
    slopes = ca.Function("slopes", [values, time, noise, errors_in], [jacobian.nz[:]])
    # Each error is that of the real floor, so that the values are those of the flight.
    actual = kind(0, 1)
    if errors:
        defined = [ca.floor(argument) - argument for argument in rounded]
        actual = ca.vertcat(*ca.substitute_inplace(errors, defined, [], False)[0])
    outputs = [function(values, time, noise), slopes(values, time, noise, actual), actual]
    rows, columns = (np.array(each, np.intp) for each in jacobian.sparsity().get_triplet())
    steps = {name: slot.offset for name, slot in slots.items() if slot.variable.kind == "quantum"}
    return Derivative(
        ca.Function("task", [values, time, noise], outputs, {"cse": not task.loops}),
        np.array(traced.writes, np.intp),
        rows,
        columns + first,
        tuple(_step_of(each, values, steps) for each in rounded),
    )


def _through_floors(
    function: ca.Function, inputs: list[ca.SX]
) -> tuple[ca.SX, list[ca.SX], list[ca.SX]]:
    """Trace again with x + e in place of floor(x). Return the result, each x and each e.

    A clip of a quantised value is passed over. A thruster at its minimum sits on that clip's very
    edge, where the slope is 0, 1/2 or 1 as the rounding falls.
    """
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if ca.OP_FLOOR not in operations or not function.is_a("SXFunction"):
        return function(*inputs), [], []
    work: dict[int, ca.SX] = {}
    result, rounded, errors = ca.SX.zeros(function.numel_out(0)), [], []
    on_steps: dict[int, bool] = {}
    for k, operation in enumerate(operations):
        source, target = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            result[target[1]] = work[source[0]]
            continue
        is_clip = operation in (ca.OP_FMIN, ca.OP_FMAX)
        stepped = [
            place for place in source if (is_clip or operation == ca.OP_MUL) and on_steps[place]
        ]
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


def _step_of(argument: ca.SX, values: ca.SX, steps: dict[str, int]) -> str | None:
    """Name the step that `quantise` divided by: the argument is value * (2 / twice it) + 1/2."""
    terms = [argument.dep(k) for k in range(argument.n_dep())]
    factors = [term.dep(k) for term in terms for k in range(term.n_dep())]
    for factor in factors:
        if factor.is_op(ca.OP_DIV) and factor.dep(0).is_constant():
            for name, offset in steps.items():
                if ca.depends_on(factor, values[offset]):
                    return name
    return None
