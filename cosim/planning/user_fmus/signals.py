"""`[[add]]` with a CSV file: its columns become the outputs of a player."""

import functools
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Member, System
from cosim.planning.user_fmus.units import Unit
from cosim.scenario.values import file_hash, printable, quoted
from cosim.verdicts import Requirement
from cosim.verdicts.samples import Samples, in_blocks
from fmus.declaration import Component
from fmus.plant.playback import playback_component, played_rows
from orbit.errors import InputError, gathering_warnings, warn
from orbit.maths import Array
from orbit.readers.columns import SECONDS, UTC, row_times, stamp_columns, stated_unit
from orbit.readers.table import Table, read_table
from orbit.time.timescales import Epoch

_ENDINGS = (".csv", ".tsv", ".txt", ".dat")
_TAKEN = ("time", "period", "seed", "noise")
_MOST_ROWS_AT_ONCE = 5
"""A solver writes up to so many rows at an event."""
_INTERPOLATION = re.compile(r"(?i)interp\w*: *(zoh|linear)")
"""How Simulink's Data Inspector marks what a signal does between its rows."""
_FEWEST_SAMPLES = 100
"""A shorter table is taken for a shape that was drawn on purpose, and not for a recording."""
_LONGEST_DROPOUT_S, _MOST_MISSING = 30.0, 0.05
_Played = tuple[Component, dict[str, tuple[Unit, ...]]]
_LAST_READ: dict[str, tuple[object, _Played]] = {}
"""By member: what it was read from, unless with a warning. Each run is planned again on copies."""


def is_signal_file(path: Path) -> bool:
    """Tell a table, packed or not, from an FMU."""
    return path.name.lower().removesuffix(".gz").endswith(_ENDINGS)


def player(
    blank: Member,
    path: Path,
    joined: Mapping[str, object],
    duration_s: float,
    system: System,
    is_wired: bool,
) -> _Played:
    """Return what plays a file for a member, and the unit that the file states for each element.

    `joined` makes vectors of columns, as `ports = { force = ["fx", "fy", "fz"] }`.
    """
    given = system.of_role("ephemeris")[0].parameters
    day, second = np.ravel([given["epoch_day"], given["epoch_second"]]).tolist()
    name, run = blank.name, (Epoch(int(day), second), duration_s, blank.period_s, is_wired)
    source, said = (file_hash(path), dict(joined), run), list[str]()
    if name not in _LAST_READ or _LAST_READ[name][0] != source:
        with gathering_warnings(said):
            played = _read(path, joined, *run)
        _LAST_READ[name] = None if said else source, played
    return _LAST_READ[name][1]


def _read(
    path: Path,
    joined: Mapping[str, object],
    epoch: Epoch,
    duration_s: float,
    period_s: float,
    is_wired: bool,
) -> _Played:
    table = read_table(path, [SECONDS.pattern, UTC.pattern])
    clock, times = row_times(table, epoch)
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
        warn(f"{table.place(0)}: this first row, at {times[0]:.10g} s, is played from 0 s on.")

    outputs, units, levels, marks = [], {}, [], []
    for port, columns in _ports(table, joined, clock).items():
        if len(stated := {stated_unit(table, k) for k in columns}) > 1:
            raise table.header.error(f"the columns of {port} differ in unit", "give them one unit")
        elements = [(k, level) for k in columns for level in _levels(table, k)]
        units[port] = (Unit(unit := printable(stated.pop())),) * len(elements)
        outputs.append((port, unit or "1", len(elements)))
        levels += [level for _, level in elements]
        marks += [_interpolation(table.columns[k].notes) for k, _ in elements]
    rows = np.column_stack([times, *levels])
    if is_wired and not all(marks) and len(table) >= _FEWEST_SAMPLES:
        _check_gaps(table, rows, period_s, duration_s)
    rows = _with_steps(table, clock, rows, np.equal(marks, "zoh"))
    packed = rows.astype("<f8", copy=False).tobytes()
    return playback_component(outputs=json.dumps(outputs), table=packed), units


def played_samples(
    system: System, requirements: Iterable[Requirement]
) -> dict[tuple[str, str], Samples]:
    """Return the rows of each played output that a requirement must be judged on.

    The lines between the rows would pass for data where there is a gap, and lack the power of the
    highest frequencies.
    """
    found = {}
    judged = {
        (*name, each.kind == "spectrum")
        for each in requirements
        for name in (each.derived.operands if each.derived else [(each.member, each.port)])
    }
    for member in system.of_role("added"):
        for port, (times, rows) in played_rows(member.model).items():
            is_judged = (member.name, port, False) in judged and len(times) >= _FEWEST_SAMPLES
            if is_judged or (member.name, port, True) in judged:
                # The row just before a step only repeats the level that ends there.
                kept = np.diff(times, append=np.inf) > 1e-9
                blocks = functools.partial(in_blocks, times[kept], rows[kept])
                found[member.name, port] = Samples(blocks, rows.shape[1], member.period_s)
    return found


def _levels(table: Table, column: int) -> list[Array]:
    """Return the column, or each element of an array that FMPy has written into one cell."""
    size = len(table.sample[0][column].split()) if table.delimiter == "," else 1
    if size < 2 or (np.strings.count(table.cells(column), b" ") != size - 1).any():
        return [table.numbers(column)]
    rest, levels = table.cells(column), []
    for _ in range(size):
        cells, _, rest = np.strings.partition(rest, b" ")
        levels.append(table.numbers(column, cells=cells))
    return levels


def _interpolation(notes: Iterable[str]) -> str:
    return next((found[1].lower() for found in map(_INTERPOLATION.fullmatch, notes) if found), "")


def _check_gaps(table: Table, rows: Array, period_s: float, duration_s: float) -> None:
    """Refuse a recording whose gaps would feed the run with straight lines, and warn of dropouts.

    Only rows at a steady rate show what is missing. A solver's steps vary by design.
    """
    steps = np.diff(rows[:, 0])
    usual = np.median(taken := steps[steps > 0])
    missing = np.diff(rows[:, 0].clip(0, duration_s)) - usual
    gaps = np.flatnonzero(missing > 0.75 * max(usual, period_s))
    if not len(gaps) or np.mean(np.abs(taken - usual) < usual / 4) < 0.5:
        return
    # Many programs write no rows while a signal keeps its level.
    lost = missing[gaps] * (rows[gaps, 1:] != rows[gaps + 1, 1:]).any(axis=1)
    row = gaps[np.argmax(lost)]
    cause = f"rows are missing from {rows[row, 0]:.10g} s to this one at {rows[row + 1, 0]:.10g} s"
    cause += f", and in {len(gaps) - 1} more places" * (len(gaps) > 1)
    if lost.max() > max(_LONGEST_DROPOUT_S, 3.5 * usual) or lost.sum() > _MOST_MISSING * duration_s:
        raise table.place(row + 1).error(
            f"{cause}, so straight lines would stand in for {lost.sum():.6g} s of a wired signal",
            'fill the gaps; if the lines are meant, write "Interp: linear" under each heading',
        )
    warn(f"{table.place(row + 1)}: {cause}. A straight line bridges each gap.")


def _with_steps(table: Table, clock: int, rows: Array, held: NDArray[np.bool_]) -> Array:
    """Return rows at rising times. A step becomes two rows that no tick falls between.

    Rows at one time are a step from the first to the last. A `held` column steps at every row.
    """
    times = rows[:, 0]
    if np.diff(times).all() and not held.any():
        return rows
    # Solvers place an event a fraction of a nanosecond after its time.
    instants, first, count = np.unique(times.round(9), return_index=True, return_counts=True)
    before, after = rows[first], rows[first + count - 1]
    is_blurred = (count > _MOST_ROWS_AT_ONCE) & (before != after).any(axis=1)
    fix = "save the times with more digits; a spreadsheet may have rounded them"
    table.check(clock, ~np.repeat(is_blurred, count), "as are too many rows for a step", fix)
    before[1:, 1:][:, held] = after[:-1, 1:][:, held]
    before[:, 0], after[:, 0] = np.nextafter(instants, -np.inf), instants
    return np.stack([before, after], axis=1).reshape(-1, rows.shape[1])


def _ports(table: Table, joined: Mapping[str, object], clock: int) -> dict[str, list[int]]:
    """Return the columns of each output. `force[1]` and `force[2]` are one, named force."""
    ports = {}
    for port, stated in joined.items():
        if _identifier(port) != port or not (names := listed_names(stated)):
            raise InputError(
                f"ports.{printable(port)} is {quoted(stated)}, which cannot be an output.\n"
                'Fix: write it like ports = { force = ["fx", "fy", "fz"] }.'
            )
        ports[port] = [table.position(name) for name in names]
    used = {clock, *stamp_columns(table)}.union(*ports.values())
    vectors: dict[str, list[tuple[int, int]]] = {}
    for k in (k for k in table.numeric_columns() if k not in used):
        heading = table.columns[k].name
        element = re.fullmatch(r"(.*?)\s*[\[(](?::,)?(\d{1,6})[\])]", heading)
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
        raise table.header.error("there is no column of numbers beside the time", "add one")
    return ports


def listed_names(stated: object) -> list[str]:
    """Return the name or names that an entry of `ports` gives; none if it is anything else."""
    names = stated if isinstance(stated, list) else [stated]
    return [*map(str, names)] if all(isinstance(name, str) for name in names) else []


def _identifier(heading: str) -> str:
    """Return a name that FMI and the results can hold: `sat1/thrust` gives sat1_thrust."""
    name = re.sub(r"\W+", "_", heading, flags=re.ASCII).strip("_")[:64]
    return name if name[:1].isalpha() and name not in _TAKEN else f"signal_{name}".rstrip("_")
