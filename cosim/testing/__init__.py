"""What the pytest fixture `dragfree_run` is and returns, for type annotations."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from cosim.testing.runs import CheckedRun as CheckedRun
    from cosim.testing.runs import SharedRuns as SharedRuns

CHECKED, ID = "dragfree.checked", "dragfree.id"
"""The properties of a test that carry its evidence to the verification matrix."""

# Imported on first use, since pytest loads the plugin in this package at every start.
__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"runs": ["CheckedRun", "SharedRuns"]}
)
