"""Sweeps of a toy whose ramp peaks at the run's duration, so that every limit is known."""

import contextlib
import dataclasses
import functools
import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from cosim.cli import main
from cosim.planning import catalogue
from cosim.studies.batch import cluster, job
from cosim.studies.sweep import Search
from cosim.verdicts import Requirement
from tests.cosim import toy_mission
from tests.cosim.reports.browser import look_at

BOUND = "requirement.1.bound"
TOY = """
mission = "toy"
duration = 60
verdict.settle = 10
requirement = [{ name = "ramp", signal = "sat1/ramp", kind = "peak", bound = 100 }]
"""


@pytest.fixture
def flown(tmp_path, monkeypatch):
    """Fly the toy's jobs in this process, last first, and list them."""

    def outcomes(client, jobs, say):
        for each in reversed(list(jobs)):
            if len(runs) == runs.stop_after:
                raise KeyboardInterrupt
            runs.append(each.run)
            yield job.fly(each)

    # The toy's ramp is the time, so its duration decides. A pass must not need a whole orbit.
    brief = functools.partial(Requirement, minimum_s=0.0)
    monkeypatch.setattr("cosim.planning.requirements.Requirement", brief)
    runs = type("Runs", (list,), {"stop_after": None})()
    mission = dataclasses.replace(
        toy_mission.MISSION, requirements=lambda *_: (), observations=lambda _: ()
    )
    monkeypatch.setitem(catalogue.MISSIONS, ("toy", "full"), mission)
    monkeypatch.setattr(cluster, "connect", lambda *_: contextlib.nullcontext("here"))
    monkeypatch.setattr(cluster, "outcomes", outcomes)
    monkeypatch.chdir(tmp_path)
    Path("toy.toml").write_text(TOY)
    return runs


def sweep(*words, out="out"):
    return main(["sweep", "toy.toml", "--out", out, *words])


def test_a_grid_has_a_row_for_each_point_even_if_it_is_refused_or_breaks(flown, capsys):
    assert sweep("--vary", "duration=0,1,2 min", "--vary", "toy.breaks_at=30..1000:2") == 1
    result = cosim.Sweep("out")
    found = [(*run.settings.values(), run.verdict, bool(run.cause)) for run in result.runs]
    assert found == [
        (0, 30, "fail", True),
        (0, 1000, "fail", True),
        (60, 30, "fail", True),
        (60, 1000, "pass", False),
        (120, 30, "fail", True),
        (120, 1000, "fail", False),
    ]
    assert "below the limit" in result.runs[0].cause and "broke" in result.runs[2].cause
    assert result.summary["points"][3]["margin"] == pytest.approx(100 / 60)
    assert "1 of 6 runs pass, 0 are undecided and 5 fail, of which 4" in capsys.readouterr().out
    repeated = cosim.run(result.runs[5].scenario, report=False)
    assert repeated.verdicts["ramp"].value == result.runs[5].requirements["ramp"]

    frame, grid = result.to_pandas(), result.to_xarray()
    assert (frame.loc[6, "ramp"], frame.attrs["units"]["duration"]) == (pytest.approx(120), "s")
    assert grid["ramp"].sel({"duration": 60, "toy.breaks_at": 1000}) == pytest.approx(60)
    assert (grid["ramp"].attrs["units"], grid["duration"].attrs["units"]) == ("s", "s")
    assert set(result.plot()) == {"map", "duration", "toy.breaks_at"}


def test_no_line_suggests_a_limit_and_every_broken_requirement_is_counted(flown):
    rows = [
        {"name": f"under {bound}", "signal": "sat1/ramp", "kind": "peak", "bound": bound}
        for bound in (50, 70, 100)
    ]
    result = cosim.sweep("toy.toml", vary={"duration": [40, 80]}, set={"requirement": rows})
    assert [t.name for t in result.plot("duration").data if "lines" in t.mode] == ["bound"]
    assert "under 50 (of 2 over the bound)" in repr(result)
    page = (result.folder / "report.html").read_text("utf-8")
    assert "2 of 4 requirements" in page and "under 50, under 70</details>" in page
    assert ">under 50</a>, with a margin of 0.625× in run 2." in page


def test_find_brackets_the_limit_and_plain_runs_confirm_it(flown, capsys):
    assert sweep("--find", "duration=0.5..3min") == 0
    (limit,) = json.loads(Path("out/sweep.json").read_text())["limits"]
    assert (limit["key"], limit["requirement"]) == ("duration", "ramp")
    assert limit["passes"] <= 100 < limit["fails"] < limit["passes"] + 0.3
    assert "where ramp breaks first" in capsys.readouterr().out
    runs = [cosim.run("toy.toml", duration=limit[s], report=False) for s in ("passes", "fails")]
    assert [run.verdict for run in runs] == ["pass", "fail"]


def test_an_interrupted_search_at_each_point_resumes_to_the_same_rows(flown, capsys):
    words = ["--vary", "duration=40,80", "--find", f"{BOUND}=20..120", "--tolerance", "4"]
    assert sweep(*words, out="whole") == 0
    for limit in cosim.Sweep("whole").limits:
        assert limit.fails < limit.at["duration"] + 1e-6 <= limit.passes + 2e-6 < limit.fails + 4.1
    count, flown[:], flown.stop_after = len(flown), [], 7
    assert sweep(*words) == 130
    assert "has not ended" in repr(cosim.Sweep("out"))
    assert cosim.load("out").exit_status == 1
    flown.stop_after = None
    assert sweep(*words) == 2
    assert sweep(*words[:-1], "2", "--resume") == 2
    assert "--vary, --find or --tolerance changed" in capsys.readouterr().err
    assert main(["campaign", "toy.toml", "--runs", "20", "--out", "out", "--resume"]) == 2
    assert sweep(*words, "--resume") == 0
    assert sorted(flown) == list(range(1, count + 1))
    assert Path("out/runs.csv").read_bytes() == Path("whole/runs.csv").read_bytes()


@pytest.mark.parametrize(
    ("ends", "verb", "status"), [((70, 90), "passes", 0), ((5, 9), "fails", 1)]
)
def test_ends_that_agree_are_no_limit(flown, ends, verb, status):
    result = cosim.sweep("toy.toml", find={BOUND: ends}, report=False)
    (limit,) = result.limits
    assert (limit.passes, limit.fails, len(flown), result.exit_status) == (None, None, 2, status)
    assert f"Both ends agree: the design {verb}" in repr(result)


def test_undecided_is_never_given_as_passing(flown):
    late = {"name": "late", "signal": "sat1/ramp", "kind": "peak", "bound": 1, "start": 900}
    options = {"set": {"requirement": [late]}, "tolerance": 20, "report": False}
    result = cosim.sweep("toy.toml", find={BOUND: "30..90"}, **options)
    assert (result.limits[0].passes, result.exit_status) == (None, 1)
    assert cosim.load(result.folder, strict=False).exit_status == 0
    assert 40 < result.limits[0].fails <= 60 and "No value passes" in result.limits[0].text
    grid = cosim.sweep("toy.toml", vary={"seed": np.arange(2)}, set=options["set"], out="grid")
    assert (grid.exit_status, cosim.load("grid", strict=False).exit_status) == (1, 0)
    assert [run.seed for run in grid.runs] == [0, 1]


def test_the_scenario_s_own_value_of_a_varied_key_need_not_fly(flown):
    options = {"set": {"requirement.1.end": 5}, "report": False}
    result = cosim.sweep("toy.toml", vary={"requirement.1.end": [5, 30]}, **options)
    assert [run.verdict for run in result.runs] == ["fail", "pass"]
    assert len(result.plot("requirement.1.end").data) == 4


@given(st.floats(1e-9, 1e3), st.floats(1.01, 1e4), st.floats(0.01, 0.99), st.booleans())
def test_a_search_ends_soon_with_the_limit_between_its_values(low, ratio, place, rising):
    search, limit = Search(low, low * ratio), low * ratio**place
    while wanted := search.wanted():
        search.verdicts |= {x: "pass" if (x > limit) == rising else "fail" for x in wanted}
    good, bad = search.bracket()
    assert min(good, bad) <= limit <= max(good, bad) and (good > bad) == rising
    assert math.isclose(good, bad, rel_tol=0.005) and len(search.verdicts) <= 17


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary orbit.altitud=300km,400km", "did you mean orbit.altitude?"),
        ("--vary orbit.altitude=300kg..400kg:3", '"kg" cannot be converted to m'),
        ("--find orbit.altitude=300s..400km", '"s" cannot be converted to m'),
        ("--vary orbit.altitude=300..400:3", 'write "300 km" if that is what you mean'),
        ("--vary thrusters.maximum=2,3", 'write "2 mN"'),
        ("--find orbit.altitude=50..400km", "below the limit of 100 km"),
        ("--vary orbit.altitude=400km..300km:3", "empty range"),
        ("--find orbit.altitude=300km..300km", "empty range"),
        ("--vary orbit.altitude=300km..400km:0", "empty range"),
        ("--vary orbit.altitude=300km..400km", "no count of points"),
        ("--vary orbit.altitude=300km,", "lacks a value"),
        ("--vary orbit.altitude=300km,300000m", "a value twice"),
        ("--vary orbit.altitude=300..400km:1000000", "a grid of 1,000,000 points"),
        ("--vary seed=1..1000:1000 --vary orbit.altitude=300..400km:1000", "1,000,000 points"),
        ("--vary seed=1,2 --vary seed=3,4", "a key twice"),
        ("--vary seed=1,2 --find Seed=3..4", "varied twice"),
        ("--vary fault.1.start=1h,2h", "has 0 [[fault]]"),
        ("--vary spacecraft.inertia[4]=1,2", "count from [1] to [3]"),
        ("--vary gnc.controller=emc,pid", "not one of its choices"),
        ("--find gnc.controller=emc..mpc", "no range of numbers"),
        ("--vary mission=nggm,goce", "cannot be varied"),
        ("", "takes keys to vary"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(flown, capsys, words, message):
    assert main(["sweep", "nggm-inline", "--out", "out", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("name", "given", "key", "expected"),
    [
        ("orbit.altitude", "300000m..0.4Mm:3", None, [300e3, 350e3, 400e3]),
        ("orbit.inclination", "88,89deg", None, [math.radians(88), math.radians(89)]),
        ("tilt_sensor.noise", "1e-8..1e-6:3:log", None, [1e-8, 1e-7, 1e-6]),
        ("duration", "1 h 30 min,2 h", None, [5400, 7200]),
        ("gnc.drag_free", "true,off", None, [True, False]),
        ("environment.f107", "none,150", None, [None, 150]),
        ("spacecraft.dipole", "0.5,1", None, [(0.5,) * 3, (1,) * 3]),
        ("spacecraft.dipole", "[1,2,3],[3,2,1]", None, [(1, 2, 3), (3, 2, 1)]),
        ("formation.error.radial", [-1, "1 km"], None, [-1e3, 1e3]),
        ("spacecraft.inertia[2]", [700], "spacecraft.inertia", [(220, 700, 910)]),
    ],
)
def test_values_reach_the_scenario(name, given, key, expected):
    from cosim.planning.planner import load_scenario
    from cosim.studies.sweep.axes import Axis

    scenario, found = load_scenario("nggm-inline"), []
    axis = Axis(scenario, name, given)
    for value in axis.values(given):
        axis.put(value, settings := {})
        found.append(load_scenario(scenario, settings)[key or name])
    assert found == expected


def test_curves_are_varied_by_their_files_and_a_changed_one_stops_a_resume(flown, capsys):
    for name, level in (("a", 1e-7), ("b", 2e-7)):
        Path(f"{name}.csv").write_text(f"0.001,{level}\n1,{level}\n")
    words = ["sweep", "nggm-inline", "--duration=5s", "--vary=thrusters.noise_curve=a.csv,b.csv"]
    assert main([*words, "--out=out", "--no-strict"]) == 0
    last = cosim.Sweep("out").runs[1]
    assert (last.settings, last.cause) == ({"thrusters.noise_curve": "b.csv"}, "")
    assert "noise_curve = [[0.001, 2e-07], [1.0, 2e-07]]" in last.scenario.read_text()
    Path("b.csv").write_text("0.001,1e-9\n1,1e-9\n")
    assert main([*words, "--out=out", "--resume"]) == 2
    assert "changed since" in capsys.readouterr().err


@pytest.mark.slow
def test_the_pages_draw_and_keep_text_as_text(flown):
    name = "</script><img src=x onerror=alert(1)>"
    for options, charts in (
        ({"vary": {"duration": [0, 40, 80], BOUND: [50, 90]}}, {"map", "duration", BOUND}),
        ({"vary": {"duration": [40, 80]}, "find": {BOUND: (20, 120)}}, {"limits", BOUND}),
    ):
        result = cosim.sweep("toy.toml", set={"name": name}, **options)
        seen = look_at(result.folder / "report.html")
        assert (seen.complaints, set(seen.marks)) == ([], charts)
        assert min(seen.marks.values()) >= 4 and seen.text.startswith(name)
        assert "<img" not in result._repr_html_()


@pytest.mark.slow
def test_a_plain_script_can_start_workers(tmp_path):
    (tmp_path / "plain.py").write_text(
        "import cosim\n"
        "print('began')\n"
        "vary = {'fidelity': ['full', 'mission']}\n"
        "result = cosim.sweep('nggm-inline', vary=vary, duration='2 min', workers=1)\n"
        "print([(run.verdict, run.cause) for run in result.runs])\n"
    )
    done = subprocess.run(
        [sys.executable, "plain.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "began\n[('undecided', ''), ('undecided', '')]\n", done.stderr


@pytest.mark.parametrize(
    ("values", "cause"),
    [(range(10**20), "over 10,000 points"), (np.array(3), "not a list of values")],
)
def test_values_that_have_no_length_are_refused(values, cause):
    with pytest.raises(cosim.InputError, match=cause):
        cosim.sweep("nggm-inline", vary={"seed": values})


def test_a_table_that_a_spreadsheet_saved_with_semicolons_is_refused(flown):
    folder = cosim.sweep("toy.toml", vary={"seed": [1, 2]}, report=False).folder
    (folder / "runs.csv").write_text((folder / "runs.csv").read_text().replace(",", ";"))
    with pytest.raises(cosim.InputError, match=r"runs\.csv cannot be read: it has no column run"):
        cosim.load(folder).to_pandas()
