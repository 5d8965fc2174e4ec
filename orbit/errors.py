"""The two ways in which dragfree refuses or stops, and the way it warns."""


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the fix."""


class RunError(RuntimeError):
    """A run broke. The message names the component, the cause and the simulated time."""


class DataWarning(UserWarning):
    """Input was usable only after a substitution, which the message names."""
