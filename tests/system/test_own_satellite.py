"""The optional hardware in flight: closed loop, noise spectra, resuming, campaigns and exports."""

import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import cosim
from cosim.cli import main
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe, System
from cosim.simulation.master.opening import open_master
from orbit.readers.curve import Curve
from tests.cosim.planning.user_fmus.user_fmus import largest_difference
from tests.cosim.simulation.test_resume import assert_identical, interrupt
from tests.orbit.spacecraft.test_shaping import CURVES

EVERY_OPTION = Path(__file__).parents[2] / "examples" / "every-option.toml"
BINS_HZ = np.r_[np.geomspace(1e-3, 1e-2, 6), np.geomspace(1e-2, 0.1, 21)[1:]]
"""Those of the verdicts."""


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_nggm_2032_passes_every_requirement(dragfree_run, seed):
    run = dragfree_run("nggm-2032", seed=seed)
    assert len(run.verdicts) >= 40
    run.assert_passes()


@pytest.mark.parametrize(("beam", "mode"), [({}, 0), ({"laser.beam_half_angle": "180 deg"}, 2)])
def test_a_satellite_without_thrusters_takes_its_partner_out_of_science(dragfree_run, beam, mode):
    dead = [{"kind": "off", "target": f"sat1.thruster{k}", "start": 4000} for k in range(1, 9)]
    run = dragfree_run("nggm-inline", duration=5000, set={"fault": dead} | beam)
    run.assert_between("gnc2/mode", 2, 2, start=3500, end=4000)
    run.assert_between("gnc2/mode", mode, mode, start=4500)


@pytest.mark.slow
def test_the_flown_noise_is_within_15_percent_of_its_curve_in_every_bin():
    flown = {
        "thrusters.noise_curve": ("thrust", "bump", 1e-7),
        "accelerometer.linear_noise_curve": ("accelerometer_linear", "bowl", 1e-11),
        "accelerometer.angular_noise_curve": ("accelerometer_angular", "narrow bump", 1e-10),
        "tilt_sensor.noise_curve": ("tilt", "bump", 1e-7),
        "laser.noise_curve": ("laser_range", "slope and floor", 1e-2),
    }
    curves = {
        key: [(f, scale * v) for f, v in CURVES[name]] for key, (_, name, scale) in flown.items()
    }
    members = plan(load_scenario("nggm-inline", curves)).system.members
    sat = next(member for member in members if member.name == "sat1")
    # Far from the Earth, at rest and too heavy to move, each sensor reads its noise alone.
    here, there = (1e12, 0, 0), (1e12, 0, -2e5)
    held = {"path_polynomial": here + (0,) * 9, "partner_path_polynomial": there + (0,) * 9}
    held["thrust_command"] = (1e-3,) * 8
    inputs = [dataclasses.replace(p, start=held.get(p.name, p.start)) for p in sat.model.inputs]
    still = {"start_position": here, "partner_start_position": there, "spacecraft.mass": 1e15}
    still |= {"spacecraft.inertia": (1e20,) * 3, "accelerometer.drift": 0}
    still |= dict.fromkeys(
        (
            "start_velocity",
            "partner_start_velocity",
            "spacecraft.start_attitude",
            "spacecraft.start_rate",
        ),
        (0, 0, 0),
    )
    model = dataclasses.replace(sat.model, inputs=tuple(inputs))
    sat = dataclasses.replace(sat, model=model, parameters={**sat.parameters, **still})

    slow = ("tilt", "laser_range")
    probes = [Probe("sat1", port, 10 if port in slow else 1) for port, _, _ in flown.values()]
    powers = dict.fromkeys(probes, 0.0)
    with open_master(System((sat,), ()), probes) as master:
        master.advance(1000)
        for _ in range(chunks := 12):
            for probe, rows in master.advance(500_000).items():
                rate = 10 // probe.every
                frequency, power = signal.welch(rows.T, rate, nperseg=10_000 * rate)
                powers[probe] += power[:, :1100] / chunks
    frequency = frequency[:1100]
    bins = np.digitize(frequency, BINS_HZ)
    for probe, points in zip(probes, curves.values(), strict=True):
        ratio = powers[probe] / Curve(*zip(*points, strict=True))(frequency) ** 2
        errors = [np.sqrt(ratio[:, bins == k].mean(axis=1)) - 1 for k in range(1, len(BINS_HZ))]
        assert np.abs(errors).max() < 0.15, probe.port


@pytest.mark.slow
def test_with_every_option_a_run_passes_and_resumes_bit_for_bit(tmp_path):
    unbroken = cosim.run(EVERY_OPTION, out=tmp_path / "a", report=False)
    assert unbroken.passed and not unbroken.warnings
    interrupt(EVERY_OPTION, tmp_path / "b")
    stored = tmp_path / "b" / "scenario.toml"
    assert_identical(cosim.run(stored, out=stored.parent, resume=True, report=False), unbroken)


@pytest.mark.slow
def test_with_every_option_the_python_build_and_the_export_fly_alike(tmp_path):
    options = {"duration": "2 min", "set": {"record.step": "0.1 s"}, "report": False}
    ours = cosim.run(EVERY_OPTION, out=tmp_path / "ours", **options)
    python = cosim.run(EVERY_OPTION, out=tmp_path / "python", build="python", **options)
    assert largest_difference(python, ours) < 1e-6
    assert (
        main(["export", str(EVERY_OPTION), "--set=duration=2min", "--out", str(tmp_path / "fmus")])
        == 0
    )
    replace = {"sat1": tmp_path / "fmus" / "sat1.fmu"}
    exported = cosim.run(EVERY_OPTION, out=tmp_path / "exported", replace=replace, **options)
    assert largest_difference(exported, ours) < 1e-12


@pytest.mark.slow
def test_a_campaign_disperses_the_optional_hardware(tmp_path):
    spread = '"flexible_mode.1.frequency" = { distribution = "normal", sigma = 0.2 }'
    path = tmp_path / "spread.toml"
    path.write_text(f"base = '{EVERY_OPTION}'\nduration = '5 min'\n[dispersion]\n{spread}\n")
    assert (
        main(
            [
                "campaign",
                str(path),
                "--runs=2",
                "--workers=1",
                "--no-strict",
                "--out",
                str(tmp_path / "c"),
            ]
        )
        == 0
    )
    with (tmp_path / "c" / "runs.csv").open(newline="") as file:
        first, second = csv.DictReader(file)
    for name in ("flexible_mode.1.frequency", "spacecraft.accommodation"):
        (column,) = (title for title in first if title.startswith(name))
        assert first[column] != second[column]


@pytest.mark.slow
def test_mission_mode_has_the_drag_of_the_panels_and_the_falling_mass(dragfree_run):
    thirsty = {"thrusters.specific_impulse": 1, "spacecraft.mass": 100}
    full, mission = (
        dragfree_run("nggm-2032", duration="12 h", set=thirsty | {"fidelity": fidelity})
        for fidelity in ("full", "mission")
    )
    drags = [run["sat1/drag_acceleration"].values[:, 0] for run in (full, mission)]
    assert drags[1].mean() == pytest.approx(drags[0].mean(), rel=0.03)
    spent = mission["sat1/propellant"].values[-2]
    pushed = mission["sat1/residual_acceleration"].values[-1, 0] - drags[1][-1]
    assert spent > 3
    assert mission["sat1/net_thrust"].values[-1, 0] / pushed == pytest.approx(100 - spent, rel=1e-4)
