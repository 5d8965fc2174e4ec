"""`[[add]]` with a table of signals."""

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
        ("time_s,a\n0,1\n5,1\n4,1\n", r"s.csv:4: time_s is '4', which is not above"),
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
