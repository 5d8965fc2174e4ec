"""From the keys of optional hardware to the plant's build and parameters."""

import warnings

import numpy as np
import pytest

from cosim import DataWarning, InputError
from cosim.planning.planner import load_scenario, plan
from fmus.toolchain.layout import flatten

CURVE = [[1e-3, 1e-5], [0.1, 1e-6]]
MODE = {"frequency": 2, "angular_coupling": [3, 0, 0]}
SLOSH = {"frequency": 0.02, "mass": 16, "position": [0.5, 0, 0]}


def member(name="sat1", base="nggm-inline", **settings):
    members = plan(load_scenario(base, settings)).system.members
    return next(each for each in members if each.name == name)


def test_an_inertia_matrix_reaches_the_plant_and_the_flight_software():
    matrix = [[220, 5, -8], [5, 800, 3], [-8, 3, 910]]
    for name, written in (("sat1", matrix), ("gnc2", str(matrix)), ("sat2", np.array(matrix))):
        parameters = member(name, **{"spacecraft.inertia": written}).parameters
        assert parameters["spacecraft.inertia"] == (220, 800, 910)
        assert parameters["spacecraft.inertia_products"] == (5, -8, 3)


@pytest.mark.parametrize("base", ["nggm-inline", "goce"])
def test_all_that_the_flight_software_is_told_of_the_hardware_has_a_key_for_its_error(base):
    keys, told = load_scenario(base).declared, flatten(member("gnc1", base).model.parameters)
    of_the_plant = {variable.name for variable in flatten(member("sat1", base).model.parameters)}
    shared = {variable.name for variable in told if "." in variable.name} & of_the_plant
    others = {
        "thrusters.positions": "thrusters.position_error",
        "thrusters.directions": "thrusters.misalignment",
    }
    assert len(shared) >= 8
    assert [name for name in shared if others.get(name, f"{name}_error") not in keys] == []


def test_slosh_is_a_mass_on_a_spring_along_each_axis():
    coupling = member(flexible_mode=[MODE], slosh=[SLOSH]).parameters["modes.coupling"]
    expected = [[0, 0, 0, 3, 0, 0], [4, 0, 0, 0, 0, 0], [0, 4, 0, 0, 0, 2], [0, 0, 4, 0, -2, 0]]
    assert np.reshape(coupling, (4, 6)).tolist() == expected


def test_values_change_no_build_and_unused_hardware_is_not_built(tmp_path):
    def model(size, curve):
        (tmp_path / "p.csv").write_text(f"area_m2,normal_x,normal_y,normal_z\n{size},1,0,0\n")
        settings = {"spacecraft.panels": tmp_path / "p.csv", "accelerometer.offset": [size, 0, 0]}
        modes = [MODE | {"frequency": size}]
        return member(**settings, **{"thrusters.noise_curve": curve}, flexible_mode=modes).model

    assert model(1, CURVE) is model(2, [[[1e-4, 1e-4], [0.01, 1e-6], [1, 2e-6]]] * 7 + [CURVE])
    added = {task.name for task in model(1, CURVE).tasks} - {
        task.name for task in member().model.tasks
    }
    assert added == {"load_panels", "thrusters_noise_curve"}


def test_a_curve_silences_its_formula_and_each_axis_may_have_its_own():
    louder = [[f, 3 * value] for f, value in CURVE]
    parameters = member(**{"tilt_sensor.noise_curve": [CURVE, louder]}).parameters
    assert parameters["tilt_sensor.noise"] == 0
    pitch, yaw = parameters["tilt_sensor_noise_curve.gain"]
    assert yaw / pitch == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        (
            {
                "laser.noise_curve": [
                    [f, 1 + 9 * (k % 2)] for k, f in enumerate(np.geomspace(1e-3, 0.1, 30))
                ]
            },
            "laser.noise_curve: the flown noise parts from the curve",
        ),
        (
            {"thrusters.noise_curve": CURVE, "thrusters.noise": 2e-6},
            "no effect beside .*: thrusters.noise",
        ),
        ({"spacecraft.accommodation": 0.8}, "no effect without spacecraft.panels"),
        ({"fidelity": "mission", "slosh": [SLOSH]}, 'no effect at fidelity "mission": slosh$'),
    ],
)
def test_what_will_not_be_flown_as_written_is_warned_of(settings, said):
    with pytest.warns(DataWarning, match=said):
        member(**settings)


@pytest.mark.parametrize("fidelity", ["full", "mission"])
def test_the_built_in_plans_without_a_warning(fidelity):
    with warnings.catch_warnings(action="error"):
        assert len(member(base="nggm-2032", fidelity=fidelity).parameters["panels.area"]) == 6


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"spacecraft.inertia_products": [500, 0, 0]}, "inertia_products .* not positive definite"),
        ({"spacecraft.inertia": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "not positive definite"),
        (
            {"spacecraft.inertia_products_error": [0, 0, 900]},
            "products_error .* not positive definite",
        ),
        ({"spacecraft.inertia": [[9, 1, 0], [2, 9, 0], [0, 0, 9]]}, "entry xy is 1 but yx 2"),
        ({"spacecraft.inertia": [[9, 1, 0], [1, 9], [0, 0, 9]]}, "not a 3 x 3 matrix"),
        (
            {"spacecraft.inertia": np.eye(3), "spacecraft.inertia_products": [0, 0, 0]},
            "given twice",
        ),
        ({"spacecraft.propellant": 1000}, "spacecraft.propellant is 1000 kg"),
        ({"thrusters.noise_curve": [[0.1, 1e-6]]}, "thrusters.noise_curve .* 2 to"),
        ({"thrusters.noise_curve": [CURVE] * 3}, "3 curves for 8 thrusters"),
        ({"flexible_mode": [{"frequency": 1}]}, "flexible_mode.1 is coupled to nothing"),
        (
            {"flexible_mode": [MODE, MODE | {"angular_coupling": [14.7, 0, 0]}]},
            "flexible_mode.2 moves more",
        ),
        ({"flexible_mode": [MODE | {"linear_coupling": [1, 2]}]}, "linear_coupling .* list of 3"),
        ({"slosh": [SLOSH] * 6}, "slosh.6 brings the modes to more than 16"),
    ],
)
@pytest.mark.filterwarnings("ignore:No body has")
def test_bad_hardware_is_refused_with_its_key_and_a_fix(settings, said):
    with pytest.raises(InputError, match=said + r"(?s:.*)Fix: "):
        member(**settings)
