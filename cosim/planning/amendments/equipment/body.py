"""The keys of the body: its mass properties, panels, flexible modes and slosh."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from cosim.planning.amendments.equipment.fitting import Fitting, warn_if_idle
from cosim.scenario import Key, Scenario
from fmus.keys import variable_keys
from fmus.plant import equipment
from orbit.maths.frames import inertia_matrix

MOST_MODES = 16
_SURFACE_KEYS = variable_keys((*equipment.WALLS, *equipment.AMBIENT))
_MOUNTING_KEYS = tuple(
    dataclasses.replace(key, default=None) if key.name.endswith("_range") else key
    for key in variable_keys(equipment.MOUNTING)
)
_FREQUENCY = Key(
    "frequency", "With the hub held fixed", "quantity", None, "Hz", 1e-5, 50, required=True
)
_DAMPING = Key("damping", "As a share of the critical", "quantity", 0.005, "1", 0, 1)
_ZERO = (0.0, 0.0, 0.0)

KEYS = (
    Key("spacecraft.panels", "CSV file of flat panels, in place of the box", "path"),
    *_SURFACE_KEYS,
    *(key for key in _MOUNTING_KEYS if key.default is not None),
)
FULL_KEYS = (
    *(key for key in _MOUNTING_KEYS if key.default is None),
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
"""Those that mean something only where the 10 Hz loops fly."""


def masses(scenario: Scenario) -> NDArray[np.float64]:
    """Return the true 6 x 6 mass matrix, or refuse mass properties that cannot be flown."""
    moments, products = (
        np.array(scenario[f"spacecraft.inertia{end}"]) for end in ("", "_products")
    )
    errors = (
        np.array(scenario["spacecraft.inertia_error"]),
        scenario["spacecraft.inertia_products_error"],
    )
    nominal = inertia_matrix(moments, products).full()
    true = inertia_matrix(moments * (1 + errors[0]), products + errors[1]).full()
    erring = "inertia_products_error" if any(errors[1]) else "inertia_error"
    for name, matrix in (("inertia_products", nominal), (erring, true)):
        least, _, most = np.linalg.eigvalsh(matrix)
        if least <= 1e-9 * most:
            raise scenario.error(
                f"spacecraft.{name}",
                "makes spacecraft.inertia a matrix that is not positive definite: "
                f"its least principal moment is {least:.4g} kg m2",
                "check the entries xy, xz and yz; each is well below the two moments that it joins",
            )
    mass = scenario["spacecraft.mass"] * (1 + scenario["spacecraft.mass_error"])
    if scenario["spacecraft.propellant"] >= mass:
        raise scenario.error(
            "spacecraft.propellant",
            f"is {scenario['spacecraft.propellant']:g} kg, but the whole satellite has {mass:g} kg",
            "lower it, or include it in spacecraft.mass",
        )
    return np.block([[mass * np.eye(3), np.zeros((3, 3))], [np.zeros((3, 3)), true]])


def panels(scenario: Scenario) -> Fitting:
    """Put a panel file in the box's place. Without centres, all act at its centre of pressure."""
    if scenario["spacecraft.panels"] is None:
        warn_if_idle(scenario, "without spacecraft.panels", *(key.name for key in _SURFACE_KEYS))
        return Fitting()
    from orbit.readers.panels import read_panels

    table = read_panels(scenario["spacecraft.panels"])
    count, box = len(table.area), ["area", "drag_coefficient", "reflectivity"]
    if table.centre is None:
        table = table._replace(centre=np.tile(scenario["spacecraft.centre_of_pressure"], count))
    else:
        box.append("centre_of_pressure")
    warn_if_idle(scenario, "beside spacecraft.panels", *(f"spacecraft.{name}" for name in box))
    values = {f"panels.{name}": tuple(v.ravel().tolist()) for name, v in table._asdict().items()}
    return Fitting(
        {"panels": count}, values | {key.name: scenario[key.name] for key in _SURFACE_KEYS}
    )


def mounting(scenario: Scenario) -> Fitting:
    """Seat the accelerometer, if it is anything but ideal. A misplaced centre of mass leaves it."""
    names = [key.name for key in _MOUNTING_KEYS if scenario.get(key.name) is not None]
    given = list(filter(scenario.given, (*names, "spacecraft.centre_of_mass_error")))
    if not given:
        return Fitting()
    option = "ranged" if all(name.endswith("_range") for name in given) else "mounted"
    return Fitting({option: True}, {name: scenario[name] for name in names})


def modes(scenario: Scenario) -> Fitting:
    """Join the flexible modes and the slosh in one set of modes."""
    found = list(_modes(scenario))
    if not found:
        return Fitting()
    places, frequency, damping, coupling = zip(*found, strict=True)
    if len(found) > MOST_MODES:
        raise scenario.error(
            places[MOST_MODES],
            f"brings the modes to more than {MOST_MODES}; each [[slosh]] counts as three",
            "keep those with the lowest frequencies and the strongest coupling",
        )
    rigid = masses(scenario)
    for place, row in zip(places, coupling, strict=True):
        rigid = rigid - np.outer(row, row)
        if np.linalg.eigvalsh(rigid)[0] <= 0:
            raise scenario.error(
                place,
                "moves more mass or inertia, with the modes before it, than the satellite has",
                "lower its coupling, whose square is a mass in kg or an inertia in kg m2",
            )
    values = {"frequency": frequency, "damping": damping, "coupling": sum(coupling, ())}
    return Fitting({"modes": len(found)}, {f"modes.{name}": v for name, v in values.items()})


def _modes(scenario: Scenario) -> Iterator[tuple[str, float, float, tuple[float, ...]]]:
    for number, row in enumerate(scenario.get("flexible_mode", ()), 1):
        coupling = row["linear_coupling"] + row["angular_coupling"]
        if not any(coupling):
            raise scenario.error(
                f"flexible_mode.{number}",
                "is coupled to nothing",
                "give it a linear_coupling or an angular_coupling",
            )
        yield f"flexible_mode.{number}", row["frequency"], row["damping"], coupling
    for number, row in enumerate(scenario.get("slosh", ()), 1):
        arm = np.subtract(row["position"], scenario["spacecraft.centre_of_mass_error"])
        for way in math.sqrt(row["mass"]) * np.eye(3):
            coupling = (*way.tolist(), *np.cross(arm, way).tolist())
            yield f"slosh.{number}", row["frequency"], row["damping"], coupling
