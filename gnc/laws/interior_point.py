"""A primal-dual interior-point solver for a convex QP with equalities and finite bounds.

It takes a fixed number of Newton steps, so its time is bounded and both builds do the same
arithmetic. CasADi's `qrqp`, which also generates C, gives up on one in ten feasible problems that
have soft limits.
"""

import functools

import casadi as ca

from orbit.maths.symbols import Expr

ITERATIONS = 30
TO_THE_BOUNDARY = 0.995
LEAST_GAP = 1e-13
"""Slack times multiplier is driven to this and no further, so that extra steps do no harm."""


def minimise(
    hessian: Expr, gradient: Expr, rows: Expr, target: Expr, lowest: Expr, highest: Expr
) -> Expr:
    """Minimise x' hessian x / 2 + gradient' x, with rows x = target and x within the bounds.

    Where no x is feasible the result misses a constraint, so the caller must check it.
    """
    count, equalities = gradient.shape[0], target.shape[0]
    x = ca.fmin(ca.fmax(0, lowest), highest)
    slacks = ca.fmax(ca.vertcat(x - lowest, highest - x), 1)
    start = ca.vertcat(x, ca.DM.zeros(equalities), slacks, 100 / slacks, 0.5)
    steps = _newton_steps(hessian.sparsity().serialize(), rows.sparsity().serialize())
    return steps(start, hessian, gradient, rows, target, lowest, highest)[:count]


@functools.cache
def _newton_steps(hessian_pattern: str, rows_pattern: str) -> ca.Function:
    hessian = ca.MX.sym("hessian", ca.Sparsity.deserialize(hessian_pattern))
    rows = ca.MX.sym("rows", ca.Sparsity.deserialize(rows_pattern))
    equalities, count = rows.shape
    gradient, lowest, highest = (ca.MX.sym(name, count) for name in ("gradient", "low", "high"))
    target, iterate = (
        ca.MX.sym("target", equalities),
        ca.MX.sym("iterate", 5 * count + equalities + 1),
    )
    ends = [count, count + equalities, 3 * count + equalities, 5 * count + equalities]
    x, prices, slacks, multipliers, centring = ca.vertsplit(iterate, [0, *ends, ends[-1] + 1])

    def net(both: Expr) -> Expr:
        return both[:count] - both[count:]

    gap = ca.fmax(centring * ca.dot(slacks, multipliers) / (2 * count), LEAST_GAP)
    slack_error = ca.vertcat(x - lowest, highest - x) - slacks
    stiffness = multipliers / slacks
    pull = gap / slacks - stiffness * slack_error
    curvature = hessian + ca.diag(stiffness[:count] + stiffness[count:])
    downhill = net(pull) - hessian @ x - gradient - rows.T @ prices
    solved = ca.solve(curvature, ca.densify(ca.horzcat(downhill, rows.T)), "ldl")
    free_step, per_price = solved[:, 0], solved[:, 1:]
    # The floor keeps the matrix regular when an infeasible problem leaves no variable free.
    coupling = rows @ per_price + 1e-12 * ca.DM.eye(equalities)
    price_step = ca.solve(coupling, rows @ (x + free_step) - target, "ldl")
    x_step = free_step - per_price @ price_step
    both_ways = ca.vertcat(x_step, -x_step)
    slack_step, multiplier_step = (
        both_ways + slack_error,
        pull - stiffness * both_ways - multipliers,
    )

    shrinking = ca.mmax(ca.vertcat(-slack_step / slacks, -multiplier_step / multipliers))
    length = TO_THE_BOUNDARY / ca.fmax(shrinking, TO_THE_BOUNDARY)
    step = ca.vertcat(x_step, price_step, slack_step, multiplier_step)
    # After a short step the next one aims nearer the central path.
    following = ca.vertcat(iterate[:-1] + length * step, ca.fmax(0.03, 0.5 * (1 - length) ** 2))
    data = [hessian, gradient, rows, target, lowest, highest]
    newton = ca.Function(f"newton_{count}", [iterate, *data], [following])
    last = newton.fold(ITERATIONS)(iterate, *data)
    return ca.Function(f"minimise_{count}", [iterate, *data], [last])
