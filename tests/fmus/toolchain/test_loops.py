"""The interpreted and the compiled loop over rows, against closed forms and each other."""

import casadi as ca
import numpy as np
import pytest

from fmus.toolchain.native.loops import compiled
from orbit.gravity.field import egm2008
from orbit.maths.loops import interpreted
from orbit.motion.integrator import Coast
from orbit.time.timescales import Epoch


@pytest.mark.parametrize("looping", [interpreted, compiled])
def test_each_row_gets_what_the_row_before_carried(looping):
    total, row, gain = ca.SX.sym("total", 2), ca.SX.sym("row", 2), ca.SX.sym("gain")
    result = ca.vertcat(total + gain * row, ca.sumsqr(row))
    loop = looping(ca.Function("summing", [total, row, gain], [result]))
    random = np.random.default_rng(1)
    for count in (1, 7, 300):
        rows = random.normal(size=(2, count)).T  # Not in C's order
        expected = np.column_stack([[5, -1] + 3 * rows.cumsum(0), (rows**2).sum(1)])
        np.testing.assert_allclose(loop([5, -1], rows, 3), expected, atol=1e-12)


@pytest.mark.parametrize("looping", [interpreted, compiled])
def test_a_loop_may_carry_nothing(looping):
    nothing, row, offset = ca.SX.sym("nothing", 0), ca.SX.sym("row"), ca.SX.sym("offset", 2)
    loop = looping(ca.Function("shifting", [nothing, row, offset], [row + offset]))
    assert loop([], [1, 2, 3], [10, 20]).tolist() == [[11, 21], [12, 22], [13, 23]]


def test_a_compiled_coast_flies_the_interpreted_orbit():
    """To the bit, since the state of the cache decides which of them places a pair."""
    state, epoch = [6.72e6, 0, 0, 0, 134.0, 7700.0], Epoch.parse("2022-09-20")
    slow, fast = (
        Coast(egm2008(4), epoch, looping=looping).track(state, 30.0, 2880)
        for looping in (interpreted, compiled)
    )
    assert np.ptp(slow[:, 2]) > 1.3e7
    np.testing.assert_array_equal(fast, slow)
