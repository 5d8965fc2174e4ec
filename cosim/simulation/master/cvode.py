"""Set up the CVODE that FMPy ships, for the stiff stretches of a Model Exchange FMU."""

import ctypes
from ctypes import byref, c_double, c_int64, c_void_p

import fmpy
import numpy as np

from cosim.simulation.master.c_code import address_of, library
from fmus.toolchain.compiler import package_folder

MOST_STATES = 2000
"""Beyond this, a dense matrix is slower than any explicit steps that a period may take."""
_BDF = 2
_FUNCTIONS = {
    "step": "CVode",
    "restart": "CVodeReInit",
    "set_stop_time": "CVodeSetStopTime",
    "set_first_step": "CVodeSetInitStep",
    "interpolate": "CVodeGetDky",
    "data": "N_VGetArrayPointer_Serial",
}
"""By their names in the adapter's `Cvode`."""


def can_solve(states: int) -> bool:
    """Tell whether CVODE serves so many states here. FMPy has none for ARM Linux or Intel Macs."""
    is_shipped = (package_folder("fmpy") / "sundials" / fmpy.platform_tuple).is_dir()
    return is_shipped and 0 < states <= MOST_STATES


def attach(target: ctypes.Structure, states: np.ndarray, fmu: int) -> None:
    """Fill the adapter's `Cvode` with a dense BDF solver, whose results go to `states`.

    `fmu` is the address of the adapter's `Fmu`, which CVODE passes back to the adapter. The
    solver is never freed, since a user's FMU flies in a process that ends with it.
    """
    from fmpy.sundials.libraries import sundials_core as core
    from fmpy.sundials.libraries import sundials_cvode as cvode

    def created(name: str, *arguments: object) -> c_void_p:
        function = cvode[name]
        function.restype = c_void_p
        return c_void_p(function(*arguments, context))

    # Indexing gives a function without the argument types that FMPy sets on the shared one.
    context, size, adapter = c_void_p(), c_int64(states.size), library("adapter.c")
    core["SUNContext_Create"](0, byref(context))
    core["SUNContext_ClearErrHandlers"](context)
    vector = created("N_VMake_Serial", size, states.ctypes)
    matrix = created("SUNDenseMatrix", size, size)
    linear = created("SUNLinSol_Dense", vector, matrix)
    memory = created("CVodeCreate", _BDF)
    cvode["CVodeInit"](memory, adapter.adapter_slopes, c_double(0), vector)
    cvode["CVodeSetUserData"](memory, c_void_p(fmu))
    cvode["CVodeWFtolerances"](memory, adapter.adapter_weights)
    cvode["CVodeSetLinearSolver"](memory, linear, matrix)
    cvode["CVodeSetMaxHnilWarns"](memory, -1)
    target.memory, target.next = memory, vector
    for field, name in _FUNCTIONS.items():
        setattr(target, field, address_of(cvode[name]))
