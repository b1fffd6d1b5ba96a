"""One running unit from start to stop: its scanner and saved state, retuning and reloading."""

import asyncio
import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from math import inf

from loopwright.config import InputError, Refusal, Tuning, Unit
from loopwright.config.files import parse_toml
from loopwright.config.site.site import SiteAccess
from loopwright.config.site.unit import require_no_overlap
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.history import Historian
from loopwright.runtime.operator_commands import CommandHandler
from loopwright.runtime.scan.scanner import RunOptions, Scanner
from loopwright.runtime.scan.timing import ScanStatistics
from loopwright.runtime.state.resume import (
    ChosenTuning,
    Preflight,
    choose_tuning,
    describe_retune,
    restore,
    why_not_resume,
)
from loopwright.runtime.state.store import AuditEntry, Retune, SavedLoop, StateStore, state_path
from loopwright.runtime.state.write_authority import WriteAuthority
from loopwright.runtime.state.writer import StateWriter
from loopwright.runtime.threads import in_background

CHECKPOINT = 2.0  # seconds between periodic saves of the state, and of the time that the unit last ran
_CONNECT_AT_START = 3.0  # seconds for the devices to connect
_CONNECT_AT_RELOAD = 0.3  # shorter, as the PLC's watchdog is counting
_RESTORE_TIMEOUT = 12.0  # seconds for a step test to restore the outputs; systemd allows 30 to stop


class UnitRuntime:
    """Ties a unit's scanner, commands, alarms, history and state together. Make it with `open`."""

    def __init__(
        self,
        config: Unit,
        chosen: ChosenTuning,
        store: StateStore,
        options: RunOptions,
        preflight: Preflight,
        authority: WriteAuthority,
    ) -> None:
        site = config.site
        self.name, self.authority = site.name, authority
        self.config = config  # as loaded from the files; `scanner.unit` has any retune as well
        self.alarms, self.statistics = AlarmBoard(site.name), ScanStatistics()
        self.neighbours: Sequence[UnitRuntime] = ()  # the other units of this service
        self.state_writer = StateWriter(store, site.name, self.alarms, authority)
        self.commands: CommandHandler = CommandHandler(
            lambda: self.scanner, self.state_writer, self.alarms, authority
        )
        self.historian = Historian(config, options, self.alarms)
        self.options, self._preflight = options, preflight
        self._reconfiguring = asyncio.Lock()
        self.scanner = self._make_scanner(chosen.unit, store.state.loops)
        no_resume = why_not_resume(store.state.alive_at, site.resume_within, options.clock.speed)
        self._resume(store.state.loops, no_resume)
        self._record_choice(chosen)

    @classmethod
    async def open(
        cls, unit: Unit, options: RunOptions, preflight: Preflight, authority: WriteAuthority | None = None
    ) -> "UnitRuntime":
        """Open the state file, which is held until `close`; verify the tuning, and resume the loops."""
        path = state_path(unit.site.state_dir, unit.site.name, shadow=options.shadow)
        store = StateStore(path, unit.tuning.pairing, lambda text: parse_toml(text, path))
        try:
            chosen = await choose_tuning(unit, store.state.retune, preflight)
            return cls(unit, chosen, store, options, preflight, authority or WriteAuthority())
        except BaseException:
            store.close()
            raise

    async def run(self) -> None:
        """Scan until `stop`."""
        async with asyncio.TaskGroup() as tasks:
            background = [tasks.create_task(self._checkpoints()), tasks.create_task(self.historian.run())]
            finished = None
            while self.scanner is not finished:  # a reload may replace the scanner
                connect_timeout = _CONNECT_AT_RELOAD if finished else _CONNECT_AT_START
                finished = self.scanner
                await finished.run(connect_timeout)
            for task in background:
                task.cancel()
        await self.commands.checkpoint()

    async def end_steptest(self) -> None:
        """Before stopping, abort any step test and wait for it to restore the outputs."""
        if test := self.scanner.steptest:
            test.abort("the service is stopping")
            with suppress(TimeoutError):
                async with asyncio.timeout(_RESTORE_TIMEOUT):
                    while test.running:
                        await self.scanner.next_scan()

    def stop(self) -> None:
        self.scanner.stop(leaving=True)

    def close(self) -> None:
        self.state_writer.close()

    async def retune(self, tuning: Tuning, who: str) -> None:
        """Verify a tuning, store it and switch to it bumplessly; or raise with nothing changed."""
        running = self.scanner.unit.tuning
        async with self._reconfiguring:
            self.authority.check()
            if self.scanner.unit.tuning != running:
                raise Refusal("the tuning was changed while this request waited; review it and try again")
            unit = await in_background(lambda: self.config.retuned(tuning))
            await self._preflight(unit)
            old, new, on_file = await _as_toml(running, unit.tuning, self.config.tuning)
            entry = AuditEntry(time.time(), who, self.name, "tuning", old, new)
            async with self.state_writer.lock:
                self.authority.check()
                await self.state_writer.save_retune(
                    Retune(new, on_file) if new != on_file else None, self.commands.loops(), entry
                )
                self.scanner.reconfigure(unit)
            self.alarms.set("retune", self.name, describe_retune(self.config) if new != on_file else None)

    async def reload(self, who: str) -> None:
        """Read the files again. If anything is wrong with them, raise, and keep the previous settings."""
        async with self._reconfiguring:
            try:
                config = await in_background(lambda: self.options.load_unit(self.config.path))
                for key in (*SiteAccess.model_fields, "standby"):
                    if getattr(config.site, key) != getattr(self.config.site, key):
                        raise Refusal(f"{config.path}: a change of {key} needs a restart")
                units = [config, *(other.config for other in self.neighbours)]
                await in_background(lambda: require_no_overlap(units))
                chosen = await choose_tuning(config, self.state_writer.retune, self._preflight)
                old, new = await _as_toml(self.scanner.unit.tuning, chosen.unit.tuning)
                async with self.state_writer.lock:
                    self._switch_to(chosen.unit)
                    self.config = config
                    self._record_choice(chosen)
            except (InputError, Refusal) as error:
                self.alarms.set("reload", self.name, f"refused; the old settings stay in force: {error}")
                raise
            self.alarms.set("reload", self.name, None)
            self._audit(who, self.name, "reload", None, str(config.path))
            if new != old:
                self._audit(who, self.name, "tuning", old, new)
        await self.commands.checkpoint()

    async def replicate_retune(self, retune: Retune | None, *, verified: bool) -> None:
        """On a standby, adopt the owner's retune. It is already `verified` if both have the same files."""

        async def preflight(unit: Unit) -> None:
            if not (verified or unit is self.config):
                await self._preflight(unit)

        async with self._reconfiguring:
            if retune != self.state_writer.retune:
                chosen = await choose_tuning(self.config, retune, preflight)
                if self.scanner.can_reconfigure(chosen.unit):
                    self.scanner.reconfigure(chosen.unit)
                    self.state_writer.retune = chosen.retune
                    self.alarms.set("retune", self.name, chosen.remark)

    def replicate_loops(self, loops: Mapping[str, SavedLoop]) -> None:
        """On a standby, adopt the owner's set points and modes."""
        self.alarms.clear({"resume"})
        self._resume(loops, None)

    def take_over(self, loops: Mapping[str, SavedLoop], no_resume: str | None, *, first: bool) -> None:
        """Resume the loops as after a restart; in manual if `no_resume` gives a reason.

        The `first` owner that a unit has ever had starts like an instance that has no standby.
        """
        if not first:
            self.scanner.hmi_tags.reset(loops)
        self._report_manual(loops, restore(self.scanner.controller, loops, no_resume))

    def _switch_to(self, unit: Unit) -> None:
        """Run `unit` from now on, with a new scanner if the present one cannot be reconfigured."""
        if self.scanner.stopped or self.scanner.testing:
            raise Refusal("the service is stopping" if self.scanner.stopped else "a step test is running")
        loops = self.commands.loops()
        for name, loop in unit.loops.items():
            setpoint = loops[name].intent.setpoint if name in loops else None
            low, high = loop.setpoint_limits or (-inf, inf)
            if setpoint is not None and not low <= setpoint <= high:
                raise Refusal(
                    f'the set point of "{name}", {setpoint:g}, is outside its new limits; '
                    "move the set point inside them, then reload"
                )
        if self.scanner.can_reconfigure(unit):
            self.scanner.reconfigure(unit)
        elif self.scanner.controller.moving_by_hand:
            raise Refusal("an output is still ramping to its manual value; reload when the ramp ends")
        else:
            outgoing, self.scanner = self.scanner, self._make_scanner(unit, loops)
            outgoing.stop(leaving=False)
            self.scanner.carry_over(outgoing)
            self._resume(loops, None)

    def _make_scanner(self, unit: Unit, resumed: Collection[str]) -> Scanner:
        return Scanner(
            unit,
            self.options,
            self.alarms,
            self.statistics,
            self.authority,
            self.commands.apply_from_tag,
            self.historian.record,
            resumed,
            self.state_writer.inhibits_ready,
        )

    def _resume(self, loops: Mapping[str, SavedLoop], no_resume: str | None) -> None:
        left_in_manual = restore(self.scanner.controller, loops, no_resume)
        if not self.authority.following:  # a standby reports only when it takes over
            self._report_manual(loops, left_in_manual)

    def _report_manual(self, loops: Mapping[str, SavedLoop], reasons: Mapping[str, str]) -> None:
        for loop, reason in reasons.items():
            self.alarms.set("resume", loop, f"left in manual: {reason}")
            old = "auto" if loops[loop].intent.auto else "manual"
            self._audit(f"service ({reason})", loop, "mode", old, "manual")

    def _record_choice(self, chosen: ChosenTuning) -> None:
        if self.state_writer.retune and not chosen.retune:
            self._audit("service", self.name, "retune dropped", None, chosen.remark)
        self.state_writer.retune = chosen.retune
        self.alarms.set("retune", self.name, chosen.remark)

    def _audit(self, who: str, subject: str, what: str, old: str | None, new: str | None) -> None:
        self.state_writer.note(AuditEntry(time.time(), who, subject, what, old, new))

    async def _checkpoints(self) -> None:
        while True:
            await self.commands.checkpoint()
            await asyncio.sleep(CHECKPOINT)


async def _as_toml(*tunings: Tuning) -> list[str]:
    return await in_background(lambda: [tuning.to_toml() for tuning in tunings])
