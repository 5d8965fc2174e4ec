"""The star tracker."""

from collections.abc import Iterator

from fmus.declaration import Group, bind, zeros
from fmus.devices import truth
from fmus.devices.device import ASSEMBLE, Device, Part, at_fix, at_start, drawn, fix_output, outage
from gnc.signals import copy
from orbit.spacecraft import navigation

_ATTITUDE = "Measured GCRS-from-body quaternion, scalar first"
PORTS = navigation.Sample(
    fix_output("star_tracker_attitude", "1", _ATTITUDE, (1.0, *zeros(3)), kind="quaternion"),
    fix_output("star_tracker_valid", "1", "1 while the star tracker delivers", kind="flag"),
)


class StarTracker(Device):
    """It shows the start attitude, marked invalid, until it first delivers."""

    def declare(self) -> Iterator[Part]:
        """Draw the misalignment at the start, and read the attitude once a second."""
        tracker, silent = Group("star_tracker", navigation.StarTracker()), outage("star_tracker")
        mounting, mounted = drawn(ASSEMBLE, "tracker_mounting", 3)
        yield mounted + Part((tracker,), outputs=PORTS, faults=(silent,))
        attitude, seen = truth.MOTION.variables.attitude, truth.seen(silent)
        yield at_start("first_attitude", bind(copy, attitude).into(PORTS.value))
        read = bind(navigation.read_star_tracker, PORTS, tracker.variables, mounting, seen)
        yield at_fix("navigate", read.into(PORTS), ("star_tracker.noise", 3))
