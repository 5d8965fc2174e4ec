"""Every loop of a closed system: whether it is stable, and with what margins."""

import dataclasses
import itertools
import math

import numpy as np
from scipy import linalg

from cosim.linear.linearise import COMMANDED, INJECTED, Model
from cosim.linear.periodic import Array, Complex, Periodic, belonging
from cosim.results.analysis import Loop

RESOLVED_DB = 80.0
"""Beyond so much gain either way, the phase is rounding and a margin is reported as none."""
PER_DECADE = 60
IMAGE = 0.02
"""The half width of an image, in cycles per period."""
GROWTH = 1e-6
"""A pole further than this outside the unit circle is unstable; rounding moves one less far."""
INVOLVED = 0.05
"""A loop is blamed for a pole that its gain moves by this share of what any loop's gain does."""
DECADES = 5.5
"""Each loop is followed down from half its rate by so much."""


def fast_loops(model: Model) -> list[Loop]:
    """Return the drag-free and the pointing loops."""
    loops = [x for side, _ in model.sides for x in loops_of(side, checked=model.tape.has_slow_law)]
    return sorted(loops, key=lambda loop: (loop.owner, loop.slot))


def loops_of(
    closed: Periodic, resolved_db: float = RESOLVED_DB, checked: bool = False
) -> list[Loop]:
    """Return the loops whose breaks a `triangular` system has.

    If `checked`, the poles must confirm each margin. A law that mixes two rates needs that, since
    no one frequency response describes it.
    """
    closed = closed.between(lambda s: s.startswith(INJECTED), lambda s: s.startswith(COMMANDED))
    names = list(dict.fromkeys(sample.signal.removeprefix(COMMANDED) for sample in closed.outputs))
    unstable, loops = _blamed(closed, names), []
    for name in names:
        ends = INJECTED + name, COMMANDED + name
        path = closed.between(ends[0].__eq__, ends[1].__eq__)
        hold = path.held_for()
        step_s = hold * (path.period_s / len(path.outputs))
        frequency = grid_for(path, step_s)
        # Behind a slow law, the loop's gain is the sum over all that fold onto one frequency.
        folded = [path.gain(frequency + k / step_s, *ends) for k in range(hold)]
        sensitivity = 1 + np.sum(folded, axis=0)
        loop = loop_of(name, name not in unstable, step_s, frequency, sensitivity, resolved_db)
        loops.append(_confirmed(loop, path) if checked and loop.closed and not unstable else loop)
    return loops


def _confirmed(loop: Loop, path: Periodic) -> Loop:
    """Lower each margin to where the poles leave the unit circle, if they do so sooner."""

    def reach(margin: float | None, widest: float, per_unit: complex) -> float | None:
        def holds(change: float) -> bool:
            return path.radius_with(np.exp(per_unit * change) - 1) < 1 + GROWTH

        inside, outside = 0.0, 0.99 * (widest if margin is None else min(margin, widest, key=abs))
        if holds(outside):
            return margin
        while abs(outside - inside) > 0.02:
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if holds(middle) else (inside, middle)
        return inside

    (down, up), per_db = loop.gain_margin_db, math.log(10) / 20
    phase = reach(loop.phase_margin_deg, 90, -1j * math.pi / 180)
    gains = reach(down, -20, per_db), reach(up, 20, per_db)
    return dataclasses.replace(loop, phase_margin_deg=phase, gain_margin_db=gains)


def grid_for(system: Periodic, step_s: float) -> Array:
    """Return the frequencies at which to follow a `triangular` system that has this step."""
    highest = 0.5 / step_s
    return frequency_grid(highest / 10**DECADES, highest, system.poles, system.period_s)


def loop_of(
    name: str,
    stable: bool,
    step_s: float,
    frequency_hz: Array,
    sensitivity: Complex,
    resolved_db: float = RESOLVED_DB,
) -> Loop:
    """Find the margins. The frequencies rise to half the loop's rate.

    An unstable loop has no margin to lose, so its phase margin is given as negative, and its
    delay and disk margins as zero.
    """
    response = np.reciprocal(np.where(sensitivity == 0, 1e-30, sensitivity)) - 1
    gain_db = 20 * np.log10(np.abs(response) + 1e-300)
    lag = np.unwrap(np.angle(-response))
    place, logs = np.arange(len(response)), np.log(frequency_hz)

    crossings = _crossings(gain_db)
    crossovers = np.exp(np.interp(crossings, place, logs))
    spare = np.interp(crossings, place, lag) % (2 * np.pi)
    phases = np.degrees(np.minimum(spare, 2 * np.pi - spare))

    # The response is real at both ends, so a negative one lies on the critical ray.
    ends = [k for k in (0, len(response) - 1) if abs(np.angle(-response[k])) < 0.02]
    turns = [*_crossings(np.sin(lag / 2)), *ends]
    changes = [-db for db in np.interp(turns, place, gain_db).tolist() if abs(db) < resolved_db]
    down = max((db for db in changes if db < 0), default=None)
    up = min((db for db in changes if db >= 0), default=None)

    crossover = phase = delay = None
    if len(crossings):
        worst = phases.argmin()
        crossover, phase = float(crossovers[worst]), float(phases[worst]) * (1 if stable else -1)
        delay = float((spare / (2 * np.pi * crossovers)).min())
    disk = float(1 / np.abs(sensitivity - 0.5).max())
    if not stable:
        delay, disk, down, up = 0.0, 0.0, None, None
    closed, margins = bool(gain_db.max() >= 0), (crossover, phase, (down, up), delay, disk)
    return Loop(name, step_s, frequency_hz, response, closed, stable, *margins)


def frequency_grid(
    low_hz: float, high_hz: float, poles: Complex, period_s: float, per_decade: int = PER_DECADE
) -> Array:
    """Return frequencies that resolve a response with these poles, which are for one period."""
    count = math.ceil(per_decade * math.log10(high_hz / low_hz)) + 1
    grids = [np.geomspace(low_hz, high_hz, count)]
    rates = np.log(poles[np.abs(poles) > 0.05].astype(complex)) / (2 * np.pi * period_s)
    offsets = np.array([0.3, 0.6, 1, 1.5, 2.2, 3.3, 5, 8, 13, 20, 40, 80])
    offsets = np.concatenate([-offsets, [0], offsets])
    # A pole of the whole period stands for a resonance at any of its aliases.
    for rate in rates[np.abs(rates.real) < 0.05 * np.abs(rates.imag)]:
        centres = rate.imag + np.arange(math.ceil(high_hz * period_s) + 1) / period_s
        grids += [centre + max(abs(rate.real), 1e-9) * offsets for centre in centres]
    grid = np.unique(np.concatenate(grids))
    return grid[(grid >= low_hz) & (grid <= high_hz)]


def off_images(grid: Array, period_s: float) -> Array:
    """Move frequencies off the multiples of a system's slowest rate.

    An image of its drifts lies at each, too narrow to count and too high to interpolate.
    """
    cycles = grid * period_s
    on_image = (np.abs(cycles - np.round(cycles)) < IMAGE) & (cycles > 0.5)
    return np.unique(np.where(on_image, (np.round(cycles) - IMAGE) / period_s, grid))


def _crossings(values: Array) -> Array:
    """Return the places, as fractional indices, at which the values change sign."""
    before = np.flatnonzero((values[:-1] < 0) != (values[1:] < 0))
    return values[before] / (values[before] - values[before + 1]) + before


def _blamed(closed: Periodic, names: list[str]) -> set[str]:
    """Name the loops whose gain moves an unstable pole."""
    blamed, each = set[str](), np.eye(len(closed.a))
    rows = belonging(closed.outputs, [COMMANDED + name for name in names])
    columns = belonging(closed.inputs, [INJECTED + name for name in names])
    for k in np.flatnonzero(np.abs(closed.poles) > 1 + GROWTH):
        # One step of inverse iteration gives the pole's right and left eigenvector.
        shifted = closed.a - closed.poles[k] * (1 + 1e-12) * each
        right, left = (linalg.solve_triangular(shifted, each[k], trans) for trans in "NT")
        pull = np.sqrt(abs(closed.c @ right) ** 2 @ rows * (abs(left @ closed.b) ** 2 @ columns))
        blamed.update(itertools.compress(names, pull >= INVOLVED * pull.max(initial=0)))
    return blamed
