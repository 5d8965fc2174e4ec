"""The linear model: a system stepped through one cycle, with each step's Jacobian on a tape."""

import dataclasses
import functools
import math
import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.linear.identification import BlackBox, black_boxes, port_slots
from cosim.linear.jacobians import derivative, indices_of
from cosim.linear.periodic import Array, Indices, Periodic, Step, Tape, belonging
from cosim.linear.scope import NoLinearModel, Point, Replay, acting_members, operands_of
from cosim.planning.system import Member, System, Wire
from cosim.verdicts import Requirement
from fmus.declaration import Component, LoopBreak, Task, Variable
from fmus.onboard.formation import EACH_ORBIT, STEERING
from fmus.onboard.slots import slots_of
from fmus.ports import DELTA_V, FORMATION_ACCELERATION
from fmus.toolchain.description import element_names
from fmus.toolchain.layout import lay_out, start_values
from fmus.toolchain.machine import Machine
from fmus.toolchain.tracing import trace
from orbit.maths.symbols import Kind

SLOW_S = 60.0
"""A task as rare as this, such as the drift of a bias, is left out."""
LONGEST_CYCLE = 200
"""The most periods of its slot after which a user's law must repeat what it does."""

NOISE, INJECTED, COMMANDED = "noise:", "injected:", "commanded:"
"""The prefixes of a noise source's key, and of the two sides of a loop's break."""
PUSHED = "pushed:"
"""The prefix of an input that adds to a GNC unit's formation command."""
ASKED, GIVEN, SENSED = "asked:", "given:", "sensed:"
"""The prefixes of a law's command, of an input that adds to it, and of the law's error."""
AXES = ("x", "y", "z", "roll", "pitch", "yaw")
THRUST, ACCELERATIONS = "thrust_command", ("residual_acceleration", "angular_acceleration")


class Part:
    """One member's values, and their places on a tape.

    Its gates and slew limits are lifted. A user's FMU has a `box` in place of tasks.
    """

    def __init__(
        self, member: Member, tape: Tape, point: Point | None = None, box: BlackBox | None = None
    ) -> None:
        self.member, self.box = member, box
        self.slots = port_slots(member) if box else lay_out(member.model)
        tasks = () if box else member.model.tasks
        self.tasks = [task for task in tasks if task.every * member.period_s < SLOW_S - 1e-9]
        parameters = {} if box else {"period": member.period_s, **member.parameters}
        self.values = start_values(self.slots, parameters)
        self.values[self.indices("limit")] = 1e9
        flown = point.values.get(member.name, {}) if point else {}
        if not box and not (point and any(member is each for each in point.members)):
            flown = self._start(flown)
        for name, found in flown.items():
            slot = self.slots.get(name)
            if slot and slot.variable.size == len(found) and slot.variable.kind != "noise":
                self.values[slot.span] = found
        self.places = tape.allot(len(self.values))
        self.hidden = tape.allot(box.order if box else 0)

    def _start(self, flown: Mapping[str, Array]) -> Mapping[str, Array]:
        """Run the start tasks. Return those of another member's values that change in flight."""
        model = self.member.model
        machine = Machine(_starting(model))
        machine.values[:] = self.values
        machine.initialize()
        self.values[:] = machine.values
        self.values[self.indices("running")] = 1
        tasks = [task for task in model.tasks if flown and not (task.loops and task.when)]
        changing = {k for task in tasks for k in trace(model, task).writes}
        names = {name for name, slot in self.slots.items() if slot.offset in changing}
        return {name: value for name, value in flown.items() if name in names}

    def indices(self, kind: Kind) -> list[int]:
        """Return where the variables of a kind lie among the values."""
        return indices_of(slot for slot in self.slots.values() if slot.variable.kind == kind)

    def at(self, name: str) -> Indices:
        """Return the places of a variable."""
        return self.places[self.slots[name].span]

    def value(self, name: str) -> Array:
        """Return a view of a variable."""
        return self.values[self.slots[name].span]

    def is_on(self, task: Task) -> bool:
        """Tell whether a task that is due would run."""
        return task.when is None or bool(self.value(task.when)[0])

    def record(self, tape: Tape, task: Task, time_s: float, noise: Iterable[Indices] = ()) -> None:
        """Run a task, and put it on the tape. `noise` has the places of its draws and roundings."""
        evaluate = derivative(self.member.model, task)
        rows, columns, values = evaluate.step(self.values, time_s)
        writes, places = self.places[evaluate.writes], np.concatenate([self.places, *noise])
        known = columns < len(places)
        tape.steps.append(Step(writes, rows[known], places[columns[known]], values[known]))

    def cycle(self, task: Task, time_s: float, step_s: float) -> int:
        """Return after how many of its steps a task repeats itself.

        Only a user's law can need more than one, by counting its slot's periods. Matrices state
        their count. Python code is stepped active and with no error, to see when its Jacobian has
        the same pattern again.
        """
        evaluate, values, patterns = derivative(self.member.model, task), self.values.copy(), []
        if not np.isin(self.indices("running"), evaluate.writes).any():
            return 1
        if len(stated := np.intersect1d(self.indices("periods"), evaluate.reads)):
            cycle = math.ceil(values[stated[0]])
        else:
            values[self.indices("error")] = 0
            for slot in slots_of(self.member.model).values():
                if active := self.slots.get(slot.signals.active.name):
                    values[active.span] = 1
            for count in range(5 * LONGEST_CYCLE // 2):
                slopes = evaluate.step(values, time_s + count * step_s)
                patterns.append(hash(slopes.rows.tobytes() + slopes.columns.tobytes()))
            del patterns[: LONGEST_CYCLE // 2]
            cycle = next(k for k in range(1, len(patterns) + 1) if patterns[k:] == patterns[:-k])
        if cycle <= LONGEST_CYCLE:
            return cycle
        raise NoLinearModel(
            f"The {task.name} of {self.member.name} does not repeat itself within {LONGEST_CYCLE} "
            "periods, so it has no linear model.\nFix: shorten its step, or judge it by a run."
        )

    def turning(self, name: str) -> Array | None:
        """Return a quaternion's change per angle about its own axes; None for other variables."""
        if self.slots[name].variable.kind != "quaternion":
            return None
        w, x, y, z = self.value(name)
        return np.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]]) / 2


@functools.lru_cache(maxsize=16)
def _starting(component: Component) -> Component:
    return dataclasses.replace(component, tasks=())


@dataclass(frozen=True)
class Model:
    """A system's closed loops at one point, for some spectral requirements."""

    system: System
    requirements: Sequence[Requirement]
    point: Point
    boxes: Mapping[str, BlackBox]
    """These stand for the users' FMUs, by member."""
    first_only: bool = False
    """Whether to leave out the loops and requirements of the second satellite."""

    @functools.cached_property
    def tape(self) -> Tape:
        """The closed loops, with their breaks."""
        watched = [operand for each in self.requirements for operand in operands_of(each)]
        watched += [(plant.name, DELTA_V.name) for plant in self.system.of_role("plant")]
        return Recording(self, acting_members(self.system), watched, breaks=True).run()

    @functools.cached_property
    def sides(self) -> list[tuple[Periodic, list[Requirement]]]:
        """Each satellite's `triangular` system, and its requirements.

        The satellites hardly touch, so each is reduced alone, with whatever does reach it.
        """
        owners, sides = {m.name: m.satellite or 1 for m in self.system.members}, []
        for plant in self.system.of_role("plant")[: 1 if self.first_only else None]:
            own = [each for each in self.requirements if owners[each.member] == plant.satellite]
            wanted = tuple(f"{m}/{port}" for each in own for m, port in operands_of(each))
            wanted += (f"{COMMANDED}{plant.name}.", f"{plant.name}/{DELTA_V.name}")
            sources = (INJECTED, PUSHED, NOISE) if own else (INJECTED, PUSHED)
            inputs, outputs = (operator.methodcaller("startswith", p) for p in (sources, wanted))
            sides.append((reduced(self.tape.lift(inputs, outputs), plant.name), own))
        return sides

    def thrusting(self) -> list[Member]:
        """Return the plants that take thrust commands. Those of mission mode do not."""
        return [m for m in self.system.of_role("plant") if THRUST in lay_out(m.model)]

    def effect(self, plant: Member) -> Array:
        """Return the six accelerations that each thruster gives in the tick after its command."""
        slots, names = lay_out(plant.model), (THRUST, *ACCELERATIONS)
        commands, linear, angular = (signals_of(plant.name, slots[n].variable) for n in names)
        watched = [(plant.name, name) for name in ACCELERATIONS]
        tape = Recording(self, [plant], watched, every_tick=True).run()
        path = tape.lift(commands.__contains__, (linear + angular).__contains__)
        rows, columns = belonging(path.outputs, linear + angular), belonging(path.inputs, commands)
        return rows.T @ (path.c @ path.a @ path.b) @ columns


def model_of(
    system: System, requirements: Sequence[Requirement], point: Point, replay: Replay
) -> Model:
    """Return the model at a point. `replay` is for the users' FMUs in its loops."""
    watched = [operand for each in requirements for operand in operands_of(each)]
    return Model(system, requirements, point, black_boxes(system, watched, point, replay))


def reduced(closed: Periodic, owner: str) -> Periodic:
    """Return a system as `triangular`, or refuse one that is not finite."""
    if all(np.isfinite(matrix).all() for matrix in (closed.a, closed.b, closed.c, closed.d)):
        return closed.triangular()
    raise NoLinearModel(
        f"The loops of {owner} have no finite derivative in science mode.\n"
        "Fix: look in your law for a root, a norm or a division at zero."
    )


def reachable_axes(effect: Array) -> list[int]:
    """Return the axes that the thrusters can drive independently of the axes before them."""
    axes: list[int] = []
    rows = effect / (np.linalg.norm(effect, axis=1, keepdims=True) + 1e-300)
    for axis in range(len(AXES)):
        if np.linalg.matrix_rank(rows[[*axes, axis]], tol=1e-6) > len(axes):
            axes.append(axis)
    return axes


def signals_of(member: str, port: Variable) -> list[str]:
    """Name each element of a port, as `sat1/tilt[1]`."""
    return [f"{member}/{name}" for name in element_names(port)]


@dataclass
class Recording:
    """One pass of some members through a cycle, with inputs and outputs where wires leave them."""

    model: Model
    members: Collection[Member]
    watched: Collection[tuple[str, str]] = ()
    """The members and ports to sample."""
    every_tick: bool = False
    """Whether the slow sensors are read in each tick, which is then the period."""
    breaks: bool = False
    """Whether to break the loops, all of whose members must then be given."""

    def __post_init__(self) -> None:
        self.system, self.point, self.tape = self.model.system, self.model.point, Tape()
        boxes, members = self.model.boxes, self.members
        broken = self.model.thrusting() if self.breaks else []
        self.parts = {m.name: Part(m, self.tape, self.point, boxes.get(m.name)) for m in members}
        self.effects = {plant.name: self.model.effect(plant) for plant in broken}
        self.plants = {member.name for member in self.system.of_role("plant")}
        self.others = {member.name for member in acting_members(self.system)} - set(self.parts)
        self.periods = {m.name: self.system.ticks_per_period(m) for m in members}
        inside = self.others | set(self.parts)
        self.wires = [w for w in self.system.wires if w.source in inside and w.target in inside]
        self.draws: dict[tuple[str, float, int], Indices] = {}
        for wire in self.system.wires:
            if wire.target in self.parts and (flown := self.point.delivered(wire)) is not None:
                self.parts[wire.target].value(wire.input)[:] = flown
        self.ticks = 1 if self.every_tick else math.lcm(*map(self._cycle, self.parts.values()))
        self.tape.period_s = self.ticks * self.system.tick_s

    def run(self) -> Tape:
        """Step through the cycle, once."""
        # An attitude is carried from period to period as three angles in its own axes. Its
        # quaternion turns with the orbit, but in those axes the equations stand still.
        attitudes = [
            (part, name, turning)
            for part in self.parts.values()
            for name, slot in part.slots.items()
            if slot.role in ("state", "output") and (turning := part.turning(name)) is not None
        ]
        for part, name, turning in attitudes:
            self.tape.assign(part.at(name), turning, part.at(name)[1:])
        for tick in range(self.ticks):
            self._sample(tick)
            for wire in self.wires:
                self._connect(wire, tick)
            for part in self.parts.values():
                self._advance(part, tick)
            # Commands are cut where they are worked out, so the plant has the tick of their delay.
            for wire in self.wires:
                if wire.target in self.plants and wire.source not in self.plants:
                    self._cut(wire, tick)
        for part, name, before in attitudes:
            after = part.turning(name)
            back = 4 * (before if after is None else after).T
            self.tape.assign(part.at(name)[1:], back, part.at(name))
        return self.tape

    def _cycle(self, part: Part) -> int:
        member, tasks = part.member, part.tasks
        counts = [
            task.every * part.cycle(task, self.point.time_s, task.every * member.period_s)
            if part.is_on(task) and task.when != EACH_ORBIT
            else task.every
            for task in tasks
        ]
        ticks = self.periods[member.name]
        is_slow = ticks > 1 if part.box else counts != [task.every for task in tasks]
        self.tape.has_slow_law |= is_slow
        return ticks * math.lcm(*counts)

    def _is_due(self, part: Part, tick: int, every: int = 1) -> bool:
        return tick % (self.periods[part.member.name] * every) == 0

    def _sample(self, tick: int) -> None:
        for member, port in sorted(set(self.watched)):
            part = self.parts.get(member)
            if part and self._is_due(part, tick, (variable := part.slots[port].variable).every):
                names, each = signals_of(member, variable), np.eye(variable.size)
                self.tape.tap(names, tick * self.system.tick_s, each, part.at(port))

    def _connect(self, wire: Wire, tick: int) -> None:
        source, target = self.parts.get(wire.source), self.parts.get(wire.target)
        if target and not self._is_due(target, tick):
            return
        if source and target:
            target.value(wire.input)[:] = source.value(wire.output) * wire.factor + wire.offset
            reads = source.at(wire.output)
            self.tape.assign(target.at(wire.input), np.eye(len(reads)) * wire.factor, reads)
        elif wire.source in self.plants and wire.target not in self.plants:
            self._cut(wire, tick)

    def _cut(self, wire: Wire, tick: int) -> None:
        """Give a wire between a plant and its software an input or an output, where it leaves."""
        source, target = self.parts.get(wire.source), self.parts.get(wire.target)
        time_s = tick * self.system.tick_s
        if target and wire.source in self.others:
            names, matrix = self._terminals(wire, target, wire.input)
            self.tape.assign(target.at(wire.input), matrix, self.tape.feed(names, time_s))
        elif source and wire.target in self.others:
            names, matrix = self._terminals(wire, source, wire.output)
            published = tick if wire.source in self.plants else tick + 1
            if self._is_due(source, published, source.slots[wire.output].variable.every):
                reading = np.linalg.pinv(matrix) * wire.factor
                if (wire.source, wire.output) not in self.watched:
                    self.tape.tap(names, time_s, reading, source.at(wire.output))

    def _advance(self, part: Part, tick: int) -> None:
        member, ticks = part.member, self.periods[part.member.name]
        if member.name in self.effects:
            self._break_drag_free(part, self.effects[member.name], tick)
        if (tick + 1) % ticks:
            return
        if part.box:
            part.box.record(self.tape, part.at, part.hidden)
            return
        count = tick // ticks
        time_s = self.point.time_s + count * member.period_s
        due = [task for task in part.tasks if self.every_tick or count % task.every == task.phase]
        for before, task in zip([None, *due], due, strict=False):
            if not part.is_on(task):
                continue
            if task.repeats > 1 and before:
                # A search for the piece in which the task before is affine has no slope itself.
                for _ in range(task.repeats):
                    if part.is_on(task):
                        derivative(member.model, task).step(part.values, time_s)
                self._run(part, before, tick, time_s)
            else:
                self._run(part, task, tick, time_s)
            if self.breaks and task.loop_break:
                self._break(part, task.loop_break, task.every, tick)
            if self.breaks and task.name == STEERING:
                command = FORMATION_ACCELERATION
                names = signals_of(member.name, command)
                self._add(PUSHED, names, tick, np.eye(command.size), part.at(command.name))

    def _run(self, part: Part, task: Task, tick: int, time_s: float) -> None:
        name, noise = part.member.name, []
        if task.noise:
            # Two members that seed a stream alike draw the same numbers.
            stream = task.name, float(part.value(task.seed)[0]), tick
            if stream not in self.draws:
                sources = (*task.sources, *[f"{name}.{task.name}"] * task.noise)[: task.noise]
                self.draws[stream] = self.tape.feed([NOISE + key for key in sources], 0.0)
            noise.append(self.draws[stream])
        for key in derivative(part.member.model, task).roundings:
            noise.append(self.tape.feed([NOISE + (key or f"{name}.{task.name}")], 0.0))
        part.record(self.tape, task, time_s, noise)

    def _break_drag_free(self, plant: Part, effect: Array, tick: int) -> None:
        """Break each axis between the flight software and the thrusters."""
        axes = reachable_axes(effect)
        if len(axes) < len(AXES):
            # Magnetic control acts through a field that turns, so no frozen model is true of it.
            held = np.append(plant.places[plant.indices("quaternion")], plant.at("angular_rate"))
            self.tape.assign(held, np.zeros((1, 1)), held)
        names = [f"{plant.member.name}.drag_free.{AXES[axis]}" for axis in axes]
        thrust, reading = plant.at(THRUST), effect[axes]
        self._tap(COMMANDED, names, tick, reading, thrust)
        self._add(INJECTED, names, tick, np.linalg.pinv(reading).astype(float), thrust)

    def _break(self, unit: Part, place: LoopBreak, ticks: int, tick: int) -> None:
        """Break each axis of a slot, whose task is due every so many ticks."""
        plant, each = self.system.member("plant", unit.member.satellite), np.eye(len(place.axes))
        names = [f"{plant.name}.{place.slot}.{axis}" for axis in place.axes]
        command = unit.at(place.command.name)[-len(each) :]
        if place.origin:
            reads = np.append(unit.at(place.origin.name)[-len(each) :], command)
            self._tap(COMMANDED, names, tick, np.hstack([each, ticks * each]), reads)
            self._add(INJECTED, names, tick, each / ticks, command)
        if place.error:
            self._tap(SENSED, names, tick, each, unit.at(place.error.name))
            # The command passes through its samples, so that cutting those opens the loop.
            self.tape.assign(command, each, self._tap(ASKED, names, tick, each, command))
            self._add(GIVEN, names, tick, each, command)

    def _tap(self, kind: str, names: list[str], tick: int, rows: Array, reads: Indices) -> Indices:
        signals = [kind + name for name in names]
        return self.tape.tap(signals, tick * self.system.tick_s, rows, reads)

    def _add(self, kind: str, names: list[str], tick: int, pushing: Array, writes: Indices) -> None:
        """Add a matrix times some new inputs to these places."""
        fed = self.tape.feed([kind + name for name in names], tick * self.system.tick_s)
        self.tape.assign(writes, np.hstack([np.eye(len(writes)), pushing]), np.append(writes, fed))

    def _terminals(self, wire: Wire, part: Part, port: str) -> tuple[list[str], Array]:
        """Name a cut wire by the plant's port. Also return its values per unit of each name."""
        leaves = wire.source in self.plants
        plant, name = (wire.source, wire.output) if leaves else (wire.target, wire.input)
        if (turning := part.turning(port)) is not None:
            return [f"{plant}/{name}.{axis}" for axis in AXES[3:]], turning
        variable = dataclasses.replace(part.slots[port].variable, name=name)
        return signals_of(plant, variable), np.eye(variable.size)
