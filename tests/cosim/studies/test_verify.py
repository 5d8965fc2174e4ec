"""The verification matrix: no id is green unless all of its evidence is, and there is some."""

import csv
import io
import json
import shutil
import tarfile
import urllib.parse
from pathlib import Path

import pytest

import cosim
from cosim.cli import main
from cosim.planning.planner import load_scenario, plan
from cosim.studies.verify.listing import read_list
from fmus.toolchain.cache import cache_root
from tests.cosim import toy_mission
from tests.cosim.reports.browser import look_at

pytest_plugins = ["pytester"]

IDS = """
[verdict.ids]
peak = "1.10"
rms = "1.20"

[[requirement]]
name = "ramp"
signal = "sat1/ramp"
kind = "peak"
bound = 1e9
id = "2"
description = "The ramp stays low"
parent = "top"
"""
SHORT = {"duration": 6000, "verdict.settle": 0, "verdict.without": ["asd"]}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fly(monkeypatch):
    Path("bare.toml").write_text(toy_mission.install(monkeypatch))
    Path("toy.toml").write_text(f'base = "bare.toml"\n{IDS}')

    def flown(out, changes=None, scenario="toy.toml", report=False):
        return cosim.run(scenario, set=SHORT | (changes or {}), out=out, report=report)

    return flown


def verified(*folders, listing=None):
    if listing:
        Path("list.csv").write_text(listing, "utf-8")
    return cosim.verify(*folders, requirements=listing and "list.csv")


def rows_of(folder):
    with Path(folder, "matrix.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_each_id_has_its_evidence_and_parents_sum_up(fly):
    run = fly("my run #1", report=True)
    Path("list.csv").write_text("id,parent\ntop,\n1,top\n1.10,1\n1.20,1\n2,\n")
    assert main(["verify", "my run #1", "--requirements", "list.csv", "--out", "matrix"]) == 0
    rows = {row["id"]: row for row in rows_of("matrix")}
    peak = run.verdicts["peak"]
    assert rows["1.10"] == {
        **{"id": "1.10", "requirement": "peak", "description": "", "parent": "1"},
        **{"evidence": "my run #1", "method": "simulation", "value": repr(peak.value)},
        **{"bound": repr(peak.bound), "unit": "m/s2", "margin": repr(peak.margin)},
        "verdict": "pass",
    }
    assert (rows["2"]["description"], rows["top"]["evidence"]) == ("The ramp stays low", "1, 2")
    assert float(rows["top"]["margin"]) == min(v.margin for v in run.verdicts.values())
    matrix = cosim.load("matrix")
    assert matrix.passed
    assert list(matrix.to_pandas()["id"]) == list(rows)
    page, _, place = matrix.summary["entries"][2]["evidence"][0]["link"].partition("#")
    assert f'id="{place}"' in (matrix.folder / urllib.parse.unquote(page)).read_text("utf-8")


def test_an_id_without_evidence_leaves_its_parents_unverified(fly):
    matrix = verified(fly("a"), listing="id,parent\n1.10,1\n1.30,1\n1,top\n")
    assert [matrix.verdicts[n] for n in ("1.10", "1.30", "1", "top")] == ["pass"] + 3 * [
        "unverified"
    ]
    assert matrix.exit_status == 1
    assert matrix.warnings == ["The requirement list lacks these ids: 1.20, 2, top"]


def test_a_requirement_that_was_left_out_is_unverified_until_another_run_has_it(fly):
    shared = {"verdict.ids": {"rms": "1.10"}}
    fly("a", shared | {"verdict.without": ["asd", "rms"]})
    assert verified("a").verdicts["1.10"] == "unverified"
    fly("b", shared | {"verdict.without": ["asd", "peak"]})
    assert verified("a", "b").verdicts["1.10"] == "pass"


def test_a_failure_counts_against_the_id_that_another_run_gives_it(fly):
    tight = {"name": "ramp", "signal": "sat1/ramp", "kind": "peak", "bound": 3000}
    matrix = verified([fly("a"), fly("b", {"requirement": [tight]}, "bare.toml")])
    assert (matrix.verdicts["2"], matrix.verdicts["top"], matrix.verdict) == ("fail",) * 3
    assert "ramp" not in matrix.verdicts


def test_a_pass_without_the_id_fills_no_gap_and_the_page_tells_the_folders_apart(fly):
    fly("mine", {"verdict.without": ["asd", "rms"], "name": "My design"})
    matrix = verified("mine", fly("stray", {"name": "Another design"}, "bare.toml"))
    assert (matrix.verdicts["1.10"], matrix.verdicts["1.20"]) == ("pass", "unverified")
    page = (matrix.folder / "report.html").read_text("utf-8")
    assert "My design: 1.67 h, seed" in page
    assert "Another design: 1.67 h, seed" in page


def test_runs_that_are_short_broken_or_without_requirements_verify_nothing(fly):
    assert verified(fly("short", {"duration": 10})).verdicts["1.10"] == "undecided"
    early = {"name": "ramp", "signal": "sat1/ramp", "kind": "peak", "bound": 1e9, "end": 10}
    with pytest.raises(cosim.RunError):
        fly("broken", {"toy.breaks_at": 100, "requirement": [early]})
    assert "pass" not in verified("broken").verdicts.values()
    assert verified(fly("none", {"verdict.without": ["*"]}, "bare.toml")).exit_status == 1


def test_no_scenario_is_loaded_and_no_folder_changed(fly):
    folder = fly("a").folder
    (folder / "scenario.toml").write_text('[[law]]\nslot = "drag_free"\nfile = "law.py"\n')
    (folder / "law.py").write_text("open('ran', 'w')")
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    assert verified(folder, "./a").passed
    assert before == {path: path.stat().st_mtime_ns for path in folder.rglob("*")}
    assert not Path("ran").exists()


def test_users_text_stays_text(fly):
    listing = 'id,description\n=1+1,"<script>alert(1)</script>, ""µ"""\n"""><i>",@cmd\n'
    matrix = verified(fly("<b>"), listing=listing)
    first, second, *_ = rows_of(matrix.folder)
    assert (first["id"], first["description"]) == ("'=1+1", '<script>alert(1)</script>, "µ"')
    assert second["description"] == "'@cmd"
    page = (matrix.folder / "report.html").read_text("utf-8").partition("</main>")[0]
    assert "&lt;script&gt;alert(1)" in page
    assert "<script>alert" not in page
    assert "<i>" not in page


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("untidy", [False, True])
def test_the_list_reads_the_same_however_it_was_saved(delimiter, encoding, untidy):
    rows = [("id", "description", "parent"), ("010", 'Under 2 µm, "always";\nand so on', "")]
    rows += [("1.10", "Ten", "010"), ("1.1", "", "010, 1.10")]
    if untidy:
        rows = [("", " ID ", "Owner", "Parent ID", "Description", "")] + [
            ("", f"{name}\u00a0", "AOCS", parent, text, "") for name, text, parent in rows[1:]
        ]
        rows = [
            ("Requirements, draft",),
            (),
            *rows[:2],
            ("",) * 6,
            *rows[2:],
            rows[0],
            ("```",),
        ]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=int(untidy)).writerows(rows)
    Path("list.csv").write_bytes(text.getvalue().encode(encoding))
    assert {n: (e.description, e.parents) for n, e in read_list("list.csv").items()} == {
        "010": ('Under 2 µm, "always"; and so on', []),
        "1.10": ("Ten", ["010"]),
        "1.1": ("", ["010", "1.10"]),
    }


@pytest.mark.parametrize(
    ("listing", "cause"),
    [
        ("name,text\nA,a\n", 'no column "id"'),
        ("id\n", "has no requirements"),
        ("id\nA\nA\n", "list.csv:3: the id 'A' is there twice"),
        ("id,description\n,lost\n", "list.csv:2: this row has no id"),
        ("id,description\nA,one, two\n", "3 fields"),
        ('id,description\nA,"open\nB,b\n', "list.csv:2: a quotation mark"),
        ("id,parent\nA,B\nB,A\n", "each other's parents"),
    ],
)
def test_a_list_that_could_lose_a_requirement_is_refused(fly, listing, cause):
    with pytest.raises(cosim.InputError, match=cause):
        verified(fly("a", {"duration": 1}), listing=listing)
    assert not list(Path().glob("runs/*"))


def test_ids_add_to_those_of_the_base_and_a_slip_is_refused():
    ids = '{ "sat?.linear_asd" = "3.10", gnc1.processor_load = "SW" }'
    scenario = load_scenario("nggm-inline", {"verdict.ids": ids})
    Path("a.toml").write_text(scenario.to_toml())
    found = plan(load_scenario("a.toml", {"verdict.ids": {"formation.distance": "F"}})).ids
    assert [each["id"] for each in found] == 6 * ["3.10"] + ["SW", "F"]
    with pytest.raises(cosim.InputError, match="matches no requirement"):
        plan(load_scenario("nggm-inline", {"verdict.ids": {"sat1.linear_psd": "A"}}))
    with pytest.raises(cosim.InputError, match="has no text"):
        load_scenario("nggm-inline", {"verdict.ids": {"sat1": 3.10}})


@pytest.mark.parametrize("release", ["72ca6ac", "3d74643"])
def test_what_a_release_stored_goes_by_the_names_of_its_requirements(release):
    with tarfile.open(Path(__file__).parents[2] / "stored_runs" / f"{release}.tar.xz") as archive:
        for entry in archive:
            Path("old", entry.name).parent.mkdir(parents=True, exist_ok=True)
            Path("old", entry.name).write_bytes(archive.extractfile(entry).read())
    kinds = ("summary", "campaign", "sweep", "analysis", "comparison")
    folders = [path.parent for kind in kinds for path in Path("old").glob(f"*/{kind}.json")]
    assert len(folders) > 2
    for folder in folders:
        stored, matrix = cosim.load(folder), verified(folder)
        assert all(row["id"] == row["requirement"] for row in matrix.rows)
        assert matrix.verdict == stored.verdict, folder
        shutil.rmtree(matrix.folder)


@pytest.mark.slow
def test_a_matrix_over_every_kind_of_evidence():
    Path("design.toml").write_text(
        'base = "nggm-inline"\nduration = "3 h"\nverdict.settle = "80 min"\n'
        'verdict.without = ["*_asd", "*.stability"]\n'
        '[verdict.ids]\n"sat2.linear_peak" = "A"\n"sat1.linear_peak" = "B"\n'
        '"sat1.linear_asd" = "C"\n"formation.stability" = "D"\n'
    )
    jump = {
        "kind": "bias_jump",
        "target": "sat1.accelerometer",
        "start": 10700,
        "linear": [5e-6, 0, 0],
    }
    nominal = cosim.run("design.toml", out="nominal", set={"record.step": 0.1})
    cosim.run("design.toml", out="fault", set={"fault": [jump]})
    campaign = cosim.campaign("design.toml", runs=2, workers=1, out="campaign")
    analysis = cosim.analyse("design.toml", set={"verdict.without": []}, out="analysis")
    others = plan(load_scenario("nggm-inline")).requirements
    without = [each.name for each in others if not each.name.startswith("sat2.linear_peak")]
    data = nominal.to_csv("data.csv", "sat2/residual_acceleration")
    cosim.judge("design.toml", data, set={"verdict.without": without}, out="judged")

    folders = ["nominal", "fault", "campaign", "analysis", "judged"]
    matrix = verified(folders, listing="id,parent\nA,\nB,\nC,\nD,\nE,\n")
    assert [matrix.verdicts[n] for n in "ABCDE"] == ["pass", "fail", "pass", "pass", "unverified"]
    rows = {(row["requirement"], row["method"]): row for row in matrix.rows}
    assert {method for name, method in rows if name == "sat2.linear_peak.x"} == {
        *("simulation", "simulation with faults", "campaign", "data")
    }
    worst = max(run.requirements["sat2.linear_peak.x"] for run in campaign.runs)
    assert rows["sat2.linear_peak.x", "campaign"]["value"] == worst
    budget = analysis.budgets["sat1.linear_asd.x"]
    assert rows["sat1.linear_asd.x", "analysis"]["margin"] == pytest.approx(budget.margin)
    pages = {name: Path(name, "report.html").read_text("utf-8") for name in folders}
    for row in (row for entry in matrix.summary["entries"] for row in entry["evidence"]):
        assert f'id="{row["link"].partition("#")[2]}"' in pages[row["evidence"]], row

    # A campaign that was stopped has shown nothing for the runs that it lacks.
    summary = campaign.folder / "campaign.json"
    summary.write_text(json.dumps(campaign.summary | {"requested": 3}))
    assert verified("campaign").verdicts["A"] == "undecided"

    seen = look_at(matrix.folder / "report.html")
    assert not seen.complaints
    assert "Fail: B" in seen.text
    assert "Unverified: E" in seen.text
    assert ": 2 runs" in seen.text


SUITE = """
import pytest

OWN = {"name": "thrust", "signal": "sat1/thrust", "kind": "peak", "start": 0, "end": 5, "id": "A"}

def flown(dragfree_run, bound):
    return dragfree_run("nggm-inline", duration=10, set={"requirement": [OWN | {"bound": bound}]})

def test_holds(dragfree_run):
    flown(dragfree_run, 1).assert_passes("thrust")

@pytest.mark.dragfree_id("B")
def test_a_tight_bound_is_noticed(dragfree_run):
    flown(dragfree_run, 1e-9).assert_fails("thrust")

@pytest.mark.dragfree_id("C")
@pytest.mark.skip
def test_later():
    pass
"""


@pytest.mark.slow
@pytest.mark.parametrize("workers", ["0", "2"])
def test_a_suite_writes_the_matrix_of_what_it_checked(request, monkeypatch, workers):
    monkeypatch.setenv("DRAGFREE_CACHE", str(cache_root()))
    project = request.getfixturevalue("pytester")
    project.makepyfile(test_design=SUITE)
    project.makefile(".csv", list="id\nA\nB\nC\nD\n")
    options = ["-n", workers, "--dragfree-requirements=list.csv", "--dragfree-matrix=matrix"]
    outcome = project.runpytest_subprocess(*options)
    outcome.assert_outcomes(passed=2, skipped=1)
    assert outcome.ret == 1
    matrix = cosim.load(project.path / "matrix")
    assert matrix.verdicts == {"A": "pass", "B": "pass", "C": "undecided", "D": "unverified"}
    link = matrix.summary["entries"][0]["evidence"][0]["link"]
    assert (matrix.folder / link.partition("#")[0]).is_file()
    assert project.runpytest_subprocess(*options).ret == pytest.ExitCode.USAGE_ERROR
    if workers == "0":
        assert project.runpytest_subprocess("--dragfree-matrix=b", "-k", "not later").ret == 0
