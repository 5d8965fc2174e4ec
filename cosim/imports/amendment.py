"""Apply a scenario's `[[replace]]`, `[[add]]` and `[[wire]]` tables to its plan."""

import dataclasses
from typing import TYPE_CHECKING

from cosim.imports.keys import KEYS
from cosim.scenario import Scenario

if TYPE_CHECKING:
    from cosim.missions import Plan

__all__ = ["KEYS", "amend"]


def amend(plan: "Plan", scenario: Scenario) -> "Plan":
    """Return the plan with the user's parts in its system."""
    if not any(scenario[key.name] for key in KEYS):
        return plan
    from cosim.imports.refit import refit

    judged = {(requirement.member, requirement.port) for requirement in plan.requirements}
    return dataclasses.replace(plan, system=refit(plan.system, scenario, judged))
