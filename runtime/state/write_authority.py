"""Whether this instance may move a unit's outputs and take its commands.

An instance that runs alone always may. standby/lease_authority.py has the version for a unit with a standby.
"""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

from loopwright.config import Refusal
from loopwright.runtime.state.store import AuditEntry, Retune, SavedLoop, StateLoss


class NotOwner(Refusal):
    """A command came to a standby instance. `owner` is the URL of the instance to ask, if there is one."""

    def __init__(self, message: str, owner: str | None = None) -> None:
        super().__init__(message)
        self.owner = owner


class WriteAuthority:
    """The authority of an instance that runs alone."""

    def __init__(self) -> None:
        self._epochs: dict[str, int] = {}

    @property
    def term(self) -> int | None:
        """The number of the present unbroken spell of ownership; None while this instance may not write."""
        return 0

    @property
    def following(self) -> bool:
        """Whether the set points and modes here are only a copy of another instance's."""
        return False

    @property
    def why_idle(self) -> str | None:
        """In a few words for an operator, why this instance may not write."""
        return None

    def until(self, term: int | None) -> float:
        """The event loop's time by which a write that was computed in `term` must be done."""
        return inf

    def epoch(self, device: str, accepted: int) -> int:
        """Return the epoch for writes to a device, given the last one that the device has accepted."""
        return self._epochs.setdefault(device, accepted + 1)

    def check(self, *, to_manual: bool = False) -> None:
        """Raise NotOwner unless this is the instance to take a command."""

    async def share(
        self,
        loops: Mapping[str, SavedLoop],
        retune: Retune | None,
        entries: Sequence[AuditEntry],
        loss: StateLoss | None,
    ) -> bool:
        """Store the state where the next owner finds it, or raise StorageError. False if there is no need."""
        return False

    def describe(self) -> dict[str, Any] | None:
        return None
