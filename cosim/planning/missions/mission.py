"""What a mission is, and the keys and the optional devices that several missions share."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from cosim.planning.world import World
from cosim.scenario import Key, Scenario
from cosim.verdicts import Observation, Requirement
from fmus.declaration import Component, Option
from fmus.devices.device import Device
from fmus.devices.magnetics import WITH_MAGNETOMETER, WITH_TORQUERS, Magnetometer, Torquers
from fmus.devices.thrusters import Thrusters
from fmus.keys import variable_keys
from fmus.onboard import unloading
from fmus.onboard.drag_free import CONTROLLERS, WEIGHTS
from fmus.ports import TICK_S
from gnc.laws import hinf

TURNS = ("roll", "pitch", "yaw")


@dataclass(frozen=True)
class Mission:
    """A spacecraft with its flight software and requirements, at one fidelity."""

    satellites: int
    devices: tuple[Device, ...]
    """The body, and all that a scenario can fit to it."""
    unit: Callable[..., Component]
    """Declares the GNC unit. It takes the option `laws`, and those of `unit_options`."""
    unit_options: Callable[[Scenario, Thrusters], Mapping[str, Option]]
    """Checks the unit's keys, and returns the build options that they choose."""
    requirements: Callable[[Scenario, World], Iterable[Requirement]]
    observations: Callable[[Scenario], Iterable[Observation]]
    keys: tuple[Key, ...] = ()
    """Its keys beside those of the world, the devices and the unit's parameters."""
    defaults: Mapping[str, object] = field(default_factory=dict)
    """Where its keys' defaults differ from those of the shared models."""
    settled: bool = False
    """Whether the residual of the 10 Hz loops stands in for them, as in mission mode."""


OPTIONAL_MAGNETICS = (
    Torquers(switches=(WITH_TORQUERS,)),
    Magnetometer(switches=(WITH_MAGNETOMETER, WITH_TORQUERS)),
)
"""With these torquers comes the flight software `unloading`, which commands them."""
UNLOADING_KEYS = variable_keys(unloading.SETTINGS)

CONTROLLER = Key("gnc.controller", "The drag-free law", "choice", "emc", choices=tuple(CONTROLLERS))
_WEIGHT = "Of the sensitivity's weight"
_DELAY = "From command to measurement, as designed"
_HINF = (
    Key("hinf.linear_bandwidth", _WEIGHT, "quantity", hinf.LINEAR_BANDWIDTH, "rad/s", 0.1, 10),
    Key("hinf.angular_bandwidth", _WEIGHT, "quantity", hinf.ANGULAR_BANDWIDTH, "rad/s", 0.1, 10),
    Key("hinf.delay", _DELAY, "quantity", hinf.DESIGN_DELAY_S, "s", 0.1, 1),
)
CONTROLLER_KEYS = (*variable_keys(WEIGHTS), CONTROLLER, *_HINF)


def controller_parameters(scenario: Scenario) -> dict[str, tuple[float, ...]]:
    """Return the unit's parameters that take a synthesis, if the chosen law has any."""
    if scenario[CONTROLLER.name] != "hinf":
        return {}
    try:
        return hinf.filters(TICK_S, *(scenario[key.name] for key in _HINF))._asdict()
    except ValueError as error:
        raise scenario.error(
            "hinf.delay", f"and the bandwidths allow no design: {error}", "lower the bandwidths"
        ) from None
