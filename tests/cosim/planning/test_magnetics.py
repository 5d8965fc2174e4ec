"""Torquers and a magnetometer, alone and in the missions that have thrusters."""

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cosim
from gnc.laws import magnetic
from orbit.spacecraft.magnetics import Torquers, energise

vectors = st.tuples(*[st.floats(-1, 1)] * 3).map(np.array)


@given(vectors, vectors.filter(lambda v: np.linalg.norm(v) > 0.3))
def test_the_dipole_gives_the_nearest_torque_that_the_field_allows(torque, direction):
    field, sacrifice = 4e-5 * direction, np.array([0.06, 0.3, 1.0])
    dipole = magnetic.dipole_for(*map(ca.DM, (1e-3 * torque, field, sacrifice))).full().ravel()
    # The weighted least-squares answer, over all dipoles, by NumPy.
    effect = np.cross(np.eye(3), field).T / np.sqrt(sacrifice)[:, None]
    best = np.linalg.lstsq(effect, 1e-3 * torque / np.sqrt(sacrifice), rcond=1e-9)[0]
    np.testing.assert_allclose(dipole, best, rtol=1e-6, atol=1e-6)


def test_a_dipole_beyond_the_limit_keeps_its_direction():
    limited = magnetic.within(ca.DM([800, -100, 50]), ca.DM([400, 400, 400]))
    assert limited.full().ravel() == pytest.approx([400, -50, 25])


def test_the_torquers_saturate_and_add_to_the_residual_dipole():
    torquers = Torquers(ca.DM([10, 20, 30]), ca.DM([0.1, 0, 0]), ca.DM.zeros(3))
    dipole = energise(ca.DM([50, -50, 5]), torquers, ca.DM([1, 2, 3]))
    assert dipole.full().ravel() == pytest.approx([12, -18, 8])


def test_torquers_take_a_large_residual_dipole_off_the_thrusters(tmp_path):
    settings = {"spacecraft.dipole": [8, -8, 8], "verdict.settle": "1 h"}

    def flown(name, **more):
        options = {"duration": "3 h", "report": False, "out": tmp_path / name}
        return cosim.run("nggm-inline", set=settings | more, **options)

    plain, relieved = flown("plain"), flown("relieved", **{"torquers.fitted": True})
    before, after = (
        np.sqrt(np.mean(run["sat2/angular_disturbance"].values[3600:] ** 2))
        for run in (plain, relieved)
    )
    assert after < before / 2
    assert relieved["gnc2/mode"].values[-1] == 2
    assert not [v.name for v in relieved.verdicts.values() if v.verdict == "fail"]
    # IGRF's field at this height lies between 18 and 60 microtesla.
    strength = np.linalg.norm(relieved["sat1/magnetometer_field"].values[2:], axis=1)
    assert 18e-6 < strength.min() < 30e-6 < 45e-6 < strength.max() < 60e-6
