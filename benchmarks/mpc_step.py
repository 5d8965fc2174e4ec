"""CPU time of one native step of GOCE's GNC unit, and the QP's solution against DAQP's.

    python benchmarks/mpc_step.py [--cases 1000]

A step is the whole FMU: four plants, predictors, allocation and a tenth of the 1 s tasks.
"""

import argparse

import casadi as ca
import numpy as np

from cosim.planning import planner
from cosim.planning.planner import load_scenario
from cosim.planning.system import Probe
from cosim.simulation.master.opening import open_master
from gnc.laws import mpc
from gnc.laws.drag_free import Loops
from gnc.laws.mpc import HORIZON, UNIT

SHORT = {"gnc.calibration_start": 1000, "gnc.science_start": 1700, "monitors.calibration_time": 600}
LIMITED = Probe("gnc1", "saturated")
STORM = {"kind": "storm", "start": 1800, "factor": 4, "wind_factor": 1, "ramp": 5}
CASES = {
    "emc": {},
    "hinf": {"gnc.controller": "hinf"},
    "mpc": {"gnc.controller": "mpc"},
    "mpc, falling back in a storm": {"gnc.controller": "mpc", "fault": [STORM]},
    "mpc, with a tight along-track soft limit": {
        "gnc.controller": "mpc",
        "mpc.soft_limits": True,
        "mpc.linear_limit": [2e-8, 1e-3, 1e-3],
        "mpc.angular_limit": [1e-3] * 3,
    },
}


def time_steps(name: str, settings: dict) -> None:
    """Print the median and the range of five repeats in science mode."""
    system = planner.plan(load_scenario("goce", SHORT | settings)).system
    times, shares, ticks = [], [], 1000 if "mpc.soft_limits" in settings else 30000
    with open_master(system, [LIMITED]) as master:
        master.advance(18100)
        in_science = master.save_state()
    for _ in range(5):
        with open_master(system, [LIMITED], profile=True) as master:
            master.load_state(in_science)
            shares.append(master.advance(ticks)[LIMITED].mean())
            times.append(master.profile()["gnc1"] / ticks * 1e6)
    spread = f"{min(times):.3g} to {max(times):.3g}"
    print(f"{name:42} {np.median(times):.3g} us ({spread}), limit active {np.mean(shares):.0%}")


def against_daqp(name: str, cases: int) -> None:
    """Print how the flight solver and DAQP agree on random states and bounds."""
    weights = mpc.Weights(**{key: ca.DM(value) for key, value in vars(mpc.Weights()).items()})
    model = mpc.Model(mpc.AXES[name], weights, ca.DM([153, 2690, 2650]), 0.1)
    plant, axes, rng = model.plant, len(model.axes), np.random.default_rng(1)
    # DAQP gets the problem with its states eliminated.
    first, inputs = ca.SX.sym("first", 2 * axes), ca.SX.sym("inputs", axes * HORIZON)
    path = plant.path(first, inputs)
    cost = ca.sumsqr(inputs) + ca.sum2(
        np.repeat(plant.costs.full(), axes)[None] @ path[:, :-1] ** 2
    )
    slope = ca.gradient(cost, inputs)
    hessian, gradient, reach, free = (
        ca.evalf(ca.jacobian(y, x)) for y in (slope, path[:, -1]) for x in (inputs, first)
    )
    peer = ca.conic(
        "peer",
        "daqp",
        {"h": hessian.sparsity(), "a": reach.sparsity()},
        {"error_on_fail": False, "daqp": {"primal_tol": 1e-10}},
    )
    feasible = active = disputed = worst = 0
    for _ in range(cases):
        state = rng.normal(size=2 * axes) * np.repeat([20, 3], axes)
        slope, least, most, none = ca.horzsplit(ca.DM.zeros(6, 4))
        slope[model.axes] = UNIT * rng.normal(0, 0.02, axes)
        least[model.axes], most[model.axes] = (
            s * UNIT * rng.uniform(0.4, 2, axes) for s in (-1, 1)
        )
        loops = Loops(slope=slope, lowest=least, highest=most, wanted=none)
        lowest, highest = model.bounds(loops)
        target = -free @ state
        theirs = peer(
            h=hessian,
            g=gradient @ state,
            a=reach,
            lba=target,
            uba=target,
            lbx=lowest,
            ubx=highest,
        )
        solved = bool(peer.stats()["success"])
        plan = mpc.solve(mpc.screen(mpc.Plan(state=state), loops, model), loops, model)
        planned = bool(plan.planned * plan.solvable)
        ours = mpc.minimise(plant, state, lowest, highest, np.full(axes * HORIZON, 4), 100)[0]
        disputed += planned != solved
        if planned and solved:
            feasible += 1
            active += bool(ca.norm_inf(theirs["lam_x"]) > 0)
            worst = max(worst, float(ca.norm_inf(ours - theirs["x"])))
    print(
        f"{name:13} {feasible} of {cases} feasible, {active} on a bound; feasibility disputed in "
        f"{disputed}; largest difference {worst:.1e} um/s2 or urad/s2"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    count = parser.parse_args().cases
    for case in CASES.items():
        time_steps(*case)
    for plant_name in mpc.AXES:
        against_daqp(plant_name, count)
