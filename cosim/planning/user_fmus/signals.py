"""`[[add]]` with a CSV file: its columns become the outputs of a player."""

import json
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cosim.planning.system import Member
from cosim.planning.user_fmus.units import Unit
from cosim.scenario.values import printable, quoted
from fmus.plant.playback import playback_component
from orbit.errors import DataWarning, InputError
from orbit.readers.table import Table, read_table

_ENDINGS = (".csv", ".tsv", ".txt", ".dat")
_TAKEN = ("time", "period", "seed", "noise")


def is_signal_file(path: Path) -> bool:
    """Tell a table, packed or not, from an FMU."""
    return path.name.lower().removesuffix(".gz").endswith(_ENDINGS)


def player(
    name: str, path: Path, joined: Mapping[str, object], period_s: float, duration_s: float
) -> tuple[Member, dict[str, Unit]]:
    """Return the member that plays a file, and the unit that the file states for each output.

    `joined` makes vectors of columns, as `ports = { force = ["fx", "fy", "fz"] }`.
    """
    table = read_table(path, ["time_s"])
    times = table.numbers("time_s")
    table.check_rising("time_s", times)
    if len(table) < 2 or times[-1] < duration_s - period_s * 1.001:
        raise table.place(-1).error(
            f"the signals end at {times[-1]:.10g} s, but the run lasts {duration_s:.10g} s",
            "add rows up to its end, or shorten duration",
        )
    if times[0] >= duration_s:
        raise table.place(0).error(
            f"the signals start at {times[0]:.10g} s, after the run", "count time_s from the epoch"
        )
    if times[0] > period_s:
        message = f"{table.place(0)}: this first row, at {times[0]:.10g} s, is played from 0 s on."
        warnings.warn(message, DataWarning, stacklevel=2)

    ports, units = _ports(table, joined), {}
    for port, columns in ports.items():
        if len(stated := {table.columns[k].unit for k in columns}) > 1:
            raise table.header.error(f"the columns of {port} differ in unit", "give them one unit")
        units[port] = Unit(printable(stated.pop()))
    outputs = [(port, units[port].name or "1", len(columns)) for port, columns in ports.items()]
    levels = [table.numbers(k) for columns in ports.values() for k in columns]
    rows = np.column_stack([times, *levels]).astype("<f8")
    model = playback_component(outputs=json.dumps(outputs), table=rows.tobytes())
    return Member(name, model, period_s), units


def _ports(table: Table, joined: Mapping[str, object]) -> dict[str, list[int]]:
    """Return the columns of each output. `force[1]` and `force[2]` are one, named force."""
    free = [k for k in table.numeric_columns() if not table.columns[k].is_called("time_s")]
    ports = {}
    for port, stated in joined.items():
        if _identifier(port) != port or not (names := listed_names(stated)):
            raise InputError(
                f"ports.{printable(port)} is {quoted(stated)}, which cannot be an output.\n"
                'Fix: write it like ports = { force = ["fx", "fy", "fz"] }.'
            )
        ports[port] = [table.position(name) for name in names]
    used = {k for columns in ports.values() for k in columns}
    vectors: dict[str, list[tuple[int, int]]] = {}
    for k in (k for k in free if k not in used):
        heading = table.columns[k].name
        element = re.fullmatch(r"(.*?)\s*\[(\d{1,6})\]", heading)
        name, number = (element[1], int(element[2])) if element else (heading, 1)
        vectors.setdefault(_identifier(name), []).append((number, k))
    for port, elements in vectors.items():
        numbers, columns = zip(*sorted(elements), strict=True)
        if port in ports or numbers not in (tuple(range(n, n + len(numbers))) for n in (0, 1)):
            raise table.header.error(
                f"the column {port} is there twice, or lacks an element",
                f"name each once, and a vector's elements {port}[1], {port}[2] and so on",
            )
        ports[port] = list(columns)
    if not ports:
        raise table.header.error("there is no column of numbers beside time_s", "add one")
    return ports


def listed_names(stated: object) -> list[str]:
    """Return the name or names that an entry of `ports` gives; none if it is anything else."""
    names = stated if isinstance(stated, list) else [stated]
    return [*map(str, names)] if all(isinstance(name, str) for name in names) else []


def _identifier(heading: str) -> str:
    """Return a name that FMI and the results can hold: `sat1/thrust` gives sat1_thrust."""
    name = re.sub(r"\W+", "_", heading, flags=re.ASCII).strip("_")[:64]
    return name if name[:1].isalpha() and name not in _TAKEN else f"signal_{name}".rstrip("_")
