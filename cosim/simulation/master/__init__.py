"""The multi-rate master: it steps a system of FMUs and streams the probed outputs in chunks."""

from cosim.simulation.master.base import Breakdown, Master
from cosim.simulation.master.opening import OpenMaster, open_master
from cosim.simulation.master.supervision.master import Abandoned

__all__ = ["Abandoned", "Breakdown", "Master", "OpenMaster", "open_master"]
