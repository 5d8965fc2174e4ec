"""Choose which scalar operations of a task run side by side, in a vector of four lanes.

This is superword-level parallelism (Larsen and Amarasinghe 2000, doi:10.1145/349299.349320). The
compiler's own finds little in a task, since most of its vectors have three elements. A pack applies
one operation to each lane, so no result changes by a bit.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

from fmus.toolchain.native.graph import LOAD, STORE, Node

LANES = 4
SUM = "+"
_COMMUTING = (SUM, "*")

Group: TypeAlias = tuple[int, ...]
"""The numbers of some nodes, one for each lane."""


class Packing:
    """Grows packs from groups of stores towards the loads, and undoes those that do not pay."""

    def __init__(
        self,
        nodes: Sequence[Node],
        stores: Iterable[Group],
        packable: Collection[str],
        fixed: set[int],
    ) -> None:
        self.nodes, self._packable = nodes, {*packable, STORE}
        self.fixed = fixed
        """The constants, and the loads that no period changes. Any four can be one vector."""
        self.pack_of: dict[int, Group] = {}
        self.operands: dict[Group, list[Group]] = {}
        """For each pack, the vectors that it reads."""
        self._users: dict[int, list[int]] = defaultdict(list)
        self._ancestors: list[int] = []
        """For each node, a bit for each one that must come before it."""
        for number, node in enumerate(nodes):
            self._ancestors.append(0)
            for operand in node.operands:
                self._users[operand].append(number)
                self._ancestors[number] |= self._ancestors[operand] | 1 << operand
        for group in (*sorted(stores, key=len, reverse=True), *self._terms_of_sums()):
            self._grow(group)
        while [pack for pack in list(self.operands) if self._undo_if_dearer(pack)]:
            pass

    def unit_of(self, number: int) -> Group:
        """Return a node's pack, or the node alone."""
        return self.pack_of.get(number, (number,))

    def window(self, group: Group) -> Node | None:
        """Return the first of these loads, if one vector from there on holds them all."""
        if self.nodes[group[0]].operation != LOAD:
            return None
        loads = [self.nodes[number] for number in group]
        first = min(loads, key=lambda load: load.place)
        near = (
            load.operation == LOAD and load.name == first.name and load.place < first.place + LANES
            for load in loads
        )
        return first if all(near) else None

    def _terms_of_sums(self) -> list[Group]:
        """Return the terms of each short sum, such as a dot product, the latest sum first."""

        def terms(number: int) -> Group:
            node = self.nodes[number]
            if node.operation != SUM or self.nodes[node.operands[1]].operation == SUM:
                return (number,)
            return (*terms(node.operands[0]), node.operands[1])

        sums = (terms(number) for number in reversed(range(len(self.nodes))))
        return [group for group in sums if 3 <= len(group) <= LANES]

    def _grow(self, seed: Group) -> None:
        waiting = [seed]
        for group in waiting:
            if self._can_pack(group):
                self._order_as_one(group)
                self.pack_of.update(dict.fromkeys(group, group))
                self.operands[group] = self._operands_by_lane(group)
                waiting += self.operands[group]

    def _can_pack(self, group: Group) -> bool:
        operation, *others = {self.nodes[number].operation for number in group}
        members = sum(1 << number for number in group)
        return (
            not others
            and operation in self._packable
            and len(set(group)) == len(group) > 1
            and not any(n in self.pack_of or self._ancestors[n] & members for n in group)
        )

    def _order_as_one(self, group: Group) -> None:
        """Make whatever follows one member follow all of them, so that packs form no circle."""
        members, before = sum(1 << number for number in group), 0
        for number in group:
            before |= self._ancestors[number]
        later, both = [user for number in group for user in self._users[number]], before | members
        for number in later:
            if both & ~self._ancestors[number]:
                self._ancestors[number] |= both
                later += [*self._users[number], *self.unit_of(number)]
        for number in group:
            self._ancestors[number] = before

    def _operands_by_lane(self, group: Group) -> list[Group]:
        rows = [self.nodes[number].operands for number in group]
        if self.nodes[group[0]].operation in _COMMUTING:
            for lane in range(1, len(rows)):
                orders = rows[lane], rows[lane][::-1]
                rows[lane] = max(orders, key=lambda row: sum(map(self._likeness, rows[0], row)))
        return list(zip(*rows, strict=True))

    def _likeness(self, one: int, other: int) -> int:
        if one == other:  # So that each product of a matrix and a vector takes whole columns.
            return 12
        if {one, other} <= self.fixed or self.window((one, other)) or other in self.unit_of(one):
            return 8
        return self.nodes[one].operation == self.nodes[other].operation

    def _undo_if_dearer(self, pack: Group) -> bool:
        packed = self._cost_around(pack) + 1
        for number in pack:
            del self.pack_of[number]
        if self._cost_around(pack) + len(pack) < packed:
            del self.operands[pack]
            return True
        self.pack_of.update(dict.fromkeys(pack, pack))
        return False

    def _cost_around(self, group: Group) -> float:
        """Count the instructions that move values into and out of lanes next to these nodes."""
        near = {*group, *(operand for n in group for operand in self.nodes[n].operands)}
        readers = {
            self.pack_of[user] for n in near for user in self._users[n] if user in self.pack_of
        }
        vectors = {vector for pack in readers for vector in self.operands[pack]}
        taken_out = [
            number
            for number in near
            if self.unit_of(number)[0] != number
            and any(user not in self.pack_of for user in self._users[number])
        ]
        return len(taken_out) + sum(map(self._cost_to_gather, vectors))

    def _cost_to_gather(self, group: Group) -> float:
        if (pack := self.pack_of.get(group[0])) and set(group).issubset(pack):
            return pack[: len(group)] != group
        if self.fixed.issuperset(group):
            return 0
        if first := self.window(group):
            return any(self.nodes[n].place != first.place + lane for lane, n in enumerate(group))
        return max(len(set(group)) - 1, 1) + sum(n in self.pack_of for n in set(group)) / 2
