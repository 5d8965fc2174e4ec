"""What the pytest fixture `dragfree_run` is and returns, for type annotations."""

from cosim.testing.assertions import CheckedRun
from cosim.testing.sharing import SharedRuns

__all__ = ["CheckedRun", "SharedRuns"]
