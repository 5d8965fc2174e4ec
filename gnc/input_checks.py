"""Name an input that is unusable, or that contradicts the others.

Each second, each check gives evidence: 1 for a slip, -1 against it, and 0 if it cannot tell. The
unit names the first slip whose evidence has added up, so a glitch or an outage names nothing.
The checks change nothing that flies.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import casadi as ca

from gnc import navigation
from gnc.sampling import Channel
from gnc.signals import Accelerometer, Gnss, StarTracker
from orbit.maths import frames, quaternion
from orbit.maths.symbols import Expr, clip, quantity

ENOUGH = 20
"""So many seconds of evidence name a slip. Twice as many are remembered."""
FIRST_LOOK_S = 100
"""A sensor has so long to deliver. Until then the body is also still near its start attitude."""
WATCHFUL_S = 600
"""The checks run for so long after the start, even if all is well."""


class Status(IntEnum):
    """The values of `input_status` beside 0. A slip comes before those that it could cause."""

    ACCELEROMETER_UNUSABLE = 1
    STAR_TRACKER_UNUSABLE = 2
    GNSS_UNUSABLE = 3
    LINK_UNUSABLE = 4
    ACCELEROMETER_SILENT = 5
    GNSS_SILENT = 6
    STAR_TRACKER_SILENT = 7
    LEADER_BEHIND = 8
    QUATERNION_REVERSED = 9
    STAR_TRACKER_CONTRADICTS_GYRO = 10
    GNSS_TIME_OFF = 11
    LINK_SILENT = 12
    LINK_TIME_OFF = 13
    FIXES_NOISY = 14
    PITCH_TILT_REVERSED = 15
    YAW_TILT_REVERSED = 16
    STAR_TRACKER_CONTRADICTS_TILT = 17

    @property
    def text(self) -> str:
        """The status in words."""
        return self.name.lower().replace("_", " ").replace("gnss", "GNSS")


_UNWIRED = "its valid flag has not been 1 since the start: it is unwired, or the device is out"
_NO_ORBIT = "position and velocity are no orbit: they are not finite, or not in m and m/s"
_CONVENTION = "the quaternion is conjugated or has its scalar last, and must be GCRS from body"
_SIGN = "its sign is wrong: the tilt is (u_z, -u_y) on both satellites, u from trailer to leader"
CAUSES: Mapping[int, str] = {
    Status.ACCELEROMETER_UNUSABLE: "the reading is not finite, not in m/s2, or includes gravity",
    Status.STAR_TRACKER_UNUSABLE: "the quaternion is not finite, or not of unit length",
    Status.GNSS_UNUSABLE: _NO_ORBIT,
    Status.LINK_UNUSABLE: _NO_ORBIT,
    Status.ACCELEROMETER_SILENT: _UNWIRED,
    Status.GNSS_SILENT: _UNWIRED,
    Status.STAR_TRACKER_SILENT: _UNWIRED,
    Status.QUATERNION_REVERSED: _CONVENTION,
    Status.STAR_TRACKER_CONTRADICTS_GYRO: f"{_CONVENTION}; or the gyro's axes or unit are wrong",
    Status.GNSS_TIME_OFF: "gnss_time is on another clock, such as GPS time, and not the unit's",
    Status.LINK_SILENT: _UNWIRED,
    Status.LINK_TIME_OFF: "link_time is on another clock than gnss_time, or over 3 s behind it",
    Status.LEADER_BEHIND: "the parameter leader is wrong, or the two fixes are swapped",
    Status.FIXES_NOISY: "the two fixes have independent errors, and must differ to centimetres",
    Status.PITCH_TILT_REVERSED: _SIGN,
    Status.YAW_TILT_REVERSED: _SIGN,
    Status.STAR_TRACKER_CONTRADICTS_TILT: "the star tracker is late, or is misaligned",
}
"""The likely cause of each status."""


@dataclass(frozen=True)
class Checks:
    """What the checks of any unit keep."""

    scores: Expr = quantity((0,) * len(Status), "s", "Evidence for each status", kind="clock")
    elapsed: Expr = quantity(0, "s", "Time for which the checks have run", kind="clock")
    delivered: Expr = quantity(
        (0, 0, 0), "1", "1 once accelerometer, star tracker and GNSS have delivered", kind="flag"
    )
    unsettled: Expr = quantity(1, "1", "1 while the checks must go on", kind="flag")


class Common(NamedTuple):
    """The inputs that every unit has."""

    accelerometer: Accelerometer
    tracker: Channel[StarTracker]
    gnss: Channel[Gnss]


def verdict(can_tell: Expr, is_wrong: Expr) -> Expr:
    """Return the evidence of a check that either confirms a slip or refutes it."""
    return can_tell * (2 * is_wrong - 1)


def common_evidence(
    state: Checks, inputs: Common, frame: Expr, time: Expr, spinning: Expr = 0, confirmed: Expr = 0
) -> dict[Status, Expr]:
    """Return the evidence on the inputs that every unit has.

    `frame` is the GCRS-from-frame quaternion that the body should be near. `spinning` is 1 while
    the star tracker may be blinded by the body's rate, and `confirmed` while it turns as a gyro
    says.
    """
    sensed, tracker, fix = inputs.accelerometer, inputs.tracker.sample, inputs.gnss.sample
    silent = (state.elapsed > FIRST_LOOK_S) * (1 - state.delivered)

    def distance(attitude: Expr) -> Expr:
        """Return the squared angle from the frame, if that is small."""
        return 4 - 4 * ca.dot(frame, attitude) ** 2 / ca.sumsqr(tracker.attitude)

    given = tracker.attitude
    error, last = distance(given), given[[3, 0, 1, 2]]
    mended = [quaternion.conjugate(given), last, quaternion.conjugate(last)]
    best = ca.mmin(ca.vertcat(*map(distance, mended)))
    # A body can start at any attitude, but hardly at the very one that a slip would show.
    fits = (state.elapsed < FIRST_LOOK_S) * (best < ca.fmin(error / 25, 0.05**2))
    # A gyro cannot tell a quaternion from its conjugate where the two are nearly the same.
    fits *= (error > 0.02**2) * (1 - confirmed * (error > 0.2**2))
    return {
        Status.ACCELEROMETER_UNUSABLE: verdict(sensed.valid, 1 - (ca.sumsqr(sensed.linear) < 4)),
        Status.STAR_TRACKER_UNUSABLE: verdict(1, inputs.tracker.reception.unusable),
        Status.GNSS_UNUSABLE: verdict(1, inputs.gnss.reception.unusable),
        Status.ACCELEROMETER_SILENT: verdict(1, silent[0]),
        Status.STAR_TRACKER_SILENT: verdict(1, silent[1] * (1 - spinning)),
        Status.GNSS_SILENT: verdict(1, silent[2]),
        Status.QUATERNION_REVERSED: tracker.valid * fix.valid * (fits - (error < 0.01**2)),
        Status.GNSS_TIME_OFF: verdict(fix.valid, navigation.clock_offset(fix, time) != 0),
    }


def weigh(state: Checks, inputs: Common, evidence: Mapping[Status, Expr]) -> tuple[Checks, Expr]:
    """Add this second's evidence. Return the new state, and the status to publish."""
    added = ca.vertcat(*(evidence.get(slip, 0) for slip in Status))
    scores, status = clip(state.scores + added, 0, 2 * ENOUGH), 0
    for slip in sorted(evidence, reverse=True):
        status = ca.if_else(scores[slip - 1] >= ENOUGH, float(slip), status)
    flags = inputs.accelerometer.valid, inputs.tracker.sample.valid, inputs.gnss.sample.valid
    unsettled = ca.logic_or(state.elapsed < WATCHFUL_S, status)
    delivered = ca.logic_or(state.delivered, ca.vertcat(*flags))
    return Checks(scores, state.elapsed + 1, delivered, unsettled), status


def check_one_satellite(state: Checks, inputs: Common, time: Expr) -> tuple[Checks, Expr]:
    """Check the inputs of a unit that holds the local orbital frame."""
    fix = inputs.gnss.sample
    frame = quaternion.from_matrix(frames.orbital_frame(fix.position, fix.velocity))
    return weigh(state, inputs, common_evidence(state, inputs, frame, time))
