"""`dragfree sweep`."""

from typing import Annotated

import typer

from cosim.cli.options import (
    BatchOutOption,
    BatchResumeOption,
    DurationOption,
    ScenarioArgument,
    SchedulerOption,
    SeedOption,
    SetOption,
    StrictOption,
    WorkersOption,
    parse_settings,
    say,
)
from orbit.errors import InputError


def command(
    scenario: ScenarioArgument,
    out: BatchOutOption,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="V1,V2,... or LOW..HIGH:COUNT, with :log for even ratios. Repeat it for a grid.",
        ),
    ] = None,
    find: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=LOW..HIGH", help="Search for where the design stops passing."),
    ] = None,
    tolerance: Annotated[
        str | None,
        typer.Option(metavar="WIDTH", help="End the search within this. [default: about 0.2 %]"),
    ] = None,
    duration: DurationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    resume: BatchResumeOption = False,
    strict: StrictOption = False,
) -> None:
    """Fly a grid of scenario keys, or find the value at which the design stops passing."""
    varied = _keys(vary, "--vary", "orbit.altitude=300km..400km:5")
    searched = _keys(find, "--find", "orbit.altitude=300km..400km")
    overrides = parse_settings(settings)

    from cosim.studies.sweep.api import sweep

    result = sweep(
        scenario,
        vary=varied,
        find=searched,
        tolerance=tolerance,
        out=out,
        duration=duration,
        seed=seed,
        set=overrides,
        workers=workers,
        scheduler=scheduler,
        resume=resume,
        strict=strict,
        say=say,
    )
    print(result)
    raise typer.Exit(result.exit_status)


def _keys(assignments: list[str] | None, option: str, example: str) -> dict[str, str]:
    found = parse_settings(assignments, option, example)
    if len(found) < len(assignments or ()):
        raise InputError(f"{option} names a key twice.\nFix: give all its values at once.")
    return found
