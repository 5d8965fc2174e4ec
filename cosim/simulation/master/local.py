"""Load and initialise a system's FMUs in this process, and free them again."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from fmpy.model_description import read_model_description

from cosim.planning.system import Probe, System
from cosim.simulation.master.base import Master
from cosim.simulation.master.compiled import CompiledMaster
from cosim.simulation.master.instance import Instance
from cosim.simulation.master.reference import ReferenceMaster
from cosim.simulation.master.user_instance import Listener, UserInstance
from cosim.simulation.master.watch import Watch

MASTERS: dict[str, type[Master]] = {"compiled": CompiledMaster, "fmpy": ReferenceMaster}


@contextlib.contextmanager
def local_master(
    system: System,
    probes: Sequence[Probe],
    folders: Mapping[str, Path],
    master: str,
    profile: bool,
    watch: Watch,
    listener: Listener = lambda *_: None,
) -> Iterator[Master]:
    """Yield a master at time zero, whose FMUs are in these folders."""
    with contextlib.ExitStack() as cleanup:
        instances: list[Instance] = []
        for number, member in enumerate(system.members):
            folder = folders[member.name]
            written_ns = (folder / "modelDescription.xml").stat().st_mtime_ns
            loaded = member, folder, _description(folder, written_ns)
            instances.append(
                UserInstance(*loaded, number=number, watch=watch, listener=listener)
                if member.user_fmu
                else Instance(*loaded)
            )
            cleanup.callback(instances[-1].close)
        opened = MASTERS[master](system, probes, instances, profile, watch)
        yield opened
    opened.interrupt.release()


@functools.lru_cache(maxsize=16)
def _description(folder: Path, _written_ns: int) -> Any:
    """Parse once for a pair, and for all the runs of a campaign's worker."""
    # Ours are checked by the tests, and a user's was when it was unpacked.
    return read_model_description(folder, validate=False)
