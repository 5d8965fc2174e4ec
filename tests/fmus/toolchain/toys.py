"""Small components that between them use every feature of a declaration."""

import casadi as ca

from fmus.declaration import NOISE, TIME, Component, Task, Variable, bind, component_factory, zeros


def _accumulate(total, u, gain, limit, time):
    total += gain * u
    return total, time, total[0] > limit


def _project(u):
    """Find the point of the unit box nearest to `u`, with a solver that needs work arrays."""
    x = ca.SX.sym("x", 2)
    target = ca.SX.sym("target", 2)
    quiet = {"print_header": False, "print_iter": False, "print_info": False}
    solver = ca.qpsol("box", "qrqp", {"x": x, "p": target, "f": ca.sumsqr(x - target)}, quiet)
    return solver(p=u, lbx=-1, ubx=1)["x"]


@component_factory
def toy(period_s=0.1):
    gain, offset, limit, _ = parameters = (
        Variable("gain", "1", "Gain", 0.1 + 0.2, 0.0, 10.0),
        Variable("offset", "m", "Start of the sum", (1.0, 2.0)),
        Variable("limit", "m", "Largest sum", 1e30),
        Variable("noisy", "1", "Whether to draw", 1.0, kind="flag"),
    )
    total, clock, began, draws, slow, nearest, failure = outputs = (
        Variable("total", "m", "Sum", zeros(2)),
        Variable("clock", "s", "Start of the last period", -1.0),
        Variable("began", "s", "Start time"),
        Variable("draws", "m/s2/sqrt(Hz)", "Normal draws", zeros(17)),
        Variable("slow", "s", "Start of the last slow task", -1.0),
        Variable("nearest", "m", "The input, within the unit box", zeros(2)),
        Variable("failure", "1", "The sum is 100% over its limit"),
    )
    u = Variable("u", "m", "Summand", zeros(2))
    calls = Variable("calls", "count", "Runs of the slow task")
    accumulate = bind(_accumulate, total, u, gain, limit, TIME).into((total, clock, failure))
    count = bind(lambda time, calls: (time, calls + 1), TIME, calls).into((slow, calls))
    return Component(
        "toy",
        "Sums its input & <counts>",
        period_s,
        parameters=parameters,
        inputs=(u,),
        outputs=outputs,
        states=(calls,),
        start=(Task("begin", bind(lambda *given: given, offset, TIME).into((total, began))),),
        tasks=(
            Task("accumulate", accumulate),
            Task("draw", bind(lambda noise: noise, NOISE).into(draws), noise=17, when="noisy"),
            Task("slow", count, every=10, phase=9),
            Task("project", bind(_project, u).into(nearest), every=5, loops=True),
        ),
        fixed_period=False,
    )


class _Doubler:
    def start(self, time, values):
        values["y"][:] = values["first"]

    def step(self, time, values):
        if values["u"][0] < 0:
            raise ValueError("u is 100% negative")
        values["y"][:] = 2 * values["u"] + time


@component_factory
def doubler():
    return Component(
        "doubler",
        "Doubles its input in Python",
        1.0,
        parameters=(Variable("first", "m", "First output", 5.0),),
        inputs=(Variable("u", "m", "Input"),),
        outputs=(Variable("y", "m", "Twice the input, plus the time"),),
        behaviour=_Doubler,
    )
