"""Tell whether satellites are an in-line pair and what they resolve, and give a run its figure."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cosim.geoid import lumped
from cosim.geoid.harmonics import LOWEST_DEGREE
from cosim.geoid.lumped import Pair, SingularError
from cosim.verdicts.observations import SpectralFigure
from cosim.verdicts.spectrum import SEGMENT_S, Welch
from cosim.verdicts.stream import Array
from orbit.errors import InputError
from orbit.gravity.limits import apsis_heights
from orbit.motion.start import References
from orbit.time.timescales import DAY_S

USUAL_DEGREE, USUAL_DAYS = 60, 30
FIGURE = "science.geoid_error"
SOURCES = {
    "laser.noise": "Laser noise",
    "accelerometer.linear_noise": "Accelerometer noise and drift",
    "accelerometer.scale_error": "Scale, alignment, offset and delay",
    "accelerometer.quadratic": "Quadratic term",
    "laser.tilt_to_length": "Pointing, through tilt-to-length",
}
"""The title of each source of error, by the scenario key that chiefly sets it."""
SHORTEST_S = 2 * SEGMENT_S
"""So long must a flight last after it has settled, for a spectrum of its errors."""
_FEWEST_SEGMENTS = 4
"""Of Welch's estimate. A flight of that length has them."""
_FIGURE_HZ = 0.02
"""No harmonic of the figure's degrees has a higher frequency."""
_WIDEST_SWING = math.radians(3)
_LARGEST_ECCENTRICITY = 0.01


def monthly_signal(degree: ArrayLike) -> Array:
    """Return by how much each degree of the Earth's geoid departs from its mean in a month, in m.

    It is fitted to the trend and the seasons in 72 of GRACE's monthly fields (CSR RL05, 2005 to
    2010). Those are noise above degree 35 or so, where this is an extrapolation.
    """
    return 7e-4 / (1 + (np.asarray(degree) / 7.2) ** 2)


def pair_of(starts: ArrayLike, nominal: References) -> Pair:
    """Return the orbit of satellites with these starts, or raise `InputError` if they are no pair.

    Each start is a position and a velocity in GCRS, and the leader comes first.
    """
    states, radius = np.reshape(starts, (-1, 6)), nominal.radius
    if len(states) != 2:
        raise InputError(
            "The geoid is measured by the range within a pair, but there is one satellite.\n"
            "Fix: fly an in-line pair, such as nggm-inline."
        )
    normals = np.cross(states[:, :3], states[:, 3:])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    line = states[0, :3] - states[1, :3]
    along = abs(np.cross(normals[0], states[0, :3]) @ line) / radius
    swing = math.atan2(radius * math.dist(*normals), along)
    if swing > _WIDEST_SWING:
        raise InputError(
            f"The line between the satellites swings {math.degrees(swing):.0f} deg out of the "
            "orbit's plane, but the equation of the range holds for an in-line pair only.\n"
            'Fix: use formation.kind = "inline", with both satellites in one plane.'
        )
    perigee, apogee = apsis_heights(states[0])
    if (eccentricity := (apogee - perigee) / (2 * radius)) > _LARGEST_ECCENTRICITY:
        raise InputError(
            f"The orbit's eccentricity is {eccentricity:.3f}, but the equation of the range holds "
            f"for a circle.\nFix: start from an eccentricity of {_LARGEST_ECCENTRICITY} or less."
        )
    inclination = math.acos(np.clip(normals[0] @ nominal.pole, -1, 1))
    return Pair(radius, inclination, nominal.distance, math.tau / nominal.nodal_period)


def check_coverage(pairs: Sequence[Pair], degree: int, days: float, solve: bool) -> None:
    """Refuse, before any flight, a field of which these orbits leave a degree's error unknown."""
    # A polar gap comes first, as no number of days would close it.
    usual = lumped.Spectrum(np.array([1e-3]), np.array([[1e-11]]))
    lumped.geoid_errors([(pair, usual) for pair in pairs], degree, days * DAY_S)
    gap = lumped.WIDEST_GAP if solve else lumped.DENSE_GAP

    def resolved(days: float, gap: float = gap) -> int:
        return min(pair.degree_resolved(days, gap) for pair in pairs)

    if resolved(days) < degree:
        enough = next((d for d in range(math.ceil(days), 366) if resolved(d) >= degree), None)
        fixes = [f"take {enough} d" if enough else "change the altitude, at which they repeat"]
        fixes += [f"lower the degree to {resolved(days)}"] * (resolved(days) >= LOWEST_DEGREE)
        fixes += ["use --solve"] * (resolved(days, lumped.WIDEST_GAP) >= degree)
        raise InputError(
            f"The ground tracks of {days:g} days lie too far apart for degree {degree}.\n"
            f"Fix: {', or '.join(fixes)}."
        )


def geoid_figure(leader: str, starts: ArrayLike, nominal: References) -> Iterator[SpectralFigure]:
    """Yield the figure of a run, if its satellites are an in-line pair."""
    try:
        measure = functools.partial(_summed_error, pair_of(starts, nominal))
    except InputError:
        return
    text = f"Geoid error to degree {USUAL_DEGREE} in {USUAL_DAYS} days, calibrated instruments"
    ports = "range_error", "relative_acceleration_error"
    yield SpectralFigure(FIGURE, text, leader, ports, "m", _FIGURE_HZ, measure)


def _summed_error(pair: Pair, estimates: Sequence[Welch]) -> float | str:
    if min(estimate.segments for estimate in estimates) < _FEWEST_SEGMENTS:
        return f"it takes {SHORTEST_S:g} s after settling"
    if pair.degree_resolved(USUAL_DAYS, lumped.WIDEST_GAP) < USUAL_DEGREE:
        return "the ground track repeats too soon"
    (frequency, ranging), (_, axes) = (estimate.density() for estimate in estimates)
    band = slice(np.searchsorted(frequency, _FIGURE_HZ))
    power = lumped.joined(pair, frequency[band], ranging[:, band], axes[0, band], axes[2, band])
    spectrum = lumped.binned(pair, frequency[band], power)
    try:
        errors = lumped.geoid_errors([(pair, spectrum)], USUAL_DEGREE, USUAL_DAYS * DAY_S)
    except SingularError:
        return "the gaps at the poles leave the field undetermined"
    return float(np.linalg.norm(errors))
