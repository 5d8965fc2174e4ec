"""Start states from an orbit file, fitted with the force model where it has no velocities.

A polynomial through rounded positions gives a velocity that is off by millimetres a second, which
is hundreds of metres after a day.
"""

import dataclasses
import os
import warnings

import numpy as np

from orbit.errors import DataWarning
from orbit.gravity.field import PACKAGED_DEGREE, egm2008
from orbit.gravity.limits import HIGH_ORBIT_M, LOW_ORBIT_M, check_range
from orbit.maths import Array
from orbit.maths.earth import EARTH_GM, EQUATORIAL_RADIUS_M
from orbit.motion.integrator import Coast, node_spacing_for
from orbit.readers.orbits import StartState, starts_and_arcs
from orbit.readers.trajectory import PositionArc
from orbit.time.timescales import Epoch

POOR_FIT_M = 1.0
_HIGH_ORBIT_DEGREE = 20
_ITERATIONS = 3
_SPLINE_DEGREE = 7


def fitted_starts(
    path: str | os.PathLike[str], choice: str | None, epoch: Epoch | None, satellites: int = 1
) -> list[StartState]:
    """Return `start_states`, with each fit and its residual reported as a warning."""
    starts = []
    for start, arc in starts_and_arcs(path, choice, epoch, satellites):
        if arc:
            state = np.concatenate([start.position, start.velocity])
            check_range(state, f"{path}: {start.name}", HIGH_ORBIT_M, "the gravity models")
            state, residual = fit_arc(start.epoch, state, arc)
            start = dataclasses.replace(start, position=state[:3], velocity=state[3:])
            poor = " That is poor: look for a manoeuvre, a bad row or a wrong frame near the start."
            warnings.warn(
                f"{path} has no velocities of {start.name}. Its start is fitted to "
                f"{len(arc.seconds)} positions over {np.ptp(arc.seconds):.0f} s, with a residual "
                f"of {residual:.2g} m RMS.{poor * (residual > POOR_FIT_M)}",
                DataWarning,
                stacklevel=2,
            )
        starts.append(start)
    return starts


def fit_arc(epoch: Epoch, guess: Array, arc: PositionArc) -> tuple[Array, float]:
    """Return the GCRS state at the epoch that fits the arc best, and the RMS distance left, in m.

    The forces are EGM2008, Sun, Moon and solid tides, whatever a run then uses: the aim is the
    true state. Drag, sunlight and thrust are fitted, as one acceleration in the orbit's axes.
    """
    is_low = np.linalg.norm(guess[:3]) < EQUATORIAL_RADIUS_M + LOW_ORBIT_M
    degree = PACKAGED_DEGREE if is_low else _HIGH_ORBIT_DEGREE
    coast = Coast(egm2008(degree), epoch, sun_moon=True, tides=True)
    spacing = node_spacing_for(degree)
    before, after = (
        int(reach / spacing) + _SPLINE_DEGREE for reach in (-arc.seconds[0], arc.seconds[-1])
    )
    times = spacing * np.arange(-before, after + 1)

    def at_rows(values: Array) -> Array:
        from scipy.interpolate import make_interp_spline

        return make_interp_spline(times, values, _SPLINE_DEGREE)(arc.seconds)

    state = guess.copy()
    for _ in range(_ITERATIONS):
        back, on = coast.track(state, -spacing, before), coast.track(state, spacing, after)
        partials = [_partials(back, -spacing)[:0:-1], _partials(on, spacing)]
        design = at_rows(np.concatenate(partials)).reshape(-1, 9)
        misfit = (arc.position - at_rows(np.vstack([back[:0:-1], on])[:, :3])).ravel()
        change = np.linalg.lstsq(design, misfit, rcond=None)[0]
        state += change[:6]
    return state, float(np.linalg.norm(misfit - design @ change) / np.sqrt(len(arc.seconds)))


def _partials(track: Array, spacing: float) -> Array:
    """Return each position's change by the first state and the acceleration: (nodes, 3, 9).

    The variational equations of a point mass, by the leapfrog method.
    """
    radius = np.linalg.norm(track[:, :3], axis=1, keepdims=True)
    up, normal = track[:, :3] / radius, np.cross(track[:, :3], track[:, 3:])
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    gradient = (3 * up[:, :, None] * up[:, None] - np.eye(3)) * (EARTH_GM / radius**3)[:, :, None]
    push = np.zeros((len(track), 3, 9))
    push[:, :, 6:] = np.stack([up, np.cross(normal, up), normal], axis=2)
    positions = [np.eye(3, 9)]
    velocity = np.eye(3, 9, 3) + spacing / 2 * (gradient[0] @ positions[0] + push[0])
    for node in range(1, len(track)):
        positions.append(positions[-1] + spacing * velocity)
        velocity = velocity + spacing * (gradient[node] @ positions[-1] + push[node])
    return np.array(positions)
