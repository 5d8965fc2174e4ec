"""Users' FMUs are called as FMI 2 and 3 say, their attributes count, and usable ones fly."""

import warnings

import fmpy
import numpy as np
import pytest

import cosim
from cosim import InputError, RunError
from cosim.planning.planner import load_scenario, plan
from cosim.planning.user_fmus import description
from cosim.simulation.master.opening import open_master
from fmus.toolchain.compiler import LINUX, LINUX_ARM, MACOS_ARM
from tests.cosim.simulation.master.small_fmu import (
    V,
    alone,
    both_versions,
    described,
    fitted,
    fly,
    in_xml,
    small_fmu,
    wires,
)

either_version = pytest.mark.parametrize("fmi", [2, 3])
RELATIVE = {"relativeQuantity": "true"}
UNITS = """<UnitDefinitions>
    <Unit name="degC"><BaseUnit K="1" offset="273.15"/></Unit>
    <Unit name="K"><BaseUnit K="1"/></Unit>
    <Unit name="thou"><BaseUnit m="1" factor="2.54e-5"/></Unit>
    <Unit name="g"><BaseUnit m="1" s="-2" factor="9.80665"/></Unit>
</UnitDefinitions>"""
STATE_FUNCTIONS = ["Get", "Set", "Free", "Serialize"]


def planned(added, *wired):
    tables = [{"name": name, **table} for name, table in added.items()]
    return plan(load_scenario("goce", {"add": tables, "wire": wires(*wired)})).system


@both_versions
@pytest.mark.parametrize(
    ("kind", "how", "cause", "terminated"),
    [
        ("CoSimulation", 1, "asked to end", True),
        ("CoSimulation", 2, "status discard", True),
        ("CoSimulation", 3, "status error", False),
        ("ModelExchange", 1, "t = 0 s: the FMU asked to end", True),
        ("ModelExchange", 2, "asked to end", True),
        ("ModelExchange", 3, "status error", False),
    ],
)
def test_an_fmu_is_terminated_unless_it_erred(tmp_path, capfd, fmi, kind, how, cause, terminated):
    ends = "m->wants_to_end = 1; return DISCARD;" if fmi == 2 else "*terminate = 1;"
    file = small_fmu(
        tmp_path / "a.fmu",
        fmi,
        [V("y"), V("how", "parameter")],
        kind=kind,
        step=f"if ($how == 1) {{ {ends} }} else return $how",
        event="*terminate = $how == 1",
        completed="*terminate = $how == 2; if ($how == 3) return ERROR",
        terminate='puts("terminated")',
    )
    with pytest.raises(RunError, match=cause):
        fly(tmp_path / "run", {"a": {"file": file, "parameters": {"how": how}}})
    # A worker that is spawned, and not forked, sends what the FMU prints to the error stream.
    assert "".join(capfd.readouterr()).count("terminated") == terminated


def test_an_fmu_is_terminated_when_the_run_is_interrupted(tmp_path, capfd):
    file = small_fmu(tmp_path / "a.fmu", 2, [V("y")], terminate='puts("terminated")')
    with pytest.raises(KeyboardInterrupt), open_master(planned({"a": {"file": file}}), []):
        raise KeyboardInterrupt
    assert "terminated" in "".join(capfd.readouterr())


def test_an_early_return_that_was_not_allowed_breaks_the_run(tmp_path):
    file = small_fmu(tmp_path / "a.fmu", 3, [V("y")], step="*early = 1")
    with pytest.raises(RunError, match="returned early"):
        fly(tmp_path / "run", {"a": file})


@both_versions
def test_each_start_value_is_set_when_the_standard_allows_and_so_is_the_tolerance(tmp_path, fmi):
    guess = V("guess", "local", more={"initial": "approx"}, typed={"start": 0})
    file = small_fmu(
        tmp_path / "a.fmu",
        fmi,
        [V("v", "input"), guess, V("y"), V("told")],
        set="if ((*r == 0) == (m->mode == INSTANTIATED)) return ERROR",
        get="$y = $v + $guess; $told = m->tolerance",
        xml='<DefaultExperiment tolerance="1e-4"/>',
    )
    for table, told in ({}, 1e-4), ({"tolerance": 1e-9}, 1e-9), ({"tolerance": 0}, -1):
        member = fitted(file, parameters={"v": 2, "guess": 3}, **table)
        assert alone(member, ["y", "told"], [0]).tolist() == [[5, told]]


def test_the_tolerance_is_the_solvers_too(tmp_path):
    options = {
        "kind": "ModelExchange",
        "states": 2,
        "derivatives": "dx[0] = 9 * $v; dx[1] = -9 * $x",
    }
    xml = '<DefaultExperiment tolerance="1e-2"/>'
    file = small_fmu(tmp_path / "a.fmu", 2, [V("x", start=1), V("v")], xml=xml, **options)
    exact = np.cos(0.9 * np.arange(1, 31))
    loose, usual, tight = (
        np.abs(alone(fitted(file, **table), ["x"], range(30))[:, 0] - exact).max()
        for table in ({"tolerance": 1e-3}, {}, {"tolerance": 1e-10})
    )
    assert tight < 1e-10 < usual < 1e-6 < loose < 1e-3


def test_a_scenario_of_an_earlier_release_tells_its_fmus_no_tolerance(tmp_path):
    described(tmp_path / "a.fmu", 2, [V("y")], xml='<DefaultExperiment tolerance="1e-4"/>')
    for version, told in (1, None), (2, 1e-4):
        text = f'format_version = {version}\nbase = "goce"\n[[add]]\nname = "a"\nfile = "a.fmu"\n'
        (tmp_path / "s.toml").write_text(text)
        assert (
            plan(load_scenario(tmp_path / "s.toml")).system.members[-1].user_fmu.tolerance == told
        )


@both_versions
@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_time_is_given_in_the_fmus_own_unit(tmp_path, fmi, kind):
    variables = [V("x"), V("time", "independent", unit="ms", typed={"start": ""})]
    options = {"states": 1, "derivatives": "dx[0] = 1", "step": "$x += h"}
    file = small_fmu(tmp_path / "a.fmu", fmi, variables, kind=kind, **options)
    np.testing.assert_allclose(alone(fitted(file), ["x"], range(3))[:, 0], [100, 200, 300])
    variables[1].unit = "rad"
    with pytest.raises(InputError, match="independent variable is not a time"):
        fitted(described(tmp_path / "b.fmu", fmi, variables))


@either_version
@pytest.mark.parametrize("xml", [UNITS, ""])
def test_a_difference_of_temperatures_has_no_offset(tmp_path, fmi, xml):
    rise = 'unit="degC" relativeQuantity="true"'
    types = f'<SimpleType name="Rise"><!-- a note --><Real {rise}/></SimpleType>'
    variables = [
        V("rise", unit="degC", typed=RELATIVE),
        V("typed", typed={"declaredType": "Rise"}),
        V("level", typed={"declaredType": "Rise", "relativeQuantity": "false"}),
        V("kelvins", unit="K", typed=RELATIVE),
        V("step", "parameter", unit="K", typed=RELATIVE),
        V("base", "parameter", unit="K"),
        *(V(name, "input", unit="K") for name in "abc"),
        V("celsius", "input", unit="degC"),
    ]
    types = types if fmi == 2 else f'<Float64Type name="Rise" {rise}/>'
    file = described(tmp_path / "a.fmu", fmi, variables, xml=xml, types=types)
    given = {"step": "10 degC", "base": "10 degC", "celsius": 0}
    added = {"a": {"file": file, "parameters": given}}
    system = planned(added, "a.rise -> a.a", "a.typed -> a.b", "a.level -> a.c")
    scales = [(wire.factor, wire.offset) for wire in system.wires[-3:]]
    np.testing.assert_allclose(scales, [(1, 0), (1, 0), (1, 273.15)])
    assert system.members[-1].user_fmu.settings == {"step": [10], "base": [283.15], "celsius": [0]}
    with pytest.raises(InputError, match=r"cannot feed a\.celsius"):
        planned(added, "a.kelvins -> a.celsius")


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"signal": "a/kelvins", "bound": "2 degC"}, 2),
        ({"signal": "a/kelvins", "bound": "9 degF", "kind": "rms"}, 5),
        ({"signal": "a/rise", "bound": "500 mK"}, 0.5),
        ({"signal": "a/hot", "bound": "2 degC", "minus": "a/cold"}, 2),
        ({"signal": "a/hot", "bound": "2 degC"}, 275.15),
    ],
)
def test_a_bound_on_a_difference_of_temperatures_has_no_offset(tmp_path, row, expected):
    variables = [V("kelvins", unit="K", typed=RELATIVE), V("rise", unit="degC", typed=RELATIVE)]
    file = described(tmp_path / "a.fmu", 2, [*variables, V("hot", unit="K"), V("cold", unit="K")])
    own = {"name": "warmth", "kind": "peak"} | row
    judged = plan(
        load_scenario("goce", {"add": [{"name": "a", "file": file}], "requirement": [own]})
    )
    assert judged.requirements[-1].bound == pytest.approx(expected, rel=1e-12)


def test_judged_data_of_a_difference_of_temperatures_has_no_offset(tmp_path):
    file = described(tmp_path / "a.fmu", 2, [V("rise", unit="K", typed=RELATIVE)])
    rows = "".join(f"{k / 10},1.5\n" for k in range(200))
    (tmp_path / "data.csv").write_text(f"time_s,a/rise [degC]\n{rows}")
    own = {"name": "warmth", "signal": "a/rise", "kind": "peak", "bound": 2, "start": 0}
    settings = {"add": [{"name": "a", "file": file}], "requirement": [own]}
    result = cosim.judge("goce", tmp_path / "data.csv", set=settings, out=tmp_path / "out")
    assert result.verdicts["warmth"].value == 1.5


@either_version
def test_a_parameter_converts_by_its_definition_and_keeps_its_types_limits(tmp_path, fmi):
    limited = '<SimpleType name="Share"><Real min="0" max="1"/></SimpleType>'
    variables = [
        V(n, "parameter", unit=u) for n, u in (("gap", "thou"), ("load", "g"), ("x", "mm"))
    ]
    variables.append(V("share", "parameter", typed={"declaredType": "Share"}))
    variables += [V("count", "parameter", type="UInt8", typed={"max": 9})] * (fmi == 3)
    types = limited if fmi == 2 else '<Float64Type name="Share" min="0" max="1"/>'
    file = described(tmp_path / "a.fmu", fmi, variables, xml=UNITS, types=types)
    given = {"gap": "2.54 mm", "load": "19.6133 m/s2", "x": "1000 thou"}
    assert fitted(file, parameters=given).user_fmu.settings == {
        "gap": [100],
        "load": [2],
        "x": [25.4],
    }
    for bad in ({"load": "2 kg"}, {"share": 1.5}, {"count": 10}):
        with pytest.raises(InputError, match=f"parameter .?{next(iter(bad))}"):
            fitted(file, parameters=bad)


@either_version
def test_an_alias_is_its_variable(tmp_path, fmi):
    variables = [
        V("u", "input", alias="drive"),
        V("k", "parameter", alias="gain"),
        V("y", alias="z"),
    ]
    file = described(tmp_path / "a.fmu", fmi, variables)
    with warnings.catch_warnings(action="error"):
        for port in ("u", "drive"):
            system = planned({"a": {"file": file}}, f"a.z -> a.{port}")
            assert [found.name for found in system.members[-1].model.inputs] == [port]
        assert not planned({"a": {"file": file, "ports": {"u": False}}}).members[-1].model.inputs
        system = planned({"a": {"file": file, "parameters": {"drive": 1, "gain": 2}}})
    assert system.members[-1].user_fmu.settings == {"u": [1], "k": [2]}
    with pytest.raises(InputError, match="given twice"):
        fitted(file, parameters={"k": 1, "gain": 2})
    with pytest.raises(InputError, match=r"a\.drive"):
        planned({"a": {"file": file}}, "a.y -> a.u", "a.z -> a.drive")


INTEL, ARM = (b"\x7fELF" + bytes(14) + mark for mark in (b"\x3e\x00", b"\xb7\x00"))


@pytest.mark.parametrize(
    ("host", "shipped", "loaded"),
    [
        (LINUX_ARM, {"linux64/small.so": INTEL, "aarch64-linux/small.so": ARM}, "aarch64-linux"),
        (LINUX_ARM, {"linux64/small.so": ARM}, "linux64"),
        (LINUX_ARM, {"linux64/small.so": INTEL}, None),
        (LINUX, {"linux64/small.so": ARM}, None),
        (MACOS_ARM, {"aarch64-darwin/small.dylib": b""}, "aarch64-darwin"),
        (MACOS_ARM, {"darwin64/small.dylib": b"\xcf\xfa\xed\xfe\x07\x00\x00\x01"}, None),
        (MACOS_ARM, {"darwin64/small.dylib": b"\xca\xfe\xba\xbe\x00\x00\x00\x02"}, "darwin64"),
    ],
)
def test_fmi_2_finds_the_library_for_this_processor(tmp_path, monkeypatch, host, shipped, loaded):
    monkeypatch.setattr(description, "host_target", lambda: host)
    files = {f"binaries/{name}": image for name, image in shipped.items()}
    file = small_fmu(tmp_path / "a.fmu", 2, [V("y")], ships="none", edit=lambda f: f.update(files))
    if loaded:
        assert fitted(file).user_fmu.binary.split("/")[1] == loaded
    else:
        with pytest.raises(InputError, match=r"no binary for this platform|for another processor"):
            fitted(file)


def test_fmi_2_loads_from_the_folder_of_fmi_3(tmp_path):
    def move(files):
        image = files.pop(f"binaries/{fmpy.platform}/small.so")
        files[f"binaries/{fmpy.platform_tuple}/small.so"] = image

    file = small_fmu(tmp_path / "a.fmu", 2, [V("y")], step="$y++", edit=move)
    assert alone(fitted(file), ["y"], range(2))[-1] == 2


def build_description(*configurations):
    def edit(files):
        files["sources/half.c"] = "double half(void) { return GAIN; }"
        files["sources/buildDescription.xml"] = (
            f'<fmiBuildDescription fmiVersion="3.0">{"".join(configurations)}</fmiBuildDescription>'
        )

    return edit


def configuration(platform, gain):
    """Its two sets of files define one name differently."""
    return f"""<BuildConfiguration modelIdentifier="small" {platform and f'platform="{platform}"'}>
        <SourceFileSet><SourceFile name="small.c"/><SourceFile name="rest.c"/>
        <PreprocessorDefinition name="GAIN" value="{gain}"/></SourceFileSet>
        <SourceFileSet compilerOptions="-Wall -DGAIN=0.5">
        <SourceFile name="half.c"/></SourceFileSet>
        </BuildConfiguration>"""


@both_versions
def test_sources_are_built_by_the_configuration_for_this_platform(tmp_path, fmi):
    def built(*configurations):
        code = {"declarations": "double half(void);", "step": "$y = GAIN + half()"}
        edit = build_description(*configurations)
        return fitted(
            small_fmu(tmp_path / "a.fmu", fmi, [V("y")], ships="source", edit=edit, **code)
        )

    other, general = configuration("ppc64-linux", 1), configuration("", 2)
    assert alone(built(other, general, configuration(fmpy.platform_tuple, 3)), ["y"], [0]) == 3.5
    assert alone(built(other, general), ["y"], [0]) == 2.5
    with pytest.raises(InputError, match="for ppc64-linux only"):
        built(other)
    with pytest.raises(InputError, match=r"lists the source gone\.c, which it does not hold"):
        built(general.replace("half.c", "gone.c"))


@both_versions
@pytest.mark.parametrize("lists_some", [True, False])
def test_sources_that_are_not_listed_are_found(tmp_path, fmi, lists_some):
    def edit(files):
        if fmi == 2 or not lists_some:
            del files["sources/buildDescription.xml"]
        files["sources/lib/twice.c"] = '#include "two.h"\ndouble twice(void) { return two(); }'
        files["sources/include/two.h"] = '#include "two.c"'
        files["sources/include/two.c"] = "double two(void) { return 2; }"
        files["sources/windows.c"] = "#include <windows.h>"

    code = {"declarations": "double twice(void);", "step": "$y = twice()", "edit": edit}
    path = tmp_path / "a.fmu"
    file = small_fmu(path, fmi, [V("y")], ships="source", lists_sources=lists_some, **code)
    assert alone(fitted(file), ["y"], [0]) == 2


@both_versions
def test_an_fmu_flies_without_the_functions_that_it_does_not_need(tmp_path, fmi):
    lacks = [f"{verb}FMU{'state' if fmi == 2 else 'State'}" for verb in STATE_FUNCTIONS]
    lacks += ["GetDirectionalDerivative", "SetDebugLogging", "Reset", "GetString", "CancelStep"]
    lacks += ["GetBooleanStatus", "InstantiateScheduledExecution", "GetClock", "SetTime"]
    xml = '<LogCategories><Category name="logEvents"/><Category name="logError"/></LogCategories>'
    file = small_fmu(tmp_path / "a.fmu", fmi, [V("y")], step="$y++", lacks=lacks, xml=xml)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*lacks", cosim.DataWarning)
        assert fly(tmp_path / "run", {"a": file})["a/y"].values[-1] > 19
    with open_master(planned({"a": {"file": file}}), []) as master:
        assert not master.can_save_state


@both_versions
def test_a_function_that_is_needed_and_missing_is_named(tmp_path, fmi):
    getter = "GetReal" if fmi == 2 else "GetFloat64"
    for name, error in ("DoStep", InputError), (getter, RunError):
        file = small_fmu(tmp_path / "a.fmu", fmi, [V("y")], lacks=[name], step="$y++")
        with pytest.raises(error, match=f"its library lacks .*fmi{fmi}{name}"):
            fly(tmp_path / name, {"a": file})


@pytest.mark.parametrize(
    ("fmi", "old", "new"),
    [
        (2, 'fmiVersion="2.0"', 'fmiVersion="2.0.4"'),
        (2, ' variability="fixed"', ""),
        (2, "</Derivatives>", r'\g<0><Outputs><Unknown index="1" dependencies=" 2  2"/></Outputs>'),
        (3, "<TypeDefinitions>", r'\g<0><BinaryType name="Image" mimeType="image/png"/>'),
        (
            3,
            "</TypeDefinitions><ModelVariables>",
            r'<ClockType name="T" intervalVariability="triggered"/>\g<0>'
            '<Clock name="c" valueReference="9" causality="input" declaredType="T"/>',
        ),
    ],
)
def test_a_description_that_fmpy_alone_refuses_is_read(tmp_path, fmi, old, new):
    variables = [V("y"), V("k", "parameter")]
    file = described(tmp_path / "a.fmu", fmi, variables, edit=in_xml(old, new))
    assert fitted(file, parameters={"k": 2}).user_fmu.settings == {"k": [2]}


def test_the_interface_that_has_a_binary_flies(tmp_path):
    edit = in_xml("<TypeDefinitions>", r'<CoSimulation modelIdentifier="other"/>\g<0>')
    file = described(tmp_path / "a.fmu", 2, [V("y")], kind="ModelExchange", edit=edit)
    assert fitted(file).user_fmu.model_exchange
