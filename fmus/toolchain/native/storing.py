"""Decide when a task stores each result over the old value, so that few wait in registers."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from fmus.toolchain.native.packing import LANES, STORE, Group, Packing

_READ = re.compile(r"LOAD\(arg\[0\] \+ (\d+)\)|arg\[0\]\[(\d+)\]")
_PATIENCE = 25
"""So many statements may a store wait, if that lets it be a whole vector."""


def with_stores(packing: Packing, units: Sequence[Group], lines: Sequence[str]) -> Iterator[str]:
    """Yield each unit's line, and each store as soon as nothing is left to read the old value.

    The line of a store only names its value. `res[0]` is the same array as `arg[0]`.
    """
    last_read = _last_reads(lines)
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
        vector = f"STORE(res[0] + {place}, {count}, v{unit[0]})"
        after[due[place]].append(vector if count > 1 else f"res[0][{place}] = s{unit[0]}")
    for k, line in enumerate(lines):
        yield from (line, *after[k])


def _last_reads(lines: Sequence[str]) -> dict[int, int]:
    """Return the last line that reads each place, be it only in a spare lane."""
    found: dict[int, int] = defaultdict(int)
    for k, line in enumerate(lines):
        for whole, single in _READ.findall(line):
            places = range(int(whole), int(whole) + LANES) if whole else [int(single)]
            found.update(dict.fromkeys(places, k))
    return found
