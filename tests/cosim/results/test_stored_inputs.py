"""A stored scenario holds its input files. Nothing here flies."""

import shutil
from pathlib import Path

import pytest

from cosim.planning.dispersion import read_dispersion
from cosim.planning.planner import load_scenario, plan
from cosim.results import inputs
from cosim.results.inputs import differences, store_scenario, with_copies
from orbit.errors import InputError
from tests.cosim.simulation.master.small_fmu import V, described

SCENARIO = """\
base = "nggm-inline"
orbit.start = "start/data.txt"
spacecraft.panels = "panels/data.txt"

[[add]]
name = "box"
file = "box.fmu"
parameters = { table = "tables/gains.txt", mode = "fast", log = "not-there.txt" }

[dispersion]
"environment.gravity_file" = { distribution = "choice", values = ["one.gfc", "two.gfc"] }
"""
FILES = ("start/data.txt", "panels/data.txt", "box.fmu", "tables/gains.txt", "one.gfc", "two.gfc")


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    """A scenario in the folder `work`, each of whose files holds its own name."""
    monkeypatch.chdir(tmp_path)
    for name in (*FILES, "fast"):
        Path("work", name).parent.mkdir(parents=True, exist_ok=True)
        Path("work", name).write_text(name)
    Path("work/mine.toml").write_text(SCENARIO)
    Path("out").mkdir()
    return load_scenario("work/mine.toml")


def test_a_moved_folder_holds_every_input_under_its_own_key(scenario, tmp_path):
    store_scenario(scenario, Path("out"))
    shutil.rmtree("work")
    moved = load_scenario(shutil.move("out", "elsewhere"))
    (box,) = moved["add"]
    choices = read_dispersion(moved)["environment.gravity_file"].fields["values"]
    named = (
        moved["orbit.start"],
        moved["spacecraft.panels"],
        box["file"],
        box["parameters"]["table"],
    )
    assert tuple(path.read_text() for path in (*named, *choices)) == FILES
    assert (box["parameters"]["mode"], box["parameters"]["log"]) == ("fast", "not-there.txt")
    assert str(tmp_path) not in Path("elsewhere/scenario.toml").read_text()


def test_a_dispersion_keeps_the_files_of_its_base(scenario):
    other = '"spacecraft.mass" = { distribution = "normal", sigma = 1 }'
    Path("child.toml").write_text(f'base = "work/mine.toml"\n[dispersion]\n{other}')
    choices = read_dispersion(load_scenario("child.toml"))["environment.gravity_file"]
    assert [path.read_text() for path in choices.fields["values"]] == ["one.gfc", "two.gfc"]


def test_storing_a_stored_scenario_in_its_own_folder_changes_nothing(scenario):
    stored = store_scenario(scenario, Path("out"))
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")}
    assert store_scenario(load_scenario("out"), Path("out")).files() == stored.files()
    assert {path: path.stat().st_mtime_ns for path in Path("out").rglob("*")} == before


def test_files_are_compared_by_content(scenario):
    store_scenario(scenario, Path("out"))
    stored = load_scenario("out")
    assert (
        differences(stored, load_scenario(Path(shutil.copytree("work", "copy"), "mine.toml"))) == []
    )
    Path("work/panels/data.txt").write_text("edited")
    (line,) = differences(stored, scenario)
    assert line.startswith("spacecraft.panels was")
    stored["orbit.start"].write_text("a copy that was edited")
    (line,) = differences(stored, stored)
    assert line.startswith("orbit.start was")


@pytest.mark.parametrize("name", FILES[1:4] + FILES[5:])
def test_a_file_too_large_to_copy_is_refused_once_it_has_changed(scenario, monkeypatch, name):
    large = Path("work", name).resolve()
    large.write_text("x" * 100)
    monkeypatch.setattr(inputs, "LARGEST_COPY_BYTES", 99)
    stored = store_scenario(scenario, Path("out"))
    assert len(list(Path("out").glob("inputs/*/*"))) == len(FILES) - 1
    assert large in load_scenario("out").files()
    large.write_text("y" * 100)
    with pytest.raises(InputError, match="has changed since the scenario was stored"):
        load_scenario("out")
    with pytest.raises(InputError, match="has changed since it was first read"):
        load_scenario(stored, {"seed": 2}).read_file(large)


def test_an_fmu_is_given_the_path_of_the_copy_of_a_file_that_its_parameter_names(tmp_path):
    table = V("table", "parameter", type="String")
    described(tmp_path / "a.fmu", 2, [table, V("y")])
    (tmp_path / "two  spaces.txt").write_text("gains")
    added = 'add = [{ name = "a", file = "a.fmu", parameters.table = "two  spaces.txt" }]'
    (tmp_path / "mine.toml").write_text(f'base = "goce"\n{added}')
    stored = with_copies(load_scenario(tmp_path / "mine.toml"), tmp_path / "out")
    (given,) = plan(stored).system.members[-1].user_fmu.settings["table"]
    assert Path(given).is_relative_to(tmp_path / "out")
    assert Path(given).read_text() == "gains"
