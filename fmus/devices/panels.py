"""Flat panels from a file, in place of the body's box."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fmus.declaration import TIME, Group, Task, bind
from fmus.devices import truth
from fmus.devices.device import MOVE, Device, Part, Settings, Stage, Values, warn_if_idle
from fmus.keys import Key, variable_keys
from fmus.ports import TICKS_PER_FIX
from orbit.spacecraft import panels

_FILE = Key("spacecraft.panels", "CSV file of flat panels, in place of the box", "path")
_WALLS, _AMBIENT = Group("spacecraft", panels.Walls()), Group("environment", panels.Ambient())
_SURFACE_KEYS = variable_keys((*_WALLS, *_AMBIENT))
_MOST_UNROLLED = 24
"""More panels are summed in a loop, which is slower but compiles at once."""


@dataclass(frozen=True)
class Panels(Device):
    """The shape, as `count` panels."""

    count: int = 1
    is_structure = True

    @property
    def groups(self) -> tuple[Group, ...]:
        """The parameters, in the order of `panels.Surface`."""
        return Group("panels", panels.sized_panels(self.count)), _WALLS, _AMBIENT

    @property
    def surface(self) -> panels.Surface:
        """The parameters, to be bound to a task."""
        return panels.Surface(*(group.variables for group in self.groups))

    @property
    def loops(self) -> bool:
        """Whether a task that sums over the panels keeps its loop."""
        return self.count > _MOST_UNROLLED

    def scenario_keys(self) -> Iterable[Key]:
        """Return its keys. The panels themselves come from the file."""
        return _FILE, *_SURFACE_KEYS

    def configure(self, settings: Settings) -> tuple[Device, Values] | None:
        """Read the file. Panels without centres all act at the box's centre of pressure."""
        if settings[_FILE.name] is None:
            warn_if_idle(settings, f"without {_FILE.name}", *(key.name for key in _SURFACE_KEYS))
            return None
        from orbit.readers.panels import read_panels

        table = read_panels(settings[_FILE.name])
        count, box = len(table.area), ["area", "drag_coefficient", "thermal_spread", "reflectivity"]
        if table.centre is None:
            table = table._replace(centre=np.tile(settings["spacecraft.centre_of_pressure"], count))
        else:
            box.append("centre_of_pressure")
        warn_if_idle(settings, f"beside {_FILE.name}", *(f"spacecraft.{name}" for name in box))
        columns = table._asdict().items()
        return Panels(count), {f"panels.{name}": tuple(v.ravel().tolist()) for name, v in columns}

    def declare(self) -> Part:
        """Evaluate the loads once a second, and apply them in every tick."""
        held, exposure = Group("panel_loads", panels.Loads()), truth.EXPOSURE
        loads, motion = held.variables, truth.MOTION.variables
        evaluate = bind(panels.evaluate, self.surface, loads, motion, truth.WEATHER, TIME)
        press = bind(panels.press, loads, exposure.density, TIME)
        renew = Task("load_panels", evaluate.into(loads), TICKS_PER_FIX, loops=self.loops)
        apply = Task(MOVE, press.into((exposure.drag, exposure.surface)))
        tasks = (Stage.PREPARE, renew), (Stage.EXPOSE, apply)
        return Part(self.groups, states=(held,), tasks=tasks)
