"""Give each thread that flies a process of its own, here or on a Dask worker.

FMPy changes the working folder and Python FMUs share modules, so a process flies one run at a
time. `multiprocessing` would run the caller's script again, and lets no Dask worker have children.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

from cosim.studies.batch.job import Job, Outcome, fly
from orbit.errors import RunError

Answer = TypeVar("Answer")

_TRIES = 3
_ENVIRONMENT = {
    # Else glibc hands freed memory back at once, and each batch of rows faults it in anew.
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "OPENBLAS_NUM_THREADS": "1",
}
_PROGRAM = f"""
import gc, signal
signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal's Ctrl-C is for the batch to act on.
gc.set_threshold(200_000)
import {__name__} as processes
processes.serve()
"""


class _CrashError(Exception):
    """A process ended before it had answered."""


class Processes:
    """They are kept for later runs, as starting one takes a second. Each ends with its parent."""

    def __init__(self) -> None:
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        self._busy: set[subprocess.Popen[bytes]] = set()
        self._is_closed = False

    def fly(self, job: Job, scratch: str) -> Outcome:
        """Fly a job in an idle process, or else in a new one. If that crashes, try another."""
        for _ in range(_TRIES):
            try:
                process = self._idle.get_nowait()
            except queue.Empty:
                process = self._start()
            with contextlib.suppress(_CrashError):
                answer = self._ask(process, fly, job, scratch)
                self._idle.put(process)
                if isinstance(answer, Exception):
                    raise answer
                return answer
        return Outcome(job.run, "fail", cause="it crashed each process that flew it")

    def close(self) -> None:
        """Kill those that are flying, and let the others end."""
        self._is_closed = True
        for process in list(self._busy):
            process.kill()
        while not self._idle.empty():
            self._idle.get().communicate()

    def _start(self) -> "subprocess.Popen[bytes]":
        path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        command, pipe = [sys.executable, "-P", "-c", _PROGRAM], subprocess.PIPE
        environment = os.environ | _ENVIRONMENT | path
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment)
        try:
            self._ask(process, os.getpid)
        except _CrashError:
            raise RunError(
                "A worker cannot start a process to fly in.\n"
                "Fix: mend the cause that the worker has printed, then add --resume."
            ) from None
        return process

    def _ask(
        self, process: "subprocess.Popen[bytes]", function: Callable[..., Answer], *given: object
    ) -> Answer | Exception:
        assert process.stdin and process.stdout
        self._busy.add(process)
        try:
            if self._is_closed:
                raise EOFError
            pickle.dump((function, given), process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(OSError), process:
                process.kill()
            raise _CrashError from None
        finally:
            self._busy.remove(process)


def serve() -> None:
    """Answer the calls that arrive on standard input, until it is closed."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # An FMU may read or print, which must not disturb the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            function, given = pickle.load(requests)
            try:
                answer = function(*given)
            except Exception as error:
                answer = error
            pickle.dump(answer, replies)
            replies.flush()
