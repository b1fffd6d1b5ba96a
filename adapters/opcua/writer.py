"""Writes OPC UA tags, and leaves the rest of an array or a structure as it is."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.ua_binary import struct_to_binary
from asyncua.ua.uaerrors import UaStatusCodeError

from loopwright.adapters.device import TagInfo
from loopwright.adapters.opcua.bindings import NO_INDEX_RANGES, Binding, Container
from loopwright.adapters.opcua.session import BAD, BUSY, UNCERTAIN, OpcUaSession, item, read_size
from loopwright.adapters.opcua.structures import Unusable

_NUMBER_SIZE = 4  # a write of a Double is this many bytes longer than a read of it
_LENGTH_SIZE = 4  # and that of an element, which is an array of one, this many more
_VALUE = ua.UInt32(AttributeIds.Value)

_Write = tuple[list[int], ua.WriteValue, int]  # the positions of its tags, the item, and its bytes


class OpcUaWriter:
    """`may_rewrite` allows read-modify-write, which undoes a change made between its read and its write."""

    def __init__(self, bindings: Sequence[Binding], may_rewrite: bool) -> None:
        self._bindings, self._may_rewrite = bindings, may_rewrite
        self._sizes = [
            read_size(item(each.node, element=each.element), 0)
            + _NUMBER_SIZE
            + _LENGTH_SIZE * (each.element is not None)
            for each in bindings
        ]

    def info(self, binding: Binding) -> TagInfo:
        if binding.info.writable and (reason := self._why_refused(binding)):
            return replace(binding.info, writable=False, write_hint=reason)
        return binding.info

    async def write(
        self, session: OpcUaSession, numbers: Mapping[int, float], timeout: float
    ) -> dict[int, str]:
        """Write numbers by tag position. Return the reason for each one that was refused."""
        writes: list[_Write] = []
        refused: dict[int, str] = {}
        rewritten: dict[int, float] = {}
        for position, number in numbers.items():
            binding = self._bindings[position]
            if binding.fault or binding.rewrites:
                if reason := self._why_refused(binding):
                    refused[position] = reason
                else:
                    rewritten[position] = number
            else:
                write = _item(binding.node, binding.element, binding.variant(number))
                writes.append(([position], write, self._sizes[position]))
        if rewritten:  # first, or one could undo the write of a member that has a variable of its own
            writes[:0] = await self._read_and_modify(session, rewritten, refused, timeout)
        statuses = await session.write([each[1] for each in writes], [each[2] for each in writes], timeout)
        again: dict[int, float] = {}
        for (positions, write, _), status in zip(writes, statuses, strict=True):
            if status.value in NO_INDEX_RANGES and write.IndexRange:  # a server may take whole arrays only
                for position in positions:
                    self._bindings[position].writes_range, again[position] = False, numbers[position]
            elif status.value & (BAD | UNCERTAIN):
                refused |= dict.fromkeys(positions, status.name)
        return refused | await self.write(session, again, timeout) if again else refused

    def _why_refused(self, binding: Binding) -> str | None:
        if binding.fault or not binding.rewrites or self._may_rewrite:
            return binding.fault
        return (
            f"the server accepts only writes of the whole {binding.rewrites}; if nothing else writes to that "
            f"{binding.rewrites}, set allow_read_modify_write = true"
        )

    async def _read_and_modify(
        self, session: OpcUaSession, numbers: Mapping[int, float], refused: dict[int, str], timeout: float
    ) -> list[_Write]:
        """Return one write for each array or structure. It is read anew: the scan's copy is a period old."""
        groups: dict[tuple[ua.NodeId, int | None], list[int]] = defaultdict(list)
        whole = {self._bindings[n].node for n in numbers if not self._bindings[n].writes_range}
        for position in numbers:
            binding = self._bindings[position]
            groups[binding.node, None if binding.node in whole else binding.element].append(position)
        items = [item(node, element=element) for node, element in groups]
        sizes = list(map(read_size, items, (self._bindings[group[0]].size for group in groups.values())))
        try:
            results = await session.read(items, sizes, timeout, learn=False)
        except UaStatusCodeError as error:
            if error.code not in BUSY:
                raise
            results = [ua.DataValue(StatusCode=ua.StatusCode(error.code))] * len(items)
        writes: list[_Write] = []
        for ((node, element), positions), result in zip(groups.items(), results, strict=True):
            container = Container(result.Value, ranged=element is not None)
            for position in positions:
                try:
                    if result.StatusCode and not result.StatusCode.is_good():
                        raise Unusable(f"the read before the write returned {result.StatusCode.name}")
                    container.set(self._bindings[position], numbers[position])
                except Unusable as error:
                    refused[position] = str(error)
            if modified := [position for position in positions if position not in refused]:
                write = _item(node, element, container.variant())
                writes.append((modified, write, len(struct_to_binary(write))))
        return writes


def _item(node: ua.NodeId, element: int | None, variant: ua.Variant) -> ua.WriteValue:
    # Some PLCs refuse a write that carries a status or a timestamp.
    bare = ua.DataValue(variant, StatusCode=None)
    return ua.WriteValue(node, _VALUE, None if element is None else ua.String(element), bare)
