"""The pieces around a user's law, on numbers."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from gnc.design import StateSpace, realise, tustin, unwinding_gain
from gnc.laws import user


def fly(law, errors, limit=np.inf, periods=1, active=None, unwinding=None):
    """Step a law on rows of errors, with its commands clipped. Return what it asks for."""
    unwinding = unwinding_gain(law) if unwinding is None else unwinding
    matrices = user.Matrices(*(ca.vec(ca.DM(m)) for m in (*law, unwinding)), periods)
    copies = errors.shape[1] // law.b.shape[1]
    command, asked = ca.DM.zeros(len(law.c) * copies), []
    memory = user.LawState(ca.DM.zeros(len(law.a) * copies), 0, 0, command)
    for k, error in enumerate(errors):
        shortfall = ca.fmin(ca.fmax(command, -limit), limit) - command
        signals = user.SlotSignals(ca.DM(error), 1 if active is None else active[k], shortfall)
        memory = user.step_matrices(memory, signals, matrices)
        command = memory.command
        asked.append(command.full().ravel())
    return np.array(asked)


def random_law(random, order, inputs, outputs):
    shapes = (order, order), (order, inputs), (outputs, order), (outputs, inputs)
    return StateSpace(*(random.normal(size=shape) for shape in shapes))


@pytest.mark.parametrize("periods", [1, 3])
def test_a_law_gives_what_scipy_simulates_and_holds_it_between_its_steps(periods):
    random = np.random.default_rng(2)
    law, errors = random_law(random, 4, 3, 2), random.normal(size=(12, 3))
    expected = signal.dlsim((*law, 1), errors[::periods])[1].repeat(periods, axis=0)
    np.testing.assert_allclose(fly(law, errors, periods=periods), expected, rtol=1e-11)


def test_a_law_of_one_input_serves_each_axis():
    random = np.random.default_rng(3)
    law, errors = random_law(random, 2, 1, 1), random.normal(size=(8, 3))
    expected = np.hstack([signal.dlsim((*law, 1), column)[1] for column in errors.T])
    np.testing.assert_allclose(fly(law, errors), expected, rtol=1e-11)


def test_a_law_starts_afresh_when_it_takes_charge_again():
    asked = fly(realise([1], [1, -1]), np.ones((6, 1)), active=[1, 1, 1, 0, 1, 1])
    np.testing.assert_array_equal(asked[[0, 1, 2, 4, 5], 0], [0, 1, 2, 0, 1])


def test_an_integrator_leaves_its_limit_as_soon_as_the_error_turns():
    law, errors = tustin(realise([1.5], [1, 0]), 0.1), np.repeat([1.0, -1.0], 200)[:, None]
    guarded, wound = (fly(law, errors, 1, unwinding=gain)[200:, 0] for gain in (None, [[0]]))
    assert np.argmax(guarded < 1) <= 3
    assert np.argmax(wound < 1) > 150


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 3), st.integers(-12, 3))
def test_any_law_is_stable_while_limited_whatever_its_scale(seed, order, size, decades):
    a, b, c, d = random_law(np.random.default_rng(seed), order, size, size)
    c, d = c * 10.0**decades, d * 10.0**decades * (seed % 2)
    gain = unwinding_gain(StateSpace(a, b, c, d))
    assert np.abs(np.linalg.eigvals(a - gain @ c)).max() < 1


def test_the_hand_over_starts_from_no_error_and_the_units_command_and_then_fades():
    handover, seen, flown = user.Handover(0, 0, 0), [], []
    for active in [0] + [1] * 601:
        signals, taken = user.admit(user.SlotSignals(5.0, active, 0), handover, 0.1)
        handover = user.Handover(handover.active, taken, handover.gap)
        command, handover = user.take_over(2.0, 7.0, active, handover, 0.1)
        seen.append(float(signals.error))
        flown.append(float(command))
    assert (seen[:2], flown[:2]) == ([0, 0], [7, 7])
    np.testing.assert_allclose([seen[-1], flown[-1]], [5 - 5 / np.e, 2 + 5 / np.e], rtol=1e-3)
