"""Reading a scenario's lists of tables, such as `[[fault]]`, with all their problems at once."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from cosim.scenario import Scenario
from orbit.errors import InputError

Given = TypeVar("Given")
Found = TypeVar("Found")


class Row(dict[str, Any]):
    """The fields of one table of a list, which is counted from 1."""

    def __init__(self, scenario: Scenario, name: str, number: int) -> None:
        super().__init__(scenario[name][number - 1])
        self.scenario, self._place = scenario, f"{name}.{number}"

    def given(self, field: str, otherwise: float) -> float:
        """Return a field that has no default, or this value."""
        return otherwise if self[field] is None else self[field]

    def error(self, field: str, cause: str, fix: str) -> InputError:
        """Return the refusal of a field."""
        return self.scenario.error(f"{self._place}.{field}", cause, fix)


def rows(scenario: Scenario, name: str) -> list[Row]:
    """Return the tables of a list."""
    return [Row(scenario, name, number) for number in range(1, len(scenario[name]) + 1)]


def read_each(read: Callable[[Given], Found], entries: Iterable[Given]) -> list[Found]:
    """Return what is read from each entry, or raise one `InputError` with the first 30 problems."""
    found, problems = [], []
    for entry in entries:
        try:
            found.append(read(entry))
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems[:30]))
    return found
