"""A satellite's shape as a table of flat panels."""

import re
from typing import NamedTuple

import numpy as np

from orbit.maths import Array
from orbit.readers.columns import Meaning, refuse_near_misses, units
from orbit.readers.table import Table, read_table
from orbit.readers.text import File

MOST_PANELS = 5000
_SUM = re.compile(r"(grand |sub)?(totals?|sum)( area)?:?", re.IGNORECASE)
_LARGEST_M = 100.0

_AREA = Meaning(
    "area_m2",
    (r"(panel_?|surface_?)?area", "a|surface"),
    units({"m2 sqm": 1.0, "cm2": 1e-4, "mm2": 1e-6, "ft2": 0.3048**2, "in2": 0.0254**2}),
)
_NORMAL = [
    Meaning(f"normal_{x}", (rf"(unit_?)?n(orm(al)?)?_?({x}|{k})|{x}_?n(orm(al)?)?",), {"1": 1.0})
    for k, x in enumerate("xyz", 1)
]
_MIDDLE = "(c|cent(re|er|roid)|cop|cp|p|pos(ition)?|r)"
_CENTRE = [
    Meaning(
        f"{x}_m",
        (rf"{_MIDDLE}_?({x}|{k})|{x}_?{_MIDDLE}", x),
        units({"m": 1.0, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "in inch": 0.0254}),
        near=rf"(^|_)(d|cg|cm|com)?{x}(_|$)|cent|posi|offset|locat|(^|_)arm",
    )
    for k, x in enumerate("xyz", 1)
]
_BANDS = {"vis": "vis|visible|solar|sun", "ir": "ir|infra_?red|thermal"}
_SHARES = {
    band: [
        Meaning(
            f"{kind}_{band}",
            (rf"({names})_?({_BANDS[band]})|({_BANDS[band]})_?({names})",),
            {"1": 1.0, "percent": 0.01},
            near=rf"^(?!.*(^|_)({_BANDS[other]})(_|$)).*({hints}|refl|absor|{own}|(^|_)(rho|c_?r$|{band}$))",
        )
        for kind, names, hints in (
            ("specular", "spec(ular)?(_refl[a-z]*)?", r"spec(?!ial|ific)|(^|_)c_?s(_|$)"),
            ("diffuse", "diff(use)?(_refl[a-z]*)?", r"diff|(^|_)c_?d(_|$)"),
        )
    ]
    for band, other, own in (("vis", "ir", "alpha|albedo"), ("ir", "vis", "emis|(^|_)eps"))
}


class PanelTable(NamedTuple):
    """Each array has a row for each panel. Vectors are in body axes, and normals of unit length."""

    area: Array
    normal: Array
    centre: Array | None
    visible: Array
    """The specular and the diffuse share."""
    infrared: Array


def read_panels(path: File) -> PanelTable:
    """Read a panel file. A panel without optical coefficients is black."""
    table = read_table(path, [column.pattern for column in (_AREA, *_NORMAL)])
    if len(table) > MOST_PANELS:
        fix = f"merge them into at most {MOST_PANELS}"
        raise table.header.error(f"there are {len(table)} panels", fix)
    for place, cells in table.rows():
        if any(_SUM.fullmatch(cell) for cell in cells):
            raise place.error("this row is a sum, not a panel", "remove it")
    area, index = _AREA.read(table), _AREA.position(table)
    table.check(index, area > 0, "which is not above zero", "correct or remove the row")
    table.check(index, area < _LARGEST_M**2, "which is too large", "give it in m2")
    normal = np.column_stack([column.read(table) for column in _NORMAL])
    longest = np.abs(normal).max(axis=1, keepdims=True)
    for row in np.flatnonzero(longest == 0)[:1]:
        raise table.place(row).error("the normal has zero length", "give its outward direction")
    normal /= longest
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    refuse_near_misses(table, [_AREA, *_NORMAL, *_CENTRE, *_SHARES["vis"], *_SHARES["ir"]])
    return PanelTable(area, normal, _centres(table), _shares(table, "vis"), _shares(table, "ir"))


def _centres(table: Table) -> Array | None:
    if not any(column.positions(table) for column in _CENTRE):
        return None
    centres = np.column_stack([column.read(table) for column in _CENTRE])
    for column, values in zip(_CENTRE, centres.T, strict=True):
        is_near = np.abs(values) < _LARGEST_M
        table.check(column.position(table), is_near, "which is too far out", "give it in m")
    return centres


def _shares(table: Table, band: str) -> Array:
    shares = np.zeros((len(table), 2))
    for share, column in zip(shares.T, _SHARES[band], strict=True):
        if column.positions(table):
            share[:], index = column.read(table), column.position(table)
            fix = "give the reflected share as a fraction, such as 0.4"
            table.check(index, (share >= 0) & (share <= 1), "which is not from 0 to 1", fix)
            fix = "lower one of them: the rest of the light is absorbed"
            cause = f"so with specular_{band} it is over 1"
            table.check(index, shares.sum(axis=1) <= 1 + 1e-9, cause, fix)
    return shares
