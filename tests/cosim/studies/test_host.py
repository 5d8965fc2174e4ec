"""`cosim.Host`, on bodies that the tests fly themselves."""

import contextlib
import dataclasses

import casadi as ca
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import cosim
from cosim.planning.planner import load_scenario, plan
from cosim.planning.system import Probe, System
from cosim.planning.wiring import wire_by_name
from cosim.simulation.master.hosted import hosted_master
from fmus.declaration import Variable, bind, zeros
from fmus.devices import truth
from fmus.devices.device import MOVE, Device, Part, Stage, periodic
from fmus.plant.hardware import GIVEN
from fmus.plant.satellite import Body, satellite
from orbit.spacecraft.thrusters import Firing
from tests.manual import Excerpt

GM, TICK = 3.986004415e14, 0.1
QUIET = {
    "thrusters.noise": 0,
    "accelerometer.linear_noise": 0,
    "accelerometer.angular_noise": 0,
    "accelerometer.drift": 0,
    "turbulence.density": 0,
    "turbulence.wind": [0, 0],
}
STATE = [Variable(f"state_{size}_{k}", "1", "", zeros(size)) for k, size in enumerate((3, 3, 4))]


class HeldLoads(Device):
    """Takes force and torque through the two inputs that a `HostedMaster` feeds first."""

    def declare(self):
        def hold(force, torque):
            return Firing(ca.vertcat(force, torque), ca.DM.zeros(6))

        motion = truth.MOTION.variables
        show = bind(lambda *state: state, motion.position, motion.velocity, motion.attitude)
        yield Part(inputs=GIVEN[:2], outputs=tuple(STATE), states=(truth.PROPELLANT,))
        yield periodic(Stage.LOAD, MOVE, bind(hold, *GIVEN[:2]).into(truth.FIRING))
        yield periodic(Stage.READ, "show", show.into(tuple(STATE)))


@contextlib.contextmanager
def our_own_body(name, settings):
    """Yield a function that flies our body, orbit and air for a tick under a host's loads."""
    system = plan(load_scenario(name, settings)).system
    plants = system.of_role("plant")
    model = satellite([Body(paired=len(plants) == 2), HeldLoads()])
    known = {variable.name for entry in model.parameters for variable in flat(entry)} | {"seed"}
    members = [m for m in system.members if m.role in ("ephemeris", "environment", "orbit")]
    for plant in plants:
        values = {key: value for key, value in plant.parameters.items() if key in known}
        members.append(dataclasses.replace(plant, model=model, parameters=values))
    system = System(tuple(members), wire_by_name(members))
    ports = (
        *(v.name for v in STATE),
        "angular_rate",
        "residual_acceleration",
        "angular_acceleration",
    )
    probes = tuple(Probe(plant.name, port) for plant in plants for port in ports)
    with hosted_master(system, probes, wrenches := np.zeros((len(plants), 19))) as master:
        truths = [cosim.Truth(*(master.published(p.name, port) for port in ports)) for p in plants]

        def fly(loads):
            if master.tick % 1000 == 0:
                master.begin_rows(1000)
            for row, each in zip(wrenches, loads, strict=True):
                row[:3], row[3:6] = each.force, each.torque
            assert not master.step()
            return truths

        yield fly


def flat(entry):
    return [entry] if isinstance(entry, Variable) else entry


def hosted(name, settings, out):
    host = cosim.Host(name, set=settings, out=out, report=False)
    with host, our_own_body(name, settings) as fly:
        truths = host.start
        while host.time <= settings["duration"]:
            truths = fly(host.step(truths))
    return host.result


def coasting(truths, loads, host):
    """A point mass and a rigid body, by first-order steps."""
    moved = []
    for (position, velocity, attitude, rate, *_), (force, torque, _) in zip(
        truths, loads, strict=True
    ):
        turn = Rotation.from_quat(attitude, scalar_first=True)
        linear = force / host.mass
        angular = np.linalg.solve(host.inertia, torque - np.cross(rate, host.inertia @ rate))
        middle = position + velocity * TICK / 2
        gained = (turn.apply(linear) - GM * middle / np.linalg.norm(middle) ** 3) * TICK
        turn *= Rotation.from_rotvec((rate + angular * TICK / 2) * TICK)
        state = middle + (velocity + gained) * TICK / 2, velocity + gained
        attitude = turn.as_quat(scalar_first=True)
        moved.append(cosim.Truth(*state, attitude, rate + angular * TICK, linear, angular))
    return moved


@pytest.mark.parametrize("name", ["nggm-inline", pytest.param("goce", marks=pytest.mark.slow)])
def test_the_loop_answers_a_fault_tick_for_tick_as_our_own_run_does(name, tmp_path):
    """One tick more or less of delay would leave a tenth of the spike's answer."""
    spike = {"kind": "spike", "target": "sat1.accelerometer", "start": 3000, "duration": 2}
    settings = QUIET | {"duration": 3020, "record.step": 0.1, "thrusters.quantum": 1e-12}
    if name == "goce":
        settings |= {"gnc.calibration_start": 1000, "gnc.science_start": 2500}
        settings |= {"ion_thruster.noise": 0, "ion_thruster.quantum": 1e-12}
    settings["fault"] = [spike | {"linear": [0, 3e-8, 0]}]
    ours = cosim.run(name, set=settings, out=tmp_path / "ours", report=False)
    theirs = hosted(name, settings, tmp_path / "hosted")
    ours, theirs = (r["sat1/residual_acceleration"].values[29950:30150, 1] for r in (ours, theirs))
    # A host's sensors meet a fault in the tick that ends at its start, and ours in the next.
    ours, theirs = ours[1:] - ours[0], theirs[:-1] - theirs[0]
    assert np.ptp(ours) > 2e-8
    assert np.abs(theirs - ours).max() < 0.01 * np.ptp(ours)
    assert np.abs(theirs[1:] - ours[:-1]).max() > 0.05 * np.ptp(ours)


@pytest.mark.slow
def test_fed_by_our_own_body_it_gives_our_runs_verdicts(tmp_path):
    ours = cosim.run("nggm-inline", out=tmp_path / "ours", report=False)
    theirs = hosted("nggm-inline", {"duration": 86400}, tmp_path / "hosted")
    assert list(theirs.verdicts) == list(ours.verdicts)
    assert (theirs.exit_status, theirs.status) == (0, "finished")
    for name, verdict in ours.verdicts.items():
        # The noise is drawn anew, and the worst bin of a day scatters by about a tenth.
        assert theirs.verdicts[name].value == pytest.approx(verdict.value, rel=0.35), name


def test_the_start_is_that_of_our_own_run(tmp_path):
    settings = {"spacecraft.mass_error": 0.1, "spacecraft.inertia_products": [5, 0, -3]}
    host = cosim.Host("nggm-inline", set=settings)
    ours = cosim.run("nggm-inline", duration=2, set=settings, out=tmp_path, report=False)
    assert (host.mass, host.period, host.epoch) == (1100, 0.1, ours.summary["epoch"])
    np.testing.assert_array_equal(host.inertia, [[220, 5, 0], [5, 800, -3], [0, -3, 910]])
    for number, start in enumerate(host.start, 1):
        np.testing.assert_array_equal(start.position, ours[f"orbit{number}/position"].values[0])
        np.testing.assert_allclose(start.rate, ours[f"sat{number}/angular_rate"].values[0], 1e-12)


def flown(tmp_path, change=lambda truths: truths, at=1.0, until=3.0, **more):
    with cosim.Host("nggm-inline", out=tmp_path, report=False) as host:
        truths = host.start
        while host.time < until:
            loads = host.step(change(truths) if host.time >= at else truths, **more)
            truths = coasting(truths, loads, host)
    return host


def second(**changes):
    def change(truths):
        return [
            truths[0],
            truths[1]._replace(**{k: f(getattr(truths[1], k)) for k, f in changes.items()}),
        ]

    return change


@pytest.mark.parametrize("at", [0.0, 1.0])
@pytest.mark.parametrize(
    ("change", "said"),
    [
        (second(rate=lambda v: v * np.nan), r"truths\[1\].rate is not finite"),
        (second(attitude=lambda q: 1.01 * q), r"truths\[1\].attitude has the length 1.01.\n.*unit"),
        (second(position=lambda p: p / 1e3), r"truths\[1\].position .*\n.*not kilometres"),
        (second(velocity=lambda v: v / 1e3), r"truths\[1\].velocity .*\n.*not km/s"),
        (second(acceleration=lambda a: a - 5), r"acceleration .*\n.*leave gravity out"),
        (second(attitude=lambda q: q[1:], rate=lambda w: [*w, 0]), r"attitude is .*\n.*4 numbers"),
        (second(rate=lambda _: ["a", "b", "c"]), r"truths\[1\].rate is \['a'"),
        (lambda truths: truths[:1], "truths has 1 satellites, but the scenario has 2"),
        (lambda truths: truths[0], "truths has no list of satellites"),
    ],
)
def test_a_slip_in_the_truth_is_named_and_what_was_flown_is_kept(tmp_path, change, said, at):
    with pytest.raises(cosim.InputError, match=f"At t = {at:g} s, .*{said}"):
        flown(tmp_path, change, at)
    if at:
        stored = cosim.load(tmp_path)
        assert (stored.status, stored.exit_status) == ("broken", 3)
        assert np.isfinite(stored["sat2/attitude_error"].values).all()
    else:
        assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (second(attitude=lambda q: q * [1, -1, -1, -1]), "attitude does not follow its rate"),
        (second(attitude=lambda q: np.roll(q, -1)), "attitude does not follow its rate"),
        (second(rate=np.degrees), "attitude does not follow its rate"),
        (second(velocity=lambda v: v + np.array([0, -490, 0])), "position does not follow its"),
        (second(angular_acceleration=np.zeros_like), "rate does not follow its angular_acc"),
    ],
)
def test_a_truth_that_contradicts_the_one_before_is_named_once(tmp_path, change, said):
    askew = {"spacecraft.start_rate": [0.005, 0.003, 0.002]}
    host = cosim.Host("nggm-inline", set=askew, out=tmp_path, report=False)
    with pytest.warns(cosim.DataWarning, match=rf"At t = 0.1 s, truths\[1\].{said}"), host:
        truths = host.start
        while host.time < 1:
            truths = coasting(truths, host.step(change(truths)), host)
    assert sum(said in text for text in host.result.summary["warnings"]) == 1


def test_a_body_on_which_the_unit_never_settles_gets_no_margins(tmp_path):
    early = {"gnc.calibration_start": 200, "gnc.science_start": 400, "verdict.settle": 450}
    early |= {"monitors.calibration_time": 150, "duration": 600}
    ours = cosim.run("goce", set=early, out=tmp_path / "ours", report=False)
    assert ours.verdicts["sat1.stability.pointing"].verdict == "pass"
    host = cosim.Host("goce", set=early, out=tmp_path / "host", report=False)
    with pytest.warns(cosim.DataWarning, match="acceleration does not follow the loads"), host:
        truths = host.start
        while host.time < 600:
            loads = host.step([truths[0]._replace(acceleration=np.zeros(3))])
            truths = coasting(truths, loads, host)
    assert host.result.verdicts["sat1.stability.pointing"].verdict == "undecided"
    assert "a host's plant" in str(host.result)
    methods = {row["method"] for row in cosim.verify(host.result, out=tmp_path / "matrix").rows}
    assert methods == {"hosted simulation"}


def test_a_sound_plant_is_not_doubted_but_its_order_is_checked(tmp_path):
    assert flown(tmp_path / "sound").result.summary["warnings"] == []
    with pytest.raises(cosim.InputError, match="give the leader first"):
        flown(tmp_path / "swapped", lambda truths: truths[::-1], at=0)


def test_a_host_that_stops_before_a_fault_cannot_pass(tmp_path):
    late = {"fault": [{"kind": "outage", "target": "sat1.gnss", "start": 100}]}
    with cosim.Host("nggm-inline", set=late, out=tmp_path, report=False, strict=False) as host:
        coasting(host.start, host.step(host.start), host)
    assert host.result.exit_status == 3
    assert "before the scenario's fault" in host.result.summary["cause"]


def test_if_the_hosts_own_code_raises_what_was_flown_is_stored(tmp_path):
    with pytest.raises(ZeroDivisionError):
        flown(tmp_path, lambda _: 1 / 0, at=2.5)
    stored = cosim.load(tmp_path)
    assert "ZeroDivisionError" in stored.summary["cause"]
    assert (stored.status, stored["orbit1/position"].time[-1]) == ("broken", 2)
    assert not (tmp_path / "checkpoint").exists()


def test_a_host_that_stops_early_has_a_result_and_a_report_but_no_pass(tmp_path):
    with cosim.Host("nggm-inline", out=tmp_path) as host:
        truths = host.start
        while host.time < 5:
            truths = coasting(truths, host.step(truths), host)
    assert (host.result.status, host.result.exit_status) == ("finished", 1)
    assert {verdict.verdict for verdict in host.result.verdicts.values()} == {"undecided"}
    assert (tmp_path / "report.html").stat().st_size > 0
    with pytest.raises(cosim.InputError, match="inside its `with` block"):
        host.step(truths)


def test_it_stops_at_the_scenarios_duration(tmp_path):
    host = cosim.Host("nggm-inline", duration=2, out=tmp_path, report=False)
    with pytest.raises(cosim.InputError, match="longer duration"), host:
        for _ in range(22):
            host.step(host.start)
    assert host.time == 2.1


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"fidelity": "mission"}, "fidelity .* a host"),
        ({"fault": [{"kind": "storm", "start": 1}]}, "fault.1.kind .* the host's simulator"),
    ],
)
def test_what_a_host_cannot_fly_is_refused(settings, said):
    with pytest.raises(cosim.InputError, match=said):
        cosim.Host("nggm-inline", set=settings)


def test_the_hosts_own_sun_and_field_reach_the_sensors_and_the_torquers(tmp_path):
    ideal = {"torquers.fitted": True, "magnetometer.noise": 0, "magnetometer.bias": [0, 0, 0]}
    ideal |= {"magnetometer.misalignment": [0, 0, 0], "sun_sensor.misalignment": 0}
    ideal |= {"sun_sensor.noise": 0, "sun_sensor.albedo": 0, "record.signals": ["sat1/*"]}
    around = cosim.Surroundings(sun=[0, 0.6, 0.8], magnetic_field=[1e-5, -2e-5, 3e-5])
    with cosim.Host("nggm-inline", set=ideal, out=tmp_path, report=False) as host:
        while host.time <= 3:
            host.step(host.start, [around] * 2)
        with pytest.raises(
            cosim.InputError, match=r"surroundings\.magnetic_field is not plausible"
        ):
            host.step(host.start, [around._replace(magnetic_field=[3e4, 0, 0])] * 2)
        with pytest.raises(cosim.InputError, match="in some steps only"):
            host.step(host.start)
    to_body = Rotation.from_quat(host.start[0].attitude, scalar_first=True).inv()
    for signal, given in zip(("sun_sensor_direction", "magnetometer_field"), around, strict=True):
        np.testing.assert_allclose(host.result[f"sat1/{signal}"].values[-1], to_body.apply(given))


def test_the_manuals_loop_runs(tmp_path, monkeypatch, capsys):
    [code] = Excerpt("simulators", "From Python").blocks("python")
    code = code.replace("out=", "duration=3, out=")
    monkeypatch.chdir(tmp_path)
    names = {"my_plant": lambda truths, loads: coasting(truths, loads, names["host"])}
    exec(code, names)
    assert "undecided" in capsys.readouterr().out
    assert cosim.load("hosted").status == "finished"
