"""Test vectors for the flight code: what a GNC unit read and wrote in a simulated flight."""

import dataclasses
import functools
import math
import warnings
from typing import NamedTuple

import numpy as np

from cosim.planning.system import Member, Probe, System
from cosim.simulation.flight_library import start_values_of
from cosim.simulation.master.base import Breakdown
from cosim.simulation.master.opening import open_master
from fmus.declaration import Component
from fmus.toolchain.build import Say
from fmus.toolchain.layout import flatten, lay_out
from orbit.errors import DataWarning
from orbit.maths import Array

_WINDOW_TICKS = 100
_WINDOWS_PER_CHUNK = 60


class Recording(NamedTuple):
    """A unit's flight from time zero, in windows that start when all its tasks begin a cycle."""

    inputs: Array
    outputs: Array
    """Both have a row for each tick. The outputs are those at its end."""
    saved: Array
    """The outputs and then the states, at the start of each window."""
    window: int
    """In ticks."""


def record(system: System, unit: Member, duration_s: float, say: Say = None) -> Recording:
    """Fly the system as a run does. If it breaks down, keep the whole windows until then."""
    model, stride = unit.model, system.ticks_per_period(unit)
    cycle = math.lcm(*(task.every for task in model.tasks))
    window = cycle * math.ceil(_WINDOW_TICKS / cycle)
    opened = _with_states_published(model)
    members = (dataclasses.replace(m, model=opened) if m is unit else m for m in system.members)
    wires = {wire.input: wire for wire in system.wires if wire.target == unit.name}
    read = {port: Probe(wire.source, wire.output, stride) for port, wire in wires.items()}
    written = [Probe(unit.name, port.name, stride) for port in model.outputs]
    saved = [Probe(unit.name, port.name, stride * window) for port in opened.outputs]
    probes = list(dict.fromkeys([*read.values(), *written, *saved]))
    # The last tick's outputs show at the start of the next.
    last = stride * (max(round(duration_s / unit.period_s) // window, 1) * window + 1)
    chunks = []
    with open_master(System(tuple(members), system.wires), probes, say=say) as master:
        try:
            while master.tick < last:
                rows = master.advance(min(stride * window * _WINDOWS_PER_CHUNK, last - master.tick))
                chunks.append({probe: rows[probe].copy() for probe in probes})
        except Breakdown as breakdown:
            if breakdown.time_s <= (window + 1) * unit.period_s:
                raise
            warnings.warn(f"The test vectors end early: {breakdown}", DataWarning, stacklevel=2)
            chunks.append(breakdown.rows)
    flown = {probe: np.vstack([rows[probe] for rows in chunks if rows]) for probe in probes}
    ticks = (len(flown[written[0]]) - 1) // window * window
    slots, starts = lay_out(model), start_values_of(unit)

    def column(name: str) -> Array:
        if name not in wires:
            return np.tile(starts[slots[name].span], (ticks, 1))
        wire, values = wires[name], flown[read[name]][:ticks]
        plain = (wire.factor, wire.offset) == (1, 0)
        return values if plain else values * np.array(wire.factor) + np.array(wire.offset)

    return Recording(
        np.hstack([column(port.name) for port in model.inputs]),
        np.hstack([flown[probe][1 : ticks + 1] for probe in written]),
        np.hstack([flown[probe][: ticks // window] for probe in saved]),
        window,
    )


@functools.lru_cache(maxsize=1)
def _with_states_published(model: Component) -> Component:
    outputs = *model.outputs, *flatten(model.states)
    return dataclasses.replace(model, outputs=outputs, states=(), recipe=None)


def telling_windows(recording: Recording, unit: Member) -> list[int]:
    """Return the first and last windows, each in which a mode or a flag is new, and the next."""
    ports = unit.model.outputs
    discrete = [bool(port.labels) or port.kind == "saturation" for port in ports]
    columns = recording.outputs[:, np.repeat(discrete, [port.size for port in ports])]
    new = {
        int(tick) // recording.window
        for column in columns.T
        for tick in np.unique(column, return_index=True)[1]
    }
    last = len(recording.saved) - 1
    return sorted({0, last, *new, *(min(window + 1, last) for window in new)})


def tables(recording: Recording, windows: list[int]) -> tuple[Array, Array]:
    """Return the rows of the ticks in some windows, and those of the states after each gap."""
    size = recording.window
    ticks = np.concatenate([np.arange(window * size, (window + 1) * size) for window in windows])
    resumed = np.array([w for w in windows if w and w - 1 not in windows], dtype=int)
    return (
        np.column_stack([ticks, recording.inputs[ticks], recording.outputs[ticks]]),
        np.column_stack([resumed * size, recording.saved[resumed]]),
    )
