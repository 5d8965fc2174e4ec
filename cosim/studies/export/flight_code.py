"""`export --flight-code`: a GNC unit's C, with all that a software team needs to take it over."""

import csv
import io
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cosim.planning.planner import plan
from cosim.planning.system import Member, System
from cosim.scenario import Scenario
from cosim.simulation.flight_library import start_values_of
from cosim.simulation.operating_points import changed
from cosim.simulation.targets.programs import server_files
from cosim.studies.export import vectors
from fmus.toolchain.build import Say
from fmus.toolchain.layout import Role, lay_out
from fmus.toolchain.native.library import FLIGHT_FLAGS, Library
from fmus.toolchain.native.resources import PROCESSORS, Resources, resources_of
from fmus.toolchain.native.unit import member_names
from orbit.errors import DataWarning

ENTRIES = ("include", "src", "test", "link", "interface.csv", "README.md")
"""What the export puts in its folder."""
LONGEST_FLIGHT_S = 3 * 3600.0
"""NGGM has by then reached science mode from a tumble."""
TUMBLE = {
    "spacecraft.start_attitude": (2.0, 1.0, -1.5),
    "spacecraft.start_rate": tuple(map(math.radians, (0.6, 0.6, 0.53))),
}
"""One degree a second, from far off the mission's attitude."""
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
        warnings.warn(note, DataWarning, stacklevel=3)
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
    defined = {
        "VECTOR_PARAMETERS": f"{first.name}_parameters",
        "VECTOR_STATES": len(headings("state")),
    }
    for flight, flown in (("nominal", system), ("tumble", plan(changed(scenario, TUMBLE)).system)):
        if say:
            say(f"Flying the test vectors: {flight}")
        unit = flown.of_role("gnc")[0]
        recording = vectors.record(flown, unit, min(scenario["duration"], LONGEST_FLIGHT_S), say)
        ticks, states = vectors.tables(recording, vectors.telling_windows(recording, unit))
        files[f"test/{flight}.csv"] = _csv(["tick", *headings("input", "output")], ticks)
        files[f"test/{flight}_states.csv"] = _csv(["tick", *headings("output", "state")], states)
        defined[f"{flight.upper()}_TICKS"] = len(ticks)
    lines = (f"#define {name} {value}\n" for name, value in defined.items())
    return files | {"test/vectors.h": "".join(["/* What the vectors hold. */\n", *lines])}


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
    rows = [
        (f"`{f}`", *(each.instructions.get(f, 0) for each in resources.values())) for f in functions
    ]
    template = (_HERE / "flight_code.md").read_text(encoding="utf-8")
    return template.format(
        description=library.component.description,
        notes="".join(f"{note}\n\n" for note in notes),
        lines=sum(text.count("\n") for text in library.files.values()),
        model_hash=library.model_hash,
        flags=" ".join(FLIGHT_FLAGS),
        processors="\n".join(
            f"- {name}: `{' '.join(flags)}`" for name, flags in PROCESSORS.items()
        ),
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
