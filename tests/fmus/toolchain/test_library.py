"""A GNC unit's flight code against the other builds of the same unit."""

import ctypes
import json
from pathlib import Path

import numpy as np
import pytest

from fmus.onboard.goce import goce_gnc_component
from fmus.onboard.goce_flown import goce_flown_component
from fmus.onboard.nggm import nggm_gnc_component
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint, build_fmu
from fmus.toolchain.compiler import compile_library, host_target
from fmus.toolchain.layout import role_span
from fmus.toolchain.machine import Machine
from fmus.toolchain.native.library import flight_library
from fmus.toolchain.native.resources import resources_of
from tests.fmus.hosting import Hosted

CALLER = """#include "gnc.h"
static gnc_state_t state;
#pragma GCC visibility push(default)
void start(void) { gnc_init(&state, &own_parameters); }
void step(const void *in, void *out) { gnc_step(&state, &own_parameters, in, out); }
"""
SIZES = {"accelerometer_linear": 1e-6, "accelerometer_angular": 1e-7}


def on_host(component, parameters):
    """Return a function from the inputs of a tick to its outputs, by the compiled library."""
    files = flight_library(component, {"own": parameters}).files
    sources = {Path(path).name: text for path, text in files.items()} | {"caller.c": CALLER}
    compiled = ctypes.CDLL(str(compile_library(sources, host_target())))
    compiled.start()

    def step(inputs):
        outputs = np.full(sum(port.size for port in component.outputs), np.nan)
        compiled.step(inputs.ctypes, outputs.ctypes)
        return outputs

    return step


def rough_reading(port, random):
    """Return what a sensor might give on a low orbit, in no relation to its last reading."""
    if port.name.endswith("valid"):
        return random.random(port.size) < 0.9
    values = random.normal(size=port.size)
    for word, size in (("position", 6.7e6), ("velocity", 7.7e3), ("quaternion", 1.0)):
        if word in (port.kind, port.name.rpartition("_")[2]):
            return size * values / np.linalg.norm(values)
    return SIZES.get(port.name, 1e-5) * values


@pytest.mark.parametrize(
    "unit",
    [
        goce_flown_component,
        pytest.param(lambda: nggm_gnc_component(surviving=True), marks=pytest.mark.slow),
        pytest.param(lambda: goce_gnc_component(controller="mpc"), marks=pytest.mark.slow),
    ],
)
def test_the_library_a_run_an_export_and_python_give_the_same_bits(unit):
    component, random = unit(), np.random.default_rng(1)
    exported = build_blueprint(Blueprint(component, "gnc1", "native", (host_target(),)))
    shipped = (exported / "sources/flight_code/gnc.c").read_text()
    assert shipped == flight_library(component).files["src/gnc.c"]
    hosts, machine = (
        [Hosted(exported).start(), Hosted(build_fmu(component)).start()],
        Machine(component),
    )
    library = on_host(component, machine.values.tolist())
    machine.initialize()
    seen = []
    for _ in range(300):
        for port in component.inputs:
            values = rough_reading(port, random).astype(float)
            for target in (machine, *hosts):
                target[port.name] = values
        machine.step()
        seen.append(library(machine.values[role_span(machine.slots, "input")]))
        np.testing.assert_array_equal(seen[-1], machine.values[role_span(machine.slots, "output")])
        for host in hosts:
            assert np.array(host.step().outputs()).tobytes() == seen[-1].tobytes()
    assert np.isfinite(seen).all()
    assert np.mean(np.std(seen, axis=0) > 0) > 0.5


@pytest.mark.parametrize("processor", ["leon3", "cortex-m7"])
def test_a_law_that_runs_as_loops_has_a_bound_on_its_instructions(processor):
    order, axes = 40, 3
    law = {"form": "matrices", "order": order, "inputs": 1, "outputs": 1}
    library = flight_library(goce_flown_component(laws=json.dumps({"pointing": law})))
    assert "src/gnc_loops.h" in library.files
    needed = resources_of(library, processor)
    # Each product of A x takes at least a load, a multiplication and an addition.
    assert needed.instructions["gnc_pointing_law"] > 3 * axes * order**2
    assert needed.tick_instructions > needed.instructions["gnc_pointing_law"]
