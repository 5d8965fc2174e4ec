"""Where both satellites are, and the true errors of the formation, for the plant of either mode."""

from fmus import ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, zeros
from gnc.formation.triangle import Survey, empty_mean, survey, survey_paths
from orbit.maths.path import Path, Point


def _start_state(prefix: str, whose: str, along_m: float) -> Point:
    return Point(
        Variable(f"{prefix}position", "m", f"{whose} at the start, GCRS", (6723137.0, 0, along_m)),
        Variable(f"{prefix}velocity", "m/s", f"{whose} at the start, GCRS", (0.0, 0.0, 7700.0)),
    )


START = _start_state("start_", "Centre of mass", 0.0)
PARTNER_START = _start_state("partner_start_", "The partner's centre of mass", -2e5)
PATH, PARTNER_PATH = Path(*ports.PATH), Path(*ports.of_partner(ports.PATH))


def surveyed(plant: Component, every: int) -> Component:
    """Add the errors, renewed every so many periods, to a plant that has both starts and paths."""
    radius = Group("radius_error", empty_mean(1))
    errors = "True distance error, mean radius error over the last orbit, and lateral offset"
    height = "True, of the leader over the trailer"
    result = Survey(
        radius.variables,
        Variable("formation_error", "m", errors, zeros(3), record="sample", every=every),
        Variable("height_difference", "m", height, record="sample", every=every),
    )
    common = result, ports.NOMINAL, ports.LEADER
    first = bind(survey, *common, (START, PARTNER_START), TIME, 0.0)
    later = bind(survey_paths, *common, (PATH, PARTNER_PATH), TIME, plant.period_s, every)
    return plant.extended(
        parameters=tuple(vars(ports.NOMINAL).values()),
        outputs=(result.errors, result.height_difference),
        states=(radius,),
        start=(Task("survey_start", first.into(result)),),
        tasks=(Task("survey_formation", later.into(result), every, phase=every - 1),),
    )
