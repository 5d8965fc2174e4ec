"""The two records of a batch's runs: runs.csv, and the journal from which a batch resumes."""

import csv
import dataclasses
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from cosim import migrations
from cosim.results.files import write_durably
from cosim.results.formats import JOURNAL, check_version, current, package_versions
from cosim.scenario import Key
from cosim.scenario.toml_text import toml_text
from cosim.scenario.values import printable, write_value
from cosim.studies.batch.job import Outcome
from orbit.errors import InputError

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


@dataclass(frozen=True)
class Row:
    """A run's outcome, with its seed and what was drawn or varied for it, by column."""

    outcome: Outcome
    seed: int
    drawn: Mapping[str, float | str]


def as_cell(key: Key, value: object) -> float | str:
    """Return a key's value as a number in SI units, or else as text."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    written = (
        "none" if value is None else write_value(key, value) if key.kind != "tables" else value
    )
    return written if isinstance(written, str) else toml_text(written)


def requirement_columns(names: Iterable[str], parameters: Iterable[str]) -> dict[str, str]:
    """Return each requirement's column: its name, unless another column has that already."""
    taken = {"run", "seed", "verdict", "findings", "cause", *parameters}
    return {name: f"{name} (requirement)" if name in taken else name for name in names}


def as_csv(rows: Sequence[Row], columns: Mapping[str, str]) -> str:
    """Return the file's text, with the figures last. Numbers read back to the same bits."""
    figures = dict.fromkeys(name for row in rows for name in row.outcome.figures)
    drawn = dict.fromkeys(name for row in rows for name in row.drawn if name != "seed")
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    header = ["run", "seed", "verdict", *drawn, *columns.values(), "findings", "cause"]
    header += [f"{name} (figure)" if name in header else name for name in figures]
    writer.writerow(map(csv_cell, header))
    for row in rows:
        outcome = row.outcome
        values = [outcome.requirements.get(name, (None,))[0] for name in columns]
        cells = [outcome.run, row.seed, outcome.verdict, *map(row.drawn.get, drawn), *values]
        cells += [outcome.findings, outcome.cause, *map(outcome.figures.get, figures)]
        writer.writerow(map(csv_cell, cells))
    return text.getvalue()


def csv_cell(value: object) -> object:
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
        entries = [header] * (not self._size) + [dataclasses.asdict(outcome)]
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
