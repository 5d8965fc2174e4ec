"""A task's scalar operations as a graph, from which its C is printed, plain or in vectors."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from fmus.toolchain.maths import NAMES
from fmus.toolchain.tracing import TracedTask

CONSTANT, LOAD, STORE, UNKNOWN = "constant", "load", "store", "unknown"
VALUES, TIME, NOISE, FOLDED = "values", "(&now)", "noise", "derived"
"""The arrays that a task reads, as C. The last has what was worked out once, from parameters."""
COMMUTING = ("+", "*", "==", "!=", "&&", "||")
LIMITS = {"fmax": "at_least", "fmin": "at_most"}
"""One instruction does these, where the second operand is no NaN."""

_EXACT = ("sqrt", "fabs", "floor", "sign", "fmax", "fmin")
_OPERATIONS = NAMES | {
    ca.OP_ADD: "+",
    ca.OP_SUB: "-",
    ca.OP_MUL: "*",
    ca.OP_DIV: "/",
    ca.OP_LT: "<",
    ca.OP_LE: "<=",
    ca.OP_EQ: "==",
    ca.OP_NE: "!=",
    ca.OP_AND: "&&",
    ca.OP_OR: "||",
    ca.OP_NOT: "!",
    ca.OP_NEG: "negative",
    ca.OP_SQ: "square",
    ca.OP_IF_ELSE_ZERO: "or_zero",
}
_OPERATIONS |= {getattr(ca, f"OP_{name.upper()}"): name for name in _EXACT}
_WITH_CONSTANT = {ca.OP_TWICE: ("*", "2.0"), ca.OP_INV: ("/", "1.0")}


class Node(NamedTuple):
    """An operation on earlier nodes. A load or a store has a `name` and a `place` in that array.

    A constant's `name` is its value.
    """

    operation: str
    operands: tuple[int, ...] = ()
    name: str = ""
    place: int = 0


def arrays_read(task: TracedTask) -> list[tuple[str, int]]:
    """Return the array and the first place of each argument of a task."""
    return [(TIME, 0), (NOISE, 0), *((VALUES, slot.offset) for slot in task.reads)]


class Graph:
    """Nodes in an order in which they can run. Equal expressions are one node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}

    def add(self, function: ca.Function, inputs: Sequence[tuple[str, int]]) -> list[int]:
        """Add a function's operations, and return the node of each element of its one result.

        `inputs` has the array and the first place of each argument. What is no scalar operation
        becomes an `UNKNOWN` node, which equals no other.
        """
        work: dict[int, int] = {}
        results = [0] * function.nnz_out(0)
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_OUTPUT:
                results[writes[1]] = work[reads[0]]
                continue
            if code == ca.OP_INPUT:
                array, first = inputs[reads[0]]
                node = Node(LOAD, (), array, first + reads[1])
            elif code == ca.OP_CONST:
                node = Node(CONSTANT, (), repr(function.instruction_constant(k)))
            elif code in _OPERATIONS:
                node = self._as_choice(Node(_OPERATIONS[code], tuple(work[read] for read in reads)))
            elif code in _WITH_CONSTANT:
                operation, first_operand = _WITH_CONSTANT[code]
                constant = self._number(Node(CONSTANT, (), first_operand))
                node = Node(operation, (constant, work[reads[0]]))
            else:
                node = Node(UNKNOWN, place=len(self.nodes))
            work.update(dict.fromkeys(writes, self._number(node)))
        return results

    def _number(self, node: Node) -> int:
        swapped = node.operation in COMMUTING and node.operands[0] > node.operands[1]
        key = Node(node.operation, node.operands[::-1]) if swapped else node
        if key not in self._numbers:
            self._numbers[key] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[key]

    def _as_choice(self, node: Node) -> Node:
        """Undo how CasADi writes `if_else`: as a sum of two terms, of which one is zero."""
        terms = [self.nodes[number] for number in node.operands]
        if node.operation == "+" and all(term.operation == "or_zero" for term in terms):
            for one, other in (terms, terms[::-1]):
                if self.nodes[other.operands[0]] == Node("!", one.operands[:1]):
                    return Node("choose", (*one.operands, other.operands[1]))
        return node


@dataclass(frozen=True)
class Program:
    """Nodes, and the node that is stored in each place of the array `target`."""

    nodes: Sequence[Node]
    stores: Mapping[int, int]
    target: str = VALUES

    def needed(self) -> list[int]:
        """Return the nodes that the stores depend on, in order."""
        needed = set(self.stores.values())
        for number in reversed(range(len(self.nodes))):
            if number in needed:
                needed.update(self.nodes[number].operands)
        return sorted(needed)

    def folded(self, fixed: Collection[int]) -> tuple["Program", "Program"]:
        """Split off all that depends only on the `fixed` places of `VALUES`.

        Return the rest, and the program that stores those parts in `FOLDED`.
        """
        nodes, steady, wanted = list(self.nodes), set[int](), set(self.stores.values())
        for number in self.needed():
            node = nodes[number]
            if node.operation == LOAD:
                steady.update([number] if node.name == VALUES and node.place in fixed else [])
            elif steady.issuperset(node.operands):
                steady.add(number)
            else:
                wanted.update(node.operands)
        parts = dict(enumerate(n for n in sorted(wanted & steady) if nodes[n].operands))
        for place, number in parts.items():
            nodes[number] = Node(LOAD, (), FOLDED, place)
        return replace(self, nodes=nodes), Program(self.nodes, parts, FOLDED)

    def also_storing(self, leaves: Sequence[Node]) -> "Program":
        """Store these constants and loads in the next places. A load may be of an earlier store."""
        numbers = (
            self.stores[leaf.place] if leaf.name == self.target else number
            for number, leaf in enumerate(leaves, len(self.nodes))
        )
        stores = {**self.stores, **dict(enumerate(numbers, len(self.stores)))}
        return Program([*self.nodes, *leaves], stores, self.target)

    def with_plain_limits(self, parameters: int) -> "Program":
        """Spare the test for NaN where a limit is a constant, or follows from parameters alone.

        `VALUES` starts with so many parameters. Only those that make such a limit NaN would give
        another result than CasADi does.
        """
        nodes = list(self.nodes)
        for number, node in enumerate(nodes):
            if node.operation in LIMITS:
                for value, limit in (node.operands[::-1], node.operands):
                    operation, _, name, place = nodes[limit]
                    fixed = name == FOLDED or (name == VALUES and place < parameters)
                    literal = operation == CONSTANT and not math.isnan(float(name))
                    if fixed or literal or operation in LIMITS.values():
                        nodes[number] = Node(LIMITS[node.operation], (value, limit))
        return replace(self, nodes=nodes)
