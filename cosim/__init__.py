"""Run drag-free satellite scenarios as systems of FMUs, and read their results.

result = cosim.run("nggm-inline", duration="1 h", set={"orbit.altitude": "400 km"})
"""

import importlib
from typing import TYPE_CHECKING, Any

from orbit.errors import DataWarning, InputError, RunError

if TYPE_CHECKING:
    from cosim.reports.analysis.result import Analysis
    from cosim.reports.batches.studies import Campaign, Sweep
    from cosim.reports.report import report
    from cosim.reports.result import Result, load
    from cosim.studies.analyse.api import analyse
    from cosim.studies.campaign.api import campaign
    from cosim.studies.export.api import Export, export
    from cosim.studies.propagate.api import Trajectory, propagate
    from cosim.studies.run import run
    from cosim.studies.side_by_side import Comparison, compare
    from cosim.studies.sweep.api import sweep
    from cosim.studies.tune.api import Tuning, tune

__all__ = [
    "Analysis",
    "Campaign",
    "Comparison",
    "DataWarning",
    "Export",
    "InputError",
    "Result",
    "RunError",
    "Sweep",
    "Trajectory",
    "Tuning",
    "analyse",
    "campaign",
    "compare",
    "export",
    "load",
    "propagate",
    "report",
    "run",
    "sweep",
    "tune",
]

# Imported on first use, so that `dragfree --help` and pytest's start pay for none of them.
_HOMES = {
    "Tuning": "cosim.studies.tune.api",
    "tune": "cosim.studies.tune.api",
    "Analysis": "cosim.reports.analysis.result",
    "analyse": "cosim.studies.analyse.api",
    "Campaign": "cosim.reports.batches.studies",
    "Sweep": "cosim.reports.batches.studies",
    "Export": "cosim.studies.export.api",
    "export": "cosim.studies.export.api",
    "campaign": "cosim.studies.campaign.api",
    "sweep": "cosim.studies.sweep.api",
    "report": "cosim.reports.report",
    "Comparison": "cosim.studies.side_by_side",
    "compare": "cosim.studies.side_by_side",
    "Result": "cosim.reports.result",
    "load": "cosim.reports.result",
    "run": "cosim.studies.run",
    "Trajectory": "cosim.studies.propagate.api",
    "propagate": "cosim.studies.propagate.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
