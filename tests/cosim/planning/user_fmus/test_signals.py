"""`[[add]]` with a table of signals."""

import warnings
from pathlib import Path

import numpy as np
import pytest

from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from orbit.errors import DataWarning, InputError

WIRE = {"from": "bench.offset", "to": "sat1.fault_linear_offset"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def system_with(text, wires=(), **fields):
    Path("s.csv").write_text(text, "utf-8")
    add = [{"name": "bench", "file": "s.csv", **fields}]
    settings = {"duration": 4, "add": add, "wire": list(wires)}
    return plan(load_scenario("nggm-inline", settings)).system


def flown(system, *ports):
    probes = [Probe(*port) for port in ports]
    with open_master(system, probes) as master:
        rows = master.advance(40)
    return [rows[probe] for probe in probes]


def test_a_signal_is_straight_between_rows_and_reaches_the_plant_in_its_unit():
    text = "time_s;X (um/s2);Y (um/s2);Z (um/s2)\n0;0;0;0\n1;0;0;0\n3,5;0;50;0\n4;0;50;0\n"
    joined = {"ports": {"offset": ["x", "y", "z"]}}
    reading = ("sat1", "accelerometer_linear")
    played, disturbed = flown(system_with(text, [WIRE], **joined), ("bench", "offset"), reading)
    ramp = np.clip(20 * (np.arange(40) / 10 - 1), 0, 50)
    np.testing.assert_allclose(played, np.outer(ramp, [0, 1, 0]), atol=1e-12)
    (quiet,) = flown(system_with(text, **joined), reading)
    # The thrusters can cancel only about 2 um/s2 of it.
    np.testing.assert_allclose((disturbed - quiet)[-1], [0, 50e-6, 0], atol=5e-6)


def played(text):
    """Return the player's outputs, and their values at each tick."""
    model = system_with(text).members[-1].model
    player, rows = model.behaviour(), []
    for tick in range(41):
        values = {port.name: np.zeros(port.size) for port in model.outputs}
        player.start(tick / 10, values | {"period": np.array([0.1])})
        rows.append(np.concatenate(list(values.values())))
    return [(port.name, port.unit, port.size) for port in model.outputs], np.array(rows)


@pytest.mark.parametrize(
    "text",
    [
        '"time","u",\n0,0,\n4,8,\n',
        "Time,u\n0 sec,0\n4 sec,8\n",
        "Time,u\n0 min,0\n0.5 min,60\n",
        "Time,u\n00:00:00,0\n00:01:00.5,121\n",
        "time,u\n0 days 00:00:00,0\n1 days 00:00:00,172800\n",
        "TIME [MS];U\n0;0\n4000;8\n",
        "t,u\nms,-\n0,0\n4000,8\n",
        "time_ns,u\n0,0\n4e9,8\n",
        "tout\tu\n0\t0\n4\t8\n",
        "Sat.ElapsedDays     u\n0     0\n1     172800\n",
        "utc,time_s,u\n2001-01-01T00:00:00,0,0\n2001-01-01T00:00:04,4,8\n",
        "Time (UTCG),u\n20 Sep 2022 00:00:00.000,0\n20 Sep 2022 00:00:04.000,8\n",
        "date,time,u\n2022-09-19,23:59:59,-2\n2022-09-20,00:00:04,8\n",
        "0,0\n4,8\n",
        "#1\ndouble tab(2,2)\n0 0\n4 8\n",
    ],
)
def test_time_is_read_as_other_tools_write_it(text):
    _, values = played(text)
    np.testing.assert_allclose(values, np.arange(41)[:, None] / 5, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "time,u\n0,0\n1,0\n1,1\n4,1\n4,1\n",
        '"time","u"\n0,0\n1,0\n1.0000000002,0\n1.0000000002,1\n4,1\n',
        '"time","u"\n0.0,False\n1.0,False\n1.0,True\n4.0,True\n',
        "time,u\n,Type: double\n,Interp: zoh\n0,0\n1,1\n4,1\n",
    ],
)
def test_a_step_shows_from_its_own_tick_on(text):
    assert played(text)[1].ravel().tolist() == [0] * 10 + [1] * 31


@pytest.mark.parametrize(
    ("headings", "cells", "outputs"),
    [
        ("der(x),der(y) [m/s]", "1,2", [("der_x", "1", 1), ("der_y", "m/s", 1)]),
        ("u(2),u(1)", "2,1", [("u", "1", 2)]),
        ("u", "1 2", [("u", "1", 2)]),
        ("F (MN),A [UM/S2]", "1,2", [("F", "mN", 1), ("A", "um/s2", 1)]),
        ("f_mN,a_um_s2", "1,2", [("f_mN", "mN", 1), ("a_um_s2", "um/s2", 1)]),
        ("f / mN,roll in deg", "1,2", [("f_mN", "mN", 1), ("roll_in_deg", "deg", 1)]),
        ("f_kN_x,B (NT)", "1,2", [("f_kN_x", "kN", 1), ("B", "nT", 1)]),
        ("T,t_wall", "1,2", [("T", "1", 1), ("t_wall", "1", 1)]),
    ],
)
def test_other_tools_headings_keep_their_meaning(headings, cells, outputs):
    found, values = played(f"time,{headings}\n0,{cells}\n4,{cells}\n")
    assert (found, values[0].tolist()) == (outputs, [1, 2])


def test_headings_become_outputs():
    text = "time (s),sat1/f[2] (N),sat1/f[1] (N),remark,seed\n0,2,1,a,3\n4,2,1,b,3\n"
    outputs = system_with(text).members[-1].model.outputs
    assert [(p.name, p.unit, p.size) for p in outputs] == [
        ("sat1_f", "N", 2),
        ("signal_seed", "1", 1),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,a\n0,1\n\n3,1\n", r"s.csv:4: the signals end at 3 s, but the run lasts 4 s"),
        ("time_s,a\n0,1\n5,1\n4,1\n", r"s.csv:4: time_s is '4', which is before"),
        ("step,a\n0,1\n4,1\n", r"s.csv:1: .* no column time_s, only 'step', 'a'"),
        ("time_s,a\nms,N\n0,1\n4,1\n", r"'time_s \(ms\)' .* differs from that in its name"),
        ("time (ticks),a\n0,1\n4,1\n", r"unit of the column 'time \(ticks\)' is not known"),
        ("# forces in mN\ntime,a\n0,1\n4,1\n", "'a' has no unit, but a line above it speaks of mN"),
        ("# time in ms\ntime,a\n0,1\n4,1\n", "'time' has no unit, but .* speaks of ms"),
        ("time,a,time,b\n0,1,0,1\n4,1,5,1\n", "more than one column of times"),
        ("t,a\n" + "".join(f"{k // 9},{k}\n" for k in range(45)), "s.csv:2: .* too many rows"),
        ("time_s,a\n1e9,1\n2e9,1\n", r"s.csv:2: .*\nFix: count time_s from the epoch"),
        ("time_s,a[1],a[3]\n0,1,1\n4,1,1\n", r"s.csv:1: the column a .* lacks an element"),
        ("time_s,a[1] (N),a[2] (m)\n0,1,1\n4,1,1\n", "differ in unit"),
        ("time_s,offset\n0,1\n4,1\n", r"bench.offset in 1 cannot feed"),
        ("time_s,offset[1] (N),offset[2] (N),offset[3] (N)\n0,1,1,1\n4,1,1,1\n", "cannot feed"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        system_with(text, [WIRE])


def test_a_late_start_is_warned_of():
    with pytest.warns(DataWarning, match=r"s.csv:2: this first row, at 2 s"):
        system_with("time_s,a\n2,1\n4,1\n")


def recording(times, marks=""):
    """A wired file of 1000 s, whose level changes at every row."""
    rows = "".join(f"{t},{1e-9 * np.sin(t)},0,0\n" for t in times)
    Path("s.csv").write_text(f"time_s,offset[1],offset[2],offset[3]\n{marks}{rows}")
    return {"duration": 1000, "add": [{"name": "bench", "file": "s.csv"}], "wire": [WIRE]}


SECONDS = np.arange(1201)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            SECONDS[abs(SECONDS - 320) > 20],
            "s.csv:302: .* from 299 s to this one at 341 s, .* 41 s",
        ),
        (SECONDS[SECONDS % 10 != 5], "and in 99 more places, .* 100 s of a wired signal"),
    ],
)
def test_a_wired_recording_with_gaps_is_refused_unless_the_lines_are_meant(times, message):
    with pytest.raises(InputError, match=message):
        plan(load_scenario("nggm-inline", recording(times)))
    with warnings.catch_warnings(action="error"):
        plan(load_scenario("nggm-inline", recording(times, ",Interp: linear" * 3 + "\n")))
        plan(load_scenario("nggm-inline", recording(times) | {"wire": []}))


def test_a_dropout_in_a_wired_recording_is_bridged_with_a_warning():
    with pytest.warns(DataWarning, match="from 299 s to this one at 303 s. A straight line"):
        plan(load_scenario("nggm-inline", recording(np.delete(SECONDS, [300, 301, 302]))))


@pytest.mark.parametrize(
    "times",
    [
        SECONDS[abs(SECONDS - 1100) > 50],
        SECONDS + np.random.default_rng(0).uniform(-0.3, 0.3, len(SECONDS)),
        np.geomspace(1e-3, 1000, 150),
    ],
    ids=["a gap after the run", "jitter", "a solver's steps"],
)
def test_what_is_no_gap_in_the_run_is_played_without_a_word(times):
    with warnings.catch_warnings(action="error"):
        plan(load_scenario("nggm-inline", recording(times)))


def test_a_file_that_is_edited_between_two_runs_is_read_again():
    levels = [played(f"time,u\n0,{level}\n4,{level}\n")[1][0, 0] for level in (1, 2, 2)]
    assert levels == [1, 2, 2]
