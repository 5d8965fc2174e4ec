import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from gnc.laws import mpc
from gnc.laws.drag_free import Loops
from gnc.laws.interior_point import minimise
from gnc.laws.mpc import HORIZON, UNIT
from orbit.maths import quaternion
from orbit.maths.earth import EARTH_GM
from orbit.spacecraft import body
from tests.gnc.records import at_start

INERTIA = ca.DM([153, 2690, 2650])
WEIGHTS = mpc.Weights()


def model_of(name, step_s=0.1, **weights):
    return mpc.Model(mpc.AXES[name], at_start(mpc.Weights, **weights), INERTIA, step_s)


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
    stiffness, damping = np.zeros((2, 6, 6))
    for name, axes in mpc.AXES.items():
        plant = model_of(name, 1, orbit_rate=rate).plant
        rates = (plant.transition - ca.DM.eye(2 * len(axes))).full()[len(axes) :]
        stiffness[np.ix_(axes, axes)], damping[np.ix_(axes, axes)] = np.hsplit(rates, 2)
    for ours, truth in zip((stiffness, damping), slopes(0, 0), strict=True):
        np.testing.assert_allclose(ours, truth.full(), rtol=1e-9, atol=1e-18)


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
    model = model_of(
        name, soft_limits=1, linear_limit=[soft * UNIT] * 3, angular_limit=[soft * UNIT] * 3
    )
    plant, rng = model.plant, np.random.default_rng(5)
    limits, counts = np.full(plant.axes, soft), {"free": 0, "bounded": 0, "infeasible": 0}
    for _ in range(40):
        state = rng.normal(size=2 * plant.axes) * np.repeat([25, 4], plant.axes)
        slope, least, most = np.zeros((3, 6))
        slope[model.axes] = rng.normal(0, 0.02, plant.axes)
        least[model.axes], most[model.axes] = (s * rng.uniform(0.4, 2, plant.axes) for s in (-1, 1))
        drift = np.outer(np.arange(HORIZON), slope)
        lowest, highest = ((drift + limit)[:, model.axes].ravel() for limit in (least, most))
        loops = at_start(Loops, slope=slope * UNIT, lowest=least * UNIT, highest=most * UNIT)
        possible, plan = feasible(plant, state, lowest, highest), mpc.Plan(state=state)
        assert bool(mpc.screen(plan, loops, model).solvable) == possible
        plan = mpc.solve(plan, loops, model)
        assert bool(plan.planned) == possible
        if not possible:
            counts["infeasible"] += 1
            continue
        theirs = daqp(plant, state, lowest, highest, limits)
        np.testing.assert_allclose(plan.residual.full().ravel(), theirs[: plant.axes], atol=1e-7)
        wide = np.full(len(lowest), min(soft, 9))
        ours = minimise(plant, state, lowest, highest, wide, WEIGHTS.excess_weight)[0]
        np.testing.assert_allclose(ours.full().ravel(), theirs, atol=1e-7)
        fast = (mpc.free_gain(model) @ state).full().ravel()
        inside = ((fast >= lowest) & (fast <= highest) & (np.abs(fast) <= soft)).all()
        assert np.allclose(fast, theirs, rtol=0, atol=1e-7) == inside
        counts["free" if inside else "bounded"] += 1
    assert counts["bounded"] >= 5
    assert counts["infeasible"] >= 1


def test_the_plan_saves_ahead_for_a_limit_that_it_sees_coming():
    plant = model_of("out_of_plane", orbit_rate=0).plant
    # Drag that grows beyond the thruster's reach in the horizon's last steps.
    highest = 0.85 - 0.05 * np.arange(HORIZON)
    plan, end = minimise(plant, np.zeros(2), highest - 20, highest, np.full(HORIZON, 21), 1)
    plan = plan.full().ravel()
    assert float(ca.norm_inf(end)) < mpc.TOLERANCE
    assert plan[-1] == pytest.approx(-0.1)
    assert plan[:-2].sum() == pytest.approx(0.15)
