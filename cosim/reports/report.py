"""report.html for a run or a study."""

import os
from pathlib import Path
from typing import Any

from jinja2 import UndefinedError

from cosim.reports.analysis.result import write_analysis_report
from cosim.reports.batches.campaign_report import write_campaign_report
from cosim.reports.batches.sweep_report import write_sweep_report
from cosim.reports.charts import as_figures
from cosim.reports.comparison_report import write_comparison_report
from cosim.reports.run_report import run_charts, write_run_report
from cosim.results.files import StorageError
from cosim.results.formats import ANALYSIS, CAMPAIGN, COMPARISON, SWEEP, read_summary
from cosim.results.stored import StoredRun
from orbit.errors import InputError

_STUDIES = {
    ANALYSIS: write_analysis_report,
    CAMPAIGN: write_campaign_report,
    SWEEP: write_sweep_report,
    COMPARISON: write_comparison_report,
}
"""The file that marks a study's folder, and the writer of its page."""


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write the folder's report.html, and return its path."""
    folder = Path(folder)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder.\nFix: name the folder of a run or a study.")
    try:
        for name, write in _STUDIES.items():
            if (folder / name).is_file():
                return write(folder, read_summary(folder / name))
        run = StoredRun(folder)
        run.check_files()
        return write_run_report(run)
    except (PermissionError, StorageError) as failure:
        error = failure.__cause__ if isinstance(failure, StorageError) else failure
        if not isinstance(error, PermissionError):
            raise
        raise InputError(
            f"{error.filename}: {error.strerror}.\nFix: copy the folder to where you may write."
        ) from None


def report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html again from the stored results of a run or a study, and return its path."""
    try:
        return write_report(Path(folder).expanduser())
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, UndefinedError) as error:
        # Unlike `run`, this meets files that have been copied, cut short or edited.
        raise InputError(
            f"The results in {folder} cannot be read: an entry is missing or wrong ({error}).\n"
            "Fix: restore the folder's files, or repeat the run from its scenario.toml."
        ) from None


def figures(result: StoredRun) -> dict[str, Any]:
    """Return the plots of a run's report as plotly figures, by name."""
    drawn: dict[str, Any] = as_figures(run_charts(result))
    return drawn
