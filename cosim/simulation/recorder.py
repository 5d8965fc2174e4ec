"""Decide which outputs a run must probe, and pass their rows to tracks, judges and observers."""

import dataclasses
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Member, Probe, System
from cosim.results.formats import Status, worst_of
from cosim.simulation.envelope import Envelope, GappyEnvelope
from cosim.simulation.signal_file import SampledTrack, Track
from cosim.verdicts import Figure, Finding, Observation, Requirement, Verdict
from cosim.verdicts.gaps import (
    GappyWelch,
    NoJudge,
    SampledMagnitudeJudge,
    SampledSpectrumJudge,
    why_not_judged,
)
from cosim.verdicts.judges import MagnitudeJudge, Progress, SpectrumJudge, window_of
from cosim.verdicts.observations import Event, Measured, SpectralFigure
from cosim.verdicts.observers import FigureMeter, FindingLog, ModeLog, StatusLog
from cosim.verdicts.requirement import Derived, Outcome
from cosim.verdicts.samples import Samples
from cosim.verdicts.spectrum import SEGMENT_S, Welch, decimation_for, standard_segment
from cosim.verdicts.stream import Array, Batch, Clock, Consumer, Stream, exact
from fmus.declaration import Variable, zeros
from gnc.input_checks import CAUSES
from orbit.errors import DataWarning

Attached = TypeVar("Attached", bound=Consumer)
Judge: TypeAlias = MagnitudeJudge | SpectrumJudge | NoJudge
State: TypeAlias = dict[str, NDArray[np.generic]]

CONTRASTS = {"residual_acceleration": "drag_acceleration"}
"""Beside the spectrum of each key, that of its value is stored: what the control took away."""
UNSTORED_SAMPLES = 1000
MAX_DEFAULT_ROWS = 500_000
DEFAULT_STEPS_S = (1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600, 7200)


def default_step_s(duration_s: float) -> int:
    """Return one second, or the first round step that keeps a run to a practical size."""
    fitting = (step for step in DEFAULT_STEPS_S if duration_s / step <= MAX_DEFAULT_ROWS)
    return next(fitting, DEFAULT_STEPS_S[-1])


def whole_periods(step: Fraction, period: Fraction) -> Fraction:
    """Round a step up to a whole number of a member's periods."""
    return math.ceil(step / period) * period


class Saved(Protocol):
    """Has attributes that a checkpoint must keep."""

    @property
    def STATE(self) -> tuple[str, ...]:
        """Their names."""


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a run has shown by the time `time_s`, when it ended."""

    verdicts: list[Verdict]
    figures: list[Measured]
    events: list[Event]
    time_s: float
    status: Status
    cause: str | None = None
    """Why the run broke or was given up."""

    @property
    def verdict(self) -> Outcome:
        """The worst of the verdicts. It is `pass` only if the run finished and judged something."""
        ending: Outcome = "pass" if self.status == "finished" and self.verdicts else "undecided"
        return worst_of([ending, *(verdict.verdict for verdict in self.verdicts)])


def outputs_of(member: Member) -> dict[str, Variable]:
    """Return a member's outputs by name."""
    return {variable.name: variable for variable in member.model.outputs}


class Recorder:
    """All that consumes the master's chunks.

    Judges and observers read an output at its own rate, whatever is recorded. `recorded` names
    the signals to store in place of the usual ones. Of a run that is not `stored`, neither signals
    nor anything for charts is kept.

    `data` has the signals whose rows come from a file. Their requirements are judged on those rows
    when the run concludes. If nothing is `flown`, they are the only signals.
    """

    def __init__(
        self,
        system: System,
        requirements: Iterable[Requirement],
        observations: Iterable[Observation],
        settled_s: float,
        record_step_s: float,
        duration_s: float,
        recorded: Collection[str] | None = None,
        stored: bool = True,
        data: Mapping[tuple[str, str], Samples] | None = None,
        flown: bool = True,
    ) -> None:
        self.tick = exact(system.tick_s)
        self.settled_s = settled_s
        self.duration_s = duration_s
        self.variables = {member.name: outputs_of(member) for member in system.members}
        self._periods = {member.name: exact(member.period_s) for member in system.members}
        self._recorded, self._stored = recorded, stored
        self.streams: dict[Probe, Stream] = {}
        """Those that the master feeds."""
        self._derived: dict[tuple[str, str], Derived] = {}
        self._derived_streams: dict[Probe, Stream] = {}
        self._data, self._flown = data or {}, flown
        self._data_streams = {name: Stream(s.clock, s.size) for name, s in self._data.items()}
        self.tracks: list[Track] = []
        self.envelopes: dict[tuple[str, str], Envelope] = {}
        self.meters: list[FigureMeter] = []
        self._spectral: list[tuple[SpectralFigure, list[Welch]]] = []
        self.logs: list[FindingLog | ModeLog] = []
        self._statuses: dict[Stream, StatusLog] = {}
        self._estimates: dict[tuple[str, str, range, float, int], Welch] = {}
        self.judges = [self._judge(r) for r in requirements if r.kind != "stability" or not flown]
        self.also_saved: list[Saved] = []
        """What else a checkpoint must keep."""
        for observation in observations:
            self._observe(observation)
        for member, outputs in self.variables.items():
            if not flown:
                self._record_data(member, exact(record_step_s))
                continue
            by_kind = {variable.kind: name for name, variable in outputs.items()}
            if "mode" in by_kind:
                reasons = self._log(member, by_kind["reason"]) if "reason" in by_kind else None
                self.logs.append(self._log(member, by_kind["mode"], reasons))
            if port := by_kind.get("status"):
                stream = self._stream(member, port)
                log = StatusLog(member, dict(outputs[port].labels), stream.clock, CAUSES)
                self._statuses[stream] = _attach(stream, log)
                self.logs.append(log)
            if stored:
                self._record(member, whole_periods(exact(record_step_s), self._periods[member]))
            else:
                self._sample(member)

    def push(self, chunk: Mapping[Probe, Array]) -> None:
        """Take the rows of one advance of the master."""
        for probe, rows in chunk.items():
            if (stream := self.streams[probe]).consumers:
                stream.push(rows)
            if stream in self._statuses:
                self._statuses[stream].warn(rows)
        for probe, stream in self._derived_streams.items():
            derived = self._derived[probe.member, probe.port]
            operands = [chunk.get(Probe(*operand, probe.every), ()) for operand in derived.operands]
            # When a run breaks, one member may be a row ahead of another.
            if count := min(map(len, operands)):
                stream.push(derived.compute(*(rows[:count] for rows in operands)))

    def flush(self) -> None:
        """Consume what is pending. No checkpoint may be taken afterwards."""
        for stream in self._all_streams():
            stream.flush()

    def conclude(self, progress: Progress, known: Iterable[Event] = ()) -> Findings:
        """Judge the run, with what is pending."""
        self.flush()
        events = [event for event in known if event.time_s <= progress.time_s]
        events += [event for log in self.logs for event in log.events()]
        events += self._read_data(progress.time_s)
        return Findings(
            [judge.verdict(progress) for judge in self.judges],
            [meter.measured() for meter in self.meters]
            + [figure.measured(estimates) for figure, estimates in self._spectral],
            sorted(events, key=lambda event: event.time_s),
            progress.time_s,
            "finished" if progress.complete else "interrupted",
        )

    def spectra(self) -> dict[tuple[str, str], Welch]:
        """Return the estimate to plot for each member and port: the widest settled one."""

        def merit(welch: Welch) -> tuple[bool, int, int]:
            return welch.rows.stop >= 2**62, welch.length, welch.segments

        ranked = sorted(self._estimates.items(), key=lambda entry: merit(entry[1]))
        return {key[:2]: welch for key, welch in ranked if welch.segments}

    def save_state(self) -> State:
        """Return all that the future depends on, as arrays by name."""
        return {key: np.asarray(getattr(part, name)) for key, part, name in self._state()}

    def load_state(self, state: State) -> None:
        """Continue from `save_state` of a recorder that was made in the same way."""
        for key, part, name in self._state():
            value = state[key]
            setattr(part, name, value.copy() if value.ndim else value.item())

    def _state(self) -> list[tuple[str, Saved, str]]:
        parts: list[Saved] = [*self._all_streams(), *self.also_saved]
        parts += [consumer for stream in self._all_streams() for consumer in stream.consumers]
        return [
            (f"{number}.{type(part).__name__}.{name}", part, name)
            for number, part in enumerate(parts)
            for name in part.STATE
        ]

    def _all_streams(self) -> list[Stream]:
        return [*self.streams.values(), *self._derived_streams.values()]

    def _own_ticks(self, member: str, port: str) -> int:
        if derived := self._derived.get((member, port)):
            return math.gcd(*(self._own_ticks(*operand) for operand in derived.operands))
        return round(self._periods[member] / self.tick) * self.variables[member][port].every

    def _log(self, member: str, port: str, reasons: ModeLog | None = None) -> ModeLog:
        stream, names = self._stream(member, port), dict(self.variables[member][port].labels)
        return _attach(stream, ModeLog(member, names, stream.clock, reasons))

    def _stream(self, member: str, port: str, every: int | None = None) -> Stream:
        probe = Probe(member, port, every or self._own_ticks(member, port))
        derived = self._derived.get((member, port))
        streams = self._derived_streams if derived else self.streams
        if probe not in streams:
            size = self.variables[member][port].size
            streams[probe] = Stream(Clock(self.tick * probe.every), size)
            for operand in derived.operands if derived else ():
                self._stream(*operand, probe.every)
        return streams[probe]

    def _declare(self, member: str, port: str, derived: Derived) -> None:
        """Make a derived signal one that is stored and drawn like an output."""
        present = tuple((m, name) for m, name in derived.operands if name in self.variables[m])
        self._derived[member, port] = dataclasses.replace(derived, operands=present)
        self.variables[member][port] = Variable(
            port, derived.unit, derived.description, zeros(derived.size)
        )

    def _judge(self, requirement: Requirement) -> Judge:
        member, port, band = requirement.member, requirement.port, requirement.band
        if (member, port) in self._data or not self._flown:
            return self._judge_data(requirement)
        if requirement.derived is not None:
            self._declare(member, port, requirement.derived)
            played = [self._data[n] for n in requirement.derived.operands if n in self._data]
            if requirement.kind != "peak" and any(samples.is_sparse for samples in played):
                reason = "a played signal in it is drawn straight between rows, and would read low"
                return NoJudge(requirement, self.settled_s, reason)
        stream = self._stream(member, port)
        if band is None:
            judge = MagnitudeJudge(requirement, stream.clock, stream.size, self.settled_s)
            return _attach(stream, judge)
        if band[1] * 2 * stream.clock.step_s > 1 + 1e-9:
            raise ValueError(f"{requirement.name}: the band ends above half the rate of {port}")
        segment_s = requirement.segment_s or standard_segment(band)
        settings = (window_of(requirement, self.settled_s), segment_s, band[1])
        if self._stored and CONTRASTS.get(port) in self.variables[member]:
            self._estimate(member, CONTRASTS[port], *settings)
        welch = self._estimate(member, port, *settings)
        return SpectrumJudge(requirement, welch, segment_s, self.settled_s)

    def _judge_data(self, requirement: Requirement) -> Judge:
        name, band = (requirement.member, requirement.port), requirement.band
        if reason := why_not_judged(requirement, self._data.get(name)):
            return NoJudge(requirement, self.settled_s, reason)
        samples, stream = self._data[name], self._data_streams[name]
        if band is None:
            return _attach(stream, SampledMagnitudeJudge(requirement, samples, self.settled_s))
        segment_s = requirement.segment_s or standard_segment(band)
        rows = stream.clock.rows(*window_of(requirement, self.settled_s))
        settings = rows, segment_s, decimation_for(stream.clock.step_s, band[1])
        if not isinstance(welch := self._estimates.get((*name, *settings)), GappyWelch):
            self._estimates[*name, *settings] = welch = GappyWelch(samples, *settings)
            _attach(stream, welch)
        return SampledSpectrumJudge(requirement, samples, welch, segment_s, self.settled_s)

    def _read_data(self, end_s: float) -> Iterator[Event]:
        """Pass on the rows from files, and yield their long gaps after the settling time."""
        for (member, port), stream in self._data_streams.items():
            samples, judged = self._data[member, port], stream.clock.rows(self.settled_s, end_s)
            first = missing = 0
            for rows in samples.on_grid(end_s):
                stream.push(rows)
                lacking = np.isnan(Batch(first, rows).within(judged).rows[:, samples.given])
                first, missing = first + len(rows), missing + int(lacking.any(axis=1).sum())
            stream.flush()
            if missing > 1:
                share = f"{100 * missing / len(judged):.3g} %"
                text = f"{share} of the rows of {member}/{port} are missing, and are left out."
                warnings.warn(text, DataWarning, stacklevel=2)
            for start_s, stop_s in samples.gaps:
                if stop_s > self.settled_s + samples.long_gap_s:
                    text = f"{port} has a gap of {stop_s - start_s:.6g} s from {start_s:.10g} s"
                    yield Event(start_s, min(stop_s, end_s), "finding", member, text)

    def _estimate(
        self,
        member: str,
        port: str,
        window: tuple[float, float | None],
        segment_s: float,
        highest_hz: float,
    ) -> Welch:
        stream = self._stream(member, port)
        rows = stream.clock.rows(*window)
        decimation = decimation_for(stream.clock.step_s, highest_hz)
        key = (member, port, rows, segment_s, decimation)
        if key not in self._estimates:
            welch = Welch(stream.clock, stream.size, rows, segment_s, decimation)
            self._estimates[key] = _attach(stream, welch)
        return self._estimates[key]

    def _observe(self, observation: Observation) -> None:
        if isinstance(observation, SpectralFigure):
            settings = (self.settled_s, None), SEGMENT_S, observation.highest_hz
            estimates = [
                self._estimate(observation.member, p, *settings) for p in observation.ports
            ]
            self._spectral.append((observation, estimates))
            return
        member, port = observation.member, observation.port
        stream = self._stream(member, port)
        if isinstance(observation, Figure):
            meter = FigureMeter(observation, stream.clock, self.settled_s)
            self.meters.append(_attach(stream, meter))
        elif isinstance(observation, Finding):
            self.logs.append(_attach(stream, FindingLog(observation, stream.clock)))
        elif self._stored:
            band = observation.band
            self._estimate(member, port, (self.settled_s, None), standard_segment(band), band[1])

    def _record(self, member: str, step: Fraction) -> None:
        step_ticks = round(step / self.tick)
        for port, variable in self.variables[member].items():
            own = self._own_ticks(member, port)
            probe = Probe(member, port, own)
            watched = self.streams.get(probe) or self._derived_streams.get(probe)
            finest = watched if watched and watched.consumers else None
            usual = variable.record != "no" or finest is not None
            if usual if self._recorded is None else f"{member}/{port}" in self._recorded:
                every = step_ticks if variable.record == "sample" else math.gcd(own, step_ticks)
                stream = self._stream(member, port, every)
                track = Track(member, variable, Clock(step), step_ticks // every)
                self.tracks.append(_attach(stream, track))
                finest = finest or stream
            if finest is not None:
                envelope = Envelope(finest.clock, finest.size, self.duration_s)
                self.envelopes[member, port] = _attach(finest, envelope)

    def _record_data(self, member: str, step: Fraction) -> None:
        """Store a member's signals at one step, which is a whole number of the slowest one's."""
        streams = {port: each for (m, port), each in self._data_streams.items() if m == member}
        step = whole_periods(step, max((s.clock.step for s in streams.values()), default=step))
        for port, stream in streams.items():
            variable, block = self.variables[member][port], step / stream.clock.step
            envelope = GappyEnvelope(stream.clock, stream.size, self.duration_s)
            self.envelopes[member, port] = _attach(stream, envelope)
            wanted = self._recorded is None or f"{member}/{port}" in self._recorded
            if wanted and block.denominator == 1:
                kind = SampledTrack if variable.record == "sample" else Track
                self.tracks.append(_attach(stream, kind(member, variable, Clock(step), int(block))))

    def _sample(self, member: str) -> None:
        """Read now and then what a stored run records, as only what is read can break a run."""
        for port, variable in self.variables[member].items():
            own = self._own_ticks(member, port)
            if variable.record != "no" and Probe(member, port, own) not in self.streams:
                periods = exact(self.duration_s) / (own * self.tick * UNSTORED_SAMPLES)
                self._stream(member, port, own * math.ceil(periods))


def _attach(stream: Stream, consumer: Attached) -> Attached:
    stream.consumers.append(consumer)
    return consumer
