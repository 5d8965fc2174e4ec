"""Only until the batches import this from `orbit.errors`."""

from orbit.errors import gathering_warnings

__all__ = ["gathering_warnings"]
