"""Checks what `design` is asked for, so that no setting is ever ignored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

from loopwright.config import InputError, Plant
from loopwright.config.errors import suggest
from loopwright.design.methods import METHODS
from loopwright.design.methods.task import Form, Structure, Task
from loopwright.design.verification import Verdict, check_period


@dataclass(frozen=True)
class Limits:
    """The highest peaks that the engineer accepts."""

    ms: float | None = None
    mt: float | None = None
    ks: float | None = None

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit is not None and not limit > 0:
                raise InputError(f"--max-{name} must be above 0, not {limit:g}")

    def broken_by(self, verdict: Verdict) -> list[str]:
        return [
            f"{name} is {getattr(verdict, name):.4g}, above the limit of {limit:g}"
            for name, limit in vars(self).items()
            if limit is not None and getattr(verdict, name) > limit * (1 + 1e-6)
        ]


def check_task(task: Task, method: str | None) -> None:
    choices = (
        ("method", method, tuple(METHODS)),
        ("structure", task.structure, get_args(Structure)),
        ("form", task.form, get_args(Form)),
    )
    for kind, word, known in choices:
        if word is not None and word not in known:
            raise InputError(f'there is no {kind} "{word}"; {suggest(word, known)}')
    check_period(task.period)
    if task.gain_margin is not None and not 1 < task.gain_margin <= 1e6:
        raise InputError(f"--gain-margin must be above 1 and at most 1e6, not {task.gain_margin:g}")
    if task.epsilon is not None and not 0 <= task.epsilon <= 1:
        raise InputError(f"--epsilon must be from 0 to 1, not {task.epsilon:g}")
    if task.epsilon is not None and task.structure != "sparse":
        raise InputError("--epsilon chooses the cross terms of --structure sparse, and has no other use")
    if task.derivative_filter is not None and not 0 <= task.derivative_filter < math.inf:
        raise InputError("--filter must be a finite time, 0 or more")
    if task.derivative_filter is not None and task.form != "pid":
        raise InputError("--filter is the derivative's filter, so it needs --form pid")
    if method and (flag := unhonoured(task, method)):
        able = [name for name in METHODS if not unhonoured(task, name)]
        raise InputError(f"the method {method} cannot honour {flag}; {' or '.join(able)} can")
    _check_pairing(task.plant, task.pairing)


def unhonoured(task: Task, method: str) -> str | None:
    """The flag of a setting that the method has no use for."""
    if task.structure not in METHODS[method].structures:
        return f"--structure {task.structure}"
    special = {setting for each in METHODS.values() for setting in each.settings}
    for setting in sorted(special.difference(METHODS[method].settings)):
        if getattr(task, setting) is not None:
            return "--" + setting.replace("_", "-")
    return None


def _check_pairing(plant: Plant, pairing: Mapping[str, str]) -> None:
    taken: dict[str, str] = {}
    for pv, mv in pairing.items():
        if pv not in plant.outputs:
            raise InputError(
                f'the pairing names "{pv}", which is not an output; {suggest(pv, plant.outputs)}'
            )
        if mv not in plant.inputs:
            raise InputError(f'the pairing names "{mv}", which is not an input; {suggest(mv, plant.inputs)}')
        if taken.setdefault(mv, pv) != pv:
            raise InputError(f'the pairing gives "{mv}" to both "{taken[mv]}" and "{pv}"')
