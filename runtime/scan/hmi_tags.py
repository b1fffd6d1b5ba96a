"""Set points and modes that come from PLC tags, so that operators keep their own screens."""

from collections.abc import Callable, Collection

import numpy as np

from loopwright.config import InputError, Refusal, Unit
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.control import Command
from loopwright.runtime.scan.tag_image import TagImage

ApplyCommand = Callable[[str, Command, str], None]  # the loop, the command, and who gave it


class HmiTags:
    """Turns each loop's `setpoint_tag` and `mode_tag` into commands.

    A set-point tag is the only source of its set point. A mode tag acts when it changes, and forbids auto
    while it reads manual. So a tag left at auto does not undo an operator's manual, or one that a long outage
    forced.
    """

    def __init__(self, unit: Unit, image: TagImage, alarms: AlarmBoard, resumed: Collection[str]) -> None:
        self._image, self._alarms = image, alarms
        self._setpoint_tags = {pv: loop.setpoint_tag for pv, loop in unit.loops.items() if loop.setpoint_tag}
        self._mode_tags = {pv: loop.mode_tag for pv, loop in unit.loops.items() if loop.mode_tag}
        self._setpoint_loops, self._mode_loops = list(self._setpoint_tags), list(self._mode_tags)
        self._setpoint_index = image.index(self._setpoint_tags.values())
        self._mode_index = image.index(self._mode_tags.values())
        self.reset(resumed)

    def reset(self, resumed: Collection[str]) -> None:
        """Forget what the tags have read. `resumed` are the loops that resume a saved mode."""
        self._modes, self._resumed = np.full(len(self._mode_tags), np.nan), resumed
        self.recheck_setpoints()

    def read(self, apply_command: ApplyCommand) -> None:
        if self._setpoint_tags:
            self._read_setpoints(apply_command)
        if self._mode_tags:
            self._read_modes(apply_command)

    def recheck_setpoints(self) -> None:
        """Take every set-point tag as new: one that was outside its limits may now be inside."""
        self._setpoints = np.full(len(self._setpoint_tags), np.inf)

    def check(self, loop: str, command: Command) -> None:
        """Raise Refusal for a command from elsewhere that a tag overrules."""
        if command.setpoint is not None and loop in self._setpoint_tags:
            raise Refusal(f'the set point comes from the tag "{self._setpoint_tags[loop]}"; change it there')
        tag = self._mode_tags.get(loop)
        if tag and command.mode == "auto" and self._modes[self._mode_loops.index(loop)] != 1:
            raise Refusal(f'the mode tag "{tag}" does not allow auto; switch the loop to auto at the PLC')

    def _read_setpoints(self, apply_command: ApplyCommand) -> None:
        before, self._setpoints = self._setpoints, self._image.good[self._setpoint_index]
        still_bad = np.isnan(self._setpoints) & np.isnan(before)
        for n in np.flatnonzero((self._setpoints != before) & ~still_bad):
            loop, value = self._setpoint_loops[n], float(self._setpoints[n])
            tag = self._setpoint_tags[loop]
            fault = self._image.fault(tag)
            if fault is None:
                try:
                    apply_command(loop, Command(setpoint=value), f'tag "{tag}"')
                except InputError as error:
                    fault = str(error)
            self._alarms.set("setpoint_tag", loop, fault and f'"{tag}" is ignored: {fault}')

    def _read_modes(self, apply_command: ApplyCommand) -> None:
        modes = np.sign(np.abs(self._image.good[self._mode_index]))
        for n in np.flatnonzero((modes != self._modes) & ~np.isnan(modes)):
            loop = self._mode_loops[n]
            left_at_auto = modes[n] and np.isnan(self._modes[n]) and loop in self._resumed
            self._modes[n] = modes[n]
            if not left_at_auto:
                apply_command(
                    loop, Command(mode="auto" if modes[n] else "manual"), f'tag "{self._mode_tags[loop]}"'
                )
