"""`cosim.propagate`: fly one orbit, and sample it at the times asked for."""

import collections
import datetime
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cosim.planning.system import Probe, System
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import open_master
from cosim.studies.propagate import request
from cosim.studies.propagate.request import Amount, File
from cosim.studies.propagate.writers import Writer
from fmus.toolchain.build import Say
from orbit.errors import InputError
from orbit.maths import Array
from orbit.time.timescales import Epoch

MAX_ROWS = 50_000_000
_CHUNK_TICKS, _CHUNK_ROWS = 20_000, 100_000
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
    say: Say = None,
) -> Trajectory:
    """Fly one satellite without thrust. The options are those of `dragfree propagate`.

    Start from an orbit `file`, or from a GCRS `state` in m and m/s at a UTC `epoch`.
    A quantity is a number in SI units or a text such as "24 h". `out`, if given, is a .csv or
    .oem file. With `keep_rows=False` only the last row is returned, and memory stays flat.
    `say` hears of any FMU that has to be built first.

    Raises `InputError` for bad input, and `RunError` if the orbit re-enters.

        orbit = cosim.propagate("gracefo.tle", duration="6 h", degree=70)
    """
    duration_s = request.positive("--duration", duration, "s")
    step_s = request.positive("--step", step, "s")
    if duration_s / step_s > MAX_ROWS:
        fix = "lengthen the step or shorten the duration"
        cause = f"which makes more than {MAX_ROWS:,} rows"
        raise InputError(f"--step is {step_s:g} s, {cause}.\nFix: {fix}.")
    chosen = request.read_forces(forces)
    sphere = request.read_sphere((mass, area, drag_coefficient, reflectivity), chosen)
    has_drag = request.is_used("--space-weather", space_weather, ("drag",), chosen)
    start = request.read_start(file, state, epoch, satellite)
    field = request.read_field(gravity, degree, start.epoch, "tides" in chosen)
    request.check_reach(str(file or "--state"), start, duration_s, chosen)
    model = field if gravity else field.degree
    system = request.wired(start, duration_s, model, chosen, sphere, space_weather)

    kept = collections.deque[Array](maxlen=None if keep_rows else 1)

    def blocks() -> Iterator[Array]:
        for block in _fly(system, duration_s, step_s, say):
            kept.append(block if keep_rows else block[-1:])
            yield block

    if out is None:
        collections.deque(blocks(), maxlen=0)
    else:
        notes = {"forces": ",".join(chosen), "gravity_model": Path(gravity or "EGM2008").name}
        notes |= {name: f"{value:g}" for name, value in {"degree": field.degree, **sphere}.items()}
        notes |= {"space_weather": Path(space_weather or "packaged").name} if has_drag else {}
        # A satellite moves 8 mm in a microsecond, so rounder stamps are used only where exact.
        exact = all(abs(t - round(t, 6)) < 1e-10 for t in (start.epoch.second, step_s, duration_s))
        writer = Writer(Path(out), start, notes, 6 if exact else 9)
        writer.write(blocks(), (file, gravity, space_weather))
    rows = np.concatenate(kept)
    return Trajectory(start.epoch.isoformat(), rows[:, 0], rows[:, 1:4], rows[:, 4:])


def _fly(system: System, duration: float, step: float, say: Say) -> Iterator[Array]:
    """Yield blocks of rows (time, position, velocity): one each step, and one at the very end.

    If the flight breaks, the rows up to then come first, and `Breakdown` is raised after them.
    """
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
                motion = np.array([position, velocity, sum(accelerations)])
                yield np.column_stack([times, *_between(motion, tick_s, times - start_s)])
                row = stop
            if broken:
                raise broken


def _between(motion: Array, tick_s: float, times: Array) -> tuple[Array, Array]:
    """Return position and velocity on Hermite's quintic through these and the accelerations."""
    left = np.minimum((times / tick_s).astype(int), motion.shape[1] - 1)
    (r, v, a), right = motion[:, left], motion.take(left + 1, axis=1, mode="clip")
    # What the parabola from the left tick misses at the right one, in units of ticks.
    miss = right[0] - r - tick_s * (v + tick_s / 2 * a), right[1] - v - tick_s * a, right[2] - a
    weights = np.array([[10, -4, 0.5], [-15, 7, -1], [6, -3, 0.5]]) * tick_s ** np.arange(3)
    c3, c4, c5 = np.einsum("ij,jnk->ink", weights, miss)
    t = (times - left * tick_s)[:, None]
    u = t / tick_s
    position = r + t * (v + t / 2 * a) + u**3 * (c3 + u * (c4 + u * c5))
    return position, v + t * a + u**2 * (3 * c3 + u * (4 * c4 + u * 5 * c5)) / tick_s
