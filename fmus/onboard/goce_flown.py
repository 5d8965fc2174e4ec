"""The `gnc` FMU of GOCE as it flew, with the ion thruster and magnetic torquers alone."""

from fmus import dispatch, ports
from fmus.declaration import Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.onboard import slots
from fmus.onboard.goce import ION
from fmus.onboard.slots import AT_FIX
from fmus.onboard.unloading import TORQUERS
from gnc.goce import flown
from gnc.goce.attitude import Tracking
from gnc.goce.loops import Ion
from gnc.goce.orbit_predictor import OrbitEstimate
from gnc.goce.settings import Gates
from gnc.laws.drag_free import DragFree
from gnc.navigation import ACCEPT_ANY, Angles
from gnc.signals import Accelerometer, Estimates, Gnss, StarTracker

_SETTINGS, _GATES = Group("gnc", flown.FlownTuning()), Group("monitors", Gates())
_LOOP = Group("loop", DragFree(0.0, 0.0, 0.0, 0.0, 0.0))
_DOUBT = Variable("doubt", "1", "Doubt in the accelerometer's prediction", float(ACCEPT_ANY))
_GROUPS: tuple[Group, ...] = (
    Group("orbit", OrbitEstimate()),
    Group("attitude", Angles()),
    Group("tracking", Tracking()),
)
_KEPT = (
    Variable("frame_acceleration", "rad/s2", "Of the orbital frame", zeros(3)),
    Variable("shortfall", "rad/s2", "What the field allowed, less what was wanted", zeros(3)),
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
    steering = flown.Steering._make((*(group.variables for group in _GROUPS), *_KEPT))
    thrust, dipole = ports.thrust_command(1), ports.DIPOLE_COMMAND
    thrusting = flown.Thrusting(_LOOP.variables, _DOUBT, thrust, dispatch.SATURATED)
    point = bind(flown.point, steering, Gnss(*ports.GNSS), StarTracker(*ports.STAR_TRACKER), known)
    steer = bind(flown.steer, steering, slots.POINTING_COMMAND, ports.MAGNETOMETER, known)
    cancel = bind(flown.cancel, thrusting, Accelerometer(*ports.ACCELEROMETER), known)
    report = bind(flown.report, steering.attitude, thrusting.loop)
    unit = Component(
        name="gnc",
        description="GOCE's along-track drag-free control and magnetic attitude control",
        period_s=ports.TICK_S,
        parameters=(dispatch.BODY, ION, TORQUERS, _SETTINGS, _GATES),
        inputs=(*ports.ACCELEROMETER, *ports.STAR_TRACKER, *ports.GNSS, ports.MAGNETOMETER),
        outputs=(thrust, dipole, dispatch.SATURATED, ports.MODE, *ports.ESTIMATES),
        states=(_LOOP, _DOUBT, *_GROUPS, *_KEPT, slots.POINTING_COMMAND),
        start=(Task("begin", bind(flown.begin, thrusting.loop, known).into(thrusting.loop)),),
    )
    sequence = (
        AT_FIX("point", point.into(steering)),
        slots.pointing_slot(
            bind(flown.aim, steering.attitude, settings), bind(flown.signals, steering)
        ),
        AT_FIX("steer", steer.into((steering, dipole))),
        Task("cancel", cancel.into(thrusting)),
        AT_FIX(
            "report",
            report.into((ports.MODE, Estimates(*ports.ESTIMATES))),
            phase=ports.TICKS_PER_FIX - 1,
        ),
    )
    return slots.with_laws(unit, sequence, laws)
