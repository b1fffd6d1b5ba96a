"""The true signals of a simulation or a soft-plant run, their error integrals, and their CSV and plot."""

import csv
import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from loopwright.config import Plant
from loopwright.config.files import PathLike, escape_csv_cell, write_atomically
from loopwright.simulator.process.state_space import Array

Columns = Mapping[str, Array]


class Integrals(NamedTuple):
    """The error integrals of each output, by name, in engineering units and the plant's time unit."""

    iae: dict[str, float]
    """The integral of the absolute error."""
    ise: dict[str, float]
    """The integral of the squared error."""
    itae: dict[str, float]
    """The integral of time times the absolute error."""


@dataclass(frozen=True)
class Trace:
    """A plant's true signals over time, without measurement noise, by name and in engineering units.

    Between two rows the outputs are linear, and every other signal holds its value.
    """

    plant: Plant
    """The plant that the signals belong to."""
    time: Array
    """The time of each row, in seconds."""
    outputs: Columns
    """The process outputs (pvs)."""
    inputs: Columns
    """The process inputs (mvs)."""
    disturbances: Columns
    """The disturbances."""
    setpoints: Columns = field(default_factory=dict)
    """The set points of the outputs that have a loop."""
    active: Columns = field(default_factory=dict)
    """For the soft plant, by device: 1 while its watchdog accepts the service's outputs, and otherwise 0."""

    def at(self, time: Array) -> "Trace":
        """Resample the signals.

        Parameters
        ----------
        time
            The new instants, in seconds.

        Returns
        -------
        Trace
            A row for each instant.
        """
        row = np.maximum(np.searchsorted(self.time, time, side="right") - 1, 0)
        held = (
            {name: values[row] for name, values in columns.items()}
            for columns in (self.inputs, self.disturbances, self.setpoints, self.active)
        )
        outputs = {name: np.interp(time, self.time, values) for name, values in self.outputs.items()}
        return Trace(self.plant, time, outputs, *held)

    def including(self, instants: Iterable[float]) -> "Trace":
        """Add rows at given instants.

        Parameters
        ----------
        instants
            In seconds. Those outside the trace are ignored.

        Returns
        -------
        Trace
            The old rows and the new ones, in order of time.
        """
        return self.at(np.union1d(self.time, np.clip(list(instants), self.time[0], self.time[-1])))

    def between(self, start: float, end: float) -> "Trace":
        """Cut out a part of the trace.

        Parameters
        ----------
        start, end
            The ends of the part, in seconds.

        Returns
        -------
        Trace
            The part, with its time counted from ``start``.
        """
        inside = self.time[(self.time > start) & (self.time < end)]
        part = self.at(np.concatenate([[start], inside, [end]]))
        return replace(part, time=part.time - start)

    def integrals(self) -> Integrals:
        """Integrate the control error over the whole trace.

        Returns
        -------
        Integrals
            IAE, ISE and ITAE. The error is from the set point, or from nominal for an output that has none.
        """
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
        """Write a CSV file with a column for each signal, and time in the plant's time unit.

        Parameters
        ----------
        path
            The file to write.
        """
        columns = [
            (f"time ({self.plant.time_unit})", self.time / self.plant.unit_seconds),
            *self.outputs.items(),
            *((f"{name} setpoint", values) for name, values in self.setpoints.items()),
            *self.inputs.items(),
            *self.disturbances.items(),
            *((f"{name} active", values) for name, values in self.active.items()),
        ]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(escape_csv_cell(name) for name, _ in columns)
        np.savetxt(text, np.column_stack([values for _, values in columns]), fmt="%.10g", delimiter=",")
        write_atomically(path, text.getvalue())

    def save_plot(self, path: PathLike, title: str = "", notes: Iterable[str] = ()) -> None:
        """Write an interactive plot, as one HTML file that needs no network.

        Parameters
        ----------
        path
            The file to write.
        title
            The heading. The default is the plant's name.
        notes
            Paragraphs to show above the plot.
        """
        from loopwright.simulator.plot import page, trend

        kinds = {kind: getattr(self, kind) for kind in ("outputs", "inputs", "disturbances", "active")}
        figure = trend(self.plant, self.time, self.setpoints, **kinds)
        write_atomically(path, page(figure, title or self.plant.name, notes))
