"""The copy of each law that a results folder keeps, so that it can be flown again as it was."""

import dataclasses
import hashlib
from pathlib import Path, PurePath, PurePosixPath

from cosim.scenario import Scenario
from orbit.errors import InputError

LAWS = "laws"


def law_copies(scenario: Scenario) -> dict[Path, str]:
    """Return where each law's file goes in a results folder. The place follows its content."""
    places = {}
    for path in (row["file"] for row in scenario.get("law", ())):
        try:
            with path.open("rb") as file:
                content = hashlib.file_digest(file, "sha256").hexdigest()[:12]
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}.\nFix: make the file readable.") from None
        places[path] = f"{LAWS}/{content}/{path.name}"
    return places


def on_copies(scenario: Scenario, folder: PurePath) -> Scenario:
    """Return the scenario with the copies in a results folder as its laws."""
    if not (places := law_copies(scenario)):
        return scenario
    rows = tuple({**row, "file": folder / places[row["file"]]} for row in scenario["law"])
    return dataclasses.replace(scenario, settings={**scenario, "law": rows})


def stored_toml(scenario: Scenario, way_up: str = ".") -> str:
    """Return the scenario as a results folder has it. `way_up` leads from the file to there."""
    return on_copies(scenario, PurePosixPath(way_up)).to_toml()
