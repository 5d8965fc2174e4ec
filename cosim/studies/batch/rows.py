"""The two records of a batch's runs: runs.csv, and the journal from which a batch resumes."""

import csv
import io
import itertools
import json
import os
from collections.abc import Iterable
from pathlib import Path

from cosim import migrations
from cosim.results.files import write_durably
from cosim.results.formats import JOURNAL, check_version, current, package_versions
from cosim.scenario import Key
from cosim.scenario.toml_text import toml_text
from cosim.scenario.values import printable, write_value
from cosim.studies.batch.job import Outcome
from orbit.errors import InputError

Settings = dict[str, float | str]
"""A run's values by column: numbers in SI units, or texts."""

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def as_cell(key: Key, value: object) -> float | str:
    """Return a key's value as a number in SI units, or else as text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if value is None:
        return "none"
    written = value if key.kind == "tables" else write_value(key, value)
    return written if isinstance(written, str) else toml_text(written)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table of results, whose numbers read back to the same bits."""
    lines = (map(_cell, row) for row in itertools.chain([header], rows))
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(lines)
    write_durably(path, text.getvalue().encode(errors="replace"), result=True)


def _cell(value: object) -> object:
    """Keep a spreadsheet from taking text for a formula, even one that splits at semicolons."""
    if not isinstance(value, str):
        return value
    parts = printable(value).split(";")
    return ";".join(f"'{p}" if p.lstrip(' "').startswith(_FORMULA_STARTS) else p for p in parts)


class Journal:
    """A line of JSON for each run, after one that says what the runs depend on."""

    def __init__(self, folder: Path, inputs: dict[str, str] | None = None) -> None:
        """Read the runs so far. To add more, give the `inputs`, which must not have changed."""
        self.path = current(folder / JOURNAL)
        self.first_versions = package_versions()
        """Of the packages with which the batch began."""
        self.outcomes: dict[int, Outcome] = {}
        self._inputs = inputs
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
        header = migrations.journal_header(entry)
        check_version(self.path, header["format_version"])
        self.first_versions = header["versions"]
        # Files are known by their content, so that the folder may move.
        now = (header["inputs"] if self._inputs is None else self._inputs).values()
        if changed := [name for name, was in header["inputs"].items() if was not in now]:
            raise InputError(
                f"{', '.join(changed)} changed since the runs in {self.path.parent} began, so "
                "they would not be comparable.\nFix: restore that, or give another --out."
            )

    def add(self, outcome: Outcome) -> None:
        """Record a run so that it outlasts a kill or a power cut."""
        header = {
            "format_version": migrations.FORMAT_VERSION,
            "versions": self.first_versions,
            "inputs": self._inputs,
        }
        entries = [header] * (not self._size) + [vars(outcome)]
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
