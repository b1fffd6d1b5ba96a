"""The step changes of an offline simulation: parsing and checking them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from loopwright.config import InputError, Plant, Tuning
from loopwright.config.errors import suggest

_LARGEST = 1e15


@dataclass(frozen=True)
class Step:
    """A step change in a set point, a disturbance or a load."""

    signal: str
    """An output (its set point changes), a disturbance, or an input (a load is added to it).

    A load enters after the input's limits, where the controller does not see it.
    """
    size: float
    """The change, in the signal's engineering units."""
    at: float = 0.0
    """The time of the step, in seconds."""

    @classmethod
    def parse(cls, text: str, unit_seconds: float = 1.0) -> "Step":
        """Read a step as the command line gives it.

        Parameters
        ----------
        text
            ``NAME=SIZE@TIME``, or ``NAME=SIZE`` for a step at time 0.
        unit_seconds
            The length of the unit of ``TIME``, in seconds.

        Returns
        -------
        Step
            The step, with its time in seconds.

        Raises
        ------
        InputError
            If the text has another form.

        Examples
        --------
        >>> Step.parse("top=-0.5@10", 60)
        Step(signal='top', size=-0.5, at=600.0)
        """
        signal, _, change = text.rpartition("=")
        size, timed, at = change.partition("@")
        try:
            if signal:
                return cls(signal, float(size), float(at) * unit_seconds if timed else 0.0)
        except ValueError:
            pass
        raise InputError(f'the step "{text}" must be NAME=SIZE@TIME, such as y1=0.5@10')


def check_steps(steps: Iterable[Step], plant: Plant, tuning: Tuning, until: float) -> None:
    signals = plant.outputs | plant.disturbances | plant.inputs
    outer_loop = {gains.mv: gains.pv for gains in tuning.loops if gains.cascade}
    for step in steps:
        subject = f'the step of "{step.signal}"'
        if step.signal not in signals:
            raise InputError(f"{subject} names no signal of the plant; {suggest(step.signal, signals)}")
        if step.signal in plant.outputs and step.signal not in tuning.pairing:
            raise InputError(f"{subject} needs a set point, and the tuning has no loop for that output")
        if outer := outer_loop.get(step.signal):
            raise InputError(f'{subject} cannot be made: the loop "{outer}" moves that set point')
        if not math.isfinite(step.size) or abs(step.size) > _LARGEST:
            raise InputError(f"{subject} must have a finite size, of at most {_LARGEST:g}")
        if not 0 <= step.at < until:
            end = f"{until / plant.unit_seconds:g} {plant.time_unit}"
            raise InputError(f"{subject} must come at 0 or later, and before the end at {end}")
