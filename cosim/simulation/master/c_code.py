"""Load the master's C files, and fill their structures from Python."""

import ctypes
import functools
import re
from ctypes import c_double, c_int, c_void_p
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from fmus.toolchain.compiler import compile_library

MOVE = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, ctypes.c_size_t, c_void_p)
DO_STEP = ctypes.CFUNCTYPE(c_int, c_void_p, c_double, c_double, c_int)
"""The prototypes of FMI 2's SetReal and GetReal, and of its DoStep."""
_FOLDER = Path(__file__).parent


@functools.cache
def library(name: str, printed: str = "") -> ctypes.CDLL:
    """Load a C file, compiling it if the cache lacks it. Its one header may be `printed` for it.

    A CDLL releases the GIL, which a Python FMU takes back for the length of its own calls.
    """
    text = (_FOLDER / name).read_text("utf-8")
    (header,) = re.findall(r'#include "(.+)"', text)
    sources = {name: text, header: printed or (_FOLDER / header).read_text("utf-8")}
    return ctypes.CDLL(str(compile_library(sources)))


def structures(name: str) -> SimpleNamespace:
    """Return the structures that a C file declares, so that their layout is written only there.

    A member is an `int64_t`, a `double`, a pointer or an earlier structure.
    """
    code = re.sub(r"(?s)/\*.*?\*/|const |volatile ", "", (_FOLDER / name).read_text("utf-8"))
    types = SimpleNamespace(int64_t=ctypes.c_int64, double=c_double)
    for body, structure in re.findall(r"typedef struct \{([^}]*)\} (\w+);", code):
        fields = []
        for base, declarators in re.findall(r"(\w+) ([^;]+);", body):
            for star, field in re.findall(r"(\*?)(\w+)", declarators):
                fields.append((field, c_void_p if star else getattr(types, base)))
        members = {"_fields_": fields, "__slots__": ()}
        setattr(types, structure, type(structure, (ctypes.Structure,), members))
    return types


class Pinned:
    """Keeps alive the memory that C code has pointers to."""

    def __init__(self) -> None:
        self._blocks: list[object] = []

    def __call__(self, block: np.ndarray | ctypes.Array | list[ctypes.Structure]) -> int:
        """Return the address of an array. A list of structures is copied into one first."""
        if isinstance(block, list):
            block = (type(block[0]) * len(block))(*block) if block else np.empty(0)
        self._blocks.append(block)
        return block.ctypes.data if isinstance(block, np.ndarray) else ctypes.addressof(block)


def address_of(pointer: object) -> int:
    """Return where a function of a library or a ctypes pointer points. A number is itself."""
    return ctypes.cast(pointer, c_void_p).value or 0  # type: ignore[arg-type]
