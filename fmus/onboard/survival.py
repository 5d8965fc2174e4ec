"""The variables and tasks with which NGGM's unit survives a tumble and long outages."""

from fmus import dispatch, ports
from fmus.declaration import TIME, Group, Task, Variable, bind, zeros
from fmus.onboard.slots import AT_FIX, UnitPart
from gnc import navigation
from gnc.navigation import Pair
from gnc.nggm import coasting, safe_mode
from gnc.nggm.loops import NggmStates
from gnc.nggm.tuning import Monitors
from gnc.signals import Gyro, StarTracker, SunSensor

BOUNDS, CAPTURE = Group("monitors", coasting.CoastBounds()), Group("monitors", safe_mode.Capture())
BRIDGED, COAST = Group("bridged_pair", Pair()), Group("coast", coasting.Coast())
_GAP = Group("gap", navigation.Gap())
_OVERSEER, _ESTIMATE = (
    Group("overseer", safe_mode.ModeManager()),
    Group("coarse", safe_mode.CoarseEstimate()),
)
AIDS = coasting.CoastInputs(_GAP.variables, BOUNDS.variables)


def _output(name: str, unit: str, description: str, size: int = 1) -> Variable:
    start = zeros(size) if size > 1 else 0.0
    return Variable(name, unit, description, start, record="sample", every=ports.TICKS_PER_FIX)


_FALLBACKS = (3, "coasting"), (4, "detumbling"), (5, "slewing"), (6, "safe")
MODE = ports.labelled("mode", "mode", (*ports.MODE.labels, *_FALLBACKS))
_REASON = ports.labelled(
    "mode_reason", "reason", tuple((r.value, r.text) for r in safe_mode.Reason)
)
_UNCERTAINTY = _output(
    "attitude_uncertainty", "rad", "From coasting, up to where the safe mode starts", 3
)
BEYOND_AUTHORITY = _output(
    "beyond_authority", "1", "1 after an orbit at full thrust has not tamed a tumble"
)
_KNOWN = safe_mode.CoarseParameters(
    dispatch.BODY.variables.inertia,
    dispatch.BODY.variables.inertia_products,
    ports.NOMINAL.rate,
    ports.NOMINAL.period,
    *ports.EPOCH,
)
_COARSE = _OVERSEER.variables.coarse.name
"""The tasks that this flag gates cost nothing while the fine loops hold."""


def bridging(pair: Pair) -> UnitPart:
    """Return what sets `BRIDGED`, before the frame is predicted."""
    kept, gap = BRIDGED.variables, _GAP.variables
    tasks = (
        AT_FIX("keep_pair", bind(navigation.keep_pair, kept, gap, pair).into((kept, gap))),
        AT_FIX(
            "predict_pair", bind(navigation.predict_pair, kept).into(kept), when=gap.length.name
        ),
    )
    return UnitPart(tasks, parameters=(BOUNDS,), states=(BRIDGED, _GAP, COAST))


def overseeing(unit: NggmStates, monitors: Monitors) -> UnitPart:
    """Return what follows the fine loops' measurement, and comes before their law."""
    state, estimate, coast = _OVERSEER.variables, _ESTIMATE.variables, COAST.variables
    gyro, capture = Gyro(*ports.GYRO), CAPTURE.variables
    sensors = safe_mode.CoarseSensors(
        gyro, SunSensor(*ports.SUN_SENSOR), StarTracker(*ports.STAR_TRACKER), ports.ACCELEROMETER[2]
    )
    steered = safe_mode.CoarseStates(state, estimate, unit)
    watch = bind(
        safe_mode.monitor, state, estimate, unit, coast, gyro, _KNOWN, AIDS.bounds, capture
    )
    steer = bind(safe_mode.steer, steered, sensors, _KNOWN, capture, TIME)
    announce = bind(safe_mode.choose_mode, state, unit, coast, AIDS, monitors)
    return UnitPart(
        tasks=(
            AT_FIX("oversee", watch.into((state, estimate))),
            AT_FIX("steer_coarsely", steer.into(steered), when=_COARSE),
            AT_FIX("announce", announce.into(state)),
        ),
        parameters=(CAPTURE,),
        inputs=ports.COARSE_SENSORS,
        states=(_OVERSEER, _ESTIMATE),
    )


def overriding(unit: NggmStates) -> UnitPart:
    """Return what comes before the drag-free law in each tick."""
    step = bind(safe_mode.override, unit.brief, unit.loops, _OVERSEER.variables)
    return UnitPart((Task("override", step.into(unit.brief), when=_COARSE),))


def reporting() -> UnitPart:
    """Return what follows the unit's own report, whose mode it replaces."""
    outputs = _REASON, _UNCERTAINTY, BEYOND_AUTHORITY
    step = bind(safe_mode.report, _OVERSEER.variables, COAST.variables, AIDS, _KNOWN)
    task = AT_FIX("report_survival", step.into((MODE, *outputs)), phase=ports.TICKS_PER_FIX - 1)
    return UnitPart((task,), outputs=outputs)
