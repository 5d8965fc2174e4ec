"""The pointing slot of a GNC unit."""

from functools import partial
from typing import Any

from fmus import ports
from fmus.declaration import Binding, LoopBreak, Task, Variable, zeros
from fmus.onboard import slots
from fmus.onboard.slots import Side, SlotLaw
from gnc.laws.slot import Signals
from orbit.maths.symbols import Expr

COMMAND = Variable("pointing_command", "rad/s2", "Without the frame's own acceleration", zeros(3))
AT_FIX = partial(Task, every=ports.TICKS_PER_FIX)
_PORTS = slots.ports(
    "pointing",
    Side(3, "rad", "Intended less measured angle: roll, pitch, yaw"),
    Side(3, "rad/s2", "Angular accelerations: roll, pitch, yaw"),
)


def slot(aim: Binding[Expr], sense: Binding[Signals]) -> slots.Slot:
    """Return the slot, with `aim` as the unit's own law."""
    own, period_s = SlotLaw((AT_FIX("aim", aim.into(COMMAND)),)), ports.TICKS_PER_FIX * ports.TICK_S
    return slots.shared_slot("pointing", own, _PORTS, sense, COMMAND, period_s, AT_FIX)


def follow(step: Binding[Any], reference: Variable, ramp: Variable) -> Task:
    """Return the task that ramps the 10 Hz loops' reference to the slot's command.

    The slot's loops are opened at that ramp, and so outside the unit's attitude predictor.
    """
    opened = LoopBreak("pointing", ("roll", "pitch", "yaw"), ramp, reference)
    return AT_FIX("follow", step, loop_break=opened)
