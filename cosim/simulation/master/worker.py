"""The process in which a system with a user's FMU flies. It serves `supervisor.py` over two pipes.

Requests are (method, arguments). Replies are ("result", value) or ("error", exception), and at any
time before them ("message", ...) for what an FMU logs and ("warning", text).
"""

import contextlib
import ctypes
import faulthandler
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NoReturn, TypeAlias

from cosim.simulation.master.base import Breakdown, Master, MasterSetup
from cosim.simulation.master.local import local_master
from cosim.simulation.master.watch import shared
from fmus.declaration import Recipe
from fmus.toolchain.blueprint import declare
from fmus.toolchain.build import build_fmu
from orbit.errors import DataWarning, InputError, RunError

Request: TypeAlias = tuple[str, tuple[object, ...]]

MOST_MESSAGES = 1000
"""Of one member and status. An FMU that complains at every step must not slow the run."""
STACK_BYTES = 64 << 20


def serve(requests: int, replies: int) -> NoReturn:
    """Answer requests until their pipe closes, which it also does when the supervisor is killed."""
    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        faulthandler.disable()
        _skip_exit_handlers()
        inbox: queue.SimpleQueue[Request] = queue.SimpleQueue()
        # An FMU's exit() destroys its thread's C++ objects, and this thread's are the parent's.
        threading.stack_size(STACK_BYTES)
        worker = _Worker(os.fdopen(replies, "wb"))
        threading.Thread(target=worker.answer, args=(inbox.get,), daemon=True).start()
        with os.fdopen(requests, "rb") as reader:
            while reader.peek(1):
                inbox.put(pickle.load(reader))
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def _skip_exit_handlers() -> None:
    """Make exit() end the process at once: the handlers so far may be those of the parent."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "on_exit"):
        libc.on_exit(libc["_exit"], None)
        libc["__cxa_atexit"](libc.fflush, None, None)


class _Worker:
    master: Master

    def __init__(self, replies: BinaryIO) -> None:
        self._replies = replies
        self._sending = threading.Lock()
        self._heard: Counter[tuple[str, int]] = Counter()
        self._opened = contextlib.ExitStack()

    def answer(self, next_request: Callable[[], Request]) -> None:
        warnings.simplefilter("default", DataWarning)
        warnings.showwarning = self._show_warning  # type: ignore[assignment]
        while True:
            method, arguments = next_request()
            try:
                own = getattr(self, method, None)
                reply = "result", (own or getattr(self.master, method))(*arguments)
            except Breakdown as error:
                reply = "error", Breakdown(error.member, error.time_s, error.cause, {})
            except (InputError, RunError, ValueError) as error:
                reply = "error", error
            except BaseException:
                reply = "error", RuntimeError(f"in the flying process:\n{traceback.format_exc()}")
            flush_output()
            self._send(*reply)

    def open(self, setup: MasterSetup, shared_file: Path, bridged: list[Recipe]) -> bool:
        # A native FMU that calls back into Python finds its behaviour in the process that built it.
        for recipe in bridged:
            build_fmu(declare(recipe))
        watch, buffers = shared(shared_file, setup.sizes)
        self.master = self._opened.enter_context(local_master(setup, watch, self._hear))
        self.master.buffers = buffers
        _skip_exit_handlers()
        return self.master.can_save_state

    def advance(self, ticks: int) -> None:
        self.master.advance(ticks)

    def close(self) -> None:
        self._opened.close()

    def _hear(self, member: str, time_s: float, status: int, text: str) -> None:
        self._heard[member, status] += 1
        if (count := self._heard[member, status]) <= MOST_MESSAGES:
            last = "" if count < MOST_MESSAGES else " (later ones are not kept)"
            self._send("message", (member, time_s, status, text + last))

    def _show_warning(self, message: Warning | str, category: type[Warning], *_: object) -> None:
        if issubclass(category, DataWarning):
            self._send("warning", str(message))
        else:
            print(f"{category.__name__}: {message}", file=sys.stderr)

    def _send(self, kind: str, content: object) -> None:
        # An FMU may log from a thread of its own.
        with self._sending:
            self._replies.write(pickle.dumps((kind, content)))
            self._replies.flush()


def flush_output() -> None:
    """Write out what FMUs have printed, which the end of this process would lose."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)


def serve_standard_streams() -> NoReturn:
    """Serve as a spawned process, whose pipes are its standard input and output."""
    requests, replies = os.dup(0), os.dup(1)
    # What an FMU reads or prints must not touch the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    serve(requests, replies)
