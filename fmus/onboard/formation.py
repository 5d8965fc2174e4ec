"""Formation control: its variables and tasks in NGGM's unit, and alone as mission mode's `gnc`."""

from dataclasses import replace
from functools import partial

from fmus import ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.onboard import slots
from fmus.onboard.slots import Slot, UnitPart, Vector
from gnc.formation import control, laws
from gnc.formation.laws import LAWS, FormationTuning
from gnc.formation.triangle import empty_mean
from gnc.navigation import Pair, join_undelayed
from gnc.signals import Gnss

_LAW_NUMBERS = ", ".join(f"{number} {law}" for number, law in enumerate(LAWS))
_LAW = Variable("formation_law", "1", _LAW_NUMBERS, 1.0, 0, len(LAWS) - 1)
_TUNING = Group("formation_control", FormationTuning())
PARAMETERS = (_LAW, *vars(ports.NOMINAL).values(), _TUNING)

PAIR = Group("pair", Pair())
_FIX, _GAPS = Group("formation_fix", control.AcceptedFix()), Group("formation_gaps", control.Gaps())
_MEAN, _MODEL = Group("formation_mean", empty_mean(3)), Group("formation_model", laws.Prediction())
_RAMP = Group("formation_ramp", control.Ramp())
_SWINGS = Group("formation_swings", control.Swings())
_SHARE = Variable("formation_share", "m/s2", "The command, until it is published", zeros(3))
STATES = (_FIX, _GAPS, _MEAN, _MODEL, _RAMP, _SWINGS, _SHARE)
EACH_ORBIT = _MEAN.variables.closed.name
"""The flag of the tasks that run once in each orbit."""

_ERROR = Vector(
    3, "m", "Nominal less predicted: height difference over 4, scaled altitude, distance"
)
_COMMAND = Vector(
    4, "m/s2", "Mean forward, mean up, leader less trailer forward, leader less trailer up"
)


def command_output(every: int) -> Variable:
    """Return the output that records the command, for a fix every so many periods."""
    text = "The satellite's own formation command: forward, normal, up"
    return Variable("formation_command", "m/s2", text, zeros(3), record="sample", every=every)


def control_tasks(period_s: float, every: int, lead_s: float = 0.0) -> tuple[Task | Slot, ...]:
    """Return the tasks for a `pair` that is renewed every so many periods, before they run.

    `formation_acceleration` is aimed for the instant `lead_s` after the start of the period.
    """
    step_s, tuning = period_s * every, _TUNING.variables
    settings = control.FormationParameters(_LAW, ports.NOMINAL, tuning)
    fix, gaps, mean, ramp = _FIX.variables, _GAPS.variables, _MEAN.variables, _RAMP.variables
    prediction, swings = _MODEL.variables, _SWINGS.variables
    measure = bind(
        control.navigate, fix, gaps, mean, PAIR.variables, ports.NOMINAL, tuning.gate, step_s
    ).into((fix, gaps, mean))
    plan = bind(control.plan_orbit, prediction, ramp, gaps, mean, settings)
    steer = bind(
        control.steer, swings, ramp, fix, gaps, mean, settings, ports.LEADER, TIME, step_s, lead_s
    ).into(control.Steered(swings, _SHARE, ports.FORMATION_ACCELERATION))
    report = bind(control.report, _SHARE).into(command_output(every))
    each_orbit = partial(Task, every=every, when=EACH_ORBIT)
    spec = slots.SlotSpec(
        "formation", _ERROR, _COMMAND, step_s, step_parameter=ports.NOMINAL.period.name
    )
    error, active, shortfall = spec.signals
    choose = bind(control.choose_command, prediction, settings).into(ramp.end)
    sense = bind(control.signals, prediction).into((error, active))
    deliver = bind(control.deliver, spec.answer, tuning).into((ramp.end, shortfall))
    law = Slot(
        spec,
        own=UnitPart((each_orbit("choose_command", choose),)),
        before=UnitPart((each_orbit("sense_formation", sense),)),
        after=each_orbit("limit_formation", deliver),
        timed=each_orbit,
    )
    return (
        Task("measure_formation", measure, every, when="formation_law"),
        each_orbit("plan_orbit", plan.into((prediction, ramp, gaps))),
        law,
        Task("steer_formation", steer, every, when="formation_law"),
        Task("report_formation", report, every, phase=every - 1),
    )


@component_factory
def mission_gnc_component(*, laws: str = "") -> Component:
    """Declare formation control alone. It reads both receivers, as over a link without delay."""
    own, period_s = ports.every_period(ports.GNSS), ports.MISSION_PERIOD_S
    partner = ports.of_partner(own)
    pair_up = bind(join_undelayed, Gnss(*own), Gnss(*partner), ports.LEADER)
    unit = Component(
        name="mission_gnc",
        description="NGGM orbit and formation control, without the drag-free and pointing loops",
        period_s=period_s,
        parameters=(ports.LEADER, *PARAMETERS),
        inputs=(*own, *partner),
        outputs=(ports.FORMATION_ACCELERATION, command_output(every=1)),
        states=(PAIR, *STATES),
    )
    sequence = (
        Task("pair_up", pair_up.into(PAIR.variables)),
        # The command shows at the end of this period, and acts over the next.
        *control_tasks(period_s, every=1, lead_s=1.5 * period_s),
    )
    return slots.with_laws(unit, sequence, laws)


@component_factory
def pulsed_gnc_component() -> Component:
    """Declare mission mode's `gnc` with one pulse in place of its law, to measure the orbits."""
    unit, ramp = mission_gnc_component(), _RAMP.variables
    pulse = Variable("pulse", "m/s2", "The command that the first orbit's ramp reaches", zeros(4))
    rest = Task("rest", bind(control.ramp_on, ramp, zeros(4)).into(ramp), when=EACH_ORBIT)
    tasks = [rest if task.name == "plan_orbit" else task for task in unit.tasks]
    return replace(
        unit,
        name="pulsed_gnc",
        parameters=(*unit.parameters, pulse),
        start=(Task("pulse", bind(control.ramp_on, ramp, pulse).into(ramp)),),
        tasks=tuple(task for task in tasks if task.when != EACH_ORBIT or task is rest),
    )
