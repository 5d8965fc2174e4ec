"""Collect what each FMU instance logs, to show it if the instance fails."""

import contextlib
import ctypes
import itertools
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import fmpy
from fmpy import fmi2

KEPT_MESSAGES = 20
MOST_CHARACTERS = 4000

_logs: weakref.WeakValueDictionary[int, "FmuLog"] = weakref.WeakValueDictionary()
_handles = itertools.count(1)


class FmuLog:
    """The last messages of one instance."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.listener: Callable[[int, str], None] | None = None
        self.messages: deque[str] = deque(maxlen=KEPT_MESSAGES)

    def add(self, status: int, message: bytes | None) -> None:
        """Keep a message, without the control characters that could steer a terminal."""
        text = (message or b"").decode(errors="replace").rstrip()[:MOST_CHARACTERS]
        self.messages.append("".join(c if c.isprintable() or c == "\n" else " " for c in text))
        if self.listener:
            self.listener(status, self.messages[-1])

    def fmi2_callbacks(self) -> Any:
        """Return FMI 2 callbacks that log here."""
        handle = next(_handles)
        _logs[handle] = self
        callbacks = fmi2.fmi2CallbackFunctions(
            logger=_fmi2_logger,
            allocateMemory=fmi2.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc),
            freeMemory=fmi2.fmi2CallbackFreeMemoryTYPE(fmpy.free),
            componentEnvironment=handle,
        )
        # ctypes cannot take printf arguments. FMPy's proxy formats them, where it has a binary.
        with contextlib.suppress(OSError):
            from fmpy.logging import addLoggerProxy

            addLoggerProxy(ctypes.byref(callbacks))
        return callbacks

    def __str__(self) -> str:
        lines = [line for message in self.messages for line in message.splitlines()]
        return "".join(f"\n  {line}" for line in lines)


def _dispatch(handle: int, instance: bytes, status: int, category: bytes, message: bytes) -> None:
    # The proxy has one target for the whole process, so other users of FMPy arrive here too.
    # Some FMUs pass no environment, but their name.
    named = (log for log in _logs.values() if log.listener and log.name.encode() == instance)
    if log := _logs.get(handle) or next(named, None):
        log.add(status, message)
    else:
        fmpy.fmi1.printLogMessage(handle, instance, status, category, message)


_fmi2_logger = fmi2.fmi2CallbackLoggerTYPE(_dispatch)
