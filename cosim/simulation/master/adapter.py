"""The structures of adapter.c, and the library that it compiles to."""

import ctypes
import functools
from ctypes import POINTER, c_double, c_int64, c_void_p
from pathlib import Path

import numpy as np

from cosim.simulation.master.watch import fields
from fmus.toolchain.compiler import compile_library

CELLS: dict[str, type[np.generic]] = {
    **{"Float64": np.float64, "Float32": np.float32, "Int8": np.int8, "UInt8": np.uint8},
    **{"Int16": np.int16, "UInt16": np.uint16, "Int32": np.int32, "UInt32": np.uint32},
    **{"Int64": np.int64, "UInt64": np.uint64, "Boolean": np.uint8, "Boolean32": np.int32},
}
"""How each numeric type of FMI 3 is stored, and last the Boolean of FMI 2."""
TROUBLES = (
    "",
    "{variable} cannot hold the value {value:.10g} that it is given",
    "the FMU asked to end the simulation",
    "the iteration of an event does not end",
    "a million steps of the solver do not cover one period, so the model is too stiff or its "
    "events chatter; export it for co-simulation, with a solver of its own",
    "the solver finds no step at which the derivatives are finite and smooth",
)


class Solver(ctypes.Structure):
    """The functions of Model Exchange, and room to integrate."""

    _fields_ = (
        *fields(c_void_p, "enter_event_mode enter_continuous_mode update_discrete_states"),
        *fields(c_void_p, "completed_step set_time set_states get_states get_derivatives"),
        *fields(c_void_p, "get_nominals get_indicators"),
        *fields(c_int64, "states indicators"),
        *fields(c_void_p, "memory work"),
    )


class Fmu(ctypes.Structure):
    """One instance."""

    _fields_ = (
        *fields(c_void_p, "instance do_step"),
        ("solver", POINTER(Solver)),
        ("watch", c_void_p),
        *fields(c_int64, "member is_fmi3 substeps"),
        *fields(c_double, "time_s warned_s"),
        *fields(c_int64, "trouble troubled_element"),
        ("troubled_value", c_double),
    )


class Group(ctypes.Structure):
    """The variables that one FMI call moves."""

    _fields_ = (
        *fields(c_void_p, "set get references"),
        *fields(c_int64, "reference_count value_count bytes discrete"),
        *fields(c_void_p, "values spare"),
    )


class Element(ctypes.Structure):
    """One number of a port."""

    _fields_ = (("cell", c_void_p), ("type", c_int64), *fields(c_double, "factor offset"))


class Ports(ctypes.Structure):
    """Ports that are set or got together."""

    _fields_ = (
        ("fmu", POINTER(Fmu)),
        ("groups", POINTER(Group)),
        ("group_count", c_int64),
        ("elements", POINTER(Element)),
        ("count", c_int64),
    )


@functools.cache
def library() -> ctypes.CDLL:
    """Load the adapter, compiling it if the cache lacks it."""
    files = [Path(__file__).with_name(name) for name in ("adapter.c", "adapter.h", "solver.h")]
    loaded = ctypes.CDLL(str(compile_library({f.name: f.read_text("utf-8") for f in files})))
    moves = (c_void_p, c_void_p, ctypes.c_size_t, c_void_p)
    loaded.adapter_set.argtypes = loaded.adapter_get.argtypes = moves
    loaded.adapter_step.argtypes = (c_void_p, c_double, c_double, ctypes.c_int)
    loaded.adapter_settle.argtypes = (c_void_p,)
    return loaded
