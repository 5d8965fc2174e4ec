"""Only until the campaign imports these from the package."""

from cosim.planning.dispersion import draw, read_dispersion, scenario_of_run

__all__ = ["draw", "read_dispersion", "scenario_of_run"]
