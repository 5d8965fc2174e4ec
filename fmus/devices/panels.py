"""Flat panels from a file, in place of the body's box."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fmus.declaration import TIME, Group, Task, bind
from fmus.devices import truth
from fmus.devices.device import MOVE, Device, Part, Settings, Stage, Values, during, warn_if_idle
from fmus.keys import Key
from fmus.ports import TICKS_PER_FIX
from orbit.spacecraft import body, panels

_FILE = Key("spacecraft.panels", "CSV file of flat panels, in place of the box", "path")
_WALLS, _AMBIENT = Group("spacecraft", panels.Walls()), Group("environment", panels.Ambient())
_MOST_UNROLLED = 24
"""More panels are summed in a loop, which is slower but compiles at once."""


@dataclass(frozen=True)
class Panels(Device):
    """The shape, as `count` panels."""

    count: int = 1
    is_structure = True

    @property
    def surface(self) -> panels.Surface:
        """The parameters, to be bound to a task."""
        table = Group("panels", body.repeated(panels.Panels(), self.count))
        return panels.Surface(table.variables, _WALLS.variables, _AMBIENT.variables)

    @property
    def loops(self) -> bool:
        """Whether a task that sums over the panels keeps its loop."""
        return self.count > _MOST_UNROLLED

    def configure(self, settings: Settings) -> tuple[Device, Values] | None:
        """Read the file. Panels without centres all act at the box's centre of pressure."""
        if settings[_FILE.name] is None:
            warn_if_idle(settings, f"without {_FILE.name}", *(v.name for v in (*_WALLS, *_AMBIENT)))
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

    def declare(self) -> Iterator[Part]:
        """Evaluate the loads once a second, and apply them in every tick."""
        held, exposure = Group("panel_loads", panels.Loads()), truth.EXPOSURE
        table, loads = vars(self.surface.panels).values(), held.variables
        yield Part((*table, _WALLS, _AMBIENT), states=(held,), keys=(_FILE,))
        seen = truth.MOTION.variables, truth.WEATHER, TIME
        evaluate = bind(panels.evaluate, self.surface, loads, *seen).into(loads)
        yield during(Stage.PREPARE, Task("load_panels", evaluate, TICKS_PER_FIX, loops=self.loops))
        press = bind(panels.press, loads, exposure.density, TIME)
        yield during(Stage.EXPOSE, Task(MOVE, press.into((exposure.drag, exposure.surface))))
