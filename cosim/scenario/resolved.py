"""A scenario with every key resolved."""

from typing import Any


class Scenario:
    """The value of every key."""

    def __getitem__(self, name: str) -> Any:
        raise NotImplementedError
