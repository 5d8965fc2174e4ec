"""`dragfree campaign`."""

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


def command(
    scenario: ScenarioArgument,
    runs: Annotated[int, typer.Option(metavar="N", min=1, max=10**6, help="Number of runs.")],
    out: BatchOutOption,
    duration: DurationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    resume: BatchResumeOption = False,
    strict: StrictOption = False,
) -> None:
    """Fly many runs, with the values that [dispersion] draws."""
    overrides = parse_settings(settings)

    from cosim.studies.campaign.api import campaign

    result = campaign(
        scenario,
        runs=runs,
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
