"""Numbers, units and signal names as a reader expects to see them."""

import math
import re
from collections.abc import Sequence
from typing import Literal

_RAISED = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")
_PREFIXES = {1: "k", 0: "", -1: "m", -2: "µ", -3: "n", -4: "p"}
_AXES = {
    "formation_error": ("distance", "radial", "lateral"),
    "formation_command": ("forward", "normal", "up"),
}
_TITLES = {
    "residual_acceleration": "Residual linear acceleration",
    "angular_acceleration": "Residual angular acceleration",
    "attitude_error": "Pointing error",
    "formation_error": "Formation",
}


def unit_text(unit: str) -> str:
    """Turn "m/s2/sqrt(Hz)" into "m/s²/√Hz", and "1" into nothing."""
    unit = re.sub(r"(?<=[A-Za-z])-?\d", lambda power: power[0].translate(_RAISED), unit)
    return "" if unit == "1" else unit.replace("sqrt(Hz)", "√Hz").replace(".", "·")


def prefixed(unit: str, magnitude: float) -> tuple[float, str]:
    """Return the factor and the unit in which `magnitude` reads as 1 to 999."""
    takes_prefix = re.match(r"(m|rad|N|T|Pa)(/|\.|$)", unit) or (unit == "s" and magnitude < 1)
    if not takes_prefix or not 0 < magnitude < math.inf:
        return 1.0, unit_text(unit)
    thousands = min(1, max(-4, math.floor(math.log10(magnitude) / 3 + 1e-9)))
    return 1e3**-thousands, _PREFIXES[thousands] + unit_text(unit)


def number_text(value: float | None) -> str:
    """Give three significant digits, with a short exponent where one is needed."""
    if value is None or math.isnan(value):
        return "–"
    if 1e3 <= abs(value) < 1e6:
        return f"{value:,.0f}"
    text = f"{value:.2e}" if 0 < abs(value) < 0.01 else f"{value:.3g}"
    return re.sub(r"e\+?(-?)0?", r"e\1", text)


def round_number_text(value: float | None) -> str:
    """Give a chosen number, such as a bound, without the zeros that a measured one keeps."""
    return re.sub(r"\.?0*e", "e", number_text(value))


def band_text(band_hz: Sequence[float]) -> str:
    """Give a band in mHz, or in Hz if it reaches one."""
    scale, unit = (1e3, "mHz") if band_hz[1] < 1 else (1, "Hz")
    return f"{band_hz[0] * scale:.4g}–{band_hz[1] * scale:.4g} {unit}"


def quantity_text(value: float | None, unit: str) -> str:
    """Give a value with the prefix that suits it: "2.17 mN"."""
    if value is None:
        return number_text(None)
    if unit == "kg" and abs(value) < 1:
        return f"{number_text(value * 1e3)} g"
    scale, shown = prefixed(unit, abs(value))
    return f"{number_text(value * scale)} {shown}".strip()


def clock(span_s: float) -> tuple[float, str]:
    """Return the seconds in, and the name of, the one unit in which a page tells the time."""
    return (86400, "days") if span_s >= 4 * 86400 else (1, "s")


def time_text(time_s: float, span_s: float) -> str:
    """Give a time since the epoch, on the clock of a run that lasts `span_s`."""
    seconds, unit = clock(span_s)
    return f"{time_s / seconds:,.7g} {unit}"


def port_title(port: str) -> str:
    """Return the heading for an output's chart."""
    return _TITLES.get(port, port.replace("_", " ").capitalize())


def axis_titles(port: str, unit: str, size: int) -> list[str]:
    """Name the elements of an output. Those of an angle or a torque are turns about the axes."""
    if size == 3 and port in _AXES:
        return list(_AXES[port])
    if size == 3:
        return ["roll", "pitch", "yaw"] if re.match(r"rad|N\.m", unit) else ["x", "y", "z"]
    return [str(k + 1) for k in range(size)] if size > 1 else [""]


def anchor(requirement: str, part: Literal["chart", "row"] = "chart") -> str:
    """Return the id of a requirement's chart or row in any report, as in `report.html#id`.

    The chart's id leads to the row where no chart shows the requirement. A loop of an analysis
    goes by its name. Ids need no quoting in a link, and no two names share one.
    """
    return f"{part}-" + re.sub(r"[^\w.]", lambda c: f"-{ord(c[0]):x}-", requirement, flags=re.ASCII)
