"""Noise from a user's curves: the filters that are fitted to them, and the tasks that run them."""

import functools
import json
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from fmus.declaration import NOISE, TIME, Group, Task, Variable, bind, zeros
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
"""A warning is given where the flown noise of a bin is further from its curve than this."""
_BINS_PER_DECADE = 10


def parts_of(device: Device) -> Iterator[Part]:
    """Yield a device's own part, and one for each of its curves that is flown."""
    yield (part := device.declare())
    for curve in part.curves:
        if curve.formula in device.curves.split():
            yield from curve_parts(curve, device.lines, to_output=curve.signal in part.outputs)


def curve_parts(curve: NoiseCurve, lines: int, to_output: bool) -> Iterator[Part]:
    """Declare the tasks that add a curve's noise to an output, or write it to a new state."""
    name, signal, size = _filter_name(curve), curve.signal, curve.signal.size
    shaper = Group(name, shaping.Shaper(zeros(size), shaping.Shaper().sections * size))
    at_rest = zeros(2 * shaping.SECTIONS * size)
    memory = Variable(f"{name}_memory", "1", "State of the noise filters", at_rest, kind="noise")
    step = bind(
        shaping.add_noise, signal if to_output else 0, curve.valid, memory, shaper.variables, NOISE
    )
    task = periodic(name, step.into((signal, memory)), (curve.key.name, size), every=signal.every)
    stage = Stage.ADD_NOISE if to_output else Stage.PREPARE
    states = (memory,) if to_output else (memory, signal)
    yield Part(parameters=(shaper,), states=states, tasks={stage: (task,)})
    if lines:
        table = Group(f"{name}_lines", shaping.Lines(zeros(lines), zeros(lines * size)))
        text = "Cosine and sine parts of the lines"
        parts = Variable(f"{name}_phasors", "1", text, zeros(2 * lines * size))
        draw = bind(shaping.draw_phases, table.variables, NOISE).into(parts)
        add = bind(shaping.add_lines, signal, curve.valid, table.variables, parts, TIME)
        yield Part(
            parameters=(table,),
            states=(parts,),
            start=(Task(f"{name}_phases", draw, noise=lines * size),),
            tasks={stage: (periodic(name, add.into(signal), every=signal.every),)},
        )


def with_curves(device: Device, settings: Settings, period_s: float) -> tuple[Device, Values]:
    """Fit filters to the scenario's curves for a device, and silence the formulas they replace."""
    stated = [curve for curve in device.declare().curves if settings.get(curve.key.name)]
    parameters: dict[str, float | tuple[float, ...]] = {}
    flown: dict[str, list[shaping.Filter]] = {}
    for curve in stated:
        key, count, step_s = curve.key.name, curve.signal.size, period_s * curve.signal.every
        if len(settings[key]) not in (1, count):
            cause = f"has {len(settings[key])} curves for {count} {curve.each}s"
            raise settings.error(key, cause, "give one curve for all, or one for each")
        for each in dict.fromkeys(settings[key]):
            _warn_of_misfit(key, each, step_s)
        warn_if_idle(settings, f"beside {key}", curve.formula)
        filters = [fitted(each, step_s) for each in settings[key]] * (count // len(settings[key]))
        flown[_filter_name(curve)] = filters
        parameters |= {
            curve.formula: 0.0,
            f"{_filter_name(curve)}.gain": tuple(each.gain for each in filters),
            f"{_filter_name(curve)}.sections": sum((each.sections for each in filters), ()),
        }
    found = {name: sorted({f for each in flown[name] for f, _ in each.lines}) for name in flown}
    lines = max(map(len, found.values()), default=0)
    for name, filters in flown.items() if lines else ():
        frequencies = (*found[name], *zeros(lines - len(found[name])))
        sizes = [dict(each.lines) for each in filters]
        parameters[f"{name}_lines.frequency"] = frequencies
        parameters[f"{name}_lines.amplitude"] = tuple(
            s.get(f, 0.0) for f in frequencies for s in sizes
        )
    formulas = " ".join(curve.formula for curve in stated)
    return replace(device, curves=formulas, lines=lines), parameters


def _filter_name(curve: NoiseCurve) -> str:
    return curve.key.name.replace(".", "_")


@functools.lru_cache(maxsize=128)
def fitted(curve: Curve, step_s: float) -> shaping.Filter:
    """Return the filter for a curve, from the cache: a fit takes as long as a short run."""

    def fill(folder: Path) -> None:
        found = shaping.fit(curve, np.array(curve.frequencies), step_s)
        (folder / "filter.json").write_text(json.dumps(found), "ascii")

    key = digest(curve, step_s, Path(shaping.__file__).read_bytes())
    gain, sections, lines = json.loads(
        (cached_folder("filters", key, fill) / "filter.json").read_text("ascii")
    )
    return shaping.Filter(gain, tuple(sections), tuple(map(tuple, lines)))


def frequencies_for(curve: Curve, step_s: float) -> shaping.Array:
    """Return frequencies in Hz, up to the end of the fit, that show all of a curve's corners."""
    lowest_hz, highest = shaping.LOWEST_HZ, shaping.HIGHEST_SHARE / step_s
    corners = [f for f in curve.frequencies if lowest_hz < f < highest]
    return np.union1d(np.geomspace(lowest_hz, highest, 1000), corners[:: len(corners) // 2000 + 1])


def _warn_of_misfit(key: str, curve: Curve, step_s: float) -> None:
    found, highest = fitted(curve, step_s), shaping.HIGHEST_SHARE / step_s
    fine = shaping.fine_frequencies(np.array(curve.frequencies), WATCHED_FROM_HZ, highest)
    count = round(_BINS_PER_DECADE * np.log10(highest / WATCHED_FROM_HZ))
    edges = fine[np.searchsorted(fine, np.geomspace(fine[0], fine[-1], count + 1)[:-1])]
    edges = np.append(edges, fine[-1])
    broad = functools.partial(found._replace(lines=()).density, step_s=step_s)
    flown, wanted = (
        np.add.reduceat(shaping.power_between(each, fine), np.searchsorted(fine, edges[:-1]))
        for each in (broad, curve)
    )
    for centre, amplitude in found.lines:
        flown += np.histogram(centre, edges)[0] * amplitude**2 / 2
    frequency, ratio = np.sqrt(edges[1:] * edges[:-1]), np.sqrt(flown / wanted)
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
