"""Read a linear law's A, B, C, D and Ts from a MATLAB or NumPy file, or from a Python object."""

import os
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cosim.scenario.values import printable
from fmus.toolchain.cache import cached_folder, digest
from gnc.design import Floats, StateSpace, realise
from orbit.errors import InputError

if TYPE_CHECKING:
    import h5py

NAMES = ("A", "B", "C", "D", "Ts")
MOST_STATES = 200
_MOST_VALUES = 1_000_000
_SAVE = {
    ".mat": "[A, B, C, D, Ts] = ssdata(K); save('law.mat', 'A', 'B', 'C', 'D', 'Ts')",
    ".npz": "np.savez('law.npz', A=A, B=B, C=C, D=D, Ts=Ts)",
}


class _Object(NamedTuple):
    """Stands for a value that only MATLAB or pickle could open."""

    kind: str


_Value: TypeAlias = "np.ndarray | _Object | dict[str, _Value] | None"
"""What a variable in a file holds: a matrix, an object, a struct, or else text."""


def read_matrices(path: Path) -> tuple[StateSpace, float]:
    """Return a consistent, finite system and its `Ts`, or raise `InputError`."""
    saving = _SAVE[path.suffix.lower()]

    def refusal(cause: str, fix: str = f"save it with {saving}") -> InputError:
        return InputError(f"{path}: {cause}.\nFix: {fix}.")

    try:
        held = _variables(path)
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        raise refusal(f"it is no readable {path.suffix} file ({printable(cause)[:200]})") from None
    tables = [held, *(value for value in held.values() if isinstance(value, Mapping))]
    whole = [found for table in tables if len(found := _picked(table)) == len(NAMES)]
    found = _picked(held)
    if len(found) < len(NAMES) and len(whole) > 1:
        raise refusal(f"it holds {len(whole)} structs with matrices, and a slot takes one")
    if not whole:
        objects = [f"`{v.kind}` object" for v in held.values() if isinstance(v, _Object)]
        if objects and len(found) < 4 and path.suffix.lower() == ".mat":
            raise refusal(f"it holds a MATLAB {printable(objects[0])} in place of its matrices")
        missing = ", ".join(name for name in NAMES if name not in found)
        listed = printable(", ".join(list(held)[:20])) or "nothing"
        raise refusal(f"it lacks {missing}; it holds {listed}")

    values = {}
    for name, value in whole[0].items():
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf" or value.ndim > 2:
            kind = f", but a {value.kind} object" if isinstance(value, _Object) else ""
            raise refusal(f"{name} is no matrix of real numbers{printable(kind)}")
        if len(bad := np.argwhere(~np.isfinite(np.atleast_2d(value)))):
            number = str(np.atleast_2d(value)[tuple(bad[0])]).replace("nan", "NaN")
            place = f"{name}({bad[0][0] + 1}, {bad[0][1] + 1})"
            raise refusal(f"{place} is {number}", "make every entry finite; the design has failed")
        values[name] = value.astype(float)
    if (step := values.pop("Ts")).size != 1:
        raise refusal(
            f"Ts has {step.size} values", "give one, in seconds, or 0 for continuous time"
        )
    try:
        return _consistent(*values.values()), float(step.item())
    except ValueError as error:
        raise refusal(*error.args) from None


def _picked(table: Mapping[str, _Value]) -> dict[str, _Value]:
    spellings = ((name, key) for name in NAMES for key in (name.upper(), name.lower(), name))
    return {name: table[key] for name, key in spellings if key in table}


def _consistent(a: Floats, b: Floats, c: Floats, d: Floats) -> StateSpace:
    """Give a flat B or C its shape, and a static gain its empty matrices."""
    if not a.size and not b.size and not c.size:
        d = np.atleast_2d(d)
        return StateSpace(np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0)), d)
    a, c = np.atleast_2d(a, c)
    b = b if b.ndim == 2 else b.reshape((-1, 1) if len(a) > 1 else (1, -1))
    if not d.any() and d.size <= 1:
        d = np.zeros((len(c), b.shape[1]))
    d = np.atleast_2d(d)
    order = len(a)
    if (a.shape[1], len(b), c.shape[1], d.shape) != (order, order, order, (len(c), b.shape[1])):
        shapes = zip("ABCD", (a, b, c, d), strict=True)
        raise ValueError(
            "its sizes disagree: "
            + ", ".join(f"{n} is {len(m)} x {m.shape[1]}" for n, m in shapes),
            "for n states, m inputs and p outputs, give A n x n, B n x m, C p x n and D p x m",
        )
    if order > MOST_STATES:
        raise ValueError(f"it has {order} states", f"reduce it to {MOST_STATES} at most")
    return StateSpace(a, b, c, d)


def _variables(path: Path) -> dict[str, _Value]:
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
            return {member.filename[:-4]: _from_npy(archive, member) for member in members}
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            return _members(file, depth=0)
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        held = loadmat(path)
    return {name: _from_mat(value) for name, value in held.items() if not name.startswith("__")}


def _from_npy(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> _Value:
    if member.file_size > 8 * _MOST_VALUES:
        return _Object("very large")
    with archive.open(member) as file:
        try:
            return np.lib.format.read_array(file, allow_pickle=False)
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            return _Object("pickled Python")


def _from_mat(value: object) -> _Value:
    from scipy.io.matlab import MatlabObject, MatlabOpaque
    from scipy.sparse import coo_array, coo_matrix, csc_array, csc_matrix

    if isinstance(value, MatlabOpaque):
        texts = [item for item in value.flat[0] if isinstance(item, bytes | str)]
        return _Object(
            texts[-1].decode(errors="replace") if isinstance(texts[-1], bytes) else texts[-1]
        )
    if isinstance(value, MatlabObject):
        return _Object(value.classname)
    if isinstance(value, csc_array | csc_matrix | coo_array | coo_matrix):
        return value.toarray() if np.prod(value.shape) <= _MOST_VALUES else _Object("very large")
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: _from_mat(value.flat[0][name]) for name in value.dtype.names}
    return value if isinstance(value, np.ndarray) else None


def _members(group: "h5py.Group", depth: int) -> dict[str, _Value]:
    import h5py

    names = [n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)]
    return {n: _from_hdf5(group[n], depth + 1) for n in names if depth < 2 and n[0] != "#"}


def _from_hdf5(node: "h5py.Group | h5py.Dataset", depth: int) -> _Value:
    """Read MATLAB's v7.3 layout, in which every matrix is transposed."""
    import h5py

    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if "MATLAB_object_decode" in node.attrs or kind in ("char", "cell"):
        return _Object(kind) if kind not in ("char", "cell") else None
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        data, rows, starts = (np.asarray(node.get(name, [])) for name in ("data", "ir", "jc"))
        shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
        sparse = csc_array((data, rows, starts), shape=shape)
        sparse.check_format()
        return _from_mat(sparse)
    if isinstance(node, h5py.Group):
        return _members(node, depth)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    return np.asarray(node[()]).T if node.size <= _MOST_VALUES else _Object("very large")


def law_tables(laws: Mapping[str, object]) -> list[dict[str, str | Path | None]]:
    """Return a table for each entry, such as `"pointing": system` or `"sat1.pointing": path`."""
    tables: list[dict[str, str | Path | None]] = []
    for name, law in laws.items():
        satellite, _, slot = name.rpartition(".")
        file = law if isinstance(law, str | os.PathLike) else _saved(law, name)
        tables.append({"slot": slot, "file": Path(file), "satellite": satellite or None})
    return tables


def _saved(system: object, name: str) -> Path:
    """Write the system into the cache, where the same matrices are always the same file."""
    try:
        arrays = [np.asarray(part, float) for part in _matrices(system)]
        named = dict(zip(("A", "B", "C", "D", "Ts"), arrays, strict=True))
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"The law for {name} is a {type(system).__name__} that has no state-space form: {error}"
            "\nFix: give a proper python-control or SciPy system, (A, B, C, D, Ts), or a file."
        ) from None
    key = digest(*((array.shape, array.tobytes()) for array in arrays))
    return cached_folder("laws", key, lambda to: np.savez(to / "law.npz", **named)) / "law.npz"  # type: ignore[arg-type]


def _matrices(system: Any) -> tuple[ArrayLike, ...]:
    if isinstance(system, tuple | list):
        if len(system) != 5:
            raise ValueError(f"it has {len(system)} parts, not 5")
        return tuple(system)
    # Both libraries write True for a discrete system whose step is left open; MATLAB writes -1.
    step = -1 if system.dt is True else system.dt or 0
    if hasattr(system, "num") and hasattr(system, "ninputs"):
        return (*_realised(system.num, system.den), step)
    if hasattr(system, "A"):
        return system.A, system.B, system.C, system.D, step
    if hasattr(system, "gain"):
        tops, bottom = system.gain * np.poly(system.zeros), np.atleast_1d(np.poly(system.poles))
    else:
        tops, bottom = system.num, system.den
    rows = [[top] for top in np.atleast_2d(tops)]
    return (*_realised(rows, [[bottom]] * len(rows)), step)


def _realised(
    numerators: Sequence[Sequence[ArrayLike]], denominators: Sequence[Sequence[ArrayLike]]
) -> tuple[ArrayLike, ...]:
    """Realise a matrix of ratios entry by entry. SciPy's own way drops small coefficients."""
    from scipy.linalg import block_diag

    outputs, inputs = np.eye(len(numerators)), np.eye(len(numerators[0]))
    entries = [
        (outputs[:, [i]], inputs[[j]], realise(top, denominators[i][j]))
        for i, row in enumerate(numerators)
        for j, top in enumerate(row)
    ]
    return (
        block_diag(*(entry.a for _, _, entry in entries)),
        np.vstack([entry.b @ taken for _, taken, entry in entries]),
        np.hstack([given @ entry.c for given, _, entry in entries]),
        sum(given @ entry.d @ taken for given, taken, entry in entries),
    )
