"""Start, talk to and end the process of `worker.py`."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
import warnings
from typing import IO, Any

from cosim.simulation.master import worker

_CRASHES = {
    "SIGSEGV": "a segmentation fault",
    "SIGABRT": "abort()",
    "SIGFPE": "an arithmetic fault",
}


class WorkerProcess:
    """A child in a process group of its own, which Ctrl-C at the terminal does not reach."""

    def __init__(self) -> None:
        self._status: int | None = None
        self._spawned: subprocess.Popen[bytes] | None = None
        # A fork saves a second of imports, but is safe only where no other thread can hold a lock.
        forks = sys.platform == "linux" and threading.active_count() == 1
        self._pid, self._requests, replies = self._fork() if forks else self._spawn()
        self._inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._listen, args=(replies,), daemon=True)
        self._reader.start()

    def _fork(self) -> tuple[int, IO[bytes], IO[bytes]]:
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
        return pid, os.fdopen(requests[1], "wb"), os.fdopen(replies[0], "rb")

    def _spawn(self) -> tuple[int, IO[bytes], IO[bytes]]:
        program = f"import {worker.__name__} as worker; worker.serve_standard_streams()"
        self._spawned = subprocess.Popen(
            [sys.executable, "-P", "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self._spawned.stdin and self._spawned.stdout
        return self._spawned.pid, self._spawned.stdin, self._spawned.stdout

    def _listen(self, replies: IO[bytes]) -> None:
        with replies, contextlib.suppress(EOFError, pickle.UnpicklingError, OSError):
            while True:
                self._inbox.put(pickle.load(replies))
        self._inbox.put(None)

    @property
    def alive(self) -> bool:
        """Whether the process has not ended."""
        if self._status is None and self._spawned:
            self._status = self._spawned.poll()
        elif self._status is None:
            try:
                pid, status = os.waitpid(self._pid, os.WNOHANG)
            except ChildProcessError:  # The host program ignores SIGCHLD, so the status is lost.
                pid, status = self._pid, 0
            self._status = os.waitstatus_to_exitcode(status) if pid else None
        return self._status is None

    def send(self, request: object) -> None:
        """Send a request. If the process has ended, `receive` tells."""
        with contextlib.suppress(OSError, ValueError):
            self._requests.write(pickle.dumps(request))
            self._requests.flush()

    def receive(self, wait_s: float) -> Any:
        """Return the next reply, or raise `queue.Empty`, or `EOFError` if none can come."""
        # A process that an FMU has forked may hold the pipe open after the worker's end.
        ended = not self.alive
        try:
            reply = self._inbox.get(timeout=wait_s)
        except queue.Empty:
            if not ended:
                raise
            reply = None
        if reply is None:
            # A dying process closes its pipe a moment before it has a status.
            self._wait(1.0)
            raise EOFError
        return reply

    def _wait(self, limit_s: float) -> None:
        deadline = time.monotonic() + limit_s
        while self.alive and time.monotonic() < deadline:
            time.sleep(0.001)

    def end(self) -> str:
        """Kill the process and any that its FMUs started, and say how it ended."""
        if not self._requests.closed:
            with contextlib.suppress(OSError):
                if sys.platform != "win32":
                    os.killpg(self._pid, signal.SIGKILL)
                elif self._spawned:
                    self._spawned.kill()
            with contextlib.suppress(OSError):
                self._requests.close()
            self._wait(10.0)
            self._reader.join(1.0)
        status = self._status or 0
        if status > 255:
            return f"crashed with the code {status:#x}"
        if status >= 0:
            return f"called exit({status})"
        name = next((s.name for s in signal.Signals if s == -status), f"signal {-status}")
        return (
            f"crashed with {_CRASHES[name]} ({name})"
            if name in _CRASHES
            else f"was ended by {name}"
        )
