from importlib.resources import files

import casadi as ca
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from skyfield.api import load, load_file

from gnc import navigation
from gnc.nggm import guidance
from gnc.sampling import Sensors
from gnc.signals import Gnss
from orbit.maths import frames, quaternion
from tests.gnc.records import at_start

RADIUS, RATE = 6.72e6, 1.145e-3


def fix(time, phase, node=0.0):
    """A circular polar orbit whose plane is turned about the pole by `node`."""
    angle = RATE * time + phase
    plane = Rotation.from_euler("z", node)
    position = plane.apply(RADIUS * np.array([np.cos(angle), 0, np.sin(angle)]))
    velocity = plane.apply(RADIUS * RATE * np.array([-np.sin(angle), 0, np.cos(angle)]))
    return ca.DM([time, *position, *velocity, 1])


def true_frame(time):
    leader, trailer = fix(time, 0.029)[1:4], fix(time, 0, 0.0077)[1:4]
    return quaternion.from_matrix(frames.orbital_frame(leader + trailer, leader - trailer))


@pytest.mark.parametrize("delay", [1, 3])
def test_the_frame_of_a_pendulum_is_predicted_through_the_link_delay(delay):
    frame = at_start(guidance.Frame)
    kept = ca.DM.zeros(navigation.FIX_SIZE * navigation.KEPT_FIXES)
    for time in range(200):
        own = fix(time, 0.029)
        if time == 180:
            own[2] += 100  # an outlier, which must leave no trace
        fixes = (Gnss(f[0], f[1:4], f[4:7], f[7]) for f in (own, fix(time - delay, 0, 0.0077)))
        kept, joined, _ = navigation.join_fixes(kept, *fixes, 1)
        frame = guidance.screen_fix(frame, joined, 2e-5)
        frame = guidance.restart(frame, joined, afresh=True) if frame.restarting else frame
        frame = guidance.predict_frame(frame, time - joined.time, 0.15)
    now = guidance.frame_now(frame)
    assert float(ca.norm_2(quaternion.error_angles(true_frame(time), now.attitude))) < 1e-8
    steps = [
        quaternion.error_angles(true_frame(time + k), true_frame(time + k + 1)) for k in (0, 1)
    ]
    assert float(ca.norm_2(steps[1] - steps[0])) > 2e-7
    np.testing.assert_allclose(now.acceleration, steps[1] - steps[0], atol=1e-9)


def test_the_on_board_sun_follows_de421():
    planets = load_file(str(files("skyfield_data") / "data" / "de421.bsp"))
    for day in np.linspace(51544, 69000, 23):
        instant = load.timescale().tt_jd(day + 2400000.5)
        sun = (planets["sun"] - planets["earth"]).at(instant).position.km
        cosine = sun @ guidance.sun_direction((day, 0), 0).full().ravel() / np.linalg.norm(sun)
        assert np.degrees(np.arccos(cosine)) < 0.02
    planets.close()


def test_the_rolled_reference_has_the_rate_and_acceleration_of_its_attitude():
    roll, history = at_start(guidance.Roll, angle=0.3, rate=4e-4, target=0.7), []
    no_fix = Sensors(0, None, None, None, Gnss(0, ca.DM.ones(3), ca.DM.ones(3), 0))
    for time in range(3):
        attitude = quaternion.from_rotation(ca.DM([0, RATE * time, 0]))
        frame = guidance.Motion(attitude, ca.DM([0, RATE, 0]), ca.DM.zeros(3))
        roll = guidance.track_sun(roll, no_fix, (60000, 0), 1)
        history.append(guidance.rolled(frame, roll))
    steps = [quaternion.error_angles(history[k].attitude, history[k + 1].attitude) for k in (0, 1)]
    np.testing.assert_allclose(history[0].rate, steps[0], atol=3e-7)
    np.testing.assert_allclose(history[0].acceleration, steps[1] - steps[0], atol=1e-9)
