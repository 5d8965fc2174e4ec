"""Every mission and amendment, and the scenario keys that follow from them."""

import dataclasses
import functools

from cosim.planning import air, faults, requirements
from cosim.planning.amendments import budgets, hardware, recording
from cosim.planning.amendments.equipment import magnetics, outfit
from cosim.planning.laws import amendment as laws
from cosim.planning.missions import goce, goce_flown, layout, nggm, nggm_mission
from cosim.planning.plan import Amendment, Mission
from cosim.planning.user_fmus import attach
from cosim.scenario.keys import COMMON_KEYS, STUDY_KEYS, selecting_keys
from fmus.keys import Key, parameter_keys

MISSIONS = {
    ("nggm", "full"): Mission(nggm.KEYS, nggm.components, nggm.plan),
    ("goce", "full"): Mission(goce.KEYS, goce.components, goce.plan),
    ("goce-flown", "full"): Mission(
        goce_flown.KEYS, goce_flown.components, goce_flown.plan, goce_flown.lacks
    ),
    ("nggm", "mission"): Mission(nggm_mission.KEYS, nggm_mission.components, nggm_mission.plan),
}
"""By the scenario's `mission` and `fidelity`."""

AMENDMENTS = (
    Amendment(STUDY_KEYS),
    Amendment((), hardware.amend),
    Amendment((), outfit.amend),
    Amendment((), magnetics.amend),
    Amendment((), air.without_turbulence),
    Amendment(faults.KEYS, faults.amend),
    Amendment(laws.KEYS, laws.amend),
    Amendment(attach.KEYS, laws.fit_users_fmus),
    Amendment(requirements.KEYS, requirements.amend),
    Amendment((), budgets.amend),
    Amendment(recording.KEYS, recording.amend),
)
"""In the order in which they change a plan."""


@functools.cache
def keys(mission: str, fidelity: str) -> dict[str, Key]:
    """Return every key of a mission by name."""
    chosen = MISSIONS[mission, fidelity]
    common = (*COMMON_KEYS[:2], *selecting_keys(MISSIONS), *COMMON_KEYS[2:])
    found = {key.name: key for key in (*common, *chosen.keys)}
    further = (key for amendment in AMENDMENTS for key in amendment.keys)
    for key in (*parameter_keys(chosen.components()), *further):
        found.setdefault(key.name, key)
    if "spacecraft.dipole" in found and fidelity == "full":
        found |= {key.name: key for key in magnetics.KEYS if key.name not in found}
    if "spacecraft.mass" in found:
        found |= {key.name: key for key in outfit.keys(fidelity == "full", "laser.noise" in found)}
    for name in layout.NUMBERS_FOR_EACH.keys() & found.keys():
        found[name] = dataclasses.replace(found[name], each=layout.NUMBERS_FOR_EACH[name])
    return {name: key for name, key in found.items() if not chosen.lacks(name)}
