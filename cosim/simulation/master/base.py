"""What both masters share: the bus, the chunk buffers, saved states and breakdowns.

A member with a period of n ticks gets its inputs at each multiple of n. It is stepped, and its
outputs are published, n ticks later. So between ticks each FMU stands at its last publication.
"""

import abc
import contextlib
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from fmpy.fmi1 import FMICallException
from numpy.typing import ArrayLike, NDArray

from cosim.planning.system import Probe, System
from cosim.simulation.master.bus import Bus
from cosim.simulation.master.instance import FATAL, Instance, Refused, calling
from cosim.simulation.master.starting import start
from cosim.simulation.master.watch import Rows, Watch, buffers_in, reals_needed, rows_between
from cosim.simulation.targets.link import Target
from cosim.verdicts.observations import Event
from orbit.errors import InputError, RunError

MASTER = "master"
"""The master's own entry in a saved state and in a profile."""


@dataclass(frozen=True)
class MasterSetup:
    """All that is needed to open a master, in this process or another."""

    system: System
    probes: tuple[Probe, ...]
    folders: Mapping[str, Path]
    """Each member's unpacked FMU."""
    master: str
    profile: bool
    target: Target | None = None
    """Where one GNC unit runs, in place of its FMU."""

    @property
    def sizes(self) -> dict[Probe, int]:
        """The number of elements of each probe."""
        ports = {(m.name, p.name): p for m in self.system.members for p in m.model.outputs}
        return {probe: ports[probe.member, probe.port].size for probe in self.probes}


class Breakdown(RunError):
    """A member failed at `time_s`. `rows` holds the chunk's rows from before that time."""

    events: Sequence[Event] = ()
    """What users' FMUs had logged."""

    def __init__(self, member: str, time_s: float, cause: str, rows: Rows) -> None:
        super().__init__(f"{member} broke the run at t = {time_s:.10g} s: {cause}")
        self.member, self.time_s, self.cause, self.rows = member, time_s, cause, rows

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Breakdown, (self.member, self.time_s, self.cause, self.rows)


class HeldInterrupt:
    """Holds Ctrl-C back: a KeyboardInterrupt in a Python FMU would pass for its own fault."""

    def __init__(self) -> None:
        self._pending = False

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Note the first Ctrl-C for later. A second one interrupts an FMU that hangs."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *_: object) -> None:
        self.release()
        self._pending = True

    def release(self) -> None:
        """Raise the interrupt that was held, if there is one."""
        if self._pending:
            raise KeyboardInterrupt


class Master(abc.ABC):
    """Initialises and steps loaded FMUs."""

    def __init__(self, setup: MasterSetup, instances: Sequence[Instance], watch: Watch) -> None:
        system, probes = setup.system, setup.probes
        self._watch = watch
        self.stop = threading.Event()
        """Set when the user wants the run to stop. A supervised master then gives up on a hang."""
        self.system = system
        self.interrupt = HeldInterrupt()
        self._instances = {instance.name: instance for instance in instances}
        self._bus = Bus(system, probes)
        self._probed = {probe: self._bus.signals[probe.member, probe.port] for probe in probes}
        self.buffers: Rows = {p: np.empty((0, s.variable.size)) for p, s in self._probed.items()}
        self._profiling = setup.profile
        self._cpu_s = self._wall_s = 0.0
        try:
            start(system, self._instances, self._bus)
        except Refused as refusal:
            raise self._breakdown(refusal) from None
        self._prepare()

    @property
    def tick(self) -> int:
        """The ticks since time zero."""
        return self._watch.tick

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Work out once what each tick has to do."""

    @abc.abstractmethod
    def _run(self, ticks: int) -> Refused | None:
        """Fill the buffers from their first rows, and count in the watch each tick that begins.

        Stop at the end of a tick in which a call is refused or the bus turns unhealthy.
        """

    @abc.abstractmethod
    def _elapsed_s(self) -> dict[str, float]:
        """Return the wall time spent in each member's steps, and under MASTER all the rest."""

    def _breakdown(self, refusal: Refused, rows: Rows | None = None) -> Breakdown:
        cause = refusal.instance.note_failure(refusal.status)
        return Breakdown(refusal.instance.name, self.tick * self.system.tick_s, cause, rows or {})

    def advance(self, ticks: int) -> Rows:
        """Run some ticks, and return each probe's rows for those that it is due at.

        A row is the output as published at the start of its tick. The next call overwrites the
        arrays. A Ctrl-C during this call is raised by the next, so that no rows are lost.
        """
        self.interrupt.release()
        first, refusal = self.tick, None
        self._make_room(ticks)
        if self._healthy():
            cpu_s, wall_s = time.thread_time(), time.perf_counter()
            with self.interrupt.held():
                refusal = self._run(ticks)
            self._cpu_s += time.thread_time() - cpu_s
            self._wall_s += time.perf_counter() - wall_s
        return self._rows_since(first, refusal)

    def _make_room(self, ticks: int) -> None:
        if any(len(buffer) <= ticks // probe.every for probe, buffer in self.buffers.items()):
            sizes = {probe: buffer.shape[1] for probe, buffer in self.buffers.items()}
            self.buffers = buffers_in(np.empty(reals_needed(sizes, ticks)), sizes, ticks)

    def _rows_since(self, first: int, refusal: Refused | None) -> Rows:
        rows = rows_between(self.buffers, first, self.tick)
        if refusal is None and self._healthy():
            for instance in self._instances.values():
                instance.report_silent_warning()
            return rows
        if refusal is None:
            member, cause = self._diagnose()
            breakdown = Breakdown(member, self.tick * self.system.tick_s, cause, rows)
        else:
            breakdown = self._breakdown(refusal, rows)
        self.interrupt.release()
        raise breakdown

    def events(self) -> list[Event]:
        """Return what users' FMUs have logged, which only a supervised master flies."""
        return []

    def _healthy(self) -> bool:
        values = self._bus.values
        failed = any(values[output.span.start] for output in self._bus.failures)
        return not failed and bool(np.isfinite(values).all())

    def _diagnose(self) -> tuple[str, str]:
        values = self._bus.values
        for output in self._bus.failures:
            if abs(values[output.span.start]) > 0:
                return output.member, output.variable.description
        for name, instance in self._instances.items():
            for output in self._bus.outputs(name):
                if not np.isfinite(values[output.span]).all():
                    log = f". Its log:{instance.log}" if instance.log.messages else ""
                    return name, f"its output {output.variable.name} is not finite{log}"
        raise AssertionError("the bus is healthy")

    def read(self, member: str, port: str) -> NDArray[np.float64]:
        """Return an output as it is published now."""
        instance = self._instances[member]
        # The outputs of a user's FMU may have followed the inputs that it was given since.
        if instance.member.user_fmu and (member, port) in self._bus.signals:
            return self._bus.values[self._bus.signals[member, port].span].copy()
        try:
            with calling(instance):
                return instance.read(instance.access([port]))
        except Refused as refusal:
            raise self._breakdown(refusal) from None

    def write(self, member: str, inputs: Mapping[str, ArrayLike]) -> None:
        """Set inputs that no wire feeds."""
        try:
            with calling(self._instances[member]):
                self._instances[member].write_ports(inputs)
        except Refused as refusal:
            raise self._breakdown(refusal) from None

    @property
    def can_save_state(self) -> bool:
        """Whether every FMU can serialise its state. Ours all can."""
        return all(instance.can_save_state for instance in self._instances.values())

    def save_state(self) -> dict[str, bytes]:
        """Return all that the rest of the run depends on."""
        self._require_saving()
        state = {}
        for name, instance in self._instances.items():
            try:
                state[name] = instance.save_state()
            except FMICallException as error:
                if error.status == FATAL:
                    raise self._breakdown(Refused(instance, FATAL)) from None
                raise InputError(f"{name} did not give its state: {error}") from None
        return state | {MASTER: np.append(self._bus.values, self.tick).astype("<f8").tobytes()}

    def load_state(self, state: Mapping[str, bytes]) -> None:
        """Go on from a state that a master saved for the same system and probes."""
        self._require_saving()
        advice = "\nFix: start the run again."
        size = 8 * (self._bus.values.size + 1)
        if set(state) != {*self._instances, MASTER} or len(state[MASTER]) != size:
            raise InputError(f"The saved state is of a different system.{advice}")
        for name, instance in self._instances.items():
            try:
                instance.load_state(state[name])
            except FMICallException as error:
                cause = instance.note_failure(error.status)
                raise InputError(f"{name} refused its saved state: {cause}{advice}") from None
        saved = np.frombuffer(state[MASTER], "<f8")
        self._bus.values[:], self._watch.tick = saved[:-1], int(saved[-1])

    def _require_saving(self) -> None:
        if unable := [name for name, i in self._instances.items() if not i.can_save_state]:
            raise InputError(
                f"The FMU of {', '.join(unable)} cannot serialise its state.\n"
                "Fix: run without resuming, or export the FMU with state serialisation."
            )

    def profile(self) -> dict[str, float]:
        """Return the CPU seconds so far of each member's steps, and of the master.

        The master's part includes the FMUs' get and set functions.
        """
        if not self._profiling:
            raise ValueError("open the master with profile=True")
        busy = self._cpu_s / self._wall_s if self._wall_s else 0.0
        return {name: busy * seconds for name, seconds in self._elapsed_s().items()}
