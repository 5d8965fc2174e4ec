"""The place of each FMU and wire in the drawing of the system. A point is x + iy, in pixels."""

from cosim.reports.charts import grouped
from cosim.results.stored import SystemEntry

_BOX = 132 + 50j
_FIRST_CENTRE = _BOX / 2 + 4 + 62j
_COLUMN_PX, _ROW_PX = 230, 84
_BEND_PX, _BEND_OVER_PX = 14, 125


def diagram(system: SystemEntry) -> dict[str, object]:
    """Return the `centres` of the boxes by member, the `arrows`, and the sizes of box and whole."""
    centres = {
        name: _FIRST_CENTRE + complex(_COLUMN_PX * column, _ROW_PX * row)
        for name, (column, row) in _cells(system).items()
    }
    bundles = grouped(system["wires"], lambda wire: (wire["source"], wire["target"]))
    arrows = [
        (source, target, [w["output"] for w in wires], _path(centres[source], centres[target]))
        for (source, target), wires in bundles.items()
    ]
    last = complex(max(z.real for z in centres.values()), max(z.imag for z in centres.values()))
    return {"centres": centres, "arrows": arrows, "box": _BOX, "size": last + _FIRST_CENTRE}


def _cells(system: SystemEntry) -> dict[str, tuple[int, int]]:
    """Put a satellite's members in a row, slowest first, and shared ones between the rows."""
    members = sorted(system["members"], key=lambda member: -member["period_s"])
    rows = grouped(members, lambda member: member["satellite"] or 0)
    shared = [member["name"] for member in rows.pop(0, ())]
    cells = {m["name"]: (k, 2 * n - 2) for n, row in rows.items() for k, m in enumerate(row)}
    for name in shared:
        # It goes before the first member that reads it, or else after all.
        read_by = [w["target"] for w in system["wires"] if w["source"] == name]
        before = [max(0, cells[reader][0] - 1) for reader in read_by if reader in cells]
        column = min(before, default=max(map(len, rows.values()), default=0))
        while (column, 1) in cells.values():
            column += 1
        cells[name] = (column, 1)
    return cells


def _path(source: complex, target: complex) -> str:
    """Bend each arrow to one side, so that a pair does not overlap and none crosses a box."""
    way = target - source
    bend = -1j * _BEND_PX * way / (abs(way) or 1)
    if not way.imag and abs(way) > 1.5 * _COLUMN_PX:
        outwards = 1j if source.imag > _FIRST_CENTRE.imag else -1j
        bend = _BEND_OVER_PX * outwards * (1 if way.real > 0 else 1.15)
    middle = (source + target) / 2 + bend
    points = (_edge(source, middle), middle, _edge(target, middle))
    return "M{} Q{} {}".format(*(f"{z.real:.0f},{z.imag:.0f}" for z in points))


def _edge(centre: complex, towards: complex) -> complex:
    """Return where the line from a box's centre to a point leaves the box."""
    way, corner = towards - centre, _BOX / 2 + 2 + 2j
    return centre + way / (max(abs(way.real) / corner.real, abs(way.imag) / corner.imag) or 1)
