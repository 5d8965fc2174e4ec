import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

from gnc.laws import mpc
from gnc.laws.mpc import HORIZON
from orbit.maths import quaternion
from orbit.maths.earth import EARTH_GM
from orbit.spacecraft import body

INERTIA = ca.DM([153, 2690, 2650])
WEIGHTS = mpc.Weights()


def test_the_couplings_are_the_linearised_orbit_and_rigid_body():
    radius = 6628137.0
    rate = (EARTH_GM / radius**3) ** 0.5
    offset, speed = ca.SX.sym("offset", 6), ca.SX.sym("speed", 6)
    spin, position = ca.DM([0, rate, 0]), ca.DM([0, 0, radius]) + offset[:3]
    linear = -EARTH_GM * position / ca.norm_2(position) ** 3
    linear -= 2 * ca.cross(spin, speed[:3]) + ca.cross(spin, ca.cross(spin, position))
    body_from_frame = quaternion.to_matrix(ca.vertcat(1, offset[3:] / 2)).T
    carried = body_from_frame @ spin
    torque = body.gravity_gradient_torque(ca.diag(INERTIA), body_from_frame @ ca.DM([0, 0, radius]))
    torque += body.gyroscopic_torque(ca.diag(INERTIA), carried + speed[3:])
    acceleration = ca.vertcat(linear, torque / INERTIA + ca.cross(speed[3:], carried))
    slopes = ca.Function(
        "slopes", [offset, speed], [ca.jacobian(acceleration, x) for x in (offset, speed)]
    )
    for ours, truth in zip(mpc.couplings(rate, INERTIA), slopes(0, 0), strict=True):
        np.testing.assert_allclose(ours.full(), truth.full(), rtol=1e-9, atol=1e-18)
        within = [axis for axes in mpc.AXES.values() for axis in axes]
        blocks = block_diag(*(np.ones((len(axes),) * 2) for axes in mpc.AXES.values()))
        assert not (ours.full()[np.ix_(within, within)] * (1 - blocks)).any()


def sparse_problem(plant, state):
    """Return the cost and the dynamics with the states kept as unknowns, after the residuals."""
    a, b = plant.transition.full(), plant.input.full()
    size, axes = b.shape
    costs = np.repeat([WEIGHTS.position_weight, WEIGHTS.rate_weight], axes)
    diagonal = np.r_[np.ones(axes * HORIZON), np.tile(costs, HORIZON - 1)]
    steps = np.kron(np.eye(HORIZON, HORIZON - 1, -1), a) - np.eye(
        size * HORIZON, size * (HORIZON - 1)
    )
    dynamics = np.hstack([np.kron(np.eye(HORIZON), b), steps])
    return diagonal, dynamics, np.r_[-a @ state, np.zeros(size * (HORIZON - 1))]


def daqp(plant, state, lowest, highest, soft):
    """Solve the uncondensed problem, with a slack for each residual, by an active-set solver."""
    diagonal, dynamics, target = sparse_problem(plant, state)
    count = len(lowest)
    pick, slack = np.eye(count, len(diagonal)), np.eye(count)
    rows = np.block([[dynamics, np.zeros((len(target), count))], [pick, -slack], [-pick, -slack]])
    hessian = ca.DM(2 * np.diag(np.r_[diagonal, [WEIGHTS.excess_weight] * count]))
    free = np.full(rows.shape[1] - count, np.inf)
    patterns = {"h": hessian.sparsity(), "a": ca.DM(rows).sparsity()}
    solver = ca.conic("peer", "daqp", patterns, {"daqp": {"primal_tol": 1e-10}})
    found = solver(
        h=hessian,
        a=rows,
        lba=np.r_[target, np.full(2 * count, -np.inf)],
        uba=np.r_[target, np.tile(soft, 2 * HORIZON)],
        lbx=np.r_[lowest, -free],
        ubx=np.r_[highest, free],
    )
    return found["x"].full().ravel()[:count]


def feasible(plant, state, lowest, highest):
    diagonal, dynamics, target = sparse_problem(plant, state)
    bounds = [*zip(lowest, highest, strict=True), *[(None, None)] * (len(diagonal) - len(lowest))]
    return linprog(0 * diagonal, A_eq=dynamics, b_eq=target, bounds=bounds).success


@pytest.mark.parametrize("soft", [np.inf, 0.5])
@pytest.mark.parametrize("name", mpc.AXES)
def test_random_constrained_cases_match_an_independent_solver(name, soft):
    plant = mpc.plant(name, 1.17e-4, INERTIA)
    qp, rng = mpc.problem_of(plant, WEIGHTS), np.random.default_rng(5)
    limits, counts = np.full(plant.axes, soft), {"free": 0, "bounded": 0, "infeasible": 0}
    for _ in range(40):
        state = rng.normal(size=2 * plant.axes) * np.repeat([25, 4], plant.axes)
        drift = np.outer(np.arange(HORIZON), rng.normal(0, 0.02, plant.axes))
        lowest, highest = ((drift + s * rng.uniform(0.4, 2, plant.axes)).ravel() for s in (-1, 1))
        possible = feasible(plant, state, lowest, highest)
        assert bool(mpc.out_of_reach(plant, state, lowest, highest)) != possible
        ours, planned = mpc.solve_problem(qp, state, lowest, highest, limits, WEIGHTS.excess_weight)
        assert bool(planned) == possible
        if not possible:
            counts["infeasible"] += 1
            continue
        theirs = daqp(plant, state, lowest, highest, limits)
        np.testing.assert_allclose(ours.full().ravel(), theirs, atol=1e-7)
        fast = (mpc.unconstrained_gain(qp) @ state).full().ravel()
        inside = ((fast >= lowest) & (fast <= highest) & (np.abs(fast) <= soft)).all()
        assert np.allclose(fast, theirs, rtol=0, atol=1e-7) == inside
        counts["free" if inside else "bounded"] += 1
    assert counts["bounded"] >= 5
    assert counts["infeasible"] >= 1


def test_the_plan_saves_ahead_for_a_limit_that_it_sees_coming():
    qp = mpc.problem_of(mpc.plant("out_of_plane", 0, INERTIA), WEIGHTS)
    # Drag that grows beyond the thruster's reach in the horizon's last steps.
    highest = 0.85 - 0.05 * np.arange(HORIZON)
    plan, planned = mpc.solve_problem(qp, np.zeros(2), highest - 20, highest, [np.inf], 1)
    plan = plan.full().ravel()
    assert planned
    assert plan[-1] == pytest.approx(-0.1)
    assert plan[:-2].sum() == pytest.approx(0.15)
