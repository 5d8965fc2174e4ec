"""Print a task's graph with clang's vectors, for the FMUs that run on this machine."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TypeAlias

from fmus.toolchain.native.graph import CONSTANT, LOAD, STORE, VALUES, Node, Program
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
#define IN_REGISTER(v) __asm__("" : "+x"(v))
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
    "2 *": "2. * {0}",
    "1 /": "1. / {0}",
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
_Places: TypeAlias = Collection[tuple[str, int]]


def in_vectors(program: Program, variables: Sequence[range], fresh: Collection[int]) -> list[str]:
    """Return a task's statements, with vectors where they pay.

    The results are these `variables`, and go straight to their places. A vector of three is loaded
    with the real after it, so each array needs room at its end. The `fresh` places have just been
    stored, and are loaded singly: a processor stalls on a load that spans several stores.
    """
    nodes = _with_stores(program)
    stores = [number for number, node in enumerate(nodes) if node.operation == STORE]
    stores.sort(key=lambda number: nodes[number].place)
    packing = Packing(nodes, _by_variable(stores, map(len, variables)), _ON_LANES)
    singly = {(VALUES, place - lane) for place in fresh for lane in range(LANES)}
    units = in_order(packing, stores)
    lines = [_statement(packing, unit, singly) for unit in units]
    return [f"    {line};" for line in with_stores(packing, units, lines)]


def _with_stores(program: Program) -> list[Node]:
    """Return the nodes that are needed, with each store right after all that it needs."""
    waiting, nodes, renumbered = list(program.stores.items())[::-1], list[Node](), dict[int, int]()
    for number in program.needed():
        node, renumbered[number] = program.nodes[number], len(nodes)
        nodes.append(node._replace(operands=tuple(renumbered[k] for k in node.operands)))
        while waiting and waiting[-1][1] in renumbered:
            place, stored = waiting.pop()
            nodes.append(Node(STORE, (renumbered[stored],), "res[0]", place))
    return nodes


def _by_variable(stores: Sequence[int], sizes: Iterable[int]) -> Iterator[Group]:
    first = 0
    for size in sizes:
        width, own = 3 if size % 3 == 0 and size % LANES else LANES, stores[first : first + size]
        yield from (tuple(own[k : k + width]) for k in range(0, size, width))
        first += size


def _statement(packing: Packing, unit: Group, singly: _Places) -> str:
    node, number = packing.nodes[unit[0]], unit[0]
    if len(unit) == 1:
        scalars = [_scalar(packing, operand) for operand in node.operands]
        form = "{0}" if node.operation == STORE else scalar_form(node.operation)
        return f"double s{number} = {form.format(*scalars)}"
    vectors = [_vector(packing, group, singly) for group in packing.operands[unit]]
    form = "{0}" if node.operation == STORE else _ON_LANES[node.operation]
    return f"Lanes v{number} = {form.format(*vectors)}"


def _scalar(packing: Packing, number: int) -> str:
    node, unit = packing.nodes[number], packing.unit_of(number)
    if node.operation == CONSTANT:
        return f"({literal(float(node.name))})"
    if node.operation == LOAD:
        return f"{node.name}[{node.place}]"
    return f"v{unit[0]}[{unit.index(number)}]" if len(unit) > 1 else f"s{number}"


def _vector(packing: Packing, group: Group, singly: _Places) -> str:
    if len(set(group)) == 1:
        return f"(Lanes){_scalar(packing, group[0])}"
    unit = packing.unit_of(group[0])
    if (first := packing.window(group)) and (first.name, first.place) not in singly:
        whole = f"LOAD({first.name} + {first.place})"
        lanes = [packing.nodes[number].place - first.place for number in group]
    elif set(group) <= set(unit):
        whole, lanes = f"v{unit[0]}", list(map(unit.index, group))
    else:
        padded = (*group, *group[-1:] * LANES)[:LANES]
        return f"(Lanes){{{', '.join(_scalar(packing, number) for number in padded)}}}"
    return f"{whole}.s{''.join(map(str, [*lanes, *range(len(lanes), LANES)]))}"
