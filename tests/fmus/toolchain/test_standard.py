"""What the FMI standard demands of an FMU's sources, and of its stop time."""

import itertools
import re
import subprocess

import pytest
from fmpy.fmi1 import FMICallException

from fmus.onboard.nggm import nggm_gnc_component
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint, build_fmu
from fmus.toolchain.compiler import host_target, package_folder, tuned_target, zig_cc
from tests.fmus.hosting import Hosted, toy_fmu
from tests.fmus.toolchain.toys import toy


def experiment(kind, stop, model_exchange=False):
    hosted = Hosted(toy_fmu(kind), model_exchange)
    if hosted.is_fmi3:
        hosted.fmu.enterInitializationMode(startTime=0.0, stopTime=stop)
    else:
        hosted.fmu.setupExperiment(startTime=0.0, stopTime=stop)
        hosted.fmu.enterInitializationMode()
    hosted.fmu.exitInitializationMode()
    return hosted


@pytest.mark.parametrize("kind", ["native", "python", "fmi3"])
def test_a_step_may_reach_the_stop_time_but_not_pass_it(kind):
    hosted = experiment(kind, 0.3).step(count=3)  # The sum of the steps rounds to above 0.3.
    with pytest.raises(FMICallException):
        hosted.step()
    assert "0.4 s is past the stop time, 0.3 s" in hosted.log[-1][2]


def test_model_exchange_computes_no_period_past_the_stop_time():
    fmu = experiment("native", 0.3, model_exchange=True).fmu
    fmu.setTime(0.3)
    fmu.newDiscreteStates()
    fmu.setTime(0.4)  # Solvers probe ahead, so this alone is no error.
    with pytest.raises(FMICallException):
        fmu.newDiscreteStates()


def test_a_reset_forgets_the_stop_time():
    hosted = experiment("native", 0.1)
    hosted.fmu.reset()
    assert hosted.start().step(count=5)["clock"] == pytest.approx([0.4])


def test_a_stop_before_the_start_is_refused():
    with pytest.raises(FMICallException):
        experiment("fmi3", -1.0)


def test_any_list_of_references_is_served_as_if_one_at_a_time():
    hosts = [Hosted(build_fmu(nggm_gnc_component())).start() for _ in range(2)]
    whole, singly = (hosted.fmu for hosted in hosts)
    count = len(hosts[0].description.modelVariables)
    for first, size in itertools.product(range(count + 2), (0, 3, 4, 9)):
        stretch = [*range(first, first + size)]
        # The second list has the ends and the length of a stretch, but is none.
        for listed in stretch, stretch[:1] + stretch[-2:0:-1] + stretch[1:][-1:]:
            values = [0.5 + first + k for k in range(size)]
            assert answers(whole.setReal, [listed], [values]) == answers(
                singly.setReal, ([k] for k in listed), ([x] for x in values)
            )
            assert answers(whole.getReal, [listed]) == answers(
                singly.getReal, ([k] for k in listed)
            )


def answers(function, *arguments):
    try:
        return [value for answer in map(function, *arguments) for value in answer or ()]
    except FMICallException:
        return "refused"


_PROGRAM = """
#include <stdio.h>
#include "fmi{v}FunctionTypes.h"
#define GAIN(model, token) {{ {read} printf("%g ", gain); }}
{declarations}
int main(void) {{
    unsigned reference = 2;
    double gain;
    GAIN(left, left_model_token)
    GAIN(right, right_model_token)
}}
"""
_CALLS = {
    2: {
        "Instantiate": '"x", fmi2CoSimulation, token, "", 0, 0, 0',
        "GetReal": "c, &reference, 1, &gain",
    },
    3: {
        "InstantiateCoSimulation": '"x", token, "", 0, 0, 0, 0, 0, 0, 0, 0, 0',
        "GetFloat64": "c, &reference, 1, &gain, 1",
    },
}


@pytest.mark.parametrize("version", [2, 3])
def test_the_sources_of_two_fmus_link_into_one_program(version, tmp_path):
    headers = package_folder("fmpy") / "c-code"
    # FMPy's copy of the FMI 2 header drops the prefix. This puts the standard's rule back.
    text = (headers / "fmi2Functions.h").read_text("utf-8", "replace")
    rule = "#define P(a, b) a##b\n#define Q(a, b) P(a, b)\n"
    rule += "#define fmi2FullName(name) Q(FMI2_FUNCTION_PREFIX, name)"
    (tmp_path / "fmi2Functions.h").write_text(
        re.sub(r"#define fmi2FullName.*", rule, text), "utf-8"
    )
    sources, declarations = ["main.c"], []
    for name, gain in (("left", 2.0), ("right", 7.0)):
        blueprint = Blueprint(toy(), name, "native", (tuned_target(),), version, {"gain": gain})
        sources += map(str, build_blueprint(blueprint).glob("sources/*.c"))
        declarations.append(f"extern const char {name}_model_token[];")
        declarations += [f"fmi{version}{f}TYPE {name}_fmi{version}{f};" for f in _CALLS[version]]
    create, get = (f"model##_fmi{version}{f}({given});" for f, given in _CALLS[version].items())
    (tmp_path / "main.c").write_text(
        _PROGRAM.format(
            v=version, read=f"void *c = {create} {get}", declarations="\n".join(declarations)
        )
    )
    include = ["-I", str(tmp_path), "-I", str(headers)]
    zig_cc(["-target", host_target().triple, "-O1", *include, *sources, "-o", "both"], tmp_path)
    assert subprocess.check_output([tmp_path / "both"], text=True).split() == ["2", "7"]
