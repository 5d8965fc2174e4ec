"""Run a behaviour inside the native shell.

A `Foreseeing` behaviour runs so in the native build, as the shell plays its rows with no call of
Python. Any other does only on platforms for which pythonfmu has no binary. The FMU calls back into
the process that attached it, so it serves a run but cannot be exported.
"""

import ctypes
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from fmus.declaration import Behaviour, Component, Foreseeing
from fmus.toolchain.blueprint import role_span
from fmus.toolchain.layout import lay_out, start_values
from fmus.toolchain.machine import describe_error
from fmus.toolchain.native.loops import compiled

_STEPPING, _STARTING, _LEAVING = range(3)


class _Ahead(ctypes.Structure):
    _fields_ = (("row", ctypes.c_void_p), ("count", ctypes.c_int64), ("width", ctypes.c_int64))


_Callback = ctypes.CFUNCTYPE(
    ctypes.c_void_p, ctypes.c_void_p, ctypes.c_double, ctypes.c_int, ctypes.POINTER(_Ahead)
)


@dataclass
class _Instance:
    behaviour: Behaviour
    values: NDArray[np.float64]
    views: dict[str, Any]
    time: float
    rows: NDArray[np.float64] | None = None
    """The rows that the shell is playing, which must stay alive until it asks for more."""


class _Bridge:
    """Keeps a behaviour for each instance, which it knows by the address of its values."""

    def __init__(self, component: Component, library: Path) -> None:
        self._component = component
        self._slots = lay_out(component)
        self._size = start_values(self._slots).size
        self._first_output = role_span(self._slots, "output").start
        self._instances: dict[int, _Instance] = {}
        self._cause = ctypes.create_string_buffer(1)
        self._callback = _Callback(self._call)
        self._library = ctypes.CDLL(str(library))
        self._library.attach_behaviour(self._callback)

    def _call(self, address: int, time: float, call: int, ahead: Any) -> int | None:
        try:
            if call == _LEAVING:
                self._instances.pop(address, None)
                return None
            if call == _STARTING:
                self._instances[address] = self._new_instance(address, time)
            instance = self._instances[address]
            if call == _STARTING:
                instance.behaviour.start(time, instance.views)
            else:
                self._step(instance, time)
            if self._component.watch is not None:
                instance.rows = rows = self._rows_ahead(instance)
                ahead[0] = _Ahead(rows.ctypes.data, *rows.shape)
        except BaseException as error:  # Nothing may unwind through the C frames.
            self._cause = ctypes.create_string_buffer(
                describe_error(error).encode(errors="replace")
            )
            return ctypes.addressof(self._cause)
        return None

    def _new_instance(self, address: int, time: float) -> _Instance:
        assert self._component.behaviour
        values = np.ctypeslib.as_array((ctypes.c_double * self._size).from_address(address))
        views = {name: values[slot.span] for name, slot in self._slots.items()}
        behaviour = self._component.behaviour()
        if self._component.watch is not None and hasattr(behaviour, "looping"):
            behaviour.looping = compiled
        return _Instance(behaviour, values, views, time)

    def _step(self, instance: _Instance, time: float) -> None:
        period = instance.views["period"][0]
        if abs(time - instance.time) > period / 2 and hasattr(instance.behaviour, "restore"):
            raise RuntimeError("its Python state cannot be restored on this platform")
        instance.behaviour.step(time, instance.views)
        instance.time = time + period

    def _rows_ahead(self, instance: _Instance) -> NDArray[np.float64]:
        tables, first = cast(Foreseeing, instance.behaviour).ahead(), self._first_output
        spans = [self._slots[name].span for name in tables]
        now = instance.values[first : max(span.stop for span in spans)]
        rows = np.empty((min(map(len, tables.values())), now.size))
        rows[:] = now
        for span, table in zip(spans, tables.values(), strict=True):
            rows[:, span.start - first : span.stop - first] = table[: len(rows)]
        return rows


_bridges: dict[Path, _Bridge] = {}
_attaching = threading.Lock()


def attach(component: Component, fmu_folder: Path) -> None:
    """Give the FMU's library the component's behaviour, for the life of this process."""
    with _attaching:
        if fmu_folder not in _bridges:
            _bridges[fmu_folder] = _Bridge(component, next(fmu_folder.glob("binaries/*/*")))
