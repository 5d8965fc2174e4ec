"""Write a propagated orbit as CSV or as a CCSDS Orbit Ephemeris Message (502.0-B, KVN)."""

import datetime
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

from cosim.results.files import replacing
from cosim.results.folder import claimed_file
from orbit.errors import InputError, RunError
from orbit.maths import Array
from orbit.readers.text import File
from orbit.time.timescales import Epoch

_MARK = "producer: dragfree"
_CSV_ROW = "%.15g,%.6f,%.6f,%.6f,%.9f,%.9f,%.9f\n"
_OEM_ROW = "%s %.9f %.9f %.9f %.12f %.12f %.12f\n"


@dataclass(frozen=True)
class Writer:
    """Writes one flight. `notes` go into the header, and stamps have so many `digits`."""

    out: Path
    name: str
    epoch: Epoch
    notes: Mapping[str, object]
    digits: int

    def write(self, blocks: Iterable[Array], inputs: Iterable[File | None]) -> None:
        """Write the rows. The file appears when they end, or when the flight breaks after some.

        It may replace an earlier output of `propagate`, but no other file.
        """
        out, broken, end_s = self.out, None, None
        if out.suffix.lower() not in (".csv", ".oem"):
            raise InputError(f"--out {out} names no known format.\nFix: end it in .csv or .oem.")
        is_oem = out.suffix.lower() == ".oem"
        header, text = (self._oem_header, self._oem) if is_oem else (self._csv_header, _csv)
        with claimed_file(out, may_exist=True):
            if out.exists():
                _check_replaceable(out, inputs)
            with (
                replacing(out.resolve()) as draft,
                draft.open("w", encoding="ascii", newline="\n") as file,
            ):
                file.write(header(0.0))
                try:
                    for rows in blocks:
                        file.write(text(rows))
                        end_s = float(rows[-1, 0])
                except RunError as error:
                    if end_s is None:
                        raise
                    broken = error
                file.seek(0)  # With the true stop time, the header is just as long.
                file.write(header(end_s or 0.0))
        if broken:
            kept = f"{out} holds the orbit up to t = {end_s:.10g} s."
            raise RunError(f"{broken}.\n{kept}") from broken

    def _csv_header(self, _end_s: float) -> str:
        notes = {"name": self.name, "epoch_utc": self.epoch}
        notes |= {"time": "t_s is elapsed SI seconds since epoch_utc", "frame": "GCRS"}
        lines = [f"{key}: {_printable(text)}" for key, text in {**notes, **self.notes}.items()]
        # Without commas, a spreadsheet keeps a comment in one cell, where no formula can start.
        comments = "".join(f"# {re.sub('[,;]', ' ', line)}\n" for line in lines)
        return f"# {_MARK} {version('dragfree')}\n{comments}t_s,x_m,y_m,z_m,vx_m_s,vy_m_s,vz_m_s\n"

    def _oem_header(self, end_s: float) -> str:
        lines = [
            "CCSDS_OEM_VERS = 2.0",
            f"COMMENT {_MARK} {version('dragfree')}",
            *(f"COMMENT {key}: {_printable(text)}" for key, text in self.notes.items()),
            f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}",
            "ORIGINATOR = DRAGFREE\n",
            "META_START",
            f"OBJECT_NAME = {_printable(self.name) or 'UNKNOWN'}",
            "OBJECT_ID = UNKNOWN",
            "CENTER_NAME = EARTH",
            "REF_FRAME = GCRF",
            "TIME_SYSTEM = UTC",
            f"START_TIME = {self._stamp(0.0)}",
            f"STOP_TIME = {self._stamp(end_s)}",
            "META_STOP\n\n",
        ]
        return "\n".join(lines)

    def _oem(self, rows: Array) -> str:
        pairs = zip(rows[:, 0].tolist(), (rows[:, 1:] / 1e3).tolist(), strict=True)
        return "".join(_OEM_ROW % (self._stamp(time), *state) for time, state in pairs)

    def _stamp(self, time: float) -> str:
        return self.epoch.plus(time).isoformat(self.digits)


def _csv(rows: Array) -> str:
    return _CSV_ROW * len(rows) % tuple(rows.ravel().tolist())


def _check_replaceable(out: Path, inputs: Iterable[File | None]) -> None:
    if any(path and Path(path).exists() and out.samefile(path) for path in inputs):
        raise InputError(f"--out {out} is also an input.\nFix: write to another file.")
    if out.is_file() and os.access(out, os.R_OK):
        with out.open("rb") as stream:
            if not (head := stream.read(200)) or _MARK.encode() in head:
                return
    fix = "choose another name, or remove it first"
    raise InputError(f"--out {out} exists, and is not an earlier result of propagate.\nFix: {fix}.")


def _printable(text: object) -> str:
    """Keep a user's text on one short line of ASCII."""
    return re.sub(r'[^ -~]|"', "?", str(text)).strip()[:120]
