"""The commands of the pages on users' controllers, FMUs and campaigns work as printed."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from cosim.cli import main

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "name", ["own-controller", "own-fmu", pytest.param("campaigns", marks=pytest.mark.slow)]
)
def test_each_command_of_a_page_succeeds(name, tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / f"{name}.md").read_text("utf-8")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for file, text in re.findall(r"as `(\S+)`:\n\n```\w+\n(.*?)```", page, re.S):
        Path(file).write_text(text, "utf-8")
    lines = [
        line for block in re.findall(r"```sh\n(.*?)```", page, re.S) for line in block.split("\n")
    ]
    statuses = [main(shlex.split(line)[1:]) for line in lines if line]
    assert len(statuses) >= 2
    assert not any(statuses), capsys.readouterr().err
