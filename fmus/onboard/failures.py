"""The variables and tasks with which a unit finds failed thrusters and does without them."""

from dataclasses import replace

from fmus import dispatch, ports
from fmus.declaration import TIME, Group, Task, Variable, bind, zeros
from fmus.devices import accelerometer
from fmus.onboard.slots import BEFORE_FIX, UnitPart
from gnc.allocation import failures
from gnc.goce.settings import GoceMonitors
from gnc.laws.drag_free import DragFree
from gnc.nggm.tuning import Monitors
from gnc.signals import Accelerometer

THRESHOLDS = Group("monitors", failures.Thresholds())
STATUS = Variable(
    "thruster_status",
    "1",
    "For each thruster: 0 in use, 1 doubted, 2 taken out as weak, 3 taken out as silent",
    every=ports.TICKS_PER_FIX,
)


def allocation(count: int, own_limits: bool) -> dispatch.Allocation:
    """Return an allocation whose limits are states, which `monitor` changes."""
    records = _records(count)
    return dispatch.Allocation(count, own_limits, (records.minimum, records.maximum))


def monitor(
    allocation: dispatch.Allocation,
    commands: Variable,
    loops: DragFree,
    gates: Monitors | GoceMonitors,
    enabled: Variable | float = 1,
    along_track: float = 1,
) -> UnitPart:
    """Return the tasks that follow a unit's dispatch of `commands`.

    An ion thruster's command may follow those of the allocation. `MonitorParameters` explains the
    last two arguments.
    """
    count = allocation.shares.size
    records, test = _records(count), Group("thruster_test", failures.ToneTest()).variables
    state = failures.MonitorStates(
        records,
        test,
        replace(STATUS, start=zeros(count)),
        Variable("thruster_best_response", "1", "Lower bound on the strongest response to a test"),
        Variable("thruster_limits_changed", "1", "1 until the allocation has adopted new limits"),
    )
    known = failures.MonitorParameters(
        allocation.nominal,
        allocation.actuators.quantum,
        THRESHOLDS.variables,
        (gates.linear_gate, gates.angular_gate),
        enabled,
        along_track,
        ports.TICKS_PER_FIX,
    )
    busy = Variable("thruster_watch_busy", "1", "1 while any is suspected, tested or faded out")
    sensed = Accelerometer(*accelerometer.PORTS)
    excite = bind(failures.excite, state, commands, sensed, dispatch.SATURATED, known, TIME)
    scan = bind(failures.scan, state, loops.disturbance, known).into((records, busy))
    watch = bind(
        failures.watch, state, allocation.shares, loops.predicted, loops.disturbance, known
    )
    restart = bind(failures.restart, allocation.reach).into((allocation.piece, state.changed))
    begin = bind(failures.start, records, allocation.nominal).into(records)
    return UnitPart(
        tasks=(
            Task("sound_thruster", excite.into((test, commands)), when=test.running.name),
            BEFORE_FIX("scan_thrusters", scan),
            BEFORE_FIX("watch_thrusters", watch.into(state), when=busy.name),
            Task("restart_allocation", restart, when=state.changed.name),
        ),
        start=(Task("start_watch", begin), Task("start_watched_allocation", restart)),
        parameters=(THRESHOLDS,),
        outputs=(state.status,),
    )


def _records(count: int) -> failures.ThrusterRecords:
    return Group("thruster_records", failures.blank_records(count)).variables
