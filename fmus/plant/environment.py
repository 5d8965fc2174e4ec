"""The `environment` FMU: density, wind, geomagnetic field and sunlight along one orbit."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from fmus import declaration
from fmus.declaration import TIME, WAKE, Component, Group, Task, Variable, bind, zeros
from fmus.plant.orbit import START
from fmus.plant.playback import Player
from fmus.ports import EPOCH, PATH, SURROUNDINGS
from orbit.environment.atmosphere import Wind
from orbit.environment.geomagnetism import FieldModel, igrf
from orbit.environment.look_ahead import SEED_SIZE, Stretch, first_seed, has_strayed
from orbit.environment.measured_air import MeasuredAir
from orbit.environment.space_weather import SpaceWeather, packaged_weather
from orbit.environment.surroundings import Models, Settings
from orbit.errors import RunError
from orbit.maths import Array
from orbit.maths.loops import Looping, interpreted
from orbit.maths.path import Path, path_covers
from orbit.time.timescales import Epoch

Values: TypeAlias = Mapping[str, Array]

PERIOD_S = 10.0
SETTINGS, WIND = Group("", Settings()), Group("wind", Wind())
_OUTPUTS = (
    *SURROUNDINGS,
    Variable("density", "kg/m3", "Air density, without its short-term part", record="sample"),
    Variable("air_velocity", "m/s", "Wind with co-rotation, GCRS", zeros(3), record="sample"),
    Variable("magnetic_field", "T", "Geomagnetic field, GCRS", zeros(3), record="sample"),
    Variable("sunlight", "1", "Visible part of the Sun's disc", record="sample"),
)
_EXPECTED = Variable("expected_position", "m", "Prediction to check next, GCRS, or 0", zeros(3))
_SEED = Variable("stretch", "1", "What the stretch that is played follows from", zeros(SEED_SIZE))
_SCALARS = (*EPOCH, *SETTINGS, *WIND)


@declaration.component_factory
def environment_component(
    space_weather: bytes | None = None,
    field_model: bytes | None = None,
    measured_air: bytes | None = None,
) -> Component:
    """Declare the FMU. The options, each from its class's `to_bytes`, replace the packaged data."""
    check = bind(has_strayed, Path(*PATH), _EXPECTED, SETTINGS.variables.with_field, TIME)
    return Component(
        name="environment",
        description="NRLMSISE-00 density, wind, geomagnetic field and sunlight along one orbit",
        period_s=PERIOD_S,
        parameters=(*EPOCH, *START, SETTINGS, WIND),
        inputs=PATH,
        outputs=_OUTPUTS,
        states=(_EXPECTED, WAKE, _SEED),
        behaviour=lambda: _Environment(
            SpaceWeather.from_bytes(space_weather) if space_weather else packaged_weather(),
            FieldModel.from_bytes(field_model) if field_model else igrf(),
            MeasuredAir.from_bytes(measured_air) if measured_air else None,
        ),
        watch=(Task("check_path", check.into(WAKE)),),
        fixed_period=False,
    )


def models_of(component: Component, parameters: Mapping[str, object]) -> Models:
    """Return what such an FMU computes with, given these parameters."""
    behaviour = component.behaviour and component.behaviour()
    assert isinstance(behaviour, _Environment)
    return behaviour.models({v.name: np.array(parameters.get(v.name, v.start)) for v in _SCALARS})


class _Environment(Player):
    """Plays a stretch until it ends, or until the satellite is far from its prediction."""

    def __init__(
        self, weather: SpaceWeather, field: FieldModel, measured: MeasuredAir | None
    ) -> None:
        super().__init__((*_OUTPUTS, _EXPECTED))
        self._data, self._key = (weather, field, measured), b""
        self.looping: Looping = interpreted

    def models(self, values: Values) -> Models:
        groups = EPOCH, SETTINGS, WIND
        (day, second), settings, wind = ([values[v.name].item() for v in each] for each in groups)
        return Models(Epoch(int(day), second), Settings(*settings), Wind(*wind), *self._data)

    def start(self, time: float, values: Values) -> None:
        values[_SEED.name][:] = first_seed(time, [x for v in START for x in values[v.name]])
        self._publish(0, values)

    def step(self, time: float, values: Values) -> None:
        stretch, expected = self._stretch_of(values), values[_EXPECTED.name]
        row = round((time - stretch.start_s) / values["period"].item()) + 1
        path, with_field = Path(*(values[port.name] for port in PATH)), values["with_field"].item()
        is_given = path_covers(path.interval.tolist(), time)
        if row >= len(stretch.rows) or (
            is_given and expected.any() and has_strayed(path, expected, with_field, time)
        ):
            state = np.concatenate(path.at(time)).tolist() if is_given else None
            values[_SEED.name][:], row = stretch.seed_from(row, time, state), 0
        self._publish(row, values)

    def _publish(self, row: int, values: Values) -> None:
        stretch = self._stretch_of(values)
        if row not in stretch.usable:
            raise RunError("the time is outside the measured density that this FMU carries")
        self.play(stretch.rows[row : stretch.usable.stop], values)

    def _stretch_of(self, values: Values) -> Stretch:
        """Return the stretch that the variables stand for. The host may have restored others."""
        period, seed = values["period"], values[_SEED.name]
        key = b"".join([period.data, seed.data, *(values[v.name].data for v in _SCALARS)])
        if key != self._key:
            self._stretch = Stretch(self.models(values), period.item(), seed, self.looping)
            self._key = key
        return self._stretch
