"""A satellite's shape as a table of flat panels."""

import os
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from orbit.readers.table import Table, read_table
from orbit.readers.text import quote

MOST_PANELS = 5000
_NORMAL, _CENTRE = ("normal_x", "normal_y", "normal_z"), ("x_m", "y_m", "z_m")
_SUM = re.compile(r"(grand |sub)?(totals?|sum)( area)?:?", re.IGNORECASE)
_LARGEST_M = 100.0


class PanelTable(NamedTuple):
    """Each array has a row for each panel. Vectors are in body axes, and normals of unit length."""

    area: NDArray[np.float64]
    normal: NDArray[np.float64]
    centre: NDArray[np.float64] | None
    visible: NDArray[np.float64]
    """The specular and the diffuse share."""
    infrared: NDArray[np.float64]


def read_panels(path: str | os.PathLike[str]) -> PanelTable:
    """Read a panel file. A panel without optical coefficients is black."""
    table = read_table(path, required=("area_m2", *_NORMAL))
    if len(table) > MOST_PANELS:
        raise table.header.error(
            f"there are {len(table)} panels", f"merge them into at most {MOST_PANELS}"
        )
    for row, cells in enumerate(table.rows):
        if any(_SUM.fullmatch(cell) for cell in cells):
            raise table.place(row).error("this row is a sum, not a panel", "remove it")
    area = table.numbers("area_m2")
    table.check("area_m2", area > 0, "which is not above zero", "correct or remove the row")
    table.check("area_m2", area < _LARGEST_M**2, "which is too large", "give it in m2")
    normal = np.column_stack([table.numbers(name) for name in _NORMAL])
    longest = np.abs(normal).max(axis=1, keepdims=True)
    for row in np.flatnonzero(longest == 0)[:1]:
        raise table.place(row).error("the normal has zero length", "give its outward direction")
    normal /= longest
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    return PanelTable(area, normal, _centres(table), _shares(table, "vis"), _shares(table, "ir"))


def _centres(table: Table) -> NDArray[np.float64] | None:
    if not any(name in table for name in _CENTRE):
        for name, unit in table.columns:
            if re.fullmatch(r"[xyz]([ _]?[a-z]?m)?", name, re.IGNORECASE):
                heading = quote(f"{name} {unit}".strip())
                fix = "name the centre's columns x_m, y_m and z_m, and give them in m"
                raise table.header.error(f"the column {heading} would be ignored", fix)
        return None
    centres = np.column_stack([table.numbers(name) for name in _CENTRE])
    for name, column in zip(_CENTRE, centres.T, strict=True):
        table.check(name, np.abs(column) < _LARGEST_M, "which is too far out", "give it in m")
    return centres


def _shares(table: Table, band: str) -> NDArray[np.float64]:
    names = f"specular_{band}", f"diffuse_{band}"
    shares = np.column_stack([table.numbers(name, default=0.0) for name in names])
    for name, column in zip(names, shares.T, strict=True):
        fix = "give the reflected share as a fraction, such as 0.4"
        table.check(name, (column >= 0) & (column <= 1), "which is not from 0 to 1", fix)
    fix = "lower one of them: the rest of the light is absorbed"
    table.check(names[1], shares.sum(axis=1) <= 1 + 1e-9, f"so with {names[0]} it is over 1", fix)
    return shares
