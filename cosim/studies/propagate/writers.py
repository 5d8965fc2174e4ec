"""Write a propagated orbit as CSV or as a CCSDS Orbit Ephemeris Message (502.0-B, KVN)."""

import contextlib
import datetime
import os
import re
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import TextIO

from cosim.results.files import replacing
from cosim.results.folder import claimed_file
from cosim.studies.propagate.request import File, Request
from orbit.errors import InputError, RunError
from orbit.maths import Array

_MARK = "producer: dragfree"
_CSV_ROW = "%.15g,%.6f,%.6f,%.6f,%.9f,%.9f,%.9f\n"
_OEM_ROW = "%s %.9f %.9f %.9f %.12f %.12f %.12f\n"


@contextlib.contextmanager
def claimed_target(out: Path, inputs: Iterable[File | None]) -> Iterator[None]:
    """Hold the output file. It may be an earlier output of `propagate`, but no other file."""
    if out.suffix.lower() not in (".csv", ".oem"):
        raise InputError(f"--out {out} names no known format.\nFix: end it in .csv or .oem.")
    with claimed_file(out, may_exist=True):
        if out.exists() and any(p and Path(p).exists() and out.samefile(p) for p in inputs):
            raise InputError(f"--out {out} is also an input.\nFix: write to another file.")
        if out.exists() and not _may_be_replaced(out):
            raise InputError(
                f"--out {out} exists, and is not an earlier result of propagate.\n"
                "Fix: choose another name, or remove it first."
            )
        yield


def _may_be_replaced(out: Path) -> bool:
    if not (out.is_file() and os.access(out, os.R_OK)):
        return False
    with out.open("rb") as stream:
        return not (head := stream.read(200)) or _MARK.encode() in head


def write(out: Path, request: Request, blocks: Iterable[Array]) -> None:
    """Write the rows. The file appears when they end, or when the flight breaks after some."""
    broken, end_s = None, None
    with replacing(out.resolve()) as draft, draft.open("w", encoding="ascii", newline="\n") as file:
        writer = (_Oem if out.suffix.lower() == ".oem" else _Csv)(request, file)
        try:
            for rows in blocks:
                writer.add(rows)
                end_s = float(rows[-1, 0])
        except RunError as error:
            if end_s is None:
                raise
            broken = error
        writer.finish(end_s or 0.0)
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

    def add(self, rows: Array) -> None:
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

    def add(self, rows: Array) -> None:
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
