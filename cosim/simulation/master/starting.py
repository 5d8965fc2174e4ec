"""Initialise a system's FMUs, so that initial values flow along the wires.

Our own components start from parameters alone. A user's FMU may compute its initial outputs from
its inputs, so these start in the order of their wires, whatever the order of the scenario's tables.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import System, Wire
from cosim.simulation.master.bus import Bus, positions
from cosim.simulation.master.instance import Instance, calling
from cosim.simulation.master.user_instance import UserInstance
from orbit.errors import DataWarning, InputError

TOLERANCE = 1e-9
"""Of the values around a loop, relative."""


def start(system: System, instances: Mapping[str, Instance], bus: Bus) -> None:
    """Leave every instance ready to step, with its initial outputs on the bus."""
    users = {name: i for name, i in sorted(instances.items()) if isinstance(i, UserInstance)}
    for name, instance in instances.items():
        if name not in users:
            with calling(instance):
                instance.enter_initialization()
            _finish(instance, bus)
    wires = sorted((w for w in system.wires if w.target in users), key=_spelt)
    for group in _groups(list(users), wires):
        for name in group:
            with calling(users[name]) as instance:
                instance.enter_initialization()
        fed = [wire for wire in wires if wire.target in group]
        for wire in fed:
            if wire.source not in group:
                _feed(users, wire, bus.values[bus.source(wire).span])
        loop = _in_order([wire for wire in fed if wire.source in group], users)
        given = _solve(loop, users)
        for name in dict.fromkeys([*(wire.source for wire in loop), *group]):
            # Some FMUs compute their outputs only as they leave initialisation.
            _finish(users[name], bus)
            group.remove(name)
            for wire in loop:
                if wire.source == name and wire.target in group:
                    given[wire] = bus.values[bus.source(wire).span].copy()
                    _feed(users, wire, given[wire])
        if late := [w for w in loop if not _agree(given[w], bus.values[bus.source(w).span])]:
            message = (
                f"The initial values are not consistent around the loop through {_listed(late)}: "
                "an output changed as its FMU left initialisation."
            )
            warnings.warn(message, DataWarning, stacklevel=2)


def _finish(instance: Instance, bus: Bus) -> None:
    with calling(instance):
        instance.exit_initialization()
        if signals := bus.outputs(instance.name):
            access = instance.access(signal.variable.name for signal in signals)
            bus.values[positions(signals)] = instance.read(access)


def _groups(names: list[str], wires: Sequence[Wire]) -> list[list[str]]:
    """Return the members that feed each other in a circle, or stand alone, upstream ones first."""
    upstream = {name: {name} for name in names}
    for _ in names:
        for wire in wires:
            upstream[wire.target] |= upstream.get(wire.source, set())
    ordered = sorted(names, key=lambda name: len(upstream[name]))
    groups = [tuple(n for n in names if upstream[n] == upstream[name]) for name in ordered]
    return [list(group) for group in dict.fromkeys(groups)]


def _in_order(wires: list[Wire], users: Mapping[str, UserInstance]) -> list[Wire]:
    """Put each wire after those that its output reads, as far as a loop allows."""

    def awaited(wire: Wire) -> int:
        reads = users[wire.source].reads_at_start
        return sum(w.target == wire.source and reads(wire.output, w.input) for w in left)

    left, ordered = list(wires), []
    while left:
        ordered.append(min(left, key=awaited))
        left.remove(ordered[-1])
    return ordered


def _solve(loop: list[Wire], users: Mapping[str, UserInstance]) -> dict[Wire, NDArray[np.float64]]:
    """Give the inputs in a loop the values that their sources then have, and return these."""
    given: dict[Wire, NDArray[np.float64]] = {}
    for _ in range(len(loop) + 1):
        for wire in loop:
            given[wire] = _output(users, wire)
            _feed(users, wire, given[wire])
        if all(np.array_equal(given[wire], _output(users, wire)) for wire in loop):
            return given
    from scipy.optimize import root

    ends = np.cumsum([given[wire].size for wire in loop])[:-1]

    def outputs(inputs: NDArray[np.float64]) -> NDArray[np.float64]:
        for wire, values in zip(loop, np.split(inputs, ends), strict=True):
            _feed(users, wire, values)
        return np.concatenate([_output(users, wire) for wire in loop])

    guess = np.concatenate([given[wire] for wire in loop])
    for first in (np.where(np.isfinite(guess), guess, 1.0), np.zeros(guess.size)):
        found = root(lambda inputs: outputs(inputs) - inputs, first, tol=1e-13).x
        # Far enough out, even x = x + 1 holds to the tolerance.
        near = np.abs(found).max() <= 1e6 * np.abs(np.nan_to_num(guess)).max()
        if near and _agree(found, outputs(found)):
            return dict(zip(loop, np.split(found, ends), strict=True))
    raise InputError(
        f"No initial values were found that hold around the algebraic loop {_listed(loop)}.\n"
        "Fix: give one of these outputs a start value or a delay in its model, or remove a wire."
    )


def _agree(given: NDArray[np.float64], found: NDArray[np.float64]) -> bool:
    return np.allclose(given, found, TOLERANCE, 1e-6 * TOLERANCE * np.abs(given).max())


def _output(users: Mapping[str, UserInstance], wire: Wire) -> NDArray[np.float64]:
    with calling(users[wire.source]) as source:
        return source.read(source.access([wire.output]))


def _feed(users: Mapping[str, UserInstance], wire: Wire, values: NDArray[np.float64]) -> None:
    with calling(users[wire.target]) as target:
        target.write_ports({wire.input: values * wire.factor + wire.offset})


def _spelt(wire: Wire) -> str:
    return f"{wire.source}.{wire.output} -> {wire.target}.{wire.input}"


def _listed(wires: Sequence[Wire]) -> str:
    return ", ".join(map(_spelt, wires))
