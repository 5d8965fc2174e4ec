"""Flexible modes of the structure, and slosh, as one set of modes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fmus.declaration import Group, Task, bind, zeros
from fmus.devices import truth
from fmus.devices.device import MOVE, Device, Part, Settings, Stage, Values, periodic
from fmus.keys import Key
from orbit.spacecraft import body, flexible

MOST_MODES = 16
_SPRING = (
    Key("frequency", "With the hub held fixed", "quantity", None, "Hz", 1e-5, 50, required=True),
    Key("damping", "As a share of the critical", "quantity", 0.005, "1", 0, 1),
)
_COUPLINGS = (
    Key("linear_coupling", "Along x, y and z, in sqrt(kg)", default=zeros(3)),
    Key("angular_coupling", "About x, y and z, in sqrt(kg) m", default=zeros(3)),
)
_LIQUID = (
    Key("mass", "The part of spacecraft.mass that moves", unit="kg", minimum=0, required=True),
    Key("position", "Of that mass at rest, from the centre of mass", "quantity", zeros(3), "m"),
)
_MODE = "A mode of the structure, with the hub held fixed and a modal mass of 1"
_SLOSH = "Liquid that swings on a spring along each of the three axes"
_KEYS = (
    Key("flexible_mode", _MODE, "tables", fields=_SPRING + _COUPLINGS),
    Key("slosh", _SLOSH, "tables", fields=_SPRING + _LIQUID),
)


@dataclass(frozen=True)
class Modes(Device):
    """`count` modes, of which each `[[slosh]]` gives three."""

    count: int = 1
    is_structure = True

    def configure(self, settings: Settings) -> tuple[Device, Values] | None:
        """Refuse modes that move more than the satellite has."""
        if not (found := list(_modes(settings))):
            return None
        places, frequency, damping, coupling = zip(*found, strict=True)
        if len(found) > MOST_MODES:
            cause = f"brings the modes to more than {MOST_MODES}; each [[slosh]] counts as three"
            fix = "keep those with the lowest frequencies and the strongest coupling"
            raise settings.error(places[MOST_MODES], cause, fix)
        rigid = truth.mass_matrix(settings)
        for place, row in zip(places, coupling, strict=True):
            rigid = rigid - np.outer(row, row)
            if np.linalg.eigvalsh(rigid)[0] <= 0:
                cause = (
                    "moves more mass or inertia, with the modes before it, than the satellite has"
                )
                fix = "lower its coupling, whose square is a mass in kg or an inertia in kg m2"
                raise settings.error(place, cause, fix)
        values = {"frequency": frequency, "damping": damping, "coupling": sum(coupling, ())}
        return Modes(len(found)), {f"modes.{name}": value for name, value in values.items()}

    def declare(self) -> Iterator[Part]:
        """Discretise the modes at the start, and let them push on the hub in every tick."""
        rest, craft, mean = zeros(self.count), truth.SPACECRAFT.variables, truth.ACCELERATIONS
        table = Group("modes", body.repeated(flexible.Modes(), self.count))
        vibration = Group("vibration", flexible.Vibration(rest * 6 * self.count, rest, rest))
        modes, state = table.variables, vibration.variables
        discretise = bind(flexible.discretise, modes, craft).into(state.transition)
        start = Task("discretise_modes", discretise, loops=True)
        yield Part((*table,), states=(vibration,), start=(start,), keys=_KEYS)
        precess = bind(flexible.precess, truth.LOADS, state, truth.SPIN.rate)
        yield periodic(Stage.LOAD, MOVE, precess.into(truth.LOADS))
        vibrate = bind(flexible.vibrate, state, modes, craft, truth.MOTION.variables, mean.rigid)
        yield periodic(Stage.ACCELERATE, MOVE, vibrate.into((state, mean.hub)))


def _modes(settings: Settings) -> Iterator[tuple[str, float, float, tuple[float, ...]]]:
    for number, row in enumerate(settings["flexible_mode"], 1):
        place = f"flexible_mode.{number}"
        coupling = row["linear_coupling"] + row["angular_coupling"]
        if not any(coupling):
            fix = "give it a linear_coupling or an angular_coupling"
            raise settings.error(place, "is coupled to nothing", fix)
        yield place, row["frequency"], row["damping"], coupling
    for number, row in enumerate(settings["slosh"], 1):
        arm = np.subtract(row["position"], settings["spacecraft.centre_of_mass_error"])
        for way in math.sqrt(row["mass"]) * np.eye(3):
            coupling = (*way.tolist(), *np.cross(arm, way).tolist())
            yield f"slosh.{number}", row["frequency"], row["damping"], coupling
