"""Replication, the standby's side: copies the owner's state from etcd, and resumes from it at a takeover."""

import time
from math import inf

from loopwright.config import Unit
from loopwright.runtime.standby.digest import files_digest
from loopwright.runtime.standby.fencing import LeaseAuthority
from loopwright.runtime.standby.lease import now
from loopwright.runtime.standby.records import Alive, Claim, Loops, Tuned, UnreadableRecord
from loopwright.runtime.standby.replication import AUDIT_KNOWN
from loopwright.runtime.state.resume import why_not_resume
from loopwright.runtime.state.store import StateLoss
from loopwright.runtime.threads import in_background
from loopwright.runtime.unit import UnitRuntime


class StandbyReplica:
    """Its methods raise UnreadableRecord for a state that this release cannot read."""

    def __init__(self, runtime: UnitRuntime, authority: LeaseAuthority) -> None:
        self._runtime, self._authority, self._presence = runtime, authority, authority.presence
        self._digested: Unit | None = None
        self._copied: object = None
        self._copied_retune: object = None
        self._owned_at = -inf  # when the unit was last seen to have an owner

    async def prepare(self) -> None:
        """Load the local audit trail, so that its entries are not copied from etcd a second time."""
        state_writer = self._runtime.state_writer
        change = await state_writer.last("tuning")
        entries = await state_writer.audit(AUDIT_KNOWN)
        self._authority.shared_state.merge_audit([*entries, change] if change else entries)

    async def follow(self) -> None:
        """Bring the local unit up to date with etcd, if this instance is following an owner."""
        runtime, authority, session = self._runtime, self._authority, self._presence.session
        if self._digested is not (config := runtime.config):
            authority.shared_state.files = await in_background(lambda: files_digest(config))
            self._digested = config
        owner = self._presence.membership.owners.get(runtime.name)
        seen_alive = any(session.saw_change(kind.key(runtime.name)) for kind in (Claim, Alive))
        if authority.term or (session.live and owner not in (None, session.lease) and seen_alive):
            self._owned_at = now()
        while authority.following and self._copied != (latest := self._latest):
            await self._copy()
            self._copied = latest

    async def take_over(self, claim: Claim) -> None:
        """Put the loops in the modes that they must have for the new owner's first write."""
        await self.follow()
        shared = self._presence.read(Loops, self._runtime.name) if self._authority.following else None
        loops = shared.loops if shared else self._runtime.commands.loops()
        if shared and shared.lost:  # a change of owner must not raise `ready`
            self._runtime.state_writer.report_loss(StateLoss(shared.lost))
        no_resume = None if self._just_handed_over(claim) else self._reason_not_to_resume()
        self._runtime.take_over(loops, no_resume, first=not (shared or self._authority.last_epoch))
        self._runtime.alarms.clear({"files"})  # this instance's files are now the ones in force
        self._copied = self._copied_retune = None

    @property
    def _latest(self) -> object:
        keys, unit = self._presence.session.keys, self._runtime.name
        return keys.get(Loops.key(unit)), keys.get(Tuned.key(unit)), self._authority.shared_state.files

    async def _copy(self) -> None:
        runtime, shared_state = self._runtime, self._authority.shared_state
        state, tuned = self._presence.read(Loops, runtime.name), self._presence.read(Tuned, runtime.name)
        if state is None or tuned is None:
            return
        same_files = state.files == shared_state.files
        if self._copied_retune != (latest := (tuned.retune, shared_state.files)):
            await runtime.replicate_retune(tuned.retune, verified=same_files)
            self._copied_retune = latest
        runtime.replicate_loops(state.loops)
        if (loss := runtime.state_writer.loss) and not state.lost:
            runtime.state_writer.report_loss(loss._replace(recovered=True))
        entries = shared_state.merge_audit([*state.audit, *([tuned.change] if tuned.change else [])])
        runtime.state_writer.note(*sorted(entries, key=lambda entry: entry.time))
        differ = "this instance's files differ from those of the last owner; make them the same, and reload"
        runtime.alarms.set("files", runtime.name, None if same_files else differ)

    def _just_handed_over(self, claim: Claim) -> bool:
        """Whether the claim comes from a handover just now, and not from one that preceded an outage."""
        new = claim.epoch != self._authority.last_epoch
        seen = self._presence.session.saw_change(Claim.key(self._runtime.name))
        return bool(claim.handed_by) and new and seen

    def _reason_not_to_resume(self) -> str | None:
        """Return why the loops must not resume in auto, or None if the outage was short enough.

        The outage is timed by the monotonic clock if this instance saw the last owner, else by the wall
        clock.
        """
        limit, speed = self._runtime.config.site.resume_within, self._runtime.options.clock.speed
        outage = now() - self._owned_at + self._presence.session.seconds
        if outage * speed < limit:
            return None
        try:
            alive = self._presence.read(Alive, self._runtime.name)
        except UnreadableRecord as error:
            return f"the length of the outage is unknown, as {error}"
        if alive is None and outage == inf:
            return None
        return why_not_resume(alive.time if alive else time.time() - outage, limit, speed)
