"""Read a linear law's A, B, C, D and Ts from a MATLAB or NumPy file, or from a Python object."""

import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.lib.format import read_array

from cosim.scenario.values import printable, quoted
from fmus.toolchain.cache import cached_folder, digest
from gnc.design import Floats, StateSpace, realise
from orbit.errors import BadValue, InputError, warn

if TYPE_CHECKING:
    import h5py

NAMES = ("A", "B", "C", "D", "Ts")
MOST_GIVEN_STATES = 500
_MOST_VALUES = 1_000_000
_SAVE = {
    ".mat": "[A, B, C, D, Ts] = ssdata(K); save -v7 law.mat A B C D Ts",
    ".npz": "np.savez('law.npz', A=A, B=B, C=C, D=D, Ts=Ts)",
}
_SI_UNIT = r"(1|rad|radians?|m|N|(m|rad)/s(\^?2|²))?"
_NOT_APPLIED = {
    "e": ("", "write E in the same letter case as A"),
    r".*delay.*|dead_?time": ("", "make it part of the matrices, as absorbDelay(c2d(K, T)) does"),
    r".*offsets?|[uy]_?0": ("", "write the law in Python"),
    r"x_?0|initial_?(state|condition)s?": ("", "write the law in Python"),
    r"time_?units?": ("(s|sec|seconds?)?", "convert the law, as chgTimeUnit(K, 'seconds') does"),
    r"(in|out)put_?units?": (_SI_UNIT, "scale the law to SI units"),
}
"""What would change a law, by a pattern for its name: the value that does not, and the fix."""
_LABELS = r"(state|input|output)?(name|group|path|unit)|notes|userdata|scaled|samplinggrid"
"""The properties of a MATLAB model that describe it and leave it as it is."""


class _Object(NamedTuple):
    """Stands for a value that only MATLAB or pickle could open."""

    kind: str


_HUGE = _Object("very large")


def read_matrices(path: Path) -> tuple[StateSpace, float]:
    """Return a consistent, finite system and its `Ts`, or raise `InputError`."""
    saving = f"save it with {_SAVE[path.suffix.lower()]}"
    try:
        held = _variables(path)
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        cause = error.strerror if isinstance(error, OSError) and error.strerror else str(error)
        cause = f"it is no readable {path.suffix} file ({printable(cause)[:200]})"
        raise InputError(f"{path}: {cause}.\nFix: {saving}.") from None
    try:
        system, step_s, unread = _read_law(held, is_workspace=True)
    except BadValue as bad:
        raise InputError(f"{path}: {bad.cause}.\nFix: {bad.fix or saving}.") from None
    if unread:
        warn(f"{path}: these are no part of the law: {printable(', '.join(unread[:20]))}")
    return system, step_s


def _find_law(held: Mapping[str, object]) -> tuple[Mapping[str, object], dict[str, str]]:
    """Return the workspace or the struct that holds the law, and how it spells A to E and Ts."""

    def spelling(table: Mapping[str, object], letters: str) -> dict[str, str]:
        names = [*zip("ABCDE", letters, strict=True), ("Ts", "TS"), ("Ts", "ts"), ("Ts", "Ts")]
        return {name: written for name, written in names if written in table}

    tables = [held, *(value for value in held.values() if isinstance(value, Mapping))]
    found = [(table, spelling(table, case)) for table in tables for case in ("ABCDE", "abcde")]
    whole = [(table, names) for table, names in found if names.keys() >= set(NAMES)]
    if len(whole) > 1:
        raise BadValue(f"it holds {len(whole)} sets of matrices, and a slot takes one", "")
    if whole:
        return whole[0]
    table, names = max(found, key=lambda pair: len(pair[1]))
    if len(names) < 4 and (objects := [v for v in held.values() if isinstance(v, _Object)]):
        kind = printable(objects[0].kind)
        raise BadValue(f"it holds a {kind} object in place of its matrices", "")
    missing = ", ".join(name for name in NAMES if name not in names)
    listed = printable(", ".join(list(table)[:20])) or "nothing"
    raise BadValue(f"it lacks {missing}; it holds {listed}", "")


def _read_law(
    held: Mapping[str, object], is_workspace: bool
) -> tuple[StateSpace, float, list[str]]:
    """Return a law in explicit form, its step, and the variables that are no part of it."""
    table, spelling = _find_law(held)
    unread = [] if table is held else [name for name in held if held[name] is not table]
    for name in (name for name in table if name not in spelling.values()):
        if rules := [rule for like, rule in _NOT_APPLIED.items() if re.fullmatch(like, name, re.I)]:
            if _differs(table[name], rules[0][0]):
                fix = f"{rules[0][1]}; or leave it out, if it is no part of the law"
                raise BadValue(f"it has {quoted(name)}, which a slot cannot apply", fix)
        elif is_workspace and table is held:
            unread.append(name)
        # A struct holds the law and nothing else, so any number in it may be meant to change it.
        elif not re.fullmatch(_LABELS, name, re.I) and _differs(table[name], r"[^-(\d].*"):
            cause = f"it has the field {quoted(name)}, whose meaning is not known"
            raise BadValue(cause, "make it part of the matrices, or remove it")
    values = {name: _real(written, table[written]) for name, written in spelling.items()}
    if (step := values["Ts"]).size != 1:
        fix = "give one, in seconds, or 0 for continuous time"
        raise BadValue(f"Ts has {step.size} values", fix)
    a, b, c, d = _consistent(*(values[name] for name in "ABCD"))
    if (e := np.atleast_2d(values.get("E", []))).size:
        rows = np.abs(e).max(axis=1, keepdims=True)
        if e.shape != a.shape or not rows.all() or np.linalg.cond(e / rows) > 1e10:
            cause = "is no invertible matrix of the size of A, as in E x' = A x + B u"
            fix = "save the explicit form, such as ss(K, 'explicit'), without it"
            raise BadValue(f"{spelling['E']} {cause}", fix)
        a, b = (np.linalg.solve(e, matrix).astype(float) for matrix in (a, b))
    # Python's libraries write True for a step that is left open, and MATLAB writes -1.
    is_open = np.asarray(table[spelling["Ts"]]).item() is True or (step < 0 and not len(a))
    return StateSpace(a, b, c, d), -1.0 if is_open else float(step.item()), unread


def _differs(value: object, neutral: str) -> bool:
    """Tell whether a value, or any part of a cell or a struct, does not match a pattern."""
    if isinstance(value, _Object):
        return True
    parts = list(value.values()) if isinstance(value, Mapping) else value
    parts = parts.tolist() if isinstance(parts, np.ndarray | np.generic) else parts
    if isinstance(parts, list | tuple):
        return any(_differs(part, neutral) for part in parts)
    return bool(parts) and not re.fullmatch(neutral, str(parts).strip())


def _real(name: str, value: object) -> Floats:
    """Return a matrix of finite real numbers. Imaginary parts may be no more than rounding."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufc" or value.ndim > 2:
        kind = f", but a {value.kind} object" if isinstance(value, _Object) else ""
        raise BadValue(f"{name} is no matrix of real numbers{printable(kind)}", "")
    matrix = np.atleast_2d(value)
    for wrong, fix in (
        (~np.isfinite(matrix), "make every entry finite; the design has failed"),
        (np.abs(matrix.imag) > 1e-12 * np.abs(matrix), "give a real realisation of the law"),
    ):
        for row, column in np.argwhere(wrong)[:1]:
            number = str(matrix[row, column]).replace("nan", "NaN")
            raise BadValue(f"{name}({row + 1}, {column + 1}) is {number}", fix)
    return value.real.astype(float)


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
        sizes = ", ".join(f"{name} is {len(each)} x {each.shape[1]}" for name, each in shapes)
        fix = "for n states, m inputs and p outputs, give A n x n, B n x m, C p x n and D p x m"
        raise BadValue(f"its sizes disagree: {sizes}", fix)
    if order > MOST_GIVEN_STATES:
        raise BadValue(f"it has {order} states", f"give at most {MOST_GIVEN_STATES}")
    return StateSpace(a, b, c, d)


def _variables(path: Path) -> dict[str, object]:
    if path.suffix.lower() == ".npz":
        with zipfile.ZipFile(path) as archive:
            members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
            return {m.filename[:-4]: _from_npy(archive.open(m), m.file_size) for m in members}
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            if any("OCTAVE_NEW_FORMAT" in node.attrs for node in _children(file).values()):
                raise ValueError("it has Octave's own format")
            return {name: _from_hdf5(node, 1) for name, node in _children(file).items()}
    from scipy.io import loadmat

    with path.open("rb") as file:
        if re.match(rb"# Created by Octave|# name: |Octave-1-|\x1f\x8b", file.read(20)):
            raise ValueError("it has Octave's own format")
    with warnings.catch_warnings(action="ignore"):
        held = loadmat(path)
    return {name: _from_mat(value) for name, value in held.items() if not name.startswith("__")}


def _from_npy(file: IO[bytes], size: int) -> object:
    try:
        return read_array(file, allow_pickle=False) if size <= 8 * _MOST_VALUES else _HUGE
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return _Object("pickled Python")


def _matlab(kind: bytes | str) -> _Object:
    return _Object(f"MATLAB `{kind.decode(errors='replace') if isinstance(kind, bytes) else kind}`")


def _from_mat(value: object) -> object:
    from scipy.io.matlab import MatlabObject, MatlabOpaque
    from scipy.sparse import coo_array, coo_matrix, csc_array, csc_matrix

    if isinstance(value, MatlabOpaque):
        return _matlab([item for item in value.flat[0] if isinstance(item, bytes | str)][-1])
    if isinstance(value, MatlabObject):
        return _matlab(value.classname)
    if isinstance(value, csc_array | csc_matrix | coo_array | coo_matrix):
        return value.toarray() if np.prod(value.shape) <= _MOST_VALUES else _HUGE
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: _from_mat(value.flat[0][name]) for name in value.dtype.names}
    return value if isinstance(value, np.ndarray) else None


def _children(group: "h5py.Group") -> dict[str, "h5py.Group | h5py.Dataset"]:
    """Return an HDF5 group's variables. A link to another file is not followed."""
    import h5py

    own = (name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink))
    return {name: group[name] for name in own if not name.startswith("#")}


def _from_hdf5(node: "h5py.Group | h5py.Dataset", depth: int) -> object:
    """Read MATLAB's v7.3 layout, in which every matrix is transposed."""
    import h5py

    kind = _matlab(node.attrs.get("MATLAB_class", b""))
    if "MATLAB_object_decode" in node.attrs:
        return kind
    if "MATLAB_sparse" in node.attrs:
        from scipy.sparse import csc_array

        data, rows, starts = (np.asarray(node.get(name, [])) for name in ("data", "ir", "jc"))
        shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
        sparse = csc_array((data, rows, starts), shape=shape)
        sparse.check_format()
        return _from_mat(sparse)
    if isinstance(node, h5py.Group):
        children = _children(node) if depth < 3 else {}
        return {name: _from_hdf5(child, depth + 1) for name, child in children.items()}
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    if node.size > _MOST_VALUES:
        return _HUGE
    value = np.asarray(node[()]).T
    if kind == _matlab("cell"):
        return [_from_hdf5(node.file[link], depth + 1) for link in value.flat if depth < 3]
    if kind == _matlab("char"):
        return "".join(map(chr, value.flat))
    return value["real"] + 1j * value["imag"] if value.dtype.names == ("real", "imag") else value


def law_tables(laws: Mapping[str, object]) -> list[dict[str, str | Path | None]]:
    """Return a table for each entry, such as `"pointing": system` or `"sat1.pointing": path`."""
    tables: list[dict[str, str | Path | None]] = []
    for name, law in laws.items():
        satellite, _, slot = name.rpartition(".")
        file = law if isinstance(law, str | os.PathLike) else _saved(law, name)
        tables.append({"slot": slot, "file": Path(file), "satellite": satellite or None})
    return tables


def _saved(law: object, name: str) -> Path:
    """Write a system into the cache, where the same matrices are always the same file."""
    try:
        table = {n: np.asarray(value) for n, value in _attributes(law).items() if value is not None}
        system, step_s, _ = _read_law(table, is_workspace=False)
    except (AttributeError, TypeError, ValueError) as error:
        cause, fix = (error.cause, error.fix) if isinstance(error, BadValue) else (error, "")
        fix = fix or "give a proper python-control or SciPy system, (A, B, C, D, Ts), or a file"
        what = f"The {type(law).__name__} for {name}"
        raise InputError(f"{what} cannot be flown: {cause}.\nFix: {fix}.") from None
    arrays = (*system, np.array(step_s))
    key = digest(*((array.shape, array.tobytes()) for array in arrays))
    named: dict[str, Any] = dict(zip(NAMES, arrays, strict=True))
    return cached_folder("laws", key, lambda to: np.savez(to / "law.npz", **named)) / "law.npz"


def _attributes(law: Any) -> Mapping[str, object]:
    """Return a Python object's matrices and step, with whatever else it has that changes a law."""
    if isinstance(law, Mapping) or hasattr(law, "_asdict"):
        return law if isinstance(law, Mapping) else law._asdict()
    if isinstance(law, tuple | list):
        if len(law) != len(NAMES):
            raise ValueError(f"it has {len(law)} parts, not {len(NAMES)}")
        return dict(zip(NAMES, law, strict=True))
    if hasattr(law, "num") and hasattr(law, "ninputs"):
        system = _realised([list(map(_ratio, *row)) for row in zip(law.num, law.den, strict=True)])
    elif hasattr(law, "A"):
        system = StateSpace(law.A, law.B, law.C, law.D)
    elif hasattr(law, "gain"):
        rows = np.atleast_2d(law.zeros)
        gains = np.broadcast_to(_real("gain", np.ravel(law.gain)), len(rows))
        system = _realised([[_cascade(z, law.poles, k)] for z, k in zip(rows, gains, strict=True)])
    else:
        system = _realised([[_ratio(top, law.den)] for top in np.atleast_2d(law.num)])
    # None means continuous time to SciPy, but either time to python-control.
    if law.dt is None and hasattr(law, "ninputs") and len(system.a):
        raise BadValue("its dt is None", "give dt=0 for continuous time, or its step in seconds")
    further = (n for n in dir(law) if re.fullmatch("|".join(_NOT_APPLIED), n, re.I))
    table = {n: value for n in further if not callable(value := getattr(law, n))}
    return table | dict(zip(NAMES, (*system, law.dt or 0), strict=True))


def _ratio(numerator: object, denominator: object) -> StateSpace:
    """Realise a ratio of polynomials. SciPy's own way drops small coefficients."""
    return realise(_real("num", np.asarray(numerator)), _real("den", np.asarray(denominator)))


def _cascade(zeros: Floats, poles: Floats, gain: float) -> StateSpace:
    """Realise zeros and poles two at a time. One polynomial would move poles that lie close."""
    if len(zeros) > len(poles):
        raise ValueError("it has more zeros than poles")
    a, b, c, d = realise([gain], [1])
    factors = _factors("zeros", zeros), _factors("poles", poles)
    for top, bottom in itertools.zip_longest(*factors, fillvalue=np.ones(1)):
        new = realise(top, bottom)
        a = np.block([[a, np.zeros((len(a), len(new.a)))], [new.b @ c, new.a]])
        b, c, d = np.vstack([b, new.b @ d]), np.hstack([new.d @ c, new.c]), new.d @ d
    return StateSpace(a, b, c, d)


def _factors(name: str, roots: np.ndarray) -> list[np.ndarray]:
    """Return real polynomials with these roots: quadratics, and last perhaps a linear one."""
    _real(f"the polynomial of its {name}", np.atleast_1d(np.poly(roots)))
    is_real = np.abs(roots.imag) <= 1e-12 * np.abs(roots)
    pairs = [(root, root.conjugate()) for root in roots[~is_real & (roots.imag > 0)]]
    ordered = [*itertools.chain(*pairs), *roots[is_real].real]
    return [np.poly(ordered[k : k + 2]).real for k in range(0, len(ordered), 2)]


def _realised(rows: Sequence[Sequence[StateSpace]]) -> StateSpace:
    """Join a matrix of systems, each with one input and one output."""
    from scipy.linalg import block_diag

    a, b, c, d = (block_diag(*each) for each in zip(*itertools.chain(*rows), strict=True))
    # Each entry takes its column's input, and adds to its row's output.
    taken = np.tile(np.eye(len(rows[0])), (len(rows), 1))
    summed = np.repeat(np.eye(len(rows)), len(rows[0]), axis=1)
    return StateSpace(a, b @ taken, summed @ c, summed @ d @ taken)
