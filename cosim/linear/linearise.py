"""Step a system through one cycle from an operating point, and record each step's Jacobian."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from cosim.linear.identification import BlackBox
from cosim.linear.jacobians import Slopes, derivative
from cosim.linear.periodic import Array, Indices, Tape
from cosim.linear.scope import NoLinearModel, Point, acting_members
from cosim.planning.system import Member, System, Wire
from fmus import ports
from fmus.declaration import Component, LoopBreak, Task, Variable
from fmus.onboard.formation import EACH_ORBIT, STEERING
from fmus.onboard.slots import slots_of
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
THRUST = "thrust_command"


class Part:
    """One member's values, and their places on a tape.

    Its gates and slew limits are lifted. A user's FMU has a `box` in place of tasks.
    """

    def __init__(
        self, member: Member, tape: Tape, point: Point | None = None, box: BlackBox | None = None
    ) -> None:
        self.member, self.box = member, box
        self.slots = lay_out(member.model)
        self.values = start_values(self.slots)
        parameters = {} if box else {"period": member.period_s, **member.parameters}
        for name, value in parameters.items():
            self.value(name)[:] = np.ravel(value)
        self.values[self.indices("limit")] = 1e9
        flown = point.values.get(member.name, {}) if point else {}
        if not box and not (point and any(member is each for each in point.members)):
            flown = self._start(flown)
        for name, found in flown.items():
            slot = self.slots.get(name)
            if slot and slot.variable.size == len(found) and slot.variable.kind != "noise":
                self.values[slot.span] = found
        self.places = tape.allot(len(self.values))
        self.hidden = tape.allot(len(box.a) if box else 0)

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

    def named(self, kind: Kind) -> list[str]:
        """Name the variables of a kind."""
        return [name for name, slot in self.slots.items() if slot.variable.kind == kind]

    def indices(self, kind: Kind) -> list[int]:
        """Return where the variables of a kind lie among the values."""
        spans = [self.slots[name].span for name in self.named(kind)]
        return [k for span in spans for k in range(span.start, span.stop)]

    def at(self, name: str) -> Indices:
        """Return the places of a variable."""
        return self.places[self.slots[name].span]

    def value(self, name: str) -> Array:
        """Return a view of a variable."""
        return self.values[self.slots[name].span]

    def is_on(self, task: Task) -> bool:
        """Tell whether a task that is due would run."""
        return task.when is None or bool(self.value(task.when)[0])

    def step(self, task: Task, time_s: float) -> Slopes:
        """Run a task on the values, and return its derivatives."""
        return derivative(self.member.model, task).step(self.values, time_s)

    def record(self, tape: Tape, task: Task, time_s: float, noise: Iterable[Indices] = ()) -> None:
        """Run a task, and put it on the tape. `noise` has the places of its draws and roundings."""
        rows, columns, values = self.step(task, time_s)
        writes = self.places[derivative(self.member.model, task).writes]
        places = np.concatenate([self.places, *noise])
        known = columns < len(places)
        tape.assign_sparse(writes, rows[known], places[columns[known]], values[known])

    def cycle(self, task: Task, time_s: float, step_s: float) -> int:
        """Return after how many of its steps a task repeats itself.

        Only a user's law can need more than one, by counting its slot's periods. Matrices state
        their count. Python code is stepped active and with no error, to see when its Jacobian has
        the same pattern again.
        """
        running = self.indices("running")
        if not running or not np.isin(running, derivative(self.member.model, task).writes).any():
            return 1
        evaluate, values, patterns = derivative(self.member.model, task), self.values.copy(), []
        if len(stated := np.intersect1d(self.indices("periods"), evaluate.reads)):
            return self._within_limit(task, math.ceil(values[stated[0]]))
        values[self.indices("error")] = 0
        for slot in slots_of(self.member.model).values():
            if active := self.slots.get(slot.signals.active.name):
                values[active.span] = 1
        for count in range(5 * LONGEST_CYCLE // 2):
            slopes = evaluate.step(values, time_s + count * step_s)
            patterns.append(hash(slopes.rows.tobytes() + slopes.columns.tobytes()))
        del patterns[: LONGEST_CYCLE // 2]
        repeats = (k for k in range(1, len(patterns) + 1) if patterns[k:] == patterns[:-k])
        return self._within_limit(task, next(repeats))

    def _within_limit(self, task: Task, cycle: int) -> int:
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
class Lineariser:
    """Records a system at one point. `boxes` stand for the users' FMUs, by member."""

    system: System
    point: Point
    boxes: Mapping[str, BlackBox]

    def closed(self, watched: Iterable[tuple[str, str]]) -> Tape:
        """Record the closed loops with their breaks, and sample these members' ports."""
        effects = {plant.name: self.effect(plant) for plant in self.thrusting()}
        return _Recording(self, acting_members(self.system), set(watched), effects).run()

    def opened(
        self,
        members: Collection[Member],
        watched: Iterable[tuple[str, str]] = (),
        every_tick: bool = False,
    ) -> Tape:
        """Record some members, with inputs and outputs where their wires leave them.

        With `every_tick`, the slow sensors are read in each tick, and that is the period.
        """
        return _Recording(self, members, set(watched), None, every_tick).run()

    def thrusting(self) -> list[Member]:
        """Return the plants that take thrust commands. Those of mission mode do not."""
        return [m for m in self.system.of_role("plant") if THRUST in lay_out(m.model)]

    def effect(self, plant: Member) -> Array:
        """Return the six accelerations that each thruster gives in the tick after its command."""
        watched = [(plant.name, name) for name in ("residual_acceleration", "angular_acceleration")]
        slots = lay_out(plant.model)
        commands = signals_of(plant.name, slots[THRUST].variable)
        seen = [
            each for _, name in watched for each in signals_of(plant.name, slots[name].variable)
        ]
        path = self.opened([plant], watched, True).lift(commands.__contains__, seen.__contains__)
        effect = np.zeros((6, len(commands)))
        rows = [seen.index(sample.signal) for sample in path.outputs]
        columns = [commands.index(sample.signal) for sample in path.inputs]
        effect[np.ix_(rows, columns)] = path.c @ path.a @ path.b
        return effect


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


class _Recording:
    """One pass through a cycle. The loops have breaks only if the plants' `effects` are given."""

    def __init__(
        self,
        source: Lineariser,
        members: Collection[Member],
        watched: set[tuple[str, str]],
        effects: Mapping[str, Array] | None,
        every_tick: bool = False,
    ) -> None:
        self.system, self.point = source.system, source.point
        self.watched, self.effects, self.every_tick = watched, effects, every_tick
        self.tape = Tape()
        self.parts = {
            m.name: Part(m, self.tape, self.point, source.boxes.get(m.name)) for m in members
        }
        self.plants = {member.name for member in self.system.of_role("plant")}
        self.others = {member.name for member in acting_members(self.system)} - set(self.parts)
        self.periods = {m.name: self.system.ticks_per_period(m) for m in members}
        inside = self.others | set(self.parts)
        self.wires = [w for w in self.system.wires if w.source in inside and w.target in inside]
        self.draws: dict[tuple[str, float, int], Indices] = {}
        for wire in self.system.wires:
            if wire.target in self.parts and (flown := self.point.delivered(wire)) is not None:
                self.parts[wire.target].value(wire.input)[:] = flown
        self.ticks = 1 if every_tick else math.lcm(*map(self._cycle, self.parts.values()))
        self.tape.period_s = self.ticks * self.system.tick_s

    def run(self) -> Tape:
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
        member = part.member
        tasks = [task for task in member.model.tasks if not part.box and not _is_slow(member, task)]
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
        for member, port in sorted(self.watched):
            if part := self.parts.get(member):
                variable = part.slots[port].variable
                if self._is_due(part, tick, variable.every):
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
        if self.effects and member.name in self.effects:
            self._break_drag_free(part, self.effects[member.name], tick)
        if (tick + 1) % ticks:
            return
        if part.box:
            part.box.record(self.tape, part.at, part.hidden)
            return
        count = tick // ticks
        time_s = self.point.time_s + count * member.period_s
        due = [
            task
            for task in member.model.tasks
            if not _is_slow(member, task) and (self.every_tick or count % task.every == task.phase)
        ]
        for before, task in zip([None, *due], due, strict=False):
            if not part.is_on(task):
                continue
            if task.repeats > 1 and before:
                # A search for the piece in which the task before is affine has no slope itself.
                for _ in range(task.repeats):
                    if part.is_on(task):
                        part.step(task, time_s)
                self._run(part, before, tick, time_s)
            else:
                self._run(part, task, tick, time_s)
            if self.effects is not None and task.loop_break:
                self._break(part, task.loop_break, task.every, tick)
            if self.effects is not None and task.name == STEERING:
                command = ports.FORMATION_ACCELERATION
                names = [PUSHED + name for name in signals_of(member.name, command)]
                self._add(names, tick, np.eye(command.size), part.at(command.name))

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
            for name in (*plant.named("quaternion"), "angular_rate"):
                self.tape.assign(plant.at(name), np.zeros((1, 1)), plant.at(name))
        names = [f"{plant.member.name}.drag_free.{AXES[axis]}" for axis in axes]
        self._tap(names, tick, effect[axes], plant.at(THRUST))
        pushing = np.linalg.pinv(effect[axes]).astype(float)
        self._add([INJECTED + name for name in names], tick, pushing, plant.at(THRUST))

    def _break(self, unit: Part, place: LoopBreak, ticks: int, tick: int) -> None:
        """Break each axis of a slot, whose task is due every so many ticks."""
        plant, each = self.system.member("plant", unit.member.satellite), np.eye(len(place.axes))
        names = [f"{plant.name}.{place.slot}.{axis}" for axis in place.axes]
        command, time_s = unit.at(place.command.name)[-len(each) :], tick * self.system.tick_s
        if place.origin:
            reads = np.append(unit.at(place.origin.name)[-len(each) :], command)
            self._tap(names, tick, np.hstack([each, ticks * each]), reads)
            self._add([INJECTED + name for name in names], tick, each / ticks, command)
        if place.error:
            self.tape.tap(
                [SENSED + name for name in names], time_s, each, unit.at(place.error.name)
            )
            # The command passes through its samples, so that cutting those opens the loop.
            asked = self.tape.tap([ASKED + name for name in names], time_s, each, command)
            self.tape.assign(command, each, asked)
            self._add([GIVEN + name for name in names], tick, each, command)

    def _tap(self, loops: list[str], tick: int, reading: Array, reads: Indices) -> None:
        names = [COMMANDED + name for name in loops]
        self.tape.tap(names, tick * self.system.tick_s, reading, reads)

    def _add(self, inputs: list[str], tick: int, pushing: Array, writes: Indices) -> None:
        """Add a matrix times some new inputs to these places."""
        fed = self.tape.feed(inputs, tick * self.system.tick_s)
        self.tape.assign(writes, np.hstack([np.eye(len(writes)), pushing]), np.append(writes, fed))

    def _terminals(self, wire: Wire, part: Part, port: str) -> tuple[list[str], Array]:
        """Name a cut wire by the plant's port. Also return its values per unit of each name."""
        leaves = wire.source in self.plants
        plant, name = (wire.source, wire.output) if leaves else (wire.target, wire.input)
        if (turning := part.turning(port)) is not None:
            return [f"{plant}/{name}.{axis}" for axis in AXES[3:]], turning
        variable = dataclasses.replace(part.slots[port].variable, name=name)
        return signals_of(plant, variable), np.eye(variable.size)


def _is_slow(member: Member, task: Task) -> bool:
    return task.every * member.period_s >= SLOW_S - 1e-9
