"""What a mission is, and the keys and the optional devices that several missions share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from cosim.planning.world import World
from cosim.scenario import Key, Scenario
from cosim.verdicts import Finding, Observation, Requirement
from fmus.declaration import Component, Option
from fmus.devices.device import Device
from fmus.devices.magnetics import WITH_MAGNETOMETER, WITH_TORQUERS, Magnetometer, Torquers
from fmus.devices.modes import Modes
from fmus.devices.panels import Panels
from fmus.devices.thrusters import Thrusters, has_spare
from fmus.keys import variable_keys
from fmus.onboard import failures, unloading
from fmus.onboard.drag_free import CONTROLLERS, WEIGHTS
from fmus.ports import TICK_S
from gnc.allocation.failures import DOUBTED, SILENT, WEAK
from gnc.laws import hinf

TURNS = ("roll", "pitch", "yaw")
Options: TypeAlias = dict[str, Option]


@dataclass(frozen=True)
class Mission:
    """A spacecraft with its flight software and requirements, at one fidelity."""

    satellites: int
    devices: tuple[Device, ...]
    """The body, and all that a scenario can fit to it."""
    unit: Callable[..., Component]
    """Declares the GNC unit. It takes the option `laws`, and those of `unit_options`."""
    unit_options: Callable[[Scenario, Thrusters], Options]
    """Checks the unit's keys, and returns the build options that they choose."""
    requirements: Callable[[Scenario, World], Iterable[Requirement]]
    observations: Callable[[Scenario], Iterable[Observation]]
    keys: tuple[Key, ...] = ()
    """Its keys beside those of the world, the devices and the unit's parameters."""
    defaults: Mapping[str, object] = field(default_factory=dict)
    """Where its keys' defaults differ from those of the shared models."""
    settled: bool = False
    """Whether the residual of the 10 Hz loops stands in for them, as in mission mode."""
    has_modes: bool = True
    """Whether its unit can be in any other mode than science."""
    unjudged: tuple[str, ...] = ()
    """The requirements that the mission has at full fidelity, but not at this one."""


STRUCTURE = Panels(), Modes()
OPTIONAL = (
    Torquers(switches=(WITH_TORQUERS,)),
    Magnetometer(switches=(WITH_MAGNETOMETER, WITH_TORQUERS)),
    *STRUCTURE,
)
"""With these torquers comes the flight software `unloading`, which commands them."""

CONTROLLER = Key("gnc.controller", "The drag-free law", "choice", "emc", choices=tuple(CONTROLLERS))
_WEIGHT = "Bandwidth of the weight on the sensitivity"
_DELAY = "Delay from command to measurement that the design assumes"
_HINF = (
    Key("hinf.linear_bandwidth", _WEIGHT, "quantity", hinf.LINEAR_BANDWIDTH, "rad/s", 0.1, 10),
    Key("hinf.angular_bandwidth", _WEIGHT, "quantity", hinf.ANGULAR_BANDWIDTH, "rad/s", 0.1, 10),
    Key("hinf.delay", _DELAY, "quantity", hinf.DESIGN_DELAY_S, "s", 0.1, 1),
)
_FINDING = (
    "Find a failed thruster, and allocate among the rest; if not given, where there is a spare"
)
_WATCH = Key("monitors.thruster_failures", _FINDING, "flag")
_TUNED = variable_keys((*failures.THRESHOLDS, *WEIGHTS, *unloading.SETTINGS))
LOOP_KEYS = _WATCH, *_TUNED, CONTROLLER, *_HINF
"""Of a unit that has six drag-free loops and an allocation."""
_THRUSTER_STATUS = {
    DOUBTED: "is doubted: it answers the test tone weakly",
    WEAK: "is isolated: it has lost more than monitors.thruster_loss",
    SILENT: "is isolated: it does not answer, so it is off or stuck",
}


def loop_options(scenario: Scenario, thrusters: Thrusters) -> Options:
    """Return the build options of such a unit."""
    if scenario[_WATCH.name] and any(row["slot"] == "allocation" for row in scenario["law"]):
        cause = "needs the unit's own allocation, but a [[law]] takes its place"
        raise scenario.error(_WATCH.name, cause, "remove the one or the other")
    layout = {"thrusters": thrusters.count, "own_limits": thrusters.own_limits}
    return {"controller": scenario[CONTROLLER.name], **layout, "watching": _is_watching(scenario)}


def thruster_findings(scenario: Scenario, unit: str) -> Iterator[Finding]:
    """Yield a finding for each thruster that a unit may doubt or isolate."""
    for k in range(len(scenario["thrusters.positions"]) // 3 if _is_watching(scenario) else 0):
        for status, text in _THRUSTER_STATUS.items():
            said = f"thruster {k + 1} {text}"
            yield Finding(said, unit, failures.STATUS.name, status - 0.5, k, 60.0, status + 0.5)


def _is_watching(scenario: Scenario) -> bool:
    return has_spare(scenario) if scenario[_WATCH.name] is None else scenario[_WATCH.name]


def controller_parameters(scenario: Scenario) -> dict[str, tuple[float, ...]]:
    """Return the unit's parameters that take a synthesis, if the chosen law has any."""
    if scenario[CONTROLLER.name] != "hinf":
        return {}
    try:
        return hinf.filters(TICK_S, *(scenario[key.name] for key in _HINF))._asdict()
    except ValueError as error:
        cause = f"and the bandwidths allow no design: {error}"
        raise scenario.error("hinf.delay", cause, "lower the bandwidths") from None
