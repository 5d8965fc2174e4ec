"""The variables and tasks with which a unit finds failed thrusters and does without them."""

from dataclasses import replace

from fmus import dispatch, ports
from fmus.declaration import Group, Task, Variable, bind, zeros
from fmus.onboard.slots import BEFORE_FIX, UnitPart, update
from gnc.allocation import failures
from gnc.laws.drag_free import DragFree, Predictors
from gnc.sampling import Sensors

THRESHOLDS = Group("monitors", failures.Thresholds())
_STATUSES = "For each thruster: 0 in use, 1 doubted, 2 taken out as weak, 3 taken out as silent"
STATUS = Variable("thruster_status", "1", _STATUSES, every=ports.TICKS_PER_FIX)


def allocation(count: int, own_limits: bool, watching: bool) -> dispatch.Allocation:
    """Return an allocation. With `watching` its limits are states, which `monitor` changes."""
    moving = _state(count).minimum, _state(count).maximum
    return dispatch.Allocation(count, own_limits, moving if watching else None)


def monitor(
    allocation: dispatch.Allocation,
    commands: Variable,
    sensors: Sensors,
    loops: DragFree,
    predictors: Predictors,
    enabled: Variable | float = 1,
    along_track: float = 1,
) -> UnitPart:
    """Return the tasks that follow the dispatch of `commands`. `Known` explains the last two."""
    state, limits = _state(allocation.shares.size), THRESHOLDS.variables
    known = failures.Known(allocation.nominal, limits, predictors.gates, enabled, along_track)
    given = sensors, dispatch.SATURATED, allocation.actuators.quantum
    excite = bind(failures.excite, state, commands, *given).into((state, commands))
    seen = allocation.shares, loops.predicted, loops.disturbance
    watch = update(failures.watch, state, *seen, known, ports.TICKS_PER_FIX)
    restart = bind(failures.restart, allocation.reach).into((allocation.piece, state.changed))
    tasks = (
        Task("sound_thruster", excite, when=state.running.name),
        BEFORE_FIX("scan_thrusters", update(failures.scan, state, loops.disturbance, known)),
        BEFORE_FIX("watch_thrusters", watch, when=state.busy.name),
        Task("restart_allocation", restart, when=state.changed.name),
    )
    begin = Task("start_watch", update(failures.start, state, allocation.nominal))
    start = begin, Task("start_watched_allocation", restart)
    return UnitPart(tasks, start, (THRESHOLDS,), outputs=(state.status,))


def _state(count: int) -> failures.Monitor:
    records = dispatch.for_each_thruster("thruster_monitor", failures.Monitor(), count).variables
    return replace(records, status=replace(STATUS, start=zeros(count)))
