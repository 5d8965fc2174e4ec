"""The instance of a user's FMU: FMI 2 or 3, co-simulation or Model Exchange."""

import contextlib
import ctypes
import functools
import math
import re
import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Model, FMU2Slave
from fmpy.fmi3 import FMU3Model, FMU3Slave
from fmpy.model_description import ModelVariable
from numpy.typing import NDArray

from cosim.planning.system import Binding, Member, is_python_fmu
from cosim.simulation.master import cvode
from cosim.simulation.master.c_code import Pinned, address_of, library, structures
from cosim.simulation.master.instance import (
    ERROR,
    FATAL,
    STATUS_NAMES,
    WARNING,
    Access,
    Action,
    Instance,
)
from cosim.simulation.master.libraries import own_script
from cosim.simulation.master.watch import Watch
from orbit.errors import InputError

Listener = Callable[[str, float, int, str], None]
"""Hears of each message: the member, the time, the status and the text."""

CELLS: dict[str, type[np.generic]] = {
    **{"Float64": np.float64, "Float32": np.float32, "Int8": np.int8, "UInt8": np.uint8},
    **{"Int16": np.int16, "UInt16": np.uint16, "Int32": np.int32, "UInt32": np.uint32},
    **{"Int64": np.int64, "UInt64": np.uint64, "Boolean": np.uint8, "Boolean32": np.int32},
}
"""How each numeric type of FMI 3 is stored, and last the Boolean of FMI 2."""
_C = structures("adapter.c")
_TIMES = struct.Struct("<3d")
_TROUBLE = re.compile("error|fatal|warning|discard", re.IGNORECASE)
_CHATTER = re.compile("all$|calls?$|event|trace|debug|verbose", re.IGNORECASE)
_FMI2_CELLS = {"Real": "Float64", "Integer": "Int32", "Boolean": "Boolean32"}
_MODEL_EXCHANGE = (
    *("EnterEventMode", "EnterContinuousTimeMode", "NewDiscreteStates/UpdateDiscreteStates"),
    *("CompletedIntegratorStep", "SetTime", "SetContinuousStates", "GetContinuousStates"),
    *("GetDerivatives/GetContinuousStateDerivatives", "GetNominalsOfContinuousStates"),
    "GetEventIndicators",
)
"""The functions of the adapter's `Solver`, by their names in FMI 2/3."""


class UserInstance(Instance):
    """Steps and moves values through adapter.c, and shows `watch` when the FMU's code runs."""

    def __init__(
        self, member: Member, folder: Path, number: int, watch: Watch, listener: Listener | None
    ) -> None:
        assert member.user_fmu
        self._user_fmu, self._watch, self._listener = member.user_fmu, watch, listener
        self._adapted = _C.Fmu(
            watch=ctypes.addressof(watch),
            member=number,
            substeps=member.user_fmu.substeps,
            per_second=member.user_fmu.per_second,
            step_s=member.period_s * member.user_fmu.per_second,
            next_event_s=math.inf,
            warned_s=-1.0,
        )
        self._solver: ctypes.Structure | None = None
        self._lacking: set[str] = set()
        """The FMI functions that its library does not have, without their prefix."""
        self._cleanup = contextlib.ExitStack()
        self._accesses: dict[tuple[str, ...], Access] = {}
        self._adapter, self._pin = library("adapter.c"), Pinned()
        self._variable_at: dict[int, str] = {}
        self._has_complained = False
        super().__init__(member, folder)

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        self._watch.member = self._adapted.member
        self._watch.calls += 1
        try:
            yield
        finally:
            self._watch.calls += 1

    def _load(self, folder: Path) -> None:
        self._variables = {v.name: v for v in self._description.modelVariables}
        self._adapted.is_fmi3 = self._is_fmi3 = self._description.fmiVersion.startswith("3")
        self.log.listener = self._hear
        kinds = (FMU2Slave, FMU3Slave)
        if self._user_fmu.model_exchange:
            self._interface, kinds = self._description.modelExchange, (FMU2Model, FMU3Model)
        try:
            with self._watched():
                kind = self._tolerant(kinds[self._is_fmi3])
                self._load_library(kind, folder, folder / self._user_fmu.binary)
                self._require_functions()
                with own_script(folder):
                    self._instantiate()
        except Exception as error:  # FMPy raises plain Exception
            raise InputError(
                f"{self._user_fmu.path}: the FMU for {self.name} did not load: {error}{self.log}\n"
                "Fix: export it again for this platform, with the libraries that it needs."
            ) from error
        self._adapted.instance = self.fmu.component
        if not self._user_fmu.model_exchange:
            self._adapted.do_step = self._function("DoStep")
            if not self._is_fmi3 and self._has("GetBooleanStatus"):
                self._adapted.get_status = self._function("GetBooleanStatus")

    def _tolerant(self, kind: type) -> type:
        """Return FMPy's class, changed to load a library that lacks some of the FMI functions.

        Many FMUs leave out those for what they do not support. A call of one is an error.
        """

        def stand_in(name: str) -> int:
            self.log.add(ERROR, f"its library lacks the function {name}".encode())
            return ERROR

        def load_functions(fmu: FMU2Model) -> None:
            for name in dir(fmu):
                if re.match(r"fmi\d", name) and not hasattr(fmu.dll, name):
                    self._lacking.add(name[4:])
                    function = ctypes.CFUNCTYPE(ctypes.c_int)(functools.partial(stand_in, name))
                    setattr(fmu.dll, name, function)
            kind._loadFunctions(fmu)  # type: ignore[attr-defined]

        return type(kind.__name__, (kind,), {"_loadFunctions": load_functions})

    def _has(self, *functions: str) -> bool:
        return self._lacking.isdisjoint(functions)

    def _require_functions(self) -> None:
        interface = "ModelExchange" if self._user_fmu.model_exchange else "CoSimulation"
        needed = [f"Instantiate{interface if self._is_fmi3 else ''}", "ExitInitializationMode"]
        needed.append("SetTime" if self._user_fmu.model_exchange else "DoStep")
        if lacking := [f"fmi{2 + self._is_fmi3}{name}" for name in needed if not self._has(name)]:
            raise ValueError(f"its library lacks {', '.join(lacking)}")

    def _instantiate(self) -> None:
        if self._is_fmi3:
            self.fmu.instantiate(
                loggingOn=True, logMessage=lambda _, status, __, text: self.log.add(status, text)
            )
        else:
            self.fmu.instantiate(loggingOn=True, callbacks=self.log.fmi2_callbacks())

    def _function(self, name: str) -> int:
        return address_of(getattr(self.fmu.dll, f"fmi{3 if self._is_fmi3 else 2}{name}"))

    def _hear(self, status: int, text: str) -> None:
        self._watch.speaker, self._watch.message = self._adapted.member, text.encode()[:479]
        if status and self._listener:
            self._has_complained = True
            time_s = self._adapted.time_s / self._user_fmu.per_second
            self._listener(self.name, time_s, status, text)

    def report_silent_warning(self) -> None:
        """Tell the listener, once, if a call returned the status warning and logged no reason."""
        if self._adapted.warned_s >= 0 and not self._has_complained and self._listener:
            self._has_complained = True
            time_s = self._adapted.warned_s / self._user_fmu.per_second
            self._listener(self.name, time_s, WARNING, "no reason was logged")

    def enter_initialization(self) -> None:
        """Set what the scenario gives, and begin to initialise at time zero."""
        by_causality = defaultdict(list)
        for name in self._user_fmu.settings:
            by_causality[self._variables[name].causality].append(name)
        sizing, inputs = by_causality.pop("structuralParameter", []), by_causality.pop("input", [])
        tolerance = self._user_fmu.tolerance
        with self._watched():
            self._quieten()
            if sizing:
                self.fmu.enterConfigurationMode()
                self._set_by_name(sizing)
                self.fmu.exitConfigurationMode()
            if self._user_fmu.model_exchange:
                self._solver = self._new_solver()
        self.write_ports(self.member.parameters)
        with self._watched():
            self._set_by_name(name for names in by_causality.values() for name in names)
            if self._is_fmi3:
                self.fmu.enterInitializationMode(tolerance)
            else:
                self.fmu.setupExperiment(tolerance)
                self.fmu.enterInitializationMode()
            # FMI 2 lets no input be set earlier.
            self._set_by_name(inputs)

    def _quieten(self) -> None:
        # Some FMUs trace every call while all categories are on. Others log errors only then.
        names = [category.name for category in self._description.logCategories]
        wanted = [name for name in names if _TROUBLE.search(name) or not _CHATTER.search(name)]
        # pythonfmu logs an exception under no category, so any filter would hide it.
        if is_python_fmu(self._user_fmu.folder) or wanted == names:
            return
        if any(map(_TROUBLE.search, wanted)) and self._has("SetDebugLogging"):
            try:
                self.fmu.setDebugLogging(False, [])
                self.fmu.setDebugLogging(True, wanted)
            except FMICallException as error:
                if error.status == FATAL:
                    raise

    def _set_by_name(self, names: Iterable[str]) -> None:
        for name in names:
            variable, values = self._variables[name], list(self._user_fmu.settings[name])
            if variable.type == "Binary":
                values = [bytes.fromhex(value) for value in values]  # type: ignore[arg-type, misc]
            getattr(self.fmu, f"set{self._type(variable)}")([variable.valueReference], values)

    def _type(self, variable: ModelVariable) -> str:
        """Return the type in the names of the functions that set and get a variable."""
        if variable.type == "Enumeration":
            return "Int64" if self._is_fmi3 else "Integer"
        return variable.type

    def exit_initialization(self) -> None:
        """Make the FMU ready to step."""
        with self._watched():
            self.fmu.exitInitializationMode()
        self._running = True
        if self._solver:
            self._adapted.solver = ctypes.addressof(self._solver)
            self._call("settle", self.handle)

    def _new_solver(self) -> ctypes.Structure:
        states = self._description.numberOfContinuousStates
        indicators = self._description.numberOfEventIndicators
        # In FMI 3, structural parameters may have changed both numbers.
        if self._is_fmi3 and self._has("GetNumberOfContinuousStates", "GetNumberOfEventIndicators"):
            states = self.fmu.getNumberOfContinuousStates()
            indicators = self.fmu.getNumberOfEventIndicators()
        names = [name.split("/")[-1 if self._is_fmi3 else 0] for name in _MODEL_EXCHANGE]
        solver = _C.Solver(*map(self._function, names), states, indicators)
        solver.tolerance = self._user_fmu.solver_tolerance
        if not self._interface.needsCompletedIntegratorStep:
            solver.completed_step = None
        work = np.zeros((4, states))
        solver.now, solver.next, solver.nominals, solver.noise = map(self._pin, work)
        solver.slopes = self._pin(np.zeros((7, states)))
        solver.signs_now, solver.signs_next = map(self._pin, np.zeros((2, indicators)))
        if cvode.can_solve(states):
            self._cleanup.enter_context(cvode.attached(solver.cvode, work[1], self.handle))
        return solver

    def reads_at_start(self, output: str, port: str) -> bool:
        """Tell whether the description lets an output's initial value depend on an input."""
        inputs = {binding.variable for binding in self._user_fmu.bindings[port]}
        stated = {u.variable.name: u.dependencies for u in self._description.initialUnknowns}
        for binding in self._user_fmu.bindings[output]:
            given = stated.get(binding.variable)
            if self._variables[binding.variable].initial != "exact" and (
                given is None or inputs.intersection(variable.name for variable in given)
            ):
                return True
        return False

    def _size(self, port: str) -> int:
        return len(self._user_fmu.bindings.get(port, ()))

    def access(self, ports: Iterable[str]) -> Access:
        """Prepare to read or write these ports, one after the other, in one call of the adapter."""
        if (key := tuple(ports)) not in self._accesses:
            self._accesses[key] = self._bound([b for p in key for b in self._user_fmu.bindings[p]])
        return self._accesses[key]

    def _bound(self, bindings: Sequence[Binding]) -> Access:
        alike = defaultdict(list)
        for name in dict.fromkeys(binding.variable for binding in bindings):
            variable = self._variables[name]
            alike[self._type(variable)].append(variable)
        groups, cells = [], {}
        for kind, variables in alike.items():
            cell = kind if self._is_fmi3 else _FMI2_CELLS[kind]
            starts = [self._starts(variable, CELLS[cell]) for variable in variables]
            values = np.concatenate(starts)
            first = 0
            for variable, start in zip(variables, starts, strict=True):
                cells[variable.name] = values[first:], list(CELLS).index(cell)
                first += start.size
            references = np.array([variable.valueReference for variable in variables], np.uint32)
            moves = self._function(f"Set{kind}"), self._function(f"Get{kind}")
            sizes = references.size, values.size, values.nbytes
            arrays = self._pin(values), self._pin(values.copy())
            groups.append(_C.Group(*moves, self._pin(references), *sizes, *arrays))
        elements = (_C.Element * len(bindings))()
        for element, binding in zip(elements, bindings, strict=True):
            values, element.type = cells[binding.variable]
            element.cell = values[binding.index :].ctypes.data
            element.factor, element.offset = binding.factor, binding.offset
            self._variable_at[ctypes.addressof(element)] = binding.variable
        table = self._pin(groups), len(groups)
        ports = _C.Ports(self.handle, *table, self._pin(elements), len(bindings))
        return Access(self._pin([ports]), np.empty(0, np.uint32), len(bindings))

    def _starts(self, variable: ModelVariable, cell: type[np.generic]) -> np.ndarray:
        """An array is set whole, so its unbound elements must keep their start values."""
        size = self._user_fmu.array_sizes.get(variable.name, 1)
        if size == 1 or variable.causality == "output":
            return np.zeros(size, cell)
        words = (variable.start or "0").replace("true", "1").replace("false", "0").split()
        given = self._user_fmu.settings.get(variable.name, words)
        return np.resize(np.array([float(value) for value in given]).astype(cell), size)

    def _call(self, action: str, handle: int, *arguments: object) -> None:
        function = getattr(self._adapter, f"adapter_{action}")
        if status := function(ctypes.c_void_p(handle), *arguments):
            raise FMICallException("the adapter", status)

    def write(self, access: Access, values: NDArray[np.float64]) -> None:
        """Set ports."""
        self._call("set", access.handle, None, None, np.ascontiguousarray(values, float).ctypes)

    def read(self, access: Access) -> NDArray[np.float64]:
        """Get ports."""
        values = np.empty(access.size)
        self._call("get", access.handle, None, None, values.ctypes)
        return values

    def step(self, time_s: float) -> None:
        """Advance over the period that starts at this time."""
        self._call("step", self.handle, *map(ctypes.c_double, (time_s, self.member.period_s)), 1)

    @property
    def handle(self) -> int:
        """The first argument of the function that steps."""
        return ctypes.addressof(self._adapted)

    def address(self, action: Action) -> int:
        """Return the address of the adapter's function."""
        return address_of(getattr(self._adapter, f"adapter_{action}"))

    def _cause(self, status: int) -> str:
        log = f". Its log:{self.log}" if self.log.messages else ""
        if self._adapted.trouble:
            cause = ctypes.string_at(self._adapted.trouble).decode()
            variable = self._variable_at.get(self._adapted.troubled_element)
            return cause.format(variable=variable, value=self._adapted.troubled_value) + log
        name = STATUS_NAMES.get(status, status)
        return f"the FMU returned the status {name}{log or ', and logged nothing'}"

    @property
    def can_save_state(self) -> bool:
        """Whether the FMU declares that it can serialise its state, and has the functions."""
        return super().can_save_state and not any("fmustate" in n.lower() for n in self._lacking)

    def save_state(self) -> bytes:
        """Return the adapter's times, and after them the FMU's serialised state."""
        times = self._adapted.time_s, self._adapted.step_s, self._adapted.next_event_s
        with self._watched():
            return _TIMES.pack(*times) + super().save_state()

    def load_state(self, serialised: bytes) -> None:
        """Return the FMU to a saved state."""
        times = _TIMES.unpack_from(serialised)
        self._adapted.time_s, self._adapted.step_s, self._adapted.next_event_s = times
        with self._watched():
            super().load_state(serialised[_TIMES.size :])

    def close(self) -> None:
        """Terminate and free the instance."""
        with self._cleanup, self._watched():
            super().close()

    def _free(self) -> None:
        # The library stays, since the process ends next and some crash as they are unloaded.
        getattr(self.fmu, f"fmi{3 if self._is_fmi3 else 2}FreeInstance")(self.fmu.component)
