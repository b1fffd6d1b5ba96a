"""Checks what `design` is asked for, so that no setting is ever ignored."""

import math
from collections.abc import Mapping
from typing import TypedDict, get_args

from loopwright.config import InputError, Plant
from loopwright.config.errors import suggest
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.paired import PairedPlant
from loopwright.design.tuning.task import Decoupling, Form, Objective, PeakLimits, Structure, Task
from loopwright.design.verification.verdict import check_period

_DEFAULT_METHODS = ("optimal", "blt", "etf")
MAX_LOOPS_OPTIMISED = 40
_MAX_PLANTS = 20
_RANGES = {"detune": (0.01, 1e4), "gain_margin": (1, 1e6), "phase_margin": (0, 90)}


class CommonOptions(TypedDict, total=False):
    """The keywords that every method honours, in `design` and in `compare`. Times are in seconds."""

    form: Form  # "pi" if left out
    pairing: Mapping[str, str] | None  # each pv's mv
    period: float | None
    derivative_filter: float | None
    max_ms: float | None
    max_mt: float | None
    max_ks: float | None


def wished(plant: Plant, wishes: CommonOptions) -> Task:
    """The task, with the engineer's pairing, or with an empty one for `ranked_pairings` to fill."""
    for keyword in wishes.keys() - CommonOptions.__optional_keys__:
        raise TypeError(f"got an unexpected keyword argument {keyword!r}")
    if (pairing := wishes.get("pairing")) is not None and not pairing:
        raise InputError("the pairing must name at least one loop")
    return Task(
        PairedPlant(plant, pairing or {}, wishes.get("period")),
        form=wishes.get("form", "pi"),
        derivative_filter=wishes.get("derivative_filter"),
        limits=PeakLimits(wishes.get("max_ms"), wishes.get("max_mt"), wishes.get("max_ks")),
    )


def check_task(task: Task, method: str | None) -> None:
    choices = (
        ("method", method, tuple(METHODS)),
        ("structure", task.structure, get_args(Structure)),
        ("form", task.form, get_args(Form)),
        ("objective", task.objective, get_args(Objective)),
        ("decoupling", task.decoupling, get_args(Decoupling)),
    )
    for kind, word, known in choices:
        if word is not None and word not in known:
            raise InputError(f'there is no {kind} "{word}"; {suggest(word, known)}')
    _check_numbers(task)
    _check_robustness(task)
    flags = [unsupported_flag(task, name) for name in ((method,) if method else _DEFAULT_METHODS)]
    if all(flags):
        able = (
            ", ".join(name for name in METHODS if not unsupported_flag(task, name))
            or "with these flags, none"
        )
        raise InputError(
            f"the {f'method {method}' if method else 'default'} cannot honour {flags[0]}; {able} can"
        )
    _check_pairing(task.paired.plant, task.paired.pairing)


def unsupported_flag(task: Task, name: str) -> str | None:
    """The flag of a setting that the method has no use for."""
    method = METHODS[name]
    if task.structure and task.structure not in method.structures:
        return f"--structure {task.structure}"
    if task.form not in method.forms:
        return f"--form {task.form}"
    special = {setting for each in METHODS.values() for setting in (each.knob, *each.settings) if setting}
    for setting in sorted(special - {method.knob, *method.settings}):
        if getattr(task, setting) is not None:
            return _flag(setting)
    return None


def check_weights(task: Task) -> None:
    """Weights name loops, so they can be checked only once the plant is paired."""
    for pv, weight in (task.weights or {}).items():
        if pv not in task.paired.pairing:
            raise InputError(f'--weights names "{pv}", which has no loop; {suggest(pv, task.paired.pairing)}')
        if not 0.01 <= weight <= 100:
            raise InputError(f'the weight of "{pv}" must be from 0.01 to 100, not {weight:g}')


def _flag(setting: str) -> str:
    return "several plants" if setting == "also" else "--" + setting.replace("_", "-")


def _check_numbers(task: Task) -> None:
    check_period(task.paired.period)
    for setting, (low, high) in _RANGES.items():
        if (value := getattr(task, setting)) is not None and not low < value <= high:
            raise InputError(f"{_flag(setting)} must be above {low:g} and at most {high:g}, not {value:g}")
    if task.epsilon is not None and not 0 <= task.epsilon <= 1:
        raise InputError(f"--epsilon must be from 0 to 1, not {task.epsilon:g}")
    if task.epsilon is not None and task.structure != "sparse":
        raise InputError("--epsilon chooses the cross terms of --structure sparse, and has no other use")
    if task.max_cross is not None and (task.structure != "sparse" or task.max_cross < 0):
        raise InputError("--max-cross must be 0 or more, and caps the cross terms of --structure sparse")
    if task.derivative_filter is not None and not 0 <= task.derivative_filter < math.inf:
        raise InputError("--filter must be a finite time, 0 or more")
    if task.derivative_filter is not None and task.form != "pid":
        raise InputError("--filter is the derivative's filter, so it needs --form pid")
    if task.derivative_filter == 0 and not task.paired.period and task.limits.ks not in (None, math.inf):
        raise InputError(
            "with --filter 0 and no --period the noise gain is infinite; give one, or no --max-ks"
        )


def _check_robustness(task: Task) -> None:
    for setting in ("gain_error", "lag_error", "delay_error"):
        if (size := getattr(task, setting)) is not None and not 0 <= size < 1:
            raise InputError(f"{_flag(setting)} must be from 0 to below 100%, not {100 * size:g}%")
    first, others = task.paired.plant, task.also or ()
    uncertain = not task.ignore_uncertainty and any(plant.uncertainty for plant in (first, *others))
    if task.alike and not (task.gain_error or task.lag_error or task.delay_error or uncertain):
        raise InputError("--alike needs --gain-error, --lag-error, --delay-error or a plant's [uncertainty]")
    if len(others) >= _MAX_PLANTS:
        raise InputError(f"there are {len(others) + 1} plants; the limit is {_MAX_PLANTS}")
    for number, plant in enumerate(others, 2):
        for group in ("outputs", "inputs"):
            if odd := sorted(getattr(first, group).keys() ^ getattr(plant, group).keys()):
                raise InputError(
                    f'plant {number} must have the same {group} as the first, but only one has "{odd[0]}"'
                )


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
