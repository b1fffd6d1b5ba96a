"""Set points and modes that come from PLC tags, so that operators keep their own screens."""

from collections.abc import Callable, Collection

import numpy as np

from loopwright.config import InputError, Refusal, Unit
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.control import Command
from loopwright.runtime.scan.tag_image import TagImage

ApplyCommand = Callable[[str, Command, str], None]  # the loop, the command, and who gave it


class HmiTags:
    """A set-point tag owns its set point. A mode tag acts when it changes, and while at manual forbids auto.

    So an acknowledged `manual`, or one that a long outage forced, is not undone by a tag left at auto.
    """

    def __init__(self, unit: Unit, image: TagImage, alarms: AlarmBoard, resumed: Collection[str]) -> None:
        self._image, self._alarms = image, alarms
        self._setpoint_tags = {
            name: loop.setpoint_tag for name, loop in unit.loops.items() if loop.setpoint_tag
        }
        self._mode_tags = {name: loop.mode_tag for name, loop in unit.loops.items() if loop.mode_tag}
        self._setpoint_loops, self._mode_loops = list(self._setpoint_tags), list(self._mode_tags)
        self._setpoint_index = image.index(self._setpoint_tags.values())
        self._mode_index = image.index(self._mode_tags.values())
        self.start_over(resumed)

    def start_over(self, resumed: Collection[str]) -> None:
        """Forget what the tags have read. `resumed` are the loops that take up a saved mode."""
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
            raise Refusal(f'the set point comes from the tag "{self._setpoint_tags[loop]}"')
        if (
            command.mode == "auto"
            and loop in self._mode_tags
            and self._modes[self._mode_loops.index(loop)] != 1
        ):
            raise Refusal(f'the tag "{self._mode_tags[loop]}" does not allow auto')

    def _read_setpoints(self, apply_command: ApplyCommand) -> None:
        before, self._setpoints = self._setpoints, self._image.good[self._setpoint_index]
        for n in np.flatnonzero(
            (self._setpoints != before) & ~(np.isnan(self._setpoints) & np.isnan(before))
        ):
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
