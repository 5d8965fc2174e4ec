"""`dragfree tune`."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.options import ScenarioArgument, SetOption, parse_settings, say


def command(
    scenario: ScenarioArgument,
    settings: SetOption = None,
    optimise: Annotated[
        bool,
        typer.Option(
            "--optimise", help="Find the best drag-free and pointing gains, and fly them."
        ),
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Write the scenario with those gains.")
    ] = None,
) -> None:
    """Find the drag-free eigenvalues that are robustly stable and meet the spectral bounds."""
    overrides = parse_settings(settings)

    from cosim.studies.tune.api import tune

    tuning = tune(scenario, set=overrides, optimise=optimise, out=out, say=say)
    print(tuning)
    raise typer.Exit(tuning.exit_status)
