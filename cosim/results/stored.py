"""The model that all stored results share, and that of one run.

Each kind of result is a folder that one JSON file, its summary, marks and describes. The file's
entries are typed here as they are in today's format; `cosim.migrations` brings older ones to it.
"""

import abc
import bisect
import contextlib
import dataclasses
import difflib
import functools
import json
import numbers
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, NotRequired, TypedDict, TypeVar

import h5py

from cosim import migrations
from cosim.planning.system import Role
from cosim.results import formats, series
from cosim.results.formats import DIGEST, SIGNALS, Status, check_version, current, damaged
from cosim.results.series import FEWEST_ROWS_FOR_A_SPECTRUM, Envelope, Frame, Signal, Spectrum
from cosim.scenario.names import find_signal
from cosim.verdicts.observations import Event, Measured
from cosim.verdicts.requirement import Identity, Outcome, Tone, Verdict
from fmus.toolchain.cache import NO_LOCKS
from orbit.errors import InputError

if TYPE_CHECKING:
    import xarray

Record = TypeVar("Record", Verdict, Measured, Event)
Named = TypeVar("Named", bound=Verdict | Measured)


class UnknownNameError(InputError, KeyError):
    """A run has no such signal or requirement."""

    __str__ = InputError.__str__


class ByName(dict[str, Named]):
    """Verdicts or figures. A wrong name is answered with the nearest right one."""

    def __init__(self, kind: str, attribute: str, records: Iterable[Named]) -> None:
        super().__init__((record.name, record) for record in records)
        self._kind, self._attribute = kind, attribute

    def __missing__(self, name: str) -> NoReturn:
        raise _unknown(self._kind, str(name), self, f"result.{self._attribute}")

    def to_pandas(self) -> Frame:
        """Return a row for each, by name, with its unit in the column `unit`."""
        rows = [
            dataclasses.asdict(one) | ({"margin": one.margin} if isinstance(one, Verdict) else {})
            for one in self.values()
        ]
        frame = series.as_frame(rows, by="name", columns=None if rows else ["name"])
        return frame.astype(dict.fromkeys({"value", "margin"} & set(frame), float))

    def to_xarray(self) -> "xarray.Dataset":
        """Return the same along the dimension `name`."""
        return self.to_pandas().to_xarray()


class Summary(TypedDict):
    """The entries that the summary of every kind of result has."""

    format_version: int
    name: str
    warnings: list[str]
    versions: dict[str, str]
    ids: NotRequired[list[Identity]]
    """The ids that the scenario gave its requirements, for `cosim.verify`."""


class MemberEntry(TypedDict):
    """One FMU of a run."""

    name: str
    role: Role
    satellite: int | None
    period_s: float
    model: str
    outputs: list[str]
    """All of them, whether or not they were recorded."""


class SystemEntry(TypedDict):
    """The FMUs of a run. Each wire has a `source`, an `output`, a `target` and an `input`."""

    members: list[MemberEntry]
    wires: list[dict[str, str]]


class JudgedSummary(Summary):
    """Also the names of the mission's requirements that the scenario dropped or replaced,
    and of those that its fidelity does not judge.
    """

    seed: int
    left_out: list[str]
    replaced: list[str]
    unjudged: list[str]


class RunSummary(JudgedSummary):
    """summary.json. Its lists hold the fields of each `Verdict`, `Measured` and `Event`."""

    status: Status
    cause: str | None
    verdict: Outcome
    epoch: str
    duration_s: float
    simulated_s: float
    settled_s: float
    record_step_s: float
    build: str
    master: str
    target: NotRequired[str]
    requirements: list[dict[str, Any]]
    figures: list[dict[str, Any]]
    events: list[dict[str, Any]]
    system: SystemEntry


def new_summary(name: str, warnings: Iterable[str] = ()) -> Summary:
    """Return the entries with which every summary starts."""
    return {
        "format_version": migrations.FORMAT_VERSION,
        "name": name,
        "warnings": list(dict.fromkeys(warnings)),
        "versions": formats.package_versions(),
    }


class Stored(abc.ABC):
    """A folder of results. A kind names its summary's file and type, and unpacks the summary."""

    summary_name: ClassVar[str]
    summary_type: ClassVar[type[Summary]]
    summary: Summary
    folder: Path
    verdict: Outcome
    """The worst of all that was judged."""
    status: Status = "finished"

    def __init__(self, source: str | os.PathLike[str] | Summary, strict: bool = True) -> None:
        """Open a folder, or take a summary that is not stored, and whose `folder` is then None."""
        self.strict, self.folder = strict, None  # type: ignore[assignment]
        try:
            self.summary = source if isinstance(source, dict) else self._read(Path(source))
            self.name, self.warnings = self.summary["name"], list(self.summary["warnings"])
            self._unpack()
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise damaged(self.folder / self.summary_name, f"bad entry: {error}") from None

    def _read(self, folder: Path) -> Summary:
        self.folder = folder.absolute()
        if not (path := current(self.folder / self.summary_name)).is_file():
            raise no_results(folder, self.summary_name)
        try:
            content = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise damaged(path, str(error)) from None
        check_version(path, content.get("format_version") if isinstance(content, dict) else None)
        summary = migrations.stored_summary(self.summary_name, content)
        if missing := self.summary_type.__required_keys__ - summary.keys():  # type: ignore[attr-defined]
            raise damaged(path, f"it lacks {', '.join(sorted(missing))}")
        return summary

    @abc.abstractmethod
    def _unpack(self) -> None:
        """Set `verdict`, and the kind's own attributes, from the summary."""

    @property
    def passed(self) -> bool:
        """Whether the work reached its end, and everything that it judged is `pass`."""
        return self.verdict == "pass"

    @property
    def exit_status(self) -> int:
        """What the command exits with: 0 if all passed, 3 if a run broke, and else 1.

        A result that is not `strict` gives 0 for `undecided` too.
        """
        refused = self.verdict != "pass" if self.strict else self.verdict == "fail"
        return {"broken": 3, "interrupted": 130}.get(self.status, int(refused))


class StoredRun(Stored):
    """All that a run's folder holds. `cosim.Result` adds the plots and exports for users."""

    summary_name, summary_type = formats.SUMMARY, RunSummary
    summary: RunSummary

    def _unpack(self) -> None:
        self.verdict, self.status = self.summary["verdict"], self.summary["status"]
        verdicts, figures = self.summary["requirements"], self.summary["figures"]
        self.verdicts = ByName("requirement", "verdicts", _records(Verdict, verdicts))
        self.figures = ByName("figure", "figures", _records(Measured, figures))
        self.events = _records(Event, self.summary["events"])
        # Refuse a damaged file now, and not on its first use.
        for name in (SIGNALS, DIGEST):
            if (self.folder / name).exists():
                with self._open(name):
                    pass

    @property
    def origin(self) -> str:
        """Where the signals came from, in a few words."""
        master, seed = self.summary["master"], f"seed {self.summary['seed']}"
        given = {formats.FROM_DATA: "given data", formats.FROM_A_HOST: f"a host's plant, {seed}"}
        return given.get(master, seed)

    @property
    def waits_to_settle(self) -> bool:
        """Whether any requirement is judged from `verdict.settle` on."""
        return any(v.window_s[0] == self.summary["settled_s"] for v in self.verdicts.values())

    def members(self, role: Role) -> list[str]:
        """Return the names of the FMUs that had a role, in the order of their satellites."""
        return [each["name"] for each in self.summary["system"]["members"] if each["role"] == role]

    @functools.cached_property
    def signals(self) -> tuple[str, ...]:
        """The names of the recorded signals, such as `sat1/thrust`."""
        with self._open(SIGNALS) as file:
            return tuple(f"{m}/{port}" for m in file for port in file[m] if port != "time")

    @functools.cached_property
    def digested(self) -> dict[str, str]:
        """The description of each signal that has an envelope: recorded ones, and judged ones."""
        with self._open(DIGEST) as file:
            members = file.get("envelopes", {})
            found = {
                f"{member}/{port}": group.attrs.get("description")
                for member in members
                for port, group in members[member].items()
            }
        return migrations.envelope_descriptions(found, lambda n: self.signal(n, end=0).description)

    def __contains__(self, name: str) -> bool:
        return find_signal(name, self.signals) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.signals)

    def __getitem__(self, name: str) -> Signal:
        return self.signal(name)

    def signal(
        self,
        name: str,
        start: float | str | None = None,
        end: float | str | None = None,
        every: int = 1,
    ) -> Signal:
        """Read a signal, or each `every`-th row of it from `start` to `end`: seconds, or "2 h"."""
        name = self._known(name)
        if not isinstance(every, numbers.Integral) or every < 1:
            raise InputError(f"every is {every!r}.\nFix: give a count of rows, such as 10.")
        with self._open(SIGNALS) as file:
            data = file[name]
            time = data.parent["time"]
            first = 0 if start is None else bisect.bisect_left(time, series.seconds(start))
            stop = len(time) if end is None else bisect.bisect_right(time, series.seconds(end))
            rows = slice(first, max(stop, first), every)
            return Signal(
                name, time[rows], data[rows], data.attrs["unit"], data.attrs["description"]
            )

    def spectrum(self, name: str) -> Spectrum:
        """Return a signal's spectrum after settling, or over the whole of a shorter run.

        That of a judged signal was estimated during the run, from every value. Any other comes
        from the recorded rows.
        """
        name = self._known(name, self.digested)
        if stored := self._stored_spectrum(f"spectra/{name}", name):
            return stored
        settled = self.signal(name, start=self.summary["settled_s"])
        enough = len(settled) >= 10 * FEWEST_ROWS_FOR_A_SPECTRUM
        return (settled if enough else self.signal(name)).spectrum()

    def judged(self, requirement: str) -> Spectrum | None:
        """Return the bins that a spectral requirement held to its bound, if there were any."""
        number = list(self.verdicts).index(self.verdicts[requirement].name)
        return self._stored_spectrum(f"judged/{number}", requirement)

    def envelope(self, name: str) -> Envelope:
        """Return a signal's extremes in at most 2000 spans of time, from before it was averaged."""
        name = self._known(name, self.digested)
        with self._open(DIGEST) as file:
            group = file[f"envelopes/{name}"]
            arrays, unit = {key: dataset[:] for key, dataset in group.items()}, group.attrs["unit"]
        end_s = self.summary["simulated_s"]

        def rows(most: int) -> Signal | None:
            every = 1 + int(end_s / self.summary["record_step_s"] / most)
            return self.signal(name, every=every) if name in self.signals else None

        times = migrations.extreme_times(arrays, end_s, rows)
        return Envelope(name, arrays["time"], arrays["minimum"], arrays["maximum"], *times, unit)

    def _ipython_key_completions_(self) -> tuple[str, ...]:
        return self.signals

    def _known(self, name: str, also: Collection[str] = ()) -> str:
        if found := find_signal(name, {*self.signals, *also}):
            return found
        members = self.summary["system"]["members"]
        outputs = [f"{each['name']}/{port}" for each in members for port in each["outputs"]]
        if found := find_signal(name, {*outputs, *self.digested}):
            raise UnknownNameError(
                f'"{found}" was not recorded in this run.\n'
                f'Fix: fly it again with "{found}" among the names in record.signals.'
            )
        where = "result.signals. Other outputs are stored only if record.signals names them"
        raise _unknown("signal", name, [*self.signals, *outputs], where)

    def _stored_spectrum(self, key: str, name: str) -> Spectrum | None:
        with self._open(DIGEST) as file:
            if key not in file:
                return None
            group = file[key]
            return Spectrum(name, group["frequency"][:], group["asd"][:], group.attrs["unit"])

    @contextlib.contextmanager
    def _open(self, name: str) -> Iterator[h5py.File]:
        path = current(self.folder / name)
        try:
            with _reading(path) as file:
                check_version(path, file.attrs.get("format_version"))
                yield file
        except (OSError, KeyError) as error:
            raise damaged(path, str(error) if path.exists() else "it is missing") from None


def _reading(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
    # Not at first, as HDF5 refuses a file that the user has open with another setting.
    return h5py.File(path, "r", locking=False)


def no_results(folder: Path, wanted: str) -> InputError:
    """Return the error for a folder that lacks the file `wanted`."""
    if any((folder / name).exists() for name in (formats.CHECKPOINT, formats.LOCK)):
        return InputError(
            f"The work in {folder} is still going, or was killed.\n"
            "Fix: wait for it, or finish it with --resume."
        )
    if others := [n for n in formats.RESULT_FILES if n.endswith(".json") and (folder / n).exists()]:
        return InputError(
            f"{folder} has no {wanted}: it holds another kind of result, in {others[0]}.\n"
            f"Fix: name a folder that has {wanted}."
        )
    cause = f"has no {wanted}" if folder.is_dir() else "is not a folder"
    return InputError(f"{folder} {cause}.\nFix: name the folder that a command wrote.")


def _records(kind: type[Record], entries: list[dict[str, Any]]) -> list[Record]:
    """Build records from JSON, passing over fields that a later release has added."""
    known = {field.name for field in dataclasses.fields(kind)}

    def frozen(key: str, value: Any) -> Any:
        if key == "tone" and value:
            return Tone(value["frequency_hz"], value["amplitude"])
        return tuple(frozen("", item) for item in value) if isinstance(value, list) else value

    return [kind(**{k: frozen(k, v) for k, v in each.items() if k in known}) for each in entries]


def _unknown(kind: str, name: str, known: Iterable[str], where: str) -> UnknownNameError:
    nearest = difflib.get_close_matches(name, list(known), n=1)
    hint = f'use "{nearest[0]}", or ' if nearest else ""
    return UnknownNameError(f'The run has no {kind} "{name}".\nFix: {hint}see {where}.')
