import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim import cli
from cosim.reports.charts.geometry import along_circles
from cosim.reports.charts.spectra import gravity_range_acceleration, range_spectra
from cosim.scenario.files import built_in_scenarios
from tests.cosim.reports.browser import look_at

MARKUP = '</script><img src=x onerror=alert(1)> "R&D" <b>{{ 7*7 }}</b>'
SPECTRA = {"residual_acceleration_spectrum", "angular_acceleration_spectrum"}
EVERY_RUN = {"residual_acceleration", "thrust", "events", "ground_track", *SPECTRA}
NGGM = EVERY_RUN | {"attitude_error_spectrum", "range_acceleration", "angular_bias_estimate"}
NGGM |= {"formation_error", "formation_command"}
EXPECTED = {
    "goce": ("10 min", EVERY_RUN),
    "goce-flown": ("10 min", EVERY_RUN - {"angular_acceleration_spectrum"}),
    "nggm-10-years": ("2 d", {"formation_error", "formation_command", "thrust", "ground_track"}),
}


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    settings = {
        "name": MARKUP,
        "verdict.settle": "1 h",
        # Well above the rounding of the two orbits, which adds some 17 nm/sqrt(Hz) to the range.
        "laser.noise": 200e-9,
        "fault": [{"kind": "outage", "target": "sat1.gnss", "start": 600, "duration": 20}],
        "requirement": [{"name": MARKUP, "signal": "sat1/net_thrust", "kind": "peak", "bound": 1}],
    }
    return cosim.run(
        "nggm-inline", duration="5 h", set=settings, out=tmp_path_factory.mktemp("run")
    )


def assert_drawn(folder, expected, every_size=True):
    seen = look_at(folder / "report.html", every_size)
    assert seen.complaints == []
    assert expected <= seen.marks.keys()
    assert all(seen.marks.values()), seen.marks
    assert (folder / "report.html").stat().st_size < 10e6
    return seen


def test_two_bodies_on_one_circle_have_no_range_acceleration():
    # Their distance is constant, so the centrifugal term must cancel the relative gravity.
    radius, rate, angles = 6.7e6, 1.15e-3, np.array([0.43, 0.40])
    outward = np.column_stack([np.cos(angles), np.sin(angles), [0, 0]])
    forward = np.cross([0, 0, 1], outward)
    states = radius * outward, radius * rate * forward, -radius * rate**2 * outward
    acceleration = gravity_range_acceleration(*(state[:1] - state[1:] for state in states))
    assert abs(acceleration[0]) < 1e-13  # each term is 0.27 m/s2


def test_the_laser_sees_gravity_below_the_field_s_cut_off_and_its_own_noise_above(result):
    spectra = range_spectra(result)

    def level(name, low, high):
        frequency, density = spectra[name].frequency, spectra[name].asd[:, 0]
        return np.sqrt(np.mean(density[(frequency > low) & (frequency < high)] ** 2))

    assert level("laser", 2e-3, 5e-3) == pytest.approx(level("gravity", 2e-3, 5e-3), rel=0.02)
    assert level("gravity", 2e-3, 5e-3) > 1000 * level("residual", 2e-3, 5e-3)
    # Degree 32 ends near 6 mHz, so whatever shows above it has leaked.
    assert level("gravity", 0.02, 0.03) < level("residual", 0.02, 0.03)
    # A second difference over 1 s has the gain 4 sin^2(pi f), on 200 nm/sqrt(Hz).
    assert level("laser", 0.19, 0.21) == pytest.approx(800e-9 * np.sin(np.pi * 0.2) ** 2, rel=0.15)


def test_the_plots_show_the_peak_and_the_bin_that_the_verdicts_name(result):
    charts = {chart.name: chart for chart in result.charts()}

    def drawn(chart, **match):
        traces = [
            t for t in charts[chart].traces if match.items() <= {k: t.get(k) for k in match}.items()
        ]
        return [np.concatenate([trace[axis] for trace in traces]) for axis in "xy"]

    # The first satellite's fault gives it panels of its own, above those of the second.
    seconds, shown = drawn("residual_acceleration", name="sat2", yaxis="y5")
    unit = charts["residual_acceleration"].layout["yaxis5"]["title"]["text"]
    peak = result.verdicts["sat2.linear_peak.y"]
    assert np.abs(shown[seconds >= 3600]).max() == pytest.approx(
        peak.value * {"µm/s²": 1e6, "nm/s²": 1e9}[unit], rel=1e-2
    )
    _, density = drawn("angular_acceleration_spectrum", name="sat1", yaxis="y3", mode="markers")
    assert density.max() == result.verdicts["sat1.angular_asd.yaw"].value


def test_arcs_between_sparse_rows_stay_within_half_a_degree_of_the_track(result):
    truth = result["orbit1/position"]
    sparse = (result.signal(f"orbit1/{port}", every=1200) for port in ("position", "velocity"))
    arcs = along_circles(*sparse, truth.time)
    tangents = np.linalg.norm(np.cross(arcs, truth.values), axis=1) / (arcs * truth.values).sum(
        axis=1
    )
    assert 0 < np.degrees(np.abs(tangents).max()) < 0.5


def test_a_result_offers_the_report_s_plots(result):
    figures = result.plot()
    assert figures.keys() >= NGGM
    assert figures["thrust"].layout.yaxis.title.text == "mN"


def test_markup_in_a_name_is_shown_as_text(result):
    seen = assert_drawn(result.folder, NGGM, every_size=False)
    assert seen.text.startswith(MARKUP)
    assert f"{MARKUP}\tpass" in seen.text


def test_report_remakes_the_same_page_in_a_moved_folder(result, tmp_path):
    moved = Path(shutil.copytree(result.folder, tmp_path / "moved"))
    (moved / "report.html").unlink()
    assert cli.main(["report", str(moved)]) == 0
    assert (moved / "report.html").read_bytes() == (result.folder / "report.html").read_bytes()


@pytest.mark.parametrize("name", ["summary.json", "campaign.json", "comparison.json"])
def test_report_refuses_newer_and_damaged_results(name, tmp_path, capsys):
    (tmp_path / "runs.csv").write_text("run\n1")
    for text, cause in [
        (json.dumps({"format_version": 99}), "format_version 99, which is newer"),
        (json.dumps({"format_version": 1}), "cannot be read"),
        ("{", "cannot be read"),
    ]:
        (tmp_path / name).write_text(text)
        assert cli.main(["report", str(tmp_path)]) == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "report.html").exists()


def test_a_run_of_one_tick_has_a_report(tmp_path):
    cosim.run("nggm-inline", duration="0.1 s", out=tmp_path)
    assert "undecided" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_the_browser_check_notices_requests_errors_and_empty_plots(tmp_path):
    page = '<body data-drawn><div class="chart" data-name="a">.</div><script src="no.js"></script>'
    (tmp_path / "report.html").write_text(page + "<script>undefinedName()</script>")
    seen = look_at(tmp_path / "report.html", every_size=False)
    assert seen.marks == {"a": 0}
    assert {complaint.split()[0] for complaint in seen.complaints} == {
        "request",
        "console:",
        "exception:",
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", built_in_scenarios())
def test_the_report_of_each_built_in_scenario_draws(name, tmp_path):
    duration, expected = EXPECTED.get(name, ("10 min", NGGM))
    cosim.run(name, duration=duration, out=tmp_path)
    assert_drawn(tmp_path, expected, every_size=name in ("nggm-2032", "nggm-10-years"))


@pytest.mark.slow
def test_the_report_of_a_campaign_draws(tmp_path):
    spread = 'dispersion.accelerometer.linear_bias={distribution = "normal", sigma = 2e-7}'
    settings = [spread, "verdict.settle=10min", f"name={MARKUP}"]
    options = ["--runs=12", "--workers=1", "--duration=15min", f"--out={tmp_path / 'out'}"]
    cli.main(["campaign", "nggm-inline", *options, *(f"--set={s}" for s in settings)])
    seen = assert_drawn(tmp_path / "out", {"spread", "distributions", "drivers"})
    assert seen.text.startswith(MARKUP)


@pytest.mark.slow
def test_the_report_of_a_comparison_overlays_the_controllers(tmp_path):
    options = ["--duration=10min", f"--set=name={MARKUP}", f"--out={tmp_path / 'out'}"]
    assert cli.main(["compare", "goce", *options, "--no-strict"]) == 0
    seen = assert_drawn(tmp_path / "out", SPECTRA | {"thrust"})
    assert seen.text.startswith(MARKUP)
    assert seen.marks["residual_acceleration_spectrum"] >= 9
    assert "\temc\tmpc\thinf" in seen.text
