"""The keys and the findings of a pair that survives a tumble and long outages."""

from collections.abc import Iterator

from cosim.scenario import Key, Scenario
from cosim.verdicts import Finding
from fmus.keys import variable_keys
from fmus.onboard.survival import BEYOND_AUTHORITY, BOUNDS, CAPTURE
from fmus.plant.equipment import GYRO, SUN_SENSOR

SWITCH = "gnc.survival"
KEYS = (
    Key(
        SWITCH,
        "Carry a gyro and Sun sensors, recover from a tumble, and coast through long outages",
        "flag",
        False,
    ),
    *variable_keys((*BOUNDS, *CAPTURE, *GYRO, *SUN_SENSOR)),
)


def findings(scenario: Scenario, *units: str) -> Iterator[Finding]:
    """Yield the report of a tumble that a unit cannot stop."""
    for unit in units if scenario[SWITCH] else ():
        yield Finding("the tumble is beyond the thrusters' authority", unit, BEYOND_AUTHORITY.name)
