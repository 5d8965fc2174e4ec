"""Collect the slow sensors' samples in whichever tick they come, for use on the whole second.

A sample counts if its flag is raised on the whole second, or rose since the last one. One that is
not finite, or far from anything that the sensor could measure, counts as missing.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import casadi as ca

from gnc import navigation
from gnc.signals import SCIENCE, Accelerometer, Gnss, Sample
from orbit.maths import quaternion
from orbit.maths.symbols import Expr, quantity

Samples: TypeAlias = tuple[Sample | Gnss, ...]
"""One for each slow sensor that a unit has, in the order of `Sensors`, from the star tracker on."""
STEADY = 4
"""So many of them deliver in every second of a healthy flight."""
TOO_OLD_S = 0.95
"""A sample that is older than this came before the last whole second."""


@dataclass(frozen=True)
class Reception:
    """How the samples come. The first three have an element for each slow sensor."""

    raised: Expr = quantity(0, "1", "1 if it gave a usable sample when last read", kind="flag")
    age: Expr = quantity(1, "s", "Age of its newest sample, if that is under 1 s", kind="clock")
    unusable: Expr = quantity(0, "1", "1 if its newest sample was not plausible", kind="flag")
    listening: Expr = quantity(1, "1", "1 if the sensors are read in this tick", kind="flag")
    checking: Expr = quantity(1, "1", "1 while the inputs are checked", kind="flag")
    lateness: Expr = quantity(0, "s", "Age of this second's star tracker sample", kind="clock")


class Sensors(NamedTuple):
    """All that a unit measures. A slow sensor's newest sample is valid if it is of this second."""

    time: Expr
    accelerometer: Accelerometer
    reception: Reception
    tracker: Sample
    gnss: Gnss
    link: Gnss = Gnss(0, ca.DM.zeros(3), ca.DM.zeros(3), 0)
    tilt: Sample = Sample(ca.DM.zeros(2), 0)
    gyro: Sample = Sample(ca.DM.zeros(3), 0)
    sun: Sample = Sample(ca.DM.zeros(3), 0)


def _is_plausible(sample: Sample | Gnss) -> Expr:
    """Return 1 if a sensor could have measured this in a low orbit, in SI units."""
    if isinstance(sample, Gnss):
        # By the vis-viva equation, r v^2 / GM is near 1 in any orbit that is nearly circular.
        energy = ca.sumsqr(sample.position) * ca.sumsqr(sample.velocity) ** 2 * 4e14**-2
        return (ca.fabs(energy - 1.25) < 1) * (ca.fabs(sample.time) < 1e12)
    size = ca.sumsqr(sample.value)
    return ca.fabs(size - 1) < 0.01 if sample.value.numel() == 4 else size < 4


def listen(
    last: tuple[Reception, Samples], given: Samples, tick_s: float
) -> tuple[Reception, Samples]:
    """Keep the usable sample of each sensor whose flag is raised."""
    (state, kept), valid = last, ca.vertcat(*(sample.valid for sample in given))
    raised, new = ca.logic_and(valid, ca.vertcat(*map(_is_plausible, given))), 1 - state.raised
    # The star tracker has no time stamp, so under a flag that is held only a change dates a sample.
    new[0] += ca.sumsqr(given[0][0] - kept[0][0])
    age = ca.if_else(ca.logic_and(raised, new), 0, state.age + tick_s)
    samples = list[Sample | Gnss]()
    for flag, sample, old in zip(ca.vertsplit(raised), given, kept, strict=True):
        values = (ca.if_else(flag, *pair) for pair in zip(sample[:-1], old[:-1], strict=True))
        samples.append(old._replace(**dict(zip(old._fields[:-1], values, strict=True))))
    unusable = ca.if_else(valid, 1 - raised, state.unusable)
    return replace(state, raised=raised, age=age, unusable=unusable), tuple(samples)


def take(
    state: Reception, kept: Samples, mode: Expr, unsettled: Expr
) -> tuple[Reception, Samples, Sample | Gnss]:
    """Set the flags of this second's samples. Also return a copy of the star tracker's.

    The unit listens in each tick while a `STEADY` sensor has no sample on the second, and while
    the checks of the inputs are `unsettled`.
    """
    valid, steady = ca.logic_or(state.raised, state.age < TOO_OLD_S), min(STEADY, len(kept))
    taken = tuple(sample._replace(valid=valid[k]) for k, sample in enumerate(kept))
    lateness = (state.age[0] < TOO_OLD_S) * state.age[0]
    listening = unsettled + (steady - ca.sum1(state.raised[:steady])) + lateness > 0
    checking, old = ca.logic_or(listening, mode != SCIENCE), ca.DM.ones(len(kept))
    state = Reception(state.raised, old, state.unusable, listening, checking, lateness)
    return state, taken, taken[0]


def catch_up(sensors: Sensors, rate: Expr | None) -> Expr:
    """Return the star tracker's sample as of the whole second, for a body that turns at `rate`.

    That is in rad/s and body axes. If it is None, the body is on its local orbital frame.
    """
    if rate is None:
        squared = ca.sumsqr(sensors.gnss.velocity) / ca.fmax(ca.sumsqr(sensors.gnss.position), 1)
        rate = ca.vertcat(0, ca.sqrt(squared), 0)
    return quaternion.turned(sensors.tracker.value, sensors.reception.lateness * rate)


def age_of(fix: Gnss, time: Expr) -> Expr:
    """Return by how many seconds to move a fix. A stamp that is left at zero is not believed."""
    age = time - fix.time - navigation.clock_offset(fix, time)
    return fix.valid * (fix.time != 0) * (ca.fabs(age) > navigation.SAME_INSTANT_S) * age


def move_fix(fix: Gnss, age_s: Expr) -> Gnss:
    """Return a fix as of now. It keeps its stamp."""
    return Gnss(fix.time, *navigation.coast(fix.position, fix.velocity, age_s), fix.valid)
