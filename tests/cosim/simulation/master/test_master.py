"""Both masters against a separate NumPy recurrence, on two toy components."""

import dataclasses
import pickle
import signal

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim.planning.system import Member, Probe, System, Wire
from cosim.simulation.master.instance import Breakdown
from cosim.simulation.master.opening import open_master
from fmus.declaration import TIME, Component, Task, Variable, bind, component_factory
from orbit.errors import InputError

both_masters = pytest.mark.parametrize("master", ["compiled", "fmpy"])


@component_factory
def mixer():
    def mix(y, u, held, time, last_good, pole_time, fails_at):
        mixed = 0.5 * y + ca.vertcat(u[1], -u[0]) + time + held
        return mixed, ca.sqrt(last_good - time), 1 / (pole_time - time), time >= fails_at

    parameters = (
        Variable("last_good", "s", "Root is NaN after this", 1e9),
        Variable("pole_time", "s", "Pole is infinite at this time", -1.0),
        Variable("fails_at", "s", "Time of the failure", 1e9),
    )
    inputs = (Variable("u", "1", "Mixed in", (0.0, 0.0)), Variable("held", "1", "Added", 0.0))
    y, sample, *others = outputs = (
        Variable("y", "1", "The lag", (1.0, 2.0)),
        Variable("sample", "1", "Every third y[0]", 0.0, every=3),
        Variable("root", "1", "A square root"),
        Variable("pole", "1", "A quotient"),
        Variable("failure", "1", "it gave up"),
    )
    return Component(
        "Mixer",
        "Mixes its inputs into a lag",
        0.25,
        parameters=parameters,
        inputs=inputs,
        outputs=outputs,
        tasks=(
            Task("mix", bind(mix, y, *inputs, TIME, *parameters).into((y, *others))),
            Task("sample", bind(lambda y: y[0], y).into(sample), every=3, phase=2),
        ),
        fixed_period=False,
    )


def ring(periods=(1, 2, 5), **parameters):
    """Each member reads `y` of the one before, and `sample` of the one after."""
    names = "abc"
    members = tuple(
        Member(name, mixer(), 0.25 * period, parameters.get(name, {}))
        for name, period in zip(names, periods, strict=True)
    )
    wires = [Wire(names[k - 1], "y", names[k], "u") for k in range(3)]
    wires += [Wire(names[k], "sample", names[k - 1], "held") for k in range(3)]
    return System(members, tuple(wires))


def recurrence(periods, ticks):
    """Published `y`, as (tick, member, element): sampled at a period's start, shown at its end."""
    y, sample = np.tile([1.0, 2.0], (3, 1)), np.zeros(3)
    pending, history = y.copy(), []
    for tick in range(ticks):
        history.append(y.copy())
        for k, period in enumerate(periods):
            if tick % period == 0:
                u = y[k - 1]
                pending[k] = 0.5 * y[k] + [u[1], -u[0]] + 0.25 * tick + sample[(k + 1) % 3]
        for k, period in enumerate(periods):
            if (tick + 1) % period == 0:
                y[k] = pending[k]
            if (tick + 1) % (3 * period) == 0:
                sample[k] = y[k, 0]
    return np.array(history)


def gather(master, chunks):
    parts = [{p: rows.copy() for p, rows in master.advance(n).items()} for n in chunks]
    return {probe: np.concatenate([part[probe] for part in parts]) for probe in parts[0]}


@both_masters
@settings(max_examples=20)
@given(
    slower=st.tuples(st.integers(1, 7), st.integers(1, 7)),
    fastest=st.integers(0, 2),
    everies=st.tuples(*[st.integers(1, 9)] * 3),
    chunks=st.lists(st.integers(0, 25), min_size=1, max_size=4),
)
def test_rows_follow_the_recurrence_whatever_the_rates_and_chunks(
    master, slower, fastest, everies, chunks
):
    periods = (*slower[:fastest], 1, *slower[fastest:])
    probes = [Probe(name, "y", every) for name, every in zip("abc", everies, strict=True)]
    with open_master(ring(periods), probes, master=master) as opened:
        rows = gather(opened, chunks)
        assert opened.tick == sum(chunks)
        last = [opened.read(name, "y") for name in "abc"]
    expected = recurrence(periods, sum(chunks) + 1)
    np.testing.assert_allclose(last, expected[-1], rtol=1e-12)
    for k, probe in enumerate(probes):
        np.testing.assert_allclose(rows[probe], expected[: -1 : probe.every, k], rtol=1e-12)


@both_masters
def test_an_output_that_is_not_probed_reads_as_published(master):
    with open_master(ring(c={"last_good": 101.25}), [], master=master) as opened:
        opened.advance(12)  # c has published the period that began at 1.25 s, not the next
        assert opened.read("c", "root") == [10.0]


@pytest.mark.parametrize(("first", "second"), [("compiled", "fmpy"), ("fmpy", "compiled")])
def test_a_state_saved_in_mid_period_goes_on_bit_for_bit(first, second):
    probes = [Probe("a", "y"), Probe("c", "y", 4)]
    with open_master(ring(), probes, master=first) as opened:
        opened.advance(17)
        state = opened.save_state()
        expected = gather(opened, [40])
    with open_master(ring(), probes, master=second) as opened:
        opened.load_state(state)
        assert opened.tick == 17
        rows = gather(opened, [40])
    assert all(np.array_equal(rows[probe], expected[probe]) for probe in probes)


def test_the_state_of_another_system_is_refused():
    with open_master(ring(), [Probe("a", "root")]) as opened:
        state = opened.save_state()
    with open_master(ring(), []) as opened, pytest.raises(InputError, match="different system"):
        opened.load_state(state)


@both_masters
@pytest.mark.parametrize(
    ("parameters", "member", "time_s", "cause"),
    [
        ({"b": {"last_good": 2.2}}, "b", 3.0, "root is not finite"),
        ({"c": {"pole_time": 2.5}, "a": {"last_good": 4.0}}, "c", 3.75, "pole is not finite"),
        ({"c": {"fails_at": 1.0}}, "c", 2.5, "it gave up"),
    ],
)
def test_a_breakdown_names_the_first_member_and_keeps_the_rows(
    master, parameters, member, time_s, cause
):
    probes = [Probe(name, port) for name in "abc" for port in ("y", "root", "pole")]
    with open_master(ring(**parameters), probes, master=master) as opened:
        opened.advance(4)
        with pytest.raises(Breakdown, match=f"{member} .* {time_s:g} s: .*{cause}") as caught:
            opened.advance(100)
    broken = pickle.loads(pickle.dumps(caught.value))
    assert (broken.member, broken.time_s) == (member, time_s)
    expected = recurrence((1, 2, 5), round(time_s / 0.25))[4:, 0]
    np.testing.assert_allclose(broken.rows[probes[0]], expected, rtol=1e-12)
    assert all(np.isfinite(rows).all() for rows in broken.rows.values())


def test_ctrl_c_waits_until_the_rows_of_its_chunk_are_handed_over(monkeypatch):
    probe = Probe("a", "y")
    with pytest.raises(KeyboardInterrupt), open_master(ring(), [probe], master="fmpy") as opened:
        exchange = opened._exchange

        def interrupted(tick):
            if tick == 3:
                signal.raise_signal(signal.SIGINT)
            return exchange(tick)

        monkeypatch.setattr(opened, "_exchange", interrupted)
        rows = opened.advance(10)[probe]
        opened.advance(10)
    assert len(rows) == opened.tick == 10
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@both_masters
def test_the_profile_lists_every_member_and_the_master(master):
    with open_master(ring(), [], master=master, profile=True) as opened:
        opened.advance(30)
        assert list(opened.profile()) == ["a", "b", "c", "master"]


@pytest.mark.parametrize("wire", [Wire("a", "y", "b", "held"), Wire("a", "y", "b", "u")])
def test_a_wire_of_the_wrong_size_or_into_a_taken_input_is_refused(wire):
    system = ring()
    system = dataclasses.replace(system, wires=(*system.wires[:3], wire))
    with pytest.raises(ValueError, match="free input"), open_master(system, []):
        pass
