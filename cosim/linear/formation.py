"""The once-per-orbit loops: the Jacobians of the formation laws, around Hill's equations.

The plant's own Jacobian, frozen at one time, would not do, because the orbits' drift is the small
difference of large turning terms. In axes that turn with the orbit, the equations stand still.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from cosim.linear import linearise
from cosim.linear.jacobians import derivative
from cosim.linear.linearise import COMMANDED, GIVEN, INJECTED, PUSHED, SENSED, Model, Part
from cosim.linear.margins import loops_of
from cosim.linear.periodic import Array, Periodic, Tape, belonging
from cosim.linear.scope import orbital_laws
from cosim.planning.system import Member
from cosim.results.analysis import Loop
from fmus.declaration import Variable
from fmus.onboard.formation import EACH_ORBIT, STATES, STEERING, TUNING
from fmus.onboard.slots import slots_of
from fmus.ports import DELTA_V, FORMATION_ACCELERATION, NOMINAL
from gnc.formation.laws import PAPER, command_matrix
from gnc.formation.triangle import Nominal

LOOPS = tuple(f"formation.{name}" for name in ("altitude", "mean_radial", "distance", "radial"))
"""The loop of each command: mean forward, mean up, differential forward and differential up."""
OPTIONAL = LOOPS[1], LOOPS[3]
"""A law need not use radial thrust."""
ERRORS = ("height", "altitude", "distance")
RESOLVED_DB = 40.0
"""The model leaves out the Earth's flattening, so it gives no gain margin beyond this."""
_SHARES = np.kron([[1, 0.5], [1, -0.5]], np.eye(2))
"""From those commands to the leader's forward and up, and the trailer's."""
_IN_PLANE = [0, 2]
_STEADY_HZ = 5e-6
"""Near these loops' crossover, and far below that of any other loop."""


def formation_loops(model: Model) -> Iterator[Loop]:
    """Yield the loops, if there is a `formation_model`. Of the radial ones, only those in use."""
    if closed := formation_model(model):
        held = list(_overpowered(model))
        for loop in loops_of(linearise.reduced(closed, "the formation"), RESOLVED_DB):
            if loop.closed or loop.name not in OPTIONAL:
                yield dataclasses.replace(loop, closed=False) if loop.name in held else loop


def formation_model(model: Model, opened: bool = False) -> Periodic | None:
    """Close a pair's laws around its orbits, with a break at each command, unless one is an FMU.

    If `opened`, the laws are cut out, and the system leads from their commands to their errors.
    """
    units, tape = model.system.of_role("gnc"), Tape()
    if len(units) < 2 or "formation" not in slots_of(units[0].model) or orbital_laws(model.system):
        return None
    gains = [_following(model, u, side[0]) for u, side in zip(units, model.sides, strict=True)]
    parts = [Part(unit, tape) for unit in units]
    period_s = float(parts[0].value(NOMINAL.period.name)[0])
    laws = [(part, t) for part in parts for t in part.member.model.tasks if t.when == EACH_ORBIT]
    count = 1 if opened else math.lcm(*(part.cycle(task, 0.0, period_s) for part, task in laws))
    tape.period_s = count * period_s
    orbit = _orbit(parts, gains)
    ramps = [_steering(part, STATES.share, STATES.ramp.start)[_IN_PLANE] for part in parts]
    reading = np.linalg.solve(_SHARES, linalg.block_diag(*ramps))
    ends = np.concatenate([part.at(STATES.ramp.end.name) for part in parts])
    states, start, end, mean = (tape.allot(size) for size in (len(orbit) - 3, 4, 4, 3))
    for part in parts:
        # With no error at all, a command would sit on the kink of a limit that is zero.
        part.value(STATES.window.mean.name)[:] = 1e-3
    # The orbits before zero are not recorded: the first measurement starts the predictors.
    for number in range(-count, count):
        for part, task in laws:
            part.record(tape if number >= 0 else Tape(), task, (number + count) * period_s)
        if number < 0:
            continue
        if opened:
            predicted = parts[0].at(STATES.prediction.state.name)
            tape.tap([SENSED + name for name in ERRORS], 0.0, -np.eye(3), predicted)
            given = tape.feed([GIVEN + name for name in LOOPS], 0.0)
            tape.assign(ends, np.vstack([np.eye(4)] * 2), given)
        tape.tap([COMMANDED + name for name in LOOPS], number * period_s, reading, ends)
        injected = tape.feed([INJECTED + name for name in LOOPS], number * period_s)
        tape.assign(start, np.eye(4), end)
        tape.assign(end, np.hstack([reading, np.eye(4)]), np.append(ends, injected))
        tape.assign(np.append(states, mean), orbit, np.concatenate([states, start, end]))
        for part in parts:
            tape.assign(part.at(STATES.window.mean.name), np.eye(3), mean)
    source, sink = (GIVEN, SENSED) if opened else (INJECTED, COMMANDED)
    return tape.lift(lambda name: name.startswith(source), lambda name: name.startswith(sink))


def _following(model: Model, unit: Member, closed: Periodic) -> Array:
    """Return a satellite's true acceleration over its formation command, forward and up."""
    inputs = [PUSHED + name for name in linearise.signals_of(unit.name, FORMATION_ACCELERATION)]
    outputs = linearise.signals_of(model.system.member("plant", unit.satellite).name, DELTA_V)
    path = closed.between(inputs.__contains__, outputs.__contains__)
    speeds = path.response(np.array([_STEADY_HZ]), outputs)[:, 0] @ belonging(path.inputs, inputs)
    gain, flown = np.real(2j * np.pi * _STEADY_HZ * speeds), model.point.values[unit.name]
    axes = flown[STATES.fix.forward.name], flown[STATES.fix.up.name]
    return np.array([axis @ gain @ axis for axis in axes])


def _overpowered(model: Model) -> Iterator[str]:
    """Name the loops whose limit is too low to cancel the disturbance.

    Such a loop is open, though a formation takes days to drift out of its bounds. The true biases
    of the plants show that at once. Any other cause shows in the leader's flown states, once its
    command is at the limit and its slow estimate has passed it.
    """
    part, tuning = Part(model.system.member("gnc", 1), Tape()), TUNING.variables
    flown = model.point.values[part.member.name]
    plants = [model.point.values[plant.name] for plant in model.system.of_role("plant")]
    nominal = Nominal(**{key: part.value(v.name) for key, v in vars(NOMINAL).items()})
    effect = np.array(command_matrix(nominal))
    biases = [(p["linear_bias"] + p.get("fault_linear_offset", 0))[_IN_PLANE] for p in plants]
    true = effect @ np.linalg.solve(_SHARES, np.concatenate(biases))
    is_papers = part.value("formation_law")[0] == PAPER and "formation_answer" not in part.slots
    is_limited = not is_papers or part.value(tuning.paper_limited.name)[0]
    command, estimated = flown[STATES.ramp.end.name], flown[STATES.prediction.disturbance.name]
    for loop, error, key in ((0, 1, tuning.mean_limit), (2, 0, tuning.differential_limit)):
        limit = part.value(key.name)[0]
        shown = (abs(command[loop]) == limit) * abs(estimated[error])
        if max(is_limited * abs(true[error]), shown) > limit * effect[error, loop]:
            yield LOOPS[loop]


def _steering(unit: Part, written: Variable, read: Variable) -> Array:
    """Return a block of the Jacobian of a unit's steering task. It is zero if the task is off."""
    task = next(task for task in unit.member.model.tasks if task.name == STEERING)
    evaluate = derivative(unit.member.model, task)
    rows, columns, values = evaluate.step(unit.values.copy(), 0.0)
    into = unit.at(written.name)[:, None] == unit.places[evaluate.writes[rows]]
    return (into * values * unit.is_on(task)) @ (unit.places[columns, None] == unit.at(read.name))


def _orbit(units: Sequence[Part], gains: Sequence[Array]) -> Array:
    """Return the map of one orbit, in which the commands ramp from one value to the next.

    It takes the states, the first commands and the last. It gives the states, and the means that
    the units measure. The states are Hill's x, z, x' / rate and z' / rate of each satellite, in m
    with x forward and z up, and then the vertical resonator of each unit's damper.
    """
    nominal = NOMINAL.period, NOMINAL.rate, NOMINAL.distance, NOMINAL.radius
    period_s, rate, distance, radius = (float(units[0].value(v.name)[0]) for v in nominal)
    task = next(task for task in units[0].member.model.tasks if task.name == STEERING)
    steps, angle = round(period_s / (task.every * units[0].member.period_s)), distance / radius
    sizes = 4, 4, 2, 2, 4, 4, 3
    each = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    motions, resonators, (command, change, mean) = each[:2], each[2:4], each[4:]
    (x, z, x_rate, z_rate), middle = motions[0] - motions[1], (motions[0] + motions[1]) / 2
    # These are the variables of gnc.formation.triangle, to first order.
    altitude = angle * (middle[1] + middle[2] / 2)
    sag = angle**2 / 4 * x  # The midpoint sinks as the satellites part.
    secular = np.array([z + x_rate / 2, altitude - sag, x - 2 * z_rate + 4 * altitude - 3 * sag])
    sensed = z - angle * middle[3], rate * (x_rate + angle * middle[3])

    hill = np.zeros((6, 6))
    hill[:4] = [[0, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0], [0, 0, 0, -2, 1, 0], [0, 3, 2, 0, 0, 1]]
    coast = linalg.expm(hill * rate * period_s / steps)[:4]
    swings = STATES.swings.value, STATES.swings.quadrature
    reads = (*swings, STATES.fix.offsets, STATES.fix.distance_rate)
    moved, filtered = [], []
    for k, (unit, side) in enumerate(zip(units, (angle / 2, -angle / 2), strict=True)):
        given = np.vstack([resonators[k], *sensed])
        share, *following = (
            np.column_stack([_steering(unit, written, read)[:, 0] for read in reads]) @ given
            for written in (STATES.share, *swings)
        )
        share = share[_IN_PLANE] + _SHARES[2 * k : 2 * k + 2] @ (command + change / (2 * steps))
        # Each satellite's own vertical is turned from the formation's by half the angle.
        pushed = np.array([[1, -side], [side, 1]]) @ (gains[k][:, None] * share) / rate**2
        moved.append(coast @ np.vstack([motions[k], pushed]))
        filtered += [rows[0] for rows in following]
    step = np.vstack([*moved, *filtered, command + change / steps, change, mean + secular / steps])
    whole = np.linalg.matrix_power(step, steps)
    kept = np.vstack([*motions, *resonators])
    return np.vstack([kept, mean]) @ whole @ np.vstack([kept, command - change, change]).T
