"""`cosim.propagate`: fly one orbit, and sample it at the times asked for."""

import collections
import datetime
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cosim.planning.system import Probe
from cosim.simulation.master.base import Breakdown
from cosim.simulation.master.opening import open_master
from cosim.studies.propagate import request, writers
from cosim.studies.propagate.request import Amount, File, Request
from orbit.maths import Array
from orbit.time.timescales import Epoch

_CHUNK_TICKS = 20_000
_CHUNK_ROWS = 100_000
_SAME_TIME_S = 1e-7


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A propagated orbit in GCRS, a row for each time."""

    epoch: str
    """UTC, in ISO 8601."""
    time: Array
    """Elapsed SI seconds since the epoch."""
    position: Array
    """m"""
    velocity: Array
    """m/s"""


def propagate(
    file: File | None = None,
    *,
    state: str | ArrayLike | None = None,
    epoch: str | datetime.date | Epoch | None = None,
    satellite: str | None = None,
    duration: Amount,
    step: Amount = 60.0,
    degree: int | None = None,
    gravity: File | None = None,
    forces: str | Sequence[str] = "gravity,sunmoon",
    mass: Amount | None = None,
    area: Amount | None = None,
    drag_coefficient: Amount | None = None,
    reflectivity: Amount | None = None,
    space_weather: File | None = None,
    out: File | None = None,
    keep_rows: bool = True,
    say: Callable[[str], None] | None = None,
) -> Trajectory:
    """Fly one satellite without thrust. The options are those of `dragfree propagate`.

    Start from an orbit `file`, or from a GCRS `state` in m and m/s at a UTC `epoch`.
    A quantity is a number in SI units or a text such as "24 h". `out`, if given, is a .csv or
    .oem file. With `keep_rows=False` only the last row is returned, and memory stays flat.
    `say` hears of any FMU that has to be built first.

    Raises `InputError` for bad input, and `RunError` if the orbit re-enters.

        orbit = cosim.propagate("gracefo.tle", duration="6 h", degree=70)
    """
    spans = request.positive("--duration", duration, "s"), request.positive("--step", step, "s")
    chosen = request.read_forces(forces)
    body = request.read_body((mass, area, drag_coefficient, reflectivity), chosen)
    request.is_used("--space-weather", space_weather, ("drag",), chosen)
    start = request.read_start(file, state, epoch, satellite)
    field = request.read_field(gravity, degree, start[1], "tides" in chosen)
    source, field_name = str(file or "--state"), Path(gravity or "EGM2008").name
    flight = request.prepare(source, start, *spans, chosen, field, field_name, body, space_weather)

    kept: list[Array] = []

    def blocks() -> Iterator[Array]:
        for block in _fly(flight, say):
            if keep_rows:
                kept.append(block)
            else:
                kept[:] = [block[-1:]]
            yield block

    if out is None:
        collections.deque(blocks(), maxlen=0)
    else:
        with writers.claimed_target(Path(out), (file, gravity, space_weather)):
            writers.write(Path(out), flight, blocks())
    rows = np.concatenate(kept)
    return Trajectory(flight.epoch.isoformat(), rows[:, 0], rows[:, 1:4], rows[:, 4:])


def _fly(request: Request, say: Callable[[str], None] | None) -> Iterator[Array]:
    """Yield blocks of rows (time, position, velocity): one each step, and one at the very end.

    If the flight breaks, the rows up to then come first, and `Breakdown` is raised after them.
    """
    system, duration, step = request.system, request.duration_s, request.step_s
    tick_s = system.tick_s
    probes = [Probe("orbit1", port) for port in ("position", "velocity", "acceleration")]
    probes += [Probe(member.name, "push") for member in system.of_role("plant")]
    last_row = max(math.ceil(duration / step - min(_SAME_TIME_S / step, 1e-3)), 1)
    ticks = max(math.ceil((duration - _SAME_TIME_S) / tick_s), 1)
    chunk = max(min(_CHUNK_TICKS, int(_CHUNK_ROWS * step / tick_s)), 1)

    row = 0
    with open_master(system, probes, say=say) as master:
        while master.tick < ticks:
            start_s, broken = master.tick * tick_s, None
            try:
                blocks = master.advance(min(chunk, ticks - master.tick))
                samples = [np.vstack([blocks[p], master.read(p.member, p.port)]) for p in probes]
            except Breakdown as breakdown:
                broken, samples = breakdown, [breakdown.rows[probe] for probe in probes]
            position, velocity, *accelerations = samples
            end_s = start_s + (len(position) - 1) * tick_s + _SAME_TIME_S
            stop = last_row + 1 if end_s >= duration else min(int(end_s / step) + 1, last_row)
            if stop > row and len(position):
                numbers = np.arange(row, stop)
                times = np.where(numbers < last_row, numbers * step, duration)
                acceleration = np.sum(accelerations, axis=0)
                states = _between(position, velocity, acceleration, tick_s, times - start_s)
                yield np.column_stack([times, *states])
                row = stop
            if broken:
                raise broken


def _between(
    position: Array,
    velocity: Array,
    acceleration: Array,
    tick_s: float,
    times: Array,
) -> tuple[Array, Array]:
    """Return position and velocity on Hermite's quintic between the ticks, exact at each tick."""
    left = np.minimum((times / tick_s).astype(int), len(position) - 1)
    right = np.minimum(left + 1, len(position) - 1)
    t = (times - left * tick_s)[:, None]
    r, v, a = position[left], velocity[left], acceleration[left]
    # What the parabola from the left tick misses at the right one.
    in_position = position[right] - r - tick_s * (v + tick_s / 2 * a)
    in_velocity = tick_s * (velocity[right] - v - tick_s * a)
    in_acceleration = tick_s**2 / 2 * (acceleration[right] - a)
    c3 = 10 * in_position - 4 * in_velocity + in_acceleration
    c4 = -15 * in_position + 7 * in_velocity - 2 * in_acceleration
    c5 = 6 * in_position - 3 * in_velocity + in_acceleration
    u = t / tick_s
    return (
        r + t * (v + t / 2 * a) + u**3 * (c3 + u * (c4 + u * c5)),
        v + t * a + u**2 * (3 * c3 + u * (4 * c4 + u * 5 * c5)) / tick_s,
    )
