"""The plugin as a user's suite meets it, and its assertions on a short real run."""

import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import cosim
from cosim.testing import SharedRuns
from fmus.toolchain.cache import cache_root
from tests.cosim import toy_mission

pytest_plugins = ["pytester"]

DRAGGED = {"gnc.drag_free": False, "environment.f107": 250}
SHORT = {"duration": "10 min", "set": DRAGGED | {"verdict.settle": "5 min"}}

SUITE = f"""
import pytest

@pytest.fixture(scope="module")
def run(dragfree_run):
    return dragfree_run("nggm-inline", **{SHORT})

def test_fails(run):
    run.assert_passes("sat1.linear_peak.x")

def test_undecided(run):
    run.assert_passes("sat1.linear_asd")

def test_holds(run):
    run.assert_peak("sat1/thrust", "1 N")

def test_same_run_in_other_words(dragfree_run):
    settings = {DRAGGED} | {{"verdict.settle": 300, "duration": 600}}
    dragfree_run("nggm-inline", seed=1, set=settings).assert_fails()

def test_another_run(dragfree_run):
    assert dragfree_run("nggm-inline", duration=1).summary["simulated_s"] == 1
"""


@pytest.fixture
def users_project(request, monkeypatch):
    # pytester moves the home folder, and the build cache would go with it.
    monkeypatch.setenv("DRAGFREE_CACHE", str(cache_root()))
    return request.getfixturevalue("pytester")


@pytest.fixture(scope="module")
def run(dragfree_run):
    return dragfree_run("nggm-inline", **SHORT)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param([], id="one process", marks=pytest.mark.slow),
        pytest.param(["-n", "2"], id="xdist"),
    ],
)
def test_a_users_suite_shares_runs_explains_failures_and_fills_junit(users_project, run, options):
    users_project.makepyfile(test_design=SUITE)
    users_project.makeconftest(
        """
        import pytest
        from cosim.testing import runs

        @pytest.fixture(scope="session", autouse=True)
        def count_flights():
            fly = runs.run
            def counted(*arguments, **options):
                with open("flights", "a") as log:
                    log.write("x")
                return fly(*arguments, **options)
            runs.run = counted
        """
    )
    keep = [] if options else ["--dragfree-out=kept"]
    outcome = users_project.runpytest_subprocess("--junitxml=junit.xml", *options, *keep)
    outcome.assert_outcomes(passed=3, failed=2)
    assert (users_project.path / "flights").read_text() == "xx"
    assert len(list(users_project.path.glob("kept/*/*/signals.h5"))) == (2 if keep else 0)

    cases = {
        c.get("name"): c
        for c in ElementTree.parse(users_project.path / "junit.xml").iter("testcase")
    }
    facts = {
        name: {p.get("name"): p.get("value") for p in c.iter("property")}
        for name, c in cases.items()
    }
    peak = run.verdicts["sat1.linear_peak.x"]
    assert float(facts["test_fails"]["sat1.linear_peak.x.value"]) == pytest.approx(
        peak.value, rel=1e-5
    )
    assert facts["test_undecided"]["sat1.linear_asd.z.verdict"] == "undecided"
    assert facts["test_holds"]["sat1/thrust.peak.bound"] == "1"
    folder = facts["test_holds"]["dragfree.folder"]
    assert cosim.load(folder).verdicts == run.verdicts
    message = cases["test_fails"].find("failure").get("message")
    for part in (f"{peak.value:.3g}", "1e-06 m/s2", f"at {peak.worst_time_s:g} s", folder):
        assert part in message
    assert "needs a run of 55300 s" in cases["test_undecided"].find("failure").get("message")


def test_a_suite_that_does_not_use_it_imports_nothing_heavy():
    code = (
        "import sys, pytest; before = set(sys.modules); import cosim.testing.plugin; "
        "print(*sorted(set(sys.modules) - before))"
    )
    added = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert added.stdout.split() == [
        "cosim",
        "cosim.testing",
        "cosim.testing.plugin",
        "lazy_loader",
        "orbit",
        "orbit.errors",
    ]


def test_a_name_that_matches_nothing_does_not_pass(run):
    with pytest.raises(AssertionError, match=r"No requirement matches.*sat1\.linear_peak"):
        run.assert_passes("sat1.linaer_peak")


def test_undecided_is_neither_a_pass_nor_a_failure(run):
    with pytest.raises(AssertionError, match="6 of 6 requirements did not pass"):
        run.assert_passes("sat?.linear_asd")
    with pytest.raises(AssertionError, match=r'in "sat1\.linear_asd" failed'):
        run.assert_fails("sat1.linear_peak", "sat1.linear_asd")


def test_a_peak_that_the_block_means_hide_is_found(run):
    name = "sat1/angular_acceleration"
    recorded = np.abs(run.signal(name, start=300)[:, 1]).max()
    true_peak = run.verdicts["sat1.angular_peak.pitch"].value
    assert recorded < 0.999 * true_peak
    run.assert_peak(f"{name}[2]", true_peak)
    with pytest.raises(
        AssertionError, match=rf"\[2\].peak: fail, {true_peak:.6g} against .* between"
    ):
        run.assert_peak(f"{name}[2]", 0.9995 * true_peak)


def test_bounds_and_windows_apply_to_the_chosen_element(run):
    north = run.signal("orbit1/position", 60, 120)[:, 2]
    window = {"start": "1 min", "end": "2 min"}
    run.assert_between("orbit1/position[3]", north.min(), north.max(), **window)
    with pytest.raises(AssertionError, match=r"minimum: fail.* m at 60 s"):
        run.assert_between("orbit1/position[3]", north.min() + 1, "7000 km", **window)
    with pytest.raises(AssertionError, match=r"maximum: fail.* m at 120 s"):
        run.assert_between("orbit1/position[3]", 0, north.max() - 1, **window)
    rms = np.sqrt(np.mean(north**2))
    run.assert_rms("orbit1/position[3]", rms + 1, **window)
    with pytest.raises(AssertionError, match=r"rms: fail.* from 60 to 120 s"):
        run.assert_rms("orbit1/position[3]", rms - 1, **window)


@pytest.mark.parametrize("window", [{"start": "1 h"}, {"end": "11 min"}, {"start": 9, "end": 3}])
def test_a_window_that_was_not_flown_does_not_pass(run, window):
    with pytest.raises(AssertionError, match="undecided"):
        run.assert_peak("sat1/thrust", "1 N", **window)


@pytest.mark.parametrize(
    ("signal", "bound", "message"),
    [
        ("sat1/thrust[0]", 1, r"count from \[1\] to \[8\]"),
        ("sat1/thurst", 1, "no signal"),
        ("gnc1/thrust_command[1]", 1, "not recorded"),
        ("sat1/thrust", "1 m", "1 m"),
    ],
)
def test_a_wrong_signal_or_unit_is_refused(run, signal, bound, message):
    with pytest.raises(cosim.InputError, match=message):
        run.assert_peak(signal, bound)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Ten minutes of signals in closed form, stored as means of 5 s."""
    (tmp_path / "toy.toml").write_text(toy_mission.install(monkeypatch))
    return SharedRuns(tmp_path, lambda *_: None)(tmp_path / "toy.toml", set={"record.step": 5})


def test_a_spectrum_is_held_to_noise_of_known_density(toy):
    name, density, band = "sat1/residual_acceleration.x", toy_mission.DENSITY, (1, "5 Hz")
    toy.assert_spectrum(name, 1.5 * density, band)
    with pytest.raises(AssertionError, match=r"fail, .* m/s2/sqrt\(Hz\) at .* mHz"):
        toy.assert_spectrum(name, 0.7 * density, band)
    with pytest.raises(AssertionError, match=r"undecided.*scatter"):
        toy.assert_spectrum(name, 1.1 * density, band)
    with pytest.raises(AssertionError, match=r"undecided.*needs a run of 55100 s"):
        toy.assert_spectrum(name, 1.0, (1e-3, 0.1))
    with pytest.raises(cosim.InputError, match="5 Hz or below"):
        toy.assert_spectrum(name, 1.0, (1, 6))


def test_an_rms_is_that_of_the_signal_and_not_of_its_means(toy, monkeypatch):
    name, true = "sat1/residual_acceleration", toy_mission.DENSITY * 5**0.5
    assert toy[name].values.std() < 0.2 * true
    toy.assert_rms(name, 1.05 * true)
    with pytest.raises(AssertionError, match="rms: fail"):
        toy.assert_rms(name, 0.95 * true)
    monkeypatch.setattr("cosim.testing.runs.MOST_VALUES", 1000)
    with pytest.raises(AssertionError, match=r"undecided.*too long"):
        toy.assert_rms(name, 1.05 * true)


def test_a_sampled_signal_is_judged_between_its_samples(toy):
    # The first element is the time.
    toy.assert_between("sat1/position[1]", 100.99, 104.01, start=101, end=104)
    with pytest.raises(AssertionError, match=r"peak: fail, 109 against 107 m at 109 s"):
        toy.assert_peak("sat1/position[1]", 107, start=100, end=109)


def test_a_changed_file_is_flown_again_and_a_killed_run_is_redone(tmp_path):
    runs, weather = SharedRuns(tmp_path / "runs", lambda *_: None), tmp_path / "sw.csv"

    def density(flux):
        days = "".join(f"2022-09-{day},9,{flux},{flux}\n" for day in (19, 20))
        weather.write_text("DATE,AP_AVG,F10.7_OBS,F10.7_OBS_CENTER81\n" + days)
        run = runs("nggm-inline", duration=20, set={"environment.space_weather": str(weather)})
        return run.folder, run["environment1/density"][0]

    folder, quiet = density(80)
    assert density(200)[1] > 2 * quiet
    (folder / "summary.json").unlink()
    assert density(80) == (folder, quiet)


def test_a_broken_run_raises_for_every_test_that_shares_it(dragfree_run):
    falling = {"orbit.altitude": "150 km", "gnc.drag_free": False, "spacecraft.mass": "50 kg"}
    for _ in range(2):
        with pytest.raises(cosim.RunError, match=r"(?s)\d s.*signals so far are in"):
            dragfree_run("nggm-inline", duration="6 h", set=falling)


@pytest.mark.slow
def test_the_example_suite_passes(users_project):
    example = Path(__file__).parents[3] / "examples" / "ci_suite"
    shutil.copytree(example, users_project.path / "suite")
    users_project.runpytest_subprocess("suite").assert_outcomes(passed=6)


def test_a_short_window_does_not_hide_a_peak_either(run):
    name, peak = "sat1/angular_acceleration.pitch", run.verdicts["sat1.angular_peak.pitch"]
    window = {"start": peak.worst_time_s // 1, "end": peak.worst_time_s // 1 + 1}
    with pytest.raises(AssertionError, match="peak: fail"):
        run.assert_peak(name, 0.9995 * peak.value, **window)
    run.assert_between(name, None, peak.value, **window)


def test_a_strict_run_fails_its_test_unless_all_pass(dragfree_run, tmp_path):
    with pytest.raises(AssertionError, match="requirements did not pass"):
        dragfree_run("nggm-inline", **SHORT, strict=True)
    strictly = SharedRuns(tmp_path, lambda *_: None, strict=True)
    with pytest.raises(AssertionError, match="the run is too short"):
        strictly("nggm-inline", duration=1)
    assert strictly("nggm-inline", duration=1, strict=False).verdict == "undecided"


def test_the_strict_flag_reaches_the_fixture(users_project):
    users_project.makepyfile("def test_it(dragfree_run): dragfree_run('nggm-inline', duration=1)")
    users_project.runpytest_inprocess("--dragfree-strict").assert_outcomes(failed=1)


def test_the_fixture_flies_a_replaced_unit_again_once_its_file_changes(dragfree_run, tmp_path):
    for thrust_n in (2e-4, 3e-4):
        (tmp_path / "steady.py").write_text(
            "from fmus import Controller\n"
            "class Steady(Controller):\n"
            "    def step(self, time, inputs):\n"
            f"        return {{'thrust_command': [{thrust_n}] * 8}}\n"
        )
        run = dragfree_run("nggm-inline", duration=5, replace={"gnc1": tmp_path / "steady.py"})
        assert run["sat1/thrust"].values[-1] == pytest.approx([thrust_n] * 8, rel=0.1)
