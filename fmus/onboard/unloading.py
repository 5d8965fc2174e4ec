"""The `unloading` FMU: flight software that lets torquers relieve a GNC unit's thrusters."""

from fmus import dispatch, ports
from fmus.declaration import Component, Task, Variable, bind, component_factory
from fmus.devices.magnetics import DIPOLE_COMMAND, FIELD
from gnc.laws import magnetic
from gnc.signals import Estimates
from orbit.spacecraft.magnetics import Torquers

TORQUERS = dispatch.known_part("torquers", Torquers(), "maximum")
_TIME = "Time in which the torquers take a steady torque off the thrusters"
SETTINGS = (Variable("torquers.unloading_time", "s", _TIME, 300.0, 30),)


@component_factory
def unloading_component() -> Component:
    """Declare the FMU. The GNC unit sees the torquers as a disturbance, and so needs no change."""
    disturbance, dipole = Estimates(*ports.ESTIMATES).angular_disturbance, DIPOLE_COMMAND
    known = dispatch.NOMINAL_BODY.inertia, FIELD, TORQUERS.variables.maximum, *SETTINGS
    step = bind(magnetic.unload, dipole, disturbance, *known)
    text = "Takes slow torques off the thrusters with magnetic torquers"
    sections = (dispatch.BODY, TORQUERS, *SETTINGS), (disturbance, FIELD), (dipole,)
    period_s, tasks = ports.TICK_S * ports.TICKS_PER_FIX, (Task("unload", step.into(dipole)),)
    return Component("unloading", text, period_s, *sections, tasks=tasks)
