"""Run a system for one period from an operating point, and put each step's slopes on a tape."""

import dataclasses
import functools
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from cosim.linear.black_box import BlackBox
from cosim.linear.jacobians import derivative
from cosim.linear.operating_points import Point
from cosim.linear.periodic import Array, Indices, Tape
from cosim.planning.system import Member, System, Wire
from fmus.declaration import Component, Task, Variable
from fmus.toolchain.description import element_names
from fmus.toolchain.layout import lay_out, start_values
from fmus.toolchain.machine import Machine
from fmus.toolchain.tracing import trace

WORLD = ("ephemeris", "environment", "orbit", "formation_law")
"""What these members publish is taken as given: the loops move an orbit only over orbits."""
SLOW_S = 60.0
"""A task as rare as this, such as the drift of a bias, is left out."""
_LIFTED = ("_gate", ".slew_rate", ".slew_acceleration")
"""Parameters that end so are limits which only large errors meet."""
_OF_NOISE = ("_memory", "_draws")
"""States that end so go on with their draws while a source is off. They start here at rest."""

NOISE, INJECTED, COMMANDED = "noise:", "injected:", "commanded:"
"""The prefixes of a noise source's key, and of the two sides of a loop's break."""
AXES = ("x", "y", "z", "roll", "pitch", "yaw")


def is_plant(name: str) -> bool:
    """Tell whether a member is a satellite."""
    return name[:-1] == "sat" and name[-1].isdigit()


def acting_members(system: System) -> list[Member]:
    """Return the satellites, and the members that they reach other than through the world."""
    names = {member.name for member in system.members if is_plant(member.name)}
    for _ in system.members:
        names |= {
            wire.target
            for wire in system.wires
            if wire.source in names and wire.target.rstrip("12") not in WORLD
        }
    return [member for member in system.members if member.name in names]


class Part:
    """One member's values at the operating point, and their places on the tape."""

    def __init__(self, member: Member, point: Point, tape: Tape, box: BlackBox | None) -> None:
        self.member, self.box = member, box
        self.slots = lay_out(member.model)
        self.values = start_values(self.slots) if box else started(member)
        changing = np.zeros(len(self.values), bool)
        for task in () if box else member.model.tasks:
            if not task.loops or not task.when:
                changing[list(trace(member.model, task).writes)] = True
        # What the start tasks alone write follows from this member's parameters, not the flight's.
        for name, flown in point.values.get(member.name, {}).items():
            slot = None if name.endswith(_OF_NOISE) else self.slots.get(name)
            if slot and slot.variable.size == len(flown) and (box or changing[slot.offset]):
                self.values[slot.span] = flown
        self.places = tape.allot(len(self.values))
        self.hidden = tape.allot(len(box.a) if box else 0)

    def at(self, name: str) -> Indices:
        """Return the places of a variable."""
        return self.places[self.slots[name].span]

    def value(self, name: str) -> Array:
        """Return a view of a variable."""
        return self.values[self.slots[name].span]

    def is_on(self, task: Task) -> bool:
        """Tell whether a task that is due would run."""
        return task.when is None or bool(self.value(task.when)[0])

    def settle(self, task: Task, time_s: float) -> None:
        """Repeat a task on the values alone."""
        traced = trace(self.member.model, task)
        for _ in range(task.repeats):
            if self.is_on(task):
                result = traced.function(self.values, time_s, np.zeros(task.noise))
                self.values[list(traced.writes)] = result.full().ravel()

    def turning(self, name: str) -> Array | None:
        """Return a quaternion's change per angle about its own axes; None for other variables."""
        value = self.value(name)
        if len(value) != 4 or np.count_nonzero(value) < 2 or abs(value @ value - 1) > 1e-6:
            return None
        w, x, y, z = value
        return np.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]]) / 2


def started(member: Member) -> Array:
    """Return a member's values after its start tasks, with its gates and slew limits lifted."""
    machine = Machine(_starting(member.model))
    for name, value in {"period": member.period_s, **member.parameters}.items():
        machine[name] = value
    for name, slot in machine.slots.items():
        if slot.role == "parameter" and name.endswith(_LIFTED):
            machine[name] = 1e9
    machine.initialize()
    for name in machine.slots:
        if name.endswith("_law._running"):
            machine[name] = 1
    return machine.values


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
        members = acting_members(self.system)
        effects = {m.name: self.effect(m) for m in members if is_plant(m.name)}
        return _Recording(self, members, set(watched), effects).run()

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

    def effect(self, plant: Member) -> Array:
        """Return the six accelerations that each thruster's command gives in its first tick."""
        ports = [(plant.name, name) for name in ("residual_acceleration", "angular_acceleration")]
        variables = {name: slot.variable for name, slot in lay_out(plant.model).items()}
        commands = signals_of(plant.name, variables["thrust_command"])
        seen = [signal for _, name in ports for signal in signals_of(plant.name, variables[name])]
        path = self.opened([plant], ports, True).lift(commands.__contains__, seen.__contains__)
        effect = np.zeros((6, len(commands)))
        rows = [seen.index(sample.signal) for sample in path.outputs]
        columns = [commands.index(sample.signal) for sample in path.inputs]
        effect[np.ix_(rows, columns)] = path.c @ path.b
        return effect


def reachable_axes(effect: Array) -> list[int]:
    """Return the axes that the thrusters can drive apart from those before."""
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
        acting = acting_members(self.system)
        self.ticks = 1 if every_tick else math.lcm(*(self._cycle(member) for member in acting))
        self.tape = Tape(self.ticks * self.system.tick_s)
        self.parts = {
            m.name: Part(m, self.point, self.tape, source.boxes.get(m.name)) for m in members
        }
        self.others = {member.name for member in acting} - set(self.parts)
        self.draws: dict[tuple[str, float, int], Indices] = {}
        for wire in self.system.wires:
            if wire.target in self.parts and wire.source not in self.parts:
                flown = self.point.values.get(wire.source, {}).get(wire.output)
                if flown is not None:
                    self.parts[wire.target].value(wire.input)[:] = _converted(wire, flown)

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
            for wire in self.system.wires:
                self._connect(wire, tick)
            for part in self.parts.values():
                self._advance(part, tick)
        for part, name, before in attitudes:
            after = part.turning(name)
            back = 4 * (before if after is None else after).T
            self.tape.assign(part.at(name)[1:], back, part.at(name))
        return self.tape

    def _cycle(self, member: Member) -> int:
        # A law whose step is longer than its slot's counts the slot's periods itself.
        counts = [
            task.every * round(np.ravel(member.parameters.get(f"{task.name}.periods", 1))[0])
            for task in member.model.tasks
            if not _is_slow(member, task) and task.name != "formation_law"
        ]
        return self.system.ticks_per_period(member) * math.lcm(*counts)

    def _is_due(self, part: Part, tick: int, every: int = 1) -> bool:
        return tick % (self.system.ticks_per_period(part.member) * every) == 0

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
        time_s = tick * self.system.tick_s
        if source and target:
            target.value(wire.input)[:] = _converted(wire, source.value(wire.output))
            reads = source.at(wire.output)
            self.tape.assign(target.at(wire.input), np.eye(len(reads)) * wire.factor, reads)
        elif is_plant(wire.source) == is_plant(wire.target):
            return
        elif target and wire.source in self.others:
            names, matrix = _terminals(wire, target, wire.input)
            self.tape.assign(target.at(wire.input), matrix, self.tape.feed(names, time_s))
        elif source and wire.target in self.others:
            names, matrix = _terminals(wire, source, wire.output)
            if self._is_due(source, tick, source.slots[wire.output].variable.every):
                reading = np.linalg.pinv(matrix) * wire.factor
                if (wire.source, wire.output) not in self.watched:
                    self.tape.tap(names, time_s, reading, source.at(wire.output))

    def _advance(self, part: Part, tick: int) -> None:
        member, ticks = part.member, self.system.ticks_per_period(part.member)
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
        pointing = self._pointing_task(part, due)
        for before, task in zip([None, *due], due, strict=False):
            if not part.is_on(task):
                continue
            if task.repeats > 1 and before:
                # A search for the piece in which the task before is affine has no slope itself.
                part.settle(task, time_s)
                self._run(part, before, tick, time_s)
            else:
                self._run(part, task, tick, time_s)
            if task is pointing:
                self._break_pointing(part, task, tick)

    def _run(self, part: Part, task: Task, tick: int, time_s: float) -> None:
        evaluate, name = derivative(part.member.model, task), part.member.name
        slopes = evaluate(part.values, time_s)
        part.values[evaluate.writes] = slopes.result
        reads = [part.places]
        if task.noise:
            # Two members that seed a stream alike draw the same numbers.
            stream = task.name, float(part.value(task.seed)[0]), tick
            if stream not in self.draws:
                sources = task.sources or (f"{name}.{task.name}",) * task.noise
                self.draws[stream] = self.tape.feed([NOISE + key for key in sources], 0.0)
            reads.append(self.draws[stream])
        for key in evaluate.roundings:
            reads.append(self.tape.feed([NOISE + (key or f"{name}.{task.name}")], 0.0))
        columns = np.concatenate(reads)[slopes.columns]
        self.tape.assign_sparse(part.places[evaluate.writes], slopes.rows, columns, slopes.values)

    def _break_drag_free(self, plant: Part, effect: Array, tick: int) -> None:
        """Break each axis between the flight software and the thrusters."""
        axes = reachable_axes(effect)
        if len(axes) < len(AXES):
            # Magnetic control acts through a field that turns, so no frozen model is true of it.
            for name in ("motion.attitude", "angular_rate"):
                self.tape.assign(plant.at(name), np.zeros((1, 1)), plant.at(name))
        names = [f"{plant.member.name}.drag_free.{AXES[axis]}" for axis in axes]
        places = plant.at("thrust_command")
        self._break(names, tick, effect[axes], places, np.linalg.pinv(effect[axes]), places)

    def _pointing_task(self, part: Part, due: list[Task]) -> Task | None:
        if self.effects is None or "handshake.ramp" not in part.slots:
            return None
        last = part.slots["handshake.ramp"].span.stop - 1
        slow = [task for task in due if task.every > 1 and not task.loops]
        return next((t for t in slow[::-1] if last in trace(part.member.model, t).writes), None)

    def _break_pointing(self, unit: Part, task: Task, tick: int) -> None:
        """Break each axis at the value that the ramp of the 10 Hz loops' reference will reach."""
        ramp, reference = unit.at("handshake.ramp")[-3:], unit.at("handshake.reference")[-3:]
        names = [f"sat{unit.member.name[-1]}.pointing.{axis}" for axis in AXES[3:]]
        reached = np.hstack([np.eye(3), task.every * np.eye(3)])
        self._break(names, tick, reached, np.append(reference, ramp), np.eye(3) / task.every, ramp)

    def _break(
        self,
        names: list[str],
        tick: int,
        reading: Array,
        reads: Indices,
        pushing: Array,
        writes: Indices,
    ) -> None:
        time_s = tick * self.system.tick_s
        self.tape.tap([COMMANDED + name for name in names], time_s, reading, reads)
        injected = self.tape.feed([INJECTED + name for name in names], time_s)
        added = np.hstack([np.eye(len(writes)), pushing])
        self.tape.assign(writes, added, np.append(writes, injected))


def _converted(wire: Wire, output: Array) -> Array:
    return output * wire.factor + wire.offset


def _is_slow(member: Member, task: Task) -> bool:
    return task.every * member.period_s >= SLOW_S - 1e-9


def _terminals(wire: Wire, part: Part, port: str) -> tuple[list[str], Array]:
    """Name a cut wire by the satellite's port. Return its values per unit of each name too."""
    plant, name = (wire.source, wire.output) if is_plant(wire.source) else (wire.target, wire.input)
    if (turning := part.turning(port)) is not None:
        return [f"{plant}/{name}.{axis}" for axis in AXES[3:]], turning
    variable = part.slots[port].variable
    named = Variable(name, "", "", variable.start)
    return signals_of(plant, named), np.eye(variable.size)
