"""The two ways in which dragfree refuses or stops, and the way it warns."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the fix."""


class BadValue(InputError):
    """A value that cannot be used. `cause` reads on from "<key> is <value>, "."""

    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(f"{cause}.\nFix: {fix}.")
        self.cause, self.fix = cause, fix


class RunError(RuntimeError):
    """A run broke. The message names the component, the cause and the simulated time."""


class DataWarning(UserWarning):
    """Input was usable only after a substitution, which the message names."""


def warn(message: str) -> None:
    """Give a `DataWarning`."""
    warnings.warn(message, DataWarning, stacklevel=3)


@contextlib.contextmanager
def gathering_warnings(texts: list[str]) -> Iterator[None]:
    """Add each `DataWarning` that `texts` lacks to it, whatever the caller's filters say.

    The filters still decide whether a warning is shown, raised or hidden.
    """
    filters, show, passed_on = list(warnings.filters), warnings.showwarning, set()

    def keep(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, DataWarning):
            show(message, category, *place, **more)
        elif (text := str(message)) not in passed_on:
            passed_on.add(text)
            if text not in texts:
                texts.append(text)
            with warnings.catch_warnings():
                warnings.filters, warnings.showwarning = list(filters), show
                warnings.warn_explicit(message, category, *place[:2])

    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = keep
        yield
