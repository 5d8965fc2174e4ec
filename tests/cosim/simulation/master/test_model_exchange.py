"""Model Exchange FMUs against closed forms."""

import numpy as np
import pytest

import cosim
from cosim import InputError, RunError
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from tests.cosim.planning.user_fmus.user_fmus import exported, largest_difference, saved
from tests.cosim.simulation.master.small_fmu import V, both_versions, fly, small_fmu


def model(path, fmi, variables, **options):
    return small_fmu(path, fmi, variables, kind="ModelExchange", **options)


def ball(folder, fmi):
    """Dropped from 1 m under 10 m/s2. Each bounce keeps 0.7 of the speed."""
    return model(
        folder / "ball.fmu",
        fmi,
        [V("h", start=1), V("w"), V("bounces", type="Int32")],
        states=2,
        derivatives="dx[0] = $w; dx[1] = -10",
        indicators="z[0] = $h",
        event="if ($h <= 0 && $w < 0) { $h = 0; $w *= -0.7; $bounces++; }",
    )


@both_versions
@pytest.mark.parametrize(("lag_s", "size"), [(1, 1), (0.03, 1e-9), (1e-4, 1e3)])
def test_a_lag_follows_its_closed_form_whatever_its_speed_and_size(tmp_path, fmi, lag_s, size):
    variables = [V("x"), V("u", "input"), V("lag", "parameter")]
    file = model(
        tmp_path / "a.fmu", fmi, variables, states=1, derivatives="dx[0] = ($u - $x) / $lag"
    )
    given = {"lag": lag_s, "u": size}
    x = fly(tmp_path / "run", {"a": {"file": file, "parameters": given}})["a/x"]
    np.testing.assert_allclose(x.values, -size * np.expm1(-x.time / lag_s), 1e-7)


@both_versions
@pytest.mark.parametrize("master", ["compiled", "fmpy"])
def test_state_events_are_found_even_several_in_a_period(tmp_path, fmi, master):
    result = fly(tmp_path / "run", {"a": ball(tmp_path, fmi)}, duration=2.5, master=master)
    time, first_s = result["a/h"].time, np.sqrt(0.2)
    speeds = 10 * first_s * 0.7 ** np.arange(20)
    take_offs = np.cumsum([-first_s, *speeds[:-1] / 5])
    arc = np.searchsorted(take_offs, time) - 1
    since = time - take_offs[arc]
    np.testing.assert_allclose(result["a/h"].values, speeds[arc] * since - 5 * since**2, 0, 1e-9)
    assert result["a/bounces"].values.tolist() == arc.tolist()
    assert np.diff(arc).max() > 1


@both_versions
def test_time_events_and_events_of_inputs_are_handled(tmp_path, fmi):
    clock = model(
        tmp_path / "clock.fmu",
        fmi,
        [V("area"), V("ticks", type="Int32"), V("level"), V("due", "local", 0.25)],
        states=1,
        derivatives="dx[0] = $ticks",
        event="if (t >= $due) { $ticks++; $due += 0.25; $level = $ticks - 2.5; } *next = $due",
    )
    listener = model(
        tmp_path / "listener.fmu",
        fmi,
        [V("n", "input", type="Int32"), V("u", "input"), V("seen"), V("echo"), V("above")],
        indicators="z[0] = $u",
        event="*again = $seen != $n; $echo = $seen; $seen = $n; $above = $u > 0",
    )
    result = fly(tmp_path / "run", {"a": clock, "b": listener}, "a.ticks -> b.n", "a.level -> b.u")
    ticks = np.arange(21) * 2 // 5
    assert result["a/ticks"].values.tolist() == ticks.tolist()
    assert result["a/area"].values[-1] == pytest.approx(0.25 * sum(range(8)), rel=1e-12)
    assert result["b/echo"].values[1:].tolist() == ticks[:-1].tolist()
    assert result["b/above"].values[1:].tolist() == (ticks[:-1] > 2).tolist()


@both_versions
def test_a_saved_state_goes_on_bit_for_bit(tmp_path, fmi):
    system = plan(
        load_scenario("goce", {"add": [{"name": "a", "file": ball(tmp_path, fmi)}]})
    ).system
    probe = Probe("a", "h")
    with open_master(system, [probe]) as master:
        master.advance(7)
        state, expected = master.save_state(), master.advance(15)[probe].copy()
    with open_master(system, [probe]) as master:
        master.load_state(state)
        assert np.array_equal(master.advance(15)[probe], expected)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ({"derivatives": "dx[0] = t > 0.45 ? NAN : 1"}, "t = 0.5 s: the solver finds no step"),
        ({"derivatives": "dx[0] = 1e12 * (t - $x)"}, "t = 0.1 s: .* too stiff"),
        ({"derivatives": "dx[0] = 0", "event": "*again = 1"}, "t = 0 s: the iteration of an event"),
        (
            {"derivatives": "dx[0] = 0", "event": "*terminate = t > 0; *next = 0.75"},
            "t = 0.8 s: the FMU asked to end",
        ),
    ],
)
def test_what_cannot_be_integrated_breaks_the_run_with_its_cause(tmp_path, code, cause):
    with pytest.raises(RunError, match=f"a broke the run at {cause}"):
        fly(tmp_path / "run", {"a": model(tmp_path / "a.fmu", 2, [V("x")], states=1, **code)})


def test_our_own_unit_flies_the_same_in_model_exchange(tmp_path):
    def flown(name, *replace):
        settings = {"replace": list(replace), "record.step": 0.1}
        return cosim.run(
            "nggm-inline", duration=20, set=settings, out=tmp_path / name, report=False
        )

    file = saved(tmp_path / "gnc1.fmu", exported())
    exchanged = flown("me", {"name": "gnc1", "file": file, "interface": "model-exchange"})
    assert largest_difference(exchanged, flown("plain")) == 0


def test_what_is_not_supported_is_named(tmp_path):
    clock = V("tick", "input", type="Clock", more={"intervalVariability": "constant"})
    for file, feature in (
        (model(tmp_path / "a.fmu", 3, [clock]), "input clock tick"),
        (small_fmu(tmp_path / "b.fmu", 3, [V("y")], kind="ScheduledExecution"), "Scheduled Exec"),
    ):
        with pytest.raises(InputError, match=feature):
            fly(tmp_path / "no", {"a": file})
