"""The parts of the linear model, against closed forms and plain recurrences."""

import casadi as ca
import numpy as np
import pytest
from scipy import signal

from cosim.linear.export import fitted_loop
from cosim.linear.identification import realise
from cosim.linear.jacobians import derivative
from cosim.linear.linearise import COMMANDED, INJECTED
from cosim.linear.margins import frequency_grid, loop_of, loops_of
from cosim.linear.periodic import Tape
from fmus.declaration import Component, Task, Variable, bind
from fmus.toolchain.layout import lay_out, start_values
from orbit.maths.symbols import clip, quantise


def integrators(*gains):
    """Return loops that are each k / (z - 1), at 1 s."""
    tape, names = Tape(1.0), [f"loop{k}" for k in range(len(gains))]
    state, each = tape.allot(len(gains)), np.eye(len(gains))
    tape.tap([COMMANDED + name for name in names], 0.0, -np.diag(gains), state)
    injected = tape.feed([INJECTED + name for name in names], 0.0)
    tape.assign(state, np.hstack([each - np.diag(gains), each]), np.append(state, injected))
    return loops_of(tape.lift(lambda _: True, lambda _: True).triangular())


@pytest.mark.parametrize("gain", [0.05, 0.5, 1.7])
def test_an_integrators_margins_are_the_closed_forms(gain):
    (loop,) = integrators(gain)
    angle = 2 * np.arcsin(gain / 2)
    assert loop.stable
    assert loop.crossover_hz == pytest.approx(angle / (2 * np.pi), rel=1e-3)
    assert loop.phase_margin_deg == pytest.approx(90 - np.degrees(angle) / 2, abs=0.05)
    assert loop.gain_margin_db == (None, pytest.approx(20 * np.log10(2 / gain), abs=0.01))
    assert loop.delay_margin_s == pytest.approx((np.pi - angle) / (2 * angle), rel=3e-3)
    assert loop.disk_margin == pytest.approx(1 / (2 / (2 - gain) - 0.5), rel=1e-3)


def test_only_the_unstable_loop_is_blamed_and_a_reversed_sign_is_unstable():
    loops = integrators(0.5, 2.1, -0.01)
    assert [loop.stable for loop in loops] == [True, False, False]
    assert not loops[1].meets(0, 0)
    assert loops[1].delay_margin_s == loops[1].disk_margin == 0


@pytest.mark.parametrize("seed", range(8))
def test_a_slow_laws_gain_margin_is_where_its_recurrence_starts_to_grow(seed):
    random = np.random.default_rng(seed)
    ticks, gain, lag = random.integers(2, 21), random.uniform(0.2, 0.5), random.uniform(0.5, 1)
    # Every other law adds a fast proportional path to its slow integrator.
    fast = 0.05 * (seed % 2)

    def steps(scale):
        # The states are the integral, the flown command and the lagging measurement.
        for tick in range(ticks):
            integrate = np.array([[1, 0, -gain * (tick == 0)], [0, 1, 0], [0, 0, 1]])
            yield integrate, np.array([[1, 0, 0], [scale, 0, -scale * fast], [0, lag, 1 - lag]])

    tape = Tape(0.1 * ticks)
    state = tape.allot(3)
    for tick, (integrate, move) in enumerate(steps(1)):
        tape.assign(state, integrate, state)
        tape.tap([COMMANDED + "loop"], 0.1 * tick, move[1:2], state)
        injected = tape.feed([INJECTED + "loop"], 0.1 * tick)
        tape.assign(state, np.column_stack([move, [0, 1, 0]]), np.append(state, injected))
    closed = tape.lift(lambda _: True, lambda _: True).triangular()
    (loop,) = loops_of(closed, checked=bool(fast))
    assert loop.step_s == pytest.approx(0.1 if fast else 0.1 * ticks)
    for side in (-0.2, 0.2):
        whole = np.eye(3)
        for integrate, move in steps(10 ** ((loop.gain_margin_db[1] + side) / 20)):
            whole = move @ integrate @ whole
        assert (np.abs(np.linalg.eigvals(whole)).max() > 1) == (side > 0)


def test_a_loop_whose_gain_stays_below_one_is_open():
    assert [loop.closed for loop in integrators(0.5, 0, 1e-9)] == [True, False, False]
    assert not integrators(1e-9)[0].meets(0, 0)


def test_a_narrow_resonance_between_grid_points_sets_the_gain_margin():
    pole = np.exp((-1e-4 + 1j) * 1.2345)
    frequency = frequency_grid(1e-4, 0.5, np.array([pole, pole.conjugate()]), 1.0)
    z = np.exp(2j * np.pi * frequency)
    resonance = 1e-5 * z / ((z - pole) * (z - pole.conjugate()))
    peak = resonance[np.abs(resonance).argmax()]
    response = -0.25 * resonance / peak
    loop = loop_of("mode", True, 1.0, frequency, 1 / (1 + response))
    assert loop.gain_margin_db[1] == pytest.approx(12.04, abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_a_periodic_systems_gain_is_that_of_its_recurrence(seed):
    random, ticks, cycles = np.random.default_rng(seed), 4, 0.37
    # The states span twelve decades, as ours do.
    units = 10.0 ** random.uniform(-12, 0, 5)
    steps = [
        (
            0.25 * random.normal(size=(5, 5)) * np.outer(units, 1 / units),
            random.normal(size=5) * units,
        )
        for _ in range(ticks)
    ]
    seen = random.normal(size=5) / units
    tape = Tape(ticks * 0.1)
    state = tape.allot(5)
    for tick, (a, b) in enumerate(steps):
        tape.tap(["y"], tick * 0.1, seen[None], state)
        tape.assign(state, np.column_stack([a, b]), np.append(state, tape.feed(["u"], tick * 0.1)))
    system = tape.lift(lambda _: True, lambda _: True).triangular()

    x, heard = np.zeros(5, complex), []
    for tick in range(400):
        (a, b), wave = steps[tick % ticks], np.exp(2j * np.pi * cycles * tick)
        heard.append(seen @ x / wave)
        x = a @ x + b * wave
    expected = np.mean(heard[-ticks:])
    assert system.gain(np.array([cycles / 0.1]), "u", "y")[0] == pytest.approx(expected, rel=1e-9)


def test_a_quantiser_is_a_unit_gain_with_the_noise_of_its_step():
    step = Variable("thrusters.quantum", "N", "", 0.5, kind="quantum")
    given, result = Variable("given", "N", "", (0.0,) * 3), Variable("result", "N", "", (0.0,) * 3)

    def command(value, quantum):
        return 3 * clip(quantise(2 * value, quantum), 1, 10) + ca.vertcat(0, 0, value[0])

    task = Task("command", bind(command, given, step).into(result))
    toy = Component("toy", "", 1.0, (step,), (given,), (result,), tasks=(task,))
    slots = lay_out(toy)
    values = start_values(slots)
    # Between two steps, on a step, and rounded to the edge of the clip.
    values[slots["given"].span] = 1.1, 1.5, 0.55
    found = derivative(toy, task)
    slopes = found.step(values, 0.0)
    jacobian = np.zeros((3, len(values) + 3))
    jacobian[slopes.rows, slopes.columns] = slopes.values
    np.testing.assert_allclose(values[slots["result"].span], [6, 9, 4.1])
    np.testing.assert_allclose(jacobian[:, slots["given"].span], [[6, 0, 0], [0, 6, 0], [1, 0, 6]])
    np.testing.assert_allclose(
        np.abs(jacobian[:, -3:]).sum(axis=1), np.array([1.5, 0, 1.5]) / 12**0.5
    )
    assert found.roundings == ["thrusters.quantum"] * 3


def test_a_pulse_response_gives_back_its_poles():
    poles = [1, 0.97, 0.6]
    pulses = [signal.dimpulse(([2, -1, 0.1], np.poly(poles), 1), n=120)[1][0].ravel(), np.ones(120)]
    markov = np.array([np.diag(row) for row in np.transpose(pulses)]) * [1, 1e-6]
    a, b, c, d = realise(markov, np.zeros((2, 2)))
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(a).real), [0.6, 0.97, 1, 1], atol=1e-8)
    np.testing.assert_allclose(c @ np.linalg.matrix_power(a, 99) @ b, markov[100], atol=1e-12)
    np.testing.assert_array_equal(d, markov[0])


def test_the_fitted_loop_of_an_integrator_is_that_integrator():
    (a, b, c, d), misfit = fitted_loop(integrators(0.3)[0])
    z = np.exp(1j * np.array([0.01, 0.3, 3]))
    found = [(c @ np.linalg.solve(each * np.eye(len(a)) - a, b) + d).item() for each in z]
    np.testing.assert_allclose(found, 0.3 / (z - 1), rtol=1e-4)
    assert misfit < 1e-4
