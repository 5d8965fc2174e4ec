"""What a newcomer gets wrong at the GNC unit's inputs either flies, or is named in ten minutes.

The members are stepped in Python here, so that a test can change what reaches a unit.
"""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from cosim.planning.planner import load_scenario, plan
from fmus.toolchain.machine import Machine
from gnc.input_checks import Status

pytestmark = pytest.mark.slow
GM, J2, RADIUS = 3.986004415e14, 1.0826267e-3, 6378136.3
FLAGS = ("star_tracker", "gnss", "link", "tilt", "gyro", "sun_sensor")


class Flight:
    """Calls `slip(inputs, satellite, tick)` on each unit's inputs, just before the unit steps.

    With `shift`, a unit's whole seconds come so many ticks before those of its sensors.
    """

    def __init__(self, slip=None, name="nggm-inline", shift=0, **settings):
        settings = {"environment.gravity_degree": 4, "duration": 1500, **settings}
        self.system = system = plan(load_scenario(name, settings)).system
        self.slip, self.tick, self.named = slip, 0, {}
        self.machines = {member.name: Machine(member.model) for member in system.members}
        for member in system.members:
            machine = self.machines[member.name]
            for key, value in {"period": member.period_s, **member.parameters}.items():
                machine[key] = value
            machine.initialize()
            if member.role == "gnc":
                machine.resume(shift, -0.1 * shift)

    def fly(self, duration_s, until_named=False):
        members = []
        for member in self.system.members:
            machine = self.machines[member.name]
            wires = [w for w in self.system.wires if w.target == member.name]
            pairs = [
                (machine.views[w.input], self.machines[w.source].views[w.output]) for w in wires
            ]
            members.append((member, machine, pairs, self.system.ticks_per_period(member)))
        while self.tick < 10 * duration_s and not (until_named and self.named):
            for member, machine, pairs, ticks in members:
                for given, published in pairs if self.tick % ticks == 0 else ():
                    given[:] = published
                if member.role == "gnc" and self.slip:
                    self.slip(machine.views, member.satellite, self.tick)
            self.tick += 1
            for member, machine, _, ticks in members:
                if self.tick % ticks == 0:
                    machine.step()
                if member.role == "gnc" and (status := machine.views["input_status"][0]):
                    self.named.setdefault(Status(status), self.tick / 10)
        return self

    def errors(self):
        """Return the largest true attitude error of each satellite, in rad."""
        plants = self.system.of_role("plant")
        return [np.abs(self.machines[each.name]["attitude_error"]).max() for each in plants]

    def modes(self):
        return [self.machines[each.name]["mode"][0] for each in self.system.of_role("gnc")]


def motion(_, state):
    r = np.linalg.norm(state[:3])
    flat, height = 1.5 * J2 * (RADIUS / r) ** 2, 5 * (state[2] / r) ** 2
    return [*state[3:], *(-GM / r**3 * state[:3] * (1 + flat * (np.array([1, 1, 3]) - height)))]


def taken_earlier(port_of, span_s):
    """Move the fixes at one port of each unit back in time, with SciPy's integrator."""
    moved = {}

    def slip(inputs, satellite, tick):
        port = port_of[satellite]
        time, position, velocity = (inputs[f"{port}_{x}"] for x in ("time", "position", "velocity"))
        if (stamp := time[0]) not in moved:
            span = span_s(stamp)
            end = solve_ivp(motion, (span, 0), [*position, *velocity], first_step=span).y[:, -1]
            moved[stamp] = stamp - span, end[:3], end[3:]
        time[:], position[:], velocity[:] = moved[stamp]

    return slip


def pulsed(inputs, satellite, tick):
    for name in FLAGS:
        if tick % 10 and f"{name}_valid" in inputs:
            inputs[f"{name}_valid"][:] = 0


def changed(port, change, only=None):
    def slip(inputs, satellite, tick):
        for name in port.split() if only in (None, satellite) else ():
            inputs[name][:] = change(inputs[name])

    return slip


def a_second_late():
    queues = {1: [], 2: []}

    def slip(inputs, satellite, tick):
        attitude, valid = inputs["star_tracker_attitude"], inputs["star_tracker_valid"]
        queues[satellite].append((attitude.copy(), valid.copy()))
        attitude[:], valid[:] = queues[satellite][max(tick - 10, 0)]

    return slip


# The plant's shared GNSS error is white, so two fixes of different instants would not share it.
UNSHARED = {"gnss.position_noise": 0, "gnss.velocity_noise": 0}
TRAILER = {1: "link", 2: "gnss"}


@pytest.mark.parametrize(
    "flight",
    [
        lambda: Flight(taken_earlier(TRAILER, lambda _: 0.5), **UNSHARED),
        lambda: Flight(taken_earlier(TRAILER, lambda t: 0.5 + 0.4 * np.sin(t)), **UNSHARED),
        lambda: Flight(pulsed, shift=5),
        lambda: Flight(shift=7),
        lambda: Flight(pulsed, "nggm-pendulum", shift=9, **{"gnc.survival": False}),
    ],
    ids=["fixes 0.5 s apart", "jittering fixes", "pulsed flags", "held samples", "pendulum"],
)
def test_samples_between_the_whole_seconds_fly(flight):
    # A sample that was taken as of the whole second would leave 0.5 mrad or more in pitch.
    flown = flight().fly(1100)
    assert flown.modes() == [1, 1]
    assert max(flown.errors()) < 1e-4
    assert not flown.named


def test_goce_takes_samples_between_the_whole_seconds():
    on_time, between = Flight(name="goce").fly(600), Flight(pulsed, "goce", shift=9).fly(600)
    errors = [each.machines["sat1"]["attitude_error"] for each in (on_time, between)]
    np.testing.assert_allclose(*errors, atol=1e-4)
    assert not between.named


@pytest.mark.parametrize("survival", [False, True])
def test_with_no_link_it_holds_the_orbital_frame_and_then_joins_the_pair(survival):
    def no_link(inputs, satellite, tick):
        inputs["link_valid"][:] *= tick >= 9000

    flight = Flight(no_link, **{"gnc.survival": survival}).fly(900)
    assert flight.modes() == [0, 0]
    assert list(flight.named) == [Status.LINK_SILENT]
    # Each flight path is off the chord by half the distance over the radius, in pitch.
    assert flight.errors() == pytest.approx([1e5 / 6.72e6] * 2, rel=0.15)
    flight.fly(2000)
    assert max(flight.errors()) < 1e-4
    assert flight.machines["gnc1"]["input_status"] == 0


def test_a_clock_that_is_off_is_named_and_flies():
    flight = Flight(changed("gnss_time link_time", lambda time: time + 18)).fly(1100)
    assert list(flight.named) == [Status.GNSS_TIME_OFF]
    assert flight.modes() == [1, 1]


@pytest.mark.parametrize("turn_deg", [(0, 0, 180), (180, 0, 0), (0, 180, 0), (0, 90, 0)])
def test_a_start_at_a_round_angle_is_no_slip(turn_deg):
    turn = [f"{angle} deg" for angle in turn_deg]
    assert not Flight(**{"spacecraft.start_attitude": turn}).fly(110).named


def test_sensors_that_are_valid_at_time_zero_start_no_detumbling():
    def valid_at_once(inputs, satellite, tick):
        if tick == 0:
            inputs["gyro_rate"][:] = 0, 1.001 * inputs["nominal_rate"][0], 0
            for name in FLAGS[:-1]:
                inputs[f"{name}_valid"][:] = 1

    flight = Flight(valid_at_once)
    assert [flight.fly(time_s).modes() for time_s in (1, 2, 30)] == [[0, 0]] * 3


CONJUGATED = changed("star_tracker_attitude", lambda q: q * [1, -1, -1, -1])
SCALAR_LAST = changed("star_tracker_attitude", lambda q: np.roll(q, -1))
ALIGNED = {"spacecraft.start_attitude": [0, 0, 0], "spacecraft.start_rate": [0, 0, 0]}
ASTRAY = {"spacecraft.start_attitude": ["1 rad", "0.5 rad", "-2 rad"]}
SLIPS = {
    "independent fixes": (
        Status.FIXES_NOISY,
        {"gnss.differential_position_noise": "2.83 m"},
    ),
    "tilt reversed": (Status.PITCH_TILT_REVERSED, {"slip": changed("tilt", np.negative, 1)}),
    "yaw tilt reversed, from rest": (
        Status.YAW_TILT_REVERSED,
        {"slip": changed("tilt", lambda tilt: tilt * [1, -1], 1), **ALIGNED},
    ),
    "conjugated": (Status.QUATERNION_REVERSED, {"slip": CONJUGATED}),
    "conjugated, far off": (Status.STAR_TRACKER_CONTRADICTS_GYRO, {"slip": CONJUGATED, **ASTRAY}),
    "conjugated, on another node": (
        Status.QUATERNION_REVERSED,
        {"slip": CONJUGATED, "orbit.ascending_node": "70 deg"},
    ),
    "conjugated on GOCE": (Status.QUATERNION_REVERSED, {"slip": CONJUGATED, "name": "goce"}),
    "scalar last": (Status.QUATERNION_REVERSED, {"slip": SCALAR_LAST, "name": "goce-flown"}),
    "late star tracker": (Status.STAR_TRACKER_CONTRADICTS_TILT, {"slip": a_second_late()}),
    "link in GPS time": (Status.LINK_TIME_OFF, {"slip": changed("link_time", lambda t: t + 18)}),
    "two leaders": (Status.LEADER_BEHIND, {"slip": changed("leader", lambda _: 1)}),
    "kilometres": (Status.GNSS_UNUSABLE, {"slip": changed("gnss_position", lambda r: r / 1e3)}),
    "link NaN": (Status.LINK_UNUSABLE, {"slip": changed("link_velocity", lambda _: np.nan)}),
    "star tracker NaN": (
        Status.STAR_TRACKER_UNUSABLE,
        {"slip": changed("star_tracker_attitude", lambda _: np.nan)},
    ),
    "gravity": (
        Status.ACCELEROMETER_UNUSABLE,
        {"slip": changed("accelerometer_linear", lambda a: a - [0, 0, 8.8])},
    ),
    **{
        f"no {name}": (
            Status[f"{name.upper()}_SILENT"],
            {"slip": changed(f"{name}_valid", np.zeros_like)},
        )
        for name in ("accelerometer", "star_tracker", "gnss")
    },
}


@pytest.mark.parametrize("name", SLIPS)
def test_a_slip_is_named_within_ten_minutes(name):
    status, settings = SLIPS[name]
    flight = Flight(**settings).fly(600, until_named=True)
    assert list(flight.named) == [status]
    assert np.isfinite(flight.machines["gnc1"]["thrust_command"]).all()
