"""The ids by which a user's requirement list knows the requirements of a scenario."""

from collections.abc import Iterator, Sequence

from cosim.planning.requirements import names_matching, own_requirement
from cosim.planning.system import System
from cosim.scenario import Scenario
from cosim.verdicts.requirement import Identity


def identities(
    scenario: Scenario, system: System, names: Sequence[str], on_request: Sequence[str]
) -> Iterator[Identity]:
    """Yield the ids that `verdict.ids` and each `[[requirement]]` give.

    `names` has the requirements that are not judged too, so that their ids stay unverified. Those
    `on_request` depend on an option of the run, and count only for a pattern that fits no other.
    """
    known = dict.fromkeys([*names, *on_request])
    for pattern, given in (scenario["verdict.ids"] or {}).items():
        found = names_matching(scenario, "verdict.ids", pattern, known, "requirement")
        for name in [each for each in found if each in names] or found:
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
