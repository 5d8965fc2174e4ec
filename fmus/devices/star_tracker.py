"""The star tracker."""

from fmus.declaration import Group, Task, bind, zeros
from fmus.devices import truth
from fmus.devices.device import ASSEMBLE, Device, Part, at_fix, drawn, fix_output, outage
from orbit.spacecraft import navigation

_ATTITUDE = "Measured GCRS-from-body quaternion, scalar first"
PORTS = navigation.Sample(
    fix_output("star_tracker_attitude", "1", _ATTITUDE, (1.0, *zeros(3)), kind="quaternion"),
    fix_output("star_tracker_valid", "1", "1 while the star tracker delivers", kind="flag"),
)


class StarTracker(Device):
    """It shows the start attitude, marked invalid, until it first delivers."""

    def declare(self) -> Part:
        """Draw the misalignment at the start, and read the attitude once a second."""
        tracker, silent = Group("star_tracker", navigation.StarTracker()), outage("star_tracker")
        mounting, mounted = drawn(ASSEMBLE, "tracker_mounting", 3)
        read = bind(
            navigation.read_star_tracker, PORTS, tracker.variables, mounting, truth.seen(silent)
        )
        first = bind(navigation.copy, truth.MOTION.variables.attitude).into(PORTS.value)
        return mounted + Part(
            parameters=(tracker,),
            outputs=PORTS,
            start=(Task("first_attitude", first),),
            tasks=(at_fix("navigate", read.into(PORTS), ("star_tracker.noise", 3)),),
            faults=(silent,),
        )
