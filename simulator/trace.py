"""What a plant truly did, offline or in the soft plant, and the error integrals of it."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from loopwright.config import Plant
from loopwright.config.files import PathLike, as_cell, write_whole
from loopwright.simulator.process.state_space import Array

Columns = Mapping[str, Array]


class Integrals(NamedTuple):
    """∫|e| dt, ∫e² dt and ∫t|e| dt for each output, in engineering units and the plant's time unit."""

    iae: dict[str, float]
    ise: dict[str, float]
    itae: dict[str, float]


@dataclass(frozen=True)
class Trace:
    """Signals against `time`, in seconds. Outputs run straight from row to row; the rest hold until the next.

    `active` is for the soft plant: 1 while a device with a watchdog uses the service's outputs.
    """

    plant: Plant
    time: Array
    outputs: Columns
    inputs: Columns
    disturbances: Columns
    setpoints: Columns = field(default_factory=dict)
    active: Columns = field(default_factory=dict)

    def at(self, time: Array) -> "Trace":
        """The same signals at other instants."""
        row = np.maximum(np.searchsorted(self.time, time, side="right") - 1, 0)
        held = (
            {name: values[row] for name, values in columns.items()}
            for columns in (self.inputs, self.disturbances, self.setpoints, self.active)
        )
        outputs = {name: np.interp(time, self.time, values) for name, values in self.outputs.items()}
        return Trace(self.plant, time, outputs, *held)

    def including(self, instants: Iterable[float]) -> "Trace":
        """With a row at each of the instants that lie inside it."""
        return self.at(np.union1d(self.time, np.clip(list(instants), self.time[0], self.time[-1])))

    def between(self, start: float, end: float) -> "Trace":
        """The part from `start` to `end`, with time counted from `start`."""
        inside = self.time[(self.time > start) & (self.time < end)]
        part = self.at(np.concatenate([[start], inside, [end]]))
        return replace(part, time=part.time - start)

    def integrals(self) -> Integrals:
        """The error is from the set point, or from nominal for an output that has none."""
        time = self.time / self.plant.unit_seconds
        width, middle = np.diff(time), (time[:-1] + time[1:]) / 2
        result = Integrals({}, {}, {})
        for name, values in self.outputs.items():
            target = self.setpoints[name][:-1] if name in self.setpoints else self.plant.outputs[name].nominal
            first, last = target - values[:-1], target - values[1:]
            height = np.abs(first) + np.abs(last)
            # Where the error changes sign, two triangles take the place of a trapezium.
            np.divide(first**2 + last**2, height, out=height, where=first * last < 0)
            result.iae[name] = float(width @ height / 2)
            result.ise[name] = float(width @ (first**2 + first * last + last**2) / 3)
            result.itae[name] = float((width * middle) @ height / 2)
        return result

    def save_csv(self, path: PathLike) -> None:
        """A column a signal, with time in the plant's unit."""
        columns = [
            (f"time ({self.plant.time_unit})", self.time / self.plant.unit_seconds),
            *self.outputs.items(),
            *((f"{name} setpoint", values) for name, values in self.setpoints.items()),
            *self.inputs.items(),
            *self.disturbances.items(),
            *((f"{name} active", values) for name, values in self.active.items()),
        ]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(as_cell(name) for name, _ in columns)
        np.savetxt(text, np.column_stack([values for _, values in columns]), fmt="%.10g", delimiter=",")
        write_whole(path, text.getvalue())

    def save_plot(self, path: PathLike, title: str = "", notes: Iterable[str] = ()) -> None:
        """One HTML file that needs no network."""
        from loopwright.simulator.plot import page, trend

        kinds = {kind: getattr(self, kind) for kind in ("outputs", "inputs", "disturbances", "active")}
        figure = trend(self.plant, self.time, self.setpoints, **kinds)
        write_whole(path, page(figure, title or self.plant.name, notes))
