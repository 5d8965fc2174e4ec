"""The scenario tables `[[replace]]`, `[[add]]` and `[[wire]]`."""

import dataclasses

from cosim.planning.plan import Plan
from cosim.planning.system import DEFAULT_TIMEOUT_S
from cosim.scenario import Key, Scenario


def _fmu_table(table: str, description: str, *, name: str, file: str) -> Key:
    fields = (
        Key("name", name, "text", required=True),
        Key("file", file, "path", required=True),
        Key("period", "Time between its steps, a whole number of ticks", unit="s", minimum=1e-6),
        Key("ports", "For each port, the FMU's variable, a list of them, or false for none", "raw"),
        Key("parameters", "Start values, by the names that the file gives them", "raw"),
        Key(
            "interface",
            "Which of the FMU's to use; if not given, co-simulation where it has that",
            "choice",
            choices=("co-simulation", "model-exchange"),
        ),
    )
    return Key(table, description, "tables", fields=fields)


_TABLES = (
    _fmu_table(
        "replace",
        "Components whose work an FMU or a Python controller of your own does",
        name="The component, such as gnc1",
        file="An FMI 2 or 3 FMU, or a .py file",
    ),
    _fmu_table(
        "add",
        "Further FMUs and tables of signals, which [[wire]] connects",
        name="A name for the new component",
        file="An FMI 2 or 3 FMU, or a .csv file with the column time_s",
    ),
    Key(
        "wire",
        "Further connections. One to an input that is already fed takes the old one's place",
        "tables",
        fields=(
            Key("from", "An output, such as gnc1.thrust_command", "text", required=True),
            Key("to", "An input, such as sat1.thrust_command", "text", required=True),
        ),
    ),
)
_TIMEOUT = Key(
    "supervision.timeout",
    "Wall time after which a call of a user's FMU counts as a hang, and breaks the run",
    default=DEFAULT_TIMEOUT_S,
    unit="s",
    minimum=0.1,
)
KEYS = (*_TABLES, _TIMEOUT)


def amend(plan: Plan, scenario: Scenario) -> Plan:
    """Return the plan with the user's parts in its system."""
    if not any(scenario[key.name] for key in _TABLES):
        return plan
    from cosim.planning.user_fmus.attach import refit

    judged = {(requirement.member, requirement.port) for requirement in plan.requirements}
    system = refit(plan.system, scenario, judged)
    outputs = {(member.name, p.name) for member in system.members for p in member.model.outputs}
    observations = tuple(o for o in plan.observations if (o.member, o.port) in outputs)
    return dataclasses.replace(plan, system=system, observations=observations)
