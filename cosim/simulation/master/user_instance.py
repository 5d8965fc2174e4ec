"""The instance of a user's FMU: FMI 2 or 3, co-simulation or Model Exchange."""

import contextlib
import ctypes
import functools
import math
import re
import struct
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

import fmpy
import numpy as np
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Model, FMU2Slave
from fmpy.fmi3 import FMU3Model, FMU3Slave
from fmpy.model_description import ModelVariable

from cosim.planning.system import Binding, Member, is_python_fmu
from cosim.planning.user_fmus.archive import read_description
from cosim.simulation.master.bus import Places
from cosim.simulation.master.c_code import DO_STEP, MOVE, Pinned, address_of, library, structures
from cosim.simulation.master.instance import ERROR, FATAL, WARNING, Instance, Watch
from cosim.simulation.master.libraries import own_script
from fmus.toolchain.compiler import package_folder
from orbit.errors import InputError
from orbit.maths import Array

Listener = Callable[[str, float, int, str], None]
"""Hears of each message: the member, the time, the status and the text."""

MOST_STIFF_STATES = 2000
"""Beyond this, CVODE's dense matrix is slower than any explicit steps that a period may take."""
CELLS = (
    *("Float64", "Float32", "Int8", "UInt8", "Int16", "UInt16", "Int32", "UInt32"),
    *("Int64", "UInt64", "Boolean", "Boolean32"),
)
"""The numeric types of FMI 3, and last the Boolean of FMI 2."""
_FLAG_TYPES = {"Boolean": "uint8", "Boolean32": "int32"}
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
_CVODE = (
    *("CVode", "CVodeReInit", "CVodeSetStopTime", "CVodeSetInitStep", "CVodeGetDky"),
    "N_VGetArrayPointer_Serial",
)
"""Those of its `Cvode`."""
_BDF = 2


class UserInstance(Instance):
    """Steps and moves values through adapter.c, and shows `watch` when the FMU's code runs."""

    def __init__(
        self, member: Member, watch: Watch, number: int, listener: Listener | None
    ) -> None:
        super().__init__(member, watch)
        assert member.user_fmu
        self._user_fmu, self._listener = member.user_fmu, listener
        self._model = read_description(self._user_fmu.folder)
        self._variables = {variable.name: variable for variable in self._model.modelVariables}
        self._is_fmi3 = self._model.fmiVersion.startswith("3")
        self._prefix = "fmi3" if self._is_fmi3 else "fmi2"
        self._adapted = _C.Fmu(
            watch=ctypes.addressof(watch),
            member=number,
            is_fmi3=self._is_fmi3,
            substeps=member.user_fmu.substeps,
            per_second=member.user_fmu.per_second,
            step_s=member.period_s * member.user_fmu.per_second,
            next_event_s=math.inf,
            warned_s=-1.0,
        )
        self.handle, adapter = ctypes.addressof(self._adapted), library("adapter.c")
        self.functions = {
            "set": MOVE(("adapter_set", adapter)),
            "step": DO_STEP(("adapter_step", adapter)),
            "get": MOVE(("adapter_get", adapter)),
        }
        self._lacking: set[str] = set()
        """The FMI functions that its library does not have, without their prefix."""
        self._pin = Pinned()
        self._handles: dict[tuple[str, ...], int] = {}
        self._variable_at: dict[int, str] = {}
        self._has_complained = False

    @contextlib.contextmanager
    def _watched(self) -> Iterator[None]:
        self._watch.member = self._adapted.member
        self._watch.calls |= 1  # It is odd already for a call within the loading.
        try:
            yield
        finally:
            self._watch.calls += self._watch.calls % 2

    def load(self, folder: Path) -> None:
        """Load the library of an unpacked FMU, and instantiate it."""
        interface, kinds = self._model.coSimulation, (FMU2Slave, FMU3Slave)
        if self._user_fmu.model_exchange:
            interface, kinds = self._model.modelExchange, (FMU2Model, FMU3Model)
        try:
            with self._watched(), contextlib.chdir("."):
                self.fmu = self._wrapper(kinds[self._is_fmi3])(
                    guid=self._model.guid,
                    modelIdentifier=interface.modelIdentifier,
                    unzipDirectory=str(folder),
                    instanceName=self.name,
                    libraryPath=str(folder / self._user_fmu.binary),
                )
                self._require_functions()
                with own_script(folder):
                    if self._is_fmi3:
                        self.fmu.instantiate(loggingOn=True, logMessage=self._hear_fmi3)
                    else:
                        self._instantiate_fmi2()
        except Exception as error:  # FMPy raises plain Exception
            raise InputError(
                f"{self._user_fmu.path}: the FMU for {self.name} did not load: {error}{self.log}\n"
                "Fix: export it again for this platform, with the libraries that it needs."
            ) from error
        declared = interface.canGetAndSetFMUstate and interface.canSerializeFMUstate
        self.can_save_state = declared and not any("fmustate" in n.lower() for n in self._lacking)
        self._adapted.instance = self.fmu.component
        if not self._user_fmu.model_exchange:
            self._adapted.do_step = self._function("DoStep")
            if not self._is_fmi3 and "GetBooleanStatus" not in self._lacking:
                self._adapted.get_status = self._function("GetBooleanStatus")

    def _wrapper(self, kind: type) -> type:
        """Return FMPy's class, with each call watched, for a library that may lack FMI functions.

        Many FMUs leave out those for what they do not support. A call of one is an error.
        """

        def stand_in(name: str) -> int:
            self.hear(ERROR, f"its library lacks the function {name}".encode())
            return ERROR

        def load_functions(fmu: FMU2Model) -> None:
            for name in dir(fmu):
                if name.startswith(self._prefix) and not hasattr(fmu.dll, name):
                    self._lacking.add(name.removeprefix(self._prefix))
                    function = ctypes.CFUNCTYPE(ctypes.c_int)(functools.partial(stand_in, name))
                    setattr(fmu.dll, name, function)
            kind._loadFunctions(fmu)  # type: ignore[attr-defined]

        call = self._watched()(kind._call)  # type: ignore[attr-defined]
        return type(kind.__name__, (kind,), {"_loadFunctions": load_functions, "_call": call})

    def _require_functions(self) -> None:
        interface = "ModelExchange" if self._user_fmu.model_exchange else "CoSimulation"
        needed = [f"Instantiate{interface if self._is_fmi3 else ''}", "ExitInitializationMode"]
        needed.append("SetTime" if self._user_fmu.model_exchange else "DoStep")
        if lacking := [self._prefix + name for name in needed if name in self._lacking]:
            raise ValueError(f"its library lacks {', '.join(lacking)}")

    def _hear_fmi3(self, _handle: int, status: int, _category: bytes, message: bytes) -> None:
        self.hear(status, message)

    def _function(self, name: str) -> int:
        return address_of(getattr(self.fmu.dll, self._prefix + name))

    def hear(self, status: int, message: bytes | None) -> None:
        """Keep a message, also where it outlives a crash, and pass on any complaint."""
        super().hear(status, message)
        text = self._messages[-1]
        self._watch.speaker, self._watch.message = self._adapted.member, text.encode()[:479]
        if status:
            self._complain(self._adapted.time_s, status, text)

    def report_silent_warning(self) -> None:
        """Tell the listener, once, if a call returned the status warning and logged no reason."""
        if self._adapted.warned_s >= 0 and not self._has_complained:
            self._complain(self._adapted.warned_s, WARNING, "no reason was logged")

    def _complain(self, own_time: float, status: int, text: str) -> None:
        self._has_complained = True
        if self._listener:
            self._listener(self.name, own_time / self._user_fmu.per_second, status, text)

    def enter_initialization(self) -> None:
        """Set what the scenario gives, and begin to initialise at time zero."""
        given = [self._variables[name] for name in self._user_fmu.settings]
        sizing = [variable for variable in given if variable.causality == "structuralParameter"]
        self._quieten()
        if sizing:
            self.fmu.enterConfigurationMode()
            self._apply_settings(sizing)
            self.fmu.exitConfigurationMode()
        if self._user_fmu.model_exchange:
            self._solver = self._new_solver()
        self.write(self.member.parameters)
        others = ("structuralParameter", "input")
        self._apply_settings([variable for variable in given if variable.causality not in others])
        if self._is_fmi3:
            self.fmu.enterInitializationMode(self._user_fmu.tolerance)
        else:
            self.fmu.setupExperiment(self._user_fmu.tolerance)
            self.fmu.enterInitializationMode()
        # FMI 2 lets no input be set earlier.
        self._apply_settings([variable for variable in given if variable.causality == "input"])

    def _quieten(self) -> None:
        # Some FMUs trace every call while all categories are on. Others log errors only then.
        names = [category.name for category in self._model.logCategories]
        wanted = [name for name in names if _TROUBLE.search(name) or not _CHATTER.search(name)]
        # pythonfmu logs an exception under no category, so any filter would hide it.
        if is_python_fmu(self._user_fmu.folder) or wanted == names:
            return
        if any(map(_TROUBLE.search, wanted)) and "SetDebugLogging" not in self._lacking:
            try:
                self.fmu.setDebugLogging(False, [])
                self.fmu.setDebugLogging(True, wanted)
            except FMICallException as error:
                if error.status == FATAL:
                    raise

    def _apply_settings(self, variables: Sequence[ModelVariable]) -> None:
        for variable in variables:
            values = list(self._user_fmu.settings[variable.name])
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
        super().exit_initialization()
        if self._user_fmu.model_exchange:
            self._adapted.solver = ctypes.addressof(self._solver)
            if status := library("adapter.c").adapter_settle(ctypes.byref(self._adapted)):
                raise self.breakdown(status)

    def _new_solver(self) -> ctypes.Structure:
        states = self._model.numberOfContinuousStates
        indicators = self._model.numberOfEventIndicators
        # In FMI 3, structural parameters may have changed both numbers.
        counters = {"GetNumberOfContinuousStates", "GetNumberOfEventIndicators"}
        if self._is_fmi3 and not counters & self._lacking:
            states = self.fmu.getNumberOfContinuousStates()
            indicators = self.fmu.getNumberOfEventIndicators()
        names = [name.split("/")[-1 if self._is_fmi3 else 0] for name in _MODEL_EXCHANGE]
        solver = _C.Solver(*map(self._function, names), states, indicators)
        solver.tolerance = self._user_fmu.solver_tolerance
        if not self._model.modelExchange.needsCompletedIntegratorStep:
            solver.completed_step = None
        work = np.zeros((4, states))
        solver.now, solver.next, solver.nominals, solver.noise = map(self._pin, work)
        solver.slopes = self._pin(np.zeros((7, states)))
        solver.signs_now, solver.signs_next = map(self._pin, np.zeros((2, indicators)))
        # FMPy ships no CVODE for ARM Linux or Intel Macs.
        has_cvode = (package_folder("fmpy") / "sundials" / fmpy.platform_tuple).is_dir()
        if has_cvode and 0 < states <= MOST_STIFF_STATES:
            solver.cvode = _new_cvode(work[1], self.handle)
        return solver

    @functools.cached_property
    def _initial_dependencies(self) -> dict[str, set[str]]:
        stated = (u for u in self._model.initialUnknowns if u.dependencies is not None)
        return {u.variable.name: {variable.name for variable in u.dependencies} for u in stated}

    def reads_at_start(self, output: str, port: str) -> bool:
        """Tell whether the description lets an output's initial value depend on an input."""
        inputs = {binding.variable for binding in self._user_fmu.bindings[port]}
        return any(
            self._variables[binding.variable].initial != "exact"
            and inputs & self._initial_dependencies.get(binding.variable, inputs)
            for binding in self._user_fmu.bindings[output]
        )

    def _size(self, port: str) -> int:
        return len(self._user_fmu.bindings.get(port, ()))

    def _locate(self, ports: Collection[str]) -> tuple[int, Places]:
        """Return the adapter's `Ports`, which holds the value references itself."""
        if (key := tuple(ports)) not in self._handles:
            self._handles[key] = self._bound([b for p in key for b in self._user_fmu.bindings[p]])
        return self._handles[key], np.empty(0, np.intp)

    def _bound(self, bindings: Sequence[Binding]) -> int:
        alike = defaultdict(list)
        for name in dict.fromkeys(binding.variable for binding in bindings):
            alike[self._type(self._variables[name])].append(self._variables[name])
        groups, cells = [], {}
        for kind, variables in alike.items():
            cell = kind if self._is_fmi3 else _FMI2_CELLS[kind]
            starts = [self._starts(variable) for variable in variables]
            values = np.concatenate(starts).astype(_FLAG_TYPES.get(cell, cell.lower()))
            references = np.array([variable.valueReference for variable in variables], np.uint32)
            moves = self._function(f"Set{kind}"), self._function(f"Get{kind}")
            sizes = references.size, values.size, values.nbytes
            address, spare = self._pin(values), self._pin(values.copy())
            groups.append(_C.Group(*moves, self._pin(references), *sizes, address, spare))
            for variable, start in zip(variables, starts, strict=True):
                cells[variable.name] = address, values.itemsize, CELLS.index(cell)
                address += len(start) * values.itemsize
        elements = []
        for binding in bindings:
            first, size, code = cells[binding.variable]
            address = first + binding.index * size
            elements.append(_C.Element(address, code, binding.factor, binding.offset))
            self._variable_at[address] = binding.variable
        tables = self._pin(groups), len(groups), self._pin(elements), len(elements)
        return self._pin([_C.Ports(self.handle, *tables)])

    def _starts(self, variable: ModelVariable) -> Sequence[float] | np.ndarray:
        """An array is set whole, so its unbound elements must keep their start values."""
        size = self._user_fmu.array_sizes.get(variable.name, 1)
        if size == 1 or variable.causality == "output":
            return [0.0] * size
        words = (variable.start or "0").replace("true", "1").replace("false", "0").split()
        return np.resize(np.array(self._user_fmu.settings.get(variable.name, words), float), size)

    def _cause(self, returned: str) -> str:
        if not self._adapted.trouble:
            return returned + (self.log or ", and logged nothing")
        cause = ctypes.string_at(self._adapted.trouble).decode()
        variable = self._variable_at.get(self._adapted.troubled_cell)
        return cause.format(variable=variable, value=self._adapted.troubled_value) + self.log

    def save_state(self) -> bytes:
        """Return the adapter's times, and after them the FMU's serialised state."""
        times = self._adapted.time_s, self._adapted.step_s, self._adapted.next_event_s
        return _TIMES.pack(*times) + super().save_state()

    def load_state(self, serialised: bytes) -> None:
        """Return the FMU to a saved state."""
        times = _TIMES.unpack_from(serialised)
        self._adapted.time_s, self._adapted.step_s, self._adapted.next_event_s = times
        super().load_state(serialised[_TIMES.size :])


def _new_cvode(states: Array, fmu: int) -> ctypes.Structure:
    """Return the adapter's `Cvode`: FMPy's dense BDF solver, whose results go to `states`.

    `fmu` is the address of the adapter's `Fmu`, which CVODE passes back to the adapter. The
    solver is never freed, since a user's FMU flies in a process that ends with it.
    """
    from fmpy.sundials.libraries import sundials_core as core
    from fmpy.sundials.libraries import sundials_cvode as cvode

    def created(name: str, *arguments: object) -> ctypes.c_void_p:
        function = cvode[name]
        function.restype = ctypes.c_void_p
        return ctypes.c_void_p(function(*arguments, context))

    # Indexing gives a function without the argument types that FMPy sets on the shared one.
    context, size, adapter = ctypes.c_void_p(), ctypes.c_int64(states.size), library("adapter.c")
    core["SUNContext_Create"](0, ctypes.byref(context))
    core["SUNContext_ClearErrHandlers"](context)
    vector = created("N_VMake_Serial", size, states.ctypes)
    matrix = created("SUNDenseMatrix", size, size)
    linear = created("SUNLinSol_Dense", vector, matrix)
    memory = created("CVodeCreate", _BDF)
    cvode["CVodeInit"](memory, adapter.adapter_slopes, ctypes.c_double(0), vector)
    cvode["CVodeSetUserData"](memory, ctypes.c_void_p(fmu))
    cvode["CVodeWFtolerances"](memory, adapter.adapter_weights)
    cvode["CVodeSetLinearSolver"](memory, linear, matrix)
    cvode["CVodeSetMaxHnilWarns"](memory, -1)
    return _C.Cvode(memory, vector, *(address_of(cvode[name]) for name in _CVODE))
