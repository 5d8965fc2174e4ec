"""The star tracker."""

from fmus.declaration import NOISE, Group, Task, Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import Device, Part, Stage, at_fix, fix_output, outage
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
        mounting = Variable("tracker_mounting", "1", "Misalignment, in deviations", zeros(3))
        attitude, rate = truth.MOTION.variables.attitude, truth.TRUTH.angular_rate
        seen = attitude, rate, mounting, silent.port
        read = bind(navigation.read_star_tracker, PORTS, tracker.variables, *seen, NOISE)
        return Part(
            parameters=(tracker,),
            outputs=PORTS,
            states=(mounting,),
            start=(
                Task(truth.ASSEMBLE, bind(navigation.copy, NOISE).into(mounting), noise=3),
                Task("first_attitude", bind(navigation.copy, attitude).into(PORTS.value)),
            ),
            tasks={Stage.READ: (at_fix("navigate", read.into(PORTS), ("star_tracker.noise", 3)),)},
            faults=(silent,),
        )
