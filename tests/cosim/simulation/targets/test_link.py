"""`run --target` with the host's server: as a child, over TCP, and behind a pseudo-terminal."""

import contextlib
import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys

import numpy as np
import psutil
import pytest

import cosim
from cosim.cli import main
from cosim.planning.planner import load_scenario, plan
from cosim.simulation import simulate as flight
from cosim.simulation.flight_library import unit_library
from cosim.simulation.simulate import Interrupted
from cosim.simulation.targets import link, programs
from cosim.simulation.targets.programs import ChildLine
from orbit.errors import InputError, RunError
from tests.cosim.planning.laws.law_files import linear_fmu, pid
from tests.manual import Excerpt

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and terminals")
QUICK = {"record.step": 0.1, "record.signals": ["gnc1/*", "sat1/*"]}


def fly(out, target=None, scenario="nggm-inline", duration=30, settings=QUICK, **options):
    options |= {"duration": duration, "set": settings, "report": False}
    return cosim.run(scenario, out=out, target=target, **options)


def assert_same_bits(result, native):
    for name in native.signals:
        assert result[name].values.tobytes() == native[name].values.tobytes(), name


def servers():
    names = ("gnc_server", "qemu")
    return [p for p in psutil.Process().children(recursive=True) if p.name().startswith(names)]


def at_step(monkeypatch, number, action):
    """Call an action with the link, just before one of its steps."""
    ask, steps = link.Link.ask, itertools.count(1)

    def asking(self, kind, *arguments, **options):
        if kind == link.STEP and next(steps) == number:
            action(self)
        return ask(self, kind, *arguments, **options)

    monkeypatch.setattr(link.Link, "ask", asking)


@pytest.fixture(scope="module")
def native(tmp_path_factory):
    return fly(tmp_path_factory.mktemp("native"))


@pytest.fixture(scope="module")
def server():
    return programs.build_program(unit_library(plan(load_scenario("nggm-inline")).system), "host")


@contextlib.contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def listening(server):
    with running(server, "0", stdout=subprocess.PIPE, text=True) as process:
        yield process, process.stdout.readline().strip()


@contextlib.contextmanager
def on_a_terminal(server):
    near, far = os.openpty()
    with os.fdopen(near), os.fdopen(far), running(server, stdin=near, stdout=near) as process:
        yield process, os.ttyname(far)


@pytest.mark.parametrize("master", ["compiled", "fmpy"])
def test_a_child_process_flies_the_bits_of_the_fmu(tmp_path, native, master):
    result = fly(tmp_path, "host", master=master)
    assert_same_bits(result, native)
    assert result.summary["target"] == "host"
    assert not servers()


@pytest.mark.parametrize("line", [listening, on_a_terminal])
def test_one_server_flies_one_run_after_another(tmp_path, native, server, line):
    with line(server) as (_, address):
        fly(tmp_path / "first", address, duration=1, seed=7)
        assert_same_bits(fly(tmp_path / "second", address), native)


def test_the_server_listens_on_loopback(server):
    with listening(server) as (process, _):
        assert [c.laddr.ip for c in psutil.Process(process.pid).net_connections()] == ["127.0.0.1"]


@pytest.mark.parametrize("line", [None, listening, on_a_terminal])
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_target_that_dies_or_falls_silent_stops_the_run(
    tmp_path, monkeypatch, native, server, line, number
):
    def strike(_):
        (process,) = servers()
        process.send_signal(number)

    at_step(monkeypatch, 201, strike)
    # Nothing on a serial line tells a dead board from a silent one.
    cause = "died" if number == signal.SIGKILL and line is not on_a_terminal else "fell silent"
    with (
        line(server) if line else contextlib.nullcontext((None, "host")) as (_, address),
        pytest.raises(RunError, match=rf"gnc1 broke the run at t = 20.1 s: .* {cause}"),
    ):
        fly(tmp_path, address, settings=QUICK | {"processor.timeout": 1})
    kept, name = cosim.load(tmp_path), "gnc1/thrust_command"
    assert kept.status == "broken"
    np.testing.assert_array_equal(kept[name].values[:200], native[name].values[:200])
    assert not servers()


def flipped(data, place):
    return data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :]


@pytest.mark.parametrize(
    ("call", "size", "place", "cause"),
    [
        ("read", 24, 0, "sent a damaged frame: its header"),
        ("read", 24, 22, "sent a damaged frame: its header"),
        ("read", 24, 9, "sent a damaged frame: its checksum"),
        ("read", None, 40, "sent a damaged frame: its checksum"),
        ("write", None, 40, "received a damaged frame"),
        ("write", None, 23, "received a damaged frame"),
    ],
)
def test_one_flipped_bit_stops_the_run(tmp_path, monkeypatch, call, size, place, cause):
    def damage(session):
        usual = getattr(session.line, call)
        session.line.__dict__[call] = {
            "read": lambda n: flipped(usual(n), place) if (n == 24) == (size == 24) else usual(n),
            "write": lambda frame: usual(flipped(frame, place)),
        }[call]

    at_step(monkeypatch, 11, damage)
    with pytest.raises(RunError, match=f"t = 1.1 s: the target host {cause}"):
        fly(tmp_path, "host")
    assert not servers()


def test_a_board_that_restarts_is_noticed(tmp_path, monkeypatch, server):
    def restart(session):
        session.line.close()
        session.line = ChildLine([server], 10)

    at_step(monkeypatch, 11, restart)
    with pytest.raises(RunError, match="lost the sequence"):
        fly(tmp_path, "host")


def test_another_model_is_refused(tmp_path, server):
    with listening(server) as (_, address), pytest.raises(RunError, match="runs another model"):
        fly(tmp_path, address, "goce")


def test_the_server_refuses_to_write_beyond_its_arrays(server):
    system = plan(scenario := load_scenario("nggm-inline")).system
    session = link.Link(link.prepare_target("host", system, scenario, None))
    with contextlib.closing(session.line):
        size = int(session.ask(link.HELLO, expected=2)[1][0])
        for kind, first in (link.SET_STATE, size - 1), (link.SET_PARAMETERS, 2**32 - 1), (9, 0):
            with pytest.raises(link.LinkError, match="did not understand"):
                session.ask(kind, np.ones(2), first)


def test_a_run_whose_target_died_resumes_to_the_same_bits(tmp_path, monkeypatch, native):
    with monkeypatch.context() as patch:
        patch.setattr(flight, "FIRST_CHECKPOINT_WALL_S", 0)
        # Chunks of single ticks put the checkpoint between two runs of the slow tasks.
        patch.setattr(flight, "ADVANCE_WALL_S", 0)
        at_step(patch, 58, lambda session: session.line.process.kill())
        with pytest.raises(RunError, match="died"):
            fly(tmp_path, "host")
    with pytest.raises(InputError, match="had --target host and now has no --target"):
        fly(tmp_path, resume=True)
    said = []
    assert_same_bits(fly(tmp_path, "host", resume=True, say=said.append), native)
    assert "Resuming from 5.7 s." in said


def test_the_command_to_resume_names_the_target(tmp_path, monkeypatch):
    at_step(monkeypatch, 10, lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(Interrupted, match=r"--resume --target host$"):
        fly(tmp_path, "host")
    assert not servers()


@pytest.mark.slow
def test_margins_come_from_the_targets_state(tmp_path):
    options = {"duration": 4200, "settings": {"verdict.settle": 4200}}
    ours, theirs = fly(tmp_path / "a", **options), fly(tmp_path / "b", "host", **options)
    assert theirs.figures["sat1.drag_free_phase_margin"].value > 30
    assert theirs.figures == ours.figures
    assert theirs.summary["requirements"] == ours.summary["requirements"]


@pytest.mark.slow
def test_a_target_flies_beside_a_users_fmu_but_not_with_one_in_its_unit(tmp_path):
    law = {"slot": "pointing", "file": str(linear_fmu(tmp_path / "law.fmu", *pid(), 1.0))}
    beside = QUICK | {"law": [law | {"satellite": "sat2"}]}
    assert_same_bits(
        fly(tmp_path / "a", "host", settings=beside), fly(tmp_path / "b", settings=beside)
    )
    with pytest.raises(InputError, match="runs outside gnc1"):
        fly(tmp_path / "c", "host", settings={"law": [law]})
    assert not servers()


@pytest.mark.parametrize(
    "target", ["leon", "", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", __file__]
)
def test_what_is_no_target_is_refused_at_once(tmp_path, capsys, target):
    assert main(["run", "nggm-inline", "--target", target, "--out", str(tmp_path / "run")]) == 2
    assert "There is no target" in capsys.readouterr().err
    assert not (tmp_path / "run").exists()


def test_a_server_that_does_not_listen_leaves_no_folder(tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match="cannot be reached"):
            fly(tmp_path / "run", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert not (tmp_path / "run").exists()


def test_a_missing_program_is_named_with_its_package(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="install qemu-system-sparc binutils-sparc64-linux-gnu"):
        fly(tmp_path, "leon3")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cc"), reason="needs cc")
def test_the_manuals_command_builds_the_exported_server(tmp_path, native):
    [session] = Excerpt("flight-code", "Your board").blocks("console")
    (command,) = (line[2:] for line in session.splitlines() if line.startswith("$ cc "))
    cosim.export("nggm-inline", out=tmp_path / "code", flight_code=True, set={"duration": 30})
    strict = f"{command} -Wall -Wextra -pedantic -Werror"
    subprocess.run(strict, shell=True, cwd=tmp_path / "code", check=True)
    with listening(tmp_path / "code" / "gnc_server") as (_, address):
        assert_same_bits(fly(tmp_path / "run", address), native)
