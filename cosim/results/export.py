"""Write chosen signals as CSV or MAT files."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cosim.results.series import Signal
from orbit.errors import InputError


def write_csv(path: Path, signals: Sequence[Signal]) -> Path:
    """Write a header such as `sat1/thrust[1] (N)`, and numbers that read back exactly."""
    first = signals[0]
    header = ["time (s)"]
    for signal in signals:
        if not np.array_equal(signal.time, first.time):
            raise InputError(
                f"{signal.name} has {len(signal)} rows and {first.name} has {len(first)}, at other "
                "times, so they cannot share a table.\n"
                "Fix: write them to separate files, or to MAT."
            )
        vector = signal.values.ndim > 1
        elements = [f"[{k + 1}]" for k in range(signal.values.shape[1])] if vector else [""]
        header += [f"{signal.name}{element} ({signal.unit})" for element in elements]
    table = np.column_stack([first.time, *(signal.values for signal in signals)])
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow(f"'{cell}" if cell[0] in "=+-@\t\r" else cell for cell in header)
        writer.writerows(row.tolist() for row in table)
    return path


def write_mat(path: Path, signals: Sequence[Signal], epoch: str) -> Path:
    """Write a struct for each component, with a struct for each of its signals."""
    from scipy.io import savemat

    members: dict[str, dict[str, object]] = {}
    for signal in signals:
        member, port = (_matlab_name(part) for part in signal.name.split("/", 1))
        # MATLAB's names are fewer: `bus.a` and `bus_a` must not overwrite each other.
        names = (port, *(f"{port[:58]}_{k}" for k in range(2, len(signals) + 1)))
        port = next(name for name in names if name not in members.get(member, {}))
        members.setdefault(member, {})[port] = {
            "time": signal.time,
            "values": signal.values,
            "unit": signal.unit,
            "description": signal.description,
        }
    content = {"epoch": epoch, **members}
    savemat(path, content, appendmat=False, long_field_names=True, oned_as="column")
    return path


def _matlab_name(name: str) -> str:
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (plain if plain[0].isalpha() else f"x{plain}")[:63]
