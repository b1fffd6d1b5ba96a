"""What the demo does to the column, live and offline alike."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path

from loopwright.config import Plant, Tuning, Unit, load_plant, load_site, load_unit, save_tuning
from loopwright.simulator import Rig, Step, simulate

FOLDER = Path(str(files("loopwright.cli.demo")))
SPEED = 300.0
STEPS = (Step("top", 0.5, at=2 * 60), Step("bottom", 0.5, at=70 * 60), Step("feed", 0.2, at=135 * 60))
DURATION = 200 * 60.0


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


class Experiment:
    """Makes the steps on a running rig, with time counted from when it is created."""

    def __init__(self, rig: Rig, unit: Unit) -> None:
        self._rig, self._unit = rig, unit
        self._start = rig.now()
        self.made: list[Step] = []

    def advance_to(self, time: float) -> None:
        signals = self._rig.plant.outputs | self._rig.plant.disturbances
        for step in STEPS[len(self.made) :]:
            if step.at >= time:
                break
            self._rig.wait_until(self._start + step.at)
            value = signals[step.signal].nominal + step.size
            if step.signal in self._unit.loops:
                self._rig.command(step.signal, setpoint=value)
            else:
                self._rig.do("disturb", signal=step.signal, value=value)
            self.made.append(step)
        self._rig.wait_until(self._start + time)

    def live_iae(self, until: float) -> dict[str, float]:
        """From the soft plant's true values."""
        return self._rig.trace(self._start, self._start + until).integrals().iae

    def predicted_iae(self, until: float) -> dict[str, float]:
        unit = self._unit
        return simulate(
            self._rig.plant, unit.tuning, self.made, until, period=unit.site.period, loops=unit.loops
        ).iae
