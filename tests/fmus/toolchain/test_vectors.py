"""An FMU for this machine, in vectors, against an export's plain C and CasADi's interpreter."""

import dataclasses

import casadi as ca
import numpy as np
import pytest

from fmus.declaration import NOISE, Component, Task, Variable, bind, zeros
from fmus.toolchain.blueprint import Blueprint
from fmus.toolchain.build import build_blueprint
from fmus.toolchain.compiler import host_target, tuned_target
from fmus.toolchain.machine import Machine
from fmus.toolchain.noise import Stream
from tests.fmus.hosting import Hosted

pytestmark = pytest.mark.skipif(tuned_target().cpu == "baseline", reason="needs AVX2")

SIZES = (1, 2, 3, 3, 4, 5, 6, 8)
RULES = (
    lambda a, b, c: a + b,
    lambda a, b, c: a - 2 * b,
    lambda a, b, c: a * b + c,
    lambda a, b, c: a / b,
    lambda a, b, c: 1 / a - b**2,
    lambda a, b, c: ca.sqrt(ca.fabs(a)) * ca.floor(b),
    lambda a, b, c: ca.fmin(ca.fmax(a, b), c),
    lambda a, b, c: ca.fmin(0.5, ca.fmax(a, -0.75)) + ca.fmax(ca.fmin(b, 2), c),
    lambda a, b, c: ca.if_else(a < b, c, -a),
    lambda a, b, c: ca.if_else(a[0] <= 0.25, b, c),
    lambda a, b, c: ca.if_else(a, b, 0) + ca.logic_not(c),
    lambda a, b, c: (a == b) + (b != c) + ca.sign(a),
    lambda a, b, c: a * ca.dot(b, c),
    lambda a, b, c: a[::-1] * b - c[-1],
    lambda a, b, c: ca.cumsum(a * b),
)


def tangled(seed):
    """Return a component whose outputs are random expressions of its inputs and themselves."""
    inputs = [Variable(f"u{k}", "1", "In", zeros(size)) for k, size in enumerate(SIZES)]
    outputs = [Variable(f"y{k}", "1", "Out", zeros(size)) for k, size in enumerate(SIZES * 3)]
    gain = Variable("gain", "1", "Gain", (0.5, -1.5, 3.0))

    def mix(*known):
        random, known, results = np.random.default_rng(seed), list(known), []

        def vector(size):
            whole = ca.vertcat(*(known[k] for k in random.integers(len(known), size=size + 1)))
            first = random.integers(2)
            return whole[first : first + size]

        for output in outputs:
            for _ in range(4):
                rule = RULES[random.integers(len(RULES))]
                known.append(rule(*(vector(output.size) for _ in range(3))))
            results.append(known[-1])
        return tuple(results)

    step = bind(mix, gain, *inputs, *inputs, *outputs[:2]).into(tuple(outputs))
    return Component(
        "tangled", "Mixes", 0.1, (gain,), tuple(inputs), tuple(outputs), tasks=(Task("mix", step),)
    )


def built(component, target):
    return build_blueprint(Blueprint(component, component.name, "native", (target,)))


@pytest.mark.parametrize("seed", range(3))
def test_vectors_change_no_value_even_of_nan_and_infinity(seed):
    component, random = tangled(seed), np.random.default_rng(seed)
    tuned, plain = (built(component, target) for target in (tuned_target(), host_target()))
    assert (tuned / "sources/model.h").read_text().count("Lanes v") > 50
    assert "Lanes" not in (plain / "sources/model.h").read_text()
    hosts, machine = [Hosted(tuned).start(), Hosted(plain).start()], Machine(component)
    machine.initialize()
    finite = []
    for _ in range(100):
        for port in component.inputs:
            odd = random.choice([1.0, np.nan, np.inf, -np.inf, 0.0], port.size)
            values = np.where(random.random(port.size) < 0.05, odd, random.normal(size=port.size))
            for target in (machine, *hosts):
                target[port.name] = values
        machine.step()
        expected = np.concatenate([machine[port.name] for port in component.outputs])
        finite.append(np.isfinite(expected).mean())
        for host in hosts:
            np.testing.assert_array_equal(host.step().outputs(), expected)
    assert 0.3 < np.mean(finite) < 1


def test_start_tasks_and_what_follows_from_parameters_fuse_no_product_with_a_sum():
    # The product rounds to 1, so the sum is 0. Fused, it would be -2**-60.
    terms = Variable("terms", "1", "Given", (1 + 2**-30, 1 - 2**-30, -1.0))
    results = first, second = tuple(Variable(name, "1", "Sum", 7.0) for name in "ab")
    step = bind(lambda x: x[0] * x[1] + x[2], terms)
    start, tasks = (Task("a", step.into(first)),), (Task("b", step.into(second)),)
    component = Component("f", "Sums", 0.1, (terms,), (), results, start=start, tasks=tasks)
    assert Hosted(built(component, tuned_target())).start().step().outputs() == [0, 0]


def test_states_that_take_each_others_places_read_the_old_values():
    queue = Variable("queue", "1", "Turns", tuple(map(float, range(8))))
    left, right = (
        Variable(n, "1", "Swapped", (k, k + 1, k + 2)) for n, k in (("l", 1.0), ("r", 5.0))
    )
    step = bind(lambda q, a, b: (ca.vertcat(q[-3:], q[:-3]), 2 * b, a), queue, left, right)
    outputs = queue, left, right
    component = Component(
        "m", "Moves", 0.1, outputs=outputs, tasks=(Task("m", step.into(outputs)),)
    )
    moved = Hosted(built(component, tuned_target())).start().step().outputs()
    np.testing.assert_array_equal(moved, [5, 6, 7, 0, 1, 2, 3, 4, 10, 12, 14, 1, 2, 3])


def test_a_state_that_was_saved_on_another_processor_goes_on():
    component = tangled(0)
    tuned, plain = (Hosted(built(component, t)).start() for t in (tuned_target(), host_target()))
    plain["u7"] = np.arange(8.0)
    tuned.restore(plain.step(count=3).save(), plain.time)
    np.testing.assert_array_equal(tuned.step().outputs(), plain.step().outputs())


@pytest.mark.parametrize(
    "target", [tuned_target(), dataclasses.replace(tuned_target(), cpu="x86_64_v3"), host_target()]
)
def test_draws_made_ahead_are_the_streams_also_after_going_back(target):
    ports = [Variable(f"n{count}", "1", "Draws", zeros(count)) for count in (1, 23, 64, 201)]
    draw = Task("draw", bind(lambda noise: noise, NOISE))
    tasks = tuple(
        dataclasses.replace(draw, name=port.name, step=draw.step.into(port), noise=port.size)
        for port in ports
    )
    host = Hosted(built(Component("n", "Draws", 0.1, outputs=tuple(ports), tasks=tasks), target))
    saved, time = host.start(seed=5).step(count=3).save(), host.time
    host.step(count=2).restore(saved, time)
    drawn = np.array([host.step().outputs() for _ in range(400)])
    streams = [Stream(5, port.name).draw(403 * port.size).reshape(403, -1) for port in ports]
    np.testing.assert_array_equal(drawn, np.hstack(streams)[3:])
