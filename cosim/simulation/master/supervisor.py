"""Fly a system with a user's FMU in another process, so that no FMU can end or hang this one.

The rows and the name of the FMU in progress are in files that both processes map, so a crash
loses nothing and costs no message per step.
"""

import contextlib
import dataclasses
import functools
import json
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, Self

from cosim.planning.system import Member
from cosim.simulation.master import worker
from cosim.simulation.master.base import Master, MasterSetup
from cosim.simulation.master.bus import Buffers, Rows
from cosim.simulation.master.instance import STATUS_NAMES, Breakdown
from cosim.verdicts.observations import Event
from fmus.declaration import flatten
from fmus.toolchain.build import Say, is_native
from orbit.errors import warn

POLL_S = 0.05
PATIENCE_S = 3.0
"""How long a request to stop waits for an FMU."""
NOTICE_S = 20.0
"""How long an FMU stays in one call before the user is told."""
MOST_TEXTS = 50
"""Different messages of one member and status, each of which becomes an event."""
MESSAGES = "master messages"
"""The entry of a saved state that holds what the FMUs have logged."""
_CRASHES = {
    "SIGSEGV": "a segmentation fault",
    "SIGABRT": "abort()",
    "SIGFPE": "an arithmetic fault",
}


class WorkerProcess:
    """A child in a process group of its own, which Ctrl-C at the terminal does not reach.

    `inbox` gets its replies, and ("ended", None) after the last.
    """

    def __init__(self) -> None:
        self.inbox: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self.ended, self._status = threading.Event(), 0
        # A fork saves a second of imports, but is safe only where no other thread can hold a lock.
        forks = sys.platform == "linux" and threading.active_count() == 1
        self._pid, self._requests, replies, wait = self._fork() if forks else self._spawn()
        self._reader = threading.Thread(target=self._listen, args=(replies,), daemon=True)
        self._reaper = threading.Thread(target=self._reap, args=(wait,), daemon=True)
        self._reader.start()
        self._reaper.start()

    def _fork(self) -> tuple[int, IO[bytes], IO[bytes], Callable[[], int]]:
        requests, replies = os.pipe(), os.pipe()
        worker.flush_output()
        # Python also counts the threads of the BLAS library, which is prepared for a fork.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pid = os.fork()
        if not pid:
            os.setsid()
            os.close(requests[1])
            os.close(replies[0])
            worker.serve(requests[0], replies[1])
        os.close(requests[0])
        os.close(replies[1])
        pipes = os.fdopen(requests[1], "wb"), os.fdopen(replies[0], "rb")
        return pid, *pipes, lambda: os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def _spawn(self) -> tuple[int, IO[bytes], IO[bytes], Callable[[], int]]:
        program = f"import {worker.__name__} as worker; worker.serve_standard_streams()"
        paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | paths,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert child.stdin and child.stdout
        return child.pid, child.stdin, child.stdout, child.wait

    def _listen(self, replies: IO[bytes]) -> None:
        worker.relay(replies, self.inbox)
        # A dying process closes its pipe a moment before it has a status.
        if not self.ended.wait(1.0):
            self._kill()

    def _reap(self, wait: Callable[[], int]) -> None:
        # If the host program ignores SIGCHLD, the status is lost.
        with contextlib.suppress(ChildProcessError):
            self._status = wait()
        self.ended.set()
        # A process that an FMU has forked may hold the pipe open after the worker's end.
        self._reader.join(1.0)
        self.inbox.put(("ended", None))

    def _kill(self) -> None:
        with contextlib.suppress(OSError):
            if sys.platform != "win32":
                os.killpg(self._pid, signal.SIGKILL)
            elif not self.ended.is_set():
                os.kill(self._pid, signal.SIGTERM)

    def send(self, request: object) -> None:
        """Send a request. If the process has ended, `inbox` tells."""
        with contextlib.suppress(OSError, ValueError):
            self._requests.write(pickle.dumps(request))
            self._requests.flush()

    def end(self) -> str:
        """Kill the process and any that its FMUs started, and say how it ended."""
        if not self._requests.closed:
            self._kill()
            with contextlib.suppress(OSError):
                self._requests.close()
            self._reaper.join(10.0)
        if (status := self._status) > 255:
            return f"crashed with the code {status:#x}"
        if status >= 0:
            return f"called exit({status})"
        name = next((s.name for s in signal.Signals if s == -status), f"signal {-status}")
        crash = _CRASHES.get(name)
        return f"crashed with {crash} ({name})" if crash else f"was ended by {name}"


class Abandoned(Breakdown):
    """The user asked to stop, and an FMU did not return."""


class SupervisedMaster:
    """Has the methods of `Master`. An FMU that exits, crashes or hangs raises `Breakdown`."""

    def __init__(self, setup: MasterSetup, timeout_s: float, say: Say) -> None:
        self.system, self.stop = setup.system, threading.Event()
        self._setup, self._timeout_s, self._say = setup, timeout_s, say
        self._messages: dict[tuple[str, int, str], list[float]] = {}
        """The first time, the last time and the count of each."""
        self._gathered = Buffers(setup.bus)

    @contextlib.contextmanager
    def opened(self, kind: type[Master]) -> Iterator[Self]:
        """Open a master of this kind in another process, and end that again."""
        setup, members = self._setup, self.system.members
        in_python = [m for m in members if m.model.behaviour and not m.user_fmu]
        bridged = [m.model.recipe for m in in_python if is_native(setup.folders[m.name])]
        bare = dataclasses.replace(setup.system, members=tuple(map(_without_code, members)))
        setup = dataclasses.replace(setup, system=bare)
        with contextlib.ExitStack() as cleanup:
            # Windows may refuse to delete a mapped file, and TemporaryDirectory could then raise.
            folder = Path(tempfile.mkdtemp(prefix="dragfree-"))
            cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
            self._watch, self._shared = worker.shared(folder, setup.bus)
            self._watch.member, self._watch.speaker, self._watch.tick_s = -1, -1, bare.tick_s
            self._process, self._is_idle = WorkerProcess(), True
            cleanup.callback(self._close)
            self.can_save_state = self._ask("open", kind, setup, folder, [*filter(None, bridged)])
            # Both processes have the files mapped, so even a kill now leaves nothing behind.
            shutil.rmtree(folder, ignore_errors=True)
            yield self

    @property
    def tick(self) -> int:
        """The ticks since time zero."""
        return self._watch.tick

    def advance(self, ticks: int) -> Rows:
        """Run some ticks, and return each probe's rows. The next call overwrites the arrays."""
        # Rows that do not fit the shared buffers at once are gathered in others.
        buffers = self._shared if ticks <= self._shared.capacity else self._gathered
        buffers.begin(self.tick, ticks)
        try:
            for done in range(0, max(ticks, 1), self._shared.capacity):
                self._fetch(min(ticks - done, self._shared.capacity), buffers)
        except Breakdown as breakdown:
            breakdown.rows = buffers.rows(self.tick)
            raise
        return buffers.rows(self.tick)

    def _fetch(self, ticks: int, buffers: Buffers) -> None:
        self._shared.begin(self.tick, ticks)
        try:
            self._ask("advance", ticks)
        finally:
            flown = self._shared.rows(stop := self.tick)
            for probe, rows in buffers.rows(stop).items() if buffers is self._gathered else ():
                rows[len(rows) - len(flown[probe]) :] = flown[probe]

    def save_state(self) -> dict[str, bytes]:
        """Return all that the rest of the run depends on."""
        return self._ask("save_state") | {MESSAGES: json.dumps([*self._messages.items()]).encode()}

    def load_state(self, state: Mapping[str, bytes]) -> None:
        """Go on from a state that a master saved for the same system and probes."""
        self._ask("load_state", {name: data for name, data in state.items() if name != MESSAGES})
        self._messages = {tuple(key): seen for key, seen in json.loads(state.get(MESSAGES, b"[]"))}

    def events(self) -> list[Event]:
        """Return the warnings and errors that users' FMUs have logged. Repeats are one event."""
        return [
            Event(first_s, last_s, "finding", member, _worded(status, text, int(count)))
            for (member, status, text), (first_s, last_s, count) in self._messages.items()
        ]

    def _close(self) -> None:
        """Let the FMUs terminate, if they are between calls, and end the process."""
        try:
            if self._is_idle and not self._process.ended.is_set():
                self._ask("close")
        except Breakdown as breakdown:
            warn(f"{breakdown.member} failed after the run's end: {breakdown.cause}.")
        finally:
            self._process.end()

    def _ask(self, method: str, *arguments: object) -> Any:
        self._is_idle = False
        self._process.send((method, arguments))
        for _ in self._waiting():
            try:
                kind, content = self._process.inbox.get(timeout=POLL_S)
            except queue.Empty:
                continue
            if kind == "message":
                self._note(*content)
            elif kind == "warning":
                warn(content)
            elif kind == "ended":
                raise self._breakdown(Breakdown, self._process.end())
            else:
                break
        self._is_idle = True
        if isinstance(content, Breakdown):
            content.events = self.events()
        if kind == "error":
            raise content
        return content

    read = functools.partialmethod(_ask, "read")
    write = functools.partialmethod(_ask, "write")
    profile = functools.partialmethod(_ask, "profile")

    def _waiting(self) -> Iterator[None]:
        """Yield for as long as no FMU hangs or holds up a stop, and then raise its breakdown."""
        calls, in_call_s, stopping_s, told = -1, 0.0, 0.0, False
        before = time.monotonic()
        while True:
            yield
            # Time in which this process was suspended does not count.
            now = time.monotonic()
            passed_s, before = min(now - before, 1.0), now
            calls, stuck = self._watch.calls, self._watch.calls == calls
            in_call_s = in_call_s + passed_s if stuck and calls % 2 else 0.0
            stopping_s += passed_s * self.stop.is_set()
            if stopping_s > PATIENCE_S:
                raise self._breakdown(Abandoned, "had not returned from a call")
            if in_call_s > self._timeout_s:
                cause = f"did not return from a call within {self._timeout_s:g} s"
                raise self._breakdown(Breakdown, f"{cause} (supervision.timeout)")
            if in_call_s > NOTICE_S and self._say and not told:
                told = True
                self._say(
                    f"{self._suspect()} has not returned for {NOTICE_S:g} s, at t = "
                    f"{self._watch.time_s:.10g} s. Ctrl-C stops the run, and so "
                    f"does supervision.timeout, after {self._timeout_s:g} s."
                )

    def _suspect(self) -> str:
        if self._watch.member < 0:
            return next(member.name for member in self.system.members if member.user_fmu)
        return self.system.members[self._watch.member].name

    def _breakdown(self, kind: type[Breakdown], ending: str) -> Breakdown:
        self._process.end()
        watch, cause = self._watch, f"it {ending}"
        if kind is Breakdown and not watch.calls % 2:
            cause = f"the process {ending} outside a user's FMU, and this one was called last"
        if watch.speaker == watch.member >= 0:
            cause += f". Its last message: {watch.message.decode(errors='ignore')}"
        breakdown = kind(self._suspect(), watch.time_s, cause)
        breakdown.events = self.events()
        return breakdown

    def _note(self, member: str, time_s: float, status: int, text: str) -> None:
        time_s = round(time_s, 6)
        known = [key[2] for key in self._messages if key[:2] == (member, status)]
        if len(known) >= MOST_TEXTS and text not in known:
            text = "other messages, which are not listed"
        if not known:
            warn(f"{member} {_worded(status, text, 1)} (t = {time_s:.10g} s)")
        seen = self._messages.setdefault((member, status, text), [time_s, time_s, 0])
        seen[1:] = time_s, seen[2] + 1


def _worded(status: int, text: str, count: int) -> str:
    times = f", {count} times" if count > 1 else ""
    return f"logged [{STATUS_NAMES.get(status, status)}{times}] {' '.join(text.split())}"


def _without_code(member: Member) -> Member:
    """Return the member with only what a master needs, which can be pickled."""
    model = member.model
    variables = {role: tuple(flatten(getattr(model, role))) for role in ("parameters", "states")}
    bare = dataclasses.replace(model, start=(), tasks=(), behaviour=None, watch=None, **variables)  # type: ignore[arg-type]
    return dataclasses.replace(member, model=bare)
