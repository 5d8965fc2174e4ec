"""A task's scalar operations as a graph, from which its C is printed, plain or in vectors."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca

from fmus.toolchain.maths import NAMES

CONSTANT, LOAD, STORE = "constant", "load", "store"
VALUES, TIME, NOISE, FOLDED = (f"arg[{k}]" for k in range(4))
"""The arrays that a task reads. The last has what was worked out once, from parameters."""
COMMUTING = ("+", "*", "==", "!=", "&&", "||")
LIMITS = {"fmax": "at_least", "fmin": "at_most"}
"""One instruction does these, where the second operand is no NaN."""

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
    ca.OP_TWICE: "2 *",
    ca.OP_INV: "1 /",
    ca.OP_SQ: "square",
    ca.OP_SQRT: "sqrt",
    ca.OP_FABS: "fabs",
    ca.OP_FLOOR: "floor",
    ca.OP_SIGN: "sign",
    ca.OP_FMAX: "fmax",
    ca.OP_FMIN: "fmin",
    ca.OP_IF_ELSE_ZERO: "or_zero",
}
_ENDS = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}


class Node(NamedTuple):
    """An operation on earlier nodes. A load or a store has a `name` and a `place` in that array.

    A constant's `name` is its value.
    """

    operation: str
    operands: tuple[int, ...] = ()
    name: str = ""
    place: int = 0


def is_scalar(function: ca.Function) -> bool:
    """Tell whether a function is a graph of scalars, with no loop and no call of another."""
    return function.is_a("SXFunction") and all(
        code in _OPERATIONS or code in _ENDS
        for code in map(function.instruction_id, range(function.n_instructions()))
    )


class Graph:
    """Nodes in an order in which they can run. Equal expressions are one node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}

    def add(self, function: ca.Function) -> list[int]:
        """Add a function's operations, and return the node of each element of its one result.

        What is no scalar operation becomes a node that equals no other.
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
                node = Node(LOAD, (), f"arg[{reads[0]}]", reads[1])
            elif code == ca.OP_CONST:
                node = Node(CONSTANT, (), repr(function.instruction_constant(k)))
            elif code in _OPERATIONS:
                node = self._as_choice(Node(_OPERATIONS[code], tuple(work[read] for read in reads)))
            else:
                node = Node("unknown", place=len(self.nodes))
            work.update(dict.fromkeys(writes, self._number(node)))
        return results

    def _number(self, node: Node) -> int:
        either_way = node.operation in COMMUTING
        key = node._replace(operands=tuple(sorted(node.operands))) if either_way else node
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

    def folded(self, fixed: Collection[int], first: int) -> tuple["Program", "Program"]:
        """Split off all that depends only on the `fixed` places of `VALUES`.

        Return the rest, and the program that stores those parts in `FOLDED`, from `first` on.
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
        parts = dict(enumerate((n for n in sorted(wanted & steady) if nodes[n].operands), first))
        for place, number in parts.items():
            nodes[number] = Node(LOAD, (), FOLDED, place)
        return replace(self, nodes=nodes), Program(self.nodes, parts, FOLDED)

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

    def operations(self) -> Iterable[str]:
        """Return the operation of each node that is needed."""
        return (self.nodes[number].operation for number in self.needed())
