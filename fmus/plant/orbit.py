"""The `orbit` FMU: one satellite's centre of mass, under gravity and the spacecraft's delta-v."""

from fmus.declaration import (
    PERIOD,
    TIME,
    Component,
    Group,
    Task,
    Variable,
    bind,
    component_factory,
    zeros,
)
from fmus.plant.ephemeris import EPHEMERIS
from fmus.ports import DELTA_V, EPOCH, EXCESS, PATH
from orbit.gravity.field import GravityField, egm2008
from orbit.gravity.limits import REENTRY_HEIGHT_M
from orbit.maths.path import Path, Point
from orbit.motion import stepping
from orbit.motion.integrator import node_spacing_for
from orbit.motion.stepping import NODES_PER_PERIOD

PERIOD_S = 1.0
DEFAULT_DEGREE = 32

_POSITION, _VELOCITY = PATH[1].starts[:3], PATH[1].starts[3:6]
_START = Point(
    Variable("start_position", "m", "Position at the start, GCRS", _POSITION),
    Variable("start_velocity", "m/s", "Velocity at the start, GCRS", _VELOCITY),
)
_FORCES = (
    Variable("with_sun_moon", "1", "0 leaves out the pull of Sun and Moon", 1.0, 0.0, 1.0),
    Variable("with_tides", "1", "1 adds the solid Earth tides", 0.0, 0.0, 1.0),
)
_OUT = stepping.Published(
    Path(*PATH),
    Point(
        Variable("position", "m", "Centre of mass, GCRS", _POSITION, record="sample"),
        Variable("velocity", "m/s", "Its velocity, GCRS", _VELOCITY, record="sample"),
    ),
    Variable(
        "acceleration", "m/s2", "Its gravitational acceleration, GCRS", zeros(3), record="sample"
    ),
    Variable(
        "failure",
        "1",
        f"the orbit has re-entered: it is less than {REENTRY_HEIGHT_M / 1e3:g} km above the ground",
    ),
)
_PROGRESS = Group("", stepping.Progress())


@component_factory
def orbit_component(degree: int = DEFAULT_DEGREE, field: bytes | None = None) -> Component:
    """Declare the FMU with EGM2008 to a degree, or with a field from `GravityField.to_bytes`."""
    model = GravityField.from_bytes(field) if field else egm2008(degree)
    spacing_s = node_spacing_for(model.degree)
    spacing = Variable(
        "node_spacing", "s", "Time between gravity evaluations", spacing_s, 0.1, 60.0
    )
    stepper, done = stepping.Stepper(model), _PROGRESS.variables
    clock, sky = stepping.Clock(TIME, PERIOD, spacing), stepping.Sky(*EPHEMERIS, *EPOCH, *_FORCES)
    begin = bind(stepper.begin, done, _START, DELTA_V, clock, sky).into(done)
    node = bind(stepper.node, done, clock, sky).into(done)
    return Component(
        name="orbit",
        description=f"Centre of mass under gravity to degree {model.degree}, Sun, Moon and tides",
        period_s=PERIOD_S,
        parameters=(*EPOCH, *_START, *_FORCES, spacing),
        inputs=(*EPHEMERIS, DELTA_V, EXCESS),
        outputs=(*_OUT.path, *_OUT.state, _OUT.gravity, _OUT.reentered),
        states=(_PROGRESS,),
        start=(
            Task(
                "first_path",
                bind(stepper.first_path, _START, clock).into(_OUT._replace(reentered=None)),
            ),
        ),
        tasks=(
            Task("begin", begin, when="starting", loops=True),
            Task(
                "take_delta_v", bind(stepping.take_delta_v, done, DELTA_V, EXCESS, clock).into(done)
            ),
            *(
                Task(f"node_{k + 1}", node, when="node_due", loops=True)
                for k in range(NODES_PER_PERIOD)
            ),
            Task("publish", bind(stepping.publish, done, _OUT.path, clock).into((done, _OUT))),
        ),
        fixed_period=False,
    )
