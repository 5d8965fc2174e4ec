"""The native shell plays a behaviour's rows, and must give what Python gives step by step."""

import numpy as np
import pytest

from fmus.plant import environment
from fmus.plant.environment import environment_component
from fmus.plant.ephemeris import ephemeris_component
from fmus.toolchain.build import build_fmu
from fmus.toolchain.layout import lay_out
from fmus.toolchain.machine import Machine
from orbit.maths.path import predict
from tests.fmus.hosting import Hosted


def outputs(hosted, component):
    slots = lay_out(component)
    places = [k for port in component.outputs for k in range(*slots[port.name].span.indices(10**6))]
    return hosted.fmu.getReal(places)


def stepped(machine):
    machine.step()
    return np.concatenate([machine[port.name] for port in machine.component.outputs]).tolist()


@pytest.mark.parametrize("component", [ephemeris_component(), environment_component()])
def test_played_rows_are_those_of_python_past_their_end_and_after_a_restore(component):
    hosted, machine = Hosted(build_fmu(component)).start(), Machine(component)
    machine.initialize()
    expected = [stepped(machine) for _ in range(400)]
    period = component.period_s
    assert [outputs(hosted.step(period), component) for _ in range(20)] == expected[:20]
    saved = hosted.fmu.getFMUState()
    for _ in range(2):
        assert [outputs(hosted.step(period), component) for _ in range(380)] == expected[20:]
        hosted.fmu.setFMUState(saved)
        hosted.time = 20 * period


def test_python_is_woken_only_when_the_path_strays(monkeypatch):
    component, woken = environment_component(), []
    hosted, machine = Hosted(build_fmu(component)).start(), Machine(component)
    machine.initialize()
    start = [*machine["start_position"], *machine["start_velocity"]]
    track = predict(start, (0, 0, 1), [0.0] + [10.0] * 59).T
    track[30:, :3] *= 1 + 2e-4  # 1.3 km higher, which is first checked at 360 s
    slots = lay_out(component)
    inputs = list(range(slots["path_interval"].offset, slots["path_polynomial"].span.stop))
    paths = [[10.0 * k, 10, *s[:3], *(10 * s[3:]), *[0] * 6] for k, s in enumerate(track)]
    expected = []
    for path in paths:
        machine["path_interval"], machine["path_polynomial"] = path[:2], path[2:]
        expected.append(stepped(machine))

    step = environment._Environment.step
    monkeypatch.setattr(
        environment._Environment, "step", lambda *a: (woken.append(a[1]), step(*a))[1]
    )
    for path, row in zip(paths[:45], expected, strict=False):
        hosted.fmu.setReal(inputs, path)
        assert outputs(hosted.step(10.0), component) == row
    assert woken == [360.0]
