"""The runs of the fixture `dragfree_run`: each is flown once, and comes with assertions.

A failed assertion says what failed, when, and where the run is stored.
"""

import hashlib
import json
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Literal, NoReturn, TypeAlias

import numpy as np
from filelock import FileLock

from cosim.reports import sources
from cosim.reports.result import Result
from cosim.results.formats import SIGNALS, SUMMARY
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
from cosim.scenario.names import AXES, find_element
from cosim.scenario.units import density_unit, to_unit
from cosim.scenario.values import file_hash
from cosim.studies.run import resolve, run
from cosim.testing import CHECKED
from cosim.verdicts import Requirement, Verdict
from cosim.verdicts.judges import Progress, SpectrumJudge
from cosim.verdicts.requirement import is_named
from cosim.verdicts.spectrum import decimation_for, estimate_of, shortest_segment
from orbit.errors import BadValue, InputError, RunError

__tracebackhide__ = True

Record: TypeAlias = Callable[[str, str], None]
"""Attaches a name and a value to the running test, for its JUnit XML."""
Quantity: TypeAlias = float | str
"""A number in SI units, or text with a unit."""
Edge: TypeAlias = Quantity | None

MOST_VALUES = 50_000_000
"""An assertion that would need a record of more values than this is undecided."""


class CheckedRun(Result):
    """A `Result` with assertions. Each records its values, whether it holds or not.

    A signal is `sat1/thrust` for every element, or `sat1/thrust[1]` for the first. `start` and
    `end` are times since the epoch; they default to the settling time and the end of the run.
    Where the stored rows cannot decide, the run is flown again to record every value of the signal.
    """

    def __init__(self, scenario: Scenario, fly: Callable[[Scenario], Path], record: Record) -> None:
        super().__init__(fly(scenario))
        self._scenario, self._fly, self._attach = scenario, fly, record

    def assert_passes(self, *names: str) -> None:
        """Assert that these requirements, or all, are `pass`. A name may hold `*`."""
        verdicts = {v.name: v for name in names or ("*",) for v in self._matching(name)}
        self._attach(CHECKED, json.dumps([str(self.folder), list(verdicts)]))
        if others := [v for v in verdicts.values() if v.verdict != "pass"]:
            others.sort(key=lambda verdict: verdict.verdict != "fail")
            self._fail(f"{len(others)} of {len(verdicts)} requirements did not pass:", *others)

    def assert_fails(self, *names: str) -> None:
        """Assert that each name, or the run, has a requirement that is `fail`."""
        for name in names or ("*",):
            verdicts = self._matching(name)
            if not any(verdict.verdict == "fail" for verdict in verdicts):
                self._fail(f'No requirement in "{name}" failed:', *verdicts)

    def assert_peak(
        self, signal: str, below: Quantity, *, start: Edge = None, end: Edge = None
    ) -> None:
        """Assert that a signal's magnitude never exceeds a bound."""
        window = _Window(self, signal, start, end)
        bound = to_unit(below, window.unit)
        value, where = max(window.extremes(-bound, bound), key=lambda found: abs(found[0]))
        window.hold("peak", abs(value), bound, abs(value) <= bound, where)

    def assert_between(
        self, signal: str, low: Edge, high: Edge, *, start: Edge = None, end: Edge = None
    ) -> None:
        """Assert that a signal stays from `low` to `high`, both included. None is no limit."""
        window = _Window(self, signal, start, end)
        lowest, highest = (
            endless if limit in (None, endless) else to_unit(limit, window.unit)
            for limit, endless in ((low, -math.inf), (high, math.inf))
        )
        (most, where_most), (least, where_least) = window.extremes(lowest, highest)
        window.hold("minimum", least, lowest, least >= lowest, where_least)
        window.hold("maximum", most, highest, most <= highest, where_most)

    def assert_rms(
        self, signal: str, below: Quantity, *, start: Edge = None, end: Edge = None
    ) -> None:
        """Assert that the root mean square of a signal is within a bound."""
        window = _Window(self, signal, start, end)
        bound = to_unit(below, window.unit)
        window.read_every_value()
        rms = np.sqrt(np.mean(window.values**2, axis=0))
        where = f"{window.label(rms.argmax())} from {window.start:.10g} to {window.end:.10g} s"
        window.hold("rms", rms.max(), bound, rms.max() <= bound, where)

    def assert_spectrum(
        self,
        signal: str,
        below: Quantity,
        band: tuple[Quantity, Quantity],
        *,
        start: Edge = None,
        end: Edge = None,
    ) -> None:
        """Assert that the amplitude spectral density of a signal passes a bound.

        The method and the margins are those of the verdicts, so it can be `undecided`, and fail.
        """
        window = _Window(self, signal, start, end)
        low, high = (to_unit(edge, "Hz") for edge in band)
        if not 0 < low < high:
            raise InputError(f"The band {band} does not rise from above 0.\nFix: give (low, high).")
        found = window.judge_spectrum(to_unit(below, density_unit(window.unit)), low, high)
        self._record(found.name, found.value, found.bound, found.unit, found.verdict)
        if found.verdict != "pass":
            self._fail(_describe(found))

    def _matching(self, name: str) -> list[Verdict]:
        """Return the requirement of this name, those under it, or those that fit its pattern."""
        if not isinstance(name, str):
            raise InputError(f"{name!r} is no name.\nFix: give each name as its own argument.")
        found = [verdict for known, verdict in self.verdicts.items() if is_named(known, name)]
        if not found:
            known = ", ".join(dict.fromkeys(n.rpartition(".")[0] or n for n in self.verdicts))
            self._fail(f'No requirement matches "{name}". The run has: {known or "none"}.')
        for each in found:
            self._record(each.name, each.value, each.bound, each.unit, each.verdict)
        return found

    def _record(self, name: str, value: float | None, bound: float, unit: str, word: str) -> None:
        # A fixture may hand this run to tests that never called `dragfree_run` themselves.
        self._attach("dragfree.folder", str(self.folder))
        shown = "" if value is None else f"{value:.6g}"
        facts = {"value": shown, "bound": f"{bound:.6g}", "unit": unit, "verdict": word}
        for fact, text in facts.items():
            self._attach(f"{name}.{fact}", text)

    def _fail(self, message: str, *verdicts: Verdict) -> NoReturn:
        lines = [message, *(f"  {_describe(verdict)}" for verdict in verdicts)]
        raise AssertionError("\n".join([*lines, f"The run is in {self.folder}"]))


class SharedRuns:
    """Call it like `cosim.run`. Calls that resolve to the same scenario share one run."""

    def __init__(self, folder: Path, record: Record, strict: bool = False) -> None:
        self._folder, self._record, self._strict = folder, record, strict

    def __call__(
        self,
        scenario: str | os.PathLike[str] | Scenario,
        *,
        duration: float | str | None = None,
        seed: int | None = None,
        set: Mapping[str, object] | None = None,
        build: Literal["native", "python"] = "native",
        master: Literal["compiled", "fmpy"] = "compiled",
        replace: Mapping[str, str | os.PathLike[str]] | None = None,
        strict: bool | None = None,
    ) -> CheckedRun:
        """Return the finished run. Bad input raises `InputError`, and a broken run `RunError`.

        With `strict`, which defaults to `--dragfree-strict`, every requirement must be `pass`.
        """

        def flown(resolved: Scenario) -> Path:
            """Return the folder of a run that has ended, and fly it if no test has yet."""
            folder = self._folder / _folder_name(resolved, build, master)
            self._folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder.with_suffix(".lock")):
                try:
                    if not _has_ended(folder):
                        shutil.rmtree(folder, ignore_errors=True)  # What a killed worker has left.
                        run(resolved, out=folder, build=build, master=master, report=False)
                except RunError:
                    if not _has_ended(folder):
                        raise
            return folder

        resolved = resolve(scenario, duration=duration, seed=seed, set=set, replace=replace)
        checked = CheckedRun(resolved, flown, self._record)
        self._record("dragfree.folder", str(folder := checked.folder))
        if checked.status == "broken":
            raise RunError(f"{checked.summary['cause']}\nThe signals so far are in {folder}")
        if self._strict if strict is None else strict:
            checked.assert_passes()
        return checked


class _Window:
    """The chosen elements of a signal between two times. A span that was not flown fails."""

    def __init__(self, run: CheckedRun, signal: str, start: Edge, end: Edge) -> None:
        with run._open(SIGNALS) as file:
            sizes = {name: math.prod(file[name].shape[1:]) for name in run.signals}
            means = {name for name in sizes if file[name].attrs["stored_as"] == "mean"}
        try:
            signal, element = find_element(signal, sizes)
        except BadValue as bad:
            # If the signal itself is missing, this raises an error that says how to record it.
            run.signal(re.sub(rf"\[\d+\]$|\.({'|'.join(AXES)})$", "", signal), end=0)
            raise InputError(f'The run has no signal "{signal}", {bad}') from None
        self._run, self._signal, self._size = run, signal, sizes[signal]
        self._is_averaged, self._flown_s = signal in means, run.summary["simulated_s"]
        self._period_s = sources.member(run, signal)["period_s"]
        self._is_whole = run.summary["record_step_s"] <= self._period_s
        self._columns = slice(None) if element is None else slice(element, element + 1)
        self.name = signal if element is None else f"{signal}[{element + 1}]"
        self.start = run.summary["settled_s"] if start is None else to_unit(start, "s")
        self.end = self._flown_s if end is None else to_unit(end, "s")
        if not self.start <= self.end <= self._flown_s + 1e-6:
            advice = " `start` defaults to the settling time." if start is None else ""
            run._fail(
                f"{signal}: undecided, the run's {self._flown_s:.10g} s of records do not cover "
                f"{self.start:.10g} to {self.end:.10g} s.{advice}"
            )
        self._read(run)
        if not len(self.time):
            self.read_every_value()

    def _read(self, run: StoredRun) -> None:
        rows = run.signal(self._signal, self.start, self.end)
        self.time, self.unit = rows.time, rows.unit
        self.values = rows.values.reshape(len(rows), self._size)[:, self._columns]

    def read_every_value(self) -> None:
        """Replace rows that are means or samples by all that the FMU published."""
        if not self._is_whole:
            if self._flown_s / self._period_s * self._size > MOST_VALUES:
                self._run._fail(
                    f"{self.name}: undecided, the stored rows cannot tell, and the run is too long "
                    "to record every value.\n"
                    "Put a [[requirement]] in the scenario, and name it in assert_passes."
                )
            recording = {"record.step": self._period_s, "record.signals": [self._signal]}
            self._read(StoredRun(self._run._fly(resolve(self._run._scenario, set=recording))))
            self._is_whole = True
        if not len(self.time):
            span = f"from {self.start:.10g} to {self.end:.10g} s"
            self._run._fail(f"{self.name}: undecided, it has no value {span}.")

    def extremes(self, low: float, high: float) -> Iterator[tuple[float, str]]:
        """Yield the highest value and then the lowest, each with where it is.

        Block means hide short peaks. The envelope has them, for whole spans. It cannot show whether
        the signal stays in this range if it was taken from samples, or if the range is left only
        in spans that the window cuts. Then every value is read.
        """
        envelope = self._run.envelope(self._signal)
        starts, ends = envelope.time, np.append(envelope.time[1:], self._flown_s)
        least, most = envelope.minimum[:, self._columns], envelope.maximum[:, self._columns]
        inside = (starts >= self.start) & (ends <= self.end)
        over = ((least < low) | (most > high)).any(axis=1)
        over &= (ends >= self.start) & (starts <= self.end)
        if not (over & inside).any() and (over.any() or not self._is_averaged):
            self.read_every_value()
        for sign, edge in ((1, most), (-1, least)):
            values = np.vstack([self.values, edge[inside]])
            row, column = np.unravel_index(np.argmax(sign * values), values.shape)
            if row < len(self.time):
                when = f"at {self.time[row]:.10g} s"
            else:
                span = np.flatnonzero(inside)[row - len(self.time)]
                when = f"between {starts[span]:.10g} and {ends[span]:.10g} s"
            yield float(values[row, column]), f"{self.label(column)} {when}"

    def label(self, column: np.intp) -> str:
        return f" in element {column + 1}" if self.values.shape[1] > 1 else ""

    def hold(self, measure: str, value: float, bound: float, holds: bool, where: str) -> None:
        """Record a value beside its bound, and fail unless it holds."""
        name, unit = f"{self.name}.{measure}", "" if self.unit == "1" else f" {self.unit}"
        self._run._record(name, value, bound, self.unit, "pass" if holds else "fail")
        if not holds:
            self._run._fail(f"{name}: fail, {value:.6g} against {bound:.6g}{unit}{where}")

    def judge_spectrum(self, bound: float, low: float, high: float) -> Verdict:
        step_s = self._period_s
        if 2 * step_s * high > 1 + 1e-9:
            raise InputError(
                f"The band ends at {high:g} Hz, but {self.name} has a value only every "
                f"{step_s:g} s.\nFix: end it at {0.5 / step_s:g} Hz or below."
            )
        self.read_every_value()
        member, port = self._signal.split("/")
        unit, segment_s = density_unit(self.unit), shortest_segment((low, high))
        name, band = f"{self.name}.spectrum", (low, high)
        held = Requirement(name, member, port, None, "spectrum", bound, unit, band, minimum_s=0)
        welch = estimate_of(self.values, step_s, segment_s, decimation_for(step_s, high))
        judge = SpectrumJudge(held, welch, segment_s, self.start)
        return judge.verdict(Progress(self.end, complete=True))


def _describe(verdict: Verdict) -> str:
    needs = f"; it needs a run of {verdict.needed_s:.10g} s" if verdict.needed_s else ""
    return f"{verdict}{needs}"


def _has_ended(folder: Path) -> bool:
    return (folder / SUMMARY).exists() and StoredRun(folder).status in ("finished", "broken")


def _folder_name(scenario: Scenario, build: str, master: str) -> str:
    # Two tests may write different files to one path.
    contents = [file_hash(path) for path in sorted(scenario.files())]
    digest = hashlib.sha256(repr((scenario.to_toml(), build, master, contents)).encode())
    title = re.sub(r"[^\w-]+", "-", scenario.name, flags=re.ASCII).strip("-")[:40] or "run"
    return f"{title}-{digest.hexdigest()[:12]}"
