"""Noise from a user's curves: the filters that are fitted to them, and the tasks that run them."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fmus.declaration import NOISE, Group, Variable, bind, zeros
from fmus.devices import device
from fmus.devices.device import Device, NoiseCurve, Part, Settings, Stage, Values, periodic
from fmus.ports import TICK_S
from fmus.toolchain.cache import cached_json, digest
from orbit.errors import warn
from orbit.maths import Array
from orbit.readers.curve import Curve
from orbit.spacecraft import shaping
from orbit.spacecraft.body import repeated

WATCHED_FROM_HZ = 1e-4
LARGEST_MISFIT = 0.1
"""A warning is given where the flown noise of a bin is further from its curve than this."""
_BINS_PER_DECADE = 10


def flown(devices: str) -> Iterator[Part]:
    """Yield the parts of a JSON list of devices, and those of the curves that they fly."""
    for each in device.unlisted(devices):
        yield each.part + Part(modules=(type(each).__module__,))
        for curve in (curve for curve in each.part.curves if curve.formula in each.curves.split()):
            yield from curve_parts(curve, each.lines, TICK_S, curve.signal in each.part.outputs)


def curve_parts(curve: NoiseCurve, lines: int, period_s: float, to_output: bool) -> Iterator[Part]:
    """Declare the tasks that add a curve's noise to an output, or write it to a new state."""
    name, signal, size = _filter_name(curve), curve.signal, curve.signal.size
    stage = Stage.ADD_NOISE if to_output else Stage.PREPARE
    task = functools.partial(periodic, stage, name, every=signal.every)
    shaper = Group(name, repeated(shaping.Shaper(), size))
    held = Variable("", "1", "State of the noise filters", zeros(size), kind="noise")
    memory = tuple(replace(held, name=f"{name}_memory{k}") for k in range(2 * shaping.SECTIONS))
    before, states = (signal, memory) if to_output else (0, (*memory, signal))
    step = bind(shaping.add_noise, before, curve.valid, memory, shaper.variables, NOISE)
    yield Part((shaper,), states=states) + task(step.into((signal, memory)), (curve.key.name, size))
    if lines:
        table = Group(f"{name}_lines", repeated(shaping.Lines(0.0, zeros(size)), lines))
        parts = Variable(f"{name}_phasors", "1", "Cosine and sine parts", zeros(2 * lines * size))
        waves = Variable(f"{name}_waves", "1", "Cosines and sines", (1.0,) * lines + zeros(lines))
        draw = bind(shaping.draw_phases, table.variables, NOISE).into(parts)
        yield Part((table,), states=(parts, waves))
        yield device.at_start(f"{name}_phases", draw, lines * size)
        yield task(bind(shaping.add_lines, signal, curve.valid, parts, waves).into(signal))
        step_s = period_s * signal.every
        yield task(bind(shaping.turn_waves, waves, table.variables, step_s).into(waves))


def with_curves(bare: Device, settings: Settings, period_s: float) -> tuple[Device, Values]:
    """Fit filters to the scenario's curves for a device, and silence the formulas they replace."""
    stated = [curve for curve in bare.part.curves if settings.get(curve.key.name)]
    filters = {_filter_name(curve): _filters(curve, settings, period_s) for curve in stated}
    found = {name: sorted({f for each in filters[name] for f, _ in each.lines}) for name in filters}
    lines = max(map(len, found.values()), default=0)
    values: dict[str, float | tuple[float, ...]] = {curve.formula: 0.0 for curve in stated}
    for name, channels in filters.items():
        values[f"{name}.gain"] = tuple(each.gain for each in channels)
        values[f"{name}.sections"] = sum((each.sections for each in channels), ())
        if lines:
            frequencies = (*found[name], *zeros(lines))[:lines]
            sizes = tuple(dict(each.lines).get(f, 0.0) for f in frequencies for each in channels)
            values |= {f"{name}_lines.frequency": frequencies, f"{name}_lines.amplitude": sizes}
    return replace(bare, curves=" ".join(curve.formula for curve in stated), lines=lines), values


def _filters(curve: NoiseCurve, settings: Settings, period_s: float) -> list[shaping.Filter]:
    key, count, step_s = curve.key.name, curve.signal.size, period_s * curve.signal.every
    if len(given := settings[key]) not in (1, count):
        cause = f"has {len(given)} curves for {count} {curve.each}s"
        raise settings.error(key, cause, "give one curve for all, or one for each")
    for each in dict.fromkeys(given):
        _warn_of_misfit(key, each, step_s)
    device.warn_if_idle(settings, f"beside {key}", curve.formula)
    return [fitted(each, step_s) for each in given] * (count // len(given))


def _filter_name(curve: NoiseCurve) -> str:
    return curve.key.name.replace(".", "_")


@functools.lru_cache(maxsize=128)
def fitted(curve: Curve, step_s: float) -> shaping.Filter:
    """Return the filter for a curve, from the cache: a fit takes as long as a short run."""
    key = digest(curve, step_s, Path(shaping.__file__).read_bytes())
    fit = functools.partial(shaping.fit, curve, np.array(curve.frequencies), step_s)
    gain, sections, lines = cached_json("noise-filters", key, fit)
    return shaping.Filter(gain, tuple(sections), tuple((hz, size) for hz, size in lines))


def frequencies_for(curve: Curve, step_s: float) -> Array:
    """Return frequencies in Hz, up to the end of the fit, that show all of a curve's corners."""
    return shaping.fitted_frequencies(np.array(curve.frequencies), step_s, 1000)


def _warn_of_misfit(key: str, curve: Curve, step_s: float) -> None:
    found, highest = fitted(curve, step_s), shaping.HIGHEST_SHARE / step_s
    fine = shaping.fine_frequencies(np.array(curve.frequencies), WATCHED_FROM_HZ, highest)
    count = round(_BINS_PER_DECADE * np.log10(highest / WATCHED_FROM_HZ))
    firsts = np.searchsorted(fine, np.geomspace(fine[0], fine[-1], count + 1)[:-1])
    edges = np.append(fine[firsts], fine[-1])
    broad = functools.partial(found._replace(lines=()).density, step_s=step_s)
    power = np.add.reduceat(shaping.power_between(broad, fine), firsts)
    wanted = np.add.reduceat(shaping.power_between(curve, fine), firsts)
    for centre, amplitude in found.lines:
        power += np.histogram(centre, edges)[0] * amplitude**2 / 2
    frequency, ratio = np.sqrt(edges[1:] * edges[:-1]), np.sqrt(power / wanted)
    parted = frequency[np.abs(ratio - 1) > LARGEST_MISFIT]
    if parted.size:
        worst = np.argmax(np.abs(np.log(ratio)))
        warn(
            f"{key}: the flown noise parts from the curve by more than {LARGEST_MISFIT:.0%} "
            f"in places from {parted[0]:.3g} to {parted[-1]:.3g} Hz. At {frequency[worst]:.3g} Hz "
            f"it is {ratio[worst]:.3g} times the curve. A smoother curve is followed more closely."
        )
