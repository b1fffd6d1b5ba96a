"""Replication, the owner's side: writes a unit's set points, modes and retune to etcd."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import inf

from loopwright.runtime.standby.etcd import EtcdError, EtcdFull, KeyValue, Put
from loopwright.runtime.standby.lease import EtcdSession, now
from loopwright.runtime.standby.records import Alive, Claim, Loops, Tuned, UnreadableRecord
from loopwright.runtime.state.store import AuditEntry, InDoubt, Retune, SavedLoop, StateLoss, StorageError
from loopwright.runtime.state.writer import SAVE_TIMEOUT

AUDIT_SHARED = 50  # the newest entries go with the state, and the standbys copy them
AUDIT_KNOWN = 4 * AUDIT_SHARED

_MAX_BYTES = 1_400_000  # bytes; etcd's default limit for a request is 1.5 MiB
_RETRY_AFTER = 0.1  # seconds


class SharedState:
    """One unit's state in etcd. Every write is conditional on the claim, so only the owner can make it."""

    def __init__(self, session: EtcdSession, unit: str, alive_every: float) -> None:
        self.files = ""  # the digest of this instance's files
        self._session, self._unit, self._alive_every = session, unit, alive_every
        self._audit: deque[AuditEntry] = deque(maxlen=AUDIT_KNOWN)
        self._change: AuditEntry | None = None
        self._stored: tuple[Loops, Tuned] | None = None  # None: not known
        self._alive_at = -inf
        self._writer = secrets.token_hex(8)
        self._alive_at_term_start: KeyValue | None = None

    @property
    def superseded(self) -> bool:
        """Whether another instance has stored a state since this instance's latest term began."""
        entry = self._session.keys.get(Alive.key(self._unit))
        try:
            changed = entry != self._alive_at_term_start
            return changed and not (entry and Alive.decode(entry.value).writer == self._writer)
        except UnreadableRecord:
            return True

    def merge_audit(self, entries: Iterable[AuditEntry]) -> list[AuditEntry]:
        """Add audit entries to those known here, and return the ones that were new."""
        new = [entry for entry in entries if entry not in self._audit and entry != self._change]
        self._audit.extend(entry for entry in new if entry.what != "tuning")
        self._change = _last_change(new) or self._change
        return new

    def begin_term(self) -> None:
        """Note what etcd holds as this instance becomes the owner."""
        self._alive_at_term_start = self._session.keys.get(Alive.key(self._unit))
        self.invalidate()

    def invalidate(self) -> None:
        """Make the next `store` write everything."""
        self._stored = None

    async def store(
        self,
        claim: int,
        holds: Callable[[], bool],
        loops: Mapping[str, SavedLoop],
        retune: Retune | None,
        entries: Sequence[AuditEntry],
        loss: StateLoss | None,
    ) -> None:
        """Write the state under the claim of revision `claim`, while that `holds`; or raise StorageError."""
        entries = entries[-AUDIT_KNOWN:]
        new = [entry for entry in entries if entry.what != "tuning" and entry not in self._audit]
        audit = [*self._audit, *new][-AUDIT_SHARED:]
        lost = loss.cause if loss and not loss.recovered else None
        state = Loops.model_construct(loops=dict(loops), files=self.files, audit=audit, lost=lost)
        tuned = Tuned(retune=retune, change=_last_change(entries) or self._change)
        if not all(kind.key(self._unit) in self._session.keys for kind in (Loops, Tuned, Alive)):
            self.invalidate()
        stored, puts = self._stored, []
        if stored != (state, tuned):
            puts.append(Put(Loops.key(self._unit), state.encode()))
        if stored is None or stored[1] != tuned:
            puts.append(Put(Tuned.key(self._unit), tuned.encode()))
        if puts or (holds() and now() - self._alive_at >= self._alive_every):
            self._stored = None
            alive = Alive(time=time.time(), writer=self._writer)
            await self._commit(claim, holds, [*puts, Put(Alive.key(self._unit), alive.encode())])
            self._stored, self._alive_at = (state, tuned), now()
        self.merge_audit(entries)

    async def _commit(self, claim: int, holds: Callable[[], bool], puts: Sequence[Put]) -> None:
        if sum(len(put.value or b"") for put in puts) > _MAX_BYTES:
            raise StorageError("the state is too large for etcd; split the unit")
        session, key, deadline = self._session, Loops.key(self._unit), now() + SAVE_TIMEOUT
        failure = StorageError
        while holds() and now() < deadline:
            # The second condition keeps an earlier write that timed out from being applied after this one.
            expected = {Claim.key(self._unit): claim, key: session.revision_of(key)}
            try:
                if session.connected and await session.commit(expected, puts):
                    return
            except EtcdFull as error:
                raise failure(f"the state cannot be stored in etcd: {error}") from None
            except EtcdError:
                failure = InDoubt
            await session.wait_for_change(_RETRY_AFTER)
        reason = session.fault or ("it does not answer" if holds() else "this instance has lost its lease")
        raise failure(f"the state cannot be stored in etcd: {reason}")


def _last_change(entries: Sequence[AuditEntry]) -> AuditEntry | None:
    return next((entry for entry in reversed(entries) if entry.what == "tuning"), None)
