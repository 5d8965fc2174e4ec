"""The world: time, frames, gravity, air, the spacecraft, and the files that describe them."""

import sys

from orbit.maths.plugins import put_casadi_on_the_path

__all__: list[str] = []

if sys.platform == "win32":
    put_casadi_on_the_path()
