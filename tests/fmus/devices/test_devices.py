"""How devices join, and a sensor that comes from outside the package."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import cosim
from cosim.planning import catalogue
from fmus.declaration import NOISE, Intermediate, Task, Variable, bind, zeros
from fmus.devices.device import Part, Stage, assemble, periodic
from fmus.toolchain.machine import Machine

EXAMPLES = Path(__file__).parents[3] / "examples"
FIRST, SECOND = Variable("first", "1", "", zeros(2)), Variable("second", "1", "")


def stepped(*parts):
    machine = Machine(assemble("test", "", 0.1, parts))
    machine.initialize()
    machine.step(3)
    return machine


def test_tasks_of_one_name_run_by_stage_and_draw_in_the_order_of_fitting():
    passed = Intermediate.named("passed")
    late = periodic(
        Stage.READ, "one", bind(lambda x, n: x + n, passed, NOISE).into(FIRST), ("a", 2)
    )
    early = periodic(
        Stage.PREPARE, "one", bind(lambda n: (n, 10 * n), NOISE).into((SECOND, passed)), ("b", 1)
    )
    joined = stepped(Part(outputs=(FIRST,)) + late, Part(outputs=(SECOND,)) + early)
    whole = Task(
        "one", bind(lambda n: (n[:2] + 10 * n[2], n[2]), NOISE).into((FIRST, SECOND)), noise=3
    )
    alone = stepped(Part(outputs=(FIRST, SECOND), tasks=((Stage.READ, whole),)))
    assert joined["second"] != 0
    np.testing.assert_array_equal(joined.values, alone.values)
    assert [task.sources for task in joined.component.tasks] == [("a", "a", "b")]


def test_tasks_of_one_name_must_be_due_together():
    step = bind(lambda: 1).into(SECOND)
    tasks = periodic(Stage.READ, "one", step), periodic(Stage.READ, "one", step, every=10)
    with pytest.raises(ValueError, match="not due at the same times"):
        assemble("test", "", 0.1, [Part(outputs=(SECOND,)), *tasks])


@pytest.fixture
def fly(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXAMPLES)
    from horizon_sensor import MISSION

    monkeypatch.setitem(catalogue.MISSIONS, ("nggm-horizon", "full"), MISSION)

    def fly(name, mission="nggm-horizon", **settings):
        settings = {"mission": mission, "record.step": 1, **settings}
        return cosim.run(
            "nggm-inline", duration="1 h", set=settings, out=tmp_path / name, report=False
        )

    return fly


def density(result, low, high):
    frequency, power = signal.welch(result["sat1/nadir"].values[1:], nperseg=256, axis=0)
    return np.sqrt(power[(frequency > low) & (frequency < high)].mean())


@pytest.mark.slow
def test_an_outside_sensor_has_its_key_its_fault_and_its_curve(fly):
    fault = {"kind": "outage", "target": "sat2.horizon", "start": 100, "duration": 50}
    white = fly("white", fault=[fault], **{"horizon_sensor.noise": "2 mrad/sqrt(Hz)"})
    # The mean of 5,000 periodogram values scatters by about 1 %.
    assert density(white, 0.05, 0.45) == pytest.approx(2e-3, rel=0.05)
    # The pair flies along its chord, which is pitched by half the angle between the two.
    assert abs(white["sat1/nadir"].values[-1000:, 0].mean()) == pytest.approx(
        1e5 / 6.72e6, rel=0.05
    )
    silent = white["sat2/nadir_valid"]
    assert silent.time[1:][silent.values[1:].ravel() == 0].tolist() == list(range(101, 151))

    curved = fly("curved", **{"horizon_sensor.noise_curve": [[0.01, 1e-2], [1, 1e-4]]})
    for frequency in (0.05, 0.2):
        measured = density(curved, 0.8 * frequency, 1.25 * frequency)
        assert measured == pytest.approx(1e-4 / frequency, rel=0.15)
    # The sensor has a stream of its own, so the rest of the flight keeps its bits.
    plain = fly("plain", mission="nggm")
    np.testing.assert_array_equal(plain["sat1/thrust"].values, curved["sat1/thrust"].values)


@pytest.mark.slow
def test_the_example_runs_as_a_script(tmp_path):
    command = [sys.executable, EXAMPLES / "horizon_sensor.py", tmp_path / "out"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.split()[-1]) == pytest.approx(0.9, abs=0.005)
