"""What the demo does to the column, live and offline alike."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

from loopwright.config import Plant, Tuning, Unit, load_plant, load_site, load_unit, save_tuning
from loopwright.simulator import Rig, Step, simulate

FOLDER = Path(str(files("loopwright.cli.demo")))
SPEED = 300.0
STEPS = (Step("top", 0.5, at=2 * 60), Step("bottom", 0.5, at=70 * 60), Step("feed", 0.2, at=135 * 60))
DURATION = 200 * 60.0
_ONE_SCANS_SHARE = 0.05


def column() -> tuple[Plant, float]:
    """The plant, and the period at which the site runs it."""
    return load_plant(FOLDER / "plant.toml"), load_site(FOLDER / "site.toml").period


@contextmanager
def commissioned(tuning: Tuning) -> Iterator[Unit]:
    """The column's files with this tuning, in a folder that goes afterwards."""
    with tempfile.TemporaryDirectory(prefix="loopwright-demo-") as folder:
        for name in ("plant.toml", "site.toml"):
            shutil.copy(FOLDER / name, folder)
        save_tuning(tuning, Path(folder, "tuning.toml"))
        yield load_unit(Path(folder, "site.toml"))


class DemoSteps:
    """Makes the steps on a running rig. `made` has them at the times when they really happened.

    Time is counted from a scan, as it is offline. A step is sent halfway between two scans, so that both
    runs act on it in the same one: a scan apart, a response that has just begun differs by a third.
    """

    def __init__(self, rig: Rig, unit: Unit) -> None:
        self._rig, self._unit = rig, unit
        self._start = rig.wait_for(rig.writes)[-1].time
        self.made: list[Step] = []

    def advance_to(self, time: float) -> None:
        signals = self._rig.plant.outputs | self._rig.plant.disturbances
        for step in STEPS[len(self.made) :]:
            due = step.at - self._unit.site.period / 2
            if due >= time:
                break
            self._rig.wait_until(self._start + due)
            value = signals[step.signal].nominal + step.size
            if step.signal in self._unit.loops:
                self._rig.command(step.signal, setpoint=value)
            else:
                self._rig.do("disturb", signal=step.signal, value=value)
            self.made.append(replace(step, at=self._rig.now() - self._start))
        self._rig.wait_until(self._start + time)

    def live_iae(self, until: float) -> dict[str, float]:
        """From the soft plant's true values."""
        return self._rig.trace(self._start, self._start + until).integrals().iae

    def predicted_iae(self, until: float) -> dict[str, float]:
        unit, steps = self._unit, [step for step in self.made if step.at < until]
        if not steps:
            return dict.fromkeys(unit.loops, 0.0)
        return simulate(
            self._rig.plant, unit.tuning, steps, until, period=unit.site.period, loops=unit.loops
        ).iae

    def comparable(self, until: float) -> list[str]:
        """The loops whose IAE has grown enough that the timing of one scan does not decide it."""
        now, before = (self.predicted_iae(end) for end in (until, until - self._unit.site.period))
        return [name for name, iae in now.items() if iae - before[name] < _ONE_SCANS_SHARE * iae]

    def interfered_with(self) -> bool:
        """Whether someone has changed a set point, a mode, an output or the tuning from the page."""
        entries = self._rig.client.get(f"/api/units/{self._unit.site.name}/audit?count=1000")["entries"]
        changes = sum(entry["what"] in ("setpoint", "mode", "output", "tuning") for entry in entries)
        return changes > sum(step.signal in self._unit.loops for step in self.made)
