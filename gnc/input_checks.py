"""Name an input that is unusable, or that contradicts the others.

Each second, each check gives evidence: 1 for a slip, -1 against it, and 0 if it cannot tell. The
unit names the first slip whose evidence has added up, so a glitch or an outage names nothing.
The checks change nothing that flies.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import casadi as ca

from gnc import navigation
from gnc.sampling import Sensors
from gnc.signals import Labelled
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, clip, quantity

ENOUGH = 20
"""So many seconds of evidence name a slip. Twice as many are remembered."""
FIRST_LOOK_S = 100
"""A sensor has so long to deliver. Until then the body is also still near its start attitude."""
WATCHFUL_S = 600
"""The checks run for so long after the start, even if all is well."""
_UNWIRED = "its valid flag has not been 1 since the start: it is unwired, or the device is out"
_NO_ORBIT = "position and velocity are no orbit: they are not finite, or not in m and m/s"
_CONVENTION = "the quaternion is conjugated or has its scalar last, and must be GCRS from body"
_SIGN = "its sign is wrong: the tilt is (u_z, -u_y) on both satellites, u from trailer to leader"
CAUSES: dict[int, str] = {}
"""The likely cause of each status."""
State = TypeVar("State", bound="Checks")


class Status(Labelled):
    """The values of `input_status` beside 0. A slip comes before those that it could cause."""

    ACCELEROMETER_UNUSABLE = 1, "the reading is not finite, not in m/s2, or includes gravity"
    STAR_TRACKER_UNUSABLE = 2, "the quaternion is not finite, or not of unit length"
    GNSS_UNUSABLE = 3, _NO_ORBIT
    LINK_UNUSABLE = 4, _NO_ORBIT
    ACCELEROMETER_SILENT = 5, _UNWIRED
    GNSS_SILENT = 6, _UNWIRED
    STAR_TRACKER_SILENT = 7, _UNWIRED
    LEADER_BEHIND = 8, "the parameter leader is wrong, or the two fixes are swapped"
    QUATERNION_REVERSED = 9, _CONVENTION
    STAR_TRACKER_CONTRADICTS_GYRO = 10, f"{_CONVENTION}; or the gyro's axes or unit are wrong"
    GNSS_TIME_OFF = 11, "gnss_time is on another clock, such as GPS time, and not the unit's"
    LINK_SILENT = 12, _UNWIRED
    LINK_TIME_OFF = 13, "link_time is on another clock than gnss_time, or over 3 s behind it"
    FIXES_NOISY = 14, "the two fixes have independent errors, and must differ to centimetres"
    PITCH_TILT_REVERSED = 15, _SIGN
    YAW_TILT_REVERSED = 16, _SIGN
    STAR_TRACKER_CONTRADICTS_TILT = 17, "the star tracker is late, or is misaligned"

    def __new__(cls, value: int, cause: str = "") -> Self:
        """Note the cause beside the value."""
        status = int.__new__(cls, value)
        status._value_, CAUSES[value] = value, cause
        return status


@dataclass(frozen=True)
class Checks:
    """What the checks of any unit keep."""

    scores: Expr = quantity((0,) * len(Status), "s", "Evidence for each status", kind="clock")
    elapsed: Expr = quantity(0, "s", "Time for which the checks have run", kind="clock")
    delivered: Expr = quantity((0, 0, 0), "1", "By accelerometer, tracker and GNSS", kind="flag")
    unsettled: Expr = quantity(1, "1", "1 while the checks must go on", kind="flag")
    status: Expr = quantity(0, "1", "The slip that is named")


def verdict(can_tell: Expr, is_wrong: Expr) -> Expr:
    """Return the evidence of a check that either confirms a slip or refutes it."""
    return can_tell * (2 * is_wrong - 1)


def common_evidence(
    state: Checks, sensors: Sensors, frame: Expr, spinning: Expr = 0, confirmed: Expr = 0
) -> dict[Status, Expr]:
    """Return the evidence on the inputs that every unit has.

    `frame` is the GCRS-from-frame quaternion that the body should be near. `spinning` is 1 while
    the star tracker may be blinded by the body's rate, and `confirmed` while it turns as a gyro
    says.
    """
    time, sensed, reception, tracker, fix = sensors[:5]
    silent = (state.elapsed > FIRST_LOOK_S) * (1 - state.delivered)
    given, last = tracker.value, tracker.value[[3, 0, 1, 2]]
    readings = ca.horzcat(given, quaternion.conjugate(given), last, quaternion.conjugate(last))
    # These are the squared angles from the frame, where they are small.
    errors = 4 - 4 * (readings.T @ frame) ** 2 / ca.sumsqr(given)
    error, best = errors[0], ca.mmin(errors[1:])
    # A body can start at any attitude, but hardly at the very one that a slip would show.
    fits = (state.elapsed < FIRST_LOOK_S) * (best < ca.fmin(error / 25, 0.05**2))
    # A gyro cannot tell a quaternion from its conjugate where the two are nearly the same.
    fits *= (error > 0.02**2) * (1 - confirmed * (error > 0.2**2))
    return {
        Status.ACCELEROMETER_UNUSABLE: verdict(sensed.valid, 1 - (ca.sumsqr(sensed.linear) < 4)),
        Status.STAR_TRACKER_UNUSABLE: verdict(1, reception.unusable[0]),
        Status.GNSS_UNUSABLE: verdict(1, reception.unusable[1]),
        Status.ACCELEROMETER_SILENT: verdict(1, silent[0]),
        Status.STAR_TRACKER_SILENT: verdict(1, silent[1] * (1 - spinning)),
        Status.GNSS_SILENT: verdict(1, silent[2]),
        Status.QUATERNION_REVERSED: tracker.valid * fix.valid * (fits - (error < 0.01**2)),
        Status.GNSS_TIME_OFF: verdict(fix.valid, navigation.clock_offset(fix, time) != 0),
    }


def weigh(state: State, sensors: Sensors, evidence: Mapping[Status, Expr]) -> State:
    """Add this second's evidence, and name the first slip that has enough."""
    added = ca.vertcat(*(evidence.get(slip, 0) for slip in Status))
    scores, status = clip(state.scores + added, 0, 2 * ENOUGH), 0
    for slip in sorted(evidence, reverse=True):
        status = ca.if_else(scores[slip - 1] >= ENOUGH, float(slip), status)
    flags = ca.vertcat(sensors.accelerometer.valid, sensors.tracker.valid, sensors.gnss.valid)
    state = replace(state, unsettled=ca.logic_or(state.elapsed < WATCHFUL_S, status), status=status)
    delivered = ca.logic_or(state.delivered, flags)
    return replace(state, scores=scores, elapsed=state.elapsed + 1, delivered=delivered)


def check_one_satellite(state: Checks, sensors: Sensors) -> Checks:
    """Check the inputs of a unit that holds the local orbital frame."""
    axes = frames.orbital_frame(sensors.gnss.position, sensors.gnss.velocity)
    return weigh(state, sensors, common_evidence(state, sensors, quaternion.from_matrix(axes)))
