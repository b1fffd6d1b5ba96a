"""Validates the options of `design` and `compare`. An option that would have no effect is an error."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

from loopwright.config import InputError, Plant
from loopwright.config.errors import suggest
from loopwright.design.tuning.method_interface import Task
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.options import (
    CommonOptions,
    Decoupling,
    DesignOptions,
    Form,
    Objective,
    Structure,
)
from loopwright.design.verification.verdict import check_period

_DEFAULT_METHODS = ("optimal", "blt", "etf")
_MAX_PLANTS = 20
_CHOICES = {
    "method": METHODS,
    "structure": get_args(Structure),
    "form": get_args(Form),
    "objective": get_args(Objective),
    "decoupling": get_args(Decoupling),
}
_RANGES = {"detune": (0.01, 1e4), "gain_margin": (1, 1e6), "phase_margin": (0, 90)}


def checked_options(plant: Plant, common: CommonOptions, **others: Any) -> DesignOptions:
    """Gather the keywords of `design` or `compare`, and raise InputError if any is invalid or unusable."""
    for keyword in common.keys() - CommonOptions.__optional_keys__:
        raise TypeError(f"got an unexpected keyword argument {keyword!r}")
    options = DesignOptions(**common, **others)
    structure = options.structure or (None if options.max_cross is None else "sparse")
    options = replace(options, structure=structure, also=tuple(options.also), weights=options.weights or None)
    for name, known in _CHOICES.items():
        if (word := getattr(options, name)) is not None and word not in known:
            raise InputError(f'there is no {name} "{word}"; {suggest(word, known)}')
    _check_numbers(options)
    _check_robustness(plant, options)
    method = options.method
    flags = [unsupported_flag(options, name) for name in ((method,) if method else _DEFAULT_METHODS)]
    if all(flags):
        able = ", ".join(name for name in METHODS if not unsupported_flag(options, name))
        advice = f"methods that do: {able}" if able else "no method supports all of these flags together"
        raise InputError(f"the {method or 'default'} method does not support {flags[0]}; {advice}")
    if options.pairing is not None:
        _check_pairing(plant, options.pairing)
    return options


def unsupported_flag(options: DesignOptions, name: str) -> str | None:
    """Return the first flag that was given and that the named method cannot use, if there is one."""
    method = METHODS[name]
    if options.structure and options.structure not in method.structures:
        return f"--structure {options.structure}"
    if options.form not in method.forms:
        return f"--form {options.form}"
    special = {option for each in METHODS.values() for option in (each.detuning_option, *each.extra_options)}
    unusable = filter(None, special - {method.detuning_option, *method.extra_options})
    return next((_flag(option) for option in sorted(unusable) if options.is_given(option)), None)


def check_weights(task: Task) -> None:
    """Check the weights. They name loops, so this must wait until the plant is paired."""
    for pv, weight in (task.options.weights or {}).items():
        if pv not in task.paired.pairing:
            raise InputError(f'--weights names "{pv}", which has no loop; {suggest(pv, task.paired.pairing)}')
        if not 0.01 <= weight <= 100:
            raise InputError(f'the weight of "{pv}" must be from 0.01 to 100, not {weight:g}')


def _flag(name: str) -> str:
    return "several plants" if name == "also" else "--" + name.replace("_", "-")


def _check_numbers(options: DesignOptions) -> None:
    for name, limit in options.limits.given().items():
        if not limit > 0:
            raise InputError(f"--max-{name} must be above 0, not {limit:g}")
    check_period(options.period)
    for name, (low, high) in _RANGES.items():
        if (value := getattr(options, name)) is not None and not low < value <= high:
            raise InputError(f"{_flag(name)} must be above {low:g} and at most {high:g}, not {value:g}")
    if options.epsilon is not None and not 0 <= options.epsilon <= 1:
        raise InputError(f"--epsilon must be from 0 to 1, not {options.epsilon:g}")
    if options.epsilon is not None and options.structure != "sparse":
        raise InputError("--epsilon selects cross terms, so it needs --structure sparse")
    if options.max_cross is not None and (options.structure != "sparse" or options.max_cross < 0):
        raise InputError("--max-cross must be 0 or more, and works only with --structure sparse")
    if options.derivative_filter is not None and not 0 <= options.derivative_filter < math.inf:
        raise InputError("--filter must be a finite time, 0 or more")
    if options.derivative_filter is not None and options.form != "pid":
        raise InputError("--filter is the derivative filter time, so it needs --form pid")
    if options.derivative_filter == 0 and not options.period and options.max_ks not in (None, math.inf):
        raise InputError("--filter 0 gives an infinite noise gain; add --period, or leave out --max-ks")


def _check_robustness(first: Plant, options: DesignOptions) -> None:
    for name, size in options.errors.items():
        if not 0 <= size < 1:
            raise InputError(f"--{name}-error must be from 0 to below 100%, not {100 * size:g}%")
    others = options.also
    uncertain = not options.ignore_uncertainty and any(plant.uncertainty for plant in (first, *others))
    if options.alike and not (any(options.errors.values()) or uncertain):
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
    if not pairing:
        raise InputError("the pairing must name at least one loop")
    taken: dict[str, str] = {}
    for pv, mv in pairing.items():
        if pv not in plant.outputs:
            raise InputError(f'"{pv}" in the pairing is not an output; {suggest(pv, plant.outputs)}')
        if mv not in plant.inputs:
            raise InputError(f'"{mv}" in the pairing is not an input; {suggest(mv, plant.inputs)}')
        if taken.setdefault(mv, pv) != pv:
            raise InputError(f'the pairing gives "{mv}" to both "{taken[mv]}" and "{pv}"')
