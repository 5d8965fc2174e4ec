"""`cosim.load` and `cosim.report`, for a folder of any kind."""

import os
from pathlib import Path
from typing import Any

from jinja2 import UndefinedError

from cosim.reports.analysis import Analysis
from cosim.reports.campaign import Campaign
from cosim.reports.comparison import Comparison
from cosim.reports.page import Reported
from cosim.reports.result import Result
from cosim.reports.science import Science
from cosim.reports.sweep import Sweep
from cosim.reports.verification import Verification
from cosim.results.files import StorageError
from cosim.results.stored import no_results
from orbit.errors import InputError

KINDS = (Analysis, Science, Campaign, Sweep, Comparison, Verification, Result)
"""A folder is of the first kind whose summary it has. List a new kind of result here."""


def load(folder: str | os.PathLike[str], *, strict: bool = True) -> Any:
    """Open the folder that a command wrote, and return what that command's function returned.

    That is a `Result`, `Campaign`, `Sweep`, `Analysis`, `Science`, `Comparison`, `Verification` or
    `Export`. `strict` is as in `cosim.run`.
    """
    folder = Path(folder).expanduser()
    for kind in KINDS:
        if (folder / kind.summary_name).is_file():
            return kind(folder, strict)
    if (ssp := folder / "system.ssp").is_file():
        from cosim.studies.export.api import Export

        return Export(folder, {path.stem: path for path in sorted(folder.glob("*.fmu"))}, ssp)
    raise no_results(folder, "results")


def report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html again from the stored results of a run or a study, and return its path."""
    if not isinstance(stored := load(folder), Reported):
        raise InputError(
            f"{folder} holds an export, which has no report.\nFix: name a run's folder."
        )
    try:
        return stored.write_report()
    except StorageError as failure:
        if not isinstance(error := failure.__cause__, PermissionError):
            raise
        raise InputError(
            f"{error.filename}: {error.strerror}.\nFix: copy the folder to where you may write."
        ) from None
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, UndefinedError) as error:
        # Unlike `run`, this meets files that have been copied, cut short or edited.
        raise InputError(
            f"The results in {folder} cannot be read: an entry is missing or wrong ({error}).\n"
            "Fix: restore the folder's files, or repeat the run from its scenario.toml."
        ) from None
