"""A user's controller in plain Python."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim import InputError, RunError
from cosim.cli import main
from cosim.planning.planner import load_scenario, plan, with_replacements
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from tests.cosim.planning.user_fmus.user_fmus import largest_difference

PID = Path(__file__).parents[4] / "examples" / "pid_controller.py"


def controller(folder, *lines):
    path = folder / "mine.py"
    header = "from fmus import Controller\nclass Mine(Controller):\n"
    path.write_text(header + "".join(f"    {line}\n" for line in lines))
    return path


def fly(out, duration=10, **row):
    settings = {"replace": [{"name": "gnc1", **row}], "record.step": 0.1}
    return cosim.run("nggm-inline", duration=duration, set=settings, out=out, report=False)


def test_the_pid_example_cancels_drag_and_acquires_the_partner(tmp_path):
    result = fly(tmp_path, "20 min", file=PID)
    drag, residual, attitude = (
        np.abs(result.signal(f"sat1/{name}", start=1100).values)
        for name in ("drag_acceleration", "residual_acceleration", "attitude_error")
    )
    # What remains of the drag is the accelerometer's bias of 1.2e-7 m/s^2.
    assert residual.max() < 2e-7 < drag[:, 0].mean()
    assert attitude.max() < 1e-4


@pytest.mark.slow
def test_the_pid_example_is_judged_like_ours(tmp_path):
    settings = {"verdict.settle": "2 h"}
    result = cosim.run(
        "nggm-inline", duration="4 h", set=settings, replace={"gnc1": PID}, out=tmp_path
    )
    peaks = [v for name, v in result.verdicts.items() if name.startswith("sat1") and "peak" in name]
    assert [verdict.verdict for verdict in peaks] == ["pass"] * 7


def test_it_flies_the_same_as_an_exported_fmu_without_its_file(tmp_path):
    source = Path(shutil.copy(PID, tmp_path))
    table = f"replace=[{{name='gnc1', file='{source}', parameters.integral_gain=1.0}}]"
    assert main(["export", "nggm-inline", "--set", table, "--out", str(tmp_path / "fmus")]) == 0
    direct = fly(tmp_path / "a", file=source, parameters={"integral_gain": 1.0})
    untuned = fly(tmp_path / "b", file=source)
    source.unlink()
    assert largest_difference(fly(tmp_path / "c", file=tmp_path / "fmus/gnc1.fmu"), direct) == 0
    assert largest_difference(untuned, direct) > 0.01


def test_a_saved_state_holds_its_attributes():
    system = plan(with_replacements(load_scenario("nggm-inline"), {"gnc1": PID})).system
    probe = Probe("gnc1", "thrust_command")
    with open_master(system, [probe]) as master:
        master.advance(55)
        state = master.save_state()
        expected = master.advance(50)[probe].copy()
    with open_master(system, [probe]) as master:
        master.load_state(state)
        assert np.array_equal(master.advance(50)[probe], expected)


def test_class_attributes_are_parameters_that_keep_their_types(tmp_path):
    file = controller(
        tmp_path,
        "pick, levels = 0, [1e-4, 2e-4]",
        "def step(self, time, inputs):",
        "    return {'thrust_command': [self.levels[self.pick]] * 8}",
    )
    result = fly(tmp_path / "run", file=file, parameters={"pick": 1, "levels": [1e-4, 1e-3]})
    assert result["sat1/thrust"].values[50:].mean() == pytest.approx(1e-3, rel=0.05)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("return {'mode': 1 / (time < 3)}", r"t = 3.1 s: .*mine.py:4: ZeroDivisionError"),
        ("return {'mode': inputs.tlt}", "mine.py:4: .*no input tlt, only .*tilt"),
        ("return {'thrust': 0}", "no output thrust, only thrust_command"),
        ("return {'thrust_command': 0}", "takes 8 values, not 1"),
        ("pass", "returned NoneType"),
        ("raise SystemExit('100% %s')", "SystemExit: 100% %s"),
        ("return {'thrust_command': [float('nan')] * 8}", "thrust_command is not finite"),
    ],
)
def test_a_fault_in_its_step_breaks_the_run_with_the_cause(tmp_path, line, expected):
    file = controller(tmp_path, "def step(self, time, inputs):", f"    {line}")
    with pytest.raises(RunError, match=f"gnc1 broke .*{expected}"):
        fly(tmp_path / "run", file=file)


@pytest.mark.parametrize(
    ("lines", "parameters", "expected"),
    [
        (["def step(self, time inputs): pass"], {}, "mine.py:3: SyntaxError"),
        (["import no_such_package"], {}, "mine.py:3: ModuleNotFoundError"),
        (["pass"], {}, "without a step method"),
        (["tilt = 1", "def step(self, *_): pass"], {}, "tilt is already the name of a port"),
        (["gain = 1", "def step(self, *_): pass"], {"gian": 2}, 'no parameter "gian"'),
        (["gain = 1", "def step(self, *_): pass"], {"gain": "big"}, "not a number"),
    ],
)
def test_a_bad_file_is_refused_before_the_run(tmp_path, lines, parameters, expected):
    with pytest.raises(InputError, match=expected):
        fly(tmp_path / "run", file=controller(tmp_path, *lines), parameters=parameters)
    assert not (tmp_path / "run").exists()
