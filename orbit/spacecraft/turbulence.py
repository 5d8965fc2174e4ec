"""The short-term part of density and wind, which the climatology of NRLMSISE-00 leaves out."""

from dataclasses import dataclass, replace

import casadi as ca

from orbit.maths.symbols import Expr, quantity
from orbit.spacecraft import noise

LEVEL_HZ = 5e-3


@dataclass(frozen=True)
class Turbulence:
    """The spectral shape is that of Canuto, Molano and Massotti (2010), eq. (10)."""

    density: Expr = quantity(0.41, "1/sqrt(Hz)", "ASD of relative density at 5 mHz", 0)
    wind: Expr = quantity((300, 300), "m/s/sqrt(Hz)", "ASD of the y and z wind at 5 mHz", 0)
    corners: Expr = quantity((1e-3, 20e-3), "Hz", "Where the ASD turns to 1/f and 1/f^2", 1e-6, 1)


@dataclass(frozen=True)
class Gusts:
    """Each vector is (relative density, y wind, z wind)."""

    sigma: Expr = quantity((0, 0, 0), "1", "Standard deviation of the white source")
    poles: Expr = quantity((0, 0), "1", "Eigenvalues of the two filters")
    slow: Expr = quantity((0, 0, 0), "1", "Output of the first filter")
    value: Expr = quantity((0, 0, 0), "1", "Output of the second filter")


def start_gusts(gusts: Gusts, turbulence: Turbulence, step_s: float) -> Gusts:
    """Scale the source so that the ASD has the stated level at 5 mHz."""
    shape = ca.sqrt(1 + (LEVEL_HZ / turbulence.corners) ** 2)
    plateau = ca.vertcat(turbulence.density, turbulence.wind) * shape[0] * shape[1]
    return replace(
        gusts,
        sigma=noise.white_sigma(plateau, step_s),
        poles=noise.pole(turbulence.corners, step_s),
    )


def step_gusts(gusts: Gusts, draws: Expr) -> Gusts:
    """Advance by one step with three normal draws."""
    slow = noise.low_pass(gusts.slow, gusts.sigma * draws, gusts.poles[0])
    return replace(gusts, slow=slow, value=noise.low_pass(gusts.value, slow, gusts.poles[1]))
