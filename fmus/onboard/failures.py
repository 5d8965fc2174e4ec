"""The variables and tasks with which a unit finds failed thrusters and does without them."""

from dataclasses import replace

from fmus import dispatch, ports
from fmus.declaration import TIME, Group, Task, Variable, bind, zeros
from fmus.onboard.drag_free import LOOPS
from fmus.onboard.slots import UnitPart
from gnc.allocation import failures
from gnc.nggm.loops import watch_thrusters
from gnc.nggm.tuning import Monitors
from gnc.signals import Accelerometer

THRESHOLDS = Group("monitors", failures.Thresholds())
STATUS = Variable(
    "thruster_status",
    "1",
    "Of each: 0 in use, 1 doubted, 2 taken out as weak, 3 taken out as silent",
    every=ports.TICKS_PER_FIX,
)


def records(count: int) -> Group[failures.Records]:
    """Return what is known of each thruster, which has its limits in the allocation."""
    return Group("thruster_records", failures.blank_records(count))


def watching(allocation: dispatch.Allocation, commands: Variable, monitors: Monitors) -> UnitPart:
    """Return what joins a unit after its dispatch. Its allocation has the limits of `records`."""
    kept, test = records(commands.size), Group("thruster_test", failures.Test())
    state = failures.Watch(
        kept.variables,
        test.variables,
        replace(STATUS, start=zeros(commands.size)),
        Variable("thruster_best_answer", "1", "Lower bound on the strongest answer to a test"),
        Variable("thruster_limits_changed", "1", "1 until the allocation has taken them up"),
    )
    sound = bind(
        failures.sound,
        state.test,
        state.records,
        commands,
        Accelerometer(*ports.ACCELEROMETER),
        dispatch.SATURATED,
        allocation.actuators.quantum,
        TIME,
    )
    every = ports.TICKS_PER_FIX
    given = allocation.nominal, allocation.shares, LOOPS.variables, THRESHOLDS.variables, monitors
    watch = bind(watch_thrusters, state, *given, every).into(state)
    busy = Variable("thruster_watch_busy", "1", "1 while any is suspected, tested or faded out")
    scan = bind(
        failures.scan, state, allocation.nominal, LOOPS.variables.disturbance, THRESHOLDS.variables
    ).into((state.records, busy))
    restart = bind(failures.restart, allocation.reach).into((allocation.piece, state.changed))
    begin = bind(failures.start, state.records, allocation.nominal).into(state.records)
    return UnitPart(
        tasks=(
            Task(
                "sound_thruster", sound.into((state.test, commands)), when=state.test.running.name
            ),
            Task("scan_thrusters", scan, every, phase=every - 1),
            Task("watch_thrusters", watch, every, phase=every - 1, when=busy.name),
            Task("restart_allocation", restart, when=state.changed.name),
        ),
        start=(Task("start_watch", begin), Task("start_watched_allocation", restart)),
        parameters=(THRESHOLDS,),
        outputs=(state.status,),
        states=(kept, test, state.best, state.changed, busy),
    )
