"""The noise that was flown, over the curves that the scenario asked for."""

from collections.abc import Iterator

from cosim.planning.amendments.equipment import noise
from cosim.reports import sources
from cosim.reports.charts.chart import Chart, colour, faint
from cosim.reports.charts.spectra import LOG_AXIS
from cosim.reports.labels import unit_text
from cosim.results.stored import StoredRun
from cosim.scenario.units import BadValue
from cosim.scenario.values import read_value
from orbit.errors import InputError
from orbit.readers.curve import Curve

_KEYS = {key.name: key for key in (*noise.KEYS, *noise.FULL_KEYS, *noise.PAIR_KEYS)}
_CAPTION = (
    "Each curve of the scenario, and the density of the filter that stands for it in flight. "
    f"A run warns where they are more than {noise.LARGEST_MISFIT:.0%} apart above "
    f"{1e3 * noise.WATCHED_FROM_HZ:g} mHz."
)


def stated_curves(result: StoredRun, name: str) -> tuple[Curve, ...]:
    """Return the curves that a run's scenario gives for a noise key."""
    table, _, short = name.partition(".")
    try:
        written = sources.stated_table(result, table).get(short)
        return read_value(_KEYS[name], written, result.folder) or ()
    except BadValue as bad:
        raise InputError(f"{result.folder}: the stored {name} is damaged, {bad}") from None


def noise_chart(result: StoredRun) -> Iterator[Chart]:
    """Yield a panel for each key that has a curve."""
    stated = {name: curves for name in _KEYS if (curves := stated_curves(result, name))}
    if not stated:
        return
    columns, rows = min(len(stated), 3), -(-len(stated) // 3)
    chart = Chart("noise_curves", "Noise curves", _CAPTION, rows, columns, 240, 80, 0.08)
    in_mission_mode = any(m["model"] == "mission_sat" for m in result.summary["system"]["members"])
    for panel, (name, curves) in enumerate(stated.items()):
        step_s = noise.step_of(name, "mission" if in_mission_mode else "full")
        for k, curve in enumerate(dict.fromkeys(curves)):
            frequency = noise.frequencies_for(curve, step_s)
            flown = noise.fitted(curve, step_s).density(frequency, step_s)
            whose = f" {curves.index(curve) + 1}" * (len(curves) > 1)
            chart.line(
                panel, f"curve{whose}", frequency, curve(frequency), faint(colour(k), 0.35), 6
            )
            chart.line(panel, f"flown{whose}", frequency, flown, colour(k))
        chart.heading(panel, name)
        chart.x_axis(panel, "Frequency (Hz)", **LOG_AXIS, dtick=1)
        chart.y_axis(panel, f"ASD ({unit_text(_KEYS[name].unit)})", **LOG_AXIS)
    for panel in range(len(stated), rows * columns):
        chart.x_axis(panel, visible=False)
        chart.y_axis(panel, visible=False)
    yield chart
