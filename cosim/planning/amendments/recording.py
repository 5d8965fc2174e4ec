"""`record.signals`: the outputs that a run stores."""

import dataclasses

from cosim.planning.plan import Plan
from cosim.planning.requirements import chosen_names
from cosim.scenario import Key, Scenario
from cosim.scenario.names import signal_spelling

KEYS = (
    Key(
        "record.signals",
        "Names or patterns of the outputs to record, such as sat?/thrust, in place of the usual "
        "ones; verdicts do not depend on it",
        "raw",
    ),
)


def amend(plan: Plan, scenario: Scenario) -> Plan:
    """Return the plan with the signals that the scenario asks for."""
    known = [f"{m.name}/{v.name}" for m in plan.system.members for v in m.model.outputs]
    known += [f"{r.member}/{r.port}" for r in plan.requirements if r.derived]
    names = chosen_names(
        scenario, "record.signals", known, "output of a component", signal_spelling
    )
    return plan if names is None else dataclasses.replace(plan, recorded=frozenset(names))
