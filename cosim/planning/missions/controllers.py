"""The keys that choose and tune our three laws for the drag-free slot."""

from cosim.scenario import Key, Scenario
from fmus.declaration import Component
from fmus.keys import parameter_keys
from fmus.onboard.drag_free import CONTROLLERS, WEIGHTS
from fmus.ports import TICK_S
from gnc.laws import hinf

CHOICE = Key("gnc.controller", "The drag-free law", "choice", "emc", choices=tuple(CONTROLLERS))
_WEIGHT = "Of the sensitivity's weight"
_DELAY = "From command to measurement, as designed"
_HINF = (
    Key("hinf.linear_bandwidth", _WEIGHT, "quantity", hinf.LINEAR_BANDWIDTH, "rad/s", 0.1, 10),
    Key("hinf.angular_bandwidth", _WEIGHT, "quantity", hinf.ANGULAR_BANDWIDTH, "rad/s", 0.1, 10),
    Key("hinf.delay", _DELAY, "quantity", hinf.DESIGN_DELAY_S, "s", 0.1, 1),
)
KEYS = (*parameter_keys([Component("mpc", "", TICK_S, (WEIGHTS,))]), CHOICE, *_HINF)


def parameters(scenario: Scenario) -> dict[str, tuple[float, ...]]:
    """Return the unit's parameters that take a synthesis, if the chosen law has any."""
    if scenario[CHOICE.name] != "hinf":
        return {}
    try:
        return hinf.filters(TICK_S, *(scenario[key.name] for key in _HINF))._asdict()
    except ValueError as error:
        raise scenario.error(
            "hinf.delay", f"and the bandwidths allow no design: {error}", "lower the bandwidths"
        ) from None
