import re
import shlex
import subprocess
import sys
from pathlib import Path

import h5py

import cosim
from cosim import cli
from tests.manual import Excerpt


def commands_of(page):
    return [shlex.split(line)[1:] for line in "".join(page.blocks("sh")).splitlines()]


def stored_bytes(folder):
    with h5py.File(Path(folder) / "signals.h5") as file:
        return {(m, port): file[m][port][()].tobytes() for m in file for port in file[m]}


def test_the_page_s_commands_work_and_the_repeat_is_bit_for_bit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Excerpt("scenarios", "Change a scenario").run_commands()

    radius = (cosim.load("low")["orbit1/position"].values ** 2).sum(axis=1) ** 0.5
    assert abs(radius.mean() - 6378e3 - 325e3) < 10e3
    assert stored_bytes("low") == stored_bytes("low-again")
    for name in ("scenario.toml", "summary.json"):
        assert Path("low", name).read_bytes() == Path("low-again", name).read_bytes()


def test_the_errors_shown_are_those_printed(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = Excerpt("scenarios", "Errors")
    page.save_files()
    [(command, printed)] = re.findall(r"```console\n\$ (.*?)\n(.*?)```", page.text, re.S)
    assert cli.main(shlex.split(command)[1:]) == 2
    assert capsys.readouterr().err == printed


def test_piped_output_is_plain_in_a_folder_with_spaces_and_accents(tmp_path):
    folder = tmp_path / "mes études"
    folder.mkdir()
    command = [sys.executable, "-m", "cosim", "run", "nggm-inline", "--duration", "1min"]
    run = subprocess.run(command, cwd=folder, capture_output=True)
    assert run.returncode == 1, run.stderr
    assert b"undecided" in run.stdout
    assert not re.search(rb"[\x1b\r]", (run.stdout + run.stderr).replace(b"\r\n", b"\n"))
    assert len(list(folder.glob("runs/*/report.html"))) == 1


def test_the_report_page_s_commands_and_example_work(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = Excerpt("results", "The report")
    run, report = commands_of(page)
    assert cli.main(run) == 0
    assert not Path("short/report.html").exists()
    assert cli.main(report) == 0
    assert Path("short/report.html").exists()
    page.run_python()
    assert "uncompensated drag" in Path("spectrum.html").read_text("utf-8")
