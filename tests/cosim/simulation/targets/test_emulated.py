"""The flight code on QEMU's three processors."""

import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

from cosim.planning.planner import load_scenario, plan
from cosim.simulation.flight_library import unit_library
from cosim.simulation.targets import link, programs
from cosim.simulation.targets.programs import BOARDS
from fmus.toolchain.native.library import Library
from fmus.toolchain.native.resources import resources_of
from orbit.errors import InputError, RunError
from tests.cosim.planning.laws.law_files import EXAMPLES
from tests.cosim.simulation.targets.test_link import QUICK, assert_same_bits, at_step, fly, servers

pytestmark = pytest.mark.slow
OUTAGE = {"kind": "outage", "target": "sat1.star_tracker", "start": 20, "duration": 20}
TUMBLE = {
    "spacecraft.start_attitude": ["2 rad", "1 rad", "-1.5 rad"],
    "spacecraft.start_rate": ["0.6 deg/s", "0.6 deg/s", "0.53 deg/s"],
}
FAILURE = {"kind": "off", "target": "sat1.thruster1", "start": 1000}
STORM = {"kind": "storm", "start": 450, "factor": 4, "wind_factor": 3, "ramp": 20, "duration": 60}
EARLY = {"gnc.calibration_start": 200, "gnc.science_start": 400, "monitors.calibration_time": 150}
FLIGHTS = {
    "nominal": ("nggm-inline", 60, {}),
    "tumble": ("nggm-inline", 60, TUMBLE),
    "outage": ("nggm-inline", 60, {"fault": [OUTAGE]}),
    "thruster failure and a user's law": (
        EXAMPLES / "twelve-thrusters.toml",
        1100,
        {"fault": [FAILURE], "law": [{"slot": "pointing", "file": str(EXAMPLES / "laws/pid.py")}]},
    ),
    **{
        f"goce, {name}": ("goce", 520, EARLY | {"gnc.controller": name, "fault": [STORM]})
        for name in ("emc", "hinf", "mpc")
    },
}
# A unit whose step is so many instructions that do nothing, and whose stack has a known array.
KNOWN_HEADER = """
#include <stdint.h>
typedef struct { double p; } gnc_parameters_t;
typedef struct { double x; } gnc_inputs_t;
typedef struct { double y; } gnc_outputs_t;
typedef struct { gnc_outputs_t outputs; struct { int32_t waits[1]; } timing; } gnc_state_t;
void gnc_init(gnc_state_t *, const gnc_parameters_t *);
void gnc_step(gnc_state_t *, const gnc_parameters_t *, const gnc_inputs_t *, gnc_outputs_t *);
"""
KNOWN_UNIT = r"""
#include "gnc.h"
#define APART static __attribute__((noinline))
APART int deep(int n) { volatile int k = n; return n ? deep(n - 1) + k : 0; }
APART void wide(void) { volatile char a[20000]; for (int k = 0; k < 20000; k++) a[k] = 1; }
void gnc_init(gnc_state_t *s, const gnc_parameters_t *p) { s->outputs.y = deep((int)p->p); wide(); }
void gnc_step(gnc_state_t *s, const gnc_parameters_t *p, const gnc_inputs_t *i, gnc_outputs_t *o) {
    if (i->x < 0) __builtin_trap();
    s->outputs.y = i->x * 0.5;
    __asm__ volatile(".rept 10000\n nop\n .endr");
}
"""


def need(*boards):
    for board in boards:
        try:
            programs.require_programs(board)
        except InputError as error:
            pytest.skip(str(error))


def known_unit(board):
    library = Library(None, {"gnc.h": KNOWN_HEADER, "gnc.c": KNOWN_UNIT}, 1)
    return link.Link(link.Target(board, "", 1, programs.build_program(library, board), 10, 0))


def flush_subnormals(monkeypatch):
    usual = programs.server_files

    def flushing(library, port):
        files = usual(library, port)
        flush_to_zero = "ldr r0, =0x1000000; vmsr fpscr, r0"
        return files | {port: files[port].replace("bl serve", f"{flush_to_zero}; bl serve")}

    monkeypatch.setattr(programs, "server_files", flushing)


@pytest.mark.parametrize("board", BOARDS)
def test_the_meters_measure_a_known_unit_and_a_trap_is_told(board):
    need(board)
    session = known_unit(board)
    try:
        # So deep a recursion spills LEON3's register windows, and fills them again.
        assert session.start(np.array([40.0]), 1)[0] == 40 * 41 / 2
        assert 20000 < session.line.stack_bytes() < 21000
        counts = [session.ask(link.STEP, np.ones(1), 0, 1)[0] for _ in range(50)]
        (instructions,) = {round(n / BOARDS[board].counts_per_instruction) for n in counts}
        assert 10000 < instructions < 10050
        with pytest.raises(link.LinkError, match="took a trap"):
            session.ask(link.STEP, -np.ones(1), 0, 1)
    finally:
        session.line.close()


def test_the_cortex_m7_can_be_made_to_flush_subnormals(monkeypatch):
    need("cortex-m7")
    for expected in 0.5e-310, 0:
        session = known_unit("cortex-m7")
        session.start(np.zeros(1), 1)
        halved = session.ask(link.STEP, np.array([1e-310]), 0, 1)[1][0]
        session.line.close()
        assert halved == pytest.approx(expected, rel=1e-9, abs=0)
        flush_subnormals(monkeypatch)


@pytest.mark.parametrize("flight", FLIGHTS)
def test_every_processor_flies_the_same_bits(tmp_path, monkeypatch, flight):
    need(*BOARDS)
    scenario, duration, settings = FLIGHTS[flight]
    options = {"scenario": scenario, "duration": duration, "settings": QUICK | settings}
    native = fly(tmp_path / "native", **options)
    if "failure" in flight:
        assert any("is isolated" in event.text for event in native.events)
    if "goce" in flight:
        assert native.figures["gnc1.overloaded_time"].value > 0
    for target in "host", *BOARDS:
        result = fly(tmp_path / target, target, **options)
        assert_same_bits(result, native)
        if target in BOARDS:
            assert result.verdicts["gnc1.processor_load"].margin > 1
    flush_subnormals(monkeypatch)
    assert_same_bits(fly(tmp_path / "flushed", "cortex-m7", **options), native)
    assert not servers()


def test_leon3s_figures_are_within_their_limits_and_the_static_bounds(tmp_path):
    need("leon3")
    result = fly(tmp_path, "leon3", duration=60, settings={"record.step": 0.1})
    figure = {name: each.value for name, each in result.figures.items()}
    bounds = resources_of(unit_library(plan(load_scenario("nggm-inline")).system), "leon3")
    ticks = result["processor1/instructions"].values[1:]
    assert figure["gnc1.instructions_mean"] == pytest.approx(ticks.mean())
    assert figure["gnc1.instructions_mean"] <= 5000
    assert figure["gnc1.instructions_peak"] == ticks.max() <= min(20000, bounds.tick_instructions)
    assert bounds.stack / 2 < figure["gnc1.stack"] < bounds.stack + 500
    assert figure["gnc1.memory"] == bounds.ram
    load = result.verdicts["gnc1.processor_load"]
    assert load.value == pytest.approx(ticks.max() * 3 / 50e6 / 0.1)
    assert load.verdict == "undecided"  # A minute does not reach the costlier modes.


def test_the_load_passes_once_an_orbit_has_been_flown(tmp_path):
    need("riscv64")
    result = fly(tmp_path, "riscv64", duration=5500)
    assert result.verdicts["gnc1.processor_load"].verdict == "pass"


def test_a_slow_clock_fails_the_load(tmp_path):
    need("riscv64")
    result = fly(tmp_path, "riscv64", duration=5, settings={"processor.clock": "100 kHz"})
    assert result.verdicts["gnc1.processor_load"].verdict == "fail"


def test_an_emulator_that_dies_stops_the_run(tmp_path, monkeypatch):
    need("riscv64")
    at_step(monkeypatch, 21, lambda _: servers()[0].kill())
    with pytest.raises(RunError, match=r"t = 2.1 s: the target riscv64 died"):
        fly(tmp_path, "riscv64")
    assert not servers()


def test_the_emulator_ends_with_a_run_that_is_killed(tmp_path):
    need("riscv64")
    code = f"import cosim; cosim.run('nggm-inline', target='riscv64', out={str(tmp_path)!r})"
    with subprocess.Popen([sys.executable, "-c", code]) as run:
        while run.poll() is None and not (tmp_path / "checkpoint" / "state.bin").exists():
            time.sleep(0.1)
        (emulator,) = servers()
        run.kill()
    for _ in range(300):
        try:
            if emulator.status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.1)
    emulator.kill()
    pytest.fail("QEMU outlived the run")
