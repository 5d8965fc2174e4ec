"""The runs of the fixture `dragfree_run`: each is flown once, and comes with assertions.

A failed assertion says what failed, when, and where the run is stored.
"""

import dataclasses
import hashlib
import math
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Literal, NoReturn, TypeAlias

import numpy as np
from filelock import FileLock

import cosim
from cosim.reports import sources
from cosim.reports.result import Result
from cosim.results.formats import SIGNALS, SUMMARY
from cosim.results.series import Envelope, Signal
from cosim.results.stored import StoredRun
from cosim.scenario import Scenario
from cosim.scenario.names import AXES, find_element
from cosim.scenario.units import density_unit, to_unit
from cosim.scenario.values import file_hash
from cosim.studies.run import resolve
from cosim.verdicts import Requirement, Verdict
from cosim.verdicts.judges import Progress, SpectrumJudge
from cosim.verdicts.requirement import is_named
from cosim.verdicts.spectrum import decimation_for, estimate_of, shortest_segment
from cosim.verdicts.stream import Array
from orbit.errors import BadValue, InputError, RunError

__tracebackhide__ = True

Record: TypeAlias = Callable[[str, str], None]
"""Attaches a name and a value to the running test, for its JUnit XML."""
Witness: TypeAlias = Callable[[Path, list[str]], None]
"""Is told the run and the requirements that `assert_passes` checks."""
Quantity: TypeAlias = float | str
"""A number in SI units, or text with a unit."""
FlyAgain: TypeAlias = Callable[[Mapping[str, object]], Result]
"""Repeats a run with these keys of its recording changed."""
Replacements: TypeAlias = Mapping[str, str | os.PathLike[str]]

MOST_VALUES = 50_000_000
"""An assertion that would need a record of more values than this is undecided."""


class CheckedRun(Result):
    """A `Result` with assertions. Each records its values, whether it holds or not.

    A signal is `sat1/thrust` for every element, or `sat1/thrust[1]` for the first. `start` and
    `end` are times since the epoch; they default to the settling time and the end of the run.
    Where the stored rows cannot decide, the run is flown again to record every value of the signal.
    """

    def __init__(self, folder: Path, record: Record, fly_again: FlyAgain, witness: Witness) -> None:
        super().__init__(folder)
        self._record_property, self._fly_again, self._witness = record, fly_again, witness

    def _record(self, name: str, value: str) -> None:
        # A fixture may hand this run to tests that never called `dragfree_run` themselves.
        self._record_property("dragfree.folder", str(self.folder))
        self._record_property(name, value)

    def assert_passes(self, *names: str) -> None:
        """Assert that these requirements, or all, are `pass`. A name may hold `*`."""
        verdicts = {v.name: v for name in names or ("*",) for v in self._matching(name)}
        self._witness(self.folder, list(verdicts))
        if others := [v for v in verdicts.values() if v.verdict != "pass"]:
            self._fail(
                f"{len(others)} of {len(verdicts)} requirements did not pass:",
                *(f"  {_describe(v)}" for v in sorted(others, key=lambda v: v.verdict != "fail")),
            )

    def assert_fails(self, *names: str) -> None:
        """Assert that each name, or the run, has a requirement that is `fail`."""
        for name in names or ("*",):
            verdicts = self._matching(name)
            if not any(verdict.verdict == "fail" for verdict in verdicts):
                self._fail(
                    f'No requirement in "{name}" failed:', *(f"  {_describe(v)}" for v in verdicts)
                )

    def assert_peak(
        self,
        signal: str,
        below: Quantity,
        *,
        start: Quantity | None = None,
        end: Quantity | None = None,
    ) -> None:
        """Assert that a signal's magnitude never exceeds a bound."""
        window = _Window(self, signal, start, end)
        bound = to_unit(below, window.unit)
        window.resolve_extremes(-bound, bound)
        value, where = max(window.extreme(1), window.extreme(-1), key=lambda found: abs(found[0]))
        self._hold(window, "peak", abs(value), bound, abs(value) <= bound, where)

    def assert_between(
        self,
        signal: str,
        low: Quantity | None,
        high: Quantity | None,
        *,
        start: Quantity | None = None,
        end: Quantity | None = None,
    ) -> None:
        """Assert that a signal stays from `low` to `high`, both included. None is no limit."""
        window = _Window(self, signal, start, end)
        lowest, highest = (
            endless if limit in (None, endless) else to_unit(limit, window.unit)
            for limit, endless in ((low, -math.inf), (high, math.inf))
        )
        window.resolve_extremes(lowest, highest)
        value, where = window.extreme(-1)
        self._hold(window, "minimum", value, lowest, value >= lowest, where)
        value, where = window.extreme(1)
        self._hold(window, "maximum", value, highest, value <= highest, where)

    def assert_rms(
        self,
        signal: str,
        below: Quantity,
        *,
        start: Quantity | None = None,
        end: Quantity | None = None,
    ) -> None:
        """Assert that the root mean square of a signal is within a bound."""
        window = _Window(self, signal, start, end)
        bound = to_unit(below, window.unit)
        window.read_every_value()
        rms = np.sqrt(np.mean(window.values**2, axis=0))
        worst = int(rms.argmax())
        where = f"{window.label(worst)} from {window.start:.10g} to {window.end:.10g} s"
        self._hold(window, "rms", rms[worst], bound, rms[worst] <= bound, where)

    def assert_spectrum(
        self,
        signal: str,
        below: Quantity,
        band: tuple[Quantity, Quantity],
        *,
        start: Quantity | None = None,
        end: Quantity | None = None,
    ) -> None:
        """Assert that the amplitude spectral density of a signal passes a bound.

        The method and the margins are those of the verdicts, so it can be `undecided`, and fail.
        """
        window = _Window(self, signal, start, end)
        low, high = (to_unit(edge, "Hz") for edge in band)
        if not 0 < low < high:
            raise InputError(
                f"The band {band} does not rise from above zero.\nFix: give (low, high)."
            )
        verdict = window.judge_spectrum(to_unit(below, density_unit(window.unit)), low, high)
        self._record_verdict(verdict)
        if verdict.verdict != "pass":
            self._fail(_describe(verdict))

    def _sizes(self) -> dict[str, int]:
        with self._open(SIGNALS) as file:
            return {name: math.prod(file[name].shape[1:]) for name in self.signals}

    def _is_averaged(self, signal: str) -> bool:
        with self._open(SIGNALS) as file:
            return bool(file[signal].attrs["stored_as"] == "mean")

    def _matching(self, name: str) -> list[Verdict]:
        """Return the requirement of this name, those under it, or those that fit its pattern."""
        if not isinstance(name, str):
            raise InputError(f"{name!r} is no name.\nFix: give each name as its own argument.")
        found = [verdict for known, verdict in self.verdicts.items() if is_named(known, name)]
        if not found:
            known = ", ".join(dict.fromkeys(n.rpartition(".")[0] or n for n in self.verdicts))
            self._fail(f'No requirement matches "{name}". The run has: {known or "none"}.')
        for verdict in found:
            self._record_verdict(verdict)
        return found

    def _record_verdict(self, verdict: Verdict) -> None:
        self._record_value(
            verdict.name, verdict.value, verdict.bound, verdict.unit, verdict.verdict
        )

    def _record_value(
        self, name: str, value: float | None, bound: float, unit: str, verdict: str
    ) -> None:
        shown = "" if value is None else f"{value:.6g}"
        facts = {"value": shown, "bound": f"{bound:.6g}", "unit": unit, "verdict": verdict}
        for fact, text in facts.items():
            self._record(f"{name}.{fact}", text)

    def _hold(
        self, window: "_Window", measure: str, value: float, bound: float, holds: bool, where: str
    ) -> None:
        name = f"{window.name}.{measure}"
        self._record_value(name, value, bound, window.unit, "pass" if holds else "fail")
        if not holds:
            unit = "" if window.unit == "1" else f" {window.unit}"
            self._fail(f"{name}: fail, {value:.6g} against {bound:.6g}{unit}{where}")

    def _fail(self, *lines: str) -> NoReturn:
        raise AssertionError("\n".join([*lines, f"The run is in {self.folder}"]))


class SharedRuns:
    """Call it like `cosim.run`. Calls that resolve to the same scenario share one run."""

    def __init__(
        self, folder: Path, record: Record, strict: bool = False, witness: Witness = lambda *_: None
    ) -> None:
        self._folder, self._record, self._strict, self._witness = folder, record, strict, witness

    def __call__(
        self,
        scenario: str | os.PathLike[str] | Scenario,
        *,
        duration: float | str | None = None,
        seed: int | None = None,
        set: Mapping[str, object] | None = None,
        build: Literal["native", "python"] = "native",
        master: Literal["compiled", "fmpy"] = "compiled",
        replace: Replacements | None = None,
        strict: bool | None = None,
    ) -> CheckedRun:
        """Return the finished run. Bad input raises `InputError`, and a broken run `RunError`.

        With `strict`, which defaults to `--dragfree-strict`, every requirement must be `pass`.
        """
        resolved = resolve(scenario, duration=duration, seed=seed, set=set)

        def fly_again(recording: Mapping[str, object]) -> Result:
            return Result(self._flown(resolve(resolved, set=recording), build, master, replace))

        folder = self._flown(resolved, build, master, replace)
        checked = CheckedRun(folder, self._record, fly_again, self._witness)
        self._record("dragfree.folder", str(folder))
        if checked.status == "broken":
            raise RunError(f"{checked.summary['cause']}\nThe signals so far are in {folder}")
        if self._strict if strict is None else strict:
            checked.assert_passes()
        return checked

    def _flown(
        self,
        resolved: Scenario,
        build: Literal["native", "python"],
        master: Literal["compiled", "fmpy"],
        replace: Replacements | None,
    ) -> Path:
        """Return the folder of a run that has ended, and fly it if no test has yet."""
        folder = self._folder / _folder_name(resolved, build, master, replace or {})
        self._folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not _has_ended(folder):
                shutil.rmtree(folder, ignore_errors=True)  # What a killed worker has left.
                try:
                    cosim.run(
                        resolved,
                        out=folder,
                        report=False,
                        build=build,
                        master=master,
                        replace=replace,
                    )
                except RunError:
                    if not _has_ended(folder):
                        raise
        return folder


class _Window:
    """The chosen elements of a signal between two times. A span that was not flown fails."""

    def __init__(
        self, run: CheckedRun, signal: str, start: Quantity | None, end: Quantity | None
    ) -> None:
        try:
            signal, element = find_element(signal, run._sizes())
        except BadValue as bad:
            # If the signal itself is missing, this raises an error that says how to record it.
            run.signal(re.sub(rf"\[\d+\]$|\.({'|'.join(AXES)})$", "", signal), end=0)
            raise InputError(f'The run has no signal "{signal}", {bad}') from None
        flown = run.summary["simulated_s"]
        self.start = run.summary["settled_s"] if start is None else to_unit(start, "s")
        self.end = flown if end is None else to_unit(end, "s")
        rows = run.signal(signal, self.start, self.end)
        if not self.start <= self.end <= flown + 1e-6:
            advice = " `start` defaults to the settling time." if start is None else ""
            run._fail(
                f"{signal}: undecided, the run's {flown:.10g} s of records do not cover "
                f"{self.start:.10g} to {self.end:.10g} s.{advice}"
            )
        self._run, self._signal, self.unit = run, signal, rows.unit
        self._columns = slice(None) if element is None else slice(element, element + 1)
        self.name = signal if element is None else f"{signal}[{element + 1}]"
        periods = {each["name"]: each["period_s"] for each in run.summary["system"]["members"]}
        self._period_s = periods[sources.member_of(signal)]
        self._is_whole = run.summary["record_step_s"] <= self._period_s
        self._take(rows)
        if not len(rows):
            self.read_every_value()

    def _take(self, rows: Signal) -> None:
        self.time, self._size = rows.time, math.prod(rows.values.shape[1:])
        self.values = rows.values.reshape(len(rows), self._size)[:, self._columns]

    def read_every_value(self) -> None:
        """Replace rows that are means or samples by all that the FMU published."""
        if not self._is_whole:
            if self._run.summary["simulated_s"] / self._period_s * self._size > MOST_VALUES:
                self._run._fail(
                    f"{self.name}: undecided, the stored rows cannot tell, and the run is too long "
                    "to record every value.",
                    "Put a [[requirement]] in the scenario, and name it in assert_passes.",
                )
            recording = {"record.step": self._period_s, "record.signals": [self._signal]}
            self._take(self._run._fly_again(recording).signal(self._signal, self.start, self.end))
            self._is_whole = True
        if not len(self.time):
            span = f"from {self.start:.10g} to {self.end:.10g} s"
            self._run._fail(f"{self.name}: undecided, it has no value {span}.")

    def resolve_extremes(self, low: float, high: float) -> None:
        """Read every value, unless the envelope shows whether the signal stays in this range.

        It cannot if it was taken from samples, or if the range is left only in spans that the
        window cuts.
        """
        envelope, ends = self._spans()
        touched = (ends >= self.start) & (envelope.time <= self.end)
        inside = (envelope.time >= self.start) & (ends <= self.end)
        over = ((envelope.minimum < low) | (envelope.maximum > high))[:, self._columns].any(axis=1)
        if not (over & inside).any() and (
            (over & touched).any() or not self._run._is_averaged(self._signal)
        ):
            self.read_every_value()

    def _spans(self) -> tuple[Envelope, Array]:
        envelope = self._run.envelope(self._signal)
        return envelope, np.append(envelope.time[1:], self._run.summary["simulated_s"])

    def label(self, column: int) -> str:
        return f" in element {column + 1}" if self.values.shape[1] > 1 else ""

    def extreme(self, sign: int) -> tuple[float, str]:
        """Return the highest value, or for a sign of -1 the lowest, and where it is.

        Block means hide short peaks. The envelope has them, for whole spans.
        """
        row, column = _place_of_maximum(sign * self.values)
        value, where = self.values[row, column], f"{self.label(column)} at {self.time[row]:.10g} s"
        envelope, ends = self._spans()
        inside = np.flatnonzero((envelope.time >= self.start) & (ends <= self.end))
        edge = (envelope.maximum if sign > 0 else envelope.minimum)[inside][:, self._columns]
        if len(inside):
            row, column = _place_of_maximum(sign * edge)
            if sign * edge[row, column] > sign * value:
                span = f"{envelope.time[inside[row]]:.10g} and {ends[inside[row]]:.10g} s"
                value, where = edge[row, column], f"{self.label(column)} between {span}"
        return float(value), where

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
        requirement = Requirement(
            self.name, member, port, None, "spectrum", bound, unit, (low, high), minimum_s=0
        )
        welch = estimate_of(self.values, step_s, segment_s, decimation_for(step_s, high))
        verdict = SpectrumJudge(requirement, welch, segment_s, self.start).verdict(
            Progress(self.end, complete=True)
        )
        return dataclasses.replace(verdict, name=f"{self.name}.spectrum")


def _place_of_maximum(table: Array) -> tuple[int, int]:
    return divmod(int(table.argmax()), table.shape[1])


def _describe(verdict: Verdict) -> str:
    needs = f"; it needs a run of {verdict.needed_s:.10g} s" if verdict.needed_s else ""
    return f"{verdict}{needs}"


def _has_ended(folder: Path) -> bool:
    return (folder / SUMMARY).exists() and StoredRun(folder).status in ("finished", "broken")


def _folder_name(scenario: Scenario, build: str, master: str, replace: Replacements) -> str:
    facts = scenario.to_toml(), build, master, sorted((k, str(v)) for k, v in replace.items())
    # Two tests may write different files to one path.
    contents = [file_hash(path) for path in sorted(_files([scenario, replace]))]
    digest = hashlib.sha256(repr((facts, contents)).encode())
    title = re.sub(r"[^\w-]+", "-", scenario.name, flags=re.ASCII).strip("-")[:40] or "run"
    return f"{title}-{digest.hexdigest()[:12]}"


def _files(value: object) -> Iterator[Path]:
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _files(item)
    elif isinstance(value, str | Path) and os.path.isfile(value):  # noqa: PTH113 (never raises)
        yield Path(value)
