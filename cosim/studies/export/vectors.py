"""Test vectors for the flight code: what a GNC unit read and wrote in a simulated flight."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from cosim.planning.system import Member, Probe, System
from cosim.simulation.flight_library import start_values_of
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import open_master
from fmus.toolchain.build import Say
from fmus.toolchain.layout import lay_out
from orbit.errors import DataWarning
from orbit.maths import Array

_WINDOW_TICKS = 100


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
    slots, starts = lay_out(model), start_values_of(unit)
    kept = [name for name, slot in slots.items() if slot.role in ("output", "state")]
    wires = {wire.input: wire for wire in system.wires if wire.target == unit.name}
    read = {port: Probe(wire.source, wire.output, stride) for port, wire in wires.items()}
    written = [Probe(unit.name, port.name, stride) for port in model.outputs]
    chunks = []
    with open_master(system, [*read.values(), *written], say=say) as master:
        saved = [master.read(unit.name, *kept)]
        try:
            for _ in range(max(round(duration_s / unit.period_s) // window, 1)):
                chunks.append(
                    {p: rows.copy() for p, rows in master.advance(stride * window).items()}
                )
                saved.append(master.read(unit.name, *kept))
        except Breakdown as breakdown:
            if not chunks:
                raise
            warnings.warn(f"The test vectors end early: {breakdown}", DataWarning, stacklevel=2)
    flown = {probe: np.vstack([rows[probe] for rows in chunks]) for probe in chunks[0]}

    def column(name: str) -> Array:
        if name not in wires:
            return np.tile(starts[slots[name].span], (window * len(chunks), 1))
        wire, values = wires[name], flown[read[name]]
        plain = (wire.factor, wire.offset) == (1, 0)
        return values if plain else values * np.array(wire.factor) + np.array(wire.offset)

    # A tick's outputs show at the start of the next.
    shown = np.hstack([flown[probe] for probe in written])
    outputs = np.vstack([shown[1:], saved[-1][: shown.shape[1]]])
    inputs = np.hstack([column(port.name) for port in model.inputs])
    return Recording(inputs, outputs, np.array(saved[:-1]), window)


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


def tables(recording: Recording, windows: list[int]) -> tuple[list[list[float]], ...]:
    """Return the rows of the ticks in some windows, and those of the states after each gap."""
    size = recording.window
    ticks = np.concatenate([np.arange(window * size, (window + 1) * size) for window in windows])
    resumed = np.array([w for w in windows if w and w - 1 not in windows], dtype=int)
    return (
        np.column_stack([ticks, recording.inputs[ticks], recording.outputs[ticks]]).tolist(),
        np.column_stack([resumed * size, recording.saved[resumed]]).tolist(),
    )
