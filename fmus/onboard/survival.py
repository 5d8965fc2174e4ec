"""The variables and tasks with which NGGM's unit survives a tumble and long outages."""

from fmus import dispatch, ports
from fmus.declaration import TIME, Group, Task, Variable, bind, zeros
from fmus.devices import coarse_sensors
from fmus.devices.accelerometer import PORTS as READING
from fmus.onboard.inputs import GYRO, SUN_SENSOR, TRACKER
from fmus.onboard.slots import AT_FIX, BEFORE_FIX, UnitPart
from gnc import navigation
from gnc.navigation import Pair
from gnc.nggm import pointing, safe_mode
from gnc.nggm.loops import NggmStates
from gnc.nggm.tuning import Monitors
from gnc.signals import Accelerometer

BOUNDS, CAPTURE = Group("monitors", pointing.CoastBounds()), Group("monitors", safe_mode.Capture())
BRIDGED = Group("bridged_pair", Pair()).variables
COAST = Group("coast", pointing.Coast()).variables
AIDS = pointing.CoastInputs(Group("gap", navigation.Gap()).variables, BOUNDS.variables)
_MANAGER = Group("mode_manager", safe_mode.ModeManager()).variables


def _output(name: str, unit: str, description: str, size: int = 1) -> Variable:
    start = zeros(size) if size > 1 else 0.0
    return Variable(name, unit, description, start, record="sample", every=ports.TICKS_PER_FIX)


_FALLBACKS = (3, "coasting"), (4, "detumbling"), (5, "slewing"), (6, "safe")
MODE = ports.labelled("mode", "mode", (*ports.MODE.labels, *_FALLBACKS))
_REASON = ports.labelled(
    "mode_reason", "reason", tuple((r.value, r.text) for r in safe_mode.Reason)
)
_UNCERTAINTY = _output(
    "attitude_uncertainty", "rad", "Uncertainty from coasting, up to the safe mode's limit", 3
)
BEYOND_AUTHORITY = _output(
    "beyond_authority", "1", "1 after an orbit at full thrust has not slowed a tumble"
)
_KNOWN = safe_mode.CoarseParameters(
    dispatch.BODY.variables.inertia,
    dispatch.BODY.variables.inertia_products,
    ports.NOMINAL.rate,
    ports.NOMINAL.period,
    ports.EPOCH,
    CAPTURE.variables,
    BOUNDS.variables,
)


def bridge_outages(pair: Pair) -> UnitPart:
    """Return the tasks that copy the pair to `BRIDGED`, or predict it while there is no fix."""
    keep = bind(navigation.keep_pair, BRIDGED, AIDS.gap, pair).into((BRIDGED, AIDS.gap))
    predict = bind(navigation.predict_pair, BRIDGED).into(BRIDGED)
    tasks = AT_FIX("keep_pair", keep), AT_FIX("predict_pair", predict, when=AIDS.gap.length.name)
    return UnitPart(tasks, parameters=(BOUNDS,))


def coarse_control(unit: NggmStates, monitors: Monitors) -> UnitPart:
    """Return the 1 s tasks that run between the attitude measurement and the pointing law.

    The coarse loops are gated by a flag, and so cost nothing while the fine loops hold.
    """
    gyro, sun = GYRO.sample, SUN_SENSOR.sample
    sensors = safe_mode.CoarseSensors(gyro, sun, TRACKER.sample, Accelerometer(*READING))
    estimate = Group("coarse", safe_mode.CoarseEstimate()).variables
    states = safe_mode.CoarseStates(_MANAGER, estimate, unit)
    steer = bind(safe_mode.steer, states, sensors, _KNOWN, TIME).into(states)
    choose = bind(safe_mode.choose_mode, _MANAGER, unit, COAST, AIDS, monitors).into(_MANAGER)
    tasks = (
        AT_FIX("oversee", bind(safe_mode.monitor, states, COAST, gyro, _KNOWN).into(states)),
        AT_FIX("steer_coarsely", steer, when=_MANAGER.coarse.name),
        AT_FIX("announce", choose),
    )
    return UnitPart(
        tasks, parameters=(CAPTURE,), inputs=(*coarse_sensors.GYRO_PORTS, *coarse_sensors.SUN_PORTS)
    )


def override(unit: NggmStates) -> Task:
    """Return the 10 Hz task that puts the coarse command into the drag-free law's inputs."""
    step = bind(safe_mode.override, unit.law_inputs, unit.loops, _MANAGER)
    return Task("override", step.into(unit.law_inputs), when=_MANAGER.coarse.name)


def report() -> UnitPart:
    """Return the task that follows the unit's own report, and overwrites its mode."""
    outputs = _REASON, _UNCERTAINTY, BEYOND_AUTHORITY
    step = bind(safe_mode.report, _MANAGER, COAST, AIDS, _KNOWN).into((MODE, *outputs))
    return UnitPart((BEFORE_FIX("report_survival", step),), outputs=outputs)
