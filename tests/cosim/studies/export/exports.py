"""Exports of the NGGM pair, and a flight of it, that several test files share."""

import atexit
import contextlib
import dataclasses
import functools
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import fmpy
import numpy as np

from cosim.cli import main
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from cosim.studies.export.standalone import has_twin, native_twins
from tests.manual import Excerpt
from tests.modelica import run_offline

EXAMPLES = Path(__file__).parents[4] / "examples"
TITLE = '<b onload="x()">Café</b> & "co" ]]>'
SETTINGS = {"duration": "10 min", "seed": "7", "spacecraft.mass": "950 kg", "name": TITLE}
TICKS = 6000


@functools.cache
def exported(*options, scenario="nggm-inline"):
    folder = Path(tempfile.mkdtemp(prefix="export "))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    settings = SETTINGS if scenario == "nggm-inline" else {"duration": "10 min"}
    sets = [f"--set={key}={value}" for key, value in settings.items()]
    assert main(["export", scenario, "--out", str(folder), *sets, *options]) == 0
    return folder


def run_recipe(folder, heading, number):
    """Run a `console` block of the page on simulators in a folder. Return what Python printed."""
    printed = ""
    for line in Excerpt("simulators", heading).blocks("console")[number].splitlines():
        program, *arguments = shlex.split(line.removeprefix("$ "))
        if program == "dragfree":
            with contextlib.chdir(folder):
                assert main(arguments) == 0, line
        elif program in ("python", "pythonfmu"):
            command = [sys.executable, *["-m", program] * (program != "python"), *arguments]
            printed = subprocess.check_output(command, cwd=folder, text=True)
        else:
            run_offline(folder, [program, *arguments])
    return printed


@functools.cache
def unpacked(member, *options):
    folder = exported(*options)
    return Path(fmpy.extract(folder / f"{member}.fmu", folder / member))


@functools.cache
def system():
    return plan(load_scenario("nggm-inline", SETTINGS)).system


def every_output(flown):
    """Fly with our master, and return each output at each tick by (member, port)."""
    probes = [
        Probe(member.name, port.name) for member in flown.members for port in member.model.outputs
    ]
    with open_master(flown, probes) as master:
        return {(p.member, p.port): rows.copy() for p, rows in master.advance(TICKS).items()}


@functools.cache
def flight():
    return every_output(system())


@functools.cache
def standalone_flight():
    """The same with the native twins, as `--standalone` exports them."""
    twins, _ = native_twins([m for m in system().members if has_twin(m)], TICKS / 10)
    members = tuple(twins[m.name].member if m.name in twins else m for m in system().members)
    return every_output(dataclasses.replace(system(), members=members))


def assert_agree(theirs, ours, label="", period=None):
    """Hold each column to 1e-9 of our RMS: in every row, or at the end of each period of ticks."""
    rows = slice(period, None, period)
    error = np.abs(theirs[rows] - ours[rows]).max(axis=0)
    assert np.all(error <= 1e-9 * np.sqrt(np.mean(ours**2, axis=0))), (label, error)


@dataclasses.dataclass
class Trace:
    """What went into gnc1 in the closed loop, by port, and all that came out, a row a tick."""

    inputs: dict
    outputs: np.ndarray

    def input_rows(self, ticks):
        return [{name: rows[k] for name, rows in self.inputs.items()} for k in range(ticks)]


@functools.cache
def gnc_trace():
    (gnc,) = (member.model for member in system().members if member.name == "gnc1")
    wired = {w.input: flight()[w.source, w.output] for w in system().wires if w.target == "gnc1"}
    inputs = {p.name: wired.get(p.name, np.tile(p.starts, (TICKS, 1))) for p in gnc.inputs}
    trace = Trace(inputs, np.hstack([flight()["gnc1", port.name] for port in gnc.outputs]))
    assert len(np.unique(flight()["gnc1", "thrust_command"])) > 100
    return trace
