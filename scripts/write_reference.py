"""Write keys.md, ports.md and interface.md in docs/: python scripts/write_reference.py"""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from cosim.planning import catalogue, planner
from cosim.planning.planner import load_scenario
from cosim.scenario import Key
from cosim.scenario.files import built_in_scenarios
from cosim.scenario.template import describe
from cosim.scenario.toml_text import toml_text
from cosim.scenario.values import write_value
from fmus.declaration import Component
from fmus.onboard.inputs import MANUAL
from fmus.toolchain.layout import lay_out

DOCS = Path(__file__).resolve().parents[1] / "docs"
_GENERATED = "Generated from the code by `python scripts/write_reference.py`; do not edit."
_KINDS = {
    "whole": "whole number",
    "flag": "true, false",
    "epoch": "date",
    "tables": "tables",
    "raw": "table",
    "texts": "table",
}
_LONGEST_LIST = 9


def keys_page() -> str:
    """Return the reference of scenario keys."""
    variants: dict[str, dict[str, Key]] = {}
    for mission, fidelity in catalogue.MISSIONS:
        label = mission if fidelity == "full" else f"{mission} ({fidelity})"
        for name, key in catalogue.keys(mission, fidelity).items():
            variants.setdefault(name, {})[label] = key
    sections: dict[str, list[list[str]]] = {}
    notes: dict[str, str] = {}
    for name, by_mission in variants.items():
        key = next(iter(by_mission.values()))
        if key.kind == "tables":
            notes[f"[[{name}]]"] = describe(key)
            sections[f"[[{name}]]"] = [_key_row(field, [*by_mission]) for field in key.fields]
            continue
        rows = sections.setdefault(f"[{name.partition('.')[0]}]" if "." in name else "", [])
        for same in dict.fromkeys(by_mission.values()):
            rows.append(_key_row(same, [m for m, other in by_mission.items() if other == same]))
    lines = [
        "# Scenario keys",
        "",
        _GENERATED,
        "",
        "A bare number is in the unit shown. A built-in scenario may set other values than these",
        "defaults: `dragfree new FILE.toml --from SCENARIO` shows them. The file format is in",
        "[scenarios.md](scenarios.md).",
    ]
    for title, rows in sections.items():
        lines += ["", f"## `{title}`" if title else "## Top level", ""]
        lines += [notes[title], ""] if title in notes else []
        lines += _table(["Key", "Unit or type", "Default", "Meaning", "Missions"], rows)
    return "\n".join(lines) + "\n"


def ports_page() -> str:
    """Return the reference of FMU ports."""
    lines = [
        "# FMU ports",
        "",
        _GENERATED,
        "",
        "An input reads the output of the same name on its own satellite; `partner_x` reads `x`",
        "on the other. In FMI 2 a vector is the scalars `port[1]`, `port[2]` and so on. An output",
        "marked *recorded* is in `signals.h5`. Every FMU also has the parameters `period` and",
        "`seed`, and those with a dot in their name, which are the [scenario keys](keys.md).",
    ]
    users: dict[tuple[str, str, str], list[str]] = {}
    for label, component in _components():
        rows = [
            [
                f"`{name}`",
                slot.role + ("" if slot.variable.record == "no" else ", recorded"),
                str(slot.variable.size),
                slot.variable.unit,
                slot.variable.description,
            ]
            for name, slot in lay_out(component).items()
            if slot.role != "state" and "." not in name and name not in ("period", "seed")
        ]
        table = "\n".join(_table(["Variable", "Role", "Size", "Unit", "Meaning"], rows))
        summary = f"{component.description}. Period: {component.period_s:g} s."
        labels = users.setdefault((component.name, summary, table), [])
        labels += [label] if label not in labels else []
    for (name, summary, table), labels in users.items():
        lines += ["", f"## `{name}` in {', '.join(labels)}", "", summary, "", table]
    return "\n".join(lines) + "\n"


def _components() -> Iterator[tuple[str, Component]]:
    """Yield the components of each mission, as a built-in scenario has them."""
    scenarios = [load_scenario(name, {"duration": "1 h"}) for name in built_in_scenarios()]
    for mission, fidelity in catalogue.MISSIONS:
        label = mission if fidelity == "full" else f"{mission} ({fidelity})"
        scenario = next(
            s for s in scenarios if (s["mission"], s["fidelity"]) == (mission, fidelity)
        )
        for member in planner.plan(scenario).system.members:
            yield label, member.model


def _key_row(key: Key, used_by: list[str]) -> list[str]:
    kind = {**_KINDS, "quantity": key.unit}.get(key.kind, key.kind)
    kind += f", {key.unit}" if key.kind == "curve" and key.unit != "1" else ""
    default = "required" if key.required else ""
    if isinstance(key.default, tuple) and len(key.default) > _LONGEST_LIST:
        default = f"{len(key.default)} values"
    elif key.default is not None:
        default = f"`{toml_text(write_value(key, key.default))}`"
    everywhere = len(used_by) == len(catalogue.MISSIONS)
    return [
        f"`{key.name}`",
        kind,
        default,
        describe(key),
        "all" if everywhere else ", ".join(used_by),
    ]


def _table(header: list[str], rows: Iterable[list[str]]) -> list[str]:
    def line(cells: list[str]) -> str:
        return (
            "| "
            + " | ".join(cell.replace("|", "\\|").replace("<", "&lt;") for cell in cells)
            + " |"
        )

    return [line(header), "|" + "---|" * len(header), *map(line, rows)]


def main(check: bool) -> int:
    """Write the pages; with `check`, only tell whether they are current."""
    stale = []
    copied = "<!-- scripts/write_reference.py copies this from fmus/onboard/interface.md. -->\n\n"
    interface = copied + MANUAL.read_text(encoding="utf-8")
    pages = {"keys.md": keys_page(), "ports.md": ports_page(), "interface.md": interface}
    for name, text in pages.items():
        path = DOCS / name
        if not check:
            path.write_text(text, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != text:
            stale.append(name)
    if stale:
        print(f"Out of date in docs/: {', '.join(stale)}. Run python scripts/write_reference.py")
    return int(bool(stale))


if __name__ == "__main__":
    sys.exit(main(check="--check" in sys.argv[1:]))
