"""Run drag-free satellite scenarios as systems of FMUs, and read their results.

result = cosim.run("nggm-inline", duration="1 h", set={"orbit.altitude": "400 km"})
"""

import lazy_loader

from orbit.errors import DataWarning, InputError, RunError

# `__init__.pyi` lists the names. Each is imported on first use, so `dragfree --help` stays quick.
__getattr__, _, _lazy_names = lazy_loader.attach_stub(__name__, __file__)
__all__ = ["DataWarning", "InputError", "RunError", *_lazy_names]


def __dir__() -> list[str]:
    return __all__
