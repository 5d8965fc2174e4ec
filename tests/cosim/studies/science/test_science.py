"""From a scenario to the geoid: the errors as signals, the figure, the budget and the recovery."""

import json

import numpy as np
import pytest

import cosim
from cosim.cli import main
from cosim.geoid import recovery
from cosim.geoid.pairs import SOURCES, pair_of
from cosim.planning.planner import load_scenario
from cosim.planning.world import world
from cosim.studies.science import fly
from fmus.toolchain.native.loops import compiled
from orbit.gravity.field import egm2008, read_gravity
from orbit.motion.integrator import Coast
from orbit.time.timescales import Epoch
from tests.cosim.reports.browser import look_at

SHORT = {"duration": 26_000, "verdict.settle": 6000}
CLEAN = {
    **dict.fromkeys((*SOURCES, "accelerometer.drift", "turbulence.density"), 0),
    "turbulence.wind": [0, 0],
}
"""No source of error. The ripple of the thrust is one, so the air is calm."""


def science(folder, *scenarios, **options):
    return cosim.science(*scenarios or ["nggm-inline"], out=folder, report=False, **options)


def flown(folder, settings, *signals):
    ticks = {"record.step": 0.1, "record.signals": list(signals)}
    run = cosim.run("nggm-inline", duration=6000, set=settings | ticks, out=folder, report=False)
    return [run.signal(name, 4000).values for name in signals]


def test_a_laser_without_noise_reads_the_true_distance(tmp_path):
    quiet = {"laser.noise": 0, "laser.tilt_to_length": 0}
    run = cosim.run("nggm-inline", duration=3000, set=quiet, out=tmp_path, report=False)
    leader, trailer = (run.signal(f"orbit{n}/position").values for n in (1, 2))
    for name in ("sat1/laser_range", "sat2/laser_range"):
        error = run.signal(name).values.ravel() - np.linalg.norm(leader - trailer, axis=1)
        # A position rounds to 0.9 nm. The first second's path knows only J2.
        assert np.sqrt(np.mean(error[2:] ** 2)) < 0.5e-9


def test_the_couplings_follow_their_formulas(tmp_path):
    settings = CLEAN | {"laser.tilt_to_length": "5 mm/rad", "accelerometer.quadratic": 1000}
    names = "sat1/range_error", "sat1/attitude_error", "sat2/attitude_error"
    names += "sat1/accelerometer_quadratic", "sat1/residual_acceleration"
    error, own, partner, quadratic, true = flown(tmp_path, settings, *names)
    # The partner's attitude is a tick old. The range rounds to 0.03 nm.
    tilts = (own[10::10] + partner[9:-1:10])[:, 1:].sum(axis=1)
    assert np.std(tilts) * 5e-3 > 1e-9
    np.testing.assert_allclose(error[10::10].ravel(), 5e-3 * tilts, rtol=0, atol=5e-11)
    np.testing.assert_allclose(quadratic.mean(axis=0), 1000 * np.mean(true**2, axis=0), rtol=0.01)


@pytest.mark.parametrize(("drag_free", "most"), [(False, 3e-4), (True, 8e-4)])
def test_turbulence_aliases_only_through_the_ripple_of_the_thrust(tmp_path, drag_free, most):
    # Held for a tick, the drag would leave 2e-3 s times its rate, whatever the thrusters do.
    settings = CLEAN | {"turbulence.density": 0.41, "gnc.drag_free": drag_free}
    names = "accelerometer_linear", "residual_acceleration", "drag_acceleration"
    names += ("accelerometer_error",)
    series = [x[:, 0] for x in flown(tmp_path, settings, *(f"sat1/{name}" for name in names))]
    window = np.blackman(600) / np.blackman(600).sum()
    reading, true, drag, stated = (np.convolve(x, window, "valid") for x in series)
    # A filter of 3 Hz and 0.7 delays by 74 ms, and a tick's mean is 50 ms late itself.
    error = reading - true + (1.4 / (6 * np.pi) - 0.05) * np.gradient(true, 0.1)
    size = np.std(np.gradient(drag, 0.1))
    assert np.std(error) < most * size
    assert np.std(error - stated) < 3e-4 * size


@pytest.mark.parametrize(
    ("source", "value", "raw"),
    [
        ("laser.noise", 2e-6, False),
        ("accelerometer.linear_noise", 1e-10, False),
        ("accelerometer.scale_error", 0.2, True),
        ("accelerometer.quadratic", 1e4, False),
        ("laser.tilt_to_length", "1 m/rad", False),
    ],
)
def test_with_one_source_alone_the_total_is_its_line(tmp_path, source, value, raw):
    # The quadratic term needs an acceleration to square. Raw, the delay would be a second source.
    settings = SHORT | CLEAN | {source: value, "gnc.drag_free": "quadratic" not in source}
    found = science(tmp_path, set=settings, degree=20, raw=raw).summary
    np.testing.assert_allclose(found["sources"][source], found["geoid_error_m"], rtol=0.02)


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    folder = tmp_path_factory.mktemp("science")
    assert main(["science", "nggm-inline", "--out", str(folder)]) == 0
    return cosim.load(folder)


def test_the_budget_adds_up_and_says_what_it_is(usual):
    found = json.loads((usual.folder / "science.json").read_text())
    assert (found["format_version"], found["days"], found["calibration"]) == (2, 30, "fitted")
    assert found["degree"] == list(range(2, 61))
    assert found["cumulative_m"] == pytest.approx(np.linalg.norm(found["geoid_error_m"]))
    summed = np.linalg.norm(list(found["sources"].values()), axis=0)
    np.testing.assert_allclose(summed, found["geoid_error_m"], rtol=0.05)
    assert found["resolution_m"] == pytest.approx(20_037e3 / found["crossing_degree"], rel=1e-3)
    assert list(usual.to_pandas()) == [*SOURCES, "total"]
    assert "lower bound" in " ".join(repr(usual).split())


def test_a_runs_figure_is_the_budgets_sum_and_shows_a_poor_laser(usual, tmp_path):
    runs = [
        cosim.run("nggm-inline", set=settings, out=tmp_path / str(k), report=False)
        for k, settings in enumerate([{}, SHORT | {"laser.noise": 1e-3}])
    ]
    good, poor = (run.figures["science.geoid_error"].value for run in runs)
    # The figure takes the calibration as exact, so it lacks what the command's fit leaves.
    left = np.linalg.norm(usual.summary["sources"]["accelerometer.scale_error"])
    assert np.hypot(good, left) == pytest.approx(usual.summary["cumulative_m"], rel=0.05)
    assert poor > 1000 * good
    compared = cosim.compare(*runs, out=tmp_path / "both").figures
    assert [each["science.geoid_error"] for each in compared.values()] == [good, poor]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"duration": 10}, "20000 s after settling"),
        (SHORT | {"orbit.inclination": "65 deg"}, "gaps at the poles"),
        (SHORT | {"orbit.altitude": "353 km"}, "repeats too soon"),
    ],
)
def test_a_figure_that_cannot_be_had_has_no_value(tmp_path, settings, reason):
    run = cosim.run("nggm-inline", set=settings, out=tmp_path, report=False)
    assert run.figures["science.geoid_error"].value is None
    assert reason in run.figures["science.geoid_error"].description


def test_without_drag_free_control_the_calibration_decides(tmp_path):
    settings = SHORT | {"gnc.drag_free": False}
    fitted, raw = (science(tmp_path / str(r), set=settings, raw=r).summary for r in (False, True))
    assert raw["calibration"] == "raw"
    assert raw["cumulative_m"] > 300 * fitted["cumulative_m"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("nggm-pendulum", "swings 14 deg"),
        ("goce", "one satellite"),
        ("nggm-10-years", 'fidelity = "full"'),
        ("nggm-2032", "25 deg around each pole"),
        ("nggm-inline --days 3 --solve", r"too far apart for degree 60.\nFix: take 7 d"),
        ("nggm-inline --days 7", "lower the degree to 34, or use --solve"),
        ("nggm-inline --set orbit.altitude=353km", "too far apart"),
        ("nggm-inline --degree 181", "from 2 to 180"),
        ("nggm-inline --degree 91 --solve", "from 2 to 90"),
        ("nggm-inline --degree 1", "from 2 to 180"),
        ("nggm-inline --days nan", "above 0"),
        ("nggm-inline --days 101 --solve", "up to 100"),
        ("nggm-inline --set duration=6h", "at least 40000 s"),
        ("nggm-inline --level-1b --set epoch=2022-09-20T00:00:00.5", "whole second"),
    ],
)
@pytest.mark.filterwarnings("ignore:The Earth-orientation data end")
def test_what_cannot_be_solved_is_refused_before_any_flight(tmp_path, capsys, words, cause):
    assert main(["science", *words.split(), "--out", str(tmp_path / "out")]) == 2
    said = capsys.readouterr().err
    assert cause.replace(r"\n", "\n") in said
    assert "Flying" not in said
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_a_sweep_and_a_campaign_show_the_figure(tmp_path):
    options = {"set": SHORT, "workers": 1}
    sweep = cosim.sweep(
        "nggm-inline", vary={"laser.noise": [2e-8, 2e-5]}, out=tmp_path / "a", **options
    )
    good, poor = (run.figures["science.geoid_error"] for run in sweep.runs)
    assert poor > 30 * good
    assert f"{good:.3g}" in repr(sweep)
    assert "science.geoid_error" in repr(
        cosim.campaign("nggm-inline", runs=2, out=tmp_path / "b", **options)
    )


@pytest.mark.slow
def test_without_noise_the_flown_field_comes_back_from_a_sphere():
    noises = "accelerometer.angular_noise", "thrusters.noise", "tilt_sensor.noise"
    settings = CLEAN | dict.fromkeys(noises, 0) | {"accelerometer.scale_error": 0.01}
    settings |= {"duration": "4 d", "environment.gravity_degree": 12, "environment.tides": True}
    scenario = load_scenario("nggm-inline", settings | {"environment.gravity_step": 6})
    around = world(scenario, 2)
    true, pair = (
        Coast(around.field, around.epoch, True, True, compiled),
        pair_of(around.states, around.references),
    )
    observed = recovery.observe(fly(scenario), pair, true, egm2008(1), 12, raw=False)

    found = recovery.recover([observed], egm2008(1), 12).field

    errors = np.hypot(found.cosine - true.field.cosine, found.sine - true.field.sine)
    assert found.radius * np.linalg.norm(errors, axis=1)[5:].max() < 0.1e-6


@pytest.mark.slow
def test_on_sparse_tracks_a_solution_gives_the_budget_its_size(tmp_path):
    found = science(tmp_path, degree=26, days=3, solve=True).summary
    np.testing.assert_allclose(found["geoid_error_m"], found["formal_error_m"], rtol=1e-12)
    assert found["outlook_error_m"] == found["geoid_error_m"]
    assert found["error_over_variance"] == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_a_solution_that_is_stopped_at_its_budget_leaves_the_folder_free(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("cosim.studies.science._budget", stop)
    with pytest.raises(KeyboardInterrupt):
        science(tmp_path, degree=4, days=1, solve=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_two_pairs_are_solved_with_the_errors_that_are_predicted(tmp_path):
    inclined = tmp_path / "inclined.toml"
    inclined.write_text('base = "nggm-inline"\nname = "<i>low</i>"\norbit.inclination = "65 deg"\n')
    result = cosim.science(
        "nggm-inline", inclined, degree=20, days=6, solve=True, out=tmp_path / "a"
    )
    found = result.summary
    # Both rest on spectra that are estimated from six days, and so scatter from degree to degree.
    ratios = np.divide(found["formal_error_m"], found["geoid_error_m"])
    assert np.sqrt(np.mean(np.log(ratios) ** 2)) < 0.1
    assert np.median(ratios) == pytest.approx(1, abs=0.06)
    assert found["error_over_variance"] == pytest.approx(
        1, abs=0.2
    )  # 437 unknowns scatter it by 7 %.

    field = read_gravity(result.folder / "recovered.gfc", 20, Epoch.parse("2022-09-20"))
    errors = np.hypot(field.cosine - egm2008(20).cosine, field.sine - egm2008(20).sine)
    by_degree = field.radius * np.linalg.norm(errors, axis=1)[2:]
    np.testing.assert_allclose(by_degree, found["solved_error_m"], rtol=1e-4)
    assert load_scenario(result.folder / "second-pair" / "scenario.toml").name == "<i>low</i>"

    seen = look_at(result.folder / "report.html")
    assert not seen.complaints
    assert all(seen.marks[name] >= 5 for name in ("degrees", "orders", "spectra_1", "spectra_2"))
    assert "<i>low</i> flew" in seen.text
    assert "lower bound" in seen.text
