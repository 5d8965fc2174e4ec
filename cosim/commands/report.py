"""`dragfree report`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a run, comparison or campaign.")
    ],
) -> None:
    """Write report.html again from saved results."""
    from cosim.report import write_report

    print(write_report(folder))
