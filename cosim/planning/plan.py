"""A plan: all that a run needs."""

from dataclasses import dataclass

from cosim.planning.system import System
from cosim.verdicts import Observation, Requirement
from cosim.verdicts.observations import Event
from cosim.verdicts.requirement import Identity
from orbit.time.timescales import Epoch


@dataclass(frozen=True)
class Plan:
    """All that a run needs. Making one checks the input and builds nothing."""

    system: System
    requirements: tuple[Requirement, ...]
    settled_s: float
    """The time from which requirements are judged."""
    epoch: Epoch
    observations: tuple[Observation, ...] = ()
    """Figures, findings and spectra to gather beside the verdicts."""
    events: tuple[Event, ...] = ()
    """What is known beforehand to happen, such as faults."""
    left_out: tuple[str, ...] = ()
    """The names of the mission's requirements that the scenario drops."""
    replaced: tuple[str, ...] = ()
    """And of those whose place one of its own takes."""
    recorded: frozenset[str] | None = None
    """The signals to store, if not the usual ones."""
    unjudged: tuple[str, ...] = ()
    """The names of the mission's requirements that this fidelity cannot judge."""
    ids: tuple[Identity, ...] = ()


def stability_name(owner: str, slot: str) -> str:
    """Name the requirement on the loops of a satellite's slot, or on those of the formation."""
    return "formation.stability" if slot == "formation" else f"{owner}.stability.{slot}"
