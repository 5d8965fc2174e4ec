"""`export --flight-code`, held to what other people's compilers and checkers make of it."""

import csv
import ctypes
import platform
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.simulation.flight_library import unit_library
from cosim.studies.export.flight_code import record
from fmus.toolchain.compiler import compile_library, host_target
from fmus.toolchain.native.library import FLIGHT_FLAGS
from gnc import signals
from orbit.errors import InputError
from tests.cosim.planning.laws.law_files import EXAMPLES, INTEGRATOR, linear_fmu, pid, save
from tests.manual import Excerpt

STRICT = "-Wall", "-Wextra", "-pedantic", "-Werror", "-Wshadow"
ODD_LAW = '''"""A law */ with /* odd ??/ words."""
import numpy as np
from fmus import Law

class Odd(Law):
    gain = 1e-4
    größe = [1.0, 0.9, 0.8]
    double = 0.5

    def start(self, unit):
        self.last = np.zeros(3)

    def step(self, error, unit):
        rate, self.last = error - self.last, error
        damping = 0.04 * self.double * np.exp(-(rate**2))
        return self.gain * self.größe * np.tanh(error) + damping * rate
'''


def law(slot, file):
    return {"slot": slot, "file": str(file)}


def needs(program):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


def self_test(folder):
    """Run the commands of the export's own README."""
    needs("cc")
    commands = re.search(r"```sh\n(.*?)```", (folder / "README.md").read_text(), re.DOTALL)[1]
    return run("sh", "-ec", commands, cwd=folder)


def assert_no_warning(folder, compiler):
    needs(compiler)
    sources = map(str, folder.glob("src/*.c"))
    command = compiler, *FLIGHT_FLAGS, *STRICT, "-Iinclude", "-c", *sources
    assert run(*command, cwd=folder) == (0, "")


def misra_findings(folder):
    needs("cppcheck")
    # Without the style checks the addon prints nothing.
    options = "--addon=misra", "--enable=style", "--quiet", "-D__GNUC__", "--template={id}"
    status, printed = run("cppcheck", *options, "-Iinclude", "src", cwd=folder)
    assert status == 0
    return printed.split()


@pytest.fixture(scope="module")
def nggm(tmp_path_factory):
    return cosim.export("nggm-inline", out=tmp_path_factory.mktemp("nggm"), flight_code=True)


@pytest.fixture
def copy(nggm, tmp_path):
    return shutil.copytree(nggm.folder, tmp_path / "copy")


@pytest.mark.slow
def test_the_library_fits_a_flight_computer(nggm):
    files = [*nggm.folder.glob("src/*"), *nggm.folder.glob("include/*")]
    assert sum(len(file.read_text().splitlines()) for file in files) <= 5000
    with (nggm.folder / "interface.csv").open() as table:
        doubles = sum(int(r["size"]) for r in csv.DictReader(table) if r["role"] != "parameter")
    for needed in nggm.resources.values():
        assert 20_000 < needed.code <= 128_000
        assert 8 * doubles < needed.ram <= 10_000
        assert 500 < needed.stack <= 4_000
        assert needed.tick_instructions > sum(needed.instructions.values()) > 10_000


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_it_compiles_without_a_warning_and_needs_no_library_or_global(copy, compiler):
    assert_no_warning(copy, compiler)
    needs("nm")
    symbols = [line.split()[-2:] for line in run("nm", "gnc.o", cwd=copy)[1].splitlines()]
    assert {name for kind, name in symbols if kind not in "tr"} == {"gnc_init", "gnc_step"}


@pytest.mark.slow
def test_the_manuals_caller_compiles(copy):
    (copy / "caller.c").write_text(Excerpt("flight-code", "Call it").blocks("c")[0])
    needs("cc")
    assert run("cc", *STRICT, "-Iinclude", "-c", "caller.c", cwd=copy) == (0, "")


@pytest.mark.slow
def test_misra_finds_nothing_but_a_planted_violation(copy):
    source = copy / "src/gnc.c"
    last = "    state->timing.ticks += 1.0;\n"
    assert source.read_text().count(last) == 1
    planted = f"    if (state->timing.ticks >= 0.0) {last}"
    source.write_text(source.read_text().replace(last, planted))
    assert misra_findings(copy) == ["misra-c2012-15.6"]


@pytest.mark.slow
def test_the_self_test_passes_through_every_mode_and_fails_on_one_bit(copy):
    assert self_test(copy)[0] == 0
    modes = set()
    for flight in ("nominal", "tumble"):
        with (copy / f"test/{flight}.csv").open() as table:
            modes |= {float(row["output.mode"]) for row in csv.DictReader(table)}
    assert modes >= {signals.SCIENCE, signals.DETUMBLING, signals.SLEWING}
    table = copy / "test/tumble.csv"
    whole = table.read_text()
    front, _, last = whole.rstrip().rpartition(",")
    table.write_text(f"{front},{float(np.nextafter(float(last), 9))!r}\n")
    status, printed = run("./self_test", "test", cwd=copy)
    assert (status, "but got" in printed, "pass: nominal" in printed) == (1, True, True)
    table.write_text(whole[: len(whole) // 2])
    assert run("./self_test", "test", cwd=copy)[0] == 1


@pytest.mark.slow
def test_users_laws_fly_in_it_and_their_names_stay_text(tmp_path):
    (tmp_path / "odd.py").write_text(ODD_LAW, encoding="utf-8")
    matrices = save(tmp_path / "integrator.mat", **INTEGRATOR)
    laws = [law("pointing", tmp_path / "odd.py"), law("drag_free", matrices)]
    settings = {"law": laws, "duration": 600}
    folder = cosim.export("goce", set=settings, out=tmp_path / "c", flight_code=True).folder
    assert self_test(folder)[0] == 0
    assert_no_warning(folder, "gcc")
    header = (folder / "include/gnc.h").read_text(encoding="ascii")
    assert "double pointing_law_gru00f6u00dfe[3];" in header
    assert "double drag_free_law_A;" in header
    assert "pointing_law.größe" in (folder / "interface.csv").read_text(encoding="utf-8")


FLAGGED_FLIGHT = """#include <xmmintrin.h>
#include "gnc.h"
static gnc_state_t state;
/* Returns the first tick with a subnormal operand, which sets bit 1 of the status; or -1. */
__attribute__((visibility("default")))
long fly(long ticks, const gnc_inputs_t *inputs, gnc_outputs_t *outputs) {
    _mm_setcsr(_mm_getcsr() & ~2u);
    gnc_init(&state, &gnc1_parameters);
    for (long tick = 0; tick < ticks; tick++) {
        gnc_step(&state, &gnc1_parameters, inputs + tick, outputs + tick);
        if (_mm_getcsr() & 2) return tick;
    }
    return -1;
}
"""
TUMBLE = {
    "spacecraft.start_attitude": ["2 rad", "1 rad", "-1.5 rad"],
    "spacecraft.start_rate": ["0.6 deg/s", "0.6 deg/s", "0.53 deg/s"],
}
TROUBLE = [
    {"kind": "outage", "target": "sat1.star_tracker", "start": 6000, "duration": 900},
    {"kind": "outage", "target": "sat1.accelerometer", "start": 8000, "duration": 900},
]


def first_subnormal_tick(name, settings, duration_s, spoil=lambda inputs: None):
    system = plan(load_scenario(name, settings)).system
    unit = system.member("gnc", 1)
    files = {Path(path).name: text for path, text in unit_library(system, [unit]).files.items()}
    fly = ctypes.CDLL(str(compile_library(files | {"fly.c": FLAGGED_FLIGHT}, host_target()))).fly
    flown = record(system, unit, duration_s)
    inputs, outputs = np.ascontiguousarray(flown.inputs), np.empty_like(flown.outputs, order="C")
    spoil(inputs)
    tick = fly(ctypes.c_long(len(inputs)), inputs.ctypes, outputs.ctypes)
    if tick < 0:
        np.testing.assert_array_equal(outputs, flown.outputs)
    return tick


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads a status flag of x86-64")
@pytest.mark.parametrize("name", ["nggm-inline", "goce", "goce-flown"])
def test_no_operand_is_subnormal(name):
    for settings in ({}, TUMBLE, {"fault": TROUBLE}):
        assert first_subnormal_tick(name, settings, 12_000) == -1
    assert first_subnormal_tick(name, {}, 20, lambda inputs: inputs[70].fill(1e-310)) == 70


def assert_refused(tmp_path, cause, name="nggm-inline", **options):
    with pytest.raises(InputError, match=cause):
        cosim.export(name, out=tmp_path / "c", flight_code=True, **options)
    assert not (tmp_path / "c").exists()


def test_what_one_library_cannot_hold_is_refused(tmp_path):
    fmu = linear_fmu(tmp_path / "law.fmu", *pid(), 1.0)
    assert_refused(tmp_path, "pointing_law1 runs outside", set={"law": [law("pointing", fmu)]})
    on_one = law("pointing", EXAMPLES / "laws/pid.py") | {"satellite": "sat2"}
    assert_refused(tmp_path, "gnc1 and gnc2 differ", set={"law": [on_one]})
    controller = {"name": "gnc2", "file": str(EXAMPLES / "pid_controller.py")}
    assert_refused(tmp_path, "gnc2 is a Python controller", set={"replace": [controller]})
    assert_refused(tmp_path, "settled loops", "nggm-10-years")


def test_the_options_of_fmus_are_refused(tmp_path):
    assert_refused(tmp_path, "--fmi is about FMUs", fmi=3)
    assert_refused(tmp_path, "--hosted is about FMUs", hosted=True)


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "src").mkdir()
    with pytest.raises(InputError, match="already holds src"):
        cosim.export("goce-flown", out=tmp_path, flight_code=True)
