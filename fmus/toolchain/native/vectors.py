"""Rewrite the statements of a task with clang's vectors, for the FMUs that run on this machine."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import TypeAlias

from fmus.toolchain.native.packing import CONSTANT, LANES, LOAD, STORE, SUM, Group, Node, Packing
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
_ZERO_UNLESS, _NOT = "({0}?{1}:0)", "(!{0})"
_CHOICE = "(({0}?{1}:{2})+0.)"
"""Adding zero makes a negative zero positive, as the sum that this stands for does."""
_AGAINST_A_NUMBER = {
    "casadi_fmax({0},{1})": "({0} > {1} ? {0} : {1})",
    "casadi_fmin({0},{1})": "({0} < {1} ? {0} : {1})",
}
"""One instruction does these, where the second operand is no NaN."""
_ON_LANES = {
    **{f"({{0}}{sign}{{1}})": f"{{0}} {sign} {{1}}" for sign in "+-*/"},
    **{f"({{0}}{s}{{1}})": f"TRUTH({{0}} {s} {{1}})" for s in ("<", "<=", "==", "!=")},
    **{f"{name}({{0}})": f"__builtin_elementwise_{name}({{0}})" for name in ("sqrt", "floor")},
    "(-{0})": "-{0}",
    "(2.*{0})": "2. * {0}",
    "(1./{0})": "1. / {0}",
    "casadi_sq({0})": "{0} * {0}",
    "casadi_fabs({0})": "__builtin_elementwise_abs({0})",
    "casadi_fmax({0},{1})": "{0} != {0} ? {1} : {1} > {0} ? {1} : {0}",
    "casadi_fmin({0},{1})": "{0} != {0} ? {1} : {1} < {0} ? {1} : {0}",
    **{plain: plain for plain in _AGAINST_A_NUMBER.values()},
    _NOT: "TRUTH({0} == 0)",
    _ZERO_UNLESS: "{0} != 0 ? {1} : (Lanes)0",
    _CHOICE: "({0} != 0 ? {1} : {2}) + 0.",
}
"""For each of CasADi's expressions that has one, the same on vectors."""
_STATEMENT = re.compile(r"  (?:(a\d+)|(res\[\d+\])\[(\d+)\])=(.*);")
_VARIABLE = re.compile(r"\ba\d+\b")
_STATE, _FOLDED = "arg[0]", "arg[3]"
_Places: TypeAlias = Collection[tuple[str, int]]


def in_vectors(
    statements: str, variables: Sequence[range], parameters: int, fresh: Collection[int]
) -> str | None:
    """Return CasADi's statements with vectors where they pay, or None if some are not of scalars.

    The results are these `variables` in turn, and go straight to their places in the first
    argument, which starts with so many `parameters`. A vector of three is loaded with the real
    after it, so each argument needs room at its end. The `fresh` places have just been stored, and
    are loaded singly: a processor stalls on a load that spans several stores.
    """
    nodes = _parse(statements, [place for variable in variables for place in variable], parameters)
    if nodes is None:
        return None
    stores = [number for number, node in enumerate(nodes) if node.operation == STORE]
    stores.sort(key=lambda number: nodes[number].place)
    packing = Packing(nodes, _by_variable(stores, map(len, variables)), _ON_LANES)
    singly = {(_STATE, place - lane) for place in fresh for lane in range(LANES)}
    units = in_order(packing, stores)
    lines = [_statement(packing, unit, singly) for unit in units]
    return "".join(f"  {line};\n" for line in with_stores(packing, units, lines))


def _parse(statements: str, places: Sequence[int], parameters: int) -> list[Node] | None:
    """Return the nodes that the stores need, or None if a statement is not of scalars alone."""
    nodes: list[Node] = []
    latest: dict[str, int] = {}
    for line in statements.splitlines():
        if not (match := _STATEMENT.fullmatch(line)):
            return None
        variable, array, index, expression = match.groups()
        operands = tuple(latest[name] for name in _VARIABLE.findall(expression))
        if array:
            node = Node(STORE, operands, array, places[int(index)])
        elif load := re.fullmatch(r"(arg\[\d+\])\[(\d+)\]", expression):
            node = Node(LOAD, (), load[1], int(load[2]))
        elif operands:
            first, *rest = _VARIABLE.split(expression)
            operation = first + "".join(f"{{{k}}}{part}" for k, part in enumerate(rest))
            node = _as_limit(_as_choice(Node(operation, operands), nodes), nodes, parameters)
        else:
            node = Node(CONSTANT, (), expression)
        latest[variable] = len(nodes)
        nodes.append(node)
    return _needed(nodes)


def _as_choice(node: Node, nodes: Sequence[Node]) -> Node:
    """Undo how CasADi writes `if_else`: as a sum of two terms, of which one is zero."""
    terms = [nodes[number] for number in node.operands]
    if node.operation == SUM and all(term.operation == _ZERO_UNLESS for term in terms):
        for one, other in (terms, terms[::-1]):
            if nodes[other.operands[0]] == Node(_NOT, one.operands[:1]):
                return Node(_CHOICE, (*one.operands, other.operands[1]))
    return node


def _as_limit(node: Node, nodes: Sequence[Node], parameters: int) -> Node:
    """Spare the test for NaN where a limit is a constant, or is worked out from parameters alone.

    Only parameters that make such a limit NaN would give another result than the plain code.
    """
    if plain := _AGAINST_A_NUMBER.get(node.operation):
        for value, limit in (node.operands, node.operands[::-1]):
            operation, _, name, place = nodes[limit]
            fixed = name == _FOLDED or (name == _STATE and place < parameters)
            literal = operation == CONSTANT and "nan" not in name
            if fixed or literal or operation in _AGAINST_A_NUMBER.values():
                return Node(plain, (value, limit))
    return node


def _needed(nodes: Sequence[Node]) -> list[Node]:
    needed = {number for number, node in enumerate(nodes) if node.operation == STORE}
    for number in reversed(range(len(nodes))):
        if number in needed:
            needed.update(nodes[number].operands)
    renumbered = {old: new for new, old in enumerate(sorted(needed))}
    return [
        nodes[old]._replace(operands=tuple(renumbered[k] for k in nodes[old].operands))
        for old in renumbered
    ]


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
        form = "{0}" if node.operation == STORE else node.operation
        return f"double s{number} = {form.format(*scalars)}"
    vectors = [_vector(packing, group, singly) for group in packing.operands[unit]]
    form = "{0}" if node.operation == STORE else _ON_LANES[node.operation]
    return f"Lanes v{number} = {form.format(*vectors)}"


def _scalar(packing: Packing, number: int) -> str:
    node, unit = packing.nodes[number], packing.unit_of(number)
    if node.operation == CONSTANT:
        return f"({node.name})"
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
