"""The place of each FMU and wire in the drawing of the system."""

import math
from dataclasses import dataclass

from cosim.reports.labels import duration_text
from cosim.results.stored import MemberEntry, SystemEntry

BOX_WIDTH, BOX_HEIGHT = 132, 50
_COLUMN_PX, _ROW_PX, _MARGIN_PX = 230, 84, 62
_BEND_PX, _BEND_OVER_PX = 14, 125


@dataclass(frozen=True)
class Box:
    """A member, by the centre of its box."""

    name: str
    rate: str
    x: float
    y: float


@dataclass(frozen=True)
class Arrow:
    """All the wires from one member to another."""

    source: str
    target: str
    ports: list[str]
    path: str


@dataclass(frozen=True)
class Diagram:
    """What the page's SVG draws."""

    boxes: list[Box]
    arrows: list[Arrow]
    width: float
    height: float


def diagram(system: SystemEntry) -> Diagram:
    """Put a satellite's members in a row, slowest first, and shared ones between the rows."""
    members = sorted(system["members"], key=lambda member: -member["period_s"])
    cells = _cells(members, system["wires"])
    boxes = {
        member["name"]: Box(
            member["name"],
            f"every {duration_text(member['period_s'])}",
            BOX_WIDTH / 2 + 4 + _COLUMN_PX * cells[member["name"]][0],
            _MARGIN_PX + BOX_HEIGHT / 2 + _ROW_PX * cells[member["name"]][1],
        )
        for member in members
    }
    ports: dict[tuple[str, str], list[str]] = {}
    for wire in system["wires"]:
        ports.setdefault((wire["source"], wire["target"]), []).append(wire["output"])
    arrows = [
        Arrow(*ends, names, _path(boxes[ends[0]], boxes[ends[1]])) for ends, names in ports.items()
    ]
    width = max(box.x for box in boxes.values()) + BOX_WIDTH / 2 + 4
    height = max(box.y for box in boxes.values()) + BOX_HEIGHT / 2 + _MARGIN_PX
    return Diagram(list(boxes.values()), arrows, width, height)


def _cells(members: list[MemberEntry], wires: list[dict[str, str]]) -> dict[str, tuple[int, int]]:
    """Return each member's column and row. A shared one goes beside those it is wired to."""
    rows: dict[int, list[str]] = {}
    for member in members:
        if member["satellite"]:
            rows.setdefault(2 * (member["satellite"] - 1), []).append(member["name"])
    cells = {name: (k, row) for row, names in rows.items() for k, name in enumerate(names)}
    beyond = max(map(len, rows.values()), default=0)
    for name in [member["name"] for member in members if not member["satellite"]]:
        read_by = [w["target"] for w in wires if w["source"] == name and w["target"] in cells]
        column = max(0, min(cells[n][0] for n in read_by) - 1) if read_by else beyond
        while (column, 1) in cells.values():
            column += 1
        cells[name] = (column, 1)
    return cells


def _path(source: Box, target: Box) -> str:
    """Bend each arrow to one side, so that a pair does not overlap and none crosses a box."""
    dx, dy = target.x - source.x, target.y - source.y
    length = math.hypot(dx, dy) or 1.0
    x, y = (source.x + target.x) / 2, (source.y + target.y) / 2
    if dy == 0 and abs(dx) > 1.5 * _COLUMN_PX:
        y += (
            _BEND_OVER_PX * (1 if source.y > _MARGIN_PX + _ROW_PX else -1) * (1 if dx > 0 else 1.15)
        )
    else:
        x, y = x + _BEND_PX * dy / length, y - _BEND_PX * dx / length
    return f"M{_edge(source, x, y)} Q{x:.0f},{y:.0f} {_edge(target, x, y)}"


def _edge(box: Box, x: float, y: float) -> str:
    """Return where the line from a box's centre to a point leaves the box."""
    dx, dy = x - box.x, y - box.y
    reach = max(abs(dx) / (BOX_WIDTH / 2 + 2), abs(dy) / (BOX_HEIGHT / 2 + 2)) or 1.0
    return f"{box.x + dx / reach:.0f},{box.y + dy / reach:.0f}"
