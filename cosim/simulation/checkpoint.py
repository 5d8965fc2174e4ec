"""The state of a run between two advances of the master, in one file that is replaced whole.

The file is a line `dragfree checkpoint VERSION SHA256`, then a line of JSON that gives the size
of each part, and then the bytes of the master's state and of the recorder's arrays.
"""

import hashlib
import io
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.planning.system import System
from cosim.results.files import write_durably
from cosim.results.formats import changes_between, package_versions
from cosim.simulation.recorder import Recorder
from cosim.simulation.targets.programs import BOARDS
from orbit.errors import InputError, warn

CHECKPOINT_VERSION = 3
"""Raise it when a saved state changes its meaning. The run of an older one is flown again."""
STATE_FILE = "state.bin"
MAGIC = "dragfree checkpoint"


class OutdatedError(Exception):
    """A sound checkpoint does not fit today's models. The message reads on from "because"."""


@dataclass(frozen=True)
class Checkpoint:
    """Saves and restores a run."""

    work: Path
    recorder: Recorder
    also_saved: Sequence[object]
    """Whatever else has attributes to keep, which its `STATE` names."""
    build: str
    """Resuming with another build is refused."""
    target: str | None
    """Where the first GNC unit runs. Its state can move between targets that are not emulated."""
    said: list[str]
    """The run's warnings so far. Restoring puts the earlier ones first."""

    @property
    def path(self) -> Path:
        """The file."""
        return self.work / STATE_FILE

    def _attributes(self) -> dict[str, tuple[object, str]]:
        streams = self.recorder.streams.values()
        parts = [*streams, *self.also_saved, *(each for s in streams for each in s.consumers)]
        return {
            f"{number}.{type(part).__name__}.{name}": (part, name)
            for number, part in enumerate(parts)
            for name in part.STATE  # type: ignore[attr-defined]
        }

    def save(self, master_state: Mapping[str, bytes]) -> None:
        """Write the master's state with the recorder's."""
        for track in self.recorder.tracks:
            track.flush()
        # The rows must outlast a power cut if the checkpoint that counts them does.
        for path in {track.path for track in self.recorder.tracks}:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        arrays = {key: np.asarray(getattr(*place)) for key, place in self._attributes().items()}
        header = {
            "build": self.build,
            "target": self.target,
            "models": model_fingerprints(self.recorder.plan.system),
            "versions": package_versions(),
            "warnings": self.said,
            "master": {name: len(blob) for name, blob in master_state.items()},
            "recorder": {key: (array.dtype.str, array.shape) for key, array in arrays.items()},
        }
        parts = [json.dumps(header).encode(), b"\n", *master_state.values()]
        payload = b"".join(parts + [array.ravel().data for array in arrays.values()])
        line = f"{MAGIC} {CHECKPOINT_VERSION} {hashlib.sha256(payload).hexdigest()}\n"
        write_durably(self.path, line.encode(), payload)

    def restore(self) -> dict[str, bytes] | None:
        """Load the recorder and return the master's state, or None if none was saved yet.

        This writes nothing, so a refusal leaves the folder as it was.
        """
        if not self.path.exists():
            return None
        payload = io.BytesIO(self._verified_payload())
        header, attributes = json.loads(payload.readline()), self._attributes()
        self._check_conditions(header)
        state = {name: payload.read(size) for name, size in header["master"].items()}
        for key, (kind, shape) in header["recorder"].items():
            data = payload.read(np.dtype(kind).itemsize * math.prod(shape))
            array = np.frombuffer(data, kind).reshape(shape)
            setattr(*attributes[key], array.copy() if shape else array.item())
        for track in self.recorder.tracks:
            if not track.is_intact():
                signal = f"{track.member}/{track.variable.name}"
                raise self._refusal(f"is damaged: {track.path.name} has lost rows of {signal}")
        self.said[:] = dict.fromkeys([*header["warnings"], *self.said])
        return state

    def _verified_payload(self) -> bytes:
        try:
            line, _, payload = self.path.read_bytes().partition(b"\n")
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}") from None
        words = line[:200].decode("ascii", "replace").rsplit(" ", 2)
        if len(words) != 3 or words[0] != MAGIC or not words[1].isdigit():
            raise self._refusal(f"is damaged: {STATE_FILE} does not start as a checkpoint does")
        if int(words[1]) < CHECKPOINT_VERSION:
            raise OutdatedError("an earlier release of dragfree saved it, with other models")
        if int(words[1]) > CHECKPOINT_VERSION:
            raise self._refusal(
                f"has format version {words[1]}, and this dragfree resumes {CHECKPOINT_VERSION}",
                "resume with the release that started the run",
            )
        if hashlib.sha256(payload).hexdigest() != words[2]:
            raise self._refusal(f"is damaged: {STATE_FILE} does not match its checksum")
        return payload

    def _check_conditions(self, header: Mapping[str, Any]) -> None:
        if header["build"] != self.build:
            raise self._refusal(
                f"cannot be resumed: the build was {header['build']} and is now {self.build}",
                f"resume with --build {header['build']}",
            )
        targets = header["target"], self.target
        if targets[0] != targets[1] and {*targets} & {None, *BOARDS}:
            was, wanted = (f"--target {name}" if name else "no --target" for name in targets)
            cause = f"cannot be resumed: the run had {was} and now has {wanted}"
            raise self._refusal(cause, f"resume with {was}")
        upgrades = changes_between(header["versions"], package_versions())
        before, now = header["models"], model_fingerprints(self.recorder.plan.system)
        if changed := [name for name in {**before, **now} if before.get(name) != now.get(name)]:
            since = f" ({upgrades})" if upgrades else ""
            raise OutdatedError(f"the models of {', '.join(changed)} have changed{since}")
        if header["recorder"].keys() != self._attributes().keys():
            raise OutdatedError("the run now records or judges other signals")
        if upgrades:
            message = f"Resuming with other packages, so not bit for bit: {upgrades}."
            warn(message)

    def _refusal(self, cause: str, fix: str = "restore it from a copy") -> InputError:
        return InputError(
            f"The checkpoint in {self.work} {cause}.\n"
            f"Fix: {fix}, or delete {self.work} and resume to fly the run again from the start."
        )


def model_fingerprints(system: System) -> dict[str, str]:
    """Return a short hash of each member's period, parameters and data."""
    fingerprints = {}
    for member in system.members:
        digest = hashlib.sha256(repr(member.period_s).encode())
        for name, value in sorted(member.parameters.items()):
            digest.update(name.encode() + np.asarray(value, dtype=float).tobytes())
        if member.user_fmu is None and member.model.recipe is not None:
            for option in member.model.recipe.options.values():
                digest.update(option if isinstance(option, bytes) else repr(option).encode())
        fingerprints[member.name] = digest.hexdigest()[:12]
    return fingerprints
