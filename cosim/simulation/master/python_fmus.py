"""Work around what pythonfmu's library does to a Python host, for FMUs that others built."""

import contextlib
import ctypes
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path

from cosim.planning.system import is_python_fmu


@contextlib.contextmanager
def own_script(folder: Path) -> Iterator[None]:
    """Instantiate within this, so that the FMU runs its own script and not one of the same name."""
    if not is_python_fmu(folder):
        yield
        return
    resources = folder / "resources"
    name = (resources / "slavemodule.txt").read_text(encoding="utf-8").strip()
    namesake = sys.modules.pop(name, None)
    sys.path.insert(0, str(resources))
    try:
        # A script that cannot be imported fails again in the library, which logs the cause.
        with contextlib.suppress(Exception):
            script = importlib.import_module(name)
            # The library drops a reference to the script's globals that it does not own.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(vars(script)))
        yield
    finally:
        sys.path.remove(str(resources))
        if namesake is not None:
            sys.modules[name] = namesake
