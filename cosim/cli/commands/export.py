"""`dragfree export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from cosim.cli.options import ScenarioArgument, SetOption, parse_settings, say


def command(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the FMUs and system.ssp.")],
    settings: SetOption = None,
    fmi: Annotated[Literal["2", "3"], typer.Option(help="Version of the FMI standard.")] = "2",
    build: Annotated[
        Literal["native", "python"],
        typer.Option(case_sensitive=False, help="Compiled FMUs, or Python ones to debug."),
    ] = "native",
    platform: Annotated[
        Literal["linux64", "win64", "darwin64", "all"] | None,
        typer.Option(
            case_sensitive=False, help="Where the FMUs will run. [default: this platform]"
        ),
    ] = None,
    standalone: Annotated[
        bool,
        typer.Option(
            "--standalone",
            help="Need no Python: the environment carries its data for this scenario's span.",
        ),
    ] = False,
) -> None:
    """Write a scenario's FMUs, and system.ssp with their wiring, for other tools."""
    overrides = parse_settings(settings)

    from cosim.studies.export.api import export

    print(
        export(
            scenario,
            out=out,
            set=overrides,
            fmi=fmi,
            build=build,
            platform=platform,
            standalone=standalone,
            say=say,
        )
    )
