"""Print a graph of scalars as C statements that a person can review.

A value keeps the name that it has in the Python, and like statements on neighbouring elements
become a loop. No operation is changed or regrouped, so the bits are those of the graph.
"""

import functools
import itertools
import math
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from fmus.toolchain.native.graph import CONSTANT, LOAD, Node, Program

WIDTH = 120
TRUTHS = ("<", "<=", "==", "!=", "&&", "||", "!")
"""The operations whose result is a `bool`."""
_LEVELS = {"+": "sum", "-": "sum", "*": "product", "/": "product", "&&": "all", "||": "any"}
_LEVELS |= dict.fromkeys(("<", "<=", "==", "!="), "comparison")
_MOST_OPERANDS = 18
_TOO_DEEP = "(" * 7
"""An expression that is longer, or more deeply nested, is cut in two."""
_COUNTERS = "ij"
_RESERVED = """auto break case char const continue default do double else enum extern float for goto
if inline int long register restrict return short signed sizeof static struct switch typedef union
unsigned void volatile while asm typeof bool true false class new delete this template namespace
private public protected operator friend virtual using try catch throw and or not xor linux unix
sparc near far small errno defined"""
"""Words that C, C++ or a common compiler keeps for itself."""


class Element(NamedTuple):
    """A scalar variable of C, or an element of an array. In loops it moves on by `strides`."""

    array: str
    place: int | None = None
    strides: tuple[int, ...] = ()


class Label(NamedTuple):
    """A Python variable: its name, the function that has it, and the node of each element."""

    name: str
    function: str
    nodes: Sequence[int]
    is_argument: bool = False


Locate: TypeAlias = Callable[[str, int], Element]
"""Gives the C for a place in one of the graph's arrays."""


class _Text(NamedTuple):
    """C with `{}` for each of the nodes that it reads, and the precedence of its last operator."""

    form: str
    leaves: tuple[int, ...] = ()
    level: str = ""


class _Assignment(NamedTuple):
    """The first element is given the form of the others, inside loops of so many passes."""

    form: str
    elements: tuple[Element, ...]
    passes: tuple[int, ...] = ()


class Names:
    """Gives out C identifiers that differ from each other, whatever text they are made from."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {*_RESERVED.split(), *taken}

    def new(self, wanted: str) -> str:
        """Return the text as an identifier, with a number after it if that is needed."""
        plain = "".join(c if c.isascii() else f"u{ord(c):04x}" for c in wanted)
        stem = re.sub(r"\W", "_", plain).lstrip("_")[:56]
        # Macros are in capitals, types end in _t, and the library's own names have these prefixes.
        if re.match(r"$|\d|[A-Z][A-Z0-9_]{2,}$|fp_", stem):
            stem = f"v_{stem}"
        stem += "_" * stem.endswith("_t")
        numbered = (f"{stem}_{k}" for k in itertools.count(2))
        name = next(n for n in itertools.chain([stem], numbered) if n not in self._taken)
        self._taken.add(name)
        return name


def literal(value: float) -> str:
    """Return a number as C reads it back exactly. Infinity needs `FP_INFINITY`."""
    if math.isnan(value):
        return "(FP_INFINITY * 0.0)"
    return repr(float(value)).replace("inf", "FP_INFINITY")


INFINITY = "#define FP_INFINITY (1e300 * 1e300)"


def comment(text: str, indent: str = "") -> str:
    """Return any text as a comment, in ASCII. Each of its lines begins a new line."""

    def safe(line: str) -> str:
        escaped = "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in line)
        return re.sub(r"(?<=/)(?=[*/])|(?<=\*)(?=/)|(?<=\?)(?=\?)", " ", escaped)

    width = WIDTH - len(indent) - 6
    lines = [
        part
        for line in text.split("\n")
        for part in textwrap.wrap(safe(line), width, break_on_hyphens=False) or [""]
    ]
    body = "\n".join(f"{indent}   {line}".rstrip() for line in lines).lstrip()
    return f"{indent}/* {body} */"


@functools.cache
def scalar_form(operation: str, count: int) -> str:
    """Return one operation as C, with `{0}` and so on for its operands, and all of type double."""
    operands = [_Text(f"{{{k}}}") for k in range(count)]
    return _as_number(_apply(operation, operands)).form


def statements(
    program: Program, locate: Locate, labels: Iterable[Label] = (), taken: Iterable[str] = ()
) -> list[str]:
    """Return the lines of a function's body. Its local variables avoid the `taken` names."""
    return _Body(program, locate, labels, Names([*taken, *_COUNTERS])).lines()


class _Body:
    """Decides which nodes get a variable, which of those share an array, and their order."""

    def __init__(
        self, program: Program, locate: Locate, labels: Iterable[Label], names: Names
    ) -> None:
        self.nodes, self.locate, self.names = program.nodes, locate, names
        self.stores: dict[str, list[tuple[Element, int]]] = defaultdict(list)
        for place, number in program.stores.items():
            if self.nodes[number] != Node(LOAD, (), program.target, place):
                target = locate(program.target, place)
                self.stores[target.array].append((target, number))
        stored = [number for pairs in self.stores.values() for _, number in pairs]
        needed = Program(self.nodes, dict(enumerate(stored))).needed()
        uses = Counter([*stored, *(k for number in needed for k in self.nodes[number].operands)])
        self.homes: dict[int, Element] = {}
        self.members: dict[str, list[int]] = {}
        """The nodes that each local variable holds."""
        self.declarations: dict[str, tuple[str, int, str]] = {}
        """Each local variable's type, size and comment. A scalar has the size 0."""
        computed = {number for number in needed if self.nodes[number].operands}
        self.kept = {number for number in computed if uses[number] > 1}
        self._name(labels, computed, {number for number in stored if uses[number] == 1})
        self.texts: dict[int, _Text] = {}
        for number in sorted(computed):
            self._write(number)
        self._gather()
        self.assignments: list[_Assignment] = []
        self.origin = ""
        """The Python function that the last comment has named."""
        self.begun: set[str] = set()
        self.done: set[int] = set()

    def lines(self) -> list[str]:
        for pairs in self.stores.values():
            texts = [_as_number(self._operand(number)) for _, number in pairs]
            self._compute(leaf for text in texts for leaf in text.leaves)
            for (target, _), text in zip(pairs, texts, strict=True):
                self._assign(target, text)
        assignments = self._after_last_reads()
        for _ in _COUNTERS:
            assignments = list(_rolled(assignments))
        return [line for block in _fused(assignments) for line in self._printed(block)]

    def _name(self, labels: Iterable[Label], computed: set[int], only_stored: set[int]) -> None:
        """Give the Python's variables their nodes. An argument names only what needs a variable."""
        for label in sorted(labels, key=lambda label: label.is_argument):
            wanted = self.kept if label.is_argument else computed - only_stored
            free = {n: k for k, n in enumerate(label.nodes) if n in wanted and n not in self.homes}
            if 2 * len(free) >= len(label.nodes) and self._one_type(free):
                size = len(label.nodes) * (len(label.nodes) > 1)
                self._declare(label.name, free, size, label.function)

    def _one_type(self, numbers: Iterable[int]) -> bool:
        return len({self.nodes[number].operation in TRUTHS for number in numbers}) == 1

    def _declare(self, wanted: str, places: dict[int, int], size: int, origin: str = "") -> None:
        name = self.names.new(wanted)
        self.members[name] = sorted(places, key=places.__getitem__)
        kind = "bool" if self.nodes[self.members[name][0]].operation in TRUTHS else "double"
        self.declarations[name] = kind, size, origin
        self.homes |= {n: Element(name, k if size else None) for n, k in places.items()}
        self.kept.update(places)

    def _operand(self, number: int) -> _Text:
        node = self.nodes[number]
        if node.operation == CONSTANT:
            text = literal(float(node.name))
            return _Text(text, (), "negative" * text.startswith("-"))
        if node.operation == LOAD or number in self.kept:
            return _Text("{}", (number,), "truth" * (node.operation in TRUTHS))
        return self.texts[number]

    def _write(self, number: int) -> None:
        operation, operands = self.nodes[number][:2]
        if operation in ("&&", "||") and "fp_" in self._operand(operands[1]).form:
            self.kept.add(operands[1])  # MISRA C 13.5 wants no call where C may skip it.
        self.kept.update(k for k in operands if self._operand(k).form.startswith(_TOO_DEEP))
        while sum(len(self._operand(k).leaves) for k in operands) > _MOST_OPERANDS:
            self.kept.add(max(operands, key=lambda k: len(self._operand(k).leaves)))
        self.texts[number] = _apply(operation, [self._operand(k) for k in operands])

    def _gather(self) -> None:
        """Put nameless values into arrays, so that loops can form.

        First come those that like statements read, and then those that are alike themselves.
        """
        stored = ([self._operand(number) for _, number in pairs] for pairs in self.stores.values())
        named = ([self.texts[number] for number in group] for group in self.members.values())
        self._gather_operands([*stored, *named])
        depths, alike = dict[int, int](), defaultdict(list)
        for number in sorted(self.kept):
            form, leaves, _ = self.texts[number]
            depths[number] = 1 + max((depths.get(leaf, 0) for leaf in leaves), default=0)
            alike[depths[number], form].append(number)
        for _, numbers in sorted(alike.items(), reverse=True):
            self._gather_operands([self._as_array(numbers)])

    def _gather_operands(self, groups: list[list[_Text]]) -> None:
        for texts in groups:
            for _, run in itertools.groupby(texts, lambda text: text.form):
                groups += map(self._as_array, zip(*(text.leaves for text in run), strict=True))

    def _as_array(self, numbers: Iterable[int]) -> list[_Text]:
        """Declare an array of those nodes that need a variable, if enough do. Return their C."""
        free = [n for n in dict.fromkeys(numbers) if n in self.kept and n not in self.homes]
        if len(free) < 3 or not self._one_type(free):
            return []
        self._declare(f"t{len(self.members)}", {n: k for k, n in enumerate(free)}, len(free))
        return [self.texts[number] for number in free]

    def _compute(self, numbers: Iterable[int]) -> None:
        """Assign these nodes, each with the rest of its array and after all that they read."""
        # A stack of iterators, since a long chain would pass Python's limit on recursion.
        stack = [iter(numbers)]
        while stack:
            number = next(stack[-1], None)
            if number is None:
                stack.pop()
            elif number in self.kept and number not in self.done:
                stack.append(self._with_its_array(number))

    def _with_its_array(self, number: int) -> Iterator[int]:
        """Yield the nodes that must be assigned first, and then assign this one."""
        if number not in self.homes:
            self._declare(f"t{len(self.members)}", {number: 0}, 0)
        name = self.homes[number].array
        group = [number] if name in self.begun else self.members[name]
        self.begun.add(name)
        for member in group:
            yield from self.texts[member].leaves
        for member in group:
            if member not in self.done:
                self.done.add(member)
                self._assign(self.homes[member], self.texts[member])

    def _assign(self, target: Element, text: _Text) -> None:
        leaves = (self.homes.get(n) or self.locate(*self.nodes[n][2:]) for n in text.leaves)
        self.assignments.append(_Assignment(text.form, (target, *leaves)))

    def _after_last_reads(self) -> list[_Assignment]:
        """Hold back the new value of each variable whose old value is still to be read."""
        last_read = {e: k for k, one in enumerate(self.assignments) for e in one.elements[1:]}
        held = {
            one.elements[0].array
            for k, one in enumerate(self.assignments)
            if one.elements[0].array in self.stores and last_read.get(one.elements[0], 0) > k
        }
        spares: dict[Element, Element] = {}
        copies: dict[int, list[_Assignment]] = defaultdict(list)
        for array in (array for array in self.stores if array in held):
            targets = [target for target, _ in self.stores[array]]
            name = self.names.new("next_" + re.split(r"\W", array)[-1])
            size = len(targets) * (len(targets) > 1)
            self.declarations[name] = "double", size, ""
            spares |= {e: Element(name, k if size else None) for k, e in enumerate(targets)}
            stored = (k for k, one in enumerate(self.assignments) if one.elements[0].array == array)
            due = max(*stored, *(last_read.get(target, 0) for target in targets))
            copies[due] += [_Assignment("{}", (target, spares[target])) for target in targets]
        ordered = []
        for k, (form, (target, *leaves), _) in enumerate(self.assignments):
            ordered += [_Assignment(form, (spares.get(target, target), *leaves)), *copies[k]]
        return ordered

    def _printed(self, block: Sequence[_Assignment]) -> Iterator[str]:
        """Yield assignments that share their loops, after the declarations of their variables."""
        indent, qualifiers, scalar_origin = "    ", "", ""
        for name in (assignment.elements[0].array for assignment in block):
            kind, size, origin = self.declarations.pop(name, ("", 0, ""))
            if size:
                yield from self._noted([f"{indent}{kind} {name}[{size}];"], origin)
            elif kind:
                qualifiers, scalar_origin = f"const {kind} ", origin
        for counter, passes in zip(_COUNTERS, block[0].passes, strict=False):
            yield f"{indent}for (int32_t {counter} = 0; {counter} < {passes}; {counter}++) {{"
            indent += "    "
        for assignment in block:
            target, *leaves = map(_element, assignment.elements)
            statement = f"{qualifiers}{target} = {assignment.form.format(*leaves)};"
            yield from self._noted(wrapped(statement, indent), scalar_origin)
        for depth in range(len(block[0].passes), 0, -1):
            yield "    " * depth + "}"

    def _noted(self, lines: list[str], origin: str) -> list[str]:
        """Name the Python function that a variable comes from, unless it was the last one named."""
        if origin in ("", self.origin):
            return lines
        self.origin, last = origin, f"{lines[-1]} {comment(origin)}"
        return [*lines[:-1], last] if len(last) <= WIDTH else [comment(origin, "    "), *lines]


def wrapped(statement: str, indent: str) -> list[str]:
    """Break a statement into lines: between terms and arguments, or else before any operator."""
    lines = [indent]
    terms = re.split(r"(?<=,) | (?=(?:[-+]|&&|\|\|) (?![^\[]*\]))", statement)
    parts = (re.split(r" (?=[*/<=!]=? (?![^\[]*\]))", t) if len(t) > 100 else [t] for t in terms)
    for piece in itertools.chain.from_iterable(parts):
        if lines[-1] == indent:
            lines[-1] += piece
        elif len(lines[-1]) + len(piece) < WIDTH:
            lines[-1] += f" {piece}"
        else:
            lines.append(f"{indent}    {piece}")
    return lines


def _element(element: Element) -> str:
    if element.place is None:
        return element.array
    terms = [
        (stride, counter if abs(stride) == 1 else f"({abs(stride)} * {counter})")
        for stride, counter in zip(element.strides, _COUNTERS, strict=False)
        if stride
    ]
    first = str(element.place) if element.place or not terms else ""
    index = first + "".join(f" {'-+'[stride > 0]} {term}" for stride, term in terms)
    index = index.removeprefix(" + ")
    return f"{element.array}[{index if first or len(terms) > 1 else index.strip('()')}]"


def _rolled(assignments: Sequence[_Assignment]) -> Iterator[_Assignment]:
    """Join each run of like assignments into a loop, which runs them in the same order."""
    steps = [*itertools.starmap(_strides, itertools.pairwise(assignments)), None]
    k = 0
    while k < len(assignments):
        (form, elements, passes), moves, count = assignments[k], steps[k], 1
        while moves and steps[k + count - 1] == moves:
            count += 1
        if moves and count >= (2 if passes else 3):
            moving = zip(elements, moves, strict=True)
            elements = tuple(e._replace(strides=(move, *e.strides)) for e, move in moving)
            passes, k = (count, *passes), k + count - 1
        yield _Assignment(form, elements, passes)
        k += 1


def _strides(one: _Assignment, other: _Assignment) -> list[int] | None:
    """Return how far each element moves from an assignment to the next, if the two are alike."""
    pairs = list(zip(one.elements, other.elements, strict=False))
    alike = (one.form, one.passes) == (other.form, other.passes) and all(
        (a.array, a.strides) == (b.array, b.strides) for a, b in pairs
    )
    return [(b.place or 0) - (a.place or 0) for a, b in pairs] if alike else None


def _fused(assignments: Sequence[_Assignment]) -> list[list[_Assignment]]:
    """Let neighbouring loops share a `for`, where that changes the order of no read and write."""

    def overtakes(first: Element, second: Element, passes: int) -> bool:
        """Tell whether the second would reach an element in an earlier pass than the first does."""
        if first.array != second.array:
            return False
        last_pass = {(first.place or 0) + k * first.strides[0]: k for k in range(passes)}
        reached = ((second.place or 0) + k * second.strides[0] for k in range(passes))
        return any(last_pass.get(place, 0) > k for k, place in enumerate(reached))

    def may_follow(one: _Assignment, other: _Assignment) -> bool:
        if one.passes != other.passes or len(one.passes) != 1:
            return False
        pairs = [(one.elements[0], element) for element in other.elements]
        pairs += [(element, other.elements[0]) for element in one.elements]
        return not any(overtakes(*pair, one.passes[0]) for pair in pairs)

    blocks: list[list[_Assignment]] = []
    for assignment in assignments:
        if blocks and all(may_follow(one, assignment) for one in blocks[-1]):
            blocks[-1].append(assignment)
        else:
            blocks.append([assignment])
    return blocks


def _apply(operation: str, operands: Sequence[_Text]) -> _Text:
    leaves = tuple(leaf for operand in operands for leaf in operand.leaves)
    conditions = {"!": 1, "choose": 1, "or_zero": 1, "&&": 2, "||": 2}.get(operation, 0)
    if operation == "!" and not _is_truth(operands[0]):
        return _apply("==", [operands[0], _Text("0.0")])
    parts = [(_as_truth if k < conditions else _as_number)(o) for k, o in enumerate(operands)]
    if level := _LEVELS.get(operation):
        left = parts[0].form if parts[0].level == level else _closed(parts[0])
        return _Text(f"{left} {operation} {_closed(parts[1])}", leaves, level)
    if operation == "!":
        return _Text(f"!{_closed(parts[0])}", leaves, "not")
    if operation == "negative":
        return _Text(f"-{_closed(parts[0])}", leaves, "negative")
    return _Text(f"fp_{operation}({', '.join(part.form for part in parts)})", leaves)


def _closed(text: _Text) -> str:
    """MISRA C 12.1 wants parentheses wherever operators of different precedence meet."""
    return text.form if text.level in ("", "truth") else f"({text.form})"


def _is_truth(text: _Text) -> bool:
    return text.level in ("truth", "comparison", "all", "any", "not")


def _as_truth(text: _Text) -> _Text:
    if text.form in ("0.0", "1.0"):
        return _Text("true" if text.form == "1.0" else "false", (), "truth")
    return text if _is_truth(text) else _apply("!=", [text, _Text("0.0")])


def _as_number(text: _Text) -> _Text:
    return _Text(f"fp_flag({text.form})", text.leaves) if _is_truth(text) else text
