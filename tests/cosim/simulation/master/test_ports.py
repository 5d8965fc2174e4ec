"""Types, units, names, periods and initial values of users' FMUs."""

import itertools

import numpy as np
import pytest
from scipy.io import loadmat

import cosim
from cosim import DataWarning, InputError, RunError
from cosim.linear.linearise import model_of
from cosim.linear.margins import fast_loops
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from cosim.simulation.operating_points import replayer, survey
from tests.cosim.simulation.master.small_fmu import (
    V,
    both_versions,
    described,
    fitted,
    fly,
    small_fmu,
    wires,
)

both_masters = pytest.mark.parametrize("master", ["compiled", "fmpy"])
XYZ = {"u": ["ux", "uy", "uz"], "y": ["yx", "yy", "yz"]}


@both_versions
@both_masters
def test_each_element_of_a_port_is_converted_by_its_own_unit(tmp_path, fmi, master):
    def passing(name, inputs, outputs):
        variables = [V(f"u{a}", "input", unit=u) for a, u in zip("xyz", inputs, strict=True)]
        variables += [V(f"y{a}", unit=u) for a, u in zip("xyz", outputs, strict=True)]
        get = "$yx = $ux; $yy = $uy; $yz = $uz"
        return {"file": small_fmu(tmp_path / name, fmi, variables, get=get), "ports": XYZ}

    added = {
        "a": passing("a.fmu", ["m", "km", "mm"], ["km", "m", "mm"]),
        "b": passing("b.fmu", ["mm", "", "m"], ["m", "km/h", "deg"]),
        "c": passing("c.fmu", ["km", "m/s", "rad"], ["", "", ""]),
    }
    chain = "orbit1.position -> a.u", "a.y -> b.u", "b.y -> c.u"
    result = fly(tmp_path / "run", added, *chain, master=master, duration=0.5)
    position = result["orbit1/position"].values[0]
    in_km = position * [1, 1e-3, 1e3] * [1, 1e-3, 1e-6]
    assert result["a/y"].unit == "km"
    np.testing.assert_allclose(result["a/y"].values[[0, -1]], [in_km] * 2, rtol=1e-12)
    last = in_km * [1e6, 1, 1e3] * [1e-3, 1 / 3.6, np.pi / 180]
    np.testing.assert_allclose(result["c/y"].values[[0, -1]], [last] * 2, rtol=1e-12)
    with pytest.raises(InputError, match=r"cannot feed c\.u"):
        fly(tmp_path / "no", added, "orbit1.position -> c.u")


WHOLE = {"Int8": -128, "UInt8": 255, "Int16": -32768, "UInt16": 65535, "UInt32": 2**32 - 1}
WHOLE |= {"Int64": -(2**53), "UInt64": 2**63 + 2048, "Float32": 0.15625}


@pytest.mark.parametrize(("fmi", "more"), [(2, {}), (3, WHOLE)])
@both_masters
def test_every_numeric_type_is_wired_and_recorded(tmp_path, fmi, more, master):
    values = {"Boolean": 1, "Int32": -(2**31), "Enumeration": 5, **more}
    outputs = [V(f"y{kind}", type=kind) for kind in values]
    step = "".join(f"$y{kind} = t > 0.45 ? {value}.0 : 0;" for kind, value in values.items())
    source = small_fmu(tmp_path / "a.fmu", fmi, outputs, step=step.replace("625.0", "625"))
    inputs = [V(f"u{kind}", "input", type=kind) for kind in values]
    step = "".join(f"$y{kind} = $u{kind};" for kind in values)
    sink = small_fmu(tmp_path / "b.fmu", fmi, inputs + outputs, step=step)
    wired = [f"a.y{kind} -> b.u{kind}" for kind in values]
    result = fly(tmp_path / "run", {"a": source, "b": sink}, *wired, master=master, duration=1)
    for kind, value in values.items():
        assert result[f"b/y{kind}"].values.tolist() == [0] * 7 + [value] * 4, kind


@both_versions
def test_reals_and_whole_numbers_feed_each_other_within_their_range(tmp_path, fmi):
    variables = [V("ramp"), V("n", "input", type="Int32"), V("on", "input", type="Boolean")]
    variables += [V("seen", shape=(2,)), V("failure", type="Boolean"), V("rate", "parameter", 2.6)]
    step = "$ramp += $rate; $seen = $n; (&$seen)[1] = $on; $failure = 1"
    file = small_fmu(tmp_path / "a.fmu", fmi, variables, step=step)
    wired = "a.ramp -> a.n", "sat1.accelerometer_valid -> a.on"
    result = fly(tmp_path / "run", {"a": file}, *wired, duration=0.4)
    assert result["a/seen"].values[1:, 0].tolist() == [0, 3, 5, 8]
    assert result["a/seen"].values[-1, 1] == result["a/failure"].values[-1] == 1
    with pytest.raises(RunError, match=r"t = 0.4 s: n cannot hold the value 3000000000 "):
        fly(tmp_path / "no", {"a": {"file": file, "parameters": {"rate": 1e9}}}, *wired)


@both_versions
def test_an_enumeration_is_set_by_its_items_name_and_names_the_modes(tmp_path, fmi):
    variables = [V("mode", type="Enumeration"), V("later", "parameter", 1, "Enumeration")]
    file = small_fmu(tmp_path / "a.fmu", fmi, variables, start="$mode = 1", step="$mode = $later")
    result = fly(tmp_path / "run", {"a": {"file": file, "parameters": {"later": "blue"}}})
    assert [event.text for event in result.events if event.member == "a"] == ["red", "blue"]
    with pytest.raises(InputError, match=r"none of red \(1\), green \(2\), blue \(5\)"):
        fly(tmp_path / "no", {"a": {"file": file, "parameters": {"later": 3}}})


@both_versions
def test_a_text_output_is_not_passed_over_in_silence(tmp_path, fmi):
    file = small_fmu(tmp_path / "a.fmu", fmi, [V("label", type="String"), V("y")])
    with pytest.warns(DataWarning, match="outputs of a are not recorded.*: label"):
        fly(tmp_path / "run", {"a": file}, duration=0.1)
    with pytest.raises(InputError, match="of the type String, which no wire carries"):
        fly(tmp_path / "no", {"a": {"file": file, "ports": {"text": "label"}}})


@both_versions
@pytest.mark.parametrize("table", [{}, {"period": "0.5 s"}])
def test_a_parameter_called_period_is_left_alone(tmp_path, fmi, table):
    variables = [
        V("y", shape=(2,)),
        V("period", "parameter", 5400, unit="s"),
        V("seed", "parameter", 7),
    ]
    file = small_fmu(tmp_path / "a.fmu", fmi, variables, get="$y = $period; (&$y)[1] = $seed")
    result = fly(tmp_path / "add", {"a": {"file": file, **table}})
    assert result["a/y"].values[-1].tolist() == [5400, 7]
    outputs = next(
        m for m in plan(load_scenario("goce")).system.members if m.name == "ephemeris"
    ).model.outputs
    replace = [
        {"name": "ephemeris", "file": file, "ports": {p.name: False for p in outputs}, **table}
    ]
    (fitted, *_) = plan(load_scenario("goce", {"replace": replace})).system.members
    assert (fitted.user_fmu.path, fitted.parameters.get("period")) == (file, None)


def affine(folder, fmi, gain, when="get"):
    """y = 1 + gain * u, computed on demand or as the FMU leaves initialisation."""
    variables = [V("y"), V("u", "input"), V("gain", "parameter")]
    file = small_fmu(folder / f"{when}.fmu", fmi, variables, **{when: "$y = 1 + $gain * $u"})
    return {"file": file, "parameters": {"gain": gain}}


@both_versions
@pytest.mark.filterwarnings("ignore:nothing feeds")
@pytest.mark.parametrize("when", ["get", "start"])
def test_initial_values_flow_along_the_wires_in_any_order_of_the_tables(tmp_path, fmi, when):
    for number, order in enumerate(itertools.islice(itertools.permutations("abc"), 0, 6, 2)):
        added = {name: affine(tmp_path, fmi, 10, when) for name in order}
        result = fly(tmp_path / str(number), added, "c.y -> a.u", "a.y -> b.u", duration=0.1)
        assert [result[f"{name}/y"].values[0] for name in "cab"] == [1, 11, 111]


@both_versions
@pytest.mark.parametrize("gains", [(0.5, 0.5), (3, -4), (2, 0)])
def test_an_algebraic_loop_is_solved(tmp_path, fmi, gains):
    added = {name: affine(tmp_path, fmi, gain) for name, gain in zip("ab", gains, strict=True)}
    result = fly(tmp_path / "run", added, "a.y -> b.u", "b.y -> a.u", duration=0.1)
    exact = (1 + np.array(gains)) / (1 - np.prod(gains))
    np.testing.assert_allclose([result[f"{name}/y"].values[0] for name in "ab"], exact, 1e-9)


@both_versions
def test_a_loop_that_cannot_be_solved_is_named(tmp_path, fmi):
    loop = "a.y -> b.u", "b.y -> a.u"
    with pytest.raises(InputError, match=r"algebraic loop a\.y -> b\.u, b\.y -> a\.u"):
        fly(tmp_path / "no", {name: affine(tmp_path, fmi, 1) for name in "ba"}, *loop)
    with pytest.warns(DataWarning, match=r"not consistent around the loop through b\.y -> a\.u"):
        fly(tmp_path / "run", {name: affine(tmp_path, fmi, 2, "start") for name in "ba"}, *loop)


@both_versions
def test_a_loop_with_no_feedthrough_starts_from_the_output_that_reads_nothing(tmp_path, fmi):
    ratio = [V("y"), V("u", "input")]
    a = small_fmu(tmp_path / "a.fmu", fmi, ratio, get="if (!$u) return ERROR; $y = 1 / $u")
    state = [V("y", start=4, more={"initial": "exact"}), V("u", "input")]
    b = small_fmu(tmp_path / "b.fmu", fmi, state)
    result = fly(tmp_path / "run", {"a": a, "b": b}, "a.y -> b.u", "b.y -> a.u", duration=0.1)
    assert result["a/y"].values[0] == 0.25


@both_versions
def test_structured_names_are_wired_recorded_and_judged(tmp_path, fmi):
    odd = ["bus.a.b", "bus.a_b", "der(x)", "'flow rate'", "Out1", "out1", "a/b", "time"]
    variables = [V("gain", shape=(2, 3)), *(V(name, start=k + 10) for k, name in enumerate(odd))]
    start = "for (int k = 0; k < 6; k++) (&$gain)[k] = k + 1"
    a = small_fmu(tmp_path / "a.fmu", fmi, variables, start=start)
    variables = [V("y", shape=(9,)), V("m", "input", shape=(2, 3)), V("in.u", "input", shape=(3,))]
    b = small_fmu(tmp_path / "b.fmu", fmi, variables, get="memcpy(v, &$m, 9 * 8)")
    wired = ["a.gain -> b.m", "a.gain[1,2] -> b.in.u[1]", "a.bus.a.b -> b.in.u[2]"]
    judged = {"a/gain[2,1]": 4, "a/bus.a.b": 10, "a/der(x)": 12, "a/Out1": 14, "a/out1": 15}
    rows = [{"signal": name, "kind": "peak", "bound": 11, "start": 0} for name in judged]
    result = fly(tmp_path / "run", {"a": a, "b": b}, *wired, "a.a/b -> b.in.u[3]", requirement=rows)
    assert result["b/y"].values[-1].tolist() == [1, 2, 3, 4, 5, 6, 2, 10, 16]
    stored = ["gain[1,2]", *odd[:-2], "a_b", "time_"]
    assert [result[f"a/{name}"].values[-1] for name in stored] == [2, *range(10, 18)]
    assert {name: result.verdicts[f"{name} peak"].value for name in judged} == judged
    in_matlab = loadmat(result.to_mat(tmp_path / "a.mat", ["a/bus.a.b", "a/bus.a_b"]))
    assert len(in_matlab["a"].dtype.names) == 2


def test_structural_parameters_size_the_arrays(tmp_path):
    variables = [V("n", "structuralParameter", 2, "UInt64"), V("y", shape=("n",))]
    variables.append(V("k", "parameter", 1, shape=("n",)))
    file = small_fmu(tmp_path / "a.fmu", 3, variables, get="memcpy(&$y, &$k, 8 * $n)")
    result = fly(tmp_path / "run", {"a": {"file": file, "parameters": {"k": [7, 8, 9], "n": 3}}})
    assert result["a/y"].values[-1].tolist() == [7, 8, 9]


def test_more_outputs_than_can_be_recorded_are_refused_unless_left_out(tmp_path):
    file = described(tmp_path / "a.fmu", 3, [V("y"), V("field", shape=(100, 100))])
    with pytest.raises(InputError, match="its outputs hold 10001 values; the limit is 10000"):
        fitted(file)
    assert [port.size for port in fitted(file, ports={"y": False}).model.outputs] == [10_000]


def with_step(folder, fmi, step_s):
    stated = {"xml": f'<DefaultExperiment stepSize="{step_s}"/>'}
    stated = stated if fmi == 2 else {"interface": {"fixedInternalStepSize": step_s}}
    step = "$calls++; $step = h"
    return small_fmu(folder / "a.fmu", fmi, [V("calls"), V("step")], step=step, **stated)


@both_versions
@pytest.mark.parametrize(("step_s", "table"), [(0.5, {}), (0.025, {}), (0.25, {"period": 0.5})])
def test_an_fmu_with_a_fixed_step_is_stepped_by_it(tmp_path, fmi, step_s, table):
    result = fly(tmp_path / "run", {"a": {"file": with_step(tmp_path, fmi, step_s), **table}})
    assert (result["a/calls"].values[-1], result["a/step"].values[-1]) == (2 / step_s, step_s)


@both_versions
@pytest.mark.parametrize(("step_s", "table"), [(0.25, {}), (0.5, {"period": 0.1})])
def test_a_fixed_step_that_fits_no_period_is_refused_with_one_that_would(
    tmp_path, fmi, step_s, table
):
    with pytest.raises(InputError, match=rf'fixed step of {step_s} s.*such as "0.5 s"'):
        fly(tmp_path / "run", {"a": {"file": with_step(tmp_path, fmi, step_s), **table}})


@both_versions
def test_an_fmu_that_ships_only_source_is_compiled(tmp_path, fmi):
    # A global of the FMU may have the name of a function of the C library.
    code = {"declarations": "double step = 3;", "step": "$y += step"}
    file = small_fmu(tmp_path / "a.fmu", fmi, [V("y")], ships="source", **code)
    assert fly(tmp_path / "run", {"a": file})["a/y"].values[-1] == 60
    file = small_fmu(tmp_path / "b.fmu", fmi, [V("y")], ships="source", step="$y = undeclared")
    with pytest.raises(InputError, match=r"(?s)sources do not compile.*undeclared.*Fix: export"):
        fly(tmp_path / "no", {"a": file})


@pytest.mark.parametrize(("fmi", "platform"), [(2, "win32"), (3, "x86-windows")])
def test_binaries_for_another_platform_are_named_with_what_to_export(tmp_path, fmi, platform):
    file = small_fmu(tmp_path / "a.fmu", fmi, [V("y")], ships=platform)
    with pytest.raises(InputError, match=f"binaries for {platform}; export it for .* C sources"):
        fly(tmp_path / "no", {"a": file})


@pytest.mark.filterwarnings("ignore:The Earth-orientation")
@pytest.mark.parametrize(
    ("fmi", "scenario", "port", "orbit", "settings"),
    [
        (2, "goce", "gnss", "orbit1", {}),
        (3, "nggm-inline", "gnss", "orbit1", {}),
        (3, "nggm-inline", "link", "orbit2", {"link.delay": 3}),
        (2, "nggm-10-years", "gnss", "orbit1", {}),
    ],
)
def test_an_fmu_may_divide_by_a_position_from_initialisation_on(
    tmp_path, fmi, scenario, port, orbit, settings
):
    get = "$y = 1 / hypot(hypot($r, (&$r)[1]), (&$r)[2])"
    file = small_fmu(tmp_path / "a.fmu", fmi, [V("y"), V("r", "input", shape=(3,))], get=get)
    added = {"add": [{"name": "a", "file": file}], "wire": wires(f"sat1.{port}_position -> a.r")}
    result = cosim.run(
        scenario, duration=20, set=added | settings, out=tmp_path / "a", report=False
    )
    radius = np.linalg.norm(result[f"{orbit}/position"].values[0])
    assert result["a/y"].values[0] == pytest.approx(1 / radius, rel=1e-12)
    np.testing.assert_allclose(result["a/y"].values, 1 / radius, 1e-4)


def test_until_they_deliver_the_sensors_show_what_their_first_readings_are_near():
    ports = ("star_tracker_attitude", "gnss_velocity", "link_velocity", "laser_range")
    probes = [Probe("sat1", port) for port in (*ports, "gnss_valid")]
    with open_master(plan(load_scenario("nggm-inline")).system, probes) as master:
        *readings, valid = master.advance(21).values()
    for rows in readings:
        assert np.linalg.norm(rows[0] - rows[-1]) < 0.003 * np.linalg.norm(rows[-1])
    assert valid[[0, -1], 0].tolist() == [0, 1]


@both_masters
def test_ports_may_be_called_period_and_seed(tmp_path, master):
    variables = [V("period"), V("seed", "input")]
    file = small_fmu(tmp_path / "a.fmu", 2, variables, step="$period = 2 + $seed")
    wired = "sat1.accelerometer_valid -> a.seed"
    result = fly(tmp_path / "run", {"a": file}, wired, master=master, duration=0.3)
    assert result["a/period"].values[-1] == 3


def test_an_fmu_in_a_loop_is_linearised_whatever_its_ports_are_called(tmp_path):
    variables = [V("period", shape=(3,)), V("seed", "input", shape=(3,))]
    step = "for (int k = 0; k < 3; k++) (&$period)[k] = (&$seed)[k]"
    added = [{"name": "a", "file": small_fmu(tmp_path / "a.fmu", 2, variables, step=step)}]
    wired = wires("sat1.accelerometer_linear -> a.seed", "a.period -> gnc1.accelerometer_linear")
    scenario = load_scenario("goce", {"add": added, "wire": wired})
    (point,) = survey(scenario, brief=True).points
    delayed = model_of(plan(scenario).system, (), point, replayer(scenario))
    plain = model_of(plan(load_scenario("goce")).system, (), point, replayer(scenario))
    before, after = (fast_loops(model)[0] for model in (plain, delayed))
    assert after.delay_margin_s == pytest.approx(before.delay_margin_s - 0.1, rel=0.02)


def test_an_fmu_may_give_a_reason_and_no_mode(tmp_path):
    variables = [V("mode_reason", type="Enumeration")]
    file = small_fmu(tmp_path / "a.fmu", 2, variables, start="$mode_reason = 2")
    assert fly(tmp_path / "run", {"a": file}, duration=0.3)["a/mode_reason"].values[-1] == 2


@pytest.mark.parametrize("kept", ["force_demand", "other"])
def test_the_demands_of_a_unit_without_thrust_commands_are_undecided(tmp_path, kept):
    unit = plan(load_scenario("goce")).system.member("gnc", 1).model
    ports = {port.name: False for port in (*unit.inputs, *unit.outputs) if port.name != kept}
    file = small_fmu(tmp_path / "a.fmu", 2, [V(kept, shape=(3,))])
    replace = [{"name": "gnc1", "file": file, "ports": ports}]
    result = cosim.run("goce", set={"replace": replace}, duration=1, out=tmp_path / "run")
    (force,) = (r for r in result.summary["requirements"] if r["name"] == "gnc1.force_peak.x")
    assert (force["verdict"], force["reason"]) == ("undecided", "gnc1 has no thrust_command")
