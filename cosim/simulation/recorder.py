"""Decide which outputs a run must probe, and pass their rows to tracks, judges and observers."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from cosim.planning.plan import Plan
from cosim.planning.system import Probe
from cosim.planning.user_fmus.signals import played_samples
from cosim.results.formats import Status, worst_of
from cosim.simulation.envelope import Envelope
from cosim.simulation.signal_file import Track
from cosim.verdicts import Figure, Observation, Requirement, Verdict, gaps
from cosim.verdicts.judges import MagnitudeJudge, Progress, SpectrumJudge, unjudged, window_of
from cosim.verdicts.observations import Event, Measured, SpectralFigure
from cosim.verdicts.observers import FigureMeter, FindingLog, ModeLog, StatusLog
from cosim.verdicts.requirement import Derived, Outcome
from cosim.verdicts.samples import Samples, any_in_row
from cosim.verdicts.spectrum import SEGMENT_S, Welch, decimation_for, standard_segment
from cosim.verdicts.stream import Array, Batch, Clock, Stream, exact
from fmus.declaration import Variable, zeros
from orbit.errors import warn

Name: TypeAlias = tuple[str, str]
"""A member and one of its ports."""

CONTRASTS = {"residual_acceleration": "drag_acceleration"}
"""Beside the spectrum of each key, that of its value is stored: what the control took away."""
UNSTORED_SAMPLES = 1000
MAX_DEFAULT_ROWS = 500_000
DEFAULT_STEPS_S = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200)


def default_step_s(duration_s: float) -> int:
    """Return one second, or the first round step that keeps a run to a practical size."""
    fitting = (step for step in DEFAULT_STEPS_S if duration_s / step <= MAX_DEFAULT_ROWS)
    return next(fitting, DEFAULT_STEPS_S[-1])


@dataclasses.dataclass(frozen=True)
class Findings:
    """How and when a flight ended, and what it has shown. `Recorder.conclude` adds its part."""

    status: Status
    time_s: float
    events: Sequence[Event] = ()
    cause: str | None = None
    """Why the run broke or was given up."""
    verdicts: Sequence[Verdict] = ()
    figures: Sequence[Measured] = ()

    @property
    def progress(self) -> Progress:
        """What judges need to know of the ending."""
        return Progress(self.time_s, self.status == "finished")

    @property
    def verdict(self) -> Outcome:
        """The worst of the verdicts. It is `pass` only if the run finished and judged something."""
        ending: Outcome = "pass" if self.status == "finished" and self.verdicts else "undecided"
        return worst_of([ending, *(verdict.verdict for verdict in self.verdicts)])


class Recorder:
    """All that consumes the master's chunks.

    Judges and observers read an output at its own rate, whatever is recorded. Without a
    `record_step_s`, neither signals nor anything for charts is kept.

    The requirements on a signal from a file are judged on the file's own rows, when the run
    concludes, or with `as_flown` on what is played between them. If `data` is given, nothing is
    flown, and its signals are the only ones.
    """

    def __init__(
        self,
        plan: Plan,
        duration_s: float,
        record_step_s: float | None = None,
        data: Mapping[Name, Samples] | None = None,
        as_flown: bool = False,
    ) -> None:
        self.plan, self.duration_s, self.record_step_s = plan, duration_s, record_step_s
        system, self._flown = plan.system, data is None
        self.clock = Clock(exact(system.tick_s))
        self.variables = {(m.name, v.name): v for m in system.members for v in m.model.outputs}
        self._ticks = {member.name: system.ticks_per_period(member) for member in system.members}
        on_rows = () if as_flown else plan.requirements
        self._data = played_samples(system, on_rows) if data is None else data
        self._data_streams = {name: Stream(s.clock, s.size) for name, s in self._data.items()}
        self._derived: dict[Name, Derived] = {}
        self.streams: dict[Probe, Stream] = {}
        """Those of the members' outputs, and of the signals that are derived from them."""
        self.tracks: list[Track] = []
        self.envelopes: dict[Name, Envelope] = {}
        self.judges: list[MagnitudeJudge | SpectrumJudge] = []
        self._unjudged: list[Verdict] = []
        self._estimates: dict[tuple[Name, bool, range, float, int], Welch] = {}
        self._meters: list[FigureMeter] = []
        self._spectral: list[tuple[SpectralFigure, list[Welch]]] = []
        self._logs: list[FindingLog | ModeLog] = []
        self._statuses: dict[Probe, StatusLog] = {}
        for requirement in plan.requirements:
            self._judge(requirement)
        if not self._flown:
            for name in self._data:
                self._record_data(name)
            return
        for observation in plan.observations:
            self._observe(observation)
        for member in self._ticks:
            self._log_modes(member)
        for name in self.variables:
            self._record(name)

    @property
    def probes(self) -> list[Probe]:
        """What the master must read."""
        return [probe for probe in self.streams if (probe.member, probe.port) not in self._derived]

    def push(self, chunk: Mapping[Probe, Array]) -> None:
        """Take the rows of one advance of the master."""
        for probe, stream in self.streams.items():
            if probe in chunk:
                stream.push(chunk[probe])
            elif derived := self._derived.get((probe.member, probe.port)):
                operands = [chunk.get(Probe(*name, probe.every), ()) for name in derived.operands]
                # When a run breaks, one member may be a row ahead of another.
                if count := min(map(len, operands)):
                    stream.push(derived.compute(*(rows[:count] for rows in operands)))
        for probe, log in self._statuses.items():
            log.warn(chunk.get(probe, np.empty(0)))

    def push_last(self, tick: int, read: Callable[[str, str], Array]) -> None:
        """Take the rows of the tick at which the run ends. No advance gives them."""
        due = (probe for probe in self.probes if tick % probe.every == 0)
        self.push({probe: read(probe.member, probe.port)[np.newaxis] for probe in due})

    def flush(self) -> None:
        """Consume what is pending. No rows may follow."""
        for stream in self.streams.values():
            stream.flush()

    def conclude(self, ending: Findings) -> Findings:
        """Judge the run, with what is pending."""
        self.flush()
        events = [e for e in (*self.plan.events, *ending.events) if e.time_s <= ending.time_s]
        events += [event for log in self._logs for event in log.events()]
        events += [event for name in self._data for event in self._read_data(name, ending.time_s)]
        verdicts = [*self._unjudged, *ending.verdicts]
        for judge in self.judges:
            if samples := self._data.get((judge.requirement.member, judge.requirement.port)):
                verdicts.append(gaps.verdict_on(samples, judge, ending.progress))
            else:
                verdicts.append(judge.verdict(ending.progress))
        order = {each.name: number for number, each in enumerate(self.plan.requirements)}
        figures = [meter.measured() for meter in self._meters]
        figures += [figure.measured(estimates) for figure, estimates in self._spectral]
        return dataclasses.replace(
            ending,
            events=sorted(events, key=lambda event: event.time_s),
            verdicts=sorted(verdicts, key=lambda verdict: order[verdict.name]),
            figures=[*figures, *ending.figures],
        )

    def spectra(self) -> dict[Name, Welch]:
        """Return the estimate to plot for each member and port: the widest settled one."""

        def merit(welch: Welch) -> tuple[bool, int, int]:
            return welch.rows.stop >= 2**62, welch.length, welch.segments

        ranked = sorted(self._estimates.items(), key=lambda entry: merit(entry[1]))
        return {key[0]: welch for key, welch in ranked if welch.segments}

    def _own_probe(self, name: Name) -> Probe:
        """Return the probe that reads every value of a signal."""
        if derived := self._derived.get(name):
            return Probe(*name, math.gcd(*(self._own_probe(n).every for n in derived.operands)))
        return Probe(*name, self._ticks[name[0]] * self.variables[name].every)

    def _stream(self, name: Name, every: int | None = None) -> Stream:
        probe = Probe(*name, every) if every else self._own_probe(name)
        if probe not in self.streams:
            clock = Clock(self.clock.step * probe.every)
            self.streams[probe] = Stream(clock, self.variables[name].size)
            for operand in self._derived[name].operands if name in self._derived else ():
                self._stream(operand, probe.every)
        return self.streams[probe]

    def _judge(self, requirement: Requirement) -> None:
        name, settled_s = (requirement.member, requirement.port), self.plan.settled_s
        samples, reason = self._data.get(name), ""
        if samples or not self._flown:
            reason = gaps.why_not_judged(requirement, samples)
        elif requirement.kind == "stability":
            return
        elif (derived := requirement.derived) and derived.operands[0] not in self.variables:
            reason = "{} has no {}".format(*derived.operands[0])
        elif derived:
            present = tuple(filter(self.variables.__contains__, derived.operands))
            self._derived[name] = dataclasses.replace(derived, operands=present)
            start = zeros(derived.size)
            self.variables[name] = Variable(name[1], derived.unit, derived.description, start)
            sparse = (self._data[n].is_sparse for n in present if n in self._data)
            if requirement.kind != "peak" and any(sparse):
                reason = "a played signal in it is drawn straight between rows, and would read low"
        if reason:
            self._unjudged.append(unjudged(requirement, settled_s, reason))
        elif band := requirement.band:
            segment_s = requirement.segment_s or standard_segment(band)
            settings = window_of(requirement, settled_s), segment_s, band[1]
            contrast = name[0], CONTRASTS.get(name[1], "")
            if self.record_step_s and contrast in self.variables and not samples:
                self._estimate(contrast, *settings)
            welch = self._estimate(name, *settings, samples)
            self.judges.append(SpectrumJudge(requirement, welch, segment_s, settled_s))
        else:
            stream = self._data_streams[name] if samples else self._stream(name)
            self.judges.append(MagnitudeJudge(requirement, stream, settled_s))

    def _estimate(
        self,
        name: Name,
        window: tuple[float, float | None],
        segment_s: float,
        highest_hz: float,
        samples: Samples | None = None,
    ) -> Welch:
        """Return the estimate of a signal or of its `samples`, shared with all that ask alike."""
        stream = self._data_streams[name] if samples else self._stream(name)
        clock = stream.clock
        settings = clock.rows(*window), segment_s, decimation_for(clock.step_s, highest_hz)
        if (key := (name, bool(samples), *settings)) not in self._estimates:
            plain = Welch(clock, stream.size, *settings)
            self._estimates[key] = stream.attach(
                gaps.GappyWelch(samples, *settings) if samples else plain
            )
        return self._estimates[key]

    def _observe(self, wanted: Observation) -> None:
        settled_s = self.plan.settled_s
        if isinstance(wanted, SpectralFigure):
            settings = (settled_s, None), SEGMENT_S, wanted.highest_hz
            estimates = [self._estimate((wanted.member, port), *settings) for port in wanted.ports]
            self._spectral.append((wanted, estimates))
            return
        stream = self._stream((wanted.member, wanted.port))
        if isinstance(wanted, Figure):
            self._meters.append(stream.attach(FigureMeter(wanted, stream.clock, settled_s)))
        else:
            self._logs.append(stream.attach(FindingLog(wanted, stream.clock)))

    def _log_modes(self, member: str) -> None:
        names = {v.kind: name for name, v in self.variables.items() if name[0] == member}
        logs: dict[str, ModeLog] = {}
        for kind in ("mode", "reason", "status"):
            if name := names.get(kind):
                stream, labels = self._stream(name), dict(self.variables[name].labels)
                log = (StatusLog if kind == "status" else ModeLog)(member, labels, stream.clock)
                logs[kind] = stream.attach(log)
                if isinstance(log, StatusLog):
                    self._statuses[self._own_probe(name)] = log
        if (reasons := logs.pop("reason", None)) and "mode" in logs:
            logs["mode"].reasons = reasons
        self._logs += logs.values()

    def _record(self, name: Name) -> None:
        variable, own = self.variables[name], self._own_probe(name)
        watched = self.streams.get(own)
        finest = watched if watched and watched.consumers else None
        if not self.record_step_s:
            # Only what is read can break a run, so read now and then what a stored run records.
            if variable.record != "no" and not watched:
                rows = exact(self.duration_s) / (own.every * self.clock.step)
                self._stream(name, own.every * math.ceil(rows / UNSTORED_SAMPLES))
            return
        if self._is_wanted(name, variable.record != "no" or finest is not None):
            step = self._stored_step(self.clock.step * self._ticks[name[0]])
            ticks = round(step / self.clock.step)
            every = ticks if variable.record == "sample" else math.gcd(own.every, ticks)
            self._track(name, stream := self._stream(name, every), step)
            finest = finest or stream
        if finest:
            self._envelop(name, finest)

    def _record_data(self, name: Name) -> None:
        """Store a member's signals at one step, which is a whole number of the slowest one's."""
        slowest = max(each.clock.step for n, each in self._data.items() if n[0] == name[0])
        stream, step = self._data_streams[name], self._stored_step(slowest)
        self._envelop(name, stream)
        if self._is_wanted(name, True) and not step % stream.clock.step:
            self._track(name, stream, step)

    def _is_wanted(self, name: Name, usually: bool) -> bool:
        return usually if self.plan.recorded is None else "/".join(name) in self.plan.recorded

    def _stored_step(self, period: Fraction) -> Fraction:
        return math.ceil(exact(self.record_step_s or 0) / period) * period

    def _track(self, name: Name, stream: Stream, step: Fraction) -> None:
        track = Track(name[0], self.variables[name], Clock(step), step // stream.clock.step)
        self.tracks.append(stream.attach(track))

    def _envelop(self, name: Name, stream: Stream) -> None:
        self.envelopes[name] = Envelope(stream.clock, stream.size, self.duration_s)
        stream.consumers.insert(0, self.envelopes[name])  # Its pass gives the others their totals.

    def _read_data(self, name: Name, end_s: float) -> Iterator[Event]:
        """Pass on the rows from a file, and yield their long gaps after the settling time."""
        samples, stream, settled_s = self._data[name], self._data_streams[name], self.plan.settled_s
        judged, first, missing = stream.clock.rows(settled_s, end_s), 0, 0
        for rows in samples.on_grid(end_s):
            stream.push(rows)
            lacking = np.isnan(Batch(first, rows).within(judged).rows[:, samples.given])
            first, missing = first + len(rows), missing + int(any_in_row(lacking).sum())
        stream.flush()
        if missing > 1:
            share = f"{100 * missing / len(judged):.3g} %"
            text = f"{share} of the rows of {'/'.join(name)} are missing, and are left out."
            warn(text)
        for start_s, stop_s in samples.gaps:
            if stop_s > settled_s + samples.long_gap_s:
                text = f"{name[1]} has a gap of {stop_s - start_s:.6g} s from {start_s:.10g} s"
                yield Event(start_s, min(stop_s, end_s), "finding", name[0], text)
