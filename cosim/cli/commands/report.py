"""`dragfree report`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a study.")],
) -> None:
    """Write report.html again from saved results."""
    from cosim.reports.report import report

    print(report(folder))
