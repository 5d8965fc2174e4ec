"""Recover a gravity field by least squares, from a flight's measured range and accelerometers.

It is given the true orbits and attitudes, the pull of Sun, Moon and tides, and a field to start
from. The observation is the equation in `lumped`, less what those forces explain. The same filters
are applied to it and to each column of the design matrix, so they cannot bias the field.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from cosim.geoid import calibration, harmonics, sampling
from cosim.geoid.lumped import MOST_INFLATION, Pair, SingularError
from cosim.geoid.sampling import STEP_S, Flown
from cosim.verdicts.stream import Array
from orbit.gravity.field import GravityField
from orbit.motion.integrator import Coast
from orbit.time.frames import itrs_from_gcrs

MAX_DEGREE = 90
"""The time grows with the fifth power of the degree, and the memory with the fourth."""
_SIDEBANDS = 6
"""Cycles per orbit that a harmonic gains from the orbit's departure from a circle."""
_WIDEST_BAND = 0.39
"""The highest frequency that must pass, in cycles for each sample of the solution."""
_WHITENED_ORBITS = 2
"""The length of the whitening filter. One orbit would miss the bend of the biases' drift."""
_DAMPING = 1e-12
"""Keeps a parameter of the calibration that the flight cannot tell from another one bounded."""
_BLOCK, _STRIP = 512, 128
"""So many samples are evaluated, and whitened, at once."""


class Observed(NamedTuple):
    """One pair's observations, every `step_s`, with what their design matrix needs."""

    pair: Pair
    step_s: int
    position: Array
    """Earth-fixed, in units of the field's radius, as (satellites, 3, samples)."""
    rows: Array
    """The columns of the calibration and then the observation, two samples shorter at each end."""
    whitening: Array


class Recovery(NamedTuple):
    """The field, and for each unknown its change from the start and its formal variance."""

    field: GravityField
    change: Array
    variance: Array


def observe(
    flown: Flown, pair: Pair, true: Coast, start: GravityField, degree: int, raw: bool
) -> Observed:
    """Reduce a flight to observations of the field's change from `start`.

    The `true` field serves only to find the spectrum of the errors, which gives the weights.
    """
    highest_hz = (degree * (pair.rate - pair.node_rate) + _SIDEBANDS * pair.rate) / math.tau
    ratio = int(_WIDEST_BAND / highest_hz / STEP_S)
    taps = sampling.low_pass(ratio, highest_hz * ratio * STEP_S) if ratio > 1 else np.ones(1)

    def equation(forces: Array) -> Array:
        return calibration.right_side(pair, sampling.decimated(forces, taps, ratio), ratio * STEP_S)

    def unexplained(known: Coast) -> Array:
        gravity = np.array([known.acceleration(flown.time, each.T).T for each in flown.position])
        forces = flown.motion - sampling.projected(flown.body_axes, flown.reading)
        # `range_error` is the measured range less that between the orbits that are given.
        left = calibration.range_weight(pair) * sampling.decimated(flown.range_error, taps, ratio)
        return equation(forces - sampling.projected(flown.axes, gravity)) + left[2:-2]

    columns = np.array([equation(column) for column in calibration.columns(flown, raw)])
    order = round(_WHITENED_ORBITS * math.tau / pair.rate / (ratio * STEP_S))
    whitening = calibration.Calibration(unexplained(true), columns, order).whitening
    kept = slice(len(taps) // 2, len(flown.time) - len(taps) // 2, ratio)
    turns = itrs_from_gcrs(true.epoch, flown.time[kept]) / start.radius
    position = np.einsum("nij,sjn->sin", turns, flown.position[..., kept])
    observation = unexplained(replace(true, field=start))
    return Observed(pair, ratio * STEP_S, position, np.vstack([columns, observation]), whitening)


def recover(pairs: Sequence[Observed], start: GravityField, degree: int) -> Recovery:
    """Solve for the degrees from 2 on, or raise `SingularError`. Higher ones stay the start's."""
    count = harmonics.unknowns_of(degree).stop
    each = len(pairs[0].rows) - 1
    size = count + each * len(pairs) + 1
    normal = np.zeros((size, size), order="F")
    for number, observed in enumerate(pairs):
        own = np.r_[count + each * number : count + each * (number + 1), -1]
        for block in _whitened_blocks(observed, start, degree, own, size):
            linalg.blas.dsyrk(1.0, block.T, 1.0, normal, trans=1, overwrite_c=True)
    diagonal = np.einsum("kk->k", normal)
    diagonal[count:] = diagonal[count:] * (1 + _DAMPING) + (diagonal[count:] == 0)
    # With the observation as the last column, the inverse of the factor holds the solution. That
    # does not depend on the last diagonal element, so one that cannot round away is taken.
    diagonal[-1] *= 2
    weights = diagonal[:count].copy()
    factor, failed = linalg.lapack.dpotrf(normal, overwrite_a=True)
    inverse, _ = linalg.lapack.dtrtri(factor, overwrite_c=True)
    variance = np.einsum("jk,jk->j", inverse[:count, :-1], inverse[:count, :-1])
    if failed or (variance * weights).max() > MOST_INFLATION:
        raise SingularError((each.pair for each in pairs), degree)
    change = -inverse[:count, -1] / inverse[-1, -1]
    return Recovery(changed(start, change), change, variance)


def changed(field: GravityField, unknowns: Array) -> GravityField:
    """Return a field with a vector of unknowns added, and with higher degrees if that has any."""
    given, added = np.array([field.cosine, field.sine]), np.array(harmonics.coefficients(unknowns))
    smaller, total = sorted((given, added), key=np.size)
    total[:, : smaller.shape[1], : smaller.shape[1]] += smaller
    return replace(field, cosine=total[0], sine=total[1])


def design(position: Array, degree: int) -> Iterator[Array]:
    """Yield for each degree from 2 on Dp, Dq and Sq of its unknowns, in units of GM / R^2.

    Each has the shape (3, unknowns, samples), with the cosines first and then the sines.
    """
    along, up = sampling.line_axes(position)
    both = zip(*(harmonics.solid_harmonics(each, degree + 1) for each in position), strict=True)
    for higher, (leader, trailer) in enumerate(both):
        if higher > harmonics.LOWEST_DEGREE:
            difference = leader - trailer
            terms = (difference, along), (difference, up), (leader + trailer, up)
            forces = np.array([harmonics.derivative(*term) for term in terms])
            yield np.hstack([forces.real, forces.imag[:, 1:]])


def _whitened_blocks(
    observed: Observed, field: GravityField, degree: int, own: NDArray[np.intp], size: int
) -> Iterator[Array]:
    """Yield the whitened design as (`size`, samples). The pair's `rows` go to the places `own`."""
    order, scale = len(observed.whitening) - 1, field.gm / field.radius**2
    strip = linalg.convolution_matrix(observed.whitening, _STRIP + order, "valid").T
    rows = np.zeros((size, order + _BLOCK))
    for first in range(0, observed.rows.shape[1], _BLOCK):
        position = observed.position[..., first : first + _BLOCK + 4]
        new = slice(order, order + position.shape[-1] - 4)
        rows[:, :order] = rows[:, -order:]
        for n, forces in enumerate(design(position, degree), harmonics.LOWEST_DEGREE):
            side = calibration.right_side(observed.pair, forces, observed.step_s)
            rows[harmonics.unknowns_of(n), new] = scale * side
        rows[own, new] = observed.rows[:, first : first + _BLOCK]
        white = np.hstack([rows[:, k : k + len(strip)] @ strip for k in range(0, _BLOCK, _STRIP)])
        # The first samples only fill the filter.
        if (full := white[:, max(order - first, 0) : new.stop - order]).size:
            yield full
