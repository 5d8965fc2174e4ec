"""Campaigns, as commands. Every scheduler and worker is the tests' own, on loopback."""

import contextlib
import csv
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest

import cosim
from cosim.cli import main
from cosim.studies.batch import cluster

SCENARIO = """
base = "nggm-inline"
duration = "5 min"
verdict.settle = "1 min"
"""


@contextlib.contextmanager
def started(*words, **options):
    process = psutil.Popen([sys.executable, "-m", *map(str, words)], text=True, **options)
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for member in [process, *process.children(recursive=True)]:
                member.kill()
        process.communicate()


def campaign(scenario, out, *more, runs=4):
    words = ["cosim", "campaign", scenario, "--runs", runs, "--out", out, *more]
    return started(*words, stderr=subprocess.PIPE, stdout=subprocess.PIPE)


def finish(process):
    printed, said = process.communicate(timeout=600)
    assert process.returncode in (0, 1), said
    return printed, said


def until(process, text):
    said = ""
    while text not in said:
        line = process.stderr.readline()
        assert line, said
        said += line


def rows(folder):
    with (folder / "runs.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def listeners(process):
    family = [process, *process.children(recursive=True)]
    return [(p, c.laddr.ip) for p in family for c in p.net_connections() if c.status == "LISTEN"]


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    path = tmp_path_factory.mktemp("scenario") / "short.toml"
    path.write_text(SCENARIO)
    return path


@pytest.fixture(scope="module")
def on_one_worker(scenario, tmp_path_factory):
    out = tmp_path_factory.mktemp("one worker")
    with campaign(scenario, out, "--workers", 1) as process:
        until(process, "[1/4]")
        assert process.children() and not listeners(process)
        printed, _ = finish(process)
    return out, printed


def test_the_printed_command_repeats_the_worst_run(on_one_worker, tmp_path):
    out, printed = on_one_worker
    summary = json.loads((out / "campaign.json").read_text())
    assert summary["worst"]["command"] in printed
    main([*shlex.split(summary["worst"]["command"])[1:], "--out", str(tmp_path), "--no-report"])
    result, row = cosim.load(tmp_path), rows(out)[summary["worst"]["run"] - 1]
    assert int(row["seed"]) == result.summary["seed"]
    measured = {name: v.value for name, v in result.verdicts.items() if v.value is not None}
    assert {name: float(row[name]) for name in measured} == measured != {}
    for column in ("seed", "spacecraft.mass_error", "sat1.linear_peak.x"):
        assert len({row[column] for row in rows(out)}) == 4
    assert (out / "report.html").is_file()


def test_figures_are_gathered(on_one_worker):
    out, printed = on_one_worker
    summary = json.loads((out / "campaign.json").read_text())
    entry = next(entry for entry in summary["figures"] if entry["name"] == "sat1.propellant")
    column = [float(row["sat1.propellant"]) for row in rows(out)]
    assert entry["highest"] == {"run": column.index(max(column)) + 1, "value": max(column)}
    assert entry["lowest"]["value"] == min(column) < entry["percentiles"]["50"] < max(column)
    assert "sat1.propellant" in printed
    assert "<th>sat1.propellant</th>" in (out / "report.html").read_text("utf-8")


def test_a_folder_is_not_written_over_or_resumed_with_another_scenario(
    scenario, on_one_worker, capsys
):
    out, _ = on_one_worker
    before = (out / "runs.csv").read_bytes()
    arguments = ["campaign", str(scenario), "--out", str(out), "--runs"]
    assert main([*arguments, "4"]) == 2
    assert main([*arguments, "4", "--resume", "--seed", "2"]) == 2
    assert main([*arguments, "3", "--resume"]) == 2
    assert main(["run", str(out / "scenario.toml"), "--resume"]) == 2
    assert main(["run", str(out / "scenario.toml"), "--out", str(out), "--resume"]) == 2
    assert main([*arguments, "4", "--resume"]) in (0, 1)
    assert "4 of 4 runs are done" in capsys.readouterr().err
    assert (out / "runs.csv").read_bytes() == before


def test_a_scheduler_that_does_not_answer_exits_2(scenario, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 1)
    arguments = ["campaign", str(scenario), "--runs", "2", "--out", str(tmp_path / "out")]
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        assert main([*arguments, "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"]) == 2
    assert "did not answer" in capsys.readouterr().err
    assert main([*arguments, "--scheduler", ""]) == 2
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_two_workers_give_the_same_rows_though_one_is_killed(scenario, on_one_worker, tmp_path):
    with campaign(scenario, tmp_path, "--workers", 2, runs=6) as process:
        until(process, "[1/6]")
        process.children()[0].kill()
        finish(process)
    assert rows(tmp_path)[:4] == rows(on_one_worker[0])
    assert [(row["run"], row["cause"]) for row in rows(tmp_path)[4:]] == [("5", ""), ("6", "")]


@pytest.mark.slow
def test_a_killed_campaign_repeats_no_finished_run(scenario, on_one_worker, tmp_path):
    with campaign(scenario, tmp_path, "--workers", 1) as process:
        until(process, "[2/4]")
    with campaign(scenario, tmp_path, "--workers", 1, "--resume") as process:
        _, said = finish(process)
    assert "run 1:" not in said and "run 2:" not in said and "run 4:" in said
    assert (tmp_path / "runs.csv").read_bytes() == (on_one_worker[0] / "runs.csv").read_bytes()


@pytest.mark.slow
def test_ctrl_c_ends_the_workers_without_waiting_for_their_runs(scenario, tmp_path):
    with campaign(scenario, tmp_path, "--workers", 1, "--duration", "100d") as process:
        until(process, "Starting 1 worker")
        while not (workers := process.children()) or sum(workers[0].cpu_times()[:2]) < 2:
            time.sleep(0.1)
        for member in (process, *workers):
            member.send_signal(signal.SIGINT)
        _, said = process.communicate(timeout=60)
        assert (process.returncode, "Traceback" in said) == (130, False)
        assert "--resume flies the rest" in said and not workers[0].is_running()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="On Windows a dead parent keeps its id")
def test_the_workers_of_a_killed_campaign_do_not_fly_on(scenario, tmp_path):
    with campaign(scenario, tmp_path, "--workers", 1, "--duration", "300d") as process:
        until(process, "Starting 1 worker")
        while not (workers := process.children()) or sum(workers[0].cpu_times()[:2]) < 2:
            time.sleep(0.1)
        process.kill()
        try:
            process.communicate(timeout=20)  # It waits for all who hold the pipe of its errors.
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                workers[0].kill()


@pytest.mark.slow
def test_a_run_that_diverges_is_a_failed_row(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from fmus import Controller\n"
        "class Mine(Controller):\n"
        "    def start(self, parameters):\n"
        "        self.thrust = 1e-4 if parameters['gnc.drag_free'] else float('inf')\n"
        "    def step(self, time, inputs):\n"
        "        return {'thrust_command': [self.thrust] * 8}\n"
    )
    (tmp_path / "s.toml").write_text("""
        base = "nggm-inline"
        duration = 10
        replace = [{ name = "gnc1", file = "mine.py" }]
        dispersion."gnc.drag_free" = { distribution = "choice", values = [true, false] }
    """)
    with campaign(tmp_path / "s.toml", tmp_path / "out", "--workers", 1, runs=6) as process:
        finish(process)
        assert process.returncode == 1
    found = {(r["gnc.drag_free"], r["verdict"], r["cause"][:10]) for r in rows(tmp_path / "out")}
    assert found == {("true", "undecided", ""), ("false", "fail", "gnc1 broke")}


@pytest.mark.slow
def test_a_separate_cluster_on_an_empty_cache_gives_the_same_rows(
    scenario, on_one_worker, tmp_path
):
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    contact = ["--scheduler-file", tmp_path / "scheduler.json"]
    elsewhere = {"cwd": tmp_path, "env": {**os.environ, "DRAGFREE_CACHE": str(tmp_path / "cache")}}
    workers = ["--nworkers", 1, "--nthreads", 2, "--local-directory", tmp_path]
    with (
        started("dask", "scheduler", "--port", 0, *loopback, *contact, **elsewhere) as scheduler,
        started("dask", "worker", *workers, *loopback, *contact, **elsewhere),
    ):
        address = None
        while address is None and scheduler.poll() is None:
            time.sleep(0.2)
            with contextlib.suppress(OSError, ValueError):
                address = json.loads(contact[1].read_text())["address"]
        with campaign(scenario, tmp_path / "out", "--scheduler", address) as process:
            finish(process)
    assert rows(tmp_path / "out") == rows(on_one_worker[0])
    assert not list((tmp_path / "cache").glob("*/draft-*"))


@pytest.mark.slow
def test_a_runs_findings_reach_its_row(tmp_path):
    weak = ["--duration", "2h", "--set", "thrusters.maximum=0.2mN", "--workers", 1]
    with campaign("nggm-10-years", tmp_path, *weak, runs=1) as process:
        assert "1 have findings" in finish(process)[0]
    assert "beyond the thrusters' reach" in rows(tmp_path)[0]["findings"]
