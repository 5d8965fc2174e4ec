import re
import subprocess
import sys
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.ssp.ssd import read_ssd
from fmpy.validation import validate_fmu
from lxml import etree

import cosim
from cosim.cli import main
from cosim.scenario.files import built_in_scenarios
from cosim.studies.export import api
from tests.cosim.studies.export.exports import (
    EXAMPLES,
    TICKS,
    TITLE,
    assert_agree,
    every_output,
    exported,
    flight,
    gnc_trace,
    standalone_flight,
    system,
    unpacked,
)
from tests.fmus.hosting import Hosted, run_as_co_simulation, run_with_late_events

MEMBERS = [
    "ephemeris",
    *(f"{kind}{n}" for kind in ("environment", "orbit", "sat", "gnc") for n in "12"),
]


def structure(folder):
    """Return the SSD, once it has passed the standard's schema."""
    read_ssd(folder / "system.ssp", validate=True)
    with zipfile.ZipFile(folder / "system.ssp") as archive:
        return etree.fromstring(archive.read("SystemStructure.ssd"))


_PARSED_NAMES = set()


def assert_valid(file):
    """Run FMPy's validation. Parsing the names is nearly all of its time, so that is done once."""
    description = fmpy.read_model_description(file, validate=True, validate_model_structure=True)
    names = {variable.name for variable in description.modelVariables}
    if not names <= _PARSED_NAMES:
        assert validate_fmu(str(file)) == []
        _PARSED_NAMES.update(names)


def test_each_component_is_a_valid_fmu_with_the_scenarios_values():
    assert {path.stem for path in exported().glob("*.fmu")} == set(MEMBERS)
    for member in MEMBERS:
        assert_valid(exported() / f"{member}.fmu")
    for member in ("sat1", "gnc2"):
        assert Hosted(unpacked(member))["spacecraft.mass"] == [950]
    assert Hosted(unpacked("sat1"))["seed"] != Hosted(unpacked("sat2"))["seed"]


def test_each_fmu_runs_alone_in_a_fresh_process():
    script = (
        "import sys, fmpy, numpy\n"
        "for file in sys.argv[1:]:\n"
        "    rows = fmpy.simulate_fmu(file, stop_time=120, output_interval=1, validate=False)\n"
        "    assert rows['time'][-1] == 120 and numpy.isfinite(rows.tolist()).all(), file"
    )
    files = [exported() / f"{member}.fmu" for member in MEMBERS]
    done = subprocess.run([sys.executable, "-c", script, *files], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.parametrize("options", [(), ("--standalone",)])
def test_the_ssp_has_the_wiring_parameters_and_steps(options):
    root = structure(exported(*options))
    periods = {
        c.get("name"): float(c.find(".//{*}Parameter[@name='period']/{*}Real").get("value"))
        for c in root.iter("{*}Component")
    }
    assert [periods[name] for name in ("ephemeris", "environment2", "sat1")] == [60, 10, 0.1]
    assert root.find(".//{*}Component/{*}Annotations") is None  # OMSimulator refuses them
    connections = [tuple(c.attrib.values()) for c in root.iter("{*}Connection")]
    assert ("gnc2", "thrust_command[8]", "sat2", "thrust_command[8]") in connections
    assert len(connections) == sum(flight()[w.source, w.output].shape[1] for w in system().wires)
    mass = root.find(".//{*}Component[@name='sat1']//{*}Parameter[@name='spacecraft.mass']/{*}Real")
    assert float(mass.get("value")) == 950
    assert root.find(".//{*}FixedStepMaster").get("stepSize") == "0.1"
    schema = etree.XMLSchema(
        file=f"{fmpy.__path__[0]}/ssp/schema/SystemStructureParameterValues.xsd"
    )
    assert all(schema.validate(values) for values in root.iter("{*}ParameterSet"))


def test_markup_in_a_scenarios_name_stays_text():
    assert structure(exported()).get("description") == TITLE
    for member in ("gnc1", "ephemeris"):
        assert TITLE in fmpy.read_model_description(unpacked(member)).description
        page = etree.HTML((unpacked(member) / "documentation" / "index.html").read_bytes())
        assert page.find(".//b") is None
        assert TITLE in page.find(".//p").text


@pytest.mark.parametrize("options", [(), ("--fmi=3",), ("--build=python",)])
def test_the_exported_gnc_gives_its_outputs_of_the_closed_loop(options):
    trace, gnc = gnc_trace(), Hosted(unpacked("gnc1", *options)).start()
    rows = run_as_co_simulation(gnc, trace.input_rows(1500), 0.1)
    np.testing.assert_array_equal(rows, trace.outputs[:1500])


def test_the_gnc_as_model_exchange_with_late_single_events():
    rows = gnc_trace().input_rows(1500)
    gnc = Hosted(unpacked("gnc1"), model_exchange=True).start(**rows[0])
    outputs = run_with_late_events(gnc, rows, 0.1, lateness=0.03)
    np.testing.assert_array_equal(outputs, gnc_trace().outputs[:1500])


@pytest.mark.parametrize("solver", ["CVode", "Euler"])
def test_the_gnc_as_model_exchange_under_fmpys_solvers(solver):
    ticks, trace = 600, gnc_trace()
    description = fmpy.read_model_description(unpacked("gnc1"))
    names = [v.name for v in description.modelVariables if v.causality == "input"]
    columns = np.hstack(list(trace.inputs.values()))[: ticks + 1].T
    signals = np.rec.fromarrays([0.1 * np.arange(ticks + 1), *columns], names=["time", *names])
    result = fmpy.simulate_fmu(
        str(unpacked("gnc1")),
        fmi_type="ModelExchange",
        solver=solver,
        step_size=0.05,
        input=signals,
        stop_time=0.1 * ticks,
        output_interval=0.05,
        validate=False,
    )
    rows = np.array(result.tolist())
    midway = rows[np.searchsorted(rows[:, 0], 0.1 * np.arange(ticks) + 0.04), 1:]
    np.testing.assert_array_equal(midway, trace.outputs[:ticks])


def test_standalone_needs_no_python_and_flies_as_our_run_does():
    for member in MEMBERS:
        with zipfile.ZipFile(exported("--standalone") / f"{member}.fmu") as archive:
            assert not [name for name in archive.namelist() if name.startswith("resources")]
    for (member, port), ours in flight().items():
        if member in ("ephemeris", "environment2") or port == "position":
            # The density differs by its fit, and all of the environment by our own look-ahead.
            share = 1e-2 if member == "environment2" else 1e-9
            miss = np.abs(standalone_flight()[member, port] - ours).max()
            assert miss <= share * np.abs(ours).max(), (member, port)


def test_the_flight_is_the_same_where_pythonfmu_has_no_binary(monkeypatch):
    expected = flight()
    monkeypatch.setattr("fmus.toolchain.build.PYTHON_TARGETS", {})
    np.testing.assert_equal(every_output(system()), expected)


def test_libcosim_flies_the_standalone_ssp_as_our_master_does():
    pytest.importorskip("libcosimpy")
    from libcosimpy.CosimExecution import CosimExecution
    from libcosimpy.CosimLogging import CosimLogLevel, log_output_level
    from libcosimpy.CosimObserver import CosimObserver

    log_output_level(CosimLogLevel.ERROR)
    execution = CosimExecution.from_ssp_file(str(exported("--standalone") / "system.ssp"))
    observer = CosimObserver.create_last_value()
    execution.add_observer(observer)
    watched = []
    for member in system().members:
        index = execution.slave_index_from_instance_name(member.name)
        variables = execution.slave_variables(index)
        ports = [port.name for port in member.model.outputs]
        references = [v.reference for v in variables if v.name.decode().split("[")[0] in ports]
        ours = np.hstack([standalone_flight()[member.name, port] for port in ports])
        watched.append((index, references, ours, np.full_like(ours, np.nan)))
    for tick in range(1, TICKS):
        assert execution.step(1)
        for index, references, _, theirs in watched:
            theirs[tick] = observer.last_real_values(index, references)
    for member, (_, _, ours, theirs) in zip(system().members, watched, strict=True):
        assert_agree(theirs, ours, member.name, system().ticks_per_period(member))


def test_the_libcosim_example_prints_our_flight():
    pytest.importorskip("libcosimpy")
    command = [
        sys.executable,
        EXAMPLES / "libcosim_pair.py",
        exported("--standalone") / "system.ssp",
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    flown = standalone_flight()
    ours = [flown["sat1", f"{name}_acceleration"][5400, 0] for name in ("drag", "residual")]
    np.testing.assert_allclose(np.array(lines[9].split(), float), [540, *ours], rtol=0.01)


def test_the_modelica_example_fits_the_wrapper_that_openmodelica_makes():
    variables = fmpy.read_model_description(unpacked("gnc1")).modelVariables
    wrapped = {re.sub(r"\W", "_", variable.name): variable for variable in variables}
    assert len(wrapped) == len(variables)
    assert not set(wrapped) & {"time", "input", "output", "flow", "initial", "model", "end", "loop"}
    assert all(np.isfinite(float(variable.start or 0)) for variable in variables)
    used = set(re.findall(r"\bgnc\.(\w+)", (EXAMPLES / "modelica" / "DragFreeLoop.mo").read_text()))
    assert {name for name, v in wrapped.items() if v.causality == "input"} <= used <= set(wrapped)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--build=python", "--standalone"], "--build native"),
        (["--build=python", "--fmi=3"], "FMI 3"),
        (["--build=python", "--platform=darwin64"], "darwin"),
        (["--set=orbit.altitud=400km"], "orbit.altitude"),
        (["--fmi=1"], "--fmi"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(options, cause, tmp_path, capsys):
    assert main(["export", "nggm-inline", "--out", str(tmp_path / "out"), *options]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_users_controller_is_exported_as_python(tmp_path, capsys):
    def export(replacement, *options):
        scenario = tmp_path / "<i>a&b.toml"
        scenario.write_text(
            f"base = 'nggm-inline'\n[[replace]]\nname = 'gnc1'\nfile = '{replacement}'\n"
        )
        status = main(["export", str(scenario), "--out", str(tmp_path / "out"), *options])
        return status, capsys.readouterr().err

    controller = EXAMPLES / "pid_controller.py"
    status, message = export(controller, "--standalone")
    assert (status, "gnc1 is Python code" in message) == (2, True), message
    assert export(controller)[0] == 0
    description = fmpy.read_model_description(tmp_path / "out" / "gnc1.fmu")
    assert description.coSimulation.needsExecutionTool
    assert "<i>a&b" in description.description
    assert structure(tmp_path / "out").get("description") == "<i>a&b"


def test_no_file_is_overwritten(tmp_path, capsys):
    (tmp_path / "gnc1.fmu").write_text("mine")
    assert main(["export", "nggm-inline", "--out", str(tmp_path)]) == 2
    assert "already holds gnc1.fmu" in capsys.readouterr().err
    assert main(["export", "nggm-inline", "--out", str(tmp_path / "gnc1.fmu")]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["gnc1.fmu"]
    assert (tmp_path / "gnc1.fmu").read_text() == "mine"


def test_of_two_exports_into_one_folder_at_once_one_is_refused(tmp_path, monkeypatch):
    def start_another(*arguments):
        monkeypatch.undo()
        with pytest.raises(cosim.InputError, match="in use by a command that is still going"):
            cosim.export("goce", out=tmp_path)
        assert not list(tmp_path.glob("*.fmu"))
        api.write_system(*arguments)

    monkeypatch.setattr(api, "write_system", start_another)
    written = cosim.export("nggm-inline", out=tmp_path)
    assert set(tmp_path.iterdir()) == {*written.fmus.values(), written.ssp}


def variants():
    return [
        *((name, ()) for name in built_in_scenarios()),
        *(("goce", (f"--set=gnc.controller={choice}",)) for choice in ("mpc", "hinf")),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [(), ("--build=python",), ("--standalone",), ("--fmi=3",)], ids=str
)
@pytest.mark.parametrize(("scenario", "settings"), variants(), ids=str)
def test_every_variant_is_valid(scenario, settings, form):
    folder = exported(*settings, *form, scenario=scenario)
    components = [component.get("name") for component in structure(folder).iter("{*}Component")]
    assert len(components) >= 4
    for name in components:
        assert_valid(folder / f"{name}.fmu")
