"""What import-linter and mypy cannot say about the source's shape."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

from cosim.planning.planner import load_scenario, plan
from cosim.scenario.files import BUILT_IN_FOLDER

ROOT = Path(__file__).parents[1]
PACKAGES = ("orbit", "gnc", "fmus", "cosim")


def folders(top):
    return [p for p in (top, *top.rglob("*")) if p.is_dir() and "__pycache__" not in p.parts]


@pytest.mark.parametrize("package", PACKAGES)
def test_the_tests_folders_mirror_the_sources(package):
    tested = [f for f in folders(ROOT / "tests" / package) if any(f.glob("test_*.py"))]
    assert [f for f in tested if not (ROOT / f.relative_to(ROOT / "tests")).is_dir()] == []


@pytest.mark.parametrize("name", sorted(file.stem for file in BUILT_IN_FOLDER.glob("*.toml")))
def test_each_task_is_typed_and_those_of_a_gnc_unit_lie_in_gnc(name):
    for member in plan(load_scenario(name)).system.members:
        for task in (*member.model.start, *member.model.tasks):
            for function in (step.function for step in (*task.earlier, task.step)):
                assert function.__module__.startswith("gnc.") or member.role != "gnc"
                hints = [p.annotation for p in inspect.signature(function).parameters.values()]
                assert inspect.Parameter.empty not in hints, (member.name, task.name)


@pytest.mark.slow
def test_mypy_finds_a_misspelt_input(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "misspelt.py").write_text(
        "from fmus.declaration import Group, bind\n"
        "from gnc.laws.drag_free import DragFree, command\n"
        "loops = Group('loops', DragFree()).variables\n"
        "bind(command, loops, reference=loops.slope)\n"
        "bind(command, loops, referense=loops.slope)\n"
        "bind(command, loops, reference=loops.sloap)\n"
    )
    command = [sys.executable, "-m", "mypy", "--no-error-summary", str(tmp_path / "misspelt.py")]
    found = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert {line.split(":")[1] for line in found.splitlines() if ": error:" in line} == {"5", "6"}
