import dataclasses
import html
import re
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from fmpy import read_model_description, simulate_fmu
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

from fmus.declaration import Component, Task, Variable, bind, zeros
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint, build_fmu
from fmus.toolchain.cache import cached_folder
from fmus.toolchain.compiler import compile_library, host_target, tuned_target
from fmus.toolchain.description import base_unit
from fmus.toolchain.machine import Machine
from fmus.toolchain.noise import TAIL_START, Stream
from orbit.errors import InputError, RunError
from tests.fmus.hosting import Hosted, run_as_co_simulation, run_with_late_events, toy_fmu
from tests.fmus.toolchain.toys import doubler, toy

INPUTS = [{"u": row} for row in np.random.default_rng(1).normal(size=(60, 2))]


@pytest.mark.parametrize("kind", ["native", "python", "fmi3"])
def test_each_build_gives_the_bits_of_the_machine(kind):
    machine = Machine(toy())
    machine["seed"] = 2**53
    machine.initialize()
    expected = []
    for values in INPUTS:
        expected.append([x for port in toy().outputs for x in machine[port.name]])
        machine["u"] = values["u"]
        machine.step()
    assert run_as_co_simulation(Hosted(toy_fmu(kind)).start(seed=2**53), INPUTS, 0.1) == expected


def test_c_draws_the_python_stream_into_the_tail():
    instance = Hosted(toy_fmu("native")).start(seed=3)
    draws = np.ravel([instance.step()["draws"] for _ in range(3000)])
    assert np.sum(np.abs(draws) > TAIL_START) > 5
    assert draws.tolist() == Stream(3, "draw").draw(draws.size).tolist()


@pytest.mark.parametrize("lateness", [1e-9, 0.05])
def test_model_exchange_with_late_single_events(lateness):
    instance = Hosted(toy_fmu("native"), model_exchange=True).start(**INPUTS[0])
    expected = run_as_co_simulation(Hosted(toy_fmu("native")).start(), INPUTS, 0.1)
    assert run_with_late_events(instance, INPUTS, 0.1, lateness) == expected


def test_an_event_several_periods_late_runs_them_all():
    instance = Hosted(toy_fmu("native"), model_exchange=True).start(u=(1, 1))
    instance.fmu.enterContinuousTimeMode()
    instance.fmu.setTime(1.25)
    assert instance.fmu.completedIntegratorStep()[0]
    instance.fmu.enterEventMode()
    assert instance.fmu.newDiscreteStates()[-1] == pytest.approx(1.3)
    assert instance.outputs() == Hosted(toy_fmu("native")).start(u=(1, 1)).step(1.2).outputs()


def test_start_values_keep_every_bit_and_need_no_host():
    starts = {"offset": (1 / 3, -np.inf)}
    folder = build_blueprint(Blueprint(toy(), "1 toy", "native", (tuned_target(),), starts=starts))
    assert validate_fmu(str(folder)) == []
    declared = {v.name: v.start for v in read_model_description(folder).modelVariables}
    assert float(declared["gain"]) == 0.1 + 0.2
    result = simulate_fmu(str(folder), stop_time=0.1, fmi_type="CoSimulation")
    assert (result["total[1]"][0], result["total[2]"][0]) == starts["offset"]


@pytest.mark.parametrize("build", ["native", "python"])
def test_markup_stays_text(build):
    note = '<script>alert("&")</script> ]]> */ \x01'
    folder = build_blueprint(Blueprint(toy(), "toy", build, (host_target(),), note=note))
    assert read_model_description(folder).description.endswith(note.replace("\x01", "\ufffd"))
    page = (folder / "documentation" / "index.html").read_text()
    assert "<script>" not in page
    assert html.escape(note) in page
    assert "m/s2/sqrt(Hz)" in page


@pytest.mark.parametrize("build", ["native", "python"])
def test_the_period_is_a_parameter_where_the_equations_allow(build):
    instance = Hosted(toy_fmu(build)).start(period=2.0).step(5.0)
    assert instance["clock"] == [2.0]


def test_a_fixed_period_is_refused_another_value():
    instance = Hosted(build_fmu(doubler()))
    with pytest.raises(FMICallException):
        instance.start(period=2.0).step()
    assert "period is 2" in instance.log[0][2]


def test_a_table_is_replayed_until_it_ends():
    ports = dataclasses.replace(doubler(), behaviour=None, parameters=(), recipe=None)
    table = np.array([[10.0], [11.0], [12.0], [13.0]])
    folder = build_blueprint(Blueprint(ports, "twin", "native", (tuned_target(),), table=table))
    instance = Hosted(folder).start(1.0)
    assert [instance["y"], instance.step(0.5)["y"], instance.step(1.5)["y"]] == [[11], [11], [13]]
    with pytest.raises(FMICallException):
        instance.step(1.0)
    assert "outside the recorded table" in instance.log[0][2]


def test_a_behaviour_runs_where_pythonfmu_has_no_binary(monkeypatch):
    monkeypatch.setattr("fmus.toolchain.build.PYTHON_TARGETS", {})
    folder = build_fmu(doubler())
    assert not (folder / "resources").exists()
    first, second = Hosted(folder).start(u=3), Hosted(folder).start(7.0, first=6, u=-1)
    assert (first["y"], second["y"], first.step(2.5)["y"]) == ([5], [6], [7])
    with pytest.raises(FMICallException):
        second.step(1.0)
    assert second.log == [(3, "logStatusError", "ValueError: u is 100%% negative")]
    with pytest.raises(InputError, match="--build native"):
        build_fmu(toy(period_s=0.7), "python")


def stepped(step, output, *parameters):
    task = Task("work", step.into(output), loops=True)
    return build_fmu(Component("c", "Loops", 0.1, parameters, (), (output,), tasks=(task,)))


def test_a_dense_product_runs_by_columns_and_keeps_the_order_of_its_sums():
    random = np.random.default_rng(0)
    matrix, vector = random.normal(size=(40, 30)), random.normal(size=30)
    given = Variable("a", "1", "", (*matrix.T.flat,)), Variable("x", "1", "", (*vector,))
    product = bind(lambda a, x: ca.reshape(a, 40, 30) @ x, *given)
    folder = stepped(product, Variable("y", "1", "", zeros(40)), *given)
    assert Hosted(folder).start().step()["y"] == (matrix * vector).cumsum(axis=1)[:, -1].tolist()
    code = (folder / "sources/model.h").read_text()
    assert re.search(r"k<ncol_x; .*\s+for \(j=0; j<nrow_x", code)


def test_a_task_with_loops_that_fails_stops_the_fmu():
    x = Variable("x", "1", "Must be positive", 1.0)
    folder = stepped(bind(lambda x: x.attachAssert(x > 0, ""), x), Variable("y", "1", ""), x)
    assert Hosted(folder).start(x=2).step()["y"] == [2]
    instance = Hosted(folder).start(x=-2)
    with pytest.raises(FMICallException):
        instance.step()
    assert instance.log == [(3, "logStatusError", "task work failed")]


@pytest.mark.parametrize("role", ["states", "outputs"])
def test_a_python_fmu_may_lose_a_state_of_its_component_but_no_port(role, monkeypatch):
    folder = build_fmu(toy(), "python")
    lesser = dataclasses.replace(toy(), tasks=toy().tasks[:1], **{role: getattr(toy(), role)[:-1]})
    monkeypatch.setattr("fmus.toolchain.slave.declare", lambda _: lesser)
    instance = Hosted(folder)
    if role == "states":
        assert instance.start(gain=1, u=(1, 2)).step()["total"] == [2, 4]
    else:
        assert "lacks the FMU's variable failure" in instance.start().log[0][2]


def test_a_built_fmu_is_not_compiled_again():
    toy_fmu("native")
    said = []
    assert build_fmu(toy(), say=said.append) == toy_fmu("native")
    assert said == []


def test_the_cache_fills_once_and_keeps_nothing_half_made(tmp_path, monkeypatch):
    monkeypatch.setenv("DRAGFREE_CACHE", str(tmp_path))
    fills = []

    def fill(folder):
        fills.append(folder)
        (folder / "file").write_text("half")
        if len(fills) == 1:
            raise KeyboardInterrupt
        (folder / "file").write_text("whole")

    with pytest.raises(KeyboardInterrupt):
        cached_folder("kind", "key", fill)
    with ThreadPoolExecutor(4) as pool:
        folders = list(pool.map(lambda _: cached_folder("kind", "key", fill), range(4)))
    assert [(folder / "file").read_text() for folder in folders] == ["whole"] * 4
    assert len(fills) == 2


def test_a_cache_that_cannot_be_written_names_the_fix(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("DRAGFREE_CACHE", str(tmp_path / "file"))
    with pytest.raises(InputError, match="DRAGFREE_CACHE"):
        build_fmu(doubler())


def test_a_compiler_error_is_shown():
    with pytest.raises(RunError, match=r"broken\.c:1"):
        compile_library({"broken.c": "int f( {"})


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("N.m", {"kg": "1", "m": "2", "s": "-2"}),
        ("kg/m3", {"kg": "1", "m": "-3"}),
        ("1/s2", {"s": "-2"}),
        ("A.m2/T", {"kg": "-1", "m": "2", "s": "2", "A": "2"}),
        ("d", {"s": "1", "factor": "86400.0"}),
        ("m/s2/sqrt(Hz)", None),
    ],
)
def test_units_in_si_bases(name, expected):
    assert base_unit(name) == expected
