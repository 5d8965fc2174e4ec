"""What lets a stored result show itself: as text, as figures, and as an offline page."""

import abc
import base64
import contextlib
import importlib.util
import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import jinja2
import numpy as np

from cosim.reports import labels, sources
from cosim.reports.charts import Chart
from cosim.results.files import command_line, storing, write_durably
from cosim.results.formats import REPORT, current
from cosim.results.stored import Stored, UnknownNameError
from cosim.results.table import Block, as_html, as_text, changes, duration_text
from cosim.verdicts.stream import Array
from fmus.toolchain.cache import cache_root

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_FLOAT32_LIMIT = 1e38


class Reported(Stored):
    """A kind of result that has charts and a page. It prints as its command's tables."""

    template: ClassVar[str]

    def charts(self) -> Iterator[Chart]:
        """Yield the charts of the report."""
        yield from ()

    def plot(self, name: str | None = None) -> "Figure | dict[str, Figure]":
        """Return one of the report's Plotly figures, or with no name all of them by name."""
        if name is None:
            return {chart.name: chart.figure() for chart in self.charts()}
        for chart in self.charts():
            if chart.name == name:
                return chart.figure()
        known = ", ".join(chart.name for chart in self.charts())
        fix = f"use {known}" if known else "fly long enough to measure something"
        raise UnknownNameError(
            f'There is no plot "{name}".\n'
            f"Fix: {fix}. A run draws only what it judged, or recorded by record.signals."
        )

    def write_report(self) -> Path:
        """Write report.html into the folder, and return its path. All text in it is escaped."""
        charts = list(self.charts())
        figures = {chart.name: {"data": chart.data(), "layout": chart.layout} for chart in charts}
        data = json.dumps(figures, default=_typed_array, separators=(",", ":"))
        content = {
            "result": self,
            "summary": self.summary,
            "warnings": self.warnings,
            "scenario": sources.scenario_text(self.folder),
            "versions": self.summary["versions"],
            "charts": charts,
            "charted": {name: chart.name for chart in charts[::-1] for name in chart.requirements},
            "chart_data": data.replace("<", "\\u003c"),  # Nothing in it can end the script.
        }
        page = _template(self.template).render(content | self._page_content())
        # Copying the 5 MB of plotly.js is quicker than rendering them, or importing plotly.
        before, after = page.encode(errors="replace").split(b"<!-- plotly.js -->")
        plotly = importlib.util.find_spec("plotly")
        assert plotly and plotly.origin
        script = Path(plotly.origin).with_name("package_data") / "plotly.min.js"
        path, again = self.folder / REPORT, command_line(["dragfree", "report", str(self.folder)])
        with storing(str(path), f"write it from the stored results with: {again}"):
            write_durably(path, before, script.read_bytes(), after, result=True)
        return current(path)

    def __repr__(self) -> str:
        return as_text(self._printed())

    def _repr_html_(self) -> str:
        return as_html(self._printed())

    @abc.abstractmethod
    def _printed(self) -> Iterator[Block]:
        """Yield the tables and the lines of the terminal."""

    @abc.abstractmethod
    def _page_content(self) -> dict[str, object]:
        """Return what the template needs beside what every page gets."""


class _CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """Compiling would take a third of a report's time. A cache that fails only costs that time."""

    def load_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with contextlib.suppress(Exception):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with contextlib.suppress(OSError):
            super().dump_bytecode(bucket)


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        bytecode_cache=_CompiledTemplates(str(cache_root()), f"jinja-{jinja2.__version__}-%s"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(inspect.getmembers(labels, inspect.isfunction))
    environment.filters.update(duration_text=duration_text, changes=changes)
    return environment.get_template(name)


def _typed_array(array: Array) -> dict[str, str]:
    """Pack an array as plotly.js reads it: a third of the size of its digits, and no parsing."""
    single = np.clip(array, -_FLOAT32_LIMIT, _FLOAT32_LIMIT).astype("<f4")
    return {"dtype": "f4", "bdata": base64.b64encode(single.tobytes()).decode()}
