"""The scenario keys of the atmosphere and the geomagnetic field, and the member that they make."""

from collections.abc import Sequence

import numpy as np

from cosim.planning.system import Member
from cosim.scenario import Key, Scenario
from fmus.devices.device import Values
from fmus.devices.truth import HIGH_PASS
from fmus.plant.environment import PERIOD_S, environment_component
from orbit.environment.geomagnetism import FieldModel, igrf
from orbit.environment.look_ahead import HARMONICS_DEGREE
from orbit.environment.measured_air import MeasuredAir
from orbit.environment.space_weather import packaged_weather, read_space_weather
from orbit.environment.surroundings import AP_LIMITS, F107_LIMITS, SCALE_LIMITS
from orbit.errors import warn
from orbit.maths.path import Point
from orbit.time.timescales import Epoch

_WEATHER = "CelesTrak space-weather file, .csv or .txt, in place of the packaged history"
_FLUX = "Fixes the solar flux F10.7 and its 81-day mean, in solar flux units"
_AP = "Fixes the daily geomagnetic index Ap"
_HISTORY = "Whether the density follows the 3-hourly ap, where it is known; if not, the daily Ap"
_SCALE = "Multiplies the density, modelled or from a file"
_MEASURED = "CSV file of measured density, and perhaps crosswind, in place of the model"
_FIELD = "Coefficient file (.shc, the IGRF table or WMM.COF) in place of IGRF-14"
KEYS = (
    Key("environment.space_weather", _WEATHER, "path"),
    Key("environment.f107", _FLUX, "quantity", None, "1", *F107_LIMITS),
    Key("environment.ap", _AP, "quantity", None, "1", *AP_LIMITS),
    Key("environment.ap_history", _HISTORY, "flag", True),
    Key("environment.density_scale", _SCALE, "quantity", 1.0, "1", *SCALE_LIMITS),
    Key("environment.density_file", _MEASURED, "path"),
    Key("environment.geomagnetic_file", _FIELD, "path"),
)
_PERIOD_S = {False: PERIOD_S, True: 240.0}
_FAR_AHEAD = {"with_harmonics": 1.0, "horizon": 21600.0}
_DRAG_ONLY = {"with_field": 0.0, "with_sunlight": 0.0, "node_spacing": 240.0, "horizon": 259200.0}


def start_parameters(epoch: Epoch, state: Point) -> dict[str, float | Sequence[float]]:
    """Return the parameters that start an environment or an orbit from this GCRS state."""
    vectors = {f"start_{name}": tuple(map(float, each)) for name, each in state._asdict().items()}
    return {"epoch_day": epoch.day, "epoch_second": epoch.second, **vectors}


def environment_member(
    scenario: Scenario,
    satellite: int,
    epoch: Epoch,
    state: Point,
    drag_only: bool = False,
    measured: MeasuredAir | None = None,
) -> Member:
    """Return the environment of a satellite, and check that the data cover the run.

    `drag_only` is for runs of years: it leaves out the field and the sunlight, and evaluates the
    air on coarser nodes.
    """
    days = epoch.day, epoch.plus(scenario["duration"] - 1e-3).day
    parameters = start_parameters(epoch, state) | {
        "with_ap_history": float(scenario["environment.ap_history"]),
        "density_scale": scenario["environment.density_scale"],
        **(_FAR_AHEAD if scenario["environment.gravity_degree"] >= HARMONICS_DEGREE else {}),
        **(_DRAG_ONLY if drag_only else {}),
    }
    for index in ("f107", "ap"):
        if (value := scenario[f"environment.{index}"]) is not None:
            parameters |= {index: value, f"fix_{index}": 1.0}

    options = {}
    weather, field = packaged_weather(), igrf()
    if path := scenario["environment.space_weather"]:
        weather = read_space_weather(path)
        options["space_weather"] = weather.to_bytes()
        if fixed := [f"environment.{index}" for index in ("f107", "ap") if index in parameters]:
            cause = f"The fixed {' and '.join(fixed)} stand in place of the values in {path}."
            warn(f'{cause} To use the file, set each to "none".')
    if path := scenario["environment.geomagnetic_file"]:
        field = FieldModel.from_file(path)
        options["field_model"] = field.to_bytes()
    if measured:
        options["measured_air"] = measured.to_bytes()
    else:
        f107, ap = "f107" not in parameters, "ap" not in parameters
        weather.check(*days, f107, ap, history=ap and scenario["environment.ap_history"])
    if not drag_only:
        field.check(*days)
    name, model = f"environment{satellite}", environment_component(**options)
    return Member(name, model, _PERIOD_S[drag_only], parameters, None, "environment", satellite)


def measured_air(
    scenario: Scenario, epoch: Epoch, drag_only: bool
) -> tuple[MeasuredAir | None, Values]:
    """Return the scenario's measured air, and the corners above which turbulence is added to it."""
    if (path := scenario["environment.density_file"]) is None:
        return None, {}
    measured = MeasuredAir.from_file(path, epoch, scenario["duration"])
    # The spline through the rows fades out about their Nyquist frequency. A corner at 0.6 of that
    # lets the two parts overlap, so that no band lacks more than a few percent of its power.
    corner_hz = 0.3 / max(float(np.median(np.diff(measured.seconds))), _PERIOD_S[drag_only])
    wind = (corner_hz, corner_hz) if measured.has_wind else HIGH_PASS.starts[1:]
    return measured, {HIGH_PASS.name: (corner_hz, *wind)}
