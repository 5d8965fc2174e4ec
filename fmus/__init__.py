"""One declaration per FMU, and the builders that turn a declaration into an FMU."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fmus.onboard.controller import Controller
    from fmus.onboard.python_law import Law

__all__ = ["Controller", "Law"]


def __getattr__(name: str) -> Any:
    # Imported on demand, since every FMU that runs in Python imports this package.
    if name == "Controller":
        from fmus.onboard.controller import Controller

        return Controller
    if name == "Law":
        from fmus.onboard.python_law import Law

        return Law
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
