"""The world: time, frames, gravity, air, the spacecraft, and the files that describe them."""

import importlib.util
import os
import sys
from pathlib import Path

__all__: list[str] = []


def put_casadi_on_the_path() -> None:
    """Add CasADi's folder to the end of PATH, so that it finds its solvers on Windows.

    CasADi gives Windows the folder's name in UTF-8, which Windows misreads unless it is ASCII. The
    search for a library then goes on along PATH, which Windows holds in Unicode.
    """
    package = importlib.util.find_spec("casadi")
    if package is None or package.origin is None or package.origin.isascii():
        return
    folder, searched = str(Path(package.origin).parent), os.environ.get("PATH", "")
    if folder not in searched.split(os.pathsep):
        os.environ["PATH"] = os.pathsep.join(filter(None, (searched, folder)))


if sys.platform == "win32":
    put_casadi_on_the_path()
