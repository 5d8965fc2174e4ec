"""`dragfree analyse`."""

import typer

from cosim.cli.options import OutOption, ScenarioArgument, SetOption, parse_settings, say


def command(scenario: ScenarioArgument, settings: SetOption = None, out: OutOption = None) -> None:
    """Find each loop's stability margins, and each spectral requirement's noise budget.

    Exits with 1 if a loop is unstable, or short of analysis.phase_margin or .gain_margin_db.
    """
    overrides = parse_settings(settings)

    from cosim.studies.analyse.api import analyse

    analysis = analyse(scenario, set=overrides, out=out, say=say)
    print(f"{analysis}\nThe report, linear.mat and analysis.json are in {analysis.folder}")
    raise typer.Exit(analysis.exit_status)
