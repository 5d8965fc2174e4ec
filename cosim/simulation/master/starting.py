"""Initialise a system's FMUs, so that initial values flow along the wires.

Our own components start from parameters alone. A user's FMU may compute its initial outputs from
its inputs, so these start in the order of their wires, whatever the order of the scenario's tables.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from cosim.planning.system import Wire
from cosim.simulation.master.bus import Bus, places_of
from cosim.simulation.master.instance import Instance
from cosim.simulation.master.user_instance import UserInstance
from orbit.errors import InputError, warn
from orbit.maths import Array

TOLERANCE = 1e-9
"""Of the values around a loop, relative."""


def start(instances: Mapping[str, Instance], bus: Bus) -> None:
    """Leave every instance ready to step, with its initial outputs on the bus."""
    users = sorted(name for name, instance in instances.items() if instance.member.user_fmu)
    wires = sorted((wire for name in users for wire in bus.feeds[name]), key=_spelt)
    for group in _groups([name for name in instances if name not in users] + users, wires):
        _start_together({name: instances[name] for name in group}, wires, bus)


def _groups(names: list[str], wires: Sequence[Wire]) -> list[tuple[str, ...]]:
    """Return the members that feed each other in a circle, or stand alone, upstream ones first."""
    upstream = {name: {name} for name in names}
    for _ in names:
        for wire in wires:
            upstream[wire.target] |= upstream[wire.source]
    ordered = sorted(names, key=lambda name: len(upstream[name]))
    groups = (tuple(n for n in names if upstream[n] == upstream[name]) for name in ordered)
    return list(dict.fromkeys(groups))


def _start_together(group: dict[str, Instance], wires: Sequence[Wire], bus: Bus) -> None:
    for instance in group.values():
        with instance.calling():
            instance.enter_initialization()
    for wire in wires:
        if wire.target in group and wire.source not in group:
            _feed(group, wire, bus.values[bus.source(wire).span])
    loop = _in_order([w for w in wires if w.target in group and w.source in group], group)
    given = _solve(loop, group)
    for name in dict.fromkeys([*(wire.source for wire in loop), *group]):
        # Some FMUs compute their outputs only as they leave initialisation.
        with (instance := group.pop(name)).calling():
            instance.exit_initialization()
        if signals := bus.outputs(name):
            found = instance.read(*(signal.variable.name for signal in signals))
            bus.values[places_of(signal.span for signal in signals)] = found
        for wire in loop:
            if wire.source == name and wire.target in group:
                given[wire] = bus.values[bus.source(wire).span].copy()
                _feed(group, wire, given[wire])
    if late := [w for w in loop if not _agree(given[w], bus.values[bus.source(w).span])]:
        warn(
            f"The initial values are not consistent around the loop through {_spelt(*late)}: "
            "an output changed as its FMU left initialisation."
        )


def _in_order(wires: list[Wire], users: Mapping[str, Instance]) -> list[Wire]:
    """Put each wire after those that its output reads, as far as a loop allows."""

    def awaited(wire: Wire) -> int:
        source = users[wire.source]
        assert isinstance(source, UserInstance)
        reads = source.reads_at_start
        return sum(w.target == wire.source and reads(wire.output, w.input) for w in left)

    left, ordered = list(wires), []
    while left:
        ordered.append(min(left, key=awaited))
        left.remove(ordered[-1])
    return ordered


def _solve(loop: list[Wire], users: Mapping[str, Instance]) -> dict[Wire, Array]:
    """Give the inputs in a loop the values that their sources then have, and return these."""
    given: dict[Wire, Array] = {}
    for _ in range(len(loop) + 1):
        for wire in loop:
            given[wire] = users[wire.source].read(wire.output)
            _feed(users, wire, given[wire])
        if all(np.array_equal(given[wire], users[wire.source].read(wire.output)) for wire in loop):
            return given
    from scipy.optimize import root

    ends = np.cumsum([given[wire].size for wire in loop])[:-1]

    def outputs(inputs: Array) -> Array:
        for wire, values in zip(loop, np.split(inputs, ends), strict=True):
            _feed(users, wire, values)
        return np.concatenate([users[wire.source].read(wire.output) for wire in loop])

    guess = np.concatenate([given[wire] for wire in loop])
    for first in (np.where(np.isfinite(guess), guess, 1.0), np.zeros(guess.size)):
        found = root(lambda inputs: outputs(inputs) - inputs, first, tol=1e-13).x
        # Far enough out, even x = x + 1 holds to the tolerance.
        near = np.abs(found).max() <= 1e6 * np.abs(np.nan_to_num(guess)).max()
        if near and _agree(found, outputs(found)):
            return dict(zip(loop, np.split(found, ends), strict=True))
    raise InputError(
        f"No initial values were found that hold around the algebraic loop {_spelt(*loop)}.\n"
        "Fix: give one of these outputs a start value or a delay in its model, or remove a wire."
    )


def _agree(given: Array, found: Array) -> bool:
    return np.allclose(given, found, TOLERANCE, 1e-6 * TOLERANCE * np.abs(given).max())


def _feed(users: Mapping[str, Instance], wire: Wire, values: Array) -> None:
    users[wire.target].write({wire.input: values * wire.factor + wire.offset})


def _spelt(*wires: Wire) -> str:
    return ", ".join(f"{w.source}.{w.output} -> {w.target}.{w.input}" for w in wires)
