"""Laws in every form, and MATLAB's files as its manual lays them out."""

import dataclasses
import struct
from pathlib import Path

import casadi as ca
import h5py
import numpy as np
import scipy.io
from scipy.linalg import block_diag

from cosim.studies.export.api import zip_folder
from fmus.declaration import Component, Task, Variable, bind, zeros
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint
from fmus.toolchain.compiler import host_target

EXAMPLES = Path(__file__).parents[4] / "examples"
INTEGRATOR = {"A": [[0.0]], "B": [[1.0]], "C": [[1.5]], "D": [[0.0]], "Ts": 0.0}
SOON = {"monitors.calibration_time": 300, "spacecraft.start_attitude": [1e-4] * 3}
"""Brings NGGM's science mode forward to about 1200 s."""


def pid(bandwidths=(0.004, 0.018, 0.018)):
    """The matrices of examples/laws/pid.py, derived by hand. The state is angle, rate, integral."""
    axes = []
    for w in bandwidths:
        rate = np.array([-81 * w**2, 1 - 18 * w, 0, 81 * w**2])
        angle = np.array([1, 0, 0, 0]) + rate
        integral = np.array([0, 0, 1, 0]) + w**3 * angle
        new = np.array([angle, rate, integral])
        command = np.array([[3 * w**2, 3 * w, 1]]) @ new
        axes.append((new[:, :3], new[:, 3:], command[:, :3], command[:, 3:]))
    return tuple(block_diag(*parts) for parts in zip(*axes, strict=True))


def delayed(a, b, c, d):
    """The system with one more step of delay on its inputs."""
    inputs = b.shape[1]
    return (
        np.block([[a, b], [np.zeros((inputs, len(a) + inputs))]]),
        np.vstack([np.zeros_like(b), np.eye(inputs)]),
        np.hstack([c, d]),
        np.zeros_like(d),
    )


def linear_fmu(path, a, b, c, d, period_s, reads="error"):
    """Write an FMU that samples its input at the start of a period, and publishes at the end."""
    error = Variable(reads, "", "", zeros(b.shape[1]))
    command, state = (
        Variable("command", "", "", zeros(len(c))),
        Variable("x", "1", "", zeros(len(a))),
    )
    error, command = (
        dataclasses.replace(v, unit="1" if len(c) == 6 else u)
        for v, u in ((error, "rad"), (command, "rad/s2"))
    )

    def step(x, e):
        return ca.DM(a) @ x + ca.DM(b) @ e, ca.DM(c) @ x + ca.DM(d) @ e

    task = Task("step", bind(step, state, error).into((state, command)))
    law = Component("law", "A law", period_s, (), (error,), (command,), (state,), tasks=(task,))
    path.write_bytes(zip_folder(build_blueprint(Blueprint(law, "law", "native", (host_target(),)))))
    return path


def save(path, version="5", **variables):
    if path.suffix == ".npz":
        np.savez(path, **variables)
    elif version == "7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            _write_hdf5(file, variables)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    else:
        scipy.io.savemat(path, variables, do_compression=version == "7")
    return path


def _write_hdf5(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            _write_hdf5(node := group.create_group(name), value)
        elif hasattr(value, "tocsc"):
            node, sparse = group.create_group(name), value.tocsc()
            node["data"], node["ir"], node["jc"] = sparse.data, sparse.indices, sparse.indptr
            node.attrs["MATLAB_sparse"] = np.uint64(sparse.shape[0])
        elif isinstance(value, str):
            node = group.create_dataset(name, data=np.array([[ord(c)] for c in value], np.uint16))
            node.attrs["MATLAB_class"] = np.bytes_("char")
            continue
        elif np.iscomplexobj(value):
            parts = np.atleast_2d(value).T.copy().view([("real", float), ("imag", float)])
            node = group.create_dataset(name, data=parts)
        elif np.size(value):
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        else:
            node = group.create_dataset(name, data=np.array(np.shape(value), np.uint64))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        node.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(value, dict) else "double")


def save_ss_object(path, version):
    """MATLAB stores an object as a reference into a workspace that it alone can read."""
    reference = np.array([0xDD000000, 2, 1, 1, 1, 1], np.uint32)
    if version == "7.3":
        with h5py.File(save(path, version), "r+") as file:
            node = file.create_dataset("K", data=reference[None])
            node.attrs.update(MATLAB_class=np.bytes_("ss"), MATLAB_object_decode=np.int32(3))
        return path

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    numbers = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    numbers += element(6, reference.tobytes())
    names = b"".join(element(1, text) for text in (b"K", b"MCOS", b"ss"))
    header = b"MATLAB 5.0 MAT-file".ljust(116) + bytes(8) + b"\x00\x01IM"
    path.write_bytes(header + element(14, flags(17) + names + element(14, numbers)))
    return path
