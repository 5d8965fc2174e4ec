"""The record of finished runs, from which a killed batch resumes."""

import dataclasses
import json
import os
from importlib.metadata import version
from pathlib import Path

from cosim.results.files import write_durably
from cosim.results.formats import JOURNAL, current
from cosim.studies.batch.job import Outcome
from orbit.errors import InputError

_VERSION = "The version of dragfree"


class Journal:
    """A line of JSON for each run, after one that says what the runs depend on."""

    def __init__(self, folder: Path, inputs: dict[str, str]) -> None:
        self.path = current(folder / JOURNAL)
        self.first_version = version("dragfree")
        """That of the dragfree which began the batch."""
        self.outcomes: dict[int, Outcome] = {}
        self._inputs = {_VERSION: self.first_version, **inputs}
        # A kill can cut the last line short. That run is flown again.
        *lines, _ = (self.path.read_bytes() if self.path.exists() else b"").split(b"\n")
        self._size = sum(len(line) + 1 for line in lines)
        for number, line in enumerate(lines, 1):
            try:
                self._read(json.loads(line), first=number == 1)
            except InputError:
                raise
            except (ValueError, TypeError, KeyError, AttributeError):
                raise InputError(
                    f"{self.path}:{number}: this line is damaged.\n"
                    "Fix: delete it, and its run is flown again; or give another --out."
                ) from None

    def _read(self, entry: dict, first: bool) -> None:
        if not first:
            self.outcomes[entry["run"]] = Outcome(**entry)
            return
        inputs = dict(entry["inputs"])
        self.first_version = inputs.pop(_VERSION, self.first_version)
        if changed := [name for name, was in inputs.items() if self._inputs.get(name) != was]:
            raise InputError(
                f"{', '.join(changed)} changed since the runs in {self.path.parent} began, so "
                "they would not be comparable.\nFix: restore that, or give another --out."
            )

    def add(self, outcome: Outcome) -> None:
        """Record a run so that it outlasts a kill or a power cut."""
        entries = [] if self._size else [{"inputs": self._inputs}]
        entries.append(dataclasses.asdict(outcome))
        data = "".join(f"{json.dumps(entry)}\n" for entry in entries).encode()
        try:
            with self.path.open("ab") as file:
                file.truncate(self._size)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except PermissionError:
            # Another program has it open, so the journal goes on in a copy.
            own, before = self.path.with_name(JOURNAL), self.path.read_bytes()[: self._size]
            write_durably(own, before, data, result=True)
            self.path = current(own)
        self._size += len(data)
        self.outcomes[outcome.run] = outcome
