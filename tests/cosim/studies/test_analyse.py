"""`dragfree analyse` as users meet it: the command, the files, the result and the page."""

import json
import shutil

import numpy as np
import pytest
from scipy.io import loadmat

import cosim
from cosim import cli
from cosim.planning.planner import load_scenario
from tests.cosim.reports.browser import look_at, opened
from tests.manual import Excerpt

MARKUP = '<img src=x onerror="alert(1)">'
AXES = ("x", "y", "z", "roll", "pitch", "yaw")
OWN = [
    {
        "name": MARKUP,
        "signal": "sat1/residual_acceleration.x",
        "minus": "sat2/residual_acceleration.x",
    },
    {"name": "range", "signal": "sat1/laser_range"},
]


@pytest.fixture(scope="module")
def analysis(tmp_path_factory):
    curve = {"kind": "spectrum", "curve": [[0.02, 1e-6], [0.1, 1e-8]]}
    settings = {"name": MARKUP, "requirement": [row | curve for row in OWN]}
    return cosim.analyse("nggm-inline", set=settings, out=tmp_path_factory.mktemp("analysis"))


def test_every_loop_is_there_with_30_degrees_and_6_db(analysis):
    loops = [f"drag_free.{axis}" for axis in AXES] + [f"pointing.{axis}" for axis in AXES[3:]]
    names = [f"sat{n}.{loop}" for n in (1, 2) for loop in loops]
    assert list(analysis.loops) == [*names, "formation.altitude", "formation.distance"]
    assert min(loop.phase_margin_deg for loop in analysis.loops.values()) >= 30
    assert min(loop.least_gain_margin_db for loop in analysis.loops.values()) >= 6


def test_a_budget_over_its_bound_fails_the_analysis(analysis):
    over = [name for name, budget in analysis.budgets.items() if budget.margin < 1]
    assert over == ["range"]
    assert (analysis.verdict, analysis.exit_status) == ("fail", 1)
    assert "Over the bound: range." in str(analysis)


def test_plain_margin_is_right_on_every_loop(analysis):
    control = pytest.importorskip("control")
    for name, loop in analysis.loops.items():
        gain, phase, *_ = control.margin(loop.to_control())
        assert phase == pytest.approx(loop.phase_margin_deg, abs=0.1), name
        assert abs(20 * np.log10(gain)) == pytest.approx(loop.least_gain_margin_db, abs=0.1), name


def test_a_slot_plant_has_the_loops_delay_and_meets_a_law_at_its_own_step(analysis):
    control = pytest.importorskip("control")
    plant = analysis.plants["sat1.drag_free.x"]
    low = plant.frequency_hz < 0.05
    delay_s = -np.angle(plant.response[low][-1]) / (2 * np.pi * plant.frequency_hz[low][-1])
    # A command shows two ticks later, behind lags that add less than one more.
    assert 0.2 < delay_s < 0.3
    # Within a second the plant has settled, so k z / (z - 1) closes k / (z - 1), with 2 / k.
    law = control.tf([1.05, 0], [1, -1], 1.0)
    for axis in AXES:
        plant = analysis.plants[f"sat1.drag_free.{axis}"].to_control()
        for product in (law * plant, plant * control.ss(law)):
            assert control.margin(product)[0] == pytest.approx(2 / 1.05, rel=0.04), axis
    with pytest.raises(cosim.InputError, match="no multiple"):
        control.tf([1], [1, -1], 0.25) * plant


def test_the_whole_plant_has_the_delay_of_the_slots(analysis):
    stored = loadmat(analysis.folder / "linear.mat", simplify_cells=True)
    plant, slot = stored["sat1_plant"], stored["sat1_drag_free_x_plant"]
    row = list(plant["OutputName"]).index("accelerometer_linear[1]")

    def pulses(a, b, c):
        answers = np.array([c @ np.linalg.matrix_power(a, k) @ b for k in range(8)])
        return answers / answers.sum()

    whole = pulses(plant["A"], plant["B"][:, 0], plant["C"][row])
    np.testing.assert_allclose(whole, pulses(slot["A"], slot["B"], slot["C"]), atol=0.01)


def test_the_formation_plant_is_the_model_that_its_predictor_holds(analysis):
    # An orbit of differential thrust raises the height by period / (2 rate), after eq. (8).
    plant = analysis.plants["formation"]
    z = np.exp(2j * np.pi * plant.step_s * plant.frequency_hz)
    expected = plant.step_s**2 / (4 * np.pi) / (z - 1)
    np.testing.assert_allclose(plant.response[0, 2, -100:-60], expected[-100:-60], rtol=0.05)


def test_the_json_has_the_stated_fields_and_the_sources_add_up(analysis):
    stored = json.loads((analysis.folder / "analysis.json").read_text(), parse_constant=pytest.fail)
    assert stored["format_version"] == 2
    assert stored["loops"][0].keys() >= {
        *("name", "stable", "crossover_hz", "phase_margin_deg"),
        *("gain_margin_db", "delay_margin_s", "disk_margin"),
    }
    keys = load_scenario("nggm-inline").keys()
    for budget in stored["budgets"]:
        summed = np.linalg.norm(list(budget["sources"].values()), axis=0)
        np.testing.assert_allclose(summed, budget["total"], rtol=1e-6)
        assert set(budget["sources"]) <= {*keys, "environment"}


def test_the_terminal_names_the_source_that_leads(analysis):
    line = next(text for text in str(analysis).splitlines() if "sat1.angular_asd.pitch" in text)
    assert "tilt_sensor.noise" in line
    roll = analysis.budgets["sat1.angular_asd.roll"]
    assert roll.shares[roll.leader] == max(roll.shares.values())
    assert "tilt_sensor.noise" not in (roll.leader, *list(roll.sources)[:2])


def test_a_white_sensor_and_a_difference_of_two_satellites_have_their_closed_forms(analysis):
    budgets = analysis.budgets
    np.testing.assert_allclose(budgets["range"].sources["laser.noise"], 20e-9, rtol=1e-6)
    both = [budgets[f"sat{n}.linear_asd.x"].sources["thrusters.noise"][-14:] for n in (1, 2)]
    difference = budgets[MARKUP]
    np.testing.assert_allclose(difference.sources["thrusters.noise"], np.hypot(*both), rtol=0.02)
    assert difference.bound[0] > 10 * difference.bound[-1]


def test_python_control_finds_the_same_margins_in_the_mat_file(analysis):
    control = pytest.importorskip("control")
    stored = loadmat(analysis.folder / "linear.mat", simplify_cells=True)
    for name, loop in analysis.loops.items():
        given = stored[name.replace(".", "_")]
        system = control.ss(*(given[part] for part in ("A", "B", "C", "D", "Ts")))
        sampled = control.frd(system, np.geomspace(1e-4, 0.999, 300) * np.pi / given["Ts"])
        gains, phases, _, _, crossovers, _ = control.stability_margins(sampled, returnall=True)
        gains = 20 * np.log10(gains)
        assert np.abs(control.feedback(system).poles()).max() < 1, name
        assert np.abs(phases).min() == pytest.approx(loop.phase_margin_deg, abs=0.2), name
        assert crossovers[np.abs(phases).argmin()] == pytest.approx(
            2 * np.pi * loop.crossover_hz, rel=0.01
        )
        for db in loop.gain_margin_db:
            assert db is None or abs(db) > 30 or np.abs(gains - db).min() < 0.1, name


@pytest.mark.parametrize(("change_db", "stable"), [(-0.2, True), (0.2, False)])
def test_the_stored_plant_and_controller_close_by_their_names(analysis, change_db, stable):
    stored = loadmat(analysis.folder / "linear.mat", simplify_cells=True)
    plant, unit = stored["sat1_plant"], stored["sat1_controller"]
    least = min(analysis.loops[f"sat1.drag_free.{axis}"].gain_margin_db[1] for axis in AXES)
    gain = 10 ** ((least + change_db) / 20)
    reads, gives = list(plant["OutputName"]), list(plant["InputName"])

    # Step through one second, with a column for each state of the plant and the controller.
    size = len(plant["A"])
    x, z = np.split(np.eye(size + len(unit["A"])), [size])
    samples = np.zeros((len(unit["InputName"]), x.shape[1]))
    for tick in range(10):
        stamp = f"@{tick / 10:g}"
        for row, name in enumerate(unit["InputName"]):
            if name.endswith(stamp):
                samples[row] = plant["C"][reads.index(name.removesuffix(stamp))] @ x
        rows = [list(unit["OutputName"]).index(name + stamp) for name in gives]
        x = plant["A"] @ x + gain * plant["B"] @ (unit["C"] @ z + unit["D"] @ samples)[rows]
    poles = np.linalg.eigvals(np.vstack([x, unit["A"] @ z + unit["B"] @ samples]))
    assert (np.abs(poles).max() < 1 + 1e-5) == stable


def test_the_result_shows_itself_and_converts(analysis):
    assert "<table>" in analysis._repr_html_()
    assert "<img" not in analysis._repr_html_()
    loops, budget = analysis.to_pandas(), analysis.to_pandas("sat1.pointing_asd.yaw")
    assert (
        loops.loc["sat2.pointing.roll", "delay_margin_s"]
        == analysis.loops["sat2.pointing.roll"].delay_margin_s
    )
    assert budget.attrs["units"]["tilt_sensor.noise"] == "rad/sqrt(Hz)"
    assert len(analysis.plot("drag_free_nichols").data) == 14
    with pytest.raises(cosim.InputError, match=r"sat1\.linear_asd\.x"):
        analysis.to_pandas("linear")


def test_report_draws_the_page_again_and_a_used_folder_is_refused(analysis, tmp_path, capsys):
    folder = shutil.copytree(analysis.folder, tmp_path / "copy")
    (folder / "report.html").unlink()
    assert cli.main(["report", str(folder)]) == 0
    assert (folder / "report.html").read_bytes() == (analysis.folder / "report.html").read_bytes()
    assert cli.main(["analyse", "goce", "--out", str(folder)]) == 2
    assert "already holds" in capsys.readouterr().err


@pytest.mark.slow
def test_the_page_draws_every_chart_in_a_browser(analysis):
    seen = look_at(analysis.folder / "report.html")
    assert seen.complaints == []
    assert seen.marks.keys() == analysis.plot().keys()
    assert {"pointing_bode", "formation_nichols", "angular_asd_budget"} <= seen.marks.keys()
    assert min(seen.marks.values()) >= 2
    assert MARKUP in seen.text


def test_the_limits_are_keys_and_mission_mode_has_the_formation_loops(tmp_path, capsys):
    arguments = ["analyse", "nggm-10-years", "--set", "analysis.phase_margin=45 deg"]
    assert cli.main([*arguments, "--out", str(tmp_path)]) == 1
    assert "Of 2 loops: 1 short of 45 deg and 6 dB." in capsys.readouterr().out


def test_a_whole_unit_of_the_users_is_refused_with_the_way_out(tmp_path, pytestconfig):
    file = pytestconfig.rootpath / "examples" / "pid_controller.py"
    with pytest.raises(cosim.InputError, match=r"gnc1.*\nFix: .*\[\[law\]\]"):
        cosim.analyse(
            "nggm-inline", set={"replace": [{"name": "gnc1", "file": file}]}, out=tmp_path
        )
    assert not any(tmp_path.iterdir())


def test_the_manuals_python_control_example(analysis):
    pytest.importorskip("control")
    [code], found = Excerpt("analysis", "Design a law on the plant").blocks("python"), {}
    exec(code.replace('"analysis"', repr(str(analysis.folder))), found)
    loop = analysis.loops["sat1.pointing.pitch"]
    assert found["phase"] == pytest.approx(loop.phase_margin_deg, abs=0.1)
    assert 20 * np.log10(found["gain"]) == pytest.approx(loop.gain_margin_db[1], abs=0.1)
    assert 20 * np.log10(found["slow_gain"]) == pytest.approx(5.6, abs=0.05)


@pytest.mark.slow
def test_zoomed_bode_and_nichols_charts_keep_their_numbers(analysis):
    zoom = """async ([name, ranges]) => {
        const chart = document.querySelector(`#${name} .chart`);
        await Plotly.relayout(chart, ranges);
        return Object.keys(ranges).map(
            key => chart.querySelectorAll(`.${key.replace(/axis|.range/g, "")}tick`).length);
    }"""
    zooms = {
        "drag_free_bode": {"xaxis2.range": [-0.6, -0.3], "yaxis2.range": [-170, -130]},
        "drag_free_nichols": {"xaxis.range": [-170, -140], "yaxis.range": [1, 4]},
    }
    with opened(analysis.folder / "report.html") as (page, _):
        for name, ranges in zooms.items():
            assert min(page.evaluate(zoom, [name, ranges])) >= 3
        tightest = min(analysis.budgets.values(), key=lambda budget: budget.margin)
        assert tightest.requirement in page.inner_text(".tightest >> nth=0")
