"""The `faults` FMU: it plays a timetable into the fault inputs of one satellite's plant."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from fmus.declaration import PERIOD, TIME, Component, Task, Variable, bind, component_factory, zeros
from fmus.devices.device import Values
from fmus.ports import TICK_S
from orbit.spacecraft.faults import RAMPS, Kinds, Reading, Timetable, play, read, watch

MOST_FAULTS = 200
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


def fault_player(
    inputs: Sequence[Variable], entries: Sequence[Entry], short: bool
) -> tuple[Component, Values]:
    """Return the FMU that drives these inputs of a plant, and the parameters of a timetable.

    Unless that is `short`, it has room for any scenario's faults, so that they compile nothing.
    """
    room = max(4, 1 << (len(entries) - 1).bit_length()) if short else 6 * MOST_FAULTS
    channels = [(port.name, k) for port in inputs for k in range(port.size)]
    rows = [(channels.index((port.name, element)) + 1, *rest) for port, element, *rest in entries]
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
    kinds: Kinds = [
        "factor" if healthy else "switch" if port.unit == "1" else "offset"
        for port in ports
        for healthy in port.starts
    ]
    idle, sizes = zeros(entries), [port.size for port in ports]
    channel = "Output element that each entry drives, counted from 1 over all outputs; 0 is none"
    table = Timetable(
        Variable("channel", "1", channel, idle, 0, len(kinds)),
        Variable("value", "1", "What the element becomes, in the element's unit", idle),
        Variable("start", "s", "Start of each entry, since the epoch", idle),
        Variable("end", "s", "End of each entry, since the epoch", idle),
        Variable("ramp", "s", "Length of the smooth rise and fall, within the entry", idle, 0),
    )
    reading = Reading(
        Variable("ramps", "1", "The entries that are rising or falling", zeros(len(table) * RAMPS)),
        Variable("steady", "1", "The outputs without those entries", zeros(len(kinds))),
        Variable("expires", "s", "When the next entry begins or ends a ramp"),
    )
    flags = Variable("stale", "1", "1 from then on"), Variable("changing", "1", "1 if an output is")

    def tasks(ahead_s: Variable | int, reads: str | None, plays: str | None) -> tuple[Task, Task]:
        look_up = bind(read, table, kinds, TIME, ahead_s).into(reading)
        publish = bind(play, reading, kinds, sizes, TIME, ahead_s).into(ports)
        return Task("read", look_up, when=reads, loops=True), Task("play", publish, when=plays)

    # What is written now shows at the end of the period.
    watching = Task("watch", bind(watch, reading, TIME, PERIOD).into(flags))
    return Component(
        name="faults",
        description="Plays a timetable of faults into a satellite's plant",
        period_s=TICK_S,
        parameters=tuple(table),
        outputs=ports,
        states=(*reading, *flags),
        start=tasks(0, None, None),
        tasks=(watching, *tasks(PERIOD, flags[0].name, flags[1].name)),
        fixed_period=False,
    )
