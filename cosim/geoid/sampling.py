"""Turn the rows of a flight into series at 1 s and at 10 s, with no aliasing and no delay.

The notation is that of `lumped`. Time runs along the last axis, and the leader comes first.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import signal
from scipy.spatial.transform import Rotation

from cosim.geoid.lumped import HIGHEST_HZ
from cosim.verdicts import kernels
from cosim.verdicts.stream import Array
from fmus.ports import TICKS_PER_FIX

STEP_S = 10
REACH_S = 6
"""The series at 1 s lack this much at each end of the flight."""
_DEEP_DB = 240.0
"""Gravity is 1e13 times the instruments' errors, so the filter that it passes must be this flat."""
_TICK_DB = 160.0

Seconds: TypeAlias = dict[str, Array]
"""Outputs by port, each as (satellites, size, seconds), and the `time` of each second."""

_VECTORS = (
    "accelerometer_linear",
    "residual_acceleration",
    "accelerometer_noise",
    "accelerometer_quadratic",
)
AT_TICKS = *_VECTORS, "accelerometer_angular", "accelerometer_valid"
"""The ports that come at 10 Hz. Any other comes at 1 Hz."""
RANGES = "laser_range", "range_error", "range_pointing_error"
"""Those that come from the leader alone."""
PLANT_PORTS, ORBIT_PORTS = (*_VECTORS, *RANGES, "attitude"), ("position", "velocity")
_SAMPLED = "time", "position", "attitude"


@dataclass(frozen=True)
class Flown:
    """A pair's flight, every `STEP_S`. Vectors have the shape (satellites, 3, samples)."""

    time: Array
    position: Array
    """True, in GCRS."""
    attitude: Array
    """True, as GCRS-from-body quaternions."""
    reading: Array
    """Of the accelerometers, in body axes, like the next three."""
    true_acceleration: Array
    noise: Array
    quadratic: Array
    motion: Array
    """Dp, Dq and Sq of all forces together: Dp from the range, the others from the orbits."""
    range_error: Array
    """Its second derivative, like that of the next, which is a part of it."""
    pointing_error: Array

    @functools.cached_property
    def axes(self) -> Array:
        """The directions e and w in GCRS, as (2, 3, samples)."""
        return line_axes(self.position)

    @functools.cached_property
    def body_axes(self) -> Array:
        """The same in each satellite's body axes, as (satellites, 2, 3, samples)."""
        turns = (Rotation.from_quat(each.T, scalar_first=True).inv() for each in self.attitude)
        return np.array([[turn.apply(axis.T).T for axis in self.axes] for turn in turns])


def line_axes(position: Array) -> Array:
    """Return e, from the trailer to the leader, and w, upwards at right angles to it."""
    along, up = position[0] - position[1], position[0] + position[1]
    along /= np.linalg.norm(along, axis=0)
    up -= np.sum(up * along, axis=0) * along
    return np.array([along, up / np.linalg.norm(up, axis=0)])


def projected(axes: Array, vectors: Array) -> Array:
    """Return Dp, Dq and Sq of a vector of each satellite, given e and w in the same frame."""
    leader, trailer = np.einsum("...djn,...jn->...dn", axes, vectors)
    return np.array([*(leader - trailer), leader[1] + trailer[1]])


def low_pass(ratio: int, passed: float, depth_db: float = _DEEP_DB) -> Array:
    """Return a filter for keeping one sample in `ratio`, that reaches whole new samples each way.

    Frequencies up to `passed`, in cycles for each new sample, stay as they are and gain no alias.
    """
    length, shape = signal.kaiserord(depth_db, 2 * (1 - 2 * passed) / ratio)
    reach = -(-length // (2 * ratio)) * ratio
    return np.asarray(signal.firwin(2 * reach + 1, 1 / ratio, window=("kaiser", shape)))


def decimated(series: Array, taps: Array, ratio: int) -> Array:
    """Filter along the last axis, as far as the filter is full, and keep one sample in `ratio`."""
    rows = np.ascontiguousarray(series.reshape(-1, series.shape[-1]).T)
    return kernels.decimate(rows, taps, ratio).reshape(*series.shape[:-1], -1)


def rate_of(series: Array, second: bool = False) -> Array:
    """Return the first or the second derivative at 1 Hz, to eighth order and `REACH_S` shorter.

    It is a sum of differences, since a weighted sum of large values would round to more than the
    instruments' noise.
    """
    total = np.zeros((*series.shape[:-1], series.shape[-1] - 2 * REACH_S))
    weights = (1, -1 / 12, 1 / 90, -1 / 560) if second else (1, -1 / 6, 1 / 30, -1 / 140)
    even = np.diff(series, 2) if second else (series[..., 2:] - series[..., :-2]) / 2
    for lost, weight in enumerate(weights, 1):
        total += weight * even[..., REACH_S - lost : lost - REACH_S]
        even = np.diff(even, 2)
    return total


class Sampler:
    """Takes a flight's rows as they come, and keeps a `Flown` from `start_s` on."""

    def __init__(self, start_s: float) -> None:
        self._start_s, self._time_s = start_s, REACH_S
        taps = low_pass(TICKS_PER_FIX, HIGHEST_HZ, _TICK_DB)
        self._taps = np.pad(taps, REACH_S * TICKS_PER_FIX - len(taps) // 2)
        self._slow_taps = low_pass(STEP_S, HIGHEST_HZ * STEP_S)
        self._held: dict[str, list[Array]] = {}
        self._unfiltered = np.empty((6 * len(_VECTORS) + 5, 0))
        self._filtered: list[Array] = []
        self._sampled: dict[str, list[Array]] = {name: [] for name in _SAMPLED}

    def push(self, chunk: Mapping[str, Sequence[Array]]) -> Seconds:
        """Take whole seconds of each port's rows for each satellite, more than 12 at first.

        Return the new series at 1 s, with the laser's `range_rate` and `range_acceleration`.
        """
        wide: Seconds = {}
        now: Seconds = {}
        for name, rows in chunk.items():
            if name in self._held:
                rows = [np.concatenate(both) for both in zip(self._held[name], rows, strict=True)]
            overlap = 2 * REACH_S * (TICKS_PER_FIX if name in AT_TICKS else 1)
            self._held[name] = [each[-overlap:].copy() for each in rows]
            if name in AT_TICKS:
                # The truth is a mean over the tick that has just ended, which is half a tick late.
                taps = (self._taps + np.roll(self._taps, name == "residual_acceleration")) / 2
                now[name] = np.array([kernels.decimate(each, taps, TICKS_PER_FIX) for each in rows])
            else:
                wide[name] = np.array([each.T for each in rows])
                now[name] = wide[name][..., REACH_S:-REACH_S]
        now["time"] = self._time_s + np.arange(now["position"].shape[-1], dtype=float)
        self._time_s += len(now["time"])
        now["range_rate"] = rate_of(wide["laser_range"])
        now["range_acceleration"] = rate_of(wide["laser_range"], second=True)
        self._keep(now, wide)
        return now

    def _keep(self, now: Seconds, wide: Seconds) -> None:
        axes, velocity = line_axes(now["position"]), now["velocity"][0] - now["velocity"][1]
        across = velocity - np.sum(velocity * axes[0], axis=0) * axes[0]
        motion = projected(axes, rate_of(wide["velocity"]))
        distance = np.linalg.norm(np.subtract(*now["position"]), axis=0)
        motion[0] = now["range_acceleration"][0, 0] - np.sum(across**2, axis=0) / distance
        errors = [rate_of(wide[name][0], second=True) for name in RANGES[1:]]
        rows = np.vstack([*(now[name].reshape(6, -1) for name in _VECTORS), motion, *errors])
        wanted = now["time"] >= -(-self._start_s // STEP_S) * STEP_S
        rows = np.hstack([self._unfiltered, rows[:, wanted]])
        if rows.shape[1] >= len(self._slow_taps):
            self._filtered.append(decimated(rows, self._slow_taps, STEP_S))
            rows = rows[:, self._filtered[-1].shape[1] * STEP_S :]
        self._unfiltered = rows
        for name, kept in self._sampled.items():
            kept.append(now[name][..., wanted & (now["time"] % STEP_S == 0)])

    def flown(self) -> Flown:
        """Return all that has been kept, and let go of it."""
        rows, self._filtered = np.hstack(self._filtered), []
        first, count = len(self._slow_taps) // 2 // STEP_S, rows.shape[1]
        kept = (np.concatenate(self._sampled.pop(name), axis=-1) for name in _SAMPLED)
        time, position, attitude = (each[..., first : first + count] for each in kept)
        (reading, true, noise, square), motion = rows[:-5].reshape(4, 2, 3, count), rows[-5:-2]
        return Flown(time, position, attitude, reading, true, noise, square, motion, *rows[-2:])
