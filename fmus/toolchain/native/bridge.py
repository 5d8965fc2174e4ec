"""Run a behaviour inside the native shell.

A `Foreseeing` behaviour runs so in the native build, as the shell plays its rows with no call of
Python. Any other does only on platforms for which pythonfmu has no binary. The FMU calls back into
the process that attached it, so it serves a run but cannot be exported.
"""

import ctypes
import threading
from pathlib import Path
from typing import cast

import numpy as np

from fmus.declaration import Component, Foreseeing
from fmus.toolchain.layout import lay_out, role_span
from fmus.toolchain.machine import describe_error
from fmus.toolchain.native.loops import compiled
from orbit.maths import Array

_STARTING, _LEAVING = 1, 2
"""The shell's calls beside a step."""
_last = threading.local()
_callbacks: dict[Path, object] = {}
"""These two keep alive what the shell points to."""


class _Ahead(ctypes.Structure):
    _fields_ = (("row", ctypes.c_void_p), ("count", ctypes.c_int64), ("width", ctypes.c_int64))


_Callback = ctypes.CFUNCTYPE(
    ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double, ctypes.c_int, ctypes.c_void_p
)


class _Instance:
    """A behaviour that works on the values of one instance of the FMU, in place."""

    rows: Array
    """The rows that the shell is playing, which must stay alive until it asks for more."""

    def __init__(self, component: Component, address: int, time: float) -> None:
        assert component.behaviour
        slots, self.time, self.behaviour = lay_out(component), time, component.behaviour()
        reals = ctypes.c_double * role_span(slots, "state").stop
        values = np.ctypeslib.as_array(reals.from_address(address))
        self.views = {name: values[slot.span] for name, slot in slots.items()}
        if component.watch is not None and hasattr(self.behaviour, "looping"):
            self.behaviour.looping = compiled
        self.behaviour.start(time, self.views)

    def step(self, time: float) -> None:
        period = self.views["period"][0]
        if abs(time - self.time) > period / 2 and hasattr(self.behaviour, "restore"):
            raise RuntimeError("its Python state cannot be restored on this platform")
        self.behaviour.step(time, self.views)
        self.time = time + period

    def foresee(self, ahead: _Ahead) -> None:
        self.rows = rows = np.ascontiguousarray(cast(Foreseeing, self.behaviour).ahead(), float)
        ahead.row, ahead.count, ahead.width = rows.ctypes.data, *rows.shape


def attach(component: Component, fmu_folder: Path) -> None:
    """Give the FMU's library the component's behaviour, for the life of this process."""
    instances: dict[int, _Instance] = {}

    def answer(address: int, time: float, call: int, ahead: int) -> int | None:
        """Serve the instance whose values lie at an address. Return the cause of a failure."""
        try:
            if call == _LEAVING:
                instances.pop(address, None)
                return None
            if call == _STARTING:
                instances[address] = _Instance(component, address, time)
            else:
                instances[address].step(time)
            if component.watch is not None:
                instances[address].foresee(_Ahead.from_address(ahead))
        except BaseException as error:  # Nothing may unwind through the C frames.
            cause = describe_error(error).encode(errors="replace")
            _last.cause = ctypes.create_string_buffer(cause)
            return ctypes.addressof(_last.cause)
        return None

    callback = _callbacks.setdefault(fmu_folder, _Callback(answer))
    ctypes.CDLL(str(next(fmu_folder.glob("binaries/*/*")))).attach_behaviour(callback)
