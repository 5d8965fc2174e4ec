"""`export --flight-code`: a GNC unit's C, with all that a software team needs to take it over."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cosim.planning.planner import plan
from cosim.planning.system import Member, Probe, System
from cosim.scenario import Scenario
from cosim.simulation.flight_library import start_values_of
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import open_master
from cosim.simulation.operating_points import changed
from cosim.simulation.targets.programs import server_files
from fmus.toolchain.build import Say
from fmus.toolchain.layout import Role, lay_out
from fmus.toolchain.native.library import FLIGHT_FLAGS, Library
from fmus.toolchain.native.resources import PROCESSORS, Resources, resources_of
from fmus.toolchain.native.unit import member_names
from orbit.errors import warn
from orbit.maths import Array

ENTRIES = ("include", "src", "test", "link", "interface.csv", "README.md")
"""What the export puts in its folder."""
LONGEST_FLIGHT_S = 3 * 3600.0
"""NGGM has by then reached science mode from a tumble."""
TUMBLE = {
    "spacecraft.start_attitude": (2.0, 1.0, -1.5),
    "spacecraft.start_rate": tuple(map(math.radians, (0.6, 0.6, 0.53))),
}
"""One degree a second, from far off the mission's attitude."""
_WINDOW_TICKS = 100
_HERE = Path(__file__).parent


def flight_code_files(
    scenario: Scenario, system: System, library: Library, say: Say
) -> tuple[dict[str, str], dict[str, Resources]]:
    """Return the export's texts by path, and what the library needs on each processor."""
    units = system.of_role("gnc")
    notes = [
        f"The flight code leaves out {member.name}, which runs beside the GNC unit. An export "
        "without --flight-code has it as an FMU, with its C."
        for member in system.of_role("unloading")
    ]
    for note in notes:
        warn(note)
    files = {**library.files, "interface.csv": _interface(units)}
    files |= {f"link/{name}": text for name, text in server_files(library).items()}
    files |= _tests(scenario, system, say)
    if say:
        say(f"Compiling the library for {', '.join(PROCESSORS)}; the result is cached")
    with ThreadPoolExecutor() as pool:
        measured = pool.map(lambda processor: resources_of(library, processor), PROCESSORS)
        resources = dict(zip(PROCESSORS, measured, strict=True))
    return files | {"README.md": _report(library, resources, notes)}, resources


def summary_table(resources: Mapping[str, Resources]) -> str:
    """Return each processor's figures as a table in Markdown."""
    heading = "Processor", "Code, kB", "RAM, kB", "Stack, kB", "Bound on a tick's instructions"
    rows = [
        (name, *(f"{size / 1000:.1f}" for size in (r.code, r.ram, r.stack)), r.tick_instructions)
        for name, r in resources.items()
    ]
    return _markdown(heading, rows)


def _tests(scenario: Scenario, system: System, say: Say) -> dict[str, str]:
    first = system.of_role("gnc")[0]
    members = member_names(slots := lay_out(first.model))

    def headings(*roles: Role) -> list[str]:
        return [
            f"{slot.role}.{members[name]}" + f"[{k}]" * (slot.variable.size > 1)
            for name, slot in slots.items()
            if slot.role in roles
            for k in range(slot.variable.size)
        ]

    files = {"test/self_test.c": (_HERE / "self_test.c").read_text(encoding="utf-8")}
    defined: dict[str, object] = {"VECTOR_PARAMETERS": f"{first.name}_parameters"}
    defined["VECTOR_STATES"] = len(headings("state"))
    for flight, flown in (("nominal", system), ("tumble", plan(changed(scenario, TUMBLE)).system)):
        if say:
            say(f"Flying the test vectors: {flight}")
        unit = flown.of_role("gnc")[0]
        recording = record(flown, unit, min(scenario["duration"], LONGEST_FLIGHT_S), say)
        ticks, states = _vectors(recording, unit)
        files[f"test/{flight}.csv"] = _csv(["tick", *headings("input", "output")], ticks)
        files[f"test/{flight}_states.csv"] = _csv(["tick", *headings("output", "state")], states)
        defined[f"{flight.upper()}_TICKS"] = len(ticks)
    lines = (f"#define {name} {value}\n" for name, value in defined.items())
    return files | {"test/vectors.h": "".join(["/* What the vectors hold. */\n", *lines])}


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
                rows = master.advance(stride * window)
                chunks.append({probe: rows[probe].copy() for probe in rows})
                saved.append(master.read(unit.name, *kept))
        except Breakdown as breakdown:
            if not chunks:
                raise
            warn(f"The test vectors end early: {breakdown}")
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


def _telling_windows(recording: Recording, unit: Member) -> list[int]:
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


def _vectors(recording: Recording, unit: Member) -> tuple[list[list[float]], ...]:
    """Return the rows of the ticks in the telling windows, and of the states after each gap."""
    size, windows = recording.window, _telling_windows(recording, unit)
    ticks = np.concatenate([np.arange(window * size, (window + 1) * size) for window in windows])
    resumed = np.array([w for w in windows if w and w - 1 not in windows], dtype=int)
    return (
        np.column_stack([ticks, recording.inputs[ticks], recording.outputs[ticks]]).tolist(),
        np.column_stack([resumed * size, recording.saved[resumed]]).tolist(),
    )


def _interface(units: Sequence[Member]) -> str:
    slots = lay_out(units[0].model)
    members, starts = member_names(slots), [start_values_of(unit) for unit in units]
    heading = "role", "member", "fmu_name", "size", "unit", "minimum", "maximum", "description"
    rows = [
        (
            *(role, members[name], name, variable.size, variable.unit),
            *(x if math.isfinite(x) else "" for x in (variable.minimum, variable.maximum)),
            variable.description,
            "; ".join(f"{value}: {label}" for value, label in variable.labels),
            *(" ".join(map(repr, values[span].tolist())) for values in starts),
        )
        for name, (variable, role, _, span) in slots.items()
    ]
    return _csv([*heading, "meanings", *(f"start_{unit.name}" for unit in units)], rows)


def _report(library: Library, resources: Mapping[str, Resources], notes: Sequence[str]) -> str:
    functions = dict.fromkeys(name for each in resources.values() for name in each.instructions)
    bounds = [each.instructions for each in resources.values()]
    rows = [(f"`{name}`", *(each.get(name, 0) for each in bounds)) for name in functions]
    options = (f"- {name}: `{' '.join(flags)}`" for name, flags in PROCESSORS.items())
    template = (_HERE / "flight_code.md").read_text(encoding="utf-8")
    return template.format(
        description=library.component.description,
        notes="".join(f"{note}\n\n" for note in notes),
        lines=sum(text.count("\n") for text in library.files.values()),
        model_hash=library.model_hash,
        flags=" ".join(FLIGHT_FLAGS),
        processors="\n".join(options),
        summary=summary_table(resources),
        functions=_markdown(("Function", *resources), rows),
    )


def _markdown(heading: Sequence[str], rows: Iterable[Sequence[str | int | None]]) -> str:
    def cell(value: str | int | None) -> str:
        return "unknown" if value is None else value if isinstance(value, str) else f"{value:,}"

    table = [list(heading), *([*map(cell, row)] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in table)


def _csv(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([heading, *rows])
    return text.getvalue()
