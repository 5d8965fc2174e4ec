"""Give each thread of a Dask worker a process of its own to fly in.

FMPy changes the working folder and Python FMUs share modules, so a process flies one run at a
time. Dask's workers are daemons, which `multiprocessing` does not let have children.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
from collections.abc import Callable
from typing import TypeVar

from orbit.errors import RunError

Answer = TypeVar("Answer")

ENVIRONMENT = {
    # Dask has glibc hand freed memory back at once, so each batch of rows would fault it in anew.
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "OPENBLAS_NUM_THREADS": "1",
}
_idle: "queue.SimpleQueue[subprocess.Popen[bytes]]" = queue.SimpleQueue()
"""They are kept for later runs, as starting one takes a second. Each ends with its worker."""


class CrashError(Exception):
    """A process ended before it had answered."""


def call(function: Callable[[], Answer]) -> Answer:
    """Call a function that can be pickled in an idle process, or else in a new one."""
    try:
        process = _idle.get_nowait()
    except queue.Empty:
        process = _start()
    answer = _exchange(process, function)
    _idle.put(process)
    if isinstance(answer, Exception):
        raise answer
    return answer


def _start() -> "subprocess.Popen[bytes]":
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", f"import {__name__} as process; process.serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ
        | ENVIRONMENT
        | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
    )
    try:
        _exchange(process, os.getpid)
    except CrashError:
        raise RunError(
            "A worker cannot start a process to fly in.\n"
            "Fix: mend the cause that the worker's log shows, then add --resume."
        ) from None
    return process


def _exchange(process: "subprocess.Popen[bytes]", call: Callable[[], Answer]) -> Answer | Exception:
    assert process.stdin and process.stdout
    try:
        pickle.dump(call, process.stdin)
        process.stdin.flush()
        answer: Answer | Exception = pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        with contextlib.suppress(OSError), process:
            process.kill()
        raise CrashError from None
    return answer


def serve() -> None:
    """Answer the calls that arrive on standard input, until it is closed."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # An FMU may read or print, which must not disturb the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            function = pickle.load(requests)
            try:
                answer = function()
            except Exception as error:
                answer = error
            pickle.dump(answer, replies)
            replies.flush()
