"""`cosim.export`: a scenario's FMUs and their wiring, for other tools."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from cosim.planning.planner import load_scenario, plan
from cosim.scenario import Scenario
from cosim.scenario.values import alternatives
from cosim.studies.export.bundle import PLATFORMS, export_system
from orbit.errors import InputError


@dataclass(frozen=True)
class Export:
    """The files that `cosim.export` wrote."""

    folder: Path
    fmus: Mapping[str, Path]
    """By component."""
    ssp: Path

    def __str__(self) -> str:
        return "\n".join(map(str, (*self.fmus.values(), self.ssp)))


def export(
    scenario: str | os.PathLike[str] | Scenario,
    *,
    out: str | os.PathLike[str],
    set: Mapping[str, Any] | None = None,
    fmi: Literal[2, 3, "2", "3"] = 2,
    build: Literal["native", "python"] = "native",
    platform: Literal["linux64", "win64", "darwin64", "all"] | None = None,
    standalone: bool = False,
    say: Callable[[str], None] | None = None,
) -> Export:
    """Write a scenario's FMUs, and system.ssp with their wiring, into the folder `out`.

    The options are those of `dragfree export`; `set` and `say` are as in `cosim.run`.
    """
    for option, value, choices in (
        ("fmi", str(fmi), ("2", "3")),
        ("build", build, ("native", "python")),
        ("platform", platform or "all", tuple(PLATFORMS)),
    ):
        if value not in choices:
            raise InputError(f'There is no {option} "{value}".\nFix: use {alternatives(choices)}.')
    loaded, folder = load_scenario(scenario, set), Path(out).expanduser()
    *fmus, ssp = export_system(
        plan(loaded).system,
        folder,
        title=loaded.name,
        duration_s=loaded["duration"],
        fmi=int(fmi),
        build=build,
        platform=platform,
        standalone=standalone,
        say=say,
    )
    return Export(folder, {path.stem: path for path in fmus}, ssp)
