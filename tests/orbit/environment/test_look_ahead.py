"""The join between two stretches of the surroundings."""

import numpy as np

from orbit.environment.atmosphere import Wind
from orbit.environment.geomagnetism import igrf
from orbit.environment.look_ahead import Stretch, first_seed
from orbit.environment.space_weather import packaged_weather
from orbit.environment.surroundings import Models, Settings
from orbit.maths.loops import interpreted
from orbit.time.timescales import Epoch

DENSITY = -11
"""Its place in a row, before air velocity, field, sunlight and the expected position."""


def test_a_join_after_three_days_does_not_amplify_a_gap_in_slope():
    settings = Settings(with_field=0, with_sunlight=0, node_spacing=240, horizon=3 * 86400)
    models = Models(Epoch.parse("2022-09-20"), settings, Wind(), packaged_weather(), igrf(), None)
    state = [6723137.0, 0, 0, 0, 134.4, 7698.7]
    alone = Stretch(models, 240.0, first_seed(0.0, state), interpreted)
    # The last stretch lasted three days, and ended with a slope of 0.1 % a period more.
    seed = alone.seed_from(0, -240.0, None)
    seed[8] = 3 * 86400 / 240
    seed[20] += 1e-3
    joined = Stretch(models, 240.0, seed, interpreted)
    assert 1e-12 < alone.rows[0, DENSITY] < 1e-10
    assert 1e-4 < np.abs(joined.rows[:, DENSITY] / alone.rows[:, DENSITY] - 1).max() < 5e-3
