"""`dragfree run`."""

from typing import Annotated, Literal

import typer

from cosim.cli.options import (
    DurationOption,
    OutOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    StrictOption,
    parse_settings,
    say,
)


def command(
    scenario: ScenarioArgument,
    duration: DurationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    out: OutOption = None,
    build: Annotated[
        Literal["native", "python"],
        typer.Option(case_sensitive=False, help="Compiled FMUs, or Python ones to debug."),
    ] = "native",
    master: Annotated[
        Literal["compiled", "fmpy"],
        typer.Option(case_sensitive=False, help="The fast tick loop, or the plain FMPy reference."),
    ] = "compiled",
    replace: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COMPONENT=FILE.fmu",
            help="Fly your FMU in a component's place. May be repeated.",
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the interrupted run in --out.")
    ] = False,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip report.html.")] = False,
    strict: StrictOption = False,
) -> None:
    """Fly a scenario and judge it against its requirements."""
    overrides = parse_settings(settings)
    replacements = parse_settings(replace, "--replace", "gnc1=mine.fmu")

    from cosim.results.table import print_result
    from cosim.studies.run import run

    result = run(
        scenario,
        duration=duration,
        seed=seed,
        set=overrides,
        out=out,
        build=build,
        master=master,
        replace=replacements,
        resume=resume,
        report=not no_report,
        strict=strict,
        say=say,
        progress=True,
    )
    print_result(result)
    raise typer.Exit(result.exit_status)
