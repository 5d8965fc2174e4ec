"""The flight code of a system's GNC units."""

from collections.abc import Sequence

from cosim.planning.system import Member, System
from fmus.toolchain.layout import lay_out, start_values
from fmus.toolchain.native.library import Library, flight_library
from orbit.errors import InputError
from orbit.maths import Array


def unit_library(system: System, units: Sequence[Member] | None = None) -> Library:
    """Return the one library of some GNC units, by default all, with each one's parameters.

    What the C could not hold is refused.
    """
    chosen = system.of_role("gnc") if units is None else units
    for unit in chosen:
        _check(system, unit, chosen[0])
    sets = {unit.name: start_values_of(unit).tolist() for unit in chosen}
    return flight_library(chosen[0].model, sets)


def _check(system: System, unit: Member, first: Member) -> None:
    fix = "Fix: give the law as matrices, or as a `fmus.Law` in Python."
    if not unit.model.flies or unit.user_fmu:
        kind = "your own FMU" if unit.user_fmu else "a Python controller"
        raise InputError(f"{unit.name} is {kind}, which cannot be printed as flight code.\n{fix}")
    for law in system.of_role("law"):
        if law.satellite == unit.satellite:
            raise InputError(
                f"{law.name} runs outside {unit.name}, as an FMU of its own, so the flight code "
                f"would lack it.\n{fix}"
            )
    if unit.model is not first.model and unit.model.recipe != first.model.recipe:
        raise InputError(
            f"{first.name} and {unit.name} differ in more than their parameters, and a library "
            "holds one set of equations.\nFix: give both the same laws and number of thrusters."
        )


def start_values_of(unit: Member) -> Array:
    """Return a member's flat array, with its parameters set."""
    return start_values(lay_out(unit.model), {"period": unit.period_s, **unit.parameters})
