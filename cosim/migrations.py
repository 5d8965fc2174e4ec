"""All that knows an older format. Every other module reads and writes today's format alone.

Format 1 was written by two releases that both called themselves 0.1.0, the commits 72ca6ac and
3d74643. Only the keys that a file has tell them apart.

The functions here take plain data, as TOML or JSON gives it, and return it in today's format.
"""

import json
import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from orbit.errors import InputError

if TYPE_CHECKING:
    from orbit.maths import Array

FORMAT_VERSION = 2
"""The version of scenario files and of all stored results. Raising it needs a migration here."""

_FORMAT_1_DEFAULTS: dict[str, dict[str, object]] = {
    "every mission": {
        "monitors.thruster_failures": False,
        "mpc.predictor_speed": 0.15,
        "mpc.predictor_pattern": [1, 1, 1, 1],
    },
    "nggm": {
        "gnc.drag_free_speed": 0.15,
        "gnc.survival": False,
        "monitors.tilt_timeout": "15 s",
        "monitors.navigation_timeout": "120 s",
        "laser.beam_half_angle": "180 deg",
        "star_tracker.rate_limit": "180 deg/s",
        "accelerometer.linear_range": "none",
        "accelerometer.angular_range": "none",
        "laser.tilt_to_length": 0,
        "accelerometer.quadratic": 0,
    },
    "goce": {
        "gnc.feed_forward": False,
        "spacecraft.centre_of_pressure": [-0.3, 0.01, 0.01],
        "spacecraft.dipole": [2, 2, 2],
        "ion_thruster.misalignment": "0.5 deg",
        "thrusters.drift_corner": "0.1 mHz",
    },
}
"""The defaults that have changed since format 1, by mission, as a file would write them.

Add a line whenever a default changes, or a new key's default changes the flight.
"""

_ALWAYS_STORED = {"name", "mission", "fidelity", "duration", "seed", "gravity_degree", "tides"}


def former_defaults(version: int, table: Mapping[str, object], mission: str) -> dict[str, object]:
    """Return the defaults that a scenario file without a base was written for, where they differ.

    A file without `format_version` counts as today's. A key that the mission lacks is ignored.
    """
    if version == FORMAT_VERSION:
        return {}
    former = _FORMAT_1_DEFAULTS["every mission"] | _FORMAT_1_DEFAULTS.get(mission, {})
    environment = table.get("environment")
    stated = {*table, *(environment if isinstance(environment, dict) else ())}
    # A stored scenario states every key, so one that lacks this key was stored before it existed.
    if stated >= _ALWAYS_STORED and "ap_history" not in stated:
        former["environment.ap_history"] = False
    return former


def add_former_fields(version: int, table: Mapping[str, object]) -> None:
    """Complete the tables of a scenario file: in format 1, an FMU was told no tolerance."""
    for rows in map(table.get, ("replace", "add", "law") if version == 1 else ()):
        for row in rows if isinstance(rows, list) else ():
            if isinstance(row, dict) and str(row.get("file")).lower().endswith(".fmu"):
                row.setdefault("tolerance", 0)


_FORMAT_1_MEMBER = re.compile(r"(environment|orbit|sat|gnc|unloading|faults|\w+_law)([12])")
_FORMAT_1_LACKS: dict[str, tuple[str, ...]] = {
    "summary.json": ("warnings", "left_out", "replaced", "unjudged"),
    "campaign.json": ("warnings", "left_out", "replaced", "unjudged", "figures"),
    "sweep.json": ("unjudged",),
    "comparison.json": ("warnings",),
}
"""The lists that a summary of format 1 may lack."""


def stored_summary(file_name: str, summary: dict[str, Any]) -> Any:
    """Return the JSON file of a stored result with the entries that it has today.

    Its verdicts stay as they were given, and its `format_version` stays that of the file.
    """
    if int(summary["format_version"]) == FORMAT_VERSION:
        return summary
    for name in _FORMAT_1_LACKS.get(file_name, ()):
        summary.setdefault(name, [])
    if file_name == "analysis.json":
        _complete_analysis(summary)
    if file_name == "comparison.json":
        summary["versions"] = {}
    for member in summary["system"]["members"] if file_name == "summary.json" else ():
        member["role"], member["satellite"] = _role_and_satellite(member["name"])
        wires = summary["system"]["wires"]  # Of unrecorded outputs, only the wired ones are known.
        member["outputs"] = sorted({w["output"] for w in wires if w["source"] == member["name"]})
    return summary


def _complete_analysis(summary: dict[str, Any]) -> None:
    """Add the verdict of format 1, in which neither a budget nor an open loop counted."""
    limits, summary["plants"], summary["verdict"] = summary["limits"], [], "pass"
    for loop in summary["loops"]:
        loop["closed"], phase = True, loop["phase_margin_deg"]
        short = phase is not None and phase < limits["phase_margin_deg"]
        gains = [abs(db) for db in loop["gain_margin_db"] if db is not None]
        if short or not loop["stable"] or any(db < limits["gain_margin_db"] for db in gains):
            summary["verdict"] = "fail"


def _role_and_satellite(member: str) -> tuple[str, int | None]:
    """Read from a member's name what format 1 did not store."""
    if found := _FORMAT_1_MEMBER.fullmatch(member):
        return found[1].replace("sat", "plant").rpartition("_")[2], int(found[2])
    return "ephemeris" if member == "ephemeris" else "added", None


def envelope_descriptions(
    found: Mapping[str, str | None], of_recorded: Callable[[str], str]
) -> dict[str, str]:
    """Complete the descriptions in a digest. Those of 72ca6ac are in the signal file alone."""
    return {name: of_recorded(name) if text is None else text for name, text in found.items()}


def extreme_times(
    envelope: Mapping[str, "Array"], end_s: float, recorded: Callable[[int], Any]
) -> "tuple[Array, Array]":
    """Return when an envelope's extremes came. An older digest does not say.

    Each then goes to the row that stands out in its span, of about as many as `recorded` is asked
    for. Without rows it takes the span's end, so that it does not precede its cause.
    """
    import numpy as np  # `dragfree list` imports this module, and needs no NumPy.

    if "minimum_time" in envelope:
        return envelope["minimum_time"], envelope["maximum_time"]
    starts, lows = envelope["time"], envelope["minimum"]
    ends = starts if np.array_equal(lows, envelope["maximum"]) else np.append(starts, end_s)[1:]
    least_at, greatest_at = np.broadcast_to(ends[:, np.newaxis], (2, *lows.shape)).copy()
    if (rows := recorded(1_000_000)) is not None:
        firsts, stops = rows.time.searchsorted(starts), rows.time.searchsorted(ends, "right")
        for k in np.flatnonzero(firsts < stops):
            time, values = rows.time[firsts[k] : stops[k]], rows[firsts[k] : stops[k]]
            least_at[k], greatest_at[k] = time[values.argmin(axis=0)], time[values.argmax(axis=0)]
    return least_at, greatest_at


def journal_header(header: dict[str, Any]) -> dict[str, Any]:
    """Return a journal's first line. Format 1 listed dragfree's version among the inputs."""
    if "format_version" not in header:
        header["format_version"] = 1
        header["versions"] = {"dragfree": header["inputs"].pop("The version of dragfree")}
    return header


def python_fmu(saved: dict[str, Any]) -> dict[str, Any]:
    """Return the `component.json` of an exported Python FMU, which names how it is declared."""
    if "format_version" in saved:
        return saved
    if "names" not in saved:
        raise InputError("the first release of dragfree made this FMU.\nFix: export it again.")
    factory, options = saved["factory"].partition(":")[2], saved["options"]
    if factory == "satellite_component":
        options = {"devices": json.dumps(_devices(options))}
    elif factory == "faults_component":
        healthy: dict[str, list[float]] = {}
        for name, start in zip(saved["names"], saved["start_values"], strict=True):
            if name.startswith("fault_"):
                healthy.setdefault(name.partition("[")[0], []).append(start)
        ports = [(n, "m/s2" if n.endswith("offset") else "1", "", v) for n, v in healthy.items()]
        options = {"outputs": json.dumps(ports), "entries": options.get("entries", 4)}
    elif options.get("controller") == "mpc":
        # Its predictors had equal eigenvalues, and no parameter for that.
        saved["names"] += [f"mpc.predictor_pattern[{k}]" for k in (1, 2, 3, 4)]
        saved["start_values"] += [1.0] * 4
    return saved | {"options": options}


def _devices(options: Mapping[str, Any]) -> list[tuple[str, dict[str, object]]]:
    """Return the devices that the build options of a `sat` of format 1 stand for."""
    has, paired = options.get, options.get("paired", True)
    ion = has("thrusters") == 9 if has("ion") is None else options["ion"]

    def device(name: str, table: str = "-", **fields: object) -> tuple[str, dict[str, object]]:
        curves = [key for key in has("curves", "").split() if key.startswith(table)]
        return f"fmus.{name}", fields | {"curves": " ".join(curves).replace("_curve", "")}

    mounting = {name: has(name, False) for name in ("mounted", "ranged")} | {"smooth": False}
    hull = {"paired": paired, "sun_tracking": has("sun_tracking"), "load_point": 0.0}
    layout = {"count": has("thrusters", 8) - ion, "own_limits": has("own_limits", False)}
    listed = (
        (True, device("plant.satellite:Body", **hull)),
        (True, device("devices.star_tracker:StarTracker")),
        (True, device("devices.accelerometer:Accelerometer", "accelerometer", **mounting)),
        (True, device("devices.thrusters:Thrusters", "thrusters", ion=ion, **layout)),
        (True, device("devices.gnss:Gnss")),
        (paired, device("devices.laser:TiltSensor", "tilt_sensor")),
        (paired, device("devices.laser:Laser", "laser")),
        (paired, device("devices.gnss:Link")),
        (has("coarse_sensors"), device("devices.coarse_sensors:Gyro")),
        (has("coarse_sensors"), device("devices.coarse_sensors:SunSensor")),
        (has("torquers"), device("devices.magnetics:Torquers")),
        (has("magnetometer"), device("devices.magnetics:Magnetometer")),
        (has("panels"), device("devices.panels:Panels", count=has("panels"))),
        (has("modes"), device("devices.modes:Modes", count=has("modes"))),
    )
    return [entry for fitted, entry in listed if fitted]
