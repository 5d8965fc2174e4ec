"""Starts fitted to positions alone."""

import numpy as np
import pytest

from orbit.errors import DataWarning
from orbit.gravity.field import egm2008
from orbit.motion.fit import fit_arc, fitted_starts
from orbit.motion.integrator import Coast
from orbit.readers import start_states
from orbit.readers.trajectory import PositionArc
from orbit.time.timescales import Epoch

EPOCH = Epoch.parse("2021-03-20")
STATE = np.array([6723e3, 0, 0, 0, 134.0, 7699.0])


def test_the_fit_finds_the_state_under_drag_that_it_is_not_told_of():
    # Hill's closed form for a constant push along the track, added to a coast.
    seconds, rate, push = 10.0 * np.arange(61), 7700.2 / 6723e3, -1e-5
    track = Coast(egm2008(120), EPOCH, tides=True).track(STATE, 5.0, 120)[::2]
    up, ahead = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in np.hsplit(track, 2))
    angle = rate * seconds[:, None]
    shift = 2 * (angle - np.sin(angle)) * up + (4 - 4 * np.cos(angle) - 1.5 * angle**2) * ahead
    arc = PositionArc(seconds, np.round(track[:, :3] + push / rate**2 * shift, 3))

    state, residual = fit_arc(EPOCH, STATE + np.array([0, 0, 0, 0.01, 0.01, 0.01]), arc)

    # Unfitted, this drag would cost 3 mm/s. Rounding to 1 mm leaves 0.5 mm in three axes.
    np.testing.assert_allclose(state[3:], STATE[3:], rtol=0, atol=2e-5)
    assert residual == pytest.approx(5e-4, rel=0.3)


def test_a_manoeuvre_in_the_arc_is_reported(tmp_path):
    track = Coast(egm2008(32), EPOCH).track(STATE, 15.0, 40)[:, :3]
    track[20:, 2] += 1.0 * 15 * np.arange(21)
    rows = "".join(f"{15 * k} {x} {y} {z}\n" for k, (x, y, z) in enumerate(track))
    head = "BEGIN Ephemeris\nScenarioEpoch 20 Mar 2021\nCoordinateSystem ICRF\nEphemerisTimePos\n"
    (tmp_path / "burn.e").write_text(f"{head}{rows}END Ephemeris\n")
    with pytest.warns(DataWarning, match="41 positions over 600 s.* m RMS. That is poor"):
        fitted_starts(tmp_path / "burn.e", None, None)


def test_five_minutes_of_flown_positions_give_the_published_velocity(reference_data):
    (true,) = start_states(reference_data / "sp3" / "swarm_a_2018-10-02.sp3")
    with pytest.warns(DataWarning, match=r"31 positions over 300 s.* 0\.000\d+ m RMS\.$"):
        (fitted,) = fitted_starts(reference_data / "troublesome/swarm_positions_only.sp3", "", None)
    # An error along the track grows by three times itself: 0.1 mm/s is 26 m after a day.
    assert np.linalg.norm(fitted.velocity - true.velocity) < 1e-4
    assert np.linalg.norm(fitted.position - true.position) < 2e-3
