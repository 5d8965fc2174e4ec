"""The keys and the findings of a unit that watches its thrusters."""

from collections.abc import Iterator

from cosim.scenario import Key, Scenario
from cosim.verdicts import Finding
from fmus.keys import variable_keys
from fmus.onboard.failures import STATUS, THRESHOLDS
from gnc.allocation.failures import DOUBTED, SILENT, WEAK

_SWITCH = "monitors.thruster_failures"
KEYS = (
    Key(_SWITCH, "Find a failed thruster, and allocate among the rest", "flag", False),
    *variable_keys(THRESHOLDS),
)
_TEXTS = {
    DOUBTED: "is doubted: it answers the test tone weakly",
    WEAK: "is isolated: it has lost more than monitors.thruster_loss",
    SILENT: "is isolated: it does not answer, so it is off or stuck",
}


def watching(scenario: Scenario) -> bool:
    """Return whether the units watch their thrusters, or raise `InputError`."""
    if scenario[_SWITCH] and any(row["slot"] == "allocation" for row in scenario["law"]):
        cause = "needs the unit's own allocation, but a [[law]] takes its place"
        raise scenario.error(_SWITCH, cause, "remove the one or the other")
    return bool(scenario[_SWITCH])


def findings(scenario: Scenario, *units: str) -> Iterator[Finding]:
    """Yield each thruster's detection and isolation."""
    for unit in units if scenario[_SWITCH] else ():
        for k in range(len(scenario["thrusters.positions"]) // 3):
            for status, text in _TEXTS.items():
                said = f"thruster {k + 1} {text}"
                yield Finding(said, unit, STATUS.name, status - 0.5, k, 60.0, status + 0.5)
