"""Flexible modes of the structure, and slosh, as one set of modes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fmus.declaration import Group, Task, bind
from fmus.devices import truth
from fmus.devices.device import Device, Part, Settings, Stage, Values, periodic
from fmus.keys import Key
from fmus.ports import TICK_S
from orbit.spacecraft import flexible

MOST_MODES = 16
_FREQUENCY = Key(
    "frequency", "With the hub held fixed", "quantity", None, "Hz", 1e-5, 50, required=True
)
_DAMPING = Key("damping", "As a share of the critical", "quantity", 0.005, "1", 0, 1)
_ZERO = (0.0, 0.0, 0.0)
_KEYS = (
    Key(
        "flexible_mode",
        "A mode of the structure, with the hub held fixed and a modal mass of 1",
        "tables",
        fields=(
            _FREQUENCY,
            _DAMPING,
            Key("linear_coupling", "Along x, y and z, in sqrt(kg)", default=_ZERO),
            Key("angular_coupling", "About x, y and z, in sqrt(kg) m", default=_ZERO),
        ),
    ),
    Key(
        "slosh",
        "Liquid that swings on a spring along each of the three axes",
        "tables",
        fields=(
            _FREQUENCY,
            _DAMPING,
            Key(
                "mass",
                "The part of spacecraft.mass that moves",
                unit="kg",
                minimum=0,
                required=True,
            ),
            Key(
                "position", "Of that mass at rest, from the centre of mass", "quantity", _ZERO, "m"
            ),
        ),
    ),
)


@dataclass(frozen=True)
class Modes(Device):
    """`count` modes, of which each `[[slosh]]` gives three."""

    count: int = 1
    is_structure = True

    def scenario_keys(self) -> Iterable[Key]:
        """Return the two tables."""
        return _KEYS

    def configure(self, settings: Settings) -> tuple[Device, Values] | None:
        """Refuse modes that move more than the satellite has."""
        if not (found := list(_modes(settings))):
            return None
        places, frequency, damping, coupling = zip(*found, strict=True)
        if len(found) > MOST_MODES:
            raise settings.error(
                places[MOST_MODES],
                f"brings the modes to more than {MOST_MODES}; each [[slosh]] counts as three",
                "keep those with the lowest frequencies and the strongest coupling",
            )
        rigid = truth.mass_matrix(settings)
        for place, row in zip(places, coupling, strict=True):
            rigid = rigid - np.outer(row, row)
            if np.linalg.eigvalsh(rigid)[0] <= 0:
                raise settings.error(
                    place,
                    "moves more mass or inertia, with the modes before it, than the satellite has",
                    "lower its coupling, whose square is a mass in kg or an inertia in kg m2",
                )
        values = {"frequency": frequency, "damping": damping, "coupling": sum(coupling, ())}
        return Modes(len(found)), {f"modes.{name}": value for name, value in values.items()}

    def declare(self) -> Part:
        """Discretise the modes at the start, and let them push on the hub in every tick."""
        sized = flexible.sized_modes(self.count)
        table, vibration = Group("modes", sized[0]), Group("vibration", sized[1])
        modes, state, craft = table.variables, vibration.variables, truth.SPACECRAFT.variables
        motion, mean = truth.MOTION.variables, truth.ACCELERATIONS
        discretise = bind(flexible.discretise, state, modes, craft, TICK_S).into(state)
        precess = bind(flexible.precess, truth.LOADS, state, truth.EXPOSURE.spin.rate)
        vibrate = bind(flexible.vibrate, state, modes, craft, motion, mean.rigid, TICK_S)
        return Part(
            parameters=(table,),
            states=(vibration,),
            start=(Task("discretise_modes", discretise, loops=True),),
            tasks={
                Stage.LOAD: (periodic(truth.MOVE, precess.into(truth.LOADS)),),
                Stage.ACCELERATE: (periodic(truth.MOVE, vibrate.into((state, mean.hub))),),
            },
        )


def _modes(settings: Settings) -> Iterator[tuple[str, float, float, tuple[float, ...]]]:
    for number, row in enumerate(settings["flexible_mode"], 1):
        coupling = row["linear_coupling"] + row["angular_coupling"]
        if not any(coupling):
            raise settings.error(
                f"flexible_mode.{number}",
                "is coupled to nothing",
                "give it a linear_coupling or an angular_coupling",
            )
        yield f"flexible_mode.{number}", row["frequency"], row["damping"], coupling
    for number, row in enumerate(settings["slosh"], 1):
        arm = np.subtract(row["position"], settings["spacecraft.centre_of_mass_error"])
        for way in math.sqrt(row["mass"]) * np.eye(3):
            coupling = (*way.tolist(), *np.cross(arm, way).tolist())
            yield f"slosh.{number}", row["frequency"], row["damping"], coupling
