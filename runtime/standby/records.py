"""What we keep in etcd: JSON with a format number, compressed with zlib where it is long.

A later release may add fields, which this one ignores, so that the two can stand by for each other.
"""

import zlib
from typing import ClassVar, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from loopwright.config import Refusal
from loopwright.runtime.state.store import AuditEntry, Retune, SavedLoop

_COMPRESS_OVER = 4096  # bytes


class UnreadableRecord(Refusal):
    """A record is damaged, or of a later format."""


class EtcdRecord(BaseModel):
    model_config = ConfigDict(frozen=True)

    folder: ClassVar[str]
    format: Literal[1] = 1

    @classmethod
    def key(cls, name: str) -> str:
        return f"{cls.folder}/{name}"

    def encode(self) -> bytes:
        text = self.model_dump_json().encode()
        return zlib.compress(text, 1) if len(text) > _COMPRESS_OVER else text

    @classmethod
    def decode(cls, value: bytes) -> Self:
        try:
            return cls.model_validate_json(value if value.startswith(b"{") else zlib.decompress(value))
        except (ValidationError, zlib.error):
            raise UnreadableRecord(
                f"a record under {cls.folder}/ in etcd is damaged, or comes from a later release"
            ) from None


class Offer(NamedTuple):
    url: str
    unreachable_devices: int


class Instance(EtcdRecord):
    """By lease, and gone with it."""

    folder = "instance"
    name: str
    url: str
    units: dict[str, Offer]  # those that it could own


class Drained(EtcdRecord):
    """By instance name. It outlasts the instance, so that a machine stays drained through its upgrade."""

    folder = "drained"


class Claim(EtcdRecord):
    """By unit, and gone with its owner's lease."""

    folder = "owner"
    instance: str
    url: str
    epoch: int
    handed_by: str | None = None  # who passed it on; None after an outage
    pinned: bool = False  # a person chose the owner, so it is not moved to even out the shares


class Epoch(EtcdRecord):
    """By unit: that of its latest claim."""

    folder = "epoch"
    epoch: int


class Loops(EtcdRecord):
    """By unit."""

    folder = "loops"
    loops: dict[str, SavedLoop]
    files: str  # a digest of what the owner runs on
    audit: list[AuditEntry]  # the newest
    lost: str | None = None  # why the state was lost, until an operator acknowledges that


class Tuned(EtcdRecord):
    """By unit."""

    folder = "tuning"
    retune: Retune | None
    change: AuditEntry | None  # the last one, which an undo reverses


class Alive(EtcdRecord):
    """By unit: the wall-clock time at which it was last known to have an owner. Part of every write."""

    folder = "alive"
    time: float
    writer: str = ""  # tells one run of one instance from any other, even after etcd has lost its epochs
