"""Conversion of plants to and from python-control. It has no dead time, so delays are a separate matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError, Plant, Transfer
from loopwright.config.errors import suggest
from loopwright.design.linear.matrices import Real


def to_control(plant: Plant, *, disturbances: bool = False) -> tuple[Any, Real]:
    """Convert a plant to a python-control transfer function and a matrix of dead times.

    python-control forbids "." in a signal's name, so it becomes "_".

    Parameters
    ----------
    plant
        The plant to convert.
    disturbances
        Whether to include the disturbances, as further inputs after the mvs.

    Returns
    -------
    tuple
        A ``control.TransferFunction`` and the dead times, indexed [output][input]. Both are in the plant's
        time unit.

    Raises
    ------
    InputError
        If python-control is not installed, or two names become the same.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> system, delays = to_control(load_plant("wood-berry"))
    >>> system.input_labels, delays.tolist()
    (['u1', 'u2'], [[1.0, 3.0], [7.0, 3.0]])
    """
    try:
        import control
    except ImportError:
        raise InputError("to_control needs python-control; install it with `pip install control`") from None
    sources = [*plant.inputs, *(plant.disturbances if disturbances else ())]
    rows = [
        [plant.model.get(output, {}).get(name, Transfer()) for name in sources] for output in plant.outputs
    ]
    system = control.tf(
        [[list(element.num) for element in row] for row in rows],
        [[list(element.den) for element in row] for row in rows],
        dt=0,
        inputs=_labels(sources),
        outputs=_labels(list(plant.outputs)),
    )
    return system, np.array([[element.delay for element in row] for row in rows])


def from_control(
    system: Any, delays: ArrayLike | None = None, *, time_unit: str, disturbances: Sequence[str] = ()
) -> Plant:
    """Build a plant from a python-control transfer function. The signals are named by the system's labels.

    Parameters
    ----------
    system
        A ``control.TransferFunction`` in continuous time.
    delays
        The dead times, indexed [output][input], or one number for all elements. The default is none.
    time_unit
        The time unit of ``system`` and ``delays``, such as "s" or "min".
    disturbances
        The labels of the inputs that are disturbances.

    Returns
    -------
    Plant
        The same model, with its dead times.

    Raises
    ------
    InputError
        If the system is not a continuous transfer function, or the delays or labels do not fit it.

    Examples
    --------
    >>> import control
    >>> from_control(control.tf(2, [5, 1]), 1.5, time_unit="min").transfer("y[0]", "u[0]")
    Transfer(num=(2.0,), den=(300.0, 1.0), delay=90.0)
    """
    if not all(hasattr(system, name) for name in ("num", "den", "input_labels", "output_labels", "dt")):
        raise InputError(f"expected a transfer function, not {type(system).__name__}; use control.tf(system)")
    if system.dt:
        raise InputError("the system is in discrete time; give a continuous transfer function")
    outputs, sources = system.output_labels, system.input_labels
    if (len(outputs), len(sources)) != (len(system.num), len(system.num[0])):
        raise InputError("two of the system's signals have the same label; give each its own")
    for name in disturbances:
        if name not in sources:
            raise InputError(f'the system has no input "{name}"; {suggest(name, sources)}')
    dead = _delays(delays, (len(outputs), len(sources)))
    model = {
        output: {
            name: {"num": np.asarray(num).tolist(), "den": np.asarray(den).tolist(), "delay": delay}
            for name, num, den, delay in zip(sources, *row, strict=True)
        }
        for output, *row in zip(outputs, system.num, system.den, dead.tolist(), strict=True)
    }
    document = {
        "format": 1,
        "time_unit": time_unit,
        "inputs": {name: {} for name in sources if name not in disturbances},
        "disturbances": {name: {} for name in disturbances},
        "outputs": {name: {} for name in outputs},
        "model": model,
    }
    return Plant.parse(document, "the python-control system")


def _labels(names: list[str]) -> list[str]:
    labels = [name.replace(".", "_") for name in names]
    if len(set(labels)) < len(labels):
        raise InputError(
            'two names differ only by "." and "_", which python-control treats alike; rename one'
        )
    return labels


def _delays(delays: ArrayLike | None, shape: tuple[int, int]) -> Real:
    """One number serves every element. A single row is refused, as it could mean either axis."""
    try:
        matrix = np.asarray(0.0 if delays is None else delays, float)
    except (TypeError, ValueError):
        raise InputError("the delays must be a matrix of numbers") from None
    if matrix.shape not in ((), shape):
        raise InputError(f"the delays must be {shape[0]} by {shape[1]}, a row for each output")
    return np.broadcast_to(matrix, shape)
