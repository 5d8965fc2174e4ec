"""The `faults` FMU: it plays a timetable into the fault inputs of one satellite's plant."""

from fmus import ports
from fmus.declaration import PERIOD, TIME, Component, Task, Variable, bind, component_factory, zeros
from orbit.spacecraft.faults import Kind, Timetable, play

NEVER_S = 1e12
"""The end of a fault that lasts."""


def _outputs(thrusters: int, paired: bool, coarse: bool) -> tuple[Variable, ...]:
    return *ports.faults(thrusters, paired), *(ports.COARSE_OUTAGES if coarse else ())


def channels(thrusters: int, paired: bool, coarse: bool = False) -> list[tuple[str, int]]:
    """Return the port and element that each channel drives. Channels count from 1."""
    return [
        (port.name, k) for port in _outputs(thrusters, paired, coarse) for k in range(port.size)
    ]


@component_factory
def faults_component(
    *, thrusters: int = 8, paired: bool = True, entries: int = 4, coarse: bool = False
) -> Component:
    """Declare a timetable with room for some entries, each of which drives one channel.

    With `coarse` it can silence the gyro and the Sun sensors too.
    """
    outputs, idle = _outputs(thrusters, paired, coarse), zeros(entries)
    channel = "Output element that each entry drives, counted from 1 over all outputs; 0 is none"
    table = Timetable(
        Variable("channel", "1", channel, idle, 0, len(channels(thrusters, paired, coarse))),
        Variable("value", "1", "What the element becomes, in the element's unit", idle),
        Variable("start", "s", "Start of each entry, since the epoch", idle),
        Variable("end", "s", "End of each entry, since the epoch", idle),
        Variable("ramp", "s", "Length of the smooth rise and fall, within the entry", idle, 0),
    )
    kinds: list[tuple[Kind, int]] = [
        ("factor" if port.starts[0] else "switch" if port.unit == "1" else "offset", port.size)
        for port in outputs
    ]
    return Component(
        name="faults",
        description="Plays a timetable of faults into a satellite's plant",
        period_s=ports.TICK_S,
        parameters=tuple(table),
        outputs=outputs,
        start=(Task("begin", bind(play, table, kinds, TIME).into(outputs)),),
        # What is written now shows at the end of the period.
        tasks=(Task("play", bind(play, table, kinds, TIME, PERIOD).into(outputs)),),
        fixed_period=False,
    )
