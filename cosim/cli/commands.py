"""The subcommands. Each calls the function of `cosim` that has its name, and prints the result.

Only the options that are given are passed on, so each default is stated once, by the function.
`--help` imports this module, so nothing heavy is imported at its top.
"""

import argparse
import inspect
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import cosim
from cosim.cli import scenarios
from cosim.cli.options import Option, argument, choice, flag, option, pairs, unknown_word
from orbit.errors import InputError

_COLOURS = {"pass": "green", "fail": "red", "undecided": "yellow"}


class Command:
    """A subcommand. `prints` formats the result, and may name the options."""

    def __init__(
        self, text: str, *options: Option, prints: str = "{}", function: Callable | None = None
    ) -> None:
        self.help, self.options, self.prints, self.function = text, options, prints, function


SCENARIO = argument("SCENARIO", "A TOML file, or a name from `dragfree list`.")
SET = pairs("--set", "KEY=VALUE", "Change a key. May be repeated.", "orbit.altitude=400km")
OUT = option("--out", "DIR", "Folder for the results. [default: a new one in runs/]", type=Path)
BUILD = choice("--build", "native|python", "Compiled FMUs, or Python ones to debug.")
NO_REPORT = flag("--no-report", "Skip report.html.")
STRICT = (
    flag("--strict", "Exit with 1 unless all is judged and passes. This is the default."),
    flag("--no-strict", "Exit with 1 only if something fails."),
)
FLIGHT = (
    option("--duration", "D", "Simulated time, such as 10min, 24h or 30d."),
    option("--seed", "N", "Seed of all noise.", type=int),
    SET,
    *STRICT,
)
BATCH = (
    option("--out", "DIR", "Folder for the results.", type=Path, required=True),
    option("--workers", "N", "Local workers. [default: one per core]", type=int),
    option("--scheduler", "ADDRESS", "Use this Dask scheduler's workers."),
    flag("--resume", "Fly only the runs that --out lacks."),
    *FLIGHT,
)

COMMANDS = {
    "list": Command("List the built-in scenarios.", function=scenarios.list_built_in),
    "new": Command(
        "Write a scenario file with every key explained.",
        argument("FILE.toml", "The file to write."),
        option("--from", "SCENARIO", "The one to start from. [default: nggm-inline]", dest="base"),
        function=scenarios.new,
    ),
    "run": Command(
        "Fly a scenario and judge it against its requirements.",
        *(SCENARIO, *FLIGHT, OUT, NO_REPORT, BUILD),
        choice("--master", "compiled|fmpy", "The fast tick loop, or the plain Python one."),
        pairs("--replace", "COMPONENT=FILE.fmu", "Fly your FMU in its place.", "gnc1=mine.fmu"),
        option(
            "--target",
            "TARGET",
            "Run gnc1 on host, leon3, cortex-m7, riscv64, tcp://HOST:PORT or a serial port.",
        ),
        flag("--real-time", "Pace the run by the wall clock."),
        flag("--resume", "Continue the interrupted run in --out."),
    ),
    "judge": Command(
        "Judge data from another simulator, a bench or telemetry. Nothing is flown.",
        *(SCENARIO, SET, *STRICT, OUT, NO_REPORT),
        argument("FILE", "CSV, MAT or HDF5 files of signals.", "+"),
        pairs(
            "--column",
            "SIGNAL=HEADING",
            "Take a signal, or the time, from this heading. May be repeated.",
            "'sat1/residual_acceleration[1]=ax'",
            dest="columns",
        ),
    ),
    "report": Command(
        "Write report.html again from saved results.",
        argument("DIR", "The folder of a run or a study."),
    ),
    "analyse": Command(
        "Find each loop's stability margins, and each spectral requirement's noise budget. Exits "
        "with 1 if a loop is open, unstable or short of analysis.phase_margin or .gain_margin_db, "
        "or if a budget is over its bound.",
        *(SCENARIO, SET, *STRICT, OUT),
        prints="{0}\nThe report, linear.mat and analysis.json are in {0.folder}",
    ),
    "science": Command(
        "Give the geoid's error from the instruments of an in-line pair, by degree and by source.",
        *(SCENARIO, SET, OUT),
        argument("SECOND", "The scenario of a second pair, to combine with it.", "?"),
        option("--degree", "N", "Highest degree of the field. [default: 60]", type=int),
        option("--days", "N", "Days of data in the field. [default: 30]", type=float),
        flag("--raw", "Leave the accelerometers' scales and delays unfitted."),
        flag("--solve", "Fly all the days, and recover a field by least squares."),
        flag("--level-1b", "Write what was flown as GRACE-FO's Level-1B files."),
        prints="{0}\nThe report and science.json are in {0.folder}",
    ),
    "campaign": Command(
        "Fly many runs, with the values that [dispersion] draws.",
        option("--runs", "N", "Number of runs.", type=int, required=True),
        *(SCENARIO, *BATCH),
    ),
    "sweep": Command(
        "Fly a grid of scenario keys, or find the value at which the design stops passing.",
        pairs(
            "--vary",
            "KEY=VALUES",
            "V1,V2,... or LOW..HIGH:COUNT, with :log for even ratios. Repeat it for a grid.",
            "orbit.altitude=300km..400km:5",
        ),
        pairs("--find", "KEY=LOW..HIGH", "Search for the limit.", "orbit.altitude=300km..400km"),
        option("--tolerance", "WIDTH", "End the search within this. [default: about 0.2 %%]"),
        *(SCENARIO, *BATCH),
    ),
    "compare": Command(
        "Show runs side by side: their spectra, margins and propellant.",
        argument("DIR", "Two or more runs; or one scenario, to fly under each controller.", "+"),
        option("--controllers", "NAMES", "Those to fly, with commas between; else emc,mpc,hinf."),
        *(*FLIGHT, OUT),
        prints="{0}\nSpectra and thrust: {0.folder}" + os.sep + "report.html",
    ),
    "verify": Command(
        "Write the matrix of which requirement is verified by what. Exits with 0 only if all are.",
        argument("DIR", "Stored runs, judged data, campaigns, sweeps and analyses.", "+"),
        option("--requirements", "FILE.csv", "Your list: the columns id, description and parent."),
        OUT,
        prints="{0}\nThe report and matrix.csv are in {0.folder}",
    ),
    "export": Command(
        "Write a scenario's FMUs, and system.ssp with their wiring, for other tools.",
        option("--out", "DIR", "Folder for the FMUs and system.ssp, or the C.", required=True),
        *(SCENARIO, SET, BUILD),
        choice("--fmi", "2|3", "Version of the FMI standard. [default: 2]"),
        choice("--platform", "linux64|win64|darwin64|all", "Where they will run. [default: here]"),
        flag("--standalone", "Need no Python: the environment carries its data for the duration."),
        flag("--hosted", "Leave out the bodies, for your own simulator to fly them."),
        option("--body", "FILE", "Your FMU of a body, to wire into the hosted SSP.", type=Path),
        flag("--flight-code", "Write the GNC unit as a C library, in place of FMUs."),
    ),
    "propagate": Command(
        "Fly one satellite without thrust, and write its orbit in GCRS.",
        argument("FILE", "TLE, OMM, OPM, OEM, SP3 or STK.", "?"),
        option("--state", "X,Y,Z,VX,VY,VZ", "The start in GCRS m and m/s, in place of a file."),
        option("--epoch", "UTC", "Time of --state, or the time at which to leave the file."),
        option("--satellite", "NAME", "Name or number of the satellite, if the file has several."),
        option("--duration", "D", "Time to fly, such as 90min, 24h or 30d.", required=True),
        option("--step", "D", "Time between rows. It does not affect accuracy. [default: 60s]"),
        option("--degree", "N", "Of gravity: 32 unless given, up to 120 of EGM2008.", type=int),
        option("--gravity", "FILE.gfc", "ICGEM gravity field in place of EGM2008."),
        option("--forces", "LIST", "Of gravity,sunmoon,tides,drag,srp. [default: the first two]"),
        option("--mass", "KG", "For drag and srp; 1000 kg unless given."),
        option("--area", "M2", "For drag and srp; 1.1 m2 unless given."),
        option("--drag-coefficient", "CD", "3 unless given."),
        option("--reflectivity", "CR", "For srp; 1.3 unless given."),
        option("--space-weather", "FILE", "CelesTrak file for drag, in place of the packaged one."),
        option("--out", "FILE", "Where to write: .csv, or .oem for CCSDS.", required=True),
        prints="{out}: {0.time[0]:.10g} s from {0.epoch} UTC",
    ),
    "tune": Command(
        "Find the drag-free eigenvalues that are robustly stable and meet the spectral bounds.",
        *(SCENARIO, SET),
        flag("--optimise", "Find the best drag-free and pointing gains, and fly them."),
        option("--out", "FILE.toml", "Write the scenario with those gains.", type=Path),
    ),
}


def read_options(name: str, words: Sequence[str]) -> argparse.Namespace:
    """Return what a command was given, or exit with its help or with what is wrong."""
    command, unset = COMMANDS[name], argparse.SUPPRESS
    parser = argparse.ArgumentParser(
        f"dragfree {name}", description=command.help, argument_default=unset, allow_abbrev=False
    )
    actions = [add_to(parser) for add_to in command.options]
    valued = {name for action in actions if action.nargs is None for name in action.option_strings}
    # Left to itself, argparse takes the value -6723137,0,0 for an option, and ends a list of
    # arguments at the first option among them.
    options, arguments, rest = [], list[str](), iter(words)
    for word in rest:
        if word == "--":
            arguments += rest
        elif word in valued and (value := next(rest, "--")) != "--":
            options.append(f"{word}={value}")
        else:
            (options if word.startswith("-") and word != "-" else arguments).append(word)
    given, unknown = parser.parse_known_args([*options, "--", *arguments] if arguments else options)
    for word in (word for word in unknown if word != "--"):
        if word in options:
            names = [name for action in actions for name in action.option_strings]
            raise unknown_word(f"dragfree {name}", "option", word.partition("=")[0], names)
        fix = 'put a value with a space in quotes, as in --set "orbit.altitude=400 km"'
        raise InputError(f'dragfree {name} has no use for the argument "{word}".\nFix: {fix}.')
    return given


def call(name: str, given: argparse.Namespace) -> int:
    """Carry out a command, and return its exit status."""
    command = COMMANDS[name]
    function = command.function or getattr(cosim, name)
    own = {"say": _say, "progress": True, "keep_rows": False}
    taken = own.keys() & inspect.signature(function).parameters
    arguments = vars(given).pop("arguments", ())
    options = vars(given) | {key: own[key] for key in taken}
    result = function(*arguments, **options)
    _print(command.prints.format(result, **options))
    return getattr(result, "exit_status", 0)


def _say(text: str) -> None:
    """Print progress to standard error, in one write, since several threads may do so at once."""
    sys.stderr.write(f"{text}\n")


def _print(text: str) -> None:
    """Print to standard output. On a terminal, a verdict that ends a row has its colour."""
    if not sys.stdout.isatty():
        print(text)
        return
    from rich.console import Console
    from rich.text import Text

    coloured = Text(text)
    for verdict, colour in _COLOURS.items():
        coloured.highlight_regex(rf"(?m)(?<=  ){verdict}$", f"bold {colour}")
    Console(soft_wrap=True).print(coloured)
