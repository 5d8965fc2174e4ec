"""Find what was made of one of our own components in the cache, without tracing it."""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from typing import TypeVar

from fmus.declaration import Component, Recipe
from fmus.toolchain.blueprint import declare
from fmus.toolchain.cache import cached_json, digest
from fmus.toolchain.compiler import package_folder

_Value = TypeVar("_Value")
_SETTLED_NS = time.time_ns() - 5 * 10**9
_PACKAGES = ("orbit", "gnc", "fmus")


def equations_key(component: Component) -> str | None:
    """Return a hash that stands for the equations of one of our own components, without tracing.

    It is None for any other component, and while our files are changing.
    """
    recipe = component.recipe
    if recipe is None or any(
        module.split(".")[0] not in _PACKAGES for module in (recipe.factory, *component.modules)
    ):
        return None
    files = _installed_files(int(time.monotonic()))
    # A file that changed about the time of its import, or since, may not be the code that runs.
    if max(changed for _, _, changed in files) > _SETTLED_NS or declare(recipe) is not component:
        return None
    return digest(recipe_key(recipe), files)


def recipe_key(recipe: Recipe) -> str:
    """Hash a recipe. Its `repr` would spell out each byte of a large table."""
    return digest(recipe.factory, *recipe.options, *recipe.options.values())


def remembered(component: Component, key: str, make: Callable[[], _Value]) -> _Value:
    """Return what is made of a component, from the cache if `equations_key` stands for it."""
    equations = equations_key(component)
    return cached_json("recipes", digest(equations, key), make) if equations else make()


@functools.lru_cache(maxsize=1)
def _installed_files(_second: int) -> list[tuple[str, int, int]]:
    """List the path, size and time of change of every file that equations can come from.

    A list serves for one second, as each run of a campaign asks for it for each of its FMUs.
    """
    libraries = "casadi", "numpy", "scipy", "ziglang", "fmpy"
    files = [str(package_folder(name) / "__init__.py") for name in libraries]
    for package in _PACKAGES:
        for folder, subfolders, names in os.walk(package_folder(package)):
            subfolders[:] = [name for name in subfolders if name != "__pycache__"]
            files += [f"{folder}{os.sep}{name}" for name in names]
    found = []
    for file in sorted(files):
        with contextlib.suppress(FileNotFoundError):
            stat = os.stat(file)  # noqa: PTH116
            found.append((file, stat.st_size, stat.st_mtime_ns))
    return found
