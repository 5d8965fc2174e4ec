"""Formation control, as tasks of NGGM's unit and as the whole `gnc` FMU of mission mode."""

from fmus import ports
from fmus.declaration import TIME, Component, Group, Task, Variable, bind, component_factory, zeros
from fmus.devices import gnss
from fmus.onboard.slots import SlotSpec, UnitPart, gnc_unit, joined, slot_port, update
from gnc.formation import control
from gnc.formation.laws import LAWS, FormationTuning, Prediction
from gnc.formation.triangle import OrbitMean
from gnc.navigation import Pair, join_undelayed
from gnc.signals import Gnss, copy

_LAW_NUMBERS = ", ".join(f"{number} {law}" for number, law in enumerate(LAWS))
_LAW = Variable("formation_law", "1", _LAW_NUMBERS, 1.0, 0, len(LAWS) - 1)
TUNING = Group("formation_control", FormationTuning())
PAIR = Group("pair", Pair()).variables
STATES = control.FormationStates(
    Group("formation_fix", control.AcceptedFix()).variables,
    Group("formation_mean", OrbitMean(0.0, zeros(3), zeros(3))).variables,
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
_ERROR = "Nominal less predicted: height difference over 4, scaled altitude, distance"
_ANSWER = "Mean forward, mean up, leader less trailer forward, leader less trailer up"


def control_part(laws: str, period_s: float, every: int, lead_s: float = 0.0) -> UnitPart:
    """Return the tasks, which run every `every` periods, after a task has renewed `PAIR`.

    `formation_acceleration` is aimed for the instant `lead_s` after the start of the period.
    """
    step_s, nominal, tuning = period_s * every, ports.NOMINAL, TUNING.variables
    known = control.FormationParameters(_LAW, nominal, tuning, ports.LEADER, step_s)
    error, end = slot_port("formation_error", 3, "m", _ERROR), STATES.ramp.end
    answer, orbit = slot_port("formation_answer", 4, "m/s2", _ANSWER), nominal.period.name
    spec = SlotSpec("formation", error, answer, step_s, every, EACH_ORBIT, step_parameter=orbit)
    measure = update(control.navigate, STATES, PAIR, known)
    own = spec.task("choose_command", bind(control.choose_command, STATES, known).into(end))
    sense = spec.task("sense_formation", update(control.signals, spec.signals, STATES))
    deliver = bind(control.deliver, spec.answer, tuning).into((end, spec.signals.shortfall))
    text = "The satellite's own formation command: forward, normal, up"
    output = Variable("formation_command", "m/s2", text, zeros(3), record="sample", every=every)
    return joined(
        UnitPart(parameters=(_LAW, *vars(nominal).values(), TUNING), outputs=(output,)),
        Task("measure_formation", measure, every, when=_LAW.name),
        spec.task("plan_orbit", update(control.plan_orbit, STATES, known)),
        spec.filled(laws, own, sense, spec.task("limit_formation", deliver)),
        Task(STEERING, update(control.steer, STATES, known, TIME, lead_s), every, when=_LAW.name),
        Task("report_formation", bind(copy, STATES.share).into(output), every, phase=every - 1),
    )


@component_factory
def mission_gnc_component(*, laws: str = "") -> Component:
    """Declare formation control alone. It reads both receivers, as over a link without delay."""
    own, period_s = ports.every_period(gnss.PORTS), ports.MISSION_PERIOD_S
    partner, sent = ports.of_partner(own), (ports.FORMATION_ACCELERATION,)
    pair_up = bind(join_undelayed, Gnss(*own), Gnss(*partner), ports.LEADER).into(PAIR)
    frame = UnitPart((Task("pair_up", pair_up),), (), (ports.LEADER,), (*own, *partner), sent)
    # The command shows at the end of this period, and acts over the next.
    whole = joined(frame, control_part(laws, period_s, every=1, lead_s=1.5 * period_s))
    text = "NGGM orbit and formation control, without the drag-free and pointing loops"
    return gnc_unit("mission_gnc", text, period_s, whole)
