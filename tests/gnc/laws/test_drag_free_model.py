from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

from gnc import navigation
from gnc.design import static_gains
from gnc.laws import drag_free

REST = drag_free.DragFree(*[ca.DM(0)] * 5)


def residuals(disturbance, order, limit=np.inf, trusted=lambda step: 1):
    """Close one loop around a plant that is a pure two-sample delay."""
    state, gains = REST, static_gains(0.15, order)
    commands, seen = [0.0, 0.0], []
    for step, value in enumerate(disturbance):
        seen.append(value + commands[-2])
        state = drag_free.predict(state, seen[-1], gains, trusted(step))
        commands.append(np.clip(float(drag_free.command(state, 0)), -limit, limit))
        state = replace(state, applied=commands[-1])
    return np.array(seen)


@pytest.mark.parametrize("order", [3, 4])
def test_the_gains_place_every_eigenvalue(order):
    x = ca.SX.sym("x", 4)
    state = drag_free.DragFree(*ca.vertsplit(x), 0)
    after = drag_free.predict(state, 0, static_gains(0.2, order))
    stacked = ca.vertcat(after.predicted, after.disturbance, after.slope, after.curvature)
    matrix = ca.evalf(ca.jacobian(stacked, x)).full()[:order, :order]
    np.testing.assert_allclose(np.poly(matrix), np.poly([0.8] * order), atol=1e-14)


def test_a_parabola_is_cancelled_through_the_delay_by_the_fourth_order_only():
    parabola = 1e-6 + 1e-9 * np.arange(400) + 1e-12 * np.arange(400) ** 2
    assert abs(residuals(parabola, 4)[-1]) < 1e-20
    assert abs(residuals(parabola, 3)[-1]) > 1e-11


def test_the_model_does_not_wind_up_in_saturation():
    overload = np.where(np.arange(700) < 600, 8e-6, 1e-6)
    seen = residuals(overload, 4, limit=6e-6)
    assert seen[599] == pytest.approx(2e-6)
    # Half a second after the overload, the loop is where it would be had it never saturated.
    np.testing.assert_allclose(seen[605:], residuals(overload, 4)[605:], atol=1e-18)


def test_a_coasting_model_holds_its_disturbance_and_ignores_the_sensor():
    disturbance = np.full(900, 1e-6) + 1e-10 * np.minimum(np.arange(900), 300)
    seen = residuals(disturbance, 4, trusted=lambda step: int(step < 300))
    # Extrapolating the slope over the coast would give 6e-8.
    assert np.abs(seen[300:]).max() < 5e-10


def test_screening_rejects_a_spike_but_follows_a_lasting_jump():
    count, verdicts = 0.0, []
    for outlier in [0] * 5 + [1] * 2 + [0] * 300 + [1] * 15:
        count, trusted = navigation.screen(count, 1, outlier)
        verdicts.append(int(trusted))
    assert verdicts[:8] == [1, 1, 1, 1, 1, 0, 0, 1]
    assert verdicts[-15:] == [0] * navigation.MOST_REJECTIONS + [1] * 5


@pytest.mark.parametrize("order", [3, 4])
def test_a_pattern_spreads_the_eigenvalues(order):
    pattern = (2, 0.3, 0.04, 0.1)
    # With no command, the model's error obeys the chain of integrators less the gains.
    chain = np.eye(order, k=1) + np.diag([0, 1, 1, 1][:order])
    chain[:, 0] -= static_gains(0.25, order, pattern).full().ravel()[:order]
    expected = np.sort(1 - 0.25 * np.array(pattern[:order]))
    np.testing.assert_allclose(np.sort(np.linalg.eigvals(chain)), expected, rtol=1e-9)
