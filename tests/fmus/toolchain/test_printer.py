"""The plain printer on its own. `test_vectors` holds its values to CasADi's."""

import re

import casadi as ca
import numpy as np
import pytest

from fmus.declaration import Component, Task, Variable, bind, zeros
from fmus.toolchain.machine import Machine
from fmus.toolchain.native.library import flight_library
from fmus.toolchain.native.printer import Names, comment
from tests.fmus.toolchain.test_library import on_host

HOSTILE = (
    "a */ int x; /* b",
    "ends in a backslash \\",
    "a trigraph ??/\n*/",
    "*\\\n/ spliced",
    "// \u202e größe \0 {0}",
    "/*/",
)


@pytest.mark.parametrize("text", HOSTILE)
def test_any_text_stays_inside_its_comment(text):
    inside = re.fullmatch(r"/\*(.*)\*/", comment(text * 20), re.DOTALL)[1]
    assert inside.isascii()
    assert not re.search(r"\*/|/\*|//|\?\?|[^ -~\n]", inside.replace("\\\n", ""))


def test_any_text_becomes_an_identifier_of_its_own():
    wanted = [*HOSTILE, "a.b_c", "a_b.c", "double", "NULL", "_Bool", "9", "", "size_t", "x" * 99]
    names = Names()
    given = [names.new(text) for text in wanted * 2]
    assert len(set(given)) == len(given)
    assert all(re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII) for name in given)
    assert not {"double", "NULL", "size_t"} & set(given)


def shuffled(seed):
    """Return a unit whose states are sums of slices of each other, with awkward names."""
    names = "int", "outputs", "a.b", "a_b", "x */ y", "state"
    states = [
        Variable(name, "*/", "/* */ x \\", tuple(np.arange(8.0) + k))
        for k, name in enumerate(names)
    ]
    matrix, given = (
        Variable("matrix", "1", "Mixes", zeros(64)),
        Variable("now", "1", "In", zeros(8)),
    )

    def shuffle(matrix, given, *old):
        """Mix */ them."""
        random, known = np.random.default_rng(seed), list(old)

        def part():
            both = ca.vertcat(*(known[k] for k in random.integers(len(known), size=2)))
            first = random.integers(9)
            return both[first : first + 8][:: random.choice([1, -1])]

        switch = ca.reshape(matrix, 8, 8) @ given
        i = (part() - switch) / 2
        known += [i, part()]
        return (*((part() + part()) / 2 if k % 2 else part() for k in range(len(old) - 1)), i)

    task = Task("shuffle", bind(shuffle, matrix, given, *states).into(tuple(states)))
    return Component(
        "*/", "A */ unit", 0.1, (matrix,), (given,), tuple(states), tasks=(task,), flies=True
    )


@pytest.mark.parametrize("seed", range(4))
def test_loops_read_the_old_values_and_names_come_from_the_python(seed):
    unit, random = shuffled(seed), np.random.default_rng(seed)
    machine = Machine(unit)
    machine["matrix"] = random.normal(size=64)
    library = on_host(unit, machine.values.tolist())
    machine.initialize()
    for given in random.normal(size=(5, 8)):
        machine["now"] = given
        machine.step()
        expected = np.concatenate([machine[port.name] for port in unit.outputs])
        np.testing.assert_array_equal(library(given), expected)
    code = flight_library(unit).files["src/gnc.c"]
    assert (
        "switch_2[i] = (parameters->matrix[i] * inputs->now[0]) + (parameters->matrix[8 + i]"
        in code
    )
