"""The pair's fix, carried through an outage."""

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from gnc import navigation
from gnc.navigation import Pair

GM, J2, RADIUS = 3.986004415e14, 1.0826267e-3, 6378136.3


def motion(_, state):
    (x, y, z), r = state[:3], np.linalg.norm(state[:3])
    flat, height = 1.5 * J2 * (RADIUS / r) ** 2, 5 * (z / r) ** 2
    pull = np.array([x, y, z]) * (1 + flat * (np.array([1, 1, 3]) - height))
    return [*state[3:], *(-GM / r**3 * pull)]


def test_an_hour_of_prediction_keeps_the_line_within_ten_microradians():
    starts = [
        [
            *6.72e6 * np.array([np.cos(u), 0, np.sin(u)]),
            *7702 * np.array([-np.sin(u), 0.02, np.cos(u)]),
        ]
        for u in (0.53, 0.5)
    ]
    leader, trailer = np.array(starts)
    centre, line = (leader + trailer) / 2, leader - trailer
    packed = ca.SX.sym("pair", 14)
    after = navigation.predict_pair(Pair(*ca.vertsplit(packed, [0, 1, 4, 7, 10, 13, 14])))
    hour = ca.Function("step", [packed], [ca.vertcat(*vars(after).values())]).fold(3600)
    predicted = hour([7, *centre, *line, 1]).full().ravel()
    ends = [solve_ivp(motion, (0, 3600), s, "DOP853", rtol=1e-11).y[:3, -1] for s in starts]
    assert predicted[0] == 3607
    assert np.linalg.norm(predicted[7:10] - (ends[0] - ends[1])) < 1e-5 * 2e5


def test_a_gap_is_counted_only_after_a_first_fix_and_its_end_is_flagged_once():
    kept, gap, seen = Pair(), navigation.Gap(), []
    for valid in (0, 1, 0, 0, 1, 1):
        kept, gap = navigation.keep_pair(kept, gap, Pair(time=len(seen), valid=valid))
        seen.append((float(kept.time), float(gap.length), float(gap.ended)))
    assert seen == [(0, 0, 0), (1, 0, 0), (1, 1, 0), (1, 2, 0), (4, 0, 1), (5, 0, 0)]
