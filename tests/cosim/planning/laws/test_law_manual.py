"""The page on laws runs as printed."""

import shutil

import pytest

from tests.cosim.planning.laws.law_files import EXAMPLES
from tests.manual import Excerpt


@pytest.mark.slow
def test_the_page_runs(tmp_path, monkeypatch, capsys):
    page = Excerpt("own-control", "One law")
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    page.run_commands()
    capsys.readouterr()
    page.run_python()
    fast, slow = map(float, capsys.readouterr().out.split())
    assert fast < slow
