"""The process in which a system with a user's FMU flies. It serves `supervisor.py` over two pipes.

Requests are (method, arguments). Replies are ("result", value) or ("error", exception), and at any
time before them ("message", ...) for what an FMU logs and ("warning", text).
"""

import contextlib
import ctypes
import faulthandler
import mmap
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import warnings
from collections import Counter
from pathlib import Path
from typing import IO, NoReturn

import numpy as np

from cosim.simulation.master.base import Master, MasterSetup
from cosim.simulation.master.bus import Buffers, Bus
from cosim.simulation.master.instance import Breakdown, Watch
from fmus.declaration import Recipe
from fmus.toolchain.blueprint import declare
from fmus.toolchain.build import build_fmu
from orbit.errors import DataWarning, InputError, RunError

MOST_MESSAGES = 1000
"""Of one member and status. An FMU that complains at every step must not slow the run."""
STACK_BYTES = 64 << 20
SHARED_TICKS, SHARED_REALS = 1 << 15, 1 << 22
"""The shared rows are those of so many ticks, or of fewer if they would be over so many reals."""


def shared(folder: Path, bus: Bus) -> tuple[Watch, Buffers]:
    """Map a watch and buffers from files in a folder, which the first caller creates."""

    def mapped(name: str, size: int) -> mmap.mmap:
        if not (folder / name).exists():
            # Written out, since a full disk would otherwise show as a crash at some later store.
            (folder / name).write_bytes(bytes(max(size, 8)))
        with (folder / name).open("r+b") as file:
            return mmap.mmap(file.fileno(), 0)

    buffers = Buffers(bus, lambda count: np.frombuffer(mapped("rows", 8 * count)))
    reals_a_tick = sum(signal.variable.size / probe.every for probe, signal in bus.probed.items())
    buffers.begin(0, min(SHARED_TICKS, 1 + int(SHARED_REALS / (1 + reals_a_tick))))
    return Watch.from_buffer(mapped("watch", ctypes.sizeof(Watch))), buffers


def relay(pipe: IO[bytes], inbox: queue.SimpleQueue) -> None:
    """Put what arrives on a pipe into a queue, until the other end closes or breaks off."""
    with pipe, contextlib.suppress(EOFError, pickle.UnpicklingError, OSError):
        while True:
            inbox.put(pickle.load(pipe))


def serve(requests: int, replies: int) -> NoReturn:
    """Answer requests until their pipe closes, which it also does when the supervisor is killed."""
    try:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        faulthandler.disable()
        _skip_exit_handlers()
        # An FMU's exit() destroys its thread's C++ objects, and this thread's are the parent's.
        threading.stack_size(STACK_BYTES)
        worker = _Worker(os.fdopen(replies, "wb"))
        threading.Thread(target=worker.answer, daemon=True).start()
        relay(os.fdopen(requests, "rb"), worker.inbox)
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(1)


def serve_standard_streams() -> NoReturn:
    """Serve as a spawned process, whose pipes are its standard input and output."""
    requests, replies = os.dup(0), os.dup(1)
    # What an FMU reads or prints must not touch the pipes.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    serve(requests, replies)


def _skip_exit_handlers() -> None:
    """Make exit() end the process at once: the handlers so far may be those of the parent."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "on_exit"):
        libc.on_exit(libc["_exit"], None)
        libc["__cxa_atexit"](libc.fflush, None, None)


def flush_output() -> None:
    """Write out what FMUs have printed, which the end of this process would lose."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)


class _Worker:
    master: Master

    def __init__(self, replies: IO[bytes]) -> None:
        self.inbox: queue.SimpleQueue[tuple[str, tuple[object, ...]]] = queue.SimpleQueue()
        self._replies, self._sending = replies, threading.Lock()
        self._heard: Counter[tuple[str, int]] = Counter()
        self._opened = contextlib.ExitStack()

    def answer(self) -> None:
        warnings.simplefilter("default", DataWarning)
        warnings.showwarning = self._show_warning  # type: ignore[assignment]
        while True:
            method, arguments = self.inbox.get()
            try:
                own = getattr(self, method, None)
                reply = "result", (own or getattr(self.master, method))(*arguments)
            except Breakdown as error:
                reply = "error", Breakdown(*error.args)  # Its rows are in the shared buffers.
            except (InputError, RunError, ValueError) as error:
                reply = "error", error
            except BaseException:
                reply = "error", RuntimeError(f"in the flying process:\n{traceback.format_exc()}")
            flush_output()
            self._send(*reply)

    def open(
        self, kind: type[Master], setup: MasterSetup, folder: Path, bridged: list[Recipe]
    ) -> bool:
        # A native FMU that calls back into Python finds its behaviour in the process that built it.
        for recipe in bridged:
            build_fmu(declare(recipe))
        master = kind(setup, *shared(folder, setup.bus))
        self.master = self._opened.enter_context(master.opened(self._hear))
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
