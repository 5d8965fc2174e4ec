"""The manual's commands work as printed, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from cosim.cli import main

ROOT = Path(__file__).parents[2]
QUICK = ["thrusters", "input-files", "own-controller", "own-fmu", "judge"]
SLOW = [
    pytest.param(name, marks=pytest.mark.slow)
    for name in (
        "campaigns",
        "sweeps",
        "formation",
        "goce",
        "verdicts",
        "tutorial",
        "hardware",
        "analysis",
        "tuning",
        "survival",
        "flight-code",
        "science",
        "targets",
    )
]


@pytest.mark.parametrize("name", QUICK + SLOW)
def test_each_command_of_a_page_ends_as_the_page_says(name, tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for file, text in re.findall(r"as `(\S+)`:\n\n```\w+\n(.*?)```", page, re.S):
        Path(file).write_text(text, "utf-8")
    lines = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).splitlines()
    assert len(lines) >= 2
    for line in lines:
        status = main(shlex.split(line, comments=True)[1:])
        assert status == ("# exits 1" in line), (line, capsys.readouterr().err)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_each_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_readmes_example_works(dragfree_run, tmp_path, monkeypatch):
    page, example = (ROOT / "README.md").read_text("utf-8"), {}
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], example)
    assert example["result"].passed
    example["test_a_heavier_satellite"](dragfree_run)
