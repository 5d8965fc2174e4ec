"""What all masters share: loading the members, the rows of a chunk, saved states and breakdowns.

A member with a period of n ticks gets its inputs at each multiple of n. It is stepped, and its
outputs are published, n ticks later. So between ticks each FMU stands at its last publication.
"""

import abc
import contextlib
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from fmpy.fmi1 import FMICallException
from numpy.typing import ArrayLike

from cosim.planning.system import Member, System
from cosim.simulation.master.bus import Buffers, Bus, Rows
from cosim.simulation.master.instance import FATAL, Breakdown, Instance, Watch
from cosim.simulation.master.linked_instance import LinkedUnit, ProcessorMeters
from cosim.simulation.master.starting import start
from cosim.simulation.master.user_instance import Listener, UserInstance
from cosim.simulation.targets.link import Target
from cosim.verdicts.observations import Event
from orbit.errors import InputError
from orbit.maths import Array

MASTER = "master"
"""The master's own entry in a saved state and in a profile."""


@dataclass(frozen=True)
class MasterSetup:
    """All that is needed to open a master, in this process or another."""

    system: System
    bus: Bus
    folders: Mapping[str, Path]
    """Each member's unpacked FMU."""
    profile: bool = False
    target: Target | None = None
    """Where one GNC unit runs, in place of its FMU."""


class Master(abc.ABC):
    """Steps FMUs in this process. A supervising process shares its `watch` and `buffers`."""

    def __init__(
        self, setup: MasterSetup, watch: Watch | None = None, buffers: Buffers | None = None
    ) -> None:
        self.system, self._setup, self._bus = setup.system, setup, setup.bus
        self.stop = threading.Event()
        """Set when the user wants the run to stop. A supervised master then gives up on a hang."""
        self._watch = watch or Watch(tick_s=self.system.tick_s)
        self._buffers = buffers or Buffers(self._bus)
        self._instances: dict[str, Instance] = {}
        self._periods = {m.name: self.system.ticks_per_period(m) for m in self.system.members}
        self._is_interrupted = False
        self._cpu_s = self._wall_s = 0.0

    @contextlib.contextmanager
    def opened(self, listener: Listener | None = None) -> Iterator[Self]:
        """Load and initialise the FMUs, and free them again. `listener` hears what users' log."""
        with contextlib.ExitStack() as cleanup:
            for member in self.system.members:
                self._instances[member.name] = instance = self._instance(member, listener)
                if member.name in self._setup.folders:
                    instance.load(self._setup.folders[member.name])
                cleanup.callback(instance.close)
            start(self._instances, self._bus)
            self._prepare()
            yield self
        self._release_interrupt()

    def _instance(self, member: Member, listener: Listener | None) -> Instance:
        target = self._setup.target
        if target and member.name == target.unit:
            return LinkedUnit(member, self._watch, target)
        if target and member.role == "processor":
            return ProcessorMeters(member, self._watch, self._instances[target.unit])
        if member.user_fmu:
            return UserInstance(member, self._watch, len(self._instances), listener)
        return Instance(member, self._watch)

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Work out once what each tick has to do."""

    @abc.abstractmethod
    def _run(self, ticks: int) -> None:
        """Fill the buffers, and count in the watch each tick that begins.

        Stop where a call is refused, or at the end of a tick that leaves the bus unhealthy.
        """

    @abc.abstractmethod
    def _refusal(self) -> Breakdown | None:
        """Return the breakdown for the call that `_run` was refused, if there was one."""

    @abc.abstractmethod
    def _elapsed_s(self) -> dict[str, float]:
        """Return the wall time spent in each member's steps, and under MASTER all the rest."""

    @property
    def tick(self) -> int:
        """The ticks since time zero."""
        return self._watch.tick

    def advance(self, ticks: int) -> Rows:
        """Run some ticks, and return each probe's rows for those that it is due at.

        A row is the output as published at the start of its tick. The next call overwrites the
        arrays. A Ctrl-C during this call is raised by the next, so that no rows are lost.
        """
        self._release_interrupt()
        self.begin_rows(ticks)
        if self._bus.is_healthy():
            cpu_s, wall_s = time.thread_time(), time.perf_counter()
            with self._holding_interrupt():
                self._run(ticks)
            self._cpu_s += time.thread_time() - cpu_s
            self._wall_s += time.perf_counter() - wall_s
        return self.end_rows()

    def begin_rows(self, ticks: int) -> None:
        """Make room for the rows of so many ticks."""
        self._buffers.begin(self.tick, ticks)

    def end_rows(self) -> Rows:
        """Return the rows since `begin_rows`, or raise `Breakdown` with them."""
        rows, breakdown = self._buffers.rows(self.tick), self._refusal()
        if breakdown or not self._bus.is_healthy():
            self._release_interrupt()
            breakdown = breakdown or next(self._diagnoses())
            breakdown.rows = rows
            raise breakdown
        for instance in self._instances.values():
            instance.report_silent_warning()
        return rows

    def _diagnoses(self) -> Iterator[Breakdown]:
        values, time_s = self._bus.values, self._watch.time_s
        for output in self._bus.failures:
            if abs(values[output.span.start]) > 0:
                yield Breakdown(output.member, time_s, output.variable.description)
        for name, instance in self._instances.items():
            for output in self._bus.outputs(name):
                if not np.isfinite(values[output.span]).all():
                    cause = f"its output {output.variable.name} is not finite{instance.log}"
                    yield Breakdown(name, time_s, cause)

    @contextlib.contextmanager
    def _holding_interrupt(self) -> Iterator[None]:
        """Note the first Ctrl-C for later: in a Python FMU it would pass for the FMU's own fault.

        A second one interrupts an FMU that hangs.
        """

        def note(*_: object) -> None:
            self._release_interrupt()
            self._is_interrupted = True

        with contextlib.ExitStack() as cleanup:
            is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
            if is_usual and threading.current_thread() is threading.main_thread():
                cleanup.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, note))
            yield

    def _release_interrupt(self) -> None:
        if self._is_interrupted:
            raise KeyboardInterrupt

    def events(self) -> list[Event]:
        """Return what users' FMUs have logged, which only a supervised master flies."""
        return []

    def published(self, member: str, port: str) -> Array:
        """Return a view of a wired or probed output, which follows the run."""
        return self._bus.values[self._bus.signals[member, port].span]

    def read(self, member: str, *ports: str) -> Array:
        """Return outputs or states as they are published now, one after the other."""
        instance = self._instances[member]
        # The outputs of a user's FMU may have followed the inputs that it was given since.
        if instance.member.user_fmu and all((member, p) in self._bus.signals for p in ports):
            return np.concatenate([self.published(member, port) for port in ports])
        return instance.read(*ports)

    def write(self, member: str, inputs: Mapping[str, ArrayLike]) -> None:
        """Set inputs that no wire feeds."""
        self._instances[member].write(inputs)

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
                    raise instance.breakdown(FATAL) from None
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
                cause = instance.breakdown(error.status).cause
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
        if not self._setup.profile:
            raise ValueError("open the master with profile=True")
        busy = self._cpu_s / self._wall_s if self._wall_s else 0.0
        return {name: busy * max(seconds, 0.0) for name, seconds in self._elapsed_s().items()}
