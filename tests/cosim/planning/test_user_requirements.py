import numpy as np
import pytest

from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.studies.run import run
from orbit.errors import InputError
from tests.cosim import toy_mission

FILE = """
[[requirement]]
name = "early <b>ramp</b>"
signal = "sat1/position[2]"
kind = "peak"
bound = "0.25 km"
start = 0
end = "5 min"

[[requirement]]
signal = "sat1.hidden"
kind = "RMS"
bound = "800 mN"
end = "10 min"

[[requirement]]
name = "fast noise"
signal = "/sat1/residual_acceleration.z"
kind = "spectrum"
bound = "2 nm/s2/sqrt(Hz)"
band = ["500 mHz", "5 Hz"]
start = 0
end = "10 min"
"""
CURVE = [[0.5, 2e-9], [5, 3e-9]]
ON_A_CURVE = {"kind": "spectrum", "bound": None, "curve": CURVE}


@pytest.fixture
def toy(tmp_path, monkeypatch):
    path = tmp_path / "toy.toml"
    path.write_text(toy_mission.install(monkeypatch) + FILE)
    return path


def test_each_kind_is_judged_in_the_users_units(toy, tmp_path):
    result = run(toy, out=tmp_path / "a", report=False)
    peak, rms, spectrum = list(result.verdicts.values())[-3:]
    assert (peak.verdict, peak.bound, peak.element) == ("fail", 250, 1)
    assert (peak.value, peak.worst_time_s) == (pytest.approx(300), 300)
    assert peak.first_violation_s == pytest.approx(250, abs=0.11)
    assert (rms.name, rms.verdict) == ("sat1.hidden rms", "pass")
    assert rms.value == pytest.approx(0.5**0.5, rel=1e-3)
    assert (spectrum.verdict, spectrum.element) == ("pass", 2)
    assert spectrum.value == pytest.approx(toy_mission.DENSITY, rel=0.3)
    assert result.exit_status == 1
    assert "sat1/hidden" in result.signals
    assert "first over the bound at 250" in repr(result)
    assert "<b>ramp" not in result._repr_html_()

    again = run(tmp_path / "a/scenario.toml", out=tmp_path / "b", report=False)
    assert again.verdicts == result.verdicts


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"signal": "sat1/rmap"}, 'perhaps you mean "sat1/ramp"'),
        ({"signal": "sat1/position[0]"}, r"from \[1\] to \[2\]"),
        ({"signal": "sat1/position.z"}, "no such element"),
        ({"bound": "3 kg"}, "cannot be converted to s"),
        ({"bound": 0}, "above zero"),
        ({"bound": None}, "bound is missing"),
        ({"curve": CURVE}, "curve means nothing for kind peak"),
        ({"kind": "spectrum", "curve": CURVE}, "given beside bound"),
        ({**ON_A_CURVE, "band": [0.1, 1]}, "beyond the curve, which spans 0.5 to 5 Hz"),
        ({**ON_A_CURVE, "curve": [[1, 1], [9, 1]]}, "span of the curve, and ends at 9 Hz"),
        ({**ON_A_CURVE, "curve": [[1, "1 urad/sqrt(Hz)"], [2, 1]]}, "cannot be converted to s/sq"),
        ({**ON_A_CURVE, "curve": [[1, "1 s/sqrt(Hz)"], [2, "1 m/sqrt(Hz)"]]}, "mixes the units"),
        ({"minus": "sat1/hidden"}, "in N, not s"),
        ({"minus": "sat1/rmap"}, 'minus is .*\n.*perhaps you mean "sat1/ramp"'),
        ({"minus": "sat1.ramp"}, "nothing could fail"),
        ({"signal": "sat1/position", "minus": "sat1/position[1]"}, "not as many elements"),
        ({"end": 50}, "holds no value"),
        ({"band": [1, 2]}, "means nothing"),
        ({"kind": "spectrum"}, "two rising frequencies"),
        ({"kind": "spectrum", "band": [1, 6]}, "5 Hz or below"),
        ({"kind": "spectrum", "band": [1e-7, 1]}, "start the band higher"),
        ({"kind": "spectrum", "band": [1e-3, 1], "end": 600}, "needs 55000 s"),
    ],
)
def test_a_requirement_that_cannot_be_judged_is_refused(toy, changes, message):
    row = {"signal": "sat1/ramp", "kind": "peak", "bound": 1, **changes}
    with pytest.raises(InputError, match=message):
        planner.plan(load_scenario(toy, {"requirement": [row]}))


def test_every_refusal_comes_at_once_with_its_line(toy):
    toy.write_text(toy.read_text().replace("sat1.hidden", "sat3.hidden").replace("0.25 km", "1 N"))
    with pytest.raises(InputError, match=r"(?s)toy.toml:\d+: requirement.1.bound.*2\.signal"):
        planner.plan(load_scenario(toy))


def test_two_requirements_of_one_name_are_refused(toy):
    row = {"signal": "sat1/ramp", "kind": "peak", "bound": 1}
    with pytest.raises(InputError, match="another requirement has"):
        planner.plan(load_scenario(toy, {"requirement": [row, row]}))


def test_a_curve_from_a_file_is_judged_stored_and_drawn(toy, tmp_path):
    file = tmp_path / "bound.csv"
    file.write_text("f (Hz);asd (nm/s2/sqrt(Hz))\n0,5;2\n1,9;2\n2;0,5\n3;0,5\n3,1;2\n5;3\n")
    row = {"name": "mine", "signal": "sat1/residual_acceleration.x", "kind": "spectrum"}
    result = run(toy, set={"requirement": [row | {"curve": file, "start": 0}]}, out=tmp_path / "a")
    verdict = result.verdicts["mine"]
    assert (verdict.verdict, verdict.band_hz) == ("fail", (0.5, 5))
    assert verdict.bound == pytest.approx(0.5e-9)
    assert verdict.failed_band_hz == pytest.approx((2, 3), rel=0.06)
    assert "(curve)" in repr(result)
    drawn = [t for t in result.plot("residual_acceleration_spectrum").data if t.name == "bound"]
    assert any(
        np.allclose(t.y, [2e-9, 2e-9, 5e-10, 5e-10, 2e-9, 3e-9], atol=0)
        for t in drawn
        if len(t.y) == 6
    )
    file.unlink()
    again = run(tmp_path / "a/scenario.toml", out=tmp_path / "b", report=False)
    assert again.verdicts == result.verdicts


@pytest.mark.parametrize("unit", ["µrad/√Hz", "rad/s2/sqrt(Hz)", "uN/sqrt(Hz)", "1/sqrt(Hz)"])
def test_a_curve_of_another_quantity_is_refused_also_after_a_reload(unit, tmp_path):
    file = tmp_path / "bound.csv"
    file.write_text(f"f (Hz),bound ({unit})\n0.001,2\n0.1,2\n", "utf-8")
    row = {"signal": "sat1/residual_acceleration.x", "kind": "spectrum", "curve": file}
    scenario = load_scenario("nggm-inline", {"requirement": [row]})
    (tmp_path / "stored.toml").write_text(scenario.to_toml(), "utf-8")
    for source in (scenario, load_scenario(scenario, {"seed": 2}), tmp_path / "stored.toml"):
        with pytest.raises(InputError, match=r"curve is a density in .* to m/s2/sqrt\(Hz\)"):
            planner.plan(load_scenario(source))


@pytest.mark.parametrize(
    ("signal", "level", "expected"),
    [
        ("attitude_error", "0.4 arcsec/sqrt(Hz)", np.radians(0.4 / 3600)),
        ("thrust", "3 uN/sqrt(Hz)", 3e-6),
        ("angular_rate", "2 nrad/s/sqrt(Hz)", 2e-9),
        ("residual_acceleration", "1 µGal/√Hz", 1e-8),
    ],
)
def test_a_curve_of_the_signals_quantity_is_converted_and_reloads_exactly(signal, level, expected):
    row = {"signal": f"sat1/{signal}", "kind": "spectrum", "curve": [[0.01, level], [0.1, level]]}
    scenario = load_scenario("nggm-inline", {"requirement": [row]})
    own, again = (
        next(r for r in planner.plan(each).requirements if r.curve)
        for each in (scenario, load_scenario(scenario, {"seed": 2}))
    )
    assert own.curve.values == again.curve.values == pytest.approx([expected] * 2, rel=1e-12)


def test_a_high_band_needs_an_orbit_too_unless_its_window_has_an_end(toy, tmp_path):
    row = {"signal": "sat1/residual_acceleration.x", "kind": "spectrum", "bound": 1e-8}
    row |= {"band": [1, 4], "start": 0}
    rows = [row | {"name": "open"}, row | {"name": "closed", "end": 600}]
    verdicts = run(toy, set={"requirement": rows}, out=tmp_path / "a", report=False).verdicts
    assert (verdicts["open"].verdict, verdicts["open"].needed_s) == ("undecided", 5500)
    assert verdicts["closed"].verdict == "pass"


@pytest.mark.parametrize("kind", ["peak", "rms"])
def test_a_glimpse_passes_only_a_window_with_an_end(toy, kind, tmp_path):
    row = {"signal": "sat1/hidden", "kind": kind, "bound": 2, "start": 599}
    rows = [row | {"name": "open"}, row | {"name": "closed", "end": 600}]
    verdicts = run(toy, set={"requirement": rows}, out=tmp_path / "a", report=False).verdicts
    assert (verdicts["open"].verdict, verdicts["open"].needed_s) == ("undecided", 599 + 5500)
    assert verdicts["closed"].verdict == "pass"


def test_a_difference_is_judged_and_recorded(toy, tmp_path):
    noise = "sat1/residual_acceleration"
    rows = [
        {"name": "gap", "signal": "sat1/position[1]", "minus": "sat1/position[2]"}
        | {"kind": "peak", "bound": "1 km"},
        {"name": "noise", "signal": f"{noise}.x", "minus": f"{noise}.y", "start": 0} | ON_A_CURVE,
    ]
    result = run(toy, set={"requirement": rows}, out=tmp_path / "a")
    gap = result.verdicts["gap"]
    # The elements are the time and its negative.
    assert (gap.value, gap.first_violation_s) == pytest.approx((1200, 500), abs=0.11)
    assert result[gap.signal].values[-1] == pytest.approx(1200 - 0.9)
    # Two independent noises add in power.
    assert result.judged("noise").asd.mean() == pytest.approx(
        2**0.5 * toy_mission.DENSITY, rel=0.05
    )
    assert sum("minus" in name for name in result.plot()) == 3


def test_a_slower_signal_is_held_in_a_difference(tmp_path):
    row = {"name": "error", "signal": "gnc1/attitude_estimate", "minus": "sat1/attitude_error"}
    settings = {"requirement": [row | {"kind": "rms", "bound": 1, "start": 0}], "record.step": 0.1}
    result = run("nggm-inline", duration=20, set=settings, out=tmp_path, report=False)
    estimate, truth = result["gnc1/attitude_estimate"], result["sat1/attitude_error"]
    expected = np.sqrt(np.mean((estimate.values - truth.values) ** 2, axis=0)).max()
    assert result.verdicts["error"].value == pytest.approx(expected, rel=1e-12)


def test_what_is_left_out_or_replaced_is_listed(toy, tmp_path):
    row = {"name": "peak", "signal": "sat1/ramp", "kind": "peak", "bound": 1000}
    settings = {"verdict.without": "a*, RMS", "requirement": [row]}
    result = run(toy, set=settings, out=tmp_path / "a")
    assert list(result.verdicts)[:2] == ["peak", "early <b>ramp</b>"]
    # It still asks for the orbit that the mission's own did.
    assert (result.verdicts["peak"].bound, result.verdicts["peak"].needed_s) == (1000, 5600)
    assert (result.summary["left_out"], result.summary["replaced"]) == (["asd", "rms"], ["peak"])
    for text in (repr(result), (tmp_path / "a/report.html").read_text("utf-8")):
        assert "Left out: asd, rms" in text
        assert "s own: peak" in text


@pytest.mark.parametrize(
    "written", [["sat?.pointing_asd"], "sat1.pointing_asd.*,sat2.pointing_asd", "[*pointing_asd*]"]
)
def test_requirements_are_left_out_by_group_or_pattern(written):
    left_out = planner.plan(load_scenario("nggm-inline", {"verdict.without": written})).left_out
    assert left_out == tuple(f"sat{n}.pointing_asd.{a}" for n in "12" for a in ("pitch", "yaw"))


@pytest.mark.parametrize(
    ("written", "message"), [(["rsm"], "matches no requirement"), (3, "no list of names")]
)
def test_a_slip_in_what_to_leave_out_is_refused(toy, written, message):
    with pytest.raises(InputError, match=message):
        planner.plan(load_scenario(toy, {"verdict.without": written}))
