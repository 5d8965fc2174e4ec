"""The `unloading` FMU: flight software that lets torquers relieve a GNC unit's thrusters."""

from fmus import dispatch, ports
from fmus.declaration import Component, Group, Task, bind, component_factory
from fmus.devices.magnetics import DIPOLE_COMMAND, FIELD
from gnc.laws import magnetic
from gnc.signals import Estimates
from orbit.spacecraft.magnetics import Torquers

TORQUERS = dispatch.known_part("torquers", Torquers(), "maximum")
SETTINGS = Group("torquers", magnetic.Unloading())


@component_factory
def unloading_component() -> Component:
    """Declare the FMU. The GNC unit sees the torquers as a disturbance, and so needs no change."""
    disturbance, dipole = Estimates(*ports.ESTIMATES).angular_disturbance, DIPOLE_COMMAND
    known = dispatch.NOMINAL_BODY.inertia, FIELD, TORQUERS.variables.maximum, SETTINGS.variables
    step = bind(magnetic.unload, dipole, disturbance, *known)
    return Component(
        name="unloading",
        description="Takes slow torques off the thrusters with magnetic torquers",
        period_s=ports.TICK_S * ports.TICKS_PER_FIX,
        parameters=(dispatch.BODY, TORQUERS, SETTINGS),
        inputs=(disturbance, FIELD),
        outputs=(dipole,),
        tasks=(Task("unload", step.into(dipole)),),
    )
