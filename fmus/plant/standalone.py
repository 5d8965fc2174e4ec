"""`ephemeris` and `environment` with no Python, for one span of time.

Their ports are those of the Python FMUs, and `failure`.
"""

from fmus.declaration import PERIOD, TIME, Component, Task, Variable, bind, zeros
from fmus.plant.environment import SETTINGS, WIND, environment_component
from fmus.plant.ephemeris import ephemeris_component
from fmus.plant.orbit import START
from fmus.ports import PATH
from orbit.environment.standalone import CarriedAlmanac, CarriedSurroundings, Layout
from orbit.environment.surroundings import Models
from orbit.maths.path import Path
from orbit.time.timescales import Epoch

_OWN = Variable("own_state", "1", "Predicted position and velocity, GCRS, in m and m/s", zeros(6))


def standalone_ephemeris(epoch: Epoch, duration_s: float, period_s: float) -> Component:
    """Declare the FMU that carries its almanac."""
    full, sky = ephemeris_component(), CarriedAlmanac(epoch, duration_s, period_s)
    covered = _span(epoch, duration_s)
    failure = Variable("failure", "1", f"the time is outside {covered}; export a longer duration")
    outputs = *full.outputs, failure
    return Component(
        name=full.name,
        description=f"{full.description}, for {covered}",
        period_s=period_s,
        outputs=outputs,
        start=(Task("begin", bind(sky.publish, TIME, PERIOD, 0).into(outputs), loops=True),),
        tasks=(Task("publish", bind(sky.publish, TIME, PERIOD, 1).into(outputs), loops=True),),
    )


def standalone_environment(
    models: Models, layout: Layout, duration_s: float, period_s: float
) -> Component:
    """Declare the FMU that carries the density all around the Earth, within a band of heights."""
    full, covered = environment_component(), _span(models.epoch, duration_s)
    if layout.terms:
        covered += " and heights from {:g} to {:g} km".format(*(h / 1e3 for h in layout.heights))
    advice = "export a scenario with a longer duration or a nearer orbit"
    failure = Variable("failure", "1", f"the satellite is outside {covered}; {advice}")
    around = CarriedSurroundings(models, layout, duration_s, period_s)
    wind, factors = WIND.variables, SETTINGS.variables.factors
    begin = bind(around.begin, START, wind, factors, TIME)
    step = bind(around.step, _OWN, Path(*PATH), PATH[1].starts, wind, factors, TIME)
    return Component(
        name=full.name,
        description=f"Density, wind, geomagnetic field and sunlight, for {covered}",
        period_s=period_s,
        parameters=(*START, WIND, *factors),
        inputs=PATH,
        outputs=(*full.outputs, failure),
        states=(_OWN,),
        start=(Task("begin", begin.into((full.outputs, _OWN, failure)), loops=True),),
        tasks=(Task("publish", step.into((full.outputs, _OWN, failure)), loops=True),),
    )


def _span(epoch: Epoch, duration_s: float) -> str:
    return f"the {duration_s:.10g} s from {epoch.isoformat(0)} UTC"
