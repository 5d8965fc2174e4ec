"""One HTML file with plotly.js and the charts' data inside, so that it works offline."""

import base64
import importlib.util
import json
import math
import shutil
from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np

from cosim.reports import labels
from cosim.reports.charts import Chart
from cosim.results.files import command_line, replacing, storing
from cosim.results.formats import REPORT, current
from cosim.results.table import changes
from cosim.verdicts.stream import Array

_FLOAT32_LIMIT = 1e38


def write_page(folder: Path, template: str, charts: Sequence[Chart], **content: object) -> Path:
    """Fill a template, in which all text is escaped, and write it as the folder's report."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": labels.number_text,
        "round_number": labels.round_number_text,
        "band": labels.band_text,
        "quantity": labels.quantity_text,
        "unit": labels.unit_text,
        "duration": labels.duration_text,
        "time": labels.time_text,
        "anchor": labels.anchor,
        "bar": _bar_percent,
        "changes": changes,
    }
    environment.globals["charted"] = {
        name: chart.name for chart in reversed(charts) for name in chart.requirements
    }
    figures = {
        chart.name: {
            "data": chart.data(),
            "layout": chart.layout,
            "grids": [chart.grid(columns + 1) for columns in range(chart.columns)],
        }
        for chart in charts
    }
    # No "<" is left that could end the script element.
    data = json.dumps(figures, default=_typed_array, separators=(",", ":")).replace("<", "\\u003c")
    page = environment.get_template(template).render(charts=charts, chart_data=data, **content)
    # Copy the 5 MB of plotly.js from file to file, which is quicker than rendering them.
    before, after = page.encode(errors="replace").split(b"<!-- plotly.js -->")
    again = command_line(["dragfree", "report", str(folder)])
    with (
        storing(str(folder / REPORT), f"write it from the stored results with: {again}"),
        replacing(folder / REPORT, result=True) as path,
        path.open("wb") as report,
    ):
        report.write(before)
        with _plotly_script().open("rb") as script:
            shutil.copyfileobj(script, report)
        report.write(after)
    return current(folder / REPORT)


def _typed_array(array: Array) -> dict[str, str]:
    """Pack an array as plotly.js reads it: a third of the size of its digits, and no parsing."""
    single = np.clip(array, -_FLOAT32_LIMIT, _FLOAT32_LIMIT).astype("<f4")
    return {"dtype": "f4", "bdata": base64.b64encode(single.tobytes()).decode()}


def _bar_percent(margin: float | None) -> float:
    """Return the share of its bound that a value takes, for the bar in the table."""
    if margin is None or math.isnan(margin):
        return 0.0
    return round(100 / max(margin, 1.0), 1)


def _plotly_script() -> Path:
    package = importlib.util.find_spec("plotly")
    assert package is not None and package.origin is not None
    return Path(package.origin).parent / "package_data" / "plotly.min.js"
