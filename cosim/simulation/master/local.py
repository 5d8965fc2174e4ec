"""Load and initialise a system's FMUs in this process, and free them again."""

import contextlib
from collections.abc import Iterator

from cosim.simulation.master.base import Master, MasterSetup
from cosim.simulation.master.compiled import CompiledMaster
from cosim.simulation.master.instance import Instance
from cosim.simulation.master.linked_instance import LinkedUnit, ProcessorMeters
from cosim.simulation.master.reference import ReferenceMaster
from cosim.simulation.master.user_instance import Listener, UserInstance
from cosim.simulation.master.watch import Watch

MASTERS: dict[str, type[Master]] = {"compiled": CompiledMaster, "fmpy": ReferenceMaster}


@contextlib.contextmanager
def local_master(
    setup: MasterSetup,
    watch: Watch,
    listener: Listener | None = None,
    kind: type[Master] | None = None,
) -> Iterator[Master]:
    """Yield a master at time zero. `listener` hears what users' FMUs log.

    `kind` takes the place of the master that the setup names.
    """
    with contextlib.ExitStack() as cleanup:
        instances: list[Instance] = []
        for number, member in enumerate(setup.system.members):
            if setup.target and member.name == setup.target.unit:
                instances.append(linked := LinkedUnit(member, setup.target))
            elif member.role == "processor":
                instances.append(ProcessorMeters(member, linked))
            elif member.user_fmu:
                folder = setup.folders[member.name]
                instances.append(UserInstance(member, folder, number, watch, listener))
            else:
                instances.append(Instance(member, setup.folders[member.name]))
            cleanup.callback(instances[-1].close)
        opened = (kind or MASTERS[setup.master])(setup, instances, watch)
        yield opened
    opened.interrupt.release()
