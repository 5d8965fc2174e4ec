"""Readers for the files that users bring."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from orbit.readers.orbits import StartState, start_states

__all__ = ["StartState", "start_states"]


def __getattr__(name: str) -> Any:
    # Reading a scenario needs only `text`, and should not wait for the orbit readers' imports.
    if name in __all__:
        from orbit.readers import orbits

        return getattr(orbits, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
