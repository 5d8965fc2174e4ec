"""The `orbit` FMU: one satellite's centre of mass, under gravity and the spacecraft's delta-v."""

from functools import partial

from fmus import declaration
from fmus.declaration import PERIOD, TIME, Component, Group, Task, Variable, bind, zeros
from fmus.plant.ephemeris import EPHEMERIS
from fmus.ports import DELTA_V, EPOCH, EXCESS, PATH
from orbit.gravity.field import GravityField, egm2008
from orbit.gravity.limits import REENTRY_HEIGHT_M
from orbit.maths.path import Path, Point
from orbit.motion import stepping
from orbit.motion.integrator import node_spacing_for

PERIOD_S = 1.0
DEFAULT_DEGREE = 32

_POSITION, _VELOCITY = PATH[1].starts[:3], PATH[1].starts[3:6]
START = Point(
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


@declaration.component_factory
def orbit_component(degree: int = DEFAULT_DEGREE, field: bytes | None = None) -> Component:
    """Declare the FMU with EGM2008 to a degree, or with a field from `GravityField.to_bytes`."""
    model = GravityField.from_bytes(field) if field else egm2008(degree)
    spacing_s = node_spacing_for(model.degree)
    spacing = Variable(
        "node_spacing", "s", "Time between gravity evaluations", spacing_s, 0.1, 60.0
    )
    done, clock = _PROGRESS.variables, stepping.Clock(TIME, PERIOD, spacing)
    sky = stepping.Sky(*EPHEMERIS, *EPOCH, *_FORCES)
    first_path = bind(partial(stepping.first_path, model), START, clock)
    begin = bind(partial(stepping.begin, model), done, START, DELTA_V, clock, sky).into(done)
    take_delta_v = bind(stepping.take_delta_v, done, DELTA_V, EXCESS, clock).into(done)
    node = bind(partial(stepping.node, model), done, clock, sky).into(done)
    return Component(
        name="orbit",
        description=f"Centre of mass under gravity to degree {model.degree}, Sun, Moon and tides",
        period_s=PERIOD_S,
        parameters=(*EPOCH, *START, *_FORCES, spacing),
        inputs=(*EPHEMERIS, DELTA_V, EXCESS),
        outputs=(*_OUT.path, *_OUT.state, _OUT.gravity, _OUT.reentered),
        states=(_PROGRESS,),
        start=(Task("first_path", first_path.into(_OUT._replace(reentered=None))),),
        tasks=(
            Task("begin", begin, when="starting", loops=True),
            Task("take_delta_v", take_delta_v),
            Task("node", node, when="node_due", loops=True, repeats=stepping.NODES_PER_PERIOD),
            Task("publish", bind(stepping.publish, done, _OUT.path, clock).into((done, _OUT))),
        ),
        fixed_period=False,
    )
