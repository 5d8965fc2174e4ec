"""The `gnc` FMU of GOCE as it flew, with the ion thruster and magnetic torquers alone."""

from fmus import dispatch, ports
from fmus.declaration import Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices import accelerometer, gnss, magnetics, star_tracker
from fmus.devices.thrusters import command_port
from fmus.onboard import inputs, slots
from fmus.onboard.goce import ION
from fmus.onboard.slots import AT_FIX, BEFORE_FIX
from fmus.onboard.unloading import TORQUERS
from gnc.goce import flown
from gnc.goce.loops import Ion
from gnc.goce.settings import Gates
from gnc.laws.drag_free import DragFree
from gnc.navigation import ACCEPT_ANY
from gnc.signals import SCIENCE, Accelerometer, Estimates

_SETTINGS, _GATES = Group("gnc", flown.FlownTuning()), Group("monitors", Gates())
_ATTITUDE = slots.state_records(
    flown.AttitudeStates,
    frame_acceleration=Variable(
        "frame_acceleration", "rad/s2", "The LORF's acceleration", zeros(3)
    ),
    shortfall=Variable("shortfall", "rad/s2", "Acceleration delivered less wanted", zeros(3)),
)
_ALONG_TRACK = flown.AlongTrackStates(
    Group("loop", DragFree(0.0, 0.0, 0.0, 0.0, 0.0)).variables,
    Variable("rejection_count", "1", "Recently rejected accelerometer samples", float(ACCEPT_ANY)),
    command_port(1),
    dispatch.SATURATED,
)


@component_factory
def goce_flown_component(*, laws: str = "") -> Component:
    """Declare the unit. Its one slot for a user's law is `pointing`: see `fmus.onboard.slots`."""
    body, settings = dispatch.BODY.variables, _SETTINGS.variables
    known = flown.FlownParameters(
        body.mass,
        body.inertia,
        body.inertia_products,
        Ion(**vars(ION.variables)),
        TORQUERS.variables.maximum,
        settings,
        _GATES.variables,
    )
    loop, thrust, dipole = _ALONG_TRACK.loop, _ALONG_TRACK.thrust, magnetics.DIPOLE_COMMAND
    point = bind(flown.point, _ATTITUDE, inputs.GNSS.sample, inputs.TRACKER.sample, known)
    aim = bind(flown.aim, _ATTITUDE.attitude, settings)
    steer = bind(flown.steer, _ATTITUDE, slots.POINTING_COMMAND, magnetics.FIELD, known)
    cancel = bind(flown.cancel, _ALONG_TRACK, Accelerometer(*accelerometer.PORTS), known)
    report = bind(flown.report, _ATTITUDE.attitude, loop)
    unit = Component(
        name="gnc",
        description="GOCE's along-track drag-free control and magnetic attitude control",
        period_s=ports.TICK_S,
        parameters=(dispatch.BODY, ION, TORQUERS, _SETTINGS, _GATES),
        inputs=(*accelerometer.PORTS, *star_tracker.PORTS, *gnss.PORTS, magnetics.FIELD),
        outputs=(thrust, dipole, dispatch.SATURATED, ports.MODE, *ports.ESTIMATES),
        start=(Task("begin", bind(flown.begin, loop, known).into(loop)),),
        manual=inputs.MANUAL,
    )
    sequence = (
        inputs.of_one_satellite(SCIENCE),
        AT_FIX("point", point.into(_ATTITUDE)),
        slots.pointing_slot(aim, bind(flown.signals, _ATTITUDE)),
        AT_FIX("steer", steer.into((_ATTITUDE, dipole))),
        Task("cancel", cancel.into(_ALONG_TRACK)),
        BEFORE_FIX("report", report.into((ports.MODE, Estimates(*ports.ESTIMATES)))),
    )
    return slots.with_laws(unit, sequence, laws)
