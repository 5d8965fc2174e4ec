"""Every mission, and the scenario keys that follow from it."""

import dataclasses
import functools
from collections.abc import Iterator

from cosim.planning import faults, processor, requirements, world
from cosim.planning.laws import tables as laws
from cosim.planning.missions import goce, nggm
from cosim.planning.user_fmus import attach
from cosim.scenario.keys import COMMON_KEYS, STUDY_KEYS, selecting_keys
from fmus.devices.device import FaultInput, NoiseCurve, Part
from fmus.keys import Key, parameter_keys
from fmus.plant.mission_mode import settled_keys

MISSIONS = {
    ("nggm", "full"): nggm.FULL,
    ("goce", "full"): goce.DESIGNED,
    ("goce-flown", "full"): goce.FLOWN,
    ("nggm", "mission"): nggm.SETTLED,
}
"""By the scenario's `mission` and `fidelity`."""


@functools.cache
def keys(mission: str, fidelity: str) -> dict[str, Key]:
    """Return every key of a mission by name. The first declaration of a name counts."""
    chosen, found = MISSIONS[mission, fidelity], dict[str, Key]()
    of_devices = (key for device in chosen.devices for key in device.scenario_keys())
    for key in (
        *(*COMMON_KEYS[:2], *selecting_keys(MISSIONS), *COMMON_KEYS[2:]),
        *(world.KEYS if chosen.satellites == 2 else world.SINGLE_KEYS),
        *(settled_keys() if chosen.settled else of_devices),
        *(*chosen.keys, *parameter_keys([chosen.unit()])),
        *(*STUDY_KEYS, faults.KEY, *laws.KEYS, *attach.KEYS, *requirements.KEYS),
        *processor.KEYS,
    ):
        default = chosen.defaults.get(key.name, key.default)
        found.setdefault(key.name, dataclasses.replace(key, default=default))
    return found


def fault_inputs() -> tuple[FaultInput, ...]:
    """Return the fault inputs of every device that a mission can carry."""
    return tuple(dict.fromkeys(each for part in _parts() for each in part.faults))


def noise_curves() -> dict[str, NoiseCurve]:
    """Return the noise curves of every device that a mission can carry, by key."""
    return {curve.key.name: curve for part in _parts() for curve in part.curves}


def _parts() -> Iterator[Part]:
    return (device.part for mission in MISSIONS.values() for device in mission.devices)
