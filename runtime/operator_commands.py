"""How an operator's command reaches the controller and the disk: it is checked, stored, applied and audited.

1. state/write_authority.py checks that this instance owns the unit, and control/commands.py that the loop can
   take the command.
2. state/writer.py saves the new state with its audit entries. It calls state/store.py in a thread.
3. The controller applies the command.

A switch to manual, or a manual output, is applied first and stored afterwards, so that a failed disk cannot
keep an operator from taking a loop over.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterator
from math import isnan

from loopwright.config import InputError, Refusal
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.control import Command, Intent
from loopwright.runtime.scan.scanner import Scanner
from loopwright.runtime.scan.steptest import StepTest
from loopwright.runtime.state.store import AuditEntry, InDoubt, SavedLoop, StorageError
from loopwright.runtime.state.write_authority import WriteAuthority
from loopwright.runtime.state.writer import SAVE_TIMEOUT, StateWriter, in_doubt


class CommandHandler:
    """Takes the commands for one unit's loops, from operators and from PLC tags."""

    def __init__(
        self,
        scanner: Callable[[], Scanner],
        state_writer: StateWriter,
        alarms: AlarmBoard,
        authority: WriteAuthority,
    ) -> None:
        self._scanner, self._state_writer = scanner, state_writer
        self._alarms, self._authority = alarms, authority
        self._manual_commands: Counter[str] = Counter()
        self._moving_setpoints: dict[str, AuditEntry] = {}

    async def command(self, loop: str, command: Command, who: str) -> bool:
        """Apply a command, or raise with nothing changed. Returns whether it is durable."""
        self._check(loop, command)
        if command.mode == "manual" or command.output is not None:
            return await self._apply_then_store(loop, command, who)
        await self._store_then_apply(loop, command, who)
        return True

    def apply_from_tag(self, loop: str, command: Command, who: str) -> None:
        """Apply a command from a PLC tag. A set point that keeps moving is audited once per checkpoint."""
        changes = [entry for entry in self._changes(loop, command, who) if entry.old != entry.new]
        self._apply(loop, command)
        for entry in changes:
            if entry.what == "setpoint":
                self._moving_setpoints[loop] = entry._replace(old=self._moving_setpoints.get(loop, entry).old)
            else:
                self._state_writer.note(entry)

    def start_steptest(self, test: StepTest, who: str) -> None:
        scanner = self._scanner()

        def note(by: str, what: str, detail: str) -> None:
            self._state_writer.note(AuditEntry(time.time(), by, scanner.unit.site.name, what, None, detail))

        def note_end() -> None:
            left = "".join(f'; "{mv}" is not restored' for mv in test.unrestored)
            note("service", "steptest ended", (test.aborted or "complete") + left)

        origins = ", ".join(f"{mv} = {value:.6g}" for mv, value in test.origins.items())
        note(who, "steptest", f"from {origins}")
        scanner.steptest = test
        test.start(note_end)

    def loops(self) -> dict[str, SavedLoop]:
        controller = self._scanner().controller
        mvs = controller.tuning.pairing
        return {name: SavedLoop(mvs[name], intent) for name, intent in controller.intents().items()}

    async def checkpoint(self) -> bool:
        """Store the present state. Returns whether that worked."""
        self._state_writer.note(*self._moving_setpoints.values())
        self._moving_setpoints.clear()
        try:
            async with asyncio.timeout(2 * SAVE_TIMEOUT), self._state_writer.lock:
                await self._state_writer.save(self.loops())
        except (StorageError, TimeoutError):
            return False
        return True

    async def _apply_then_store(self, loop: str, command: Command, who: str) -> bool:
        changes = list(self._changes(loop, command, who))
        self._apply(loop, command)
        self._state_writer.note(*changes)
        failure = None if command.output is None else await self._scanner().write_output(loop, command.output)
        if failure:
            self._state_writer.note(AuditEntry(time.time(), who, loop, "not applied", None, failure))
        durable = await self.checkpoint() and not self._authority.following
        if failure:
            raise InDoubt(f"the loop is in manual, but the output is not confirmed: {failure}")
        return durable

    async def _store_then_apply(self, loop: str, command: Command, who: str) -> None:
        manual_commands = self._manual_commands[loop]
        async with self._state_writer.lock:
            self._check(loop, command)
            loops, changes = self.loops(), list(self._changes(loop, command, who))
            loops[loop] = loops[loop]._replace(intent=_intent_after(command, loops[loop].intent))
            await self._state_writer.save(loops, changes)
            try:
                if command.mode and self._manual_commands[loop] != manual_commands:
                    raise Refusal("not applied: the loop was put in manual while the command was being saved")
                self._check_loop(loop, command)
            except (InputError, Refusal) as error:
                self._state_writer.note(AuditEntry(time.time(), who, loop, "not applied", None, str(error)))
                try:
                    await self._state_writer.save(self.loops())
                except StorageError:
                    raise in_doubt(error) from None
                raise
            self._apply(loop, command)
            self._state_writer.log_changes(changes)

    def _check(self, loop: str, command: Command) -> None:
        self._authority.check(to_manual=command.mode == "manual")
        self._check_loop(loop, command)

    def _check_loop(self, loop: str, command: Command) -> None:
        self._scanner().controller.check(loop, command)
        self._scanner().hmi_tags.check(loop, command)

    def _apply(self, loop: str, command: Command) -> None:
        scanner = self._scanner()
        scanner.controller.apply(loop, command)
        if scanner.steptest and (command.mode or command.output is not None):
            scanner.steptest.release(loop)
        if command.mode:
            self._manual_commands[loop] += command.mode == "manual"
            self._alarms.set("resume", loop, None)

    def _changes(self, loop: str, command: Command, who: str) -> Iterator[AuditEntry]:
        controller = self._scanner().controller
        n = controller.settings.position[loop]
        setpoint, output = float(controller.setpoints[n]), float(controller.outputs[n])
        before = {
            "mode": "auto" if controller.modes.wants_auto[n] else "manual",
            "setpoint": None if isnan(setpoint) else setpoint,
            "output": None if isnan(output) else output,
        }
        for what, old in before.items():
            if (new := getattr(command, what)) is not None:
                yield AuditEntry(time.time(), who, loop, what, old, new)


def _intent_after(command: Command, intent: Intent) -> Intent:
    if command.mode:
        intent = intent._replace(auto=command.mode == "auto", tripped=False)
    return intent if command.setpoint is None else intent._replace(setpoint=command.setpoint)
