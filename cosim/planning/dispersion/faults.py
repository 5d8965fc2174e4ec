"""Only until the campaign imports this from the package."""

from cosim.planning.dispersion import counterpart

__all__ = ["counterpart"]
