"""What a reviewer reads from a page must be what was flown."""

import re

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.reports.charts.timelines import extremes_of
from cosim.reports.labels import anchor
from cosim.reports.sources import Source
from orbit.errors import DataWarning
from tests.cosim import toy_mission
from tests.cosim.reports.browser import flaws_on_a_phone, flaws_on_paper, look_at, opened

TWELVE = "examples/twelve-thrusters.toml"
FAULT_S = 7013


@pytest.fixture(scope="module")
def fly(tmp_path_factory, pytestconfig):
    def flown(scenario, duration, **settings):
        scenario = pytestconfig.rootpath / scenario if scenario == TWELVE else scenario
        settings = {"verdict.settle": duration / 2, **settings}
        return cosim.run(
            scenario, duration=duration, set=settings, out=tmp_path_factory.mktemp("r")
        )

    return flown


@pytest.fixture(scope="module")
def failed(fly):
    fault = {"kind": "off", "target": "sat1.thruster1", "start": FAULT_S}
    broken = {"name": "gentle", "signal": "sat1/net_thrust", "kind": "peak", "bound": 1e-6}
    return fly(TWELVE, 10_000, fault=[fault], requirement=[broken])


@pytest.fixture(scope="module")
def healthy(fly):
    return fly(TWELVE, 10_000)


def chart_of(result, name):
    return next(chart for chart in result.charts() if chart.name == name)


def names_by_panel(chart):
    panels = {}
    for trace in chart.traces:
        panels.setdefault(trace["yaxis"], set()).add(trace["name"])
    return panels


def markup_of(result):
    return (result.folder / "report.html").read_text("utf-8").partition("</main>")[0]


def test_each_of_twelve_thrusters_has_its_own_colour(failed):
    traces = [t for t in chart_of(failed, "thrust").traces if t["name"].startswith("thruster")]
    assert len({t["name"] for t in traces}) == len({t["line"]["color"] for t in traces}) == 12


def test_a_failure_s_peak_is_drawn_at_the_time_of_its_verdict(failed):
    chart = chart_of(failed, "residual_acceleration")
    traces = [t for t in chart.traces if (t["name"], t["yaxis"]) == ("sat1", "y")]
    time, value = (np.concatenate([trace[axis] for trace in traces]) for axis in "xy")
    drawn_s = time[np.argmax(np.abs(value) * (time > 5000))]
    assert FAULT_S < drawn_s == failed.verdicts["sat1.linear_peak.x"].worst_time_s


def test_extremes_that_no_verdict_names_are_drawn_at_their_times(monkeypatch, tmp_path):
    (tmp_path / "toy.toml").write_text(toy_mission.install(monkeypatch))
    result = cosim.run(tmp_path / "toy.toml", duration=6000, out=tmp_path / "run", report=False)
    # The signal is the time and its negative, and a drawn bucket lasts 8 s.
    found = extremes_of(Source("", result, "sat1/position"))
    np.testing.assert_allclose(found.time, np.abs(found.value), rtol=0, atol=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_fault_is_drawn_on_its_own_run_and_satellite(failed, healthy, order, tmp_path):
    runs = dict([("failed", failed), ("healthy", healthy)][::order])
    charts = {chart.name: chart for chart in cosim.compare(runs, out=tmp_path).charts()}

    def marked(chart):
        shapes = (shape for shape in chart.layout["shapes"] if shape["name"].startswith("fault"))
        return [shape["yref"].split()[0] for shape in shapes if shape["x0"] == FAULT_S]

    residual, thrust = charts["residual_acceleration"], charts["thrust"]
    curves = [names_by_panel(residual)[panel] - {"bound"} for panel in marked(residual)]
    assert curves == [{"failed sat1"}] * 3
    headings = {note["yref"].split()[0]: note["text"] for note in thrust.layout["annotations"]}
    assert ["failed sat1" in headings[panel] for panel in marked(thrust)] == [True, True]


def test_a_bound_is_drawn_over_its_own_run_alone(fly, healthy, tmp_path):
    compared = cosim.compare({"goce": fly("goce", 1200), "pair": healthy}, out=tmp_path)
    for name in ("residual_acceleration", "residual_acceleration_spectrum"):
        panels = names_by_panel(chart_of(compared, name)).values()
        owners = [{name.split()[0] for name in names} & {"goce", "pair"} for names in panels]
        assert owners == [{"goce"}] * 3 + [{"pair"}] * 3


def test_the_page_opens_with_the_tightest_and_each_row_links_to_its_chart(failed):
    page = markup_of(failed)
    assert 'tightest requirement is <a href="#chart-gentle">gentle<' in page.partition("<table")[0]
    for name in failed.verdicts:
        assert page.count(f'id="{anchor(name)}"') == page.count(f'id="{anchor(name, "row")}"') == 1
    assert not re.search(r"</span>[^<]+</th>", page), "a row has no link"
    section = page.partition('<section id="angular_acceleration"')[2].partition("</section>")[0]
    assert anchor("sat2.angular_peak.yaw") in section


def test_no_two_names_share_an_anchor():
    anchors = {anchor(name) for name in ("a b", "a-b", "a_b", "a-20-b", "a/b", "ä b", '"<a>')}
    assert len(anchors) == 7
    assert all(re.fullmatch(r"[A-Za-z0-9_.-]+", each) for each in anchors)


def test_an_event_has_one_clock_and_hover_values_have_units(failed):
    assert "7,013 s" in re.sub(r"<[^>]*>", "", markup_of(failed).partition("Faults and find")[2])
    (bar,) = (t for t in failed.plot("events").data if "thruster1" in t.name)
    assert (bar.base, bar.hovertext) == ((FAULT_S,), ("7,013 s to 10,000 s",))
    thrust = failed.plot("thrust")
    assert FAULT_S in [shape.x0 for shape in thrust.layout.shapes]
    assert thrust.data[0].hovertemplate == "Time %{x} s<br>%{y} mN"
    spectrum = failed.plot("residual_acceleration_spectrum").data[0]
    assert spectrum.hovertemplate == "Frequency %{x} Hz<br>ASD %{y} m/s²/√Hz"


def test_a_mission_run_shows_its_propellant_and_the_size_of_its_errors(fly):
    result = fly("nggm-10-years", 5 * 86400)
    used = max(trace["y"].max() for trace in chart_of(result, "propellant").traces)
    assert used == pytest.approx(max(result.figures[f"sat{n}.propellant"].value for n in (1, 2)))
    chart = chart_of(result, "formation_error")
    low, high = chart.layout["yaxis3"]["range"]
    lateral = [t["y"] for t in chart.traces if t["yaxis"] == "y3" and t["name"] != "bound"]
    assert np.ptp(np.concatenate(lateral)) > 0.5 * (high - low)
    assert "2 km" in chart.layout["annotations"][2]["text"]
    assert chart.layout["xaxis3"]["title"]["text"] == "Time (days)"


def test_the_terminal_has_one_row_of_headroom_and_ends_with_what_failed(failed):
    lines = repr(failed).splitlines()
    (row,) = (line for line in lines if "headroom" in line)
    headroom = [failed.figures[f"sat2.headroom.{k}"].value for k in range(1, 13)]
    value, number = re.findall(r"(\S+) \((\d+)\)", row)[1]
    assert float(value) == pytest.approx(min(headroom), rel=0.01)
    assert int(number) == 1 + np.argmin(headroom)
    assert lines[-1].startswith("gentle: fail, ")


@pytest.mark.slow
def test_the_page_of_judged_data_is_whole_at_every_size(tmp_path):
    time = np.arange(30_000.0)
    noise = np.random.default_rng(1).normal(0, 1e-9, len(time))
    frame = pd.DataFrame({"time": time, "sat1/residual_acceleration[1]": noise})
    with pytest.warns(DataWarning, match="cannot show"):
        result = cosim.judge("nggm-inline", frame, set={"verdict.settle": 0}, out=tmp_path)
    seen = look_at(result.folder / "report.html")
    assert seen.complaints == []
    assert seen.marks["residual_acceleration"]


@pytest.mark.slow
def test_the_browser_check_notices_a_page_that_does_not_adapt(monkeypatch, tmp_path):
    (tmp_path / "toy.toml").write_text(toy_mission.install(monkeypatch))
    report = cosim.run(tmp_path / "toy.toml", out=tmp_path / "run").folder / "report.html"
    page = report.read_text("utf-8").replace('addEventListener("beforeprint"', "void (0")
    page = page.replace("zoom: var(--fit)", "")
    report.write_text(page.replace("LEAST_COLUMN_PX = 330", "LEAST_COLUMN_PX = 1"), "utf-8")
    with opened(report) as (page, _):
        paper, phone = (" ".join(flaws(page)) for flaws in (flaws_on_paper, flaws_on_a_phone))
    assert "cut off on the right" in paper and "folded" in paper
    assert "squeezed" in phone and " over " in phone
