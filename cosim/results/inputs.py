"""Keep a scenario in a folder of results, with copies of its input files."""

import dataclasses
from pathlib import Path

from cosim.results.files import write_durably
from cosim.results.formats import SCENARIO
from cosim.scenario import Scenario
from cosim.scenario.toml_text import flatten, toml_text
from cosim.scenario.values import file_hash

INPUTS = "inputs"
LARGEST_COPY_BYTES = 100_000_000


def with_copies(scenario: Scenario, folder: Path) -> Scenario:
    """Copy the input files into a folder, and return the scenario that names the copies.

    A copy lies at `inputs/HASH/NAME`, so that files of equal names stay apart and copying twice
    changes nothing. A file that is too large stays where it is, and its hash is kept.
    """
    copies, hashes = {}, dict(scenario.hashes)
    for path in sorted(scenario.files() - hashes.keys()):
        digest = file_hash(path)
        if path.stat().st_size > LARGEST_COPY_BYTES:
            hashes[path] = digest
            continue
        copies[path] = copy = folder.resolve() / INPUTS / digest[:12] / path.name
        if not copy.exists() or file_hash(copy) != digest:
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_durably(copy, path.read_bytes())
    return dataclasses.replace(scenario.with_files(lambda p: copies.get(p, p)), hashes=hashes)


def store_scenario(scenario: Scenario, folder: Path) -> Scenario:
    """Return the scenario `with_copies`, and write it to the folder unless that has one."""
    stored = with_copies(scenario, folder)
    if not (folder / SCENARIO).exists():
        write_durably(folder / SCENARIO, stored.to_toml(folder).encode())
    return stored


def differences(stored: Scenario, other: Scenario) -> list[str]:
    """Return a line for each key that `other` changes in a stored scenario.

    Files are compared by content. A copy counts with the content that it had when it was made.
    """

    def label(path: Path, is_stored: bool) -> str:
        is_copy = is_stored and path.parent.parent.name == INPUTS
        return f"{path.name} (SHA-256 {path.parent.name if is_copy else file_hash(path)[:12]})"

    def texts(scenario: Scenario, is_stored: bool) -> dict[str, str]:
        written = scenario.with_files(lambda path: label(path, is_stored)).written()
        return {name: toml_text(value) for name, value in flatten(written).items()}

    before, now = texts(stored, is_stored=True), texts(other, is_stored=False)
    return [
        f"{name} was {before.get(name, 'not set')} and is now {now.get(name, 'not set')}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]
