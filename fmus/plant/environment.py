"""The `environment` FMU: density, wind, geomagnetic field and sunlight along one orbit."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fmus.declaration import (
    TIME,
    WAKE,
    Component,
    Group,
    Task,
    Variable,
    bind,
    component_factory,
    zeros,
)
from fmus.ports import EPOCH, PATH, SURROUNDINGS
from orbit.environment.atmosphere import Wind
from orbit.environment.geomagnetism import FieldModel, igrf
from orbit.environment.measured_air import MeasuredAir
from orbit.environment.space_weather import TYPICAL_AP, TYPICAL_F107, SpaceWeather, packaged_weather
from orbit.environment.surroundings import CHANNELS, Grid, Join, Models, look_ahead
from orbit.errors import RunError
from orbit.maths.loops import Looping, interpreted
from orbit.maths.path import has_strayed, path_covers, path_state
from orbit.time.timescales import Epoch

PERIOD_S = 10.0
F107_LIMITS = (50.0, 400.0)
AP_LIMITS = (0.0, 400.0)
SCALE_LIMITS = (0.0, 1000.0)

_CHECK_EVERY_S = 120.0
"""A stretch ends early if the satellite is then far from its prediction."""
_ALWAYS = (-math.inf, math.inf)

_PARAMETERS = (
    *EPOCH,
    Variable("start_position", "m", "Position at the start, GCRS", PATH[1].starts[:3]),
    Variable("start_velocity", "m/s", "Velocity at the start, GCRS", PATH[1].starts[3:6]),
    Variable("fix_f107", "1", "1 uses `f107` in place of the space weather", 0.0, 0.0, 1.0),
    Variable("f107", "1", "F10.7 and its mean, in solar flux units", TYPICAL_F107, *F107_LIMITS),
    Variable("fix_ap", "1", "1 uses `ap` in place of the space weather", 0.0, 0.0, 1.0),
    Variable("ap", "1", "Daily geomagnetic index Ap", TYPICAL_AP, *AP_LIMITS),
    Variable("with_ap_history", "1", "1 uses the 3-hourly ap where it is known", 0.0, 0.0, 1.0),
    Variable("density_scale", "1", "Multiplies the density", 1.0, *SCALE_LIMITS),
    Group("wind", Wind()),
    Variable("with_field", "1", "0 leaves the geomagnetic field out", 1.0, 0.0, 1.0),
    Variable("with_sunlight", "1", "0 leaves the radiation pressure out", 1.0, 0.0, 1.0),
    Variable("node_spacing", "s", "Time between evaluations of the models", 60.0, 1.0, 900.0),
    Variable("horizon", "s", "How far ahead the orbit is predicted at once", 3600.0, 1.0, 86400.0),
)
_SAMPLES = (
    Variable("density", "kg/m3", "Air density, without its short-term part", record="sample"),
    Variable("air_velocity", "m/s", "Wind with co-rotation, GCRS", zeros(3), record="sample"),
    Variable("magnetic_field", "T", "Geomagnetic field, GCRS", zeros(3), record="sample"),
    Variable("sunlight", "1", "Visible part of the Sun's disc", record="sample"),
)
_EXPECTED = Variable("expected_position", "m", "Prediction to check next, GCRS, or 0", zeros(3))
_STATES = (
    _EXPECTED,
    WAKE,
    Variable("stretch_times", "s", "Start of the stretch, and time of its anchor", zeros(2)),
    Variable("anchor_position", "m", "Position that the prediction starts from, GCRS", zeros(3)),
    Variable("anchor_velocity", "m/s", "Velocity that it starts from, GCRS", zeros(3)),
    Variable(
        "join",
        "1",
        "Steps to fade in, then the values and slopes with which the last stretch ended",
        zeros(1 + 2 * CHANNELS),
    ),
)


@component_factory
def environment_component(
    space_weather: bytes | None = None,
    field_model: bytes | None = None,
    measured_air: bytes | None = None,
) -> Component:
    """Declare the FMU. The options, each from its class's `to_bytes`, replace the packaged data."""
    return Component(
        name="environment",
        description="NRLMSISE-00 density, wind, geomagnetic field and sunlight along one orbit",
        period_s=PERIOD_S,
        parameters=_PARAMETERS,
        inputs=PATH,
        outputs=(*SURROUNDINGS, *_SAMPLES),
        states=_STATES,
        behaviour=lambda: _Environment(*_data(space_weather, field_model, measured_air)),
        watch=(
            Task("check_path", bind(has_strayed, PATH[0], PATH[1], _EXPECTED, TIME).into(WAKE)),
        ),
        fixed_period=False,
    )


def models_of(component: Component, parameters: Mapping[str, Any]) -> tuple[Models, FieldModel]:
    """Return what such an FMU computes with, given these parameters, and its field in any case."""
    entries = (entry if isinstance(entry, Group) else [entry] for entry in _PARAMETERS)
    values: dict[str, Any] = {v.name: v.start for variables in entries for v in variables} | dict(
        parameters
    )
    options: Any = component.recipe.options if component.recipe else {}
    weather, field, measured = _data(**options)
    return _models(lambda name: float(values[name]), weather, field, measured), field


def _data(
    space_weather: bytes | None = None,
    field_model: bytes | None = None,
    measured_air: bytes | None = None,
) -> tuple[SpaceWeather, FieldModel, MeasuredAir | None]:
    return (
        SpaceWeather.from_bytes(space_weather) if space_weather else packaged_weather(),
        FieldModel.from_bytes(field_model) if field_model else igrf(),
        MeasuredAir.from_bytes(measured_air) if measured_air else None,
    )


class _Environment:
    """Publishes the rows of a stretch, which is a function of the declared variables alone."""

    def __init__(
        self, weather: SpaceWeather, field: FieldModel, measured: MeasuredAir | None
    ) -> None:
        self._weather, self._field, self._measured = weather, field, measured
        self._key = b""
        self.looping: Looping = interpreted

    def start(self, time: float, values: Mapping[str, Any]) -> None:
        values["stretch_times"][:] = time
        values["anchor_position"][:] = values["start_position"]
        values["anchor_velocity"][:] = values["start_velocity"]
        values["join"][:] = 0.0
        self._look_ahead(values)
        # Unused without steps to fade in, but it tells the states of unlike runs apart.
        values["join"][1:] = np.r_[self._stretch.value[0], self._stretch.slope[0]]
        self._key = _state_key(values)
        self._publish(0, values)

    def step(self, time: float, values: Mapping[str, Any]) -> None:
        if _state_key(values) != self._key:  # The host has restored another state.
            self._look_ahead(values)
        row = round((time - self._start) / self._period)
        path = values["path_interval"].tolist(), values["path_polynomial"].tolist()
        if row + 1 >= self._steps or has_strayed(*path, self._expected[row].tolist(), time, math):
            self._anchor(row + 1, time, *path, values)
            row = -1
        self._publish(row + 1, values)

    def ahead(self) -> dict[str, Any]:
        return {name: table[self._row : self._usable.stop] for name, table in self._tables}

    def _publish(self, row: int, values: Mapping[str, Any]) -> None:
        if row not in self._usable:
            raise RunError("the time is outside the measured density that this FMU carries")
        self._row = row
        for name, table in self._tables:
            values[name][...] = table[row]

    def _anchor(
        self,
        row: int,
        time: float,
        interval: list[float],
        cubic: list[float],
        values: Mapping[str, Any],
    ) -> None:
        """Start a new stretch at this row of the present one."""
        if path_covers(interval, time):
            anchor_time, state = time, path_state(interval, cubic, time)
        else:  # With no orbit connected, the prediction goes on by itself.
            node = row // self._grid.steps_per_node
            anchor_time = self._start + node * self._grid.steps_per_node * self._period
            state = self._stretch.track[node].tolist()
        values["stretch_times"][:] = time + self._period, anchor_time
        values["anchor_position"][:], values["anchor_velocity"][:] = state[:3], state[3:]
        join = values["join"]
        join[0] = math.ceil(row / 4)
        join[1 : 1 + CHANNELS] = self._stretch.value[row]
        join[1 + CHANNELS :] = self._stretch.slope[row]
        self._look_ahead(values)

    def _look_ahead(self, values: Mapping[str, Any]) -> None:
        def scalar(name: str) -> float:
            return float(values[name][0])

        models = _models(scalar, self._weather, self._field, self._measured, self.looping)
        self._period = scalar("period")
        self._grid = grid = Grid.nearest(self._period, scalar("node_spacing"), scalar("horizon"))
        self._steps, per_node = grid.steps, grid.steps_per_node
        self._start, anchor_time = values["stretch_times"].tolist()
        anchor = np.concatenate([values["anchor_position"], values["anchor_velocity"]])
        fade_steps, ends = int(values["join"][0]), values["join"][1:]
        join = Join(ends[:CHANNELS], ends[CHANNELS:], fade_steps) if fade_steps else None
        self._stretch = stretch = look_ahead(models, grid, self._start, anchor_time, anchor, join)
        nodes = math.ceil(_CHECK_EVERY_S / (per_node * self._period))
        self._expected = np.zeros((grid.steps, 3))
        self._expected[nodes * per_node :: nodes * per_node] = stretch.track[
            nodes : grid.nodes : nodes, :3
        ]
        intervals = np.full((grid.steps, 2), self._period)
        intervals[:, 0] = self._start + self._period * np.arange(grid.steps)
        first_s, last_s = self._measured.usable_s(models.epoch) if self._measured else _ALWAYS
        # A host may step a slow FMU past the end, and publishing is a period after that.
        self._usable = range(
            *intervals[:, 0].searchsorted([first_s - 1e-3, last_s + 2 * self._period + 1e-6])
        )
        self._tables = [
            ("environment_interval", intervals),
            (_EXPECTED.name, self._expected),
            ("density_polynomial", stretch.density),
            ("density", stretch.density[:, :1]),
            ("wind_polynomial", stretch.wind),
            ("air_velocity", stretch.wind[:, :3]),
        ]
        if models.field:
            self._tables += [
                ("magnetic_field_polynomial", stretch.field),
                ("magnetic_field", stretch.field[:, :3]),
            ]
        if models.sunlight:
            self._tables += [
                ("solar_pressure_polynomial", stretch.pressure),
                ("sunlight", stretch.sunlight),
            ]
        self._key = _state_key(values)


def _models(
    scalar: Callable[[str], float],
    weather: SpaceWeather,
    field: FieldModel,
    measured: MeasuredAir | None,
    looping: Looping = interpreted,
) -> Models:
    return Models(
        Epoch(int(scalar("epoch_day")), scalar("epoch_second")),
        weather,
        Wind(*(scalar(f"wind.{part.name}") for part in dataclasses.fields(Wind))),
        field if scalar("with_field") else None,
        bool(scalar("with_sunlight")),
        scalar("f107") if scalar("fix_f107") else None,
        scalar("ap") if scalar("fix_ap") else None,
        bool(scalar("with_ap_history")),
        scalar("density_scale"),
        measured,
        looping,
    )


def _state_key(values: Mapping[str, Any]) -> bytes:
    return (
        values["stretch_times"].tobytes()
        + values["anchor_position"].tobytes()
        + values["anchor_velocity"].tobytes()
        + values["join"].tobytes()
    )
