"""Fly a system with a user's FMU in another process, so that no FMU can end or hang this one.

The rows and the name of the FMU in progress are in a file that both processes map, so a crash
loses nothing and costs no message per step.
"""

import contextlib
import dataclasses
import json
import os
import queue
import shutil
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.planning.system import Member, Probe, System
from cosim.simulation.master.base import Breakdown
from cosim.simulation.master.instance import STATUS_NAMES
from cosim.simulation.master.process import WorkerProcess
from cosim.simulation.master.watch import SHARED_TICKS, Rows, rows_between, shared
from cosim.simulation.master.worker import Order
from cosim.verdicts.observations import Event
from fmus.toolchain.build import Say, is_native
from fmus.toolchain.layout import flatten
from orbit.errors import DataWarning

POLL_S = 0.05
PATIENCE_S = 3.0
"""How long a request to stop waits for an FMU."""
NOTICE_S = 20.0
"""How long an FMU stays in one call before the user is told."""
MOST_TEXTS = 50
"""Different messages of one member and status, each of which becomes an event."""
MESSAGES = "master messages"
"""The entry of a saved state that holds what the FMUs have logged."""


class Abandoned(Breakdown):
    """The user asked to stop, and an FMU did not return."""


class SupervisedMaster:
    """Has the methods of `Master`. An FMU that exits, crashes or hangs raises `Breakdown`."""

    def __init__(self, order: Order, timeout_s: float, say: Say) -> None:
        self.system, self.tick = order.system, 0
        self.stop = threading.Event()
        self.can_save_state = False
        self._timeout_s, self._say = timeout_s, say
        self._messages: dict[tuple[str, int, str], list[float]] = {}
        """The first time, the last time and the count of each."""
        self._watch, self._buffers = shared(order.shared_file, order.sizes)
        self._watch.member = self._watch.speaker = -1
        self._order = order
        self._process = WorkerProcess()

    def open(self) -> None:
        """Load and initialise the FMUs."""
        self.can_save_state = self._ask("open", self._order)

    def advance(self, ticks: int) -> Rows:
        """Run some ticks, and return each probe's rows. The next call overwrites the arrays."""
        parts: list[Rows] = []
        while True:
            first, count = self.tick, min(ticks, SHARED_TICKS)
            try:
                self._ask("advance", count)
            except Breakdown as breakdown:
                breakdown.rows = _joined([*parts, rows_between(self._buffers, first, self.tick)])
                raise
            rows, ticks = rows_between(self._buffers, first, self.tick), ticks - count
            if not ticks:
                return _joined([*parts, rows]) if parts else rows
            parts.append(_joined([rows]))

    def read(self, member: str, port: str) -> NDArray[np.float64]:
        """Return an output as it is published now."""
        return self._ask("read", member, port)

    def save_state(self) -> dict[str, bytes]:
        """Return all that the rest of the run depends on."""
        return self._ask("save_state") | {MESSAGES: json.dumps([*self._messages.items()]).encode()}

    def load_state(self, state: Mapping[str, bytes]) -> None:
        """Go on from a state that a master saved for the same system and probes."""
        self._ask("load_state", {name: data for name, data in state.items() if name != MESSAGES})
        self._messages = {tuple(key): seen for key, seen in json.loads(state.get(MESSAGES, b"[]"))}

    def profile(self) -> dict[str, float]:
        """Return the CPU seconds so far of each member's steps, and of the master."""
        return self._ask("profile")

    def events(self) -> list[Event]:
        """Return the warnings and errors that users' FMUs have logged. Repeats are one event."""
        return [
            Event(first_s, last_s, "finding", member, _worded(status, text, int(count)))
            for (member, status, text), (first_s, last_s, count) in self._messages.items()
        ]

    def close(self, orderly: bool) -> None:
        """Let the FMUs terminate, if they are between calls, and end the process."""
        try:
            if orderly and self._process.alive:
                self._ask("close")
        except Breakdown as breakdown:
            message = f"{breakdown.member} failed after the run's end: {breakdown.cause}."
            warnings.warn(message, DataWarning, stacklevel=2)
        finally:
            self._process.end()

    def _ask(self, method: str, *arguments: object) -> Any:
        self._process.send((method, arguments))
        try:
            for kind, content in self._replies():
                if kind == "message":
                    self._note(*content)
                elif kind == "warning":
                    warnings.warn(content, DataWarning, stacklevel=3)
                elif kind == "result":
                    return content
                else:
                    if isinstance(content, Breakdown):
                        content.events = self.events()
                    raise content
        finally:
            self.tick = self._watch.tick

    def _replies(self) -> Iterator[tuple[str, Any]]:
        """Yield what the worker sends, and a breakdown if it dies, hangs or holds up a stop."""
        calls, in_call_s, stopping_s, told = -1, 0.0, 0.0, False
        before = time.monotonic()
        while True:
            try:
                yield self._process.receive(POLL_S)
            except queue.Empty:
                pass
            except EOFError:
                yield "error", self._breakdown(Breakdown, self._process.end())
            # Time in which this process was suspended does not count.
            now = time.monotonic()
            passed_s, before = min(now - before, 1.0), now
            calls, stuck = self._watch.calls, self._watch.calls == calls
            in_call_s = in_call_s + passed_s if stuck and calls % 2 else 0.0
            stopping_s += passed_s * self.stop.is_set()
            if stopping_s > PATIENCE_S:
                self._process.end()
                yield "error", self._breakdown(Abandoned, "had not returned from a call")
            if in_call_s > self._timeout_s:
                self._process.end()
                cause = f"did not return from a call within {self._timeout_s:g} s"
                yield "error", self._breakdown(Breakdown, f"{cause} (supervision.timeout)")
            if in_call_s > NOTICE_S and self._say and not told:
                told = True
                self._say(
                    f"{self._suspect()} has not returned for {NOTICE_S:g} s, at t = "
                    f"{self._watch.tick * self.system.tick_s:.10g} s. Ctrl-C stops the run, and so "
                    f"does supervision.timeout, after {self._timeout_s:g} s."
                )

    def _suspect(self) -> str:
        if self._watch.member < 0:
            return next(member.name for member in self.system.members if member.user_fmu)
        return self.system.members[self._watch.member].name

    def _breakdown(self, kind: type[Breakdown], ending: str) -> Breakdown:
        watch = self._watch
        cause = f"it {ending}"
        if kind is Breakdown and not watch.calls % 2:
            cause = f"the process {ending} outside a user's FMU, and this one was called last"
        if watch.speaker == watch.member >= 0:
            cause += f". Its last message: {watch.message.decode(errors='ignore')}"
        return kind(self._suspect(), watch.tick * self.system.tick_s, cause, {})

    def _note(self, member: str, time_s: float, status: int, text: str) -> None:
        time_s = round(time_s, 6)
        known = [key[2] for key in self._messages if key[:2] == (member, status)]
        if len(known) >= MOST_TEXTS and text not in known:
            text = "other messages, which are not listed"
        if not known:
            message = f"{member} {_worded(status, text, 1)} (t = {time_s:.10g} s)"
            warnings.warn(message, DataWarning, stacklevel=4)
        seen = self._messages.setdefault((member, status, text), [time_s, time_s, 0])
        seen[1:] = time_s, seen[2] + 1


def _worded(status: int, text: str, count: int) -> str:
    times = f", {count} times" if count > 1 else ""
    return f"logged [{STATUS_NAMES.get(status, status)}{times}] {' '.join(text.split())}"


def _joined(parts: Sequence[Rows]) -> Rows:
    return {probe: np.concatenate([part[probe] for part in parts]) for probe in parts[0]}


def _without_code(member: Member) -> Member:
    """Return the member with only what a master needs, which can be pickled."""
    model = member.model
    variables = {role: tuple(flatten(getattr(model, role))) for role in ("parameters", "states")}
    bare = dataclasses.replace(model, start=(), tasks=(), behaviour=None, watch=None, **variables)  # type: ignore[arg-type]
    return dataclasses.replace(member, model=bare)


@contextlib.contextmanager
def supervised_master(
    system: System,
    probes: Sequence[Probe],
    folders: dict[str, Path],
    master: str,
    profile: bool,
    timeout_s: float,
    say: Say,
) -> Iterator[SupervisedMaster]:
    """Yield a master at time zero, whose FMUs are in these folders."""
    outputs = {(m.name, port.name): port.size for m in system.members for port in m.model.outputs}
    sizes = {probe: outputs[probe.member, probe.port] for probe in probes}
    behaviours = [m.name for m in system.members if m.model.behaviour and not m.user_fmu]
    bridged = tuple(name for name in behaviours if is_native(folders[name]))
    bare = dataclasses.replace(system, members=tuple(map(_without_code, system.members)))
    with contextlib.ExitStack() as cleanup:
        # Windows may refuse to delete a mapped file, and TemporaryDirectory can raise even then.
        scratch = tempfile.mkdtemp(prefix="dragfree-")
        cleanup.callback(shutil.rmtree, scratch, ignore_errors=True)
        order = Order(bare, sizes, folders, master, profile, Path(scratch, "rows"), bridged)
        opened = SupervisedMaster(order, timeout_s, say)
        try:
            opened.open()
            if os.name == "posix":
                # Both processes have it mapped, so even a kill now leaves nothing behind.
                order.shared_file.unlink()
                Path(scratch).rmdir()
            yield opened
        except BaseException as error:
            opened.close(orderly=isinstance(error, Breakdown))
            raise
        opened.close(orderly=True)
