"""Collect the slow sensors' samples in whichever tick they come, for use on the whole second.

A sample counts if its flag is raised on the whole second, or rose since the last one. One that is
not finite, or far from anything that the sensor could measure, counts as missing.
"""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import casadi as ca

from gnc import navigation
from gnc.signals import SCIENCE, Gnss, Gyro, StarTracker, SunSensor, Tilt
from orbit.maths import quaternion
from orbit.maths.symbols import Expr, quantity

Sample = TypeVar("Sample", StarTracker, Gnss, Tilt, Gyro, SunSensor)
TOO_OLD_S = 0.95
"""A sample that is older than this came before the last whole second."""


@dataclass(frozen=True)
class Reception:
    """How a sensor's samples come."""

    raised: Expr = quantity(0, "1", "1 if it gave a usable sample when last read", kind="flag")
    age: Expr = quantity(1, "s", "Age of its newest sample, if that is under 1 s", kind="clock")
    unusable: Expr = quantity(0, "1", "1 if its newest sample was not plausible", kind="flag")


class Channel(NamedTuple, Generic[Sample]):
    """A sensor's inputs, and its newest usable sample. That is valid if it is of this second."""

    given: Sample
    sample: Sample
    reception: Reception


@dataclass(frozen=True)
class Attention:
    """The flags that gate the tasks which a healthy flight in science mode seldom needs."""

    listening: Expr = quantity(1, "1", "1 if the sensors are read in this tick", kind="flag")
    checking: Expr = quantity(1, "1", "1 while the inputs are checked", kind="flag")
    lateness: Expr = quantity(0, "s", "Age of this second's star tracker sample", kind="clock")


def is_plausible(sample: Sample) -> Expr:
    """Return 1 if a sensor could have measured this in a low orbit, in SI units."""
    if isinstance(sample, StarTracker):
        return ca.fabs(ca.sumsqr(sample.attitude) - 1) < 0.01
    if isinstance(sample, Gnss):
        # By the vis-viva equation, r v^2 / GM is near 1 in any orbit that is nearly circular.
        energy = ca.sumsqr(sample.position) * ca.sumsqr(sample.velocity) ** 2 / 4e14**2
        return (ca.fabs(energy - 1.25) < 1) * (ca.fabs(sample.time) < 1e12)
    return ca.sumsqr(sample[0]) < 4


def listen(channels: tuple[Channel, ...], tick_s: float) -> tuple[Channel, ...]:
    """Keep the usable sample of each sensor whose flag is raised."""

    def heard(channel: Channel[Sample]) -> Channel[Sample]:
        given, kept, last = channel
        raised = ca.logic_and(given.valid, is_plausible(given))
        new = 1 - last.raised
        if isinstance(given, StarTracker):
            # It has no time stamp, so under a flag that is held only a change can date a sample.
            new += ca.sumsqr(given.attitude - kept.attitude)
        age = ca.if_else(ca.logic_and(raised, new), 0, last.age + tick_s)
        values: list[Expr] = [
            ca.if_else(raised, *pair) for pair in zip(given[:-1], kept[:-1], strict=True)
        ]
        reception = Reception(raised, age, ca.if_else(given.valid, 1 - raised, last.unusable))
        return Channel(given, type(given)._make([*values, kept.valid]), reception)

    return tuple(map(heard, channels))


def take(
    channels: tuple[Channel, ...], steady: int, mode: Expr, unsettled: Expr
) -> tuple[tuple[Channel, ...], StarTracker, Attention]:
    """Set the flags of this second's samples. Also return a copy of the star tracker's.

    The first channel is the star tracker's. The first `steady` ones deliver in every second of a
    healthy flight, so the unit listens in each tick while one of them has no sample on the second.
    `unsettled` is 1 while the checks of the inputs want to go on.
    """
    taken = tuple(
        Channel(
            given,
            sample._replace(valid=ca.logic_or(last.raised, last.age < TOO_OLD_S)),
            replace(last, age=1),
        )
        for given, sample, last in channels
    )
    age = channels[0].reception.age
    lateness = (age < TOO_OLD_S) * age
    missing = steady - sum(channel.reception.raised for channel in channels[:steady])
    listening = unsettled + missing + lateness > 0
    checking = ca.logic_or(listening, mode != SCIENCE)
    return taken, taken[0].sample, Attention(listening, checking, lateness)


def wake() -> Expr:
    """Return the flag `listening` for the whole second that comes next."""
    return 1


def catch_up(tracker: StarTracker, attention: Attention, fix: Gnss) -> Expr:
    """Return the star tracker's sample as of the whole second, for a body on its orbital frame."""
    rate = ca.sqrt(ca.sumsqr(fix.velocity) / ca.fmax(ca.sumsqr(fix.position), 1))
    return quaternion.turned(tracker.attitude, ca.vertcat(0, attention.lateness * rate, 0))


def age_of(fix: Gnss, time: Expr) -> Expr:
    """Return by how many seconds to move a fix. A stamp that is left at zero is not believed."""
    age = time - fix.time - navigation.clock_offset(fix, time)
    return fix.valid * (fix.time != 0) * (ca.fabs(age) > navigation.SAME_INSTANT_S) * age


def move_fix(fix: Gnss, age_s: Expr) -> Gnss:
    """Return a fix as of now. It keeps its stamp."""
    return Gnss(fix.time, *navigation.coast(fix.position, fix.velocity, age_s), fix.valid)
