"""Model Exchange FMUs against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import cosim
from cosim import InputError, RunError
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from tests.cosim.planning.user_fmus.user_fmus import exported, largest_difference, saved
from tests.cosim.simulation.master.small_fmu import V, alone, both_versions, fitted, fly, small_fmu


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


def lags(folder, fmi):
    """`x` lags the input, and `y` lags `x`."""
    variables = [V(name, more={"initial": "exact"}, typed={"start": 0}) for name in "xy"]
    variables += [V("u", "input"), V("first", "parameter", 1), V("second", "parameter", 1)]
    derivatives = "dx[0] = ($u - $x) / $first; dx[1] = ($x - $y) / $second"
    return model(folder / "lags.fmu", fmi, variables, states=2, derivatives=derivatives)


def exact_lags(inputs, first_s, second_s, period_s):
    a, b = np.exp(-period_s / first_s), np.exp(-period_s / second_s)
    x, y, rows = 0.0, 0.0, []
    for u in inputs:
        shared = (x - u) * first_s / (first_s - second_s)
        x, y = u + (x - u) * a, u + shared * a + (y - u - shared) * b
        rows.append((x, y))
    return np.array(rows)


@both_versions
@pytest.mark.parametrize("period_s", [0.1, 1, 10])
def test_lags_follow_their_closed_form_whatever_their_speed_and_size(tmp_path, fmi, period_s):
    member, shape = fitted(lags(tmp_path, fmi)), np.random.default_rng(1).normal(1, 1, 30)
    for first_s in 10.0 ** np.arange(-6, 4):
        for second_s, size in zip((3e-6, 0.03, 900, 3e-4), (1e-12, 1e-9, 1, 1e6), strict=True):
            found = alone(
                member, ["x", "y"], size * shape, period_s, first=first_s, second=second_s
            )
            exact = exact_lags(size * shape, first_s, second_s, period_s)
            assert np.all(np.abs(found - exact) < 1e-6 * np.abs(exact).max(axis=0)), first_s


@pytest.mark.parametrize("lag_s", [1e-9, 1e-6, 1e-4, 5e-3, 0.03])
def test_a_small_signal_after_a_large_one_keeps_its_digits(tmp_path, lag_s):
    inputs = np.repeat([1.0, 1e-9, -1e-12], 15)
    found = alone(fitted(lags(tmp_path, 2)), ["x"], inputs, first=lag_s)
    np.testing.assert_allclose(found[:, 0], exact_lags(inputs, lag_s, 1, 0.1)[:, 0], 1e-6)


def test_a_slow_state_beside_a_stiff_one_does_not_drift(tmp_path):
    inputs = np.random.default_rng(2).normal(1e-9, 1e-10, 10_000)
    found = alone(fitted(lags(tmp_path, 2)), ["y"], inputs, first=1e-6, second=1000, y=5e-9)
    free = 5e-9 * np.exp(-0.1 * np.arange(1, 10_001) / 1000)
    np.testing.assert_allclose(found[:, 0], exact_lags(inputs, 1e-6, 1000, 0.1)[:, 1] + free, 1e-6)


@pytest.mark.parametrize(
    ("rate", "damping"), [(3, 0), (300, 0.01), (1e3, 0.7), (1e6, 0.7), (50, 1e3)]
)
def test_a_resonance_follows_its_closed_form_until_its_rate_is_rounding(tmp_path, rate, damping):
    variables = [V("x"), V("v"), V("u", "input"), V("w", "parameter"), V("z", "parameter")]
    code = "dx[0] = $v; dx[1] = $w * $w * ($u - $x) - 2 * $z * $w * $v"
    member = fitted(model(tmp_path / "a.fmu", 2, variables, states=2, derivatives=code))
    step = expm(0.1 * rate * np.array([[0, 1], [-1, -2 * damping]]))
    exact = [1e-9 * (1 - np.linalg.matrix_power(step, k)[0, 0]) for k in range(1, 51)]
    found = alone(member, ["x"], [1e-9] * 50, w=rate, z=damping)
    np.testing.assert_allclose(found[:, 0], exact, 0, 1e-6 * max(exact))


@pytest.mark.parametrize("lag_s", [1e-6, 0.05])
def test_a_state_that_is_only_noise_or_jumps_unannounced_loosens_no_other(tmp_path, lag_s):
    variables = [V("x"), V("noise"), V("ramp"), V("single"), V("u", "input"), V("lag", "parameter")]
    code = """dx[0] = ($u - $x) / $lag; dx[1] = sin(t) * sin(t) + cos(t) * cos(t) - 1;
        dx[2] = t > 0.45 ? 1e-9 : 0; dx[3] = ((float)$u - (float)$single) / (float)$lag"""
    member = fitted(model(tmp_path / "a.fmu", 2, variables, states=4, derivatives=code))
    inputs = np.random.default_rng(3).normal(1e-9, 1e-9, 30)
    x, noise, ramp, single = alone(member, ["x", "noise", "ramp", "single"], inputs, lag=lag_s).T
    exact = exact_lags(inputs, lag_s, 1, 0.1)[:, 0]
    np.testing.assert_allclose([x, single], [exact, exact], 0, 1e-6 * exact.max())
    np.testing.assert_allclose(ramp, 1e-9 * np.maximum(0.1 * np.arange(1, 31) - 0.45, 0), 1e-6)
    assert np.abs(noise).max() < 1e-14


@both_versions
def test_an_event_of_a_stiff_model_is_found(tmp_path, fmi):
    """A fast lag behind a ramp passes 0.25 one time constant after the ramp does."""
    file = model(
        tmp_path / "a.fmu",
        fmi,
        [V("x"), V("when")],
        states=1,
        derivatives="dx[0] = 1e6 * (t - $x)",
        indicators="z[0] = $x - 0.25",
        event="$when = t",
    )
    found = alone(fitted(file), ["x", "when"], range(5))
    np.testing.assert_allclose(found[-1], [0.5 - 1e-6, 0.25 + 1e-6], 1e-9)


@both_versions
def test_a_jump_of_an_input_is_an_event_and_a_held_input_is_none(tmp_path, fmi):
    """A delay keeps the input at each completed step and each event, and interpolates."""
    file = model(
        tmp_path / "a.fmu",
        fmi,
        [V("before"), V("after"), V("when"), V("events"), V("last", "local"), V("u", "input")],
        set="if (m->mode == CONTINUOUS) return ERROR",
        completed="$last = $u",
        event="$before = $last; $after = $u; $when = t; $events++",
    )
    found = alone(fitted(file), ["before", "after", "when", "events"], [0, 0, 3, 3, 3, 5, 5])
    np.testing.assert_allclose(found[[4, 6]], [[0, 3, 0.2, 2], [3, 5, 0.5, 3]])


@both_versions
@pytest.mark.parametrize("lag_s", [1, 1e-6])
def test_discard_asks_for_a_shorter_step(tmp_path, fmi, lag_s):
    """Neither function has a value a little beyond the event at 0.25 s."""
    file = model(
        tmp_path / "a.fmu",
        fmi,
        [V("x"), V("when"), V("lag", "parameter")],
        states=1,
        derivatives="if (!$when && t > 0.28) return DISCARD; dx[0] = (t - $x) / $lag",
        indicators="if (!$when && t > 0.2501) return DISCARD; z[0] = t - 0.25",
        event="if (t >= 0.25) $when = t",
    )
    found = alone(fitted(file), ["x", "when"], range(4), lag=lag_s)[-1]
    np.testing.assert_allclose(found, [0.4 + lag_s * np.expm1(-0.4 / lag_s), 0.25], 1e-7)


@both_versions
def test_a_step_event_is_handled_and_a_warning_loosens_nothing(tmp_path, fmi):
    file = model(
        tmp_path / "a.fmu",
        fmi,
        [V("x", start=1), V("doublings")],
        states=1,
        derivatives="dx[0] = -30 * $x; return WARNING",
        completed="*event = $x < 0.5",
        event="if ($x < 0.5) { $x *= 2; $doublings++; }",
    )
    x, doublings = alone(fitted(file), ["x", "doublings"], range(3))[-1]
    assert 0.5 <= x < 1
    assert x / 2**doublings == pytest.approx(np.exp(-9), rel=1e-6)


@both_versions
def test_a_stiff_model_flies_in_a_run_and_resumes_bit_for_bit(tmp_path, fmi):
    added = {"name": "a", "file": lags(tmp_path, fmi), "parameters": {"first": 1e-6}}
    wire = {"from": "sat1.propellant", "to": "a.u"}
    system = plan(load_scenario("goce", {"add": [added], "wire": [wire]})).system
    probes = [Probe("sat1", "propellant"), Probe("a", "x"), Probe("a", "y")]
    with open_master(system, probes) as master:
        master.advance(7)
        state = master.save_state()
        expected = np.hstack([*master.advance(15).values()])
    with open_master(system, probes) as master:
        master.load_state(state)
        found = np.hstack([*master.advance(15).values()])
    assert np.array_equal(found, expected)
    np.testing.assert_allclose(found[1:, 1], found[:-1, 0], 1e-9)
    assert found[:, 1].min() > 0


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
        ({"derivatives": "dx[0] = $x > 0 ? -1e-9 : 1e-9"}, "t = 0.1 s: .* chatters"),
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
