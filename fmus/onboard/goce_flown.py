"""The `gnc` FMU of GOCE as it flew, with the ion thruster and magnetic torquers alone."""

from fmus import dispatch, ports
from fmus.declaration import Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices.magnetics import DIPOLE_COMMAND, FIELD
from fmus.devices.thrusters import command_port
from fmus.onboard import inputs, slots
from fmus.onboard.goce import ION
from fmus.onboard.slots import AT_FIX, BEFORE_FIX, update
from fmus.onboard.unloading import TORQUERS
from gnc.goce import flown
from gnc.goce.attitude import Orbit, measure
from gnc.goce.settings import FlownTuning, Gates, Ion
from gnc.laws.drag_free import DragFree
from gnc.navigation import Attitude
from gnc.signals import SCIENCE, Estimates

_SETTINGS, _GATES = Group("gnc", FlownTuning()), Group("monitors", Gates())


@component_factory
def goce_flown_component(*, laws: str = "") -> Component:
    """Declare the unit. Its one slot for a user's law is `pointing`: see `slots`."""
    settings, gates, ion = _SETTINGS.variables, _GATES.variables, Ion(**vars(ION.variables))
    known = flown.Known(settings, gates, dispatch.NOMINAL_BODY, ion, TORQUERS.variables.maximum)
    orbit, attitude = Group("orbit", Orbit()).variables, Group("attitude", Attitude()).variables
    loop, sensors = Group("loop", DragFree(0.0, 0.0, 0.0, 0.0, 0.0)).variables, inputs.sensors(2)
    shortfall = Variable("shortfall", "rad/s2", "Acceleration delivered less wanted", zeros(3))
    frame = slots.UnitPart(
        start=(Task("begin", update(flown.begin, loop, known)),),
        parameters=(dispatch.BODY, ION, TORQUERS, _SETTINGS, _GATES),
        inputs=(*inputs.PORTS, FIELD),
        outputs=(command_port(1), DIPOLE_COMMAND, dispatch.SATURATED, ports.MODE, *ports.ESTIMATES),
    )
    aim, sense = bind(flown.aim, attitude, settings), bind(flown.signals, attitude, shortfall)
    steer = bind(flown.steer, attitude, orbit, slots.POINTING_COMMAND, FIELD, known)
    cancel = bind(flown.cancel, loop, sensors.accelerometer, known)
    report = bind(flown.report, attitude, loop).into((ports.MODE, Estimates(*ports.ESTIMATES)))
    return inputs.sensing_unit(
        "GOCE's along-track drag-free control and magnetic attitude control",
        frame,
        inputs.of_one_satellite(sensors, SCIENCE),
        AT_FIX("point", update(measure, (orbit, attitude), sensors, settings.frame_speed, gates)),
        slots.pointing_slot(laws, aim, sense),
        AT_FIX("steer", steer.into((attitude, DIPOLE_COMMAND, shortfall))),
        Task("cancel", cancel.into((loop, command_port(1), dispatch.SATURATED))),
        BEFORE_FIX("report", report),
    )
