"""`cosim.Result`: one run, with its charts, its page and its exports."""

import csv
import functools
import itertools
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cosim.reports import sources
from cosim.reports.charts import Chart, colour, geometry, lanes, spectra, timelines
from cosim.reports.charts.diagram import diagram
from cosim.reports.page import Reported
from cosim.results.formats import RUN_FILES, current
from cosim.results.series import Frame, Signal, as_frame
from cosim.results.stored import StoredRun
from cosim.results.table import Block, run_blocks, verdict_rows
from cosim.verdicts.requirement import Verdict
from orbit.errors import InputError

if TYPE_CHECKING:
    import xarray

_ROWS_AT_ONCE = 4096
_EFFORTS = ("propellant", "net_thrust", "formation_command", "force_command", "torque_command")


class Result(StoredRun, Reported):
    """Verdicts, figures and events of a run, and the way to its signals and plots.

    `verdicts` and `figures` are by name, `events` in order of time, `warnings` a list of texts,
    and `summary` is summary.json.
    """

    template = "run.html"

    def charts(self) -> Iterator[Chart]:
        """Yield every chart that the run has the signals for."""
        alone, shown = {"": self}, set[str]()
        for chart in itertools.chain(
            spectra.spectrum_charts(alone),
            spectra.range_chart(self),
            timelines.bounded_charts(alone),
            timelines.thrust_chart(alone),
            timelines.effort_charts(alone, *_EFFORTS),
            timelines.estimate_charts(self),
            timelines.event_chart(self),
            geometry.ground_track_chart(self),
            geometry.layout_charts(self),
            spectra.noise_chart(self),
        ):
            shown.update(chart.requirements)
            yield chart
        yield from margin_chart("Other margins", {self.name: self}, shown)

    def to_csv(self, path: str | os.PathLike[str], signals: str | Iterable[str]) -> Path:
        """Write signals that share their times to a CSV file, a column per element.

        A heading is like `sat1/thrust[1] (N)`, and the numbers read back exactly.
        """
        path, chosen = self._export_path(path), self._chosen(signals)
        first = chosen[0]
        for signal in chosen:
            if not np.array_equal(signal.time, first.time):
                raise InputError(
                    f"{signal.name} has {len(signal)} rows and {first.name} has {len(first)}, at "
                    "other times, so they cannot share a table.\n"
                    "Fix: write them to separate files, or to MAT."
                )
        header = ["time (s)", *(f"{column} ({s.unit})" for s in chosen for column in s.columns)]
        table = np.column_stack([first.time, *(signal.values for signal in chosen)])
        line = ",".join(["%r"] * len(header)) + "\r\n"
        with path.open("w", newline="", encoding="utf-8") as file:
            # A spreadsheet would run a name that starts like a formula.
            csv.writer(file).writerow(f"'{x}" if x[0] in "=+-@\t\r" else x for x in header)
            for rows in np.array_split(table, len(table) // _ROWS_AT_ONCE + 1):
                file.write(line * len(rows) % tuple(rows.ravel().tolist()))
        return path

    def to_mat(self, path: str | os.PathLike[str], signals: str | Iterable[str]) -> Path:
        """Write signals to a MATLAB file, as `sat1.thrust.time`, `.values` and `.unit`."""
        from scipy.io import savemat

        path, chosen = self._export_path(path), self._chosen(signals)
        members: dict[str, dict[str, object]] = {}
        for signal in chosen:
            member, port = (_matlab_name(part) for part in signal.name.split("/", 1))
            # MATLAB's names are fewer: `bus.a` and `bus_a` must not overwrite each other.
            names = (port, *(f"{port[:58]}_{k}" for k in range(2, len(chosen) + 1)))
            port = next(name for name in names if name not in members.get(member, {}))
            fields = "time", "values", "unit", "description"
            members.setdefault(member, {})[port] = {key: getattr(signal, key) for key in fields}
        content = {"epoch": self.summary["epoch"], **members}
        savemat(path, content, appendmat=False, long_field_names=True, oned_as="column")
        return path

    def to_pandas(self, signals: str | Iterable[str] | None = None) -> Frame:
        """Return some signals, or all, by time, with their units in `attrs["units"]`."""
        import pandas

        # Filling one table takes a tenth of the time of `pandas.concat`, and a third of its memory.
        chosen = self._chosen(signals)
        indices = [pandas.Index(signal.time, name="time") for signal in chosen]
        times = functools.reduce(pandas.Index.union, indices)
        columns = [column for signal in chosen for column in signal.columns]
        table, stop = np.full((len(times), len(columns)), np.nan, order="F"), 0
        for signal, index in zip(chosen, indices, strict=True):
            rows = slice(None) if len(index) == len(times) else times.get_indexer(index)
            first, stop = stop, stop + len(signal.columns)
            table[rows, first:stop] = signal.values.reshape(-1, stop - first)
        units = {column: signal.unit for signal in chosen for column in signal.columns}
        return as_frame(table, {"time": "s", **units}, index=times, columns=columns, copy=False)

    def to_xarray(self, signals: str | Iterable[str] | None = None) -> "xarray.Dataset":
        """Return some signals, or all, as variables such as `sat1.thrust`, with their `units`."""
        import xarray

        arrays = {}
        for each in self._chosen(signals):
            sized = {"element": f"element_{len(each.columns)}"} if each.values.ndim > 1 else {}
            # netCDF takes no slash in a name.
            arrays[each.name.replace("/", ".")] = each.to_xarray().rename(sized)
        return xarray.Dataset(arrays, attrs={"name": self.name, "epoch": self.summary["epoch"]})

    def _chosen(self, signals: str | Iterable[str] | None) -> list[Signal]:
        signals = self.signals if signals is None else signals
        names = [signals] if isinstance(signals, str) else list(signals)
        if not self.signals:
            raise InputError("The run recorded no signal.\nFix: name some in record.signals.")
        if not names:
            raise InputError("No signal was chosen.\nFix: name some of result.signals.")
        return [self.signal(name) for name in names]

    def _export_path(self, path: str | os.PathLike[str]) -> Path:
        target = Path(path)
        if target.resolve() in [current(self.folder / name).resolve() for name in RUN_FILES]:
            raise InputError(f"{target} is one of the run's own files.\nFix: give another name.")
        return target

    def _printed(self) -> Iterator[Block]:
        return run_blocks(self)

    def _page_content(self) -> dict[str, object]:
        # `sat1.propellant` and `sat2.propellant` share a row, under their name and meaning.
        figures: dict[tuple[str, str], dict[str, object]] = {}
        for figure in self.figures.values():
            owner, _, title = figure.name.partition(".")
            owner, title = (owner, title) if owner in self.members("plant") else ("", figure.name)
            figures.setdefault((title, figure.description), {})[owner] = figure
        return {
            "tightest": tightest({"": self}),
            "stated": functools.partial(sources.stated, self),
            "figures": figures,
            "rows": verdict_rows(self),
            "diagram": diagram(self.summary["system"]),
        }


def _matlab_name(name: str) -> str:
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    return (plain if plain[0].isalpha() else f"x{plain}")[:63]


def tightest(runs: Mapping[str, StoredRun]) -> tuple[str, Verdict] | None:
    """Return the run and the verdict with the least margin, among those that fail if any do."""
    found = [(label, v) for label, run in runs.items() for v in run.verdicts.values() if v.value]
    return min(found, key=lambda pair: (pair[1].verdict != "fail", pair[1].margin), default=None)


def margin_chart(
    title: str, runs: Mapping[str, StoredRun], hidden: Collection[str] = ()
) -> Iterator[Chart]:
    """Yield a dot for the margin of each requirement in each run."""
    margins = {
        label: {n: v.margin for n, v in run.verdicts.items() if 0 < (v.margin or 0) < math.inf}
        for label, run in runs.items()
    }
    names = list(dict.fromkeys(n for each in margins.values() for n in each if n not in hidden))
    if names:
        caption = "The bound over the value. A requirement is met to the right of the line."
        chart = lanes("margins", title, caption, names, "Margin")
        for index, (label, each) in enumerate(margins.items()):
            rows = [row for row, name in enumerate(names) if name in each]
            marker = {"color": colour(index), "size": 8, "symbol": index % 6, "opacity": 0.8}
            chart.dots(0, label, [each[names[row]] for row in rows], rows, marker)
        yield chart
