"""What an emulated processor adds to a plan: its meters, their figures, and a bound on its load."""

from cosim.planning.system import Member, System
from cosim.scenario import Key, Scenario
from cosim.verdicts import Figure, Requirement
from fmus.declaration import Component, Variable

METERED_EVERY = 10
"""The stack is measured once in so many ticks."""

KEYS = (
    Key(
        "processor.clock",
        "With an emulated --target, the clock that the estimate of its load assumes",
        "quantity",
        50e6,
        "Hz",
        1,
        usual_unit="MHz",
    ),
    Key(
        "processor.cycles_per_instruction",
        "And the mean cycles of an instruction, with waits for memory and the FPU",
        "quantity",
        3.0,
        "1",
        0.01,
    ),
    Key(
        "processor.load",
        "The share of its period that the worst tick may take, by that estimate",
        "quantity",
        0.5,
        "1",
        1e-9,
        1,
    ),
    Key(
        "processor.timeout",
        "How long any --target may stay silent",
        "quantity",
        10.0,
        "s",
        0.1,
        1e6,
    ),
    Key(
        "processor.baud_rate",
        "Of a --target that is a serial port",
        "quantity",
        115200.0,
        "1",
        50,
        1e8,
    ),
)

_SIZES = {
    "stack": "Bytes of stack used so far, with the server's",
    "memory": "Bytes of RAM for the unit's state, inputs and outputs",
    "code": "Bytes of code and constants, with the server's",
}
_METERS = Component(
    "processor",
    "The meters of an emulated processor",
    0.1,
    parameters=(Variable("instruction_time", "s", "The assumed time of one instruction"),),
    outputs=(
        Variable("instructions", "1", "Instructions of the last tick", record="mean"),
        Variable("load", "1", "Estimated share of its period that it took", record="mean"),
        Variable("executed", "1", "Instructions of all ticks so far"),
        *(Variable(name, "1", text, every=METERED_EVERY) for name, text in _SIZES.items()),
    ),
)


def load_name(unit: Member) -> str:
    """Name the requirement on the load of a GNC unit's processor."""
    return f"{unit.name}.processor_load"


def meters_of(system: System, scenario: Scenario) -> tuple[Member, Requirement, list[Figure]]:
    """Return the member that measures the first GNC unit's processor, its bound and figures."""
    unit = system.member("gnc", 1)
    name, clock_hz = f"processor{unit.satellite}", scenario["processor.clock"]
    if any(member.name == name for member in system.members):
        cause = f"has an FMU named {name}, which is the emulated processor's name"
        raise scenario.error("add", cause, "give it another name")
    cycles = scenario["processor.cycles_per_instruction"]
    timing = {"instruction_time": cycles / clock_hz}
    member = Member(name, _METERS, unit.period_s, timing, None, "processor", unit.satellite)
    limit = scenario["processor.load"]
    load = Requirement(
        load_name(unit), name, "load", None, "peak", limit, "1", None, (0.0, None), 0
    )
    mean, peak = f"{unit.name}.instructions_mean", f"{unit.name}.instructions_peak"
    estimate = (
        f"Worst tick, estimated at {clock_hz / 1e6:g} MHz and {cycles:g} cycles an instruction"
    )
    figures = [
        Figure(
            mean, "Instructions of a tick, mean", name, "executed", "rate", "1", scale=unit.period_s
        ),
        Figure(peak, "Instructions of the worst tick flown", name, "instructions", "peak", "1"),
        Figure(f"{unit.name}.tick_time", estimate, name, "load", "peak", "s", scale=unit.period_s),
        *(Figure(f"{unit.name}.{n}", text, name, n, "peak", "B") for n, text in _SIZES.items()),
    ]
    return member, load, figures
