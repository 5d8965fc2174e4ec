"""Order a task's operations and stores, so that the processor seldom waits for a result.

CasADi writes one result after the other, each a long chain in which every step waits for the last.
A processor looks ahead too little to overlap such chains, and the compiler keeps their order.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter

from fmus.toolchain.native.graph import STORE
from fmus.toolchain.native.packing import LANES, Group, Packing

_CYCLES_PER_OPERATION = 2 / 3
_LOOK_AHEAD_CYCLES = 10
"""Both were tuned on an AMD EPYC. An order that is more eager runs out of registers."""
_LATENCY_CYCLES = {"sqrt": 20, "/": 13}
_CHANGE_LANES_CYCLES = 3
_READ = re.compile(r"LOAD\(values \+ (\d+)\)|values\[(\d+)\]")
_PATIENCE = 25
"""A store may wait for this many statements, if that lets it be a whole vector."""


def in_order(packing: Packing) -> list[Group]:
    """Return the packs and the other operations. Of those that can start, the most urgent does."""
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


def with_stores(packing: Packing, units: Sequence[Group], lines: Sequence[str]) -> Iterator[str]:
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
