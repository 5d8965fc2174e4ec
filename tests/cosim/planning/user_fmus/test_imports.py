"""Other people's FMUs in the loop: mapping, units, mismatches, bad archives and breakdowns."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from lxml import etree

import cosim
from cosim import DataWarning, InputError
from cosim.cli import main
from cosim.planning.planner import load_scenario, plan
from cosim.planning.user_fmus import archive
from cosim.planning.user_fmus.units import Unit, conversion
from tests.cosim.planning.user_fmus.user_fmus import (
    exported,
    largest_difference,
    redescribed,
    repacked,
    saved,
    variables,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*cannot serialise")

# Built by pythonfmu's own builder, so that it shares nothing with our FMUs.
STRANGER = """
from pythonfmu import Boolean, Fmi2Causality, Fmi2Slave, Fmi2Variability, Integer, Real
from pythonfmu.enums import Fmi2Status

class Scaler(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.gain, self.give_up_at, self.nan_at, self.added, self.on = GAIN, 1e9, 1e9, 0, True
        kinds = {"gain": Real, "give_up_at": Real, "nan_at": Real, "added": Integer, "on": Boolean}
        fixed = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
        for name, kind in kinds.items():
            self.register_variable(kind(name, **fixed))
        for axis in "xyz":
            for name, causality in (("u", Fmi2Causality.input), ("y", Fmi2Causality.output)):
                setattr(self, name + axis, 0.0)
                self.register_variable(Real(name + axis, causality=causality))

    def do_step(self, time, step):
        if time >= self.give_up_at:
            self.log("the gearbox jammed", Fmi2Status.error)
            return False
        if self.gain < 0:
            raise ValueError("a negative gain")
        for axis in "xyz":
            value = self.on * self.gain * getattr(self, "u" + axis) + self.added
            setattr(self, "y" + axis, float("nan") if time >= self.nan_at else value)
        return True
"""


@pytest.fixture(scope="module")
def scalers(tmp_path_factory):
    """Two FMUs with the gains 2 and 3, whose scripts and classes have the same names."""
    paths = []
    for gain in ("2.0", "3.0"):
        folder = tmp_path_factory.mktemp("stranger")
        (folder / "scaler.py").write_text(STRANGER.replace("GAIN", gain))
        command = [sys.executable, "-m", "pythonfmu", "build", "-f", "scaler.py"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        paths.append(folder / "Scaler.fmu")
    return paths


def fly(out, master="compiled", **tables):
    settings = {"record.step": "0.1 s", **tables}
    return cosim.run("nggm-inline", duration=20, set=settings, out=out, master=master, report=False)


def refusal(**tables):
    with pytest.raises(InputError) as caught:
        plan(load_scenario("nggm-inline", tables))
    assert "\nFix: " in str(caught.value)
    return str(caught.value)


def scaler(name, file, **more):
    ports = {"u": ["ux", "uy", "uz"], "y": ["yx", "yy", "yz"]}
    return {"name": name, "file": file, "ports": ports, **more}


def in_units(data, **units):
    """The FMU with the elements of some variables declared in other units."""

    def change(root):
        for port, unit in units.items():
            for variable in variables(root, port):
                (variable[0] if variable.tag == "ScalarVariable" else variable).set("unit", unit)

    return redescribed(data, change)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return fly(tmp_path_factory.mktemp("run"))


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        (Unit("mN"), Unit("N"), (1e-3, 0)),
        (Unit("lbf"), Unit("N"), (4.4482216152605, 0)),
        (Unit("deg/s2"), Unit("rad/s2"), (np.pi / 180, 0)),
        (Unit("Gal", "m^1*s^-2", 0.01), Unit("m/s2"), (0.01, 0)),
        (Unit("rad.s-2", "s^-2"), Unit("rad/s2"), (1, 0)),
        (Unit("degC", "K^1", 1, 273.15), Unit("degF", "K^1", 5 / 9, 459.67 * 5 / 9), (1.8, 32)),
        (Unit(""), Unit("N"), (1, 0)),
        (Unit("kg"), Unit("N"), None),
        (Unit("1"), Unit("N"), None),
        (Unit("m"), Unit("count"), None),
        (Unit("furlongs of fun"), Unit("m"), None),
        (Unit("nothing", "m^1", 0.0), Unit("m"), None),
    ],
)
def test_units_convert_as_their_definitions_say(source, target, expected):
    assert conversion(source, target) == (expected and pytest.approx(expected, rel=1e-12))


def test_mapped_names_change_nothing(tmp_path, reference):
    def rename(root):
        for k, variable in enumerate(variables(root, "thrust_command")):
            variable.set("name", f"out.F[{k + 1}]")
        for name, variable in zip(("pitch", "yaw"), variables(root, "tilt"), strict=True):
            variable.set("name", name)

    file = saved(tmp_path / "a b é.fmu", redescribed(exported(), rename))
    ports = {"thrust_command": "out.F", "tilt": ["pitch", "yaw"]}
    result = fly(tmp_path / "run", replace=[{"name": "gnc1", "file": file, "ports": ports}])
    assert largest_difference(result, reference) == 0
    again = cosim.run(result.folder / "scenario.toml", out=tmp_path / "again", report=False)
    assert largest_difference(again, reference) == 0


@pytest.mark.parametrize(("fmi", "master"), [(2, "compiled"), (3, "compiled"), (3, "fmpy")])
def test_declared_units_convert_on_the_way_in_and_out(tmp_path, reference, fmi, master):
    # The FMU computes as ever but declares other units, and the scenario makes up for the mass.
    estimate = "linear_disturbance_estimate"
    units = {estimate: "mm/s2", "spacecraft.mass": "t"}
    file = saved(tmp_path / "units.fmu", in_units(exported(fmi=fmi), **units))
    row = {"name": "gnc1", "file": file, "parameters": {"spacecraft.mass": "1e6 kg"}}
    result = fly(tmp_path / "run", master, replace=[row])
    assert np.array_equal(result["sat1/thrust"].values, reference["sat1/thrust"].values)
    expected = 1e-3 * reference[f"gnc1/{estimate}"].values
    np.testing.assert_allclose(result[f"gnc1/{estimate}"].values, expected, rtol=1e-14)


@pytest.mark.parametrize("master", ["compiled", "fmpy"])
def test_added_fmus_are_wired_with_their_units_periods_and_parameters(tmp_path, scalers, master):
    def declare(root):
        for axis in "xyz":
            variables(root, f"u{axis}")[0][0].set("unit", "um/s2")

    micro = saved(tmp_path / "micro.fmu", redescribed(scalers[0].read_bytes(), declare))
    result = fly(
        tmp_path / "run",
        master,
        add=[
            scaler("double", micro),
            scaler("triple", scalers[1], period="0.5 s", parameters={"added": 7, "on": True}),
            scaler("silent", scalers[1], parameters={"on": False}),
        ],
        wire=[
            {"from": "sat1.drag_acceleration", "to": "double.u"},
            {"from": "double.y", "to": "triple.u"},
            {"from": "double.y", "to": "silent.u"},
        ],
    )
    drag, doubled = result["sat1/drag_acceleration"].values, result["double/y"].values
    np.testing.assert_allclose(doubled[1:], 2e6 * drag[:-1], rtol=1e-14)
    tripled = result["triple/y"]
    on_period = np.isclose(tripled.time % 0.5, 0) & (tripled.time > 0)
    np.testing.assert_allclose(tripled.values[on_period], 3 * doubled[:-1:5] + 7, rtol=1e-14)
    assert np.abs(doubled).max() > 0.1
    assert not result["silent/y"].values.any()


@pytest.mark.parametrize("master", ["compiled", "fmpy"])
@pytest.mark.parametrize(
    ("parameter", "cause"), [("give_up_at", "the gearbox jammed"), ("nan_at", "y is not finite")]
)
def test_an_error_or_nan_exits_3_and_keeps_the_signals(
    tmp_path, capsys, scalers, master, parameter, cause
):
    (tmp_path / "s.toml").write_text(f"""
        base = "nggm-inline"
        add = [{{ name = "box", file = '{scalers[0]}', parameters.{parameter} = 4.95, ports.u = ["ux", "uy", "uz"], ports.y = ["yx", "yy", "yz"] }}]
        wire = [{{ from = "sat1.drag_acceleration", to = "box.u" }}]
    """)  # noqa: E501
    arguments = ["run", str(tmp_path / "s.toml"), "--master", master, "--out", str(tmp_path / "r")]
    assert main([*arguments, "--no-report"]) == 3
    message = capsys.readouterr().err
    assert "box broke the run at t = 5.1 s" in message
    assert cause in message
    assert cosim.load(tmp_path / "r")["sat1/thrust"].time[-1] == 5


def test_an_exception_in_a_stranger_s_python_fmu_exits_3_and_not_with_a_crash(tmp_path, scalers):
    table = f"add=[{{name='box', file='{scalers[0]}', parameters.gain=-1}}]"
    command = [sys.executable, "-m", "cosim", "run", "nggm-inline", "--no-report", "--set", table]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 3
    assert "box broke the run at t = 0.1 s: the FMU returned the status fatal" in done.stderr
    assert "a negative gain" in done.stderr


def test_every_mismatch_is_listed_at_once(tmp_path, capsys):
    def spoil(root):
        for variable in variables(root, "thrust_command"):
            variable.set("name", variable.get("name").replace("command", "comand"))
        variables(root, "gnss_time")[0].set("name", "gnss_tme")
        variables(root, "tilt")[1].set("name", "other")
        variables(root, "link_valid")[0].set("causality", "local")
        variables(root, "accelerometer_valid")[0][:] = [etree.Element("String", start="false")]

    def drop_binary(files):
        name = next(name for name in files if name.startswith("binaries/"))
        files["binaries/win32/gnc1.dll"] = files.pop(name)
        for source in [name for name in files if name.startswith("sources/")]:
            del files[source]

    data = in_units(redescribed(exported(), spoil), gnss_position="kg")
    file = saved(tmp_path / "bad.fmu", repacked(data, drop_binary))
    out = tmp_path / "run"
    assert main(["run", "nggm-inline", "--replace", f"gnc1={file}", "--out", str(out)]) == 2
    message = capsys.readouterr().err
    for expected in (
        'lacks the output thrust_command[1..8] in N; the nearest name is "thrust_comand"',
        'nothing feeds its input "gnss_tme"',
        "it lacks the input gnss_time",
        "input tilt: the size is 1, not 2",
        "input link_valid: the causality is local, not input",
        "input accelerometer_valid: it is of the type String",
        'input gnss_position: the unit "kg" does not convert to m',
        "no binary for this platform",
        "it has binaries for win32",
    ):
        assert expected in message
    assert not out.exists()


def test_an_input_may_be_missing_only_if_the_scenario_says_so(tmp_path):
    def hide(root):
        for variable in (*variables(root, "gnss_velocity"), *variables(root, "gnc.drag_free")):
            variable.set("name", f"hidden_{variable.get('name')}")
            variable.set("causality", "local")

    replace = [{"name": "gnc1", "file": saved(tmp_path / "a.fmu", redescribed(exported(), hide))}]
    assert "it lacks the input gnss_velocity" in refusal(replace=replace)
    replace[0]["ports"] = {"gnss_*": False}
    with pytest.warns(DataWarning, match="no such parameter: gnc.drag_free"):
        planned = plan(load_scenario("nggm-inline", {"replace": replace, "gnc.drag_free": False}))
    fed = {wire.input for wire in planned.system.wires if wire.target == "gnc1"}
    assert "gnss_position" in fed and "gnss_velocity" not in fed


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"name": "gnc3"}, 'no component "gnc3"'),
        ({"period": "0.25 s"}, "not a whole number of ticks"),
        ({"period": "0.01 s"}, "not a whole number of ticks"),
        ({"ports": {"thrust_comand": False}}, 'the nearest name is "thrust_command"'),
        ({"ports": {"tilt": "nowhere"}}, 'ports.tilt names "nowhere"'),
        ({"ports": {"tilt": 3}}, "ports.tilt is 3"),
        ({"ports": "tilt"}, "not a table"),
        ({"parameters": {"spacecraft": {"mass": "3 m"}}}, "cannot be converted to kg"),
        ({"parameters": {"spacecraft.inertia": 1}}, "takes 3 values"),
        ({"parameters": {"masss": 1}}, 'no parameter "masss"'),
    ],
)
def test_a_bad_table_is_refused(tmp_path, row, expected):
    file = saved(tmp_path / "gnc1.fmu", exported())
    assert expected in refusal(replace=[{"name": "gnc1", "file": file, **row}])


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("sat1.thrust", "gnc1.acceleration_reference", "cannot feed"),
        ("sat1.delta_v", "gnc1.acceleration_reference", "cannot feed"),
        ("sat1.thrus", "sat1.thrust_command", "did you mean sat1.thrust?"),
    ],
)
def test_a_bad_wire_is_refused(source, target, expected):
    assert expected in refusal(wire=[{"from": source, "to": target}])


def _link():
    entry = zipfile.ZipInfo("resources/link")
    entry.external_attr = 0o120777 << 16
    return entry


def _flipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as packed:
        place = packed.getinfo("modelDescription.xml").header_offset + 200
    return data[:place] + bytes([data[place] ^ 0xFF]) + data[place + 1 :]


def _with(name, content=b"x"):
    return lambda data: repacked(data, lambda files: files.update({name: content}))


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        (lambda data: b"", "not an FMU"),
        (lambda data: data[: len(data) // 2], "not an FMU"),
        (_flipped, "damaged"),
        (_with("../escaped"), "leaves the FMU's folder"),
        (_with("resources\\..\\..\\escaped"), "leaves the FMU's folder"),
        (_with("/escaped"), "leaves the FMU's folder"),
        (_with("C:escaped"), "leaves the FMU's folder"),
        (_with(_link()), "symbolic link"),
        (_with("resources/zeros", bytes(9 * 2**20)), "the limit is 8 MiB"),
        (_with("modelDescription.xml", b"<fmiModelDescription"), "cannot be read"),
        (lambda data: repacked(data, lambda f: f.pop("modelDescription.xml")), "no modelDesc"),
        (lambda d: redescribed(d, lambda r: r.__delitem__(slice(2))), "offers no interface"),
    ],
)
def test_a_bad_archive_is_refused(tmp_path, monkeypatch, damage, expected):
    file = saved(tmp_path / "bad.fmu", damage(exported()))
    monkeypatch.setattr(archive, "MOST_BYTES", 8 * 2**20)
    assert expected in refusal(replace=[{"name": "gnc1", "file": file}])


def test_a_binary_that_does_not_load_is_bad_input(tmp_path, monkeypatch):
    def spoil(files):
        files.update({name: b"no library" for name in files if name.startswith("binaries/")})

    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "bad.fmu", repacked(exported(), spoil))
    with pytest.raises(InputError, match="did not load"):
        cosim.run("nggm-inline", replace={"gnc1": "bad.fmu"}, out="run")
    assert [path.name for path in tmp_path.cwd().iterdir()] == ["bad.fmu"]


def test_a_figure_whose_output_the_fmu_lacks_is_left_out(tmp_path):
    own = {"name": "gnc1", "file": saved(tmp_path / "gnc1.fmu", exported())}
    settings = {"replace": [own | {"ports": {"formation_command": False}}]}
    result = cosim.run("nggm-inline", duration=30, set=settings, out=tmp_path / "run")
    assert "sat1.formation_command_peak" not in result.figures
    assert "sat2.formation_command_peak" in result.figures


def test_a_key_whose_data_is_built_into_the_fmu_is_warned_of(tmp_path):
    own = {"name": "orbit1", "file": saved(tmp_path / "orbit1.fmu", exported("orbit1"))}
    with pytest.warns(DataWarning, match="no effect on orbit1.*environment.gravity_degree"):
        plan(load_scenario("nggm-inline", {"replace": [own], "environment.gravity_degree": 8}))
