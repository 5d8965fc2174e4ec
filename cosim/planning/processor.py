"""What an emulated processor adds to a plan: its meters, their figures, and a bound on its load."""

from cosim.planning.system import Member, System
from cosim.scenario import Key, Scenario
from cosim.verdicts import Figure, Requirement
from fmus.declaration import Component, Variable

METERED_EVERY = 10
"""The stack is measured once in so many ticks."""
_CLOCK = "With an emulated --target, the clock that the estimate of its load assumes"
_CYCLES = "And the mean cycles of an instruction, with waits for memory and the FPU"
_SHARE = "The share of its period that the worst tick may take, by that estimate"
_SILENCE, _SERIAL = "How long any --target may stay silent", "Of a --target that is a serial port"
KEYS = (
    Key("processor.clock", _CLOCK, "quantity", 50e6, "Hz", 1, usual_unit="MHz"),
    Key("processor.cycles_per_instruction", _CYCLES, "quantity", 3.0, "1", 0.01),
    Key("processor.load", _SHARE, "quantity", 0.5, "1", 1e-9, 1),
    Key("processor.timeout", _SILENCE, "quantity", 10.0, "s", 0.1, 1e6),
    Key("processor.baud_rate", _SERIAL, "quantity", 115200.0, "1", 50, 1e8),
)
_SIZES = {
    "stack": "Bytes of stack used so far, with the server's",
    "memory": "Bytes of RAM for the unit's state, inputs and outputs",
    "code": "Bytes of code and constants, with the server's",
}
_TIMING = Variable("instruction_time", "s", "The assumed time of one instruction")
_READINGS = (
    Variable("instructions", "1", "Instructions of the last tick", record="mean"),
    Variable("load", "1", "Estimated share of its period that it took", record="mean"),
    Variable("executed", "1", "Instructions of all ticks so far"),
    *(Variable(name, "1", text, every=METERED_EVERY) for name, text in _SIZES.items()),
)
_METERS = Component(
    "processor", "The meters of an emulated processor", 0.1, (_TIMING,), outputs=_READINGS
)


def load_name(unit: Member) -> str:
    """Name the requirement on the load of a GNC unit's processor."""
    return f"{unit.name}.processor_load"


def meters_of(system: System, scenario: Scenario) -> tuple[Member, Requirement, list[Figure]]:
    """Return the member that measures the first GNC unit's processor, its bound and figures."""
    unit, name, clock_hz = system.member("gnc", 1), "processor1", scenario["processor.clock"]
    if any(member.name == name for member in system.members):
        cause = f"has an FMU named {name}, which is the emulated processor's name"
        raise scenario.error("add", cause, "give it another name")
    cycles, limit = scenario["processor.cycles_per_instruction"], scenario["processor.load"]
    gnc, tick_s = unit.name, unit.period_s
    member = Member(name, _METERS, tick_s, {_TIMING.name: cycles / clock_hz}, None, "processor", 1)
    signal, whole_run = (load_name(unit), name, "load", None), (0.0, None)
    load = Requirement(*signal, "peak", limit, "1", window=whole_run)
    worst = f"Worst tick, estimated at {clock_hz / 1e6:g} MHz and {cycles:g} cycles an instruction"
    mean, peak = "Instructions of a tick, mean", "Instructions of the worst tick flown"
    figures = [
        Figure(f"{gnc}.instructions_mean", mean, name, "executed", "rate", "1", scale=tick_s),
        Figure(f"{gnc}.instructions_peak", peak, name, "instructions", "peak", "1"),
        Figure(f"{gnc}.tick_time", worst, name, "load", "peak", "s", scale=tick_s),
        *(Figure(f"{gnc}.{n}", text, name, n, "peak", "B") for n, text in _SIZES.items()),
    ]
    return member, load, figures
