"""The magnetic torquers and the magnetometer."""

from collections.abc import Iterator

from fmus.declaration import Group, bind
from fmus.devices import truth
from fmus.devices.device import MOVE, Device, Part, Stage, at_fix, periodic
from fmus.keys import Key
from fmus.ports import TICKS_PER_FIX
from orbit.spacecraft import magnetics

FIELD = truth.sampled("magnetometer_field", "T", "Measured, body axes", TICKS_PER_FIX)
DIPOLE_COMMAND = truth.sampled("dipole_command", "A.m2", "Asked of the torquers, body axes")
WITH_TORQUERS = Key(
    "torquers.fitted", "Carry three magnetic torquers, and a magnetometer", "flag", False
)
WITH_MAGNETOMETER = Key(
    "magnetometer.fitted", "Carry a magnetometer, even without torquers", "flag", False
)


class Torquers(Device):
    """Three torquers along the body axes."""

    def declare(self) -> Iterator[Part]:
        """Add the commanded dipole to the body's own, in every tick."""
        torquers, dipole = Group("torquers", magnetics.Torquers()), truth.EXPOSURE.dipole
        step = bind(magnetics.energise, DIPOLE_COMMAND, torquers.variables, dipole).into(dipole)
        yield Part((torquers,), inputs=(DIPOLE_COMMAND,)) + periodic(Stage.EXPOSE, MOVE, step)


class Magnetometer(Device):
    """It does not feel the torquers."""

    def declare(self) -> Iterator[Part]:
        """Read the field once a second."""
        sensor = Group("magnetometer", magnetics.Magnetometer())
        read = bind(magnetics.read_magnetometer, sensor.variables, truth.AROUND, truth.seen())
        yield Part((sensor,), outputs=(FIELD,))
        yield at_fix("read_magnetometer", read.into(FIELD), ("magnetometer.noise", 3))
