"""Build a system's FMUs and open a master on them, in another process if any is a user's."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TypeAlias

from cosim.planning.system import DEFAULT_TIMEOUT_S, Probe, System
from cosim.simulation.master.base import Master, MasterSetup
from cosim.simulation.master.bus import Bus
from cosim.simulation.master.c_code import library
from cosim.simulation.master.compiled import CompiledMaster
from cosim.simulation.master.libraries import loadable_folders
from cosim.simulation.master.reference import ReferenceMaster
from cosim.simulation.master.supervisor import SupervisedMaster
from cosim.simulation.targets.link import Target
from cosim.verdicts import kernels
from fmus.toolchain.blueprint import Build
from fmus.toolchain.build import Say, build_fmu
from orbit.errors import InputError

OpenMaster: TypeAlias = Master | SupervisedMaster
MASTERS: dict[str, type[Master]] = {"compiled": CompiledMaster, "fmpy": ReferenceMaster}


def open_master(
    system: System,
    probes: Sequence[Probe],
    build: Build = "native",
    master: str = "compiled",
    say: Say = None,
    profile: bool = False,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    target: Target | None = None,
) -> AbstractContextManager[OpenMaster]:
    """Give a `with` block a master at time zero. `say` hears of each FMU that has to be built.

    `timeout_s` is the wall time that one call of a user's FMU may take.
    """
    if master not in MASTERS:
        raise InputError(f"There is no master {master!r}.\nFix: use {' or '.join(MASTERS)}.")
    here = [m for m in system.members if m.role != "processor"]
    here = [m for m in here if not (target and m.name == target.unit)]
    folders = build_system(System(tuple(here), ()), build, say)
    setup = MasterSetup(system, Bus(system, probes), folders, profile, target)
    if any(member.user_fmu for member in system.members):
        return SupervisedMaster(setup, timeout_s, say).opened(MASTERS[master])
    return MASTERS[master](setup).opened()


def build_system(system: System, build: Build = "native", say: Say = None) -> dict[str, Path]:
    """Return each member's unpacked FMU. What the cache lacks is built in parallel."""
    components = dict.fromkeys(m.model for m in system.members if m.user_fmu is None)
    # One thread more than cores, since only one at a time can trace.
    pool = ThreadPoolExecutor((os.cpu_count() or 1) + 1)
    try:
        # Only a flight under control goes on to the recorder and the judges, which need these.
        loops = [pool.submit(kernels.library)] if system.of_role("gnc") else []
        jobs = {c: pool.submit(build_fmu, c, build=build, say=say) for c in components}
        if users := loadable_folders(system.members, say):
            library("adapter.c")
        wait(loops)
        return {m.name: users.get(m.name) or jobs[m.model].result() for m in system.members}
    finally:
        pool.shutdown(cancel_futures=True)
