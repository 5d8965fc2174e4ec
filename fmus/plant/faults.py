"""The `faults` FMU: it plays a timetable into the fault inputs of one satellite's plant."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from fmus.declaration import PERIOD, TIME, Component, Task, Variable, bind, component_factory, zeros
from fmus.devices.device import Values
from fmus.ports import TICK_S
from orbit.spacecraft.faults import Kind, Timetable, play

NEVER_S = 1e12
"""The end of a fault that lasts."""


class Entry(NamedTuple):
    """A row of the timetable: an element of a fault input has this value from `start` to `end`."""

    port: Variable
    element: int
    value: float
    start: float
    end: float
    ramp: float = 0.0


def fault_player(inputs: Sequence[Variable], entries: Sequence[Entry]) -> tuple[Component, Values]:
    """Return the FMU that drives these inputs of a plant, and the parameters of a timetable."""
    channels = [(port, k) for port in inputs for k in range(port.size)]
    rows = [(channels.index(entry[:2]) + 1, *entry[2:]) for entry in entries]
    # Few sizes, so that most changes of the faults compile nothing.
    room = max(4, 1 << (len(rows) - 1).bit_length())
    columns = zip(*rows, *[zeros(5)] * (room - len(rows)), strict=True)
    outputs = json.dumps([(port.name, port.unit, port.description, port.starts) for port in inputs])
    model = faults_component(outputs=outputs, entries=room)
    return model, dict(zip(Timetable._fields, columns, strict=True))


@component_factory
def faults_component(*, outputs: str, entries: int) -> Component:
    """Declare a timetable with room for some entries, each of which drives one channel.

    `outputs` is a JSON list of the name, unit, description and healthy values of each output.
    """
    ports = tuple(
        Variable(name, unit, text, tuple(healthy) if len(healthy) > 1 else healthy[0])
        for name, unit, text, healthy in json.loads(outputs)
    )
    idle = zeros(entries)
    channel = "Output element that each entry drives, counted from 1 over all outputs; 0 is none"
    table = Timetable(
        Variable("channel", "1", channel, idle, 0, sum(port.size for port in ports)),
        Variable("value", "1", "What the element becomes, in the element's unit", idle),
        Variable("start", "s", "Start of each entry, since the epoch", idle),
        Variable("end", "s", "End of each entry, since the epoch", idle),
        Variable("ramp", "s", "Length of the smooth rise and fall, within the entry", idle, 0),
    )
    kinds: list[tuple[Kind, int]] = [
        ("factor" if port.starts[0] else "switch" if port.unit == "1" else "offset", port.size)
        for port in ports
    ]
    return Component(
        name="faults",
        description="Plays a timetable of faults into a satellite's plant",
        period_s=TICK_S,
        parameters=tuple(table),
        outputs=ports,
        start=(Task("begin", bind(play, table, kinds, TIME).into(ports)),),
        # What is written now shows at the end of the period.
        tasks=(Task("play", bind(play, table, kinds, TIME, PERIOD).into(ports)),),
        fixed_period=False,
    )
