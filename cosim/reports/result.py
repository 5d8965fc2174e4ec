"""`cosim.Result` and `cosim.load`: a stored run that can also show itself."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from cosim.results.frames import joined_arrays, joined_frames
from cosim.results.stored import StoredRun
from cosim.results.table import as_html, as_text

if TYPE_CHECKING:
    import pandas
    import xarray


class Result(StoredRun):
    """Verdicts, figures and events of a run, and the way to its signals and plots.

    `verdicts` and `figures` are by name, `events` in order of time, `warnings` a list of texts,
    and `summary` is summary.json.
    """

    def plot(self, name: str | None = None) -> Any:
        """Return one of the report's Plotly figures, or with no name all of them by name."""
        from cosim.reports.charts import as_figures
        from cosim.reports.run_report import run_charts

        return as_figures(run_charts(self), name)

    def to_pandas(self, signals: str | Iterable[str] | None = None) -> "pandas.DataFrame":
        """Return some signals, or all, by time, with their units in `attrs["units"]`."""
        chosen = self._chosen(self.signals if signals is None else signals)
        return joined_frames(signal.to_pandas() for signal in chosen)

    def to_xarray(self, signals: str | Iterable[str] | None = None) -> "xarray.Dataset":
        """Return some signals, or all, as variables such as `sat1.thrust`, with their `units`."""
        chosen = self._chosen(self.signals if signals is None else signals)
        dataset = joined_arrays(signal.to_xarray() for signal in chosen)
        return dataset.assign_attrs(name=self.name, epoch=self.summary["epoch"])

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def load(folder: str | os.PathLike[str], *, strict: bool = False) -> Result:
    """Open the results that a run left in its folder. `strict` is as in `cosim.run`."""
    result = Result(folder, strict)
    result.check_files()
    return result
