"""The `cannonball` FMU: drag and radiation pressure on a sphere, in place of `sat`."""

from fmus import declaration
from fmus.declaration import PERIOD, TIME, Component, Group, Task, Variable, bind, zeros
from fmus.ports import DELTA_V, PATH, SURROUNDINGS
from orbit.maths.path import Path
from orbit.spacecraft.surroundings import Cannonball, Surroundings, push_cannonball

PUSH = Variable("push", "m/s2", "Non-gravitational acceleration, GCRS", zeros(3))


@declaration.component_factory
def cannonball_component() -> Component:
    """Declare the FMU. Its period must divide those of the orbit and the environment."""
    ball, around = Group("", Cannonball()), Surroundings(*SURROUNDINGS)
    push = bind(push_cannonball, DELTA_V, ball.variables, Path(*PATH), around, TIME, PERIOD)
    return Component(
        name="cannonball",
        description="Drag and radiation pressure on a body that looks the same from all sides",
        period_s=10.0,
        parameters=tuple(ball),
        inputs=(*PATH, *SURROUNDINGS),
        outputs=(DELTA_V, PUSH),
        tasks=(Task("accumulate", push.into((DELTA_V, PUSH))),),
        fixed_period=False,
    )
