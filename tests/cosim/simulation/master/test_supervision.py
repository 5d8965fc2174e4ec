"""FMUs that exit, crash, hang, complain or share what they should not."""

import contextlib
import csv
import signal
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import cosim
from cosim import DataWarning, RunError
from cosim.cli import main
from cosim.simulation import simulate as flight
from cosim.simulation.master import supervisor as supervision
from cosim.simulation.simulate import Interrupted
from tests.cosim.simulation.master.small_fmu import V, both_versions, fly, small_fmu

pytest_plugins = ["pytester"]

DEEDS = {"exit": 1, "crash": 2, "abort": 3, "hang": 4, "fatal": 5, "error": 6, "warn": 7, "mute": 8}
MISDEED = """
    if ($deed == 1) exit(0);
    if ($deed == 2) { LOG(OK, "about to look"); *(volatile int *)8 = 0; }
    if ($deed == 3) abort();
    for (volatile int spins = $deed == 4; spins;);
    if ($deed == 5) { LOG(4, "memory is corrupt"); return FATAL; }
    if ($deed == 6) LOG(ERROR, "100% of the table is out of range");
    if ($deed == 7) LOG(WARNING, "the valve is sticking");
    if ($deed == 8) return WARNING;
"""
PLACES = {"step": 0, "start": 1, "terminate": 2, "save": 3}


def rogue(folder, fmi, deed, place="step", at=1.0):
    """An FMU that counts its steps, and misbehaves from a time on or at another place."""
    given = {"deed": DEEDS[deed], "place": PLACES[place], "at": at}
    hooks = {name: f"if ($place == {k}) {{ {MISDEED} }}" for name, k in PLACES.items()}
    hooks["step"] = f"$count++; if (t > $at - 0.01) {hooks['step']}"
    variables = [V("count"), *(V(name, "parameter") for name in given)]
    file = small_fmu(folder / "rogue.fmu", fmi, variables, **hooks)
    return {"file": str(file), "parameters": given}


def scenario_file(folder, table):
    given = ", ".join(f"{name} = {value}" for name, value in table["parameters"].items())
    (folder / "s.toml").write_text(
        'base = "goce"\nduration = 2\nrecord.step = 0.1\n'
        f'[[add]]\nname = "box"\nfile = "{table["file"]}"\n'
        f"parameters = {{ {given} }}\n"
    )
    return str(folder / "s.toml")


@pytest.fixture
def beside_a_thread():
    """As in a notebook or a campaign's worker, where the flying process cannot be a fork."""
    done = threading.Event()
    (thread := threading.Thread(target=done.wait)).start()
    yield
    done.set()
    thread.join()


@both_versions
@pytest.mark.parametrize(
    ("deed", "master", "cause"),
    [
        ("exit", "compiled", "it called exit(0)"),
        ("crash", "compiled", "segmentation fault (SIGSEGV). Its last message: about to look"),
        ("abort", "fmpy", "it crashed with abort()"),
        ("hang", "compiled", "it did not return from a call within 0.3 s"),
    ],
)
def test_an_fmu_that_never_returns_exits_3_and_every_row_is_kept(
    tmp_path, capsys, fmi, deed, master, cause
):
    file, out = scenario_file(tmp_path, rogue(tmp_path, fmi, deed)), str(tmp_path / "run")
    limit = ["--set", "supervision.timeout=0.3 s"] * (deed == "hang")
    children = psutil.Process().children()
    assert main(["run", file, "--out", out, "--master", master, "--no-report", *limit]) == 3
    message = capsys.readouterr().err
    assert "box broke the run at t = 1.1 s" in message
    assert cause in message
    stored = cosim.load(out)
    assert stored.status == "broken"
    assert stored["box/count"].values.tolist() == list(range(11))
    assert psutil.Process().children() == children


def test_a_spawned_process_gives_the_bits_of_an_unsupervised_run(tmp_path, beside_a_thread):
    with pytest.raises(RunError, match=r"box broke the run at t = 20.1 s: it called exit"):
        fly(tmp_path / "a", {"box": rogue(tmp_path, 2, "exit", at=20)}, duration=30)
    supervised, plain = cosim.load(tmp_path / "a"), fly(tmp_path / "b", {}, duration=20)
    for name in plain.signals:
        assert np.array_equal(supervised[name].values, plain[name].values), name


def test_a_run_without_a_users_fmu_starts_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr(supervision.WorkerProcess, "__init__", None)
    assert fly(tmp_path, {}).status == "finished"


@both_versions
def test_a_crash_in_initialisation_breaks_the_run_and_one_after_its_end_does_not(tmp_path, fmi):
    with pytest.raises(RunError, match=r"box broke the run at t = 0 s: it crashed"):
        fly(tmp_path / "a", {"box": rogue(tmp_path, fmi, "crash", "start")})
    with pytest.warns(DataWarning, match="box failed after the run's end: it called exit"):
        late = fly(tmp_path / "b", {"box": rogue(tmp_path, fmi, "exit", "terminate")})
    assert late.status == "finished"


def test_an_exit_fails_the_test_and_the_session_goes_on(pytester):
    file = scenario_file(pytester.path, rogue(pytester.path, 2, "exit"))
    pytester.makepyfile(f"def test_a(dragfree_run): dragfree_run({file!r})\ndef test_b(): pass")
    outcome = pytester.runpytest_subprocess()
    outcome.assert_outcomes(failed=1, passed=1)
    outcome.stdout.fnmatch_lines(["*box broke the run at t = 1.1 s: it called exit(0)*"])


@pytest.mark.slow
def test_in_a_campaign_a_crash_fails_its_run_with_the_cause(tmp_path):
    file, out = scenario_file(tmp_path, rogue(tmp_path, 3, "crash")), tmp_path / "out"
    assert main(["campaign", file, "--runs", "2", "--workers", "1", "--out", str(out)]) == 1
    rows = list(csv.DictReader((out / "runs.csv").read_text().splitlines()))
    assert ["box broke the run at t = 1.1 s" in row["cause"] for row in rows] == [True, True]


def test_ctrl_c_ends_a_hang_and_keeps_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(supervision, "NOTICE_S", 0.1)
    monkeypatch.setattr(supervision, "PATIENCE_S", 0.1)
    said = []

    def press_once_told(text):
        if "has not returned" in text:
            said.append(text)
            signal.raise_signal(signal.SIGINT)

    file = scenario_file(tmp_path, rogue(tmp_path, 2, "hang"))
    with pytest.raises(Interrupted, match="box had not returned"):
        cosim.run(file, out=tmp_path / "run", say=press_once_told)
    assert said[0].startswith("box has not returned for 0.1 s, at t = 1.1 s")
    stored = cosim.load(tmp_path / "run")
    assert (stored.status, stored["box/count"].values[-1]) == ("interrupted", 10)


def test_a_hanging_fmu_does_not_outlive_a_killed_run(tmp_path):
    file = scenario_file(tmp_path, rogue(tmp_path, 2, "hang"))
    run = psutil.Popen([sys.executable, "-m", "cosim", "run", file, "--out", str(tmp_path / "run")])
    try:
        while not (tmp_path / "run/checkpoint/signals.h5").exists():
            assert run.poll() is None
            time.sleep(0.05)
        time.sleep(0.2)
        (worker,) = run.children()
    finally:
        run.kill()
        run.wait()
    deadline = time.monotonic() + 20
    with contextlib.suppress(psutil.NoSuchProcess):
        while worker.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
            time.sleep(0.05)
        survived = worker.status() != psutil.STATUS_ZOMBIE
        worker.kill()
        assert not survived


@both_versions
@pytest.mark.parametrize(
    ("deed", "text", "last_s"),
    [
        ("warn", "logged [warning, 10 times] the valve is sticking", 1.9),
        ("error", "logged [error, 10 times] 100% of the table is out of range", 1.9),
        ("mute", "logged [warning] no reason was logged", 1.0),
    ],
)
def test_messages_are_stored_with_their_time(tmp_path, fmi, deed, text, last_s):
    with pytest.warns(DataWarning, match=r"box logged .* \(t = 1 s\)"):
        result = fly(tmp_path / "run", {"box": rogue(tmp_path, fmi, deed)})
    (event,) = [event for event in result.events if event.member == "box"]
    assert (event.time_s, event.end_s, event.text) == (1.0, last_s, text)


@pytest.mark.filterwarnings("ignore:box logged")
def test_a_flood_of_messages_is_cut_short(tmp_path):
    step = 'char text[40]; sprintf(text, "late by %g", t); LOG(WARNING, text)'
    file = small_fmu(tmp_path / "a.fmu", 2, [V("y")], step=step)
    result = fly(tmp_path / "run", {"box": file}, duration=200)
    texts = [event.text for event in result.events if event.member == "box"]
    assert (len(texts), texts[0]) == (51, "logged [warning] late by 0")
    assert texts[-1] == "logged [warning, 950 times] other messages, which are not listed"


@pytest.mark.filterwarnings("ignore:box logged")
def test_messages_outlast_a_checkpoint(tmp_path, monkeypatch):
    def save_and_stop(master, checkpoint):
        if master.tick:
            master.stop.set()
        return save(master, checkpoint)

    added, save = {"box": rogue(tmp_path, 2, "warn")}, flight._save
    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(flight, "FIRST_CHECKPOINT_WALL_S", 0)
        patch.setattr(flight, "_save", save_and_stop)
        fly(tmp_path / "run", added, duration=60)
    result = fly(tmp_path / "run", added, duration=60, resume=True)
    assert [e.text for e in result.events if e.member == "box"] == [
        "logged [warning, 590 times] the valve is sticking"
    ]
    assert result["box/count"].values[-1] == 600


@both_versions
@pytest.mark.parametrize("place", ["step", "start", "save"])
def test_no_call_follows_fatal(tmp_path, monkeypatch, fmi, place):
    # The FMU aborts if one does, which would be the cause, or a warning after the end.
    monkeypatch.setattr(flight, "FIRST_CHECKPOINT_WALL_S", 0)
    with pytest.warns(DataWarning) as warned, pytest.raises(RunError, match="status fatal"):
        fly(tmp_path / "run", {"box": rogue(tmp_path, fmi, "fatal", place)})
    assert [str(w.message)[:36] for w in warned] == ["box logged [fatal] memory is corrupt"]
    assert "memory is corrupt" in cosim.load(tmp_path / "run").events[-1].text


UNIQUE = r"""
__asm__(".bss\n.globl tally\n.type tally, @gnu_unique_object\n"
        ".size tally, 8\ntally: .zero 8\n.text");
extern double tally;
"""


@both_versions
@pytest.mark.parametrize(
    "options",
    [
        {
            "declarations": "static double tally; static int instances;",
            "instantiate": "if (instances++) return NULL",
            "interface": {"canBeInstantiatedOnlyOncePerProcess": "true"},
        },
        {"declarations": "extern double tally;", "bundles": "double tally;"},
        {"declarations": UNIQUE},
    ],
    ids=["once per process", "bundled library", "unique symbol"],
)
def test_instances_share_no_globals(tmp_path, fmi, options):
    variables = [V("sum"), V("each", "parameter")]
    file = small_fmu(tmp_path / "a.fmu", fmi, variables, step="$sum = tally += $each", **options)
    each = {"a": 1, "b": 100, "c": 10_000}
    added = {name: {"file": file, "parameters": {"each": each[name]}} for name in each}
    result = fly(tmp_path / "run", added)
    assert [result[f"{name}/sum"].values[-1] for name in each] == [20, 2000, 200_000]
