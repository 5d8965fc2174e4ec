"""The flight software's elementary functions against those of the C library."""

import math

import casadi as ca
import numpy as np
import pytest
import scipy.special

from fmus.declaration import Component, Task, Variable, bind, zeros
from fmus.toolchain import maths
from fmus.toolchain.build import build_fmu
from fmus.toolchain.machine import Machine
from tests.fmus.hosting import Hosted

REFERENCES = {
    **{name: getattr(np, name, None) for name in maths.DEFINITIONS},
    **{n: getattr(np, f"arc{n[1:]}") for n in maths.DEFINITIONS if n.startswith("a")},
    "pow": np.power,
    "erf": scipy.special.erf,
    "remainder": np.vectorize(math.remainder),
}
WIDE = -300, 300
DECADES = {
    **dict.fromkeys(("sin", "cos", "tan"), (-20, 8)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-3, 0)),
    **dict.fromkeys(("exp", "expm1", "sinh", "cosh", "tanh", "erf"), (-10, 2.84)),
    **dict.fromkeys(("remainder", "fmod"), (-3, 4)),
    "pow": (-1, 1),
}
"""The powers of ten between which the arguments' sizes lie."""
MOST_ULPS = {"pow": 64, "erf": 64}
"""The error of their exponent grows in `exp`. All others are within 4."""


def evaluated(name, *arguments):
    function = maths.with_own_maths(maths.traced_definition(name))
    return function.map(len(arguments[0]))(*(np.array(a)[None] for a in arguments)).full().ravel()


@pytest.mark.parametrize("name", maths.DEFINITIONS)
def test_each_function_is_within_a_few_units_of_the_last_place(name):
    random, shape = np.random.default_rng(0), (maths.traced_definition(name).n_in(), 4000)
    sizes = [10 ** random.uniform(*DECADES.get(name, WIDE), shape), random.uniform(0, 3, shape)]
    arguments = np.hstack(sizes) * random.choice([-1, 1], (shape[0], 2 * shape[1]))
    with np.errstate(all="ignore"):
        expected = REFERENCES[name](*arguments)
    found, real = evaluated(name, *arguments), np.isfinite(expected)
    np.testing.assert_array_equal(found[~real], expected[~real])
    assert real.mean() > 0.2
    ulps = np.abs(found - expected)[real] / np.spacing(np.abs(expected[real]))
    assert ulps.max() <= MOST_ULPS.get(name, 4)


@pytest.mark.parametrize("name", sorted(set(maths.DEFINITIONS) - {"remainder", "copysign"}))
def test_zero_one_infinity_and_nan_give_what_c_gives(name):
    special = [0.0, 1.0, -1.0, 2.0, np.inf, -np.inf, np.nan]
    grids = np.meshgrid(*[special] * maths.traced_definition(name).n_in())
    arguments = [grid.ravel() for grid in grids]
    with np.errstate(all="ignore"):
        expected = REFERENCES[name](*arguments)
    # C lets an infinite side hide a NaN; here the NaN shows.
    expected[np.isnan(arguments).any(axis=0) & (name == "hypot")] = np.nan
    np.testing.assert_allclose(evaluated(name, *arguments), expected, rtol=1e-15, atol=0)


def test_the_functions_of_attitude_control_call_no_costly_other():
    for name in ("sin", "cos", "atan2"):
        function = maths.traced_definition(name)
        assert maths.with_own_maths(function) is function


def test_their_c_gives_the_bits_of_the_python_build():
    given = Variable("given", "1", "Two arguments", zeros(2))
    results = Variable("results", "1", "Of each function", zeros(len(maths.NAMES)))

    def each(pair):
        counts = {code: maths.traced_definition(name).n_in() for code, name in maths.NAMES.items()}
        return ca.vertcat(
            *(
                ca.SX.unary(code, pair[0]) if count == 1 else ca.SX.binary(code, pair[0], pair[1])
                for code, count in counts.items()
            )
        )

    tasks = (Task("each", bind(each, given).into(results)),)
    unit = Component("all", "All", 0.1, (), (given,), (results,), tasks=tasks, flies=True)
    machine, host = Machine(unit), Hosted(build_fmu(unit)).start()
    machine.initialize()
    for pair in np.random.default_rng(0).normal(size=(200, 2)):
        machine["given"] = host["given"] = pair
        machine.step()
        np.testing.assert_array_equal(host.step().outputs(), machine["results"])
    assert np.isfinite(machine["results"]).mean() > 0.5
