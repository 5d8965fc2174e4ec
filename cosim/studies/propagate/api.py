"""`cosim.propagate`."""

import datetime
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cosim.studies.propagate import request, writers
from cosim.studies.propagate.flight import fly
from cosim.studies.propagate.request import Amount, File
from orbit.errors import InputError
from orbit.spacecraft.body import Spacecraft
from orbit.time.timescales import Epoch

_NGGM = Spacecraft()


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A propagated orbit in GCRS, a row for each time."""

    epoch: str
    """UTC, in ISO 8601."""
    time: NDArray[np.float64]
    """Elapsed SI seconds since the epoch."""
    position: NDArray[np.float64]
    """m"""
    velocity: NDArray[np.float64]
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
    for option, value, needs in (
        ("--mass", mass, ("drag", "srp")),
        ("--area", area, ("drag", "srp")),
        ("--drag-coefficient", drag_coefficient, ("drag",)),
        ("--space-weather", space_weather, ("drag",)),
        ("--reflectivity", reflectivity, ("srp",)),
    ):
        if value is not None and not set(needs) & set(chosen):
            raise InputError(
                f"{option} has no effect with --forces {','.join(chosen)}.\n"
                f"Fix: add {' or '.join(needs)} to the forces, or leave the option out."
            )
    body = request.Body(
        *(
            default if value is None else request.positive(option, value, unit)
            for option, value, unit, default in (
                ("--mass", mass, "kg", _NGGM.mass),
                ("--area", area, "m2", _NGGM.area[0]),
                ("--drag-coefficient", drag_coefficient, "1", _NGGM.drag_coefficient),
                ("--reflectivity", reflectivity, "1", _NGGM.reflectivity),
            )
        )
    )
    if out is not None:
        writers.check_target(Path(out), (file, gravity, space_weather))
    start = request.read_start(file, state, epoch, satellite)
    field = request.read_field(gravity, degree, start[1], "tides" in chosen)
    source, field_name = str(file or "--state"), Path(gravity or "EGM2008").name
    flight = request.prepare(source, start, *spans, chosen, field, field_name, body, space_weather)

    kept: list[NDArray[np.float64]] = []

    def blocks() -> Iterator[NDArray[np.float64]]:
        for block in fly(flight, say):
            if keep_rows:
                kept.append(block)
            else:
                kept[:] = [block[-1:]]
            yield block

    if out is not None:
        writers.write(Path(out), flight, blocks())
    else:
        for _ in blocks():
            pass
    rows = np.concatenate(kept)
    return Trajectory(flight.epoch.isoformat(), rows[:, 0], rows[:, 1:4], rows[:, 4:])
