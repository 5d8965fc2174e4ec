from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from scipy import signal

from gnc.laws import hinf
from gnc.laws.drag_free import Loops
from tests.gnc.records import at_start

S = 1j * np.geomspace(1e-4, 1e5, 4000)


def closed_loop_gain(controller, bandwidth, delay):
    """Evaluate the mixed sensitivity from the weights' formulas, not their realisation."""
    a, b, c, d = controller
    k = (c @ np.linalg.solve(S[:, None, None] * np.eye(len(a)) - a, b[None]) + d).ravel()
    even, odd = 1 + (S * delay) ** 2 / 12, S * delay / 2
    sensitivity = 1 / (1 + k * (even - odd) / (even + odd))
    on_error = ((S / 2**0.5 + bandwidth) / (S + 0.01)) ** 2
    on_command = (S / 6 + 0.5) / (S / 60 + 1)
    return np.hypot(abs(on_error * sensitivity), abs(on_command * k * sensitivity))


@pytest.mark.parametrize(("bandwidth", "delay"), [(1.6, 0.24), (0.6, 0.24), (0.1, 0.1), (10, 1)])
def test_the_optimum_is_reached_and_cannot_be_beaten(bandwidth, delay):
    plant = hinf.weighted_plant(bandwidth, delay)
    norm = hinf.optimal_norm(plant)
    gain = closed_loop_gain(hinf.central_controller(plant, 1.002 * norm), bandwidth, delay)
    assert 0.999 * norm < gain.max() < 1.002001 * norm
    assert hinf.central_controller(plant, 0.99 * norm) is None


def test_the_default_norm_is_that_of_slicot():
    # SLICOT's SB10AD, through slycot 0.7.1, on the same weighted plant.
    assert hinf.optimal_norm(hinf.weighted_plant(1.6, 0.24)) == pytest.approx(1.27543, rel=1e-4)


def test_the_difference_equation_is_scipys_tustin():
    plant = hinf.weighted_plant(1.6, 0.24)
    controller = hinf.central_controller(plant, 1.1 * hinf.optimal_norm(plant))
    sampled = signal.cont2discrete(tuple(controller), 0.1, "bilinear")
    errors = np.random.default_rng(3).normal(size=60)
    expected = signal.dlsim(sampled, errors)[1].ravel()
    np.testing.assert_allclose(fly(errors, np.inf, closed=0)[1], expected, atol=1e-9)


def fly(disturbance, limit, closed=1):
    """Return the residuals and commands of a loop around a two-sample delay."""
    law = hinf.Filters(*map(ca.DM, hinf.filters(0.1, 1.6, 1.6, 0.24)))
    history = at_start(hinf.History)
    loops = at_start(Loops, closed=[1] * 6, lowest=-np.inf, highest=limit)
    commands, residuals = [0.0, 0.0], []
    for value in disturbance:
        residuals.append(closed * commands[-2] - value)
        history, loops = hinf.follow(history, replace(loops, seen=residuals[-1]), law)
        commands.append(min(float(loops.wanted[0]), limit))
    return np.array(residuals), np.array(commands[2:])


def test_the_controller_does_not_wind_up():
    drag = np.where(np.arange(800) < 600, 8.0, 1.0)
    residuals, _ = fly(drag, limit=6)
    assert residuals[599] == pytest.approx(-2)
    assert np.abs(residuals[680:]).max() < 0.01
