"""`ephemeris` and `environment` with no Python, for one span of time.

Their ports are those of the Python FMUs, and `failure`.
"""

import dataclasses

from fmus.declaration import PERIOD, TIME, Component, Group, Task, Variable, bind, zeros
from fmus.plant import environment, ephemeris
from fmus.ports import PATH
from orbit.environment.atmosphere import Wind
from orbit.environment.geomagnetism import FieldModel
from orbit.environment.standalone import (
    CarriedAlmanac,
    CarriedSurroundings,
    Cubics,
    Layout,
    Published,
    Settings,
)
from orbit.environment.surroundings import Models
from orbit.maths.path import Path, Point
from orbit.time.timescales import Epoch

_OWN = Point(
    Variable("own_position", "m", "Predicted position at the period's start, GCRS", zeros(3)),
    Variable("own_velocity", "m/s", "Predicted velocity then, GCRS", zeros(3)),
)


def standalone_ephemeris(epoch: Epoch, duration_s: float, period_s: float) -> Component:
    """Declare the FMU that carries its almanac."""
    full, sky = ephemeris.ephemeris_component(), CarriedAlmanac(epoch, duration_s, period_s)
    covered = _span(epoch, duration_s)
    failure = Variable("failure", "1", f"the time is outside {covered}; export a longer duration")
    first, following = (
        Task(
            name,
            bind(sky.publish, TIME, PERIOD, ahead).into((Cubics(*full.outputs), failure)),
            loops=True,
        )
        for ahead, name in enumerate(("begin", "publish"))
    )
    return Component(
        name=full.name,
        description=f"{full.description}, for {covered}",
        period_s=period_s,
        outputs=(*full.outputs, failure),
        start=(first,),
        tasks=(following,),
    )


def standalone_environment(
    models: Models, field: FieldModel, layout: Layout, duration_s: float, period_s: float
) -> Component:
    """Declare the FMU that carries the density all around the Earth, within a band of heights."""
    full, wind = environment.environment_component(), Group("wind", Wind())
    named = {entry.name: entry for entry in full.parameters if isinstance(entry, Variable)}
    start = Point(named["start_position"], named["start_velocity"])
    scale, with_field, with_sunlight = (named[name] for name in Settings._fields[1:])
    settings = Settings(wind.variables, scale, with_field, with_sunlight)
    covered = _span(models.epoch, duration_s)
    if layout.terms:
        covered += " and heights from {:g} to {:g} km".format(*(h / 1e3 for h in layout.heights))
    advice = "export a scenario with a longer duration or a nearer orbit"
    failure = Variable("failure", "1", f"the satellite is outside {covered}; {advice}")
    around = CarriedSurroundings(models, field, layout, duration_s, period_s)
    targets = Published(*full.outputs), _OWN, failure
    step = bind(around.step, _OWN, Path(*PATH), PATH[1].starts, settings, TIME).into(targets)
    return dataclasses.replace(
        full,
        description=f"Density, wind, geomagnetic field and sunlight, for {covered}",
        period_s=period_s,
        parameters=(*start, wind, *settings[1:]),
        outputs=(*full.outputs, failure),
        states=(*_OWN,),
        start=(Task("begin", bind(around.begin, start, settings, TIME).into(targets), loops=True),),
        tasks=(Task("publish", step, loops=True),),
        behaviour=None,
        fixed_period=True,
        recipe=None,
    )


def _span(epoch: Epoch, duration_s: float) -> str:
    return f"the {duration_s:.10g} s from {epoch.isoformat(0)} UTC"
