"""Write a propagated orbit as CSV or as a CCSDS Orbit Ephemeris Message (502.0-B, KVN)."""

import datetime
import os
import re
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import TextIO

import numpy as np
from numpy.typing import NDArray

from cosim.studies.propagate.request import Request
from orbit.errors import InputError, RunError

_MARK = "producer: dragfree"
_CSV_ROW = "%.15g,%.6f,%.6f,%.6f,%.9f,%.9f,%.9f\n"
_OEM_ROW = "%s %.9f %.9f %.9f %.12f %.12f %.12f\n"


def check_target(out: Path, inputs: Iterable[str | os.PathLike[str] | None]) -> None:
    """Refuse an unknown format, and any file but an earlier output of `propagate`."""
    if out.suffix.lower() not in (".csv", ".oem"):
        raise InputError(f"--out {out} names no known format.\nFix: end it in .csv or .oem.")
    try:
        if not out.exists():
            return
        if any(path and Path(path).exists() and out.samefile(path) for path in inputs):
            raise InputError(f"--out {out} is also an input.\nFix: write to another file.")
        head = b"\0"
        if out.is_file():
            with out.open("rb") as stream:
                head = stream.read(200)
    except OSError as error:
        raise _unwritable(out, error) from None
    if head and _MARK.encode() not in head:
        raise InputError(
            f"--out {out} exists, and is not an earlier result of propagate.\n"
            "Fix: choose another name, or remove it first."
        )


def write(out: Path, request: Request, blocks: Iterable[NDArray[np.float64]]) -> None:
    """Write the rows. The file appears when they end, or when the flight breaks after some."""
    target = out.resolve()
    draft = target.with_name(f".{target.name[:100]}.{os.getpid()}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        stream = draft.open("w", encoding="ascii", newline="\n")
    except OSError as error:
        raise _unwritable(out, error) from None
    writer = (_Oem if out.suffix.lower() == ".oem" else _Csv)(request, stream)
    broken, end_s = None, None
    try:
        with stream:
            try:
                for rows in blocks:
                    writer.add(rows)
                    end_s = float(rows[-1, 0])
            except RunError as error:
                if end_s is None:
                    raise
                broken = error
            writer.finish(end_s or 0.0)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    if broken:
        raise RunError(f"{broken}.\n{out} holds the orbit up to t = {end_s:.10g} s.") from broken


class _Csv:
    def __init__(self, request: Request, stream: TextIO) -> None:
        self._stream = stream
        notes = {
            "name": request.name,
            "epoch_utc": request.epoch.isoformat(),
            "time": "t_s is elapsed SI seconds since epoch_utc",
            "frame": "GCRS",
            **request.notes,
        }
        stream.write(f"# {_MARK} {version('dragfree')}\n")
        # Without commas, a spreadsheet keeps a comment in one cell, where no formula can start.
        stream.writelines(
            f"# {key}: {re.sub('[,;]', ' ', _printable(text))}\n" for key, text in notes.items()
        )
        stream.write("t_s,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s\n")

    def add(self, rows: NDArray[np.float64]) -> None:
        self._stream.write(_CSV_ROW * len(rows) % tuple(rows.ravel().tolist()))

    def finish(self, end_s: float) -> None:
        """Nothing in the header depends on the end."""


class _Oem:
    def __init__(self, request: Request, stream: TextIO) -> None:
        self._request, self._stream = request, stream
        # A satellite moves 8 mm in a microsecond, so rounder stamps are used only where exact.
        times = (request.epoch.second, request.step_s, request.duration_s)
        self._digits = 6 if all(abs(t - round(t, 6)) < 1e-10 for t in times) else 9
        self._header(request.duration_s)

    def add(self, rows: NDArray[np.float64]) -> None:
        self._stream.writelines(
            _OEM_ROW % (self._stamp(time), *state)
            for time, state in zip(rows[:, 0].tolist(), (rows[:, 1:] / 1e3).tolist(), strict=True)
        )

    def finish(self, end_s: float) -> None:
        """Write the header again with the true stop time; its length stays the same."""
        self._stream.seek(0)
        self._header(end_s)

    def _stamp(self, time: float) -> str:
        return self._request.epoch.plus(time).isoformat(self._digits)

    def _header(self, end_s: float) -> None:
        request = self._request
        lines = [
            "CCSDS_OEM_VERS = 2.0",
            f"COMMENT {_MARK} {version('dragfree')}",
            *(f"COMMENT {key}: {_printable(text)}" for key, text in request.notes.items()),
            f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
            "ORIGINATOR = DRAGFREE",
            "",
            "META_START",
            f"OBJECT_NAME = {_printable(request.name) or 'UNKNOWN'}",
            "OBJECT_ID = UNKNOWN",
            "CENTER_NAME = EARTH",
            "REF_FRAME = GCRF",
            "TIME_SYSTEM = UTC",
            f"START_TIME = {self._stamp(0.0)}",
            f"STOP_TIME = {self._stamp(end_s)}",
            "META_STOP",
            "",
        ]
        self._stream.writelines(f"{line}\n" for line in lines)


def _printable(text: str) -> str:
    """Keep a user's text on one short line of ASCII."""
    return re.sub(r'[^ -~]|"', "?", text).strip()[:120]


def _unwritable(out: Path, error: OSError) -> InputError:
    return InputError(f"--out {out} cannot be written ({error.strerror}).\nFix: check the path.")
