"""Formation control, as tasks of NGGM's unit and as the whole `gnc` FMU of mission mode."""

from functools import partial

from fmus import ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices import gnss
from fmus.onboard import slots
from fmus.onboard.slots import Slot, UnitPart, Vector
from gnc.formation import control
from gnc.formation.laws import LAWS, FormationTuning, Prediction
from gnc.formation.triangle import empty_mean
from gnc.navigation import Pair, join_undelayed
from gnc.signals import Gnss

_LAW_NUMBERS = ", ".join(f"{number} {law}" for number, law in enumerate(LAWS))
_LAW = Variable("formation_law", "1", _LAW_NUMBERS, 1.0, 0, len(LAWS) - 1)
TUNING = Group("formation_control", FormationTuning())
PARAMETERS = (_LAW, *vars(ports.NOMINAL).values(), TUNING)

PAIR = Group("pair", Pair()).variables
STATES = control.FormationStates(
    Group("formation_fix", control.AcceptedFix()).variables,
    Group("formation_gaps", control.Gaps()).variables,
    Group("formation_mean", empty_mean(3)).variables,
    Group("formation_model", Prediction()).variables,
    Group("formation_ramp", control.Ramp()).variables,
    Group("formation_swings", control.Swings()).variables,
    Variable("formation_share", "m/s2", "This satellite's command, until published", zeros(3)),
    ports.FORMATION_ACCELERATION,
)
EACH_ORBIT = STATES.window.closed.name
"""The flag that gates the tasks which run once in each orbit."""
STEERING = "steer_formation"
"""The task that adds the dampers to the command, and writes `formation_acceleration`."""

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
    """Return the tasks, which run every `every` periods, after a task has renewed `PAIR`.

    `formation_acceleration` is aimed for the instant `lead_s` after the start of the period.
    """
    step_s, states = period_s * every, STATES
    known = control.FormationParameters(_LAW, ports.NOMINAL, TUNING.variables, ports.LEADER, step_s)
    spec = slots.SlotSpec(
        "formation", _ERROR, _COMMAND, step_s, step_parameter=ports.NOMINAL.period.name
    )
    error, active, shortfall = spec.signals
    measure = bind(control.navigate, states, PAIR, known).into(states)
    plan = bind(control.plan_orbit, states, known).into(states)
    choose = bind(control.choose_command, states.prediction, known).into(states.ramp.end)
    sense = bind(control.signals, states.prediction).into((error, active))
    deliver = bind(control.deliver, spec.answer, known.tuning).into((states.ramp.end, shortfall))
    steer = bind(control.steer, states, known, TIME, lead_s).into(states)
    report = bind(control.report, states.share).into(command_output(every))
    each_orbit = partial(Task, every=every, when=EACH_ORBIT)
    law = Slot(
        spec,
        own=UnitPart((each_orbit("choose_command", choose),)),
        before=UnitPart((each_orbit("sense_formation", sense),)),
        after=each_orbit("limit_formation", deliver),
        timed=each_orbit,
    )
    return (
        Task("measure_formation", measure, every, when=_LAW.name),
        each_orbit("plan_orbit", plan),
        law,
        Task(STEERING, steer, every, when=_LAW.name),
        Task("report_formation", report, every, phase=every - 1),
    )


@component_factory
def mission_gnc_component(*, laws: str = "") -> Component:
    """Declare formation control alone. It reads both receivers, as over a link without delay."""
    own, period_s = ports.every_period(gnss.PORTS), ports.MISSION_PERIOD_S
    partner = ports.of_partner(own)
    pair_up = bind(join_undelayed, Gnss(*own), Gnss(*partner), ports.LEADER)
    unit = Component(
        name="mission_gnc",
        description="NGGM orbit and formation control, without the drag-free and pointing loops",
        period_s=period_s,
        parameters=(ports.LEADER, *PARAMETERS),
        inputs=(*own, *partner),
        outputs=(ports.FORMATION_ACCELERATION, command_output(every=1)),
    )
    sequence = (
        Task("pair_up", pair_up.into(PAIR)),
        # The command shows at the end of this period, and acts over the next.
        *control_tasks(period_s, every=1, lead_s=1.5 * period_s),
    )
    return slots.with_laws(unit, sequence, laws)
