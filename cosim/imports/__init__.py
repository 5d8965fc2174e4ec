"""Other people's FMUs and Python controllers, put into a mission's system."""

from cosim.imports.keys import with_replacements

__all__ = ["with_replacements"]
