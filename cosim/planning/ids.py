"""The ids by which a user's requirement list knows the requirements of a scenario."""

from collections.abc import Iterator, Sequence

from cosim.planning.requirements import own_requirement
from cosim.planning.system import System
from cosim.scenario import Scenario
from cosim.scenario.values import nearest, quoted
from cosim.verdicts.requirement import Identity, is_named


def identities(
    scenario: Scenario, system: System, names: Sequence[str], on_request: Sequence[str]
) -> Iterator[Identity]:
    """Yield the ids that `verdict.ids` and each `[[requirement]]` give.

    `names` has the requirements that are not judged too, so that their ids stay unverified. Those
    `on_request` depend on an option of the run, and count only for a pattern that fits no other.
    """
    for pattern, given in (scenario["verdict.ids"] or {}).items():
        usual, others = (
            [name for name in group if is_named(name.casefold(), pattern.casefold())]
            for group in (names, on_request)
        )
        if not usual and not others:
            guess = nearest(pattern, names)
            fix = f'perhaps you mean "{guess}"' if guess else "correct or remove it"
            cause = f"has {quoted(pattern)}, which matches no requirement"
            raise scenario.error("verdict.ids", cause, fix)
        for name in usual or others:
            yield Identity(requirement=name, id=given, description="", parent="")
    for number, row in enumerate(scenario["requirement"], 1):
        if row["id"] or row["description"] or row["parent"]:
            name = own_requirement(scenario, system, number).name
            yield Identity(
                requirement=name,
                id=row["id"] or name,
                description=row["description"] or "",
                parent=row["parent"] or "",
            )
