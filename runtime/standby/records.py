"""The records kept in etcd: JSON with a format number, compressed with zlib if it is long.

A later release may add fields, which this one ignores, so that each can be a standby for the other.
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
    """An instance's candidacy for one unit."""

    url: str
    unreachable_devices: int


class Instance(EtcdRecord):
    """A running instance. Keyed by its lease, and deleted when that expires."""

    folder = "instance"
    name: str
    url: str
    units: dict[str, Offer]  # those that it could own


class Drained(EtcdRecord):
    """Marks an instance as drained. Keyed by name, with no lease, so that it lasts through an upgrade."""

    folder = "drained"


class Claim(EtcdRecord):
    """The ownership of a unit. Keyed by unit, and deleted when the owner's lease expires."""

    folder = "owner"
    instance: str
    url: str
    epoch: int
    handed_by: str | None = None  # who handed it over; None after a failure
    pinned: bool = False  # a person chose the owner, so it is not moved to even out the load


class Epoch(EtcdRecord):
    """The epoch of a unit's latest claim, which outlasts the claim. Keyed by unit."""

    folder = "epoch"
    epoch: int


class Loops(EtcdRecord):
    """The replicated set points and modes. Keyed by unit."""

    folder = "loops"
    loops: dict[str, SavedLoop]
    files: str  # the digest of the owner's files
    audit: list[AuditEntry]  # the newest entries
    lost: str | None = None  # why the state was lost, until an operator acknowledges that


class Tuned(EtcdRecord):
    """The replicated retune. Keyed by unit."""

    folder = "tuning"
    retune: Retune | None
    change: AuditEntry | None  # the last change of tuning, which an undo reverses


class Alive(EtcdRecord):
    """The wall-clock time at which a unit last had an owner. Keyed by unit, and part of every write."""

    folder = "alive"
    time: float
    writer: str = ""  # tells one run of one instance from any other, even after etcd has lost its epochs
