"""Print a task's graph with clang's vectors, for the FMUs that run on this machine."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from graphlib import TopologicalSorter

from fmus.toolchain.native.graph import CONSTANT, FOLDED, LOAD, STORE, VALUES, Node, Program
from fmus.toolchain.native.packing import LANES, Group, Packing
from fmus.toolchain.native.printer import literal, scalar_form

PRELUDE = """
typedef double Lanes __attribute__((ext_vector_type(4)));
typedef Lanes LooseLanes __attribute__((aligned(8), may_alias));
#define TRUTH(...) ((__VA_ARGS__) ? (Lanes)1 : (Lanes)0)
#define LOAD(from) (*(const LooseLanes *)(from))
/* The empty assembly keeps a choice from becoming a masked store, which is slow. */
#ifdef __AVX__
#define IN_REGISTER(v) __asm__("" : "+v"(v))
#else
#define IN_REGISTER(v)
#endif
#define STORE(to, count, ...) \\
    { Lanes v = __VA_ARGS__; IN_REGISTER(v); memcpy(to, &v, count * sizeof(double)); }
"""
_ON_LANES = {
    **{sign: f"{{0}} {sign} {{1}}" for sign in "+-*/"},
    **{sign: f"TRUTH({{0}} {sign} {{1}})" for sign in ("<", "<=", "==", "!=")},
    **{name: f"__builtin_elementwise_{name}({{0}})" for name in ("sqrt", "floor")},
    "negative": "-{0}",
    "square": "{0} * {0}",
    "fabs": "__builtin_elementwise_abs({0})",
    "fmax": "{0} != {0} ? {1} : {1} > {0} ? {1} : {0}",
    "fmin": "{0} != {0} ? {1} : {1} < {0} ? {1} : {0}",
    "at_least": "{0} > {1} ? {0} : {1}",
    "at_most": "{0} < {1} ? {0} : {1}",
    "!": "TRUTH({0} == 0)",
    "or_zero": "{0} != 0 ? {1} : (Lanes)0",
    "choose": "({0} != 0 ? {1} : {2}) + 0.",
}
"""For each operation that has one, the same on vectors."""
_CYCLES_PER_OPERATION = 2 / 3
_LOOK_AHEAD_CYCLES = 10
"""Both were tuned on an AMD EPYC. An order that is more eager runs out of registers."""
_LATENCY_CYCLES = {"sqrt": 20, "/": 13}
_CHANGE_LANES_CYCLES = 3
_READ = re.compile(r"LOAD\(values \+ (\d+)\)|values\[(\d+)\]")
_PATIENCE = 25
"""A store may wait for this many statements, if that lets it be a whole vector."""


class Vectors:
    """A task's statements, with vectors where they pay, and the `fold` that they need.

    The results are variables of these `sizes`, and go straight to their places. A vector of three
    is loaded with the real after it, so each array needs room at its end. The `fresh` places have
    just been stored, and are loaded singly: a processor stalls on a load that spans several stores.
    The fold also lays out each vector that is made of its own results and of `fixed` places.
    """

    def __init__(
        self,
        program: Program,
        fold: Program,
        sizes: Sequence[int],
        fresh: Collection[int],
        fixed: Collection[int],
    ) -> None:
        self._nodes = nodes = _with_stores(program)
        stores = [number for number, node in enumerate(nodes) if node.operation == STORE]
        stores.sort(key=lambda number: nodes[number].place)
        ready = {
            number
            for number, (operation, _, name, place) in enumerate(nodes)
            if operation == CONSTANT or name == FOLDED or (name == VALUES and place in fixed)
        }
        self._packing = packing = Packing(nodes, _by_variable(stores, sizes), _ON_LANES, ready)
        self._singly = {(VALUES, place - lane) for place in fresh for lane in range(LANES)}
        self.fold, self._laid_out = fold, dict[Group, int]()
        units = _scheduled(packing)
        lines = [self._statement(unit) for unit in units]
        self.lines = [f"    {line};" for line in _interleaved(packing, units, lines)]

    def _statement(self, unit: Group) -> str:
        operation, operands = self._nodes[unit[0]][:2]
        if len(unit) == 1:
            form = "{0}" if operation == STORE else scalar_form(operation, len(operands))
            return f"double s{unit[0]} = {form.format(*map(self._scalar, operands))}"
        form = "{0}" if operation == STORE else _ON_LANES[operation]
        return f"Lanes v{unit[0]} = {form.format(*map(self._vector, self._packing.operands[unit]))}"

    def _scalar(self, number: int) -> str:
        node, unit = self._nodes[number], self._packing.unit_of(number)
        if node.operation == CONSTANT:
            return f"({literal(float(node.name))})"
        if node.operation == LOAD:
            return f"{node.name}[{node.place}]"
        return f"v{unit[0]}[{unit.index(number)}]" if len(unit) > 1 else f"s{number}"

    def _vector(self, group: Group) -> str:
        if len(set(group)) == 1:
            return f"(Lanes){self._scalar(group[0])}"
        unit, padded = self._packing.unit_of(group[0]), (*group, *group[-1:] * LANES)[:LANES]
        nodes = [self._nodes[number] for number in padded]
        if self._packing.fixed.issuperset(group) and any(n.operation == LOAD for n in nodes):
            if padded not in self._laid_out:
                self._laid_out[padded] = len(self.fold.stores)
                self.fold = self.fold.also_storing(nodes)
            return f"LOAD({FOLDED} + {self._laid_out[padded]})"
        first = self._packing.window(group)
        if first and (first.name, first.place) not in self._singly:
            whole = f"LOAD({first.name} + {first.place})"
            lanes = [node.place - first.place for node in nodes[: len(group)]]
        elif set(group) <= set(unit):
            whole, lanes = f"v{unit[0]}", list(map(unit.index, group))
        else:
            return f"(Lanes){{{', '.join(map(self._scalar, padded))}}}"
        return f"{whole}.s{''.join(map(str, [*lanes, *range(len(lanes), LANES)]))}"


def _with_stores(program: Program) -> list[Node]:
    """Return the nodes that are needed, with each store right after all that it needs."""
    waiting, nodes, renumbered = list(program.stores.items())[::-1], list[Node](), dict[int, int]()
    for number in program.needed():
        node, renumbered[number] = program.nodes[number], len(nodes)
        nodes.append(node._replace(operands=tuple(renumbered[k] for k in node.operands)))
        while waiting and waiting[-1][1] in renumbered:
            place, stored = waiting.pop()
            nodes.append(Node(STORE, (renumbered[stored],), VALUES, place))
    return nodes


def _by_variable(stores: Sequence[int], sizes: Iterable[int]) -> Iterator[Group]:
    first = 0
    for size in sizes:
        width, own = 3 if size % 3 == 0 and size % LANES else LANES, stores[first : first + size]
        yield from (tuple(own[k : k + width]) for k in range(0, size, width))
        first += size


def _scheduled(packing: Packing) -> list[Group]:
    """Return the packs and the other operations. Of those that can start, the most urgent does.

    CasADi writes one result after the other, each a chain in which every step waits for the last.
    A processor looks ahead too little to overlap such chains, and the compiler keeps their order.
    """
    nodes, reads = packing.nodes, defaultdict[Group, set[Group]](set)
    for number, node in enumerate(nodes):
        if node.operands:
            operands = (packing.unit_of(k) for k in node.operands if nodes[k].operands)
            reads[packing.unit_of(number)].update(operands)
    users: dict[Group, dict[Group, int]] = {unit: {} for unit in reads}
    for user, units in reads.items():
        for unit in units:
            cycles = _LATENCY_CYCLES.get(nodes[unit[0]].operation, 3)
            users[unit][user] = cycles + _CHANGE_LANES_CYCLES * (len(unit) != len(user))
    to_end: dict[Group, int] = {}
    for unit in reversed([*TopologicalSorter(reads).static_order()]):
        to_end[unit] = max((to_end[user] + wait for user, wait in users[unit].items()), default=0)
    # A store frees a register, so it goes first.
    urgency = {unit: (not users[unit], to_end[unit], -max(unit)) for unit in reads}

    starts = dict.fromkeys(reads, 0.0)
    ready, order, now = [unit for unit in reads if not reads[unit]], [], 0.0
    while ready:
        now = max(now, min(starts[unit] - _LOOK_AHEAD_CYCLES for unit in ready))
        due = (unit for unit in ready if starts[unit] - _LOOK_AHEAD_CYCLES <= now)
        order.append(unit := max(due, key=urgency.__getitem__))
        ready.remove(unit)
        for user, wait in users[unit].items():
            starts[user] = max(starts[user], max(now, starts[unit]) + wait)
            reads[user].remove(unit)
            ready += [] if reads[user] else [user]
        now += _CYCLES_PER_OPERATION
    return order


def _interleaved(packing: Packing, units: Sequence[Group], lines: Sequence[str]) -> Iterator[str]:
    """Yield each unit's line, and each store as soon as nothing is left to read the old value.

    The line of a store only names its value.
    """
    last_read = defaultdict[int, int](int)  # Be it only in a spare lane
    for k, line in enumerate(lines):
        for whole, single in _READ.findall(line):
            places = range(int(whole), int(whole) + LANES) if whole else [int(single)]
            last_read.update(dict.fromkeys(places, k))
    stores, due = {}, {}
    for k, unit in enumerate(units):
        if (node := packing.nodes[unit[0]]).operation == STORE:
            stores[node.place] = unit
            due[node.place] = max(k, *(last_read[node.place + lane] for lane in range(len(unit))))
    after = defaultdict(list)
    for place, unit in sorted(stores.items()):
        count, beyond = len(unit), place + len(unit)
        # Four lanes are stored quicker than three, if the next store then mends the fourth.
        if count == LANES - 1 and beyond in stores:
            free = max(due[place], last_read[beyond])
            if free - min(due[place], due[beyond]) < _PATIENCE:
                count, due[place], due[beyond] = LANES, free, max(free, due[beyond])
        vector = f"STORE(values + {place}, {count}, v{unit[0]})"
        after[due[place]].append(vector if count > 1 else f"values[{place}] = s{unit[0]}")
    for k, line in enumerate(lines):
        yield from (line, *after[k])
