from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from gnc.formation import control, laws
from gnc.formation.control import AcceptedFix
from gnc.formation.laws import FormationTuning
from gnc.formation.triangle import OrbitMean, about_pole, accumulate, triangle
from orbit.time.almanac import almanac
from orbit.time.timescales import Epoch
from tests.gnc.kepler_pair import (
    AXIS,
    GM,
    HALF_ANGLE,
    NOMINAL,
    PERIOD,
    RATE,
    as_pair,
    kepler,
    numbers,
)

TUNING = FormationTuning(**{name: ca.DM(x) for name, x in vars(FormationTuning()).items()})
ALPHA = NOMINAL.distance / NOMINAL.radius


def secular(leader, trailer):
    return numbers(triangle(as_pair(leader, trailer), NOMINAL).secular)


def test_the_model_variables_are_the_semi_major_axes_and_the_distance():
    def errors(ahead=0.0, leader=0.0, trailer=0.0):
        first = kepler(0, HALF_ANGLE + ahead / AXIS, AXIS + leader)
        return secular(first, kepler(0, -HALF_ANGLE, AXIS + trailer))

    np.testing.assert_allclose(errors(), 0, atol=1e-6)
    assert errors(leader=20, trailer=-20)[0] == pytest.approx(40 / 4, rel=1e-3)
    assert errors(leader=300, trailer=300)[1] == pytest.approx(ALPHA * 300 / 4, rel=1e-3)
    assert errors(ahead=500)[2] == pytest.approx(500, rel=1e-3)


def test_an_eccentric_orbit_swings_the_distance_but_not_the_model_variables():
    seen = [
        triangle(
            as_pair(*(kepler(t, side * HALF_ANGLE, eccentricity=0.002) for side in (1, -1))),
            NOMINAL,
        )
        for t in np.linspace(0, PERIOD, 24)
    ]
    # The distance swings by the eccentricity times itself; eq. (7) as printed would leave 800 m.
    assert np.ptp([float(s.distance_error) for s in seen]) / 2 == pytest.approx(400, rel=0.02)
    assert np.ptp([numbers(s.secular) for s in seen], axis=0).max() / 2 < 3
    assert np.abs([numbers(s.offsets) for s in seen]).max() < 1


def test_a_tilted_leader_shows_as_a_lateral_swing():
    leader = kepler(PERIOD / 4, HALF_ANGLE, inclination=1.55 + 300 / AXIS)
    offsets = triangle(as_pair(leader, kepler(PERIOD / 4, -HALF_ANGLE)), NOMINAL).offsets
    np.testing.assert_allclose(numbers(offsets), [0, 300], atol=0.5)


@given(st.floats(0, PERIOD), st.floats(-0.02, 0.02))
def test_a_pendulum_reads_as_the_inline_pair_that_it_was_made_from(time, node_offset):
    leader = kepler(time, HALF_ANGLE + 1e-4, AXIS + 30, 0.001)
    trailer = kepler(time, -HALF_ANGLE)
    turned = Rotation.from_rotvec([0, 0, node_offset]).apply(trailer)
    pendulum = triangle(as_pair(leader, turned), replace(NOMINAL, node_offset=node_offset))
    for name, inline in vars(triangle(as_pair(leader, trailer), NOMINAL)).items():
        np.testing.assert_allclose(numbers(getattr(pendulum, name)), numbers(inline), atol=1e-5)


def test_the_pole_follows_the_earths_axis_for_ten_years():
    decade = 3653 * 86400.0
    first, last = (
        np.array([x, y, np.sqrt(1 - x * x - y * y)])
        for x, y in almanac(Epoch.parse("2010-01-01"), np.array([0.0, decade]))[:, :2]
    )
    turned = about_pole(ca.DM(last), np.pi, replace(NOMINAL, pole=ca.DM(first)), decade)
    # A half turn moves the true axis by twice the error. Nutation is left; precession is 1e-3.
    assert np.linalg.norm(numbers(turned) - last) / 2 < 1e-4


@pytest.mark.parametrize("column", range(4))
def test_one_orbit_of_two_body_flight_moves_the_state_as_eq_8_says(column):
    command = 1e-7 * np.eye(4)[column]

    def rates(_time, flat, push):
        (r1, v1), (r2, v2) = flat.reshape(2, 2, 3)
        forward = (r1 - r2) / np.linalg.norm(r1 - r2)
        up = (r1 + r2) - (r1 + r2) @ forward * forward
        axes = np.array([forward, up / np.linalg.norm(up)])
        mean, half = push[:2] @ axes, push[2:] @ axes / 2
        g1, g2 = (-GM * r / np.linalg.norm(r) ** 3 for r in (r1, r2))
        return np.concatenate([v1, g1 + mean + half, v2, g2 + mean - half])

    start = np.array([kepler(0, HALF_ANGLE, AXIS + 2), kepler(0, -HALF_ANGLE, AXIS - 2)])
    free, pushed = (
        secular(
            *solve_ivp(rates, (0, PERIOD), start.ravel(), "DOP853", args=(push,), rtol=1e-13)
            .y[:, -1]
            .reshape(2, 2, 3)
        )
        for push in (0 * command, command)
    )
    np.testing.assert_allclose(free, numbers(laws.TRANSITION @ secular(*start)), atol=0.05)
    expected = numbers(laws.command_matrix(NOMINAL) @ command)
    # B_w leaves out terms that are smaller by the ratio of distance to radius.
    largest = 1e-7 * PERIOD / RATE
    np.testing.assert_allclose(pushed - free, expected, rtol=0.01, atol=0.1 * ALPHA * largest)


@pytest.mark.parametrize("step_s", [7.0, 20.0])
def test_the_orbit_mean_drops_a_ripple_though_the_step_does_not_divide_the_period(step_s):
    window, means = OrbitMean(), []
    for time in np.arange(0, 3.01 * PERIOD, step_s):
        window = accumulate(window, ca.DM(5 + 730 * np.cos(2 * RATE * time)), step_s, PERIOD)
        means += [float(window.mean)] if window.closed else []
    # Windows of a whole number of 20 s steps would be off by about a metre.
    np.testing.assert_allclose(means, [5, 5, 5], atol=0.02)


def fly_the_model(law, tuning, start, disturbance, orbits):
    """Close the loop around eq. (8) itself; return the states and the commands."""
    effect = ca.DM(laws.command_matrix(NOMINAL)).full()
    predicted = laws.Prediction(ca.DM.zeros(3), ca.DM.zeros(3))
    state, command, history = np.array(start, float), np.zeros(4), []
    for _ in range(orbits):
        speed = tuning.predictor_speed
        predicted = laws.predict(predicted, ca.DM(state), 0, ca.DM(command), NOMINAL, speed)
        state = laws.TRANSITION.full() @ state + effect @ (command + disturbance)
        command = numbers(law(predicted, NOMINAL, tuning))
        history.append([*state, *command])
    return np.hsplit(np.array(history), [3])


def test_the_papers_law_has_the_diagonal_closed_loop_of_eq_10():
    states, _ = fly_the_model(laws.paper_law, TUNING, (3, 40, 900), np.zeros(4), 8)
    np.testing.assert_allclose(states[1:] / states[:-1], [[0.8, 0.99, 0.8]] * 7, rtol=1e-9)


def test_the_along_track_law_rejects_biases_within_its_limits_and_without_radial_thrust():
    bias = np.array([1e-7, 0, 2.4e-7, 2.4e-7])
    states, commands = fly_the_model(laws.along_track_law, TUNING, (10, 0, -2000), bias, 900)
    # A small height difference stays, whose drift cancels what the radial bias does.
    balance = -2 * bias[3] * PERIOD / RATE / (12 * np.pi)
    np.testing.assert_allclose(states[-1], [balance, 0, 0], atol=1e-3)
    np.testing.assert_allclose(commands[-1], [-1e-7, 0, -2.4e-7, 0], atol=1e-9)
    assert not commands[:, [1, 3]].any()
    assert np.abs(commands[:, 2]).max() == 7e-7


def test_an_orbit_with_a_long_gap_is_not_measured_until_several_have_been_missed():
    predicted = laws.Prediction(ca.DM.zeros(3), ca.DM.zeros(3), started=1)
    moved = []
    for _ in range(3):
        arguments = ca.DM([0, 50, 0]), PERIOD / 6, ca.DM.zeros(4), NOMINAL, TUNING.predictor_speed
        predicted = laws.predict(predicted, *arguments)
        moved.append(float(predicted.state[1]))
    assert moved == pytest.approx([0, 0, 2 * 0.02 * 50])


def test_the_resonators_give_the_swing_and_its_rate_and_ignore_a_constant():
    swings, step_s = control.Swings(ca.DM.zeros(2), ca.DM.zeros(2)), 20.0
    times = np.arange(0, 14 * PERIOD, step_s)
    for time in times:
        swings = control.resonate(swings, ca.DM([70, 300 * np.sin(RATE * time)]), RATE * step_s)
    phase = RATE * (times[-1] + step_s)
    np.testing.assert_allclose(numbers(swings.value), [0, 300 * np.sin(phase)], atol=0.3)
    assert float(swings.quadrature[1]) == pytest.approx(300 * np.cos(phase), abs=0.3)


@given(st.floats(1, 1e5), st.floats(0, 2 * np.pi))
def test_the_dampers_stay_sinusoidal_within_their_limits(size, phase):
    def command(angle):
        value, quadrature = (ca.DM([size, size]) * f(angle) for f in (np.cos, np.sin))
        return numbers(control.damp(control.Swings(value, quadrature), TUNING))

    amplitude = np.array([command(0)[0], -command(np.pi / 2)[1]])
    assert ((amplitude > 0) & (amplitude < [1.5e-7, 6e-7])).all()
    expected = amplitude * [np.cos(phase), -np.sin(phase)]
    np.testing.assert_allclose(command(phase), expected, atol=1e-20)


def test_an_old_frame_is_carried_along_the_orbit():
    def axes(time):
        pair = as_pair(kepler(time, HALF_ANGLE), kepler(time, -HALF_ANGLE))
        return triangle(pair, NOMINAL).axes

    share, fix = ca.DM([1, 2, 3]), AcceptedFix(100.0, axes(100)[:, 0], axes(100)[:, 2])
    aimed = control.to_gcrs(share, fix, NOMINAL, 1, 4000.0)
    np.testing.assert_allclose(numbers(aimed), numbers(axes(4000) @ share), atol=1e-9)
