"""Start states from an orbit file, fitted with the force model where it has no velocities.

A polynomial through rounded positions gives a velocity that is off by millimetres a second, which
is hundreds of metres after a day.
"""

import dataclasses

import numpy as np

from orbit.errors import warn
from orbit.gravity.field import PACKAGED_DEGREE, egm2008
from orbit.gravity.limits import HIGH_ORBIT_M, LOW_ORBIT_M, check_range
from orbit.maths import Array
from orbit.maths.earth import EARTH_GM, EQUATORIAL_RADIUS_M
from orbit.motion.integrator import Coast, node_spacing_for
from orbit.readers.orbits import StartState, starts_and_arcs
from orbit.readers.text import File
from orbit.readers.trajectory import PositionArc
from orbit.time.timescales import Epoch

POOR_FIT_M = 1.0
_HIGH_ORBIT_DEGREE = 20
_ITERATIONS = 3
_SPLINE_DEGREE = 7


def fitted_starts(
    path: File, choice: str | None, epoch: Epoch | None, satellites: int = 1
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
            warn(
                f"{path} has no velocities of {start.name}. Its start is fitted to "
                f"{len(arc.seconds)} positions over {np.ptp(arc.seconds):.0f} s, with a residual "
                f"of {residual:.2g} m RMS.{poor * (residual > POOR_FIT_M)}"
            )
        starts.append(start)
    return starts


def fit_arc(epoch: Epoch, guess: Array, arc: PositionArc) -> tuple[Array, float]:
    """Return the GCRS state at the epoch that fits the arc best, and the RMS distance left, in m.

    The forces are EGM2008, Sun, Moon and solid tides, whatever a run then uses: the aim is the
    true state. Drag, sunlight and thrust are fitted, as one acceleration in the orbit's axes.
    """
    from scipy.interpolate import make_interp_spline

    is_low = np.linalg.norm(guess[:3]) < EQUATORIAL_RADIUS_M + LOW_ORBIT_M
    coast = Coast(egm2008(PACKAGED_DEGREE if is_low else _HIGH_ORBIT_DEGREE), epoch, tides=True)
    spacing, state = node_spacing_for(coast.field.degree), guess.copy()
    before, after = (int(s / spacing) + _SPLINE_DEGREE for s in (-arc.seconds[0], arc.seconds[-1]))
    times = spacing * np.arange(-before, after + 1)
    for _ in range(_ITERATIONS):
        back, on = _flown(coast, state, -spacing, before), _flown(coast, state, spacing, after)
        rows = make_interp_spline(times, np.vstack([back[:0:-1], on]), _SPLINE_DEGREE)(arc.seconds)
        misfit, design = (arc.position - rows[..., 0]).ravel(), rows[..., 1:].reshape(-1, 9)
        change = np.linalg.lstsq(design, misfit)[0]
        state += change[:6]
    return state, float(np.linalg.norm(misfit - design @ change) / np.sqrt(len(arc.seconds)))


def _flown(coast: Coast, state: Array, spacing: float, nodes: int) -> Array:
    """Return each node's position, and its change by the state and the acceleration: (n, 3, 10).

    The changes follow the variational equations of a point mass, by the leapfrog method.
    """
    position, velocity = np.hsplit(coast.track(state, spacing, nodes), 2)
    radius, normal = np.linalg.norm(position, axis=1, keepdims=True), np.cross(position, velocity)
    up, normal = position / radius, normal / np.linalg.norm(normal, axis=1, keepdims=True)
    gradients = (3 * up[:, :, None] * up[:, None] - np.eye(3)) * (EARTH_GM / radius**3)[:, :, None]
    pushes = np.stack([up, np.cross(normal, up), normal], axis=2) @ np.eye(3, 9, 6)
    changes, rate = [np.eye(3, 9)], np.eye(3, 9, 3)
    for node in range(nodes):
        rate += spacing / (1 if node else 2) * (gradients[node] @ changes[-1] + pushes[node])
        changes.append(changes[-1] + spacing * rate)
    return np.dstack([position, changes])
