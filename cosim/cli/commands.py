"""The subcommands, each a thin call of the function of `cosim` that has its name.

To add one, write a function here and mark it with `@command`. `--help` imports this module, so
nothing heavy is imported at its top; `cosim` loads each of its functions on first use.
"""

import shlex
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Literal

import typer

import cosim
from cosim.cli.options import (
    BatchOutOption,
    BatchResumeOption,
    BuildOption,
    DurationOption,
    OutOption,
    ScenarioArgument,
    SchedulerOption,
    SeedOption,
    SetOption,
    StrictOption,
    WorkersOption,
    argument,
    option,
    parse_grid,
    parse_settings,
    say,
)
from orbit.errors import InputError

COMMANDS: dict[str, Callable[..., int | None]] = {}
"""By name, in the order of `--help`. Each returns its exit status, or None for 0."""


def command(function: Callable[..., int | None]) -> Callable[..., int | None]:
    """Make a function a subcommand. Its docstring is the help."""
    COMMANDS[function.__name__.removesuffix("_")] = function
    return function


@command
def list_() -> None:
    """List the built-in scenarios."""
    from cosim.scenario.files import built_in_scenarios

    scenarios = built_in_scenarios()
    width = max(map(len, scenarios))
    for name, path in scenarios.items():
        print(f"{name:{width}}  {tomllib.loads(path.read_text('utf-8'))['description']}")


@command
def new(
    file: Annotated[Path, argument("FILE.toml", "The file to write.")],
    base: Annotated[
        str, typer.Option("--from", metavar="SCENARIO", help="The scenario to start from.")
    ] = "nggm-inline",
) -> None:
    """Write a scenario file with every key explained."""
    from cosim.planning.planner import load_scenario
    from cosim.scenario.files import BUILT_IN_FOLDER, find_scenario, path_from
    from cosim.scenario.template import template

    scenario = load_scenario(base)
    if file.is_dir():
        raise InputError(f"{file} is a folder.\nFix: name a file, such as {file / 'mine.toml'}")
    if not file.suffix:
        file = file.with_suffix(".toml")
    source = find_scenario(base, Path.cwd())
    is_built_in = source.parent == BUILT_IN_FOLDER
    base = source.stem if is_built_in else path_from(file.resolve().parent, source)
    text = template(scenario, base)
    if file.exists():
        raise InputError(f"{file} exists already.\nFix: choose another name, or delete it first.")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as stream:
            stream.write(text)
    except OSError as error:
        raise InputError(
            f"{file} cannot be written ({error.strerror}).\nFix: choose another folder."
        ) from None
    print(f"Wrote {file}. Edit it, then: dragfree run {shlex.quote(str(file))}")


@command
def run(
    scenario: ScenarioArgument,
    duration: DurationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    out: OutOption = None,
    build: BuildOption = "native",
    master: Annotated[
        Literal["compiled", "fmpy"],
        typer.Option(case_sensitive=False, help="The fast tick loop, or the plain FMPy reference."),
    ] = "compiled",
    replace: Annotated[
        list[str] | None,
        option("COMPONENT=FILE.fmu", "Fly your FMU in a component's place. May be repeated."),
    ] = None,
    target: Annotated[
        str | None,
        typer.Option(
            help="Run gnc1 on host, leon3, cortex-m7, riscv64, tcp://HOST:PORT or a serial port."
        ),
    ] = None,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Pace the run by the wall clock.")
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue the interrupted run in --out.")
    ] = False,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip report.html.")] = False,
    strict: StrictOption = True,
) -> int:
    """Fly a scenario and judge it against its requirements."""
    from cosim.results.table import print_result

    result = cosim.run(
        scenario,
        duration=duration,
        seed=seed,
        set=parse_settings(settings),
        out=out,
        build=build,
        master=master,
        replace=parse_settings(replace, "--replace", "gnc1=mine.fmu"),
        target=target,
        real_time=real_time,
        resume=resume,
        report=not no_report,
        strict=strict,
        say=say,
        progress=True,
    )
    print_result(result)
    return result.exit_status


@command
def judge(
    scenario: ScenarioArgument,
    files: Annotated[list[Path], argument("FILE...", "CSV, MAT or HDF5 files of signals.")],
    column: Annotated[
        list[str] | None,
        option("SIGNAL=HEADING", "Take a signal, or the time, from this heading. May be repeated."),
    ] = None,
    settings: SetOption = None,
    out: OutOption = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Skip report.html.")] = False,
    strict: StrictOption = True,
) -> int:
    """Judge data from another simulator, a bench or telemetry. Nothing is flown."""
    from cosim.results.table import print_result

    result = cosim.judge(
        scenario,
        *files,
        columns=parse_settings(column, "--column", "'sat1/residual_acceleration[1]=ax'"),
        set=parse_settings(settings),
        out=out,
        report=not no_report,
        strict=strict,
    )
    print_result(result)
    return result.exit_status


@command
def report(folder: Annotated[Path, argument("DIR", "The folder of a run or a study.")]) -> None:
    """Write report.html again from saved results."""
    print(cosim.report(folder))


@command
def analyse(
    scenario: ScenarioArgument,
    settings: SetOption = None,
    out: OutOption = None,
    strict: StrictOption = True,
) -> int:
    """Find each loop's stability margins, and each spectral requirement's noise budget.

    Exits with 1 if a loop is open, unstable or short of analysis.phase_margin or .gain_margin_db,
    or if a budget is over its bound.
    """
    analysis = cosim.analyse(
        scenario, set=parse_settings(settings), out=out, strict=strict, say=say
    )
    print(f"{analysis}\nThe report, linear.mat and analysis.json are in {analysis.folder}")
    return analysis.exit_status


@command
def science(
    scenario: ScenarioArgument,
    second: Annotated[
        str | None, argument("[SCENARIO]", "A second pair, to combine with it.")
    ] = None,
    settings: SetOption = None,
    degree: Annotated[int, option("N", "Highest degree of the field.")] = 60,
    days: Annotated[float, option("N", "Days of data in the field.")] = 30,
    raw: Annotated[
        bool, typer.Option("--raw", help="Leave the accelerometers' scales and delays unfitted.")
    ] = False,
    solve: Annotated[
        bool,
        typer.Option("--solve", help="Fly all the days, and recover a field by least squares."),
    ] = False,
    level_1b: Annotated[
        bool, typer.Option("--level-1b", help="Write what was flown as GRACE-FO's Level-1B files.")
    ] = False,
    out: OutOption = None,
) -> None:
    """Give the geoid's error from the instruments of an in-line pair, by degree and by source."""
    result = cosim.science(
        scenario,
        second,
        set=parse_settings(settings),
        degree=degree,
        days=days,
        raw=raw,
        solve=solve,
        level_1b=level_1b,
        out=out,
        say=say,
    )
    print(f"{result}\nThe report and science.json are in {result.folder}")


@command
def campaign(
    scenario: ScenarioArgument,
    runs: Annotated[int, typer.Option(metavar="N", min=1, max=10**6, help="Number of runs.")],
    out: BatchOutOption,
    duration: DurationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    resume: BatchResumeOption = False,
    strict: StrictOption = True,
) -> int:
    """Fly many runs, with the values that [dispersion] draws."""
    result = cosim.campaign(
        scenario,
        runs=runs,
        out=out,
        duration=duration,
        seed=seed,
        set=parse_settings(settings),
        workers=workers,
        scheduler=scheduler,
        resume=resume,
        strict=strict,
        say=say,
    )
    print(result)
    return result.exit_status


@command
def sweep(
    scenario: ScenarioArgument,
    out: BatchOutOption,
    vary: Annotated[
        list[str] | None,
        option(
            "KEY=VALUES",
            "V1,V2,... or LOW..HIGH:COUNT, with :log for even ratios. Repeat it for a grid.",
        ),
    ] = None,
    find: Annotated[
        list[str] | None, option("KEY=LOW..HIGH", "Search for where the design stops passing.")
    ] = None,
    tolerance: Annotated[
        str | None, option("WIDTH", "End the search within this. [default: about 0.2 %]")
    ] = None,
    duration: DurationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    resume: BatchResumeOption = False,
    strict: StrictOption = True,
) -> int:
    """Fly a grid of scenario keys, or find the value at which the design stops passing."""
    result = cosim.sweep(
        scenario,
        vary=parse_grid(vary, "--vary", "orbit.altitude=300km..400km:5"),
        find=parse_grid(find, "--find", "orbit.altitude=300km..400km"),
        tolerance=tolerance,
        out=out,
        duration=duration,
        seed=seed,
        set=parse_settings(settings),
        workers=workers,
        scheduler=scheduler,
        resume=resume,
        strict=strict,
        say=say,
    )
    print(result)
    return result.exit_status


@command
def compare(
    runs: Annotated[
        list[str],
        argument(
            "DIR DIR... | SCENARIO",
            "The folders of two or more runs; or one scenario, to fly under each controller.",
        ),
    ],
    controllers: Annotated[
        str | None, option("NAMES", "Those to fly, with commas between; else emc,mpc,hinf.")
    ] = None,
    out: OutOption = None,
    duration: DurationOption = None,
    seed: SeedOption = None,
    settings: SetOption = None,
    strict: StrictOption = True,
) -> int:
    """Show runs side by side: their spectra, margins and propellant."""
    from cosim.results.formats import REPORT

    compared = cosim.compare(
        *runs,
        controllers=controllers,
        out=out,
        duration=duration,
        seed=seed,
        set=parse_settings(settings),
        strict=strict,
        say=say,
        progress=True,
    )
    print(f"{compared}\nSpectra and thrust: {compared.folder / REPORT}")
    return compared.exit_status


@command
def verify(
    folders: Annotated[
        list[Path], argument("DIR...", "Stored runs, judged data, campaigns, sweeps and analyses.")
    ],
    requirements: Annotated[
        Path | None, option("FILE.csv", "Your list, with the columns id, description and parent.")
    ] = None,
    out: OutOption = None,
) -> int:
    """Write the matrix of which requirement is verified by what. Exits with 0 only if all are."""
    matrix = cosim.verify(folders, requirements=requirements, out=out)
    print(f"{matrix}\nThe report and matrix.csv are in {matrix.folder}")
    return matrix.exit_status


@command
def export(
    scenario: ScenarioArgument,
    out: Annotated[Path, option("DIR", "Folder for the FMUs and system.ssp, or the C.")],
    settings: SetOption = None,
    fmi: Annotated[Literal["2", "3"], typer.Option(help="Version of the FMI standard.")] = "2",
    build: BuildOption = "native",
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
    hosted: Annotated[
        bool,
        typer.Option("--hosted", help="Leave out the bodies, for your own simulator to fly them."),
    ] = False,
    body: Annotated[
        Path | None, option("FILE", "Your FMU of a body, to wire into the hosted SSP.")
    ] = None,
    flight_code: Annotated[
        bool,
        typer.Option("--flight-code", help="Write the GNC unit as a C library, in place of FMUs."),
    ] = False,
) -> None:
    """Write a scenario's FMUs, and system.ssp with their wiring, for other tools."""
    exported = cosim.export(
        scenario,
        out=out,
        set=parse_settings(settings),
        fmi=fmi,
        build=build,
        platform=platform,
        standalone=standalone,
        hosted=hosted,
        body=body,
        flight_code=flight_code,
        say=say,
    )
    print(exported)


@command
def propagate(
    file: Annotated[Path | None, argument("[FILE]", "TLE, OMM, OPM, OEM, SP3 or STK.")] = None,
    *,
    state: Annotated[
        str | None, option("X,Y,Z,VX,VY,VZ", "The start in GCRS m and m/s, in place of a file.")
    ] = None,
    epoch: Annotated[
        str | None, option("UTC", "Time of --state, or the time at which to leave the file.")
    ] = None,
    satellite: Annotated[
        str | None, option("NAME", "Name or number of the satellite, if the file has several.")
    ] = None,
    duration: Annotated[str, option("D", "Time to fly, such as 90min, 24h or 30d.")],
    step: Annotated[str, option("D", "Time between rows. It does not affect accuracy.")] = "60s",
    degree: Annotated[
        int | None, option("N", "Degree of gravity: 32 unless given, up to 120 without --gravity.")
    ] = None,
    gravity: Annotated[
        Path | None, option("FILE.gfc", "ICGEM gravity field in place of EGM2008.")
    ] = None,
    forces: Annotated[
        str, option("LIST", "From gravity,sunmoon,tides,drag,srp.")
    ] = "gravity,sunmoon",
    mass: Annotated[str | None, option("KG", "For drag and srp; 1000 kg unless given.")] = None,
    area: Annotated[str | None, option("M2", "For drag and srp; 1.1 m2 unless given.")] = None,
    drag_coefficient: Annotated[str | None, option("CD", "3 unless given.")] = None,
    reflectivity: Annotated[str | None, option("CR", "For srp; 1.3 unless given.")] = None,
    space_weather: Annotated[
        Path | None, option("FILE", "CelesTrak file for drag, in place of the packaged one.")
    ] = None,
    out: Annotated[Path, option("FILE", "Where to write: .csv, or .oem for CCSDS.")],
) -> None:
    """Fly one satellite without thrust, and write its orbit in GCRS."""
    end = cosim.propagate(
        file,
        state=state,
        epoch=epoch,
        satellite=satellite,
        duration=duration,
        step=step,
        degree=degree,
        gravity=gravity,
        forces=forces,
        mass=mass,
        area=area,
        drag_coefficient=drag_coefficient,
        reflectivity=reflectivity,
        space_weather=space_weather,
        out=out,
        keep_rows=False,
        say=say,
    )
    print(f"{out}: {end.time[-1]:.10g} s from {end.epoch} UTC")


@command
def tune(
    scenario: ScenarioArgument,
    settings: SetOption = None,
    optimise: Annotated[
        bool,
        typer.Option(
            "--optimise", help="Find the best drag-free and pointing gains, and fly them."
        ),
    ] = False,
    out: Annotated[Path | None, option("FILE.toml", "Write the scenario with those gains.")] = None,
) -> int:
    """Find the drag-free eigenvalues that are robustly stable and meet the spectral bounds."""
    tuning = cosim.tune(scenario, set=parse_settings(settings), optimise=optimise, out=out, say=say)
    print(tuning)
    return tuning.exit_status
