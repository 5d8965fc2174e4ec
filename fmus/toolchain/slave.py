"""The pythonfmu slave that runs a component. Its timing is that of `shell/instance.h`.

No exception may leave a method: pythonfmu would free the instance twice. Only `do_step` can return
a status, and only fmi2Discard, so an error is logged at once and refuses every later step.
"""

import ctypes
import functools
import json
import sys
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pythonfmu import Fmi2Slave
from pythonfmu.enums import Fmi2Status

from cosim.migrations import python_fmu
from fmus.declaration import Component, Recipe, Variable
from fmus.toolchain.blueprint import declare
from fmus.toolchain.cache import digest
from fmus.toolchain.description import scalar_names
from fmus.toolchain.layout import lay_out, role_span
from fmus.toolchain.machine import FAILURE, GRID_TOLERANCE, Machine, describe_error
from orbit.errors import InputError
from orbit.maths import Array

RECIPE_FILE = "component.json"
STEP_TOLERANCE = 1e-3
"""A step may miss a boundary by this part of its length, as a host that sums its steps will."""


def _declared(saved: Mapping[str, Any]) -> Component:
    """Declare an FMU's component, with an unread input for each variable that it has retired."""
    component = declare(Recipe(saved["factory"], saved["options"]))
    today = set(scalar_names(lay_out(component)))
    if lacking := [name for name in saved["names"][: saved.get("ports", 0)] if name not in today]:
        raise InputError(
            f"this dragfree lacks the FMU's variable {lacking[0]}; install a newer one"
        )
    retired = (Variable(f"retired {n}", "1", "") for n in saved["names"] if n not in today)
    return replace(component, inputs=(*component.inputs, *retired))


class ComponentSlave(Fmi2Slave):
    """Runs the component that the FMU's resources name."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._failed = self._running = self._started = False
        self._start_time, self._stop_time = 0.0, np.inf
        self._held: Array | None = None
        # A host sets and gets the same variables at every step, so their indices are kept.
        self._input_references: list[int] = []
        self._output_references: list[int] = []
        self._places = self._input_indices = self._output_indices = np.empty(0, dtype=np.intp)
        self._values = np.empty(0)
        try:
            _finalize_before_exit(Path(self.resources).parent)
            self._load(Path(self.resources))
        except Exception as error:
            self._fail(error)

    def _load(self, resources: Path) -> None:
        saved = python_fmu(json.loads((resources / RECIPE_FILE).read_text(encoding="utf-8")))
        for name in saved["blobs"]:
            saved["options"][name] = (resources / f"{name}.bin").read_bytes()
        self._machine = machine = Machine(_declared(saved))
        self._layout = digest(
            [(name, s.role, s.offset, s.variable.size) for name, s in machine.slots.items()]
        )
        # Value references go by the names that they had, so that an FMU outlives changes of its
        # component. The names cannot come from its XML, which some hosts do not unpack.
        today = {n.removeprefix("retired "): k for k, n in enumerate(scalar_names(machine.slots))}
        self._places = np.array([today[name] for name in saved["names"]], dtype=np.intp)
        self._values = machine.values
        # States start as they do today, since a name may have a new meaning.
        ports = self._places < role_span(machine.slots, "state").start
        self._values[self._places[ports]] = np.compress(ports, saved["start_values"])
        self._start_values = self._values.copy()
        given = np.delete(self._places, saved["calculated"])
        self._calculated = np.delete(np.arange(self._values.size), given)
        self._owners = [slot for slot in machine.slots.values() for _ in slot.variable.starts]
        self._inputs = self._values[role_span(machine.slots, "input")]
        self._failure = machine.views.get(FAILURE)

    def _fail(self, cause: Exception | str) -> bool:
        if isinstance(cause, Exception):
            cause = describe_error(cause)
        text = cause.encode(errors="replace").decode()
        self.log(text.replace("%", "%%").replace("#", "##"), Fmi2Status.error)
        self._failed = True
        return False

    def _start(self) -> None:
        """Run the start tasks, unless nothing has changed since they last ran."""
        if self._started or self._failed:
            return
        self._started = True
        try:
            self._values[self._calculated] = self._start_values[self._calculated]
            self._machine.initialize(self._start_time)
            self._check_failure()
        except Exception as error:
            self._fail(error)

    def _check_failure(self) -> bool:
        if self._failure is None or self._failure[0] == 0:
            return True
        return self._fail(self._machine.slots[FAILURE].variable.description)

    def setup_experiment(self, start_time: float, stop_time: float | None = None, *_: Any) -> None:
        """Take the start and the stop time."""
        if not self._running:
            self._start_time, self._started = start_time, False
            self._stop_time = np.inf if stop_time is None else stop_time
            if not self._stop_time >= start_time:
                self._fail(f"the stop time {stop_time:g} s is before the start time")

    def exit_initialization_mode(self) -> None:
        """Fix the parameters."""
        self._start()
        self._running = True

    def terminate(self) -> None:
        """Refuse further steps."""
        self._running = False

    def do_step(self, current_time: float, step_size: float) -> bool:
        """Compute each period that ends within the step."""
        if self._failed:
            return False
        if not self._running:
            return self._fail("DoStep is allowed only between initialisation and termination")
        machine = self._machine
        period, end = machine.period, current_time + step_size
        slack = STEP_TOLERANCE * min(step_size, period) + GRID_TOLERANCE * period
        if not (step_size >= 0 and end < 1e12 and current_time > machine.time - 0.5 * period):
            return self._fail(f"cannot step by {step_size:g} s from {current_time:g} s")
        if end - slack > self._stop_time:
            return self._fail(f"{end:g} s is past the stop time, {self._stop_time:g} s")
        try:
            while end + slack >= (machine.count + 1) * period + machine.origin:
                if self._held is None:
                    machine.step()
                else:
                    newer, self._inputs[:], self._held = self._inputs.copy(), self._held, None
                    machine.step()
                    self._inputs[:] = newer
                if not self._check_failure():
                    return False
        except Exception as error:
            return self._fail(error)
        if self._held is None and end - slack > machine.time:
            self._held = self._inputs.copy()
        return True

    def get_real(self, vrs: list[int]) -> list[float]:
        """Return values by reference."""
        if not self._started:
            self._start()
        try:
            if vrs != self._output_references:
                self._output_references, self._output_indices = vrs, self._places[vrs]
            return self._values[self._output_indices].tolist()
        except IndexError:
            self._fail(f"no real has the value reference {max(vrs)}")
            return [np.nan] * len(vrs)

    def set_real(self, vrs: list[int], values: list[float]) -> None:
        """Set values by reference."""
        if vrs == self._input_references:
            self._values[self._input_indices] = values
        elif vrs and (min(vrs) < 0 or max(vrs) >= self._places.size):
            self._fail(f"no real has the value reference {max(vrs, key=abs)}")
        elif all(self._owners[index].role == "input" for index in self._places[vrs]):
            self._input_references, self._input_indices = vrs, self._places[vrs]
            self._values[self._input_indices] = values
        else:
            for index, value in zip(self._places[vrs], values, strict=True):
                self._set_checked(index, value)

    def _set_checked(self, index: int, value: float) -> None:
        slot = self._owners[index]
        name, low, high = slot.variable.name, slot.variable.minimum, slot.variable.maximum
        if slot.role == "input" or self._values[index] == value:
            self._values[index] = value
        elif index in self._calculated:
            self._fail(f"{name} is calculated and cannot be set")
        elif self._running:
            self._fail(f"{name} can be set only until initialisation ends")
        elif not low <= value <= high:
            self._fail(f"{name} is {value:g}, but must be from {low:g} to {high:g}")
        else:
            self._values[index], self._started = value, False

    def _no_such_variables(self, vrs: list[int], *_: object) -> list[Any]:
        if vrs:
            self._fail("every variable of this FMU is a 64-bit real")
        return [0] * len(vrs)

    get_integer = get_boolean = _no_such_variables
    set_integer = set_boolean = set_string = _no_such_variables

    def get_string(self, vrs: list[int]) -> list[str]:
        """Refuse: there are no strings."""
        return [""] * len(self._no_such_variables(vrs))

    def _get_fmu_state(self) -> dict[str, Any]:
        if not self._values.size:
            return {}
        machine, extra = self._machine, None
        try:
            if save := getattr(machine.behaviour, "save", None):
                extra = save().hex()
        except Exception as error:
            self._fail(error)
        return {
            "behaviour": extra,
            "layout": self._layout,
            "values": self._values.tolist(),
            "held": None if self._held is None else self._held.tolist(),
            "clock": [machine.count, machine.origin, machine.drawn if self._started else None],
            "phase": [self._start_time, self._started, self._running, self._failed],
        }

    def _set_fmu_state(self, state: dict[str, Any]) -> None:
        try:
            if state.get("layout") != self._layout:
                self._fail("these bytes are no saved state of this FMU")
                return
            if restore := getattr(self._machine.behaviour, "restore", None):
                restore(bytes.fromhex(state["behaviour"]))
            self._values[:] = state["values"]
            self._held = None if state["held"] is None else np.array(state["held"])
            self._machine.resume(*state["clock"])
            self._start_time, self._started, self._running, self._failed = state["phase"]
        except Exception as error:
            self._fail(error)

    @staticmethod
    def _fmu_state_from_bytes(state: bytes) -> dict[str, Any]:
        try:
            return json.loads(state)
        except ValueError:
            return {}


@functools.cache
def _finalize_before_exit(fmu_folder: Path) -> None:
    """Run pythonfmu's clean-up before its own destructor, which would touch freed memory."""
    if sys.platform == "linux":
        for library in fmu_folder.glob("binaries/linux64/*.so"):
            hook = ctypes.CDLL(str(library)).finalizePythonInterpreter
            ctypes.CDLL(None)["__cxa_atexit"](hook, None, None)
