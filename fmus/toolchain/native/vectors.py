"""Print a task's graph with clang's vectors, for the FMUs that run on this machine."""

from collections.abc import Collection, Iterable, Iterator, Sequence

from fmus.toolchain.native.graph import CONSTANT, FOLDED, LOAD, STORE, VALUES, Node, Program
from fmus.toolchain.native.packing import LANES, Group, Packing
from fmus.toolchain.native.printer import literal, scalar_form
from fmus.toolchain.native.scheduling import in_order, with_stores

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
        units = in_order(packing)
        lines = [self._statement(unit) for unit in units]
        self.lines = [f"    {line};" for line in with_stores(packing, units, lines)]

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
