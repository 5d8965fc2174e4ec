"""The state of a run between two advances of the master, in one file that is replaced whole.

The file is a line `dragfree checkpoint VERSION SHA256`, then a NumPy archive with no pickles.
"""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.recording.folder import write_durably
from cosim.recording.recorder import Recorder
from cosim.system import System
from orbit.errors import InputError

CHECKPOINT_VERSION = 1
STATE_FILE = "state.bin"
MAGIC = "dragfree checkpoint"


@dataclass(frozen=True)
class Checkpoint:
    """Saves and restores a run. `conditions` are what must not change in between."""

    work: Path
    recorder: Recorder
    conditions: Mapping[str, str]

    @property
    def path(self) -> Path:
        """The file."""
        return self.work / STATE_FILE

    def save(self, master_state: Mapping[str, bytes]) -> None:
        """Write the master's state with the recorder's."""
        # The rows must outlast a power cut if the checkpoint that counts them does.
        for path in {track.path for track in self.recorder.tracks}:
            with path.open("r+b") as file:
                os.fsync(file.fileno())
        header = {"conditions": dict(self.conditions), "master": list(master_state)}
        blobs = [json.dumps(header).encode(), *master_state.values()]
        arrays = self.recorder.save_state()
        arrays |= {f"blob{k}": np.frombuffer(blob, np.uint8) for k, blob in enumerate(blobs)}
        archive = io.BytesIO()
        np.savez(archive, **arrays)
        payload = archive.getbuffer()
        line = f"{MAGIC} {CHECKPOINT_VERSION} {hashlib.sha256(payload).hexdigest()}\n"
        write_durably(self.path, line.encode(), payload)

    def restore(self) -> dict[str, bytes] | None:
        """Load the recorder and return the master's state, or None if none was saved yet.

        This writes nothing, so a refusal leaves the folder as it was.
        """
        if not self.path.exists():
            return None
        with np.load(io.BytesIO(self._verified_payload()), allow_pickle=False) as arrays:
            header = json.loads(arrays["blob0"].tobytes())
            self._check_conditions(header["conditions"])
            try:
                self.recorder.load_state(arrays)
            except KeyError:
                raise self._refusal("records other signals than this run does") from None
            state = {
                name: arrays[f"blob{k}"].tobytes() for k, name in enumerate(header["master"], 1)
            }
        for track in self.recorder.tracks:
            if not track.is_intact():
                signal = f"{track.member}/{track.variable.name}"
                raise self._refusal(f"is damaged: {track.path.name} has lost rows of {signal}")
        return state

    def _verified_payload(self) -> bytes:
        try:
            line, _, payload = self.path.read_bytes().partition(b"\n")
        except OSError as error:
            raise self._refusal(f"cannot be read: {error.strerror}") from None
        words = line[:200].decode("ascii", "replace").rsplit(" ", 2)
        if len(words) != 3 or words[0] != MAGIC or not words[1].isdigit():
            raise self._refusal(f"is damaged: {STATE_FILE} does not start as a checkpoint does")
        if int(words[1]) != CHECKPOINT_VERSION:
            raise self._refusal(
                f"has format version {words[1]}, and this dragfree resumes {CHECKPOINT_VERSION}",
                "resume with the release that started the run",
            )
        if hashlib.sha256(payload).hexdigest() != words[2]:
            raise self._refusal(f"is damaged: {STATE_FILE} does not match its checksum")
        return payload

    def _check_conditions(self, before: Mapping[str, str]) -> None:
        changes = [
            f"{name} was {before.get(name)} and is now {now}"
            for name, now in self.conditions.items()
            if before.get(name) != now
        ]
        if changes:
            raise self._refusal(
                f"was made under other conditions: {'; '.join(changes)}",
                "resume with the same build, packages and input files",
            )

    def _refusal(self, cause: str, fix: str = "restore it from a copy") -> InputError:
        return InputError(
            f"The checkpoint in {self.work} {cause}.\n"
            f"Fix: {fix}, or delete {self.work} and resume to fly the run again from the start."
        )


def model_fingerprints(system: System) -> dict[str, str]:
    """Return a short hash of each member, which changes with the files that it was made from."""
    fingerprints = {}
    for member in system.members:
        digest = hashlib.sha256(repr(member.period_s).encode())
        for name, value in sorted(member.parameters.items()):
            digest.update(name.encode() + np.asarray(value, dtype=float).tobytes())
        if member.user_fmu is not None:
            if member.user_fmu.path.is_file():
                digest.update(member.user_fmu.path.read_bytes())
        elif member.model.recipe is not None:
            for option in member.model.recipe.options.values():
                digest.update(option if isinstance(option, bytes) else repr(option).encode())
        fingerprints[f"the model of {member.name}"] = digest.hexdigest()[:12]
    return fingerprints
