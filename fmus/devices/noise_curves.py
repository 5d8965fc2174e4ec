"""Noise from a user's curves: the filters that are fitted to them, and the tasks that run them."""

import functools
import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fmus.declaration import NOISE, Group, Variable, bind, zeros
from fmus.devices.device import (
    Device,
    NoiseCurve,
    Part,
    Settings,
    Stage,
    Values,
    periodic,
    warn_if_idle,
)
from fmus.toolchain.cache import cached_folder, digest
from orbit.errors import DataWarning
from orbit.readers.curve import Curve
from orbit.spacecraft import shaping

WATCHED_FROM_HZ = 1e-4
LARGEST_MISFIT = 0.1
"""A warning is given where a filter is further from its curve, above `WATCHED_FROM_HZ`."""


def parts_of(device: Device) -> Iterator[Part]:
    """Yield a device's own part, and one for each of its curves that is flown."""
    yield (part := device.declare())
    for curve in part.curves:
        if curve.formula in device.curves.split():
            yield filter_part(curve, to_output=curve.signal in part.outputs)


def filter_part(curve: NoiseCurve, to_output: bool) -> Part:
    """Declare the filters that add a curve's noise to an output, or write it to a new state."""
    name, signal, size = _filter_name(curve), curve.signal, curve.signal.size
    shaper = Group(name, shaping.Shaper(zeros(size), shaping.Shaper().sections * size))
    at_rest = zeros(2 * shaping.SECTIONS * size)
    memory = Variable(f"{name}_memory", "1", "State of the noise filters", at_rest, kind="noise")
    step = bind(
        shaping.add_noise, signal if to_output else 0, curve.valid, memory, shaper.variables, NOISE
    )
    task = periodic(name, step.into((signal, memory)), (curve.key.name, size), every=signal.every)
    return Part(
        parameters=(shaper,),
        states=(memory,) if to_output else (memory, signal),
        tasks={Stage.ADD_NOISE if to_output else Stage.PREPARE: (task,)},
    )


def with_curves(device: Device, settings: Settings, period_s: float) -> tuple[Device, Values]:
    """Fit filters to the scenario's curves for a device, and silence the formulas they replace."""
    stated = [curve for curve in device.declare().curves if settings.get(curve.key.name)]
    parameters: dict[str, float | tuple[float, ...]] = {}
    for curve in stated:
        key, count, step_s = curve.key.name, curve.signal.size, period_s * curve.signal.every
        if len(settings[key]) not in (1, count):
            cause = f"has {len(settings[key])} curves for {count} {curve.each}s"
            raise settings.error(key, cause, "give one curve for all, or one for each")
        for each in dict.fromkeys(settings[key]):
            _warn_of_misfit(key, each, step_s)
        warn_if_idle(settings, f"beside {key}", curve.formula)
        filters = [fitted(each, step_s) for each in settings[key]] * (count // len(settings[key]))
        parameters |= {
            curve.formula: 0.0,
            f"{_filter_name(curve)}.gain": tuple(each.gain for each in filters),
            f"{_filter_name(curve)}.sections": sum((each.sections for each in filters), ()),
        }
    return replace(device, curves=" ".join(curve.formula for curve in stated)), parameters


def _filter_name(curve: NoiseCurve) -> str:
    return curve.key.name.replace(".", "_")


@functools.lru_cache(maxsize=128)
def fitted(curve: Curve, step_s: float) -> shaping.Filter:
    """Return the filter for a curve, from the cache: a fit takes as long as a short run."""

    def fill(folder: Path) -> None:
        found = shaping.fit(curve, np.array(curve.frequencies), step_s)
        (folder / "filter.json").write_text(json.dumps(found), "ascii")

    key = digest(curve, step_s, Path(shaping.__file__).read_bytes())
    gain, sections = json.loads(
        (cached_folder("filters", key, fill) / "filter.json").read_text("ascii")
    )
    return shaping.Filter(gain, tuple(sections))


def frequencies_for(
    curve: Curve, step_s: float, lowest_hz: float = shaping.LOWEST_HZ
) -> shaping.Array:
    """Return frequencies in Hz, up to the end of the fit, that show all of a curve's corners."""
    highest = shaping.HIGHEST_SHARE / step_s
    corners = [f for f in curve.frequencies if lowest_hz < f < highest]
    return np.union1d(np.geomspace(lowest_hz, highest, 1000), corners[:: len(corners) // 2000 + 1])


def _warn_of_misfit(key: str, curve: Curve, step_s: float) -> None:
    frequency = frequencies_for(curve, step_s, WATCHED_FROM_HZ)
    ratio = fitted(curve, step_s).density(frequency, step_s) / curve(frequency)
    parted = frequency[np.abs(ratio - 1) > LARGEST_MISFIT]
    if parted.size:
        worst = np.argmax(np.abs(np.log(ratio)))
        warnings.warn(
            f"{key}: the flown noise parts from the curve by more than {LARGEST_MISFIT:.0%} "
            f"in places from {parted[0]:.3g} to {parted[-1]:.3g} Hz. At {frequency[worst]:.3g} Hz "
            f"it is {ratio[worst]:.3g} times the curve. A smoother curve is followed more closely.",
            DataWarning,
            stacklevel=2,
        )
