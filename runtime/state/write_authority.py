"""Whether this instance may move a unit's outputs. Alone it always may; see standby/ for the rest."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

from loopwright.config import Refusal
from loopwright.runtime.state.store import AuditEntry, Retune, SavedLoop, StateLoss


class NotOwner(Refusal):
    """A command came to an instance that stands by. `owner` is the URL of the one to ask, if there is one."""

    def __init__(self, message: str, owner: str | None = None) -> None:
        super().__init__(message)
        self.owner = owner


class WriteAuthority:
    """That of an instance that runs alone."""

    def __init__(self) -> None:
        self._epochs: dict[str, int] = {}

    @property
    def term(self) -> int | None:
        """Numbers each unbroken stretch in which we may write. None while we may not."""
        return 0

    @property
    def following(self) -> bool:
        """Whether the set points and modes here are only a copy of another instance's."""
        return False

    @property
    def why_idle(self) -> str | None:
        """In a few words, why there is no term."""
        return None

    def until(self, term: int | None) -> float:
        """The event loop's time by which a write that was computed in `term` must be done."""
        return inf

    def epoch(self, device: str, accepted: int) -> int:
        """The epoch for our writes to a device, given the one that it has accepted."""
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
