"""What the optimiser tells the engineer."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from loopwright.design.cautions import listed
from loopwright.design.methods.task import Task
from loopwright.design.optimal.objective import load_names
from loopwright.design.optimal.problem import Problem
from loopwright.design.optimal.solving import Solution

_SLUGGISH = 30.0  # an integral gain this far below what the loop could have alone


def notes(task: Task, problem: Problem, solution: Solution) -> Iterator[str]:
    loads = f"load IAE (steps in {listed(load_names(problem.paired))})"
    aim = {
        "balanced": f"product of set-point IAE and {loads}",
        "setpoint": "set-point IAE",
        "load": loads,
        "low-frequency": "norm of inv(K Ki)",
    }[problem.objective]
    limits = [
        f"{name} {limit:g}" for name, limit in (("ms", problem.ms), ("mt", problem.mt)) if limit < math.inf
    ]
    if task.limits.ks != math.inf:
        limits.append(f"ks {task.limits.ks:g}" if task.limits.ks else "the default noise limit")
    limits += ["integrity"] * problem.keeps_integrity
    yield f"least {aim}" + (f", asking for {', '.join(limits)}" if limits else "")
    if not task.limits.ks and solution.peaks["ks"] > 0.99:
        yield "the noise limit holds these gains back; a higher --max-ks gives faster loops"
    if scope := _scope(task, problem):
        yield f"designed{scope}: at worst, ms is {solution.peaks['ms']:.3g} and mt {solution.peaks['mt']:.3g}"
    if _uses_file(task, problem):
        yield "--ignore-uncertainty designs without the file's [uncertainty]"


def warnings(task: Task, problem: Problem, solution: Solution) -> Iterator[str]:
    peaks, limits = solution.peaks, {"ms": problem.ms, "mt": problem.mt}
    broken = [
        f"{name} is {peaks[name]:.3g}, above {limit:g}"
        for name, limit in limits.items()
        if peaks[name] > limit
    ]
    if not task.limits.ks and peaks["ks"] > 1:
        broken.append(f"the noise gain is {peaks['ks']:.3g} times its limit")
    if broken:
        nearest = (
            f". The nearest that can are {_flags(solution.nearest)}, with slower loops"
            if solution.nearest
            else ""
        )
        beside = "" if solution.nearest else " beside the stated ones"
        yield (
            f"the default limits cannot be met{beside}{_scope(task, problem)}: {'; '.join(broken)}{nearest}. "
            f"Try {_remedies(task, problem, solution)}"
        )
    if solution.law.cross_count and not (solution.gains * (solution.law.signs == 0)).any():
        yield "the search found no cross terms that do better within the limits, so there are none"
    if slow := _sluggish(problem, solution):
        yield (
            f"the limits leave {listed(slow)} far slower than the lags and dead times need. "
            f"Try a higher --max-ms and --max-mt, {_remedies(task, problem, solution)}"
        )


def pairings(sketches: Sequence[Solution], best: Solution) -> str:
    def fared(each: Solution) -> str:
        pairs = listed(
            [f"{pv}={mv}" for pv, mv in each.law.paired.pairing.items() if best.law.paired.pairing[pv] != mv]
        )
        if each.excess > best.excess + 0.01:
            return f"{pairs} misses the limits by more"
        return f"{pairs} costs {math.exp(each.cost - best.cost):.2f} times as much"

    others = "; ".join(fared(each) for each in sketches if each is not best)
    return f"{len(sketches)} pairings were tuned with decentralized PI: {others}"


def out_of_reach(task: Task, problem: Problem, nearest: Solution) -> str:
    stated = {name: limit for name, limit in vars(task.limits).items() if limit and limit < math.inf}
    peaks = {name: nearest.peaks[name] * (limit if name == "ks" else 1) for name, limit in stated.items()}
    flags = _flags({name: max(peak, stated[name] / 1.001) for name, peak in peaks.items()}, tuple(stated))
    return (
        f"the limits cannot be met{_scope(task, problem)}; the nearest that can are {flags}. "
        f"Or try {_remedies(task, problem, nearest)}"
    )


def no_start(task: Task, problem: Problem) -> str:
    advice = ["another --pairing"]
    advice += ["--waive-integrity"] * problem.keeps_integrity
    advice += ["--ignore-uncertainty"] * _uses_file(task, problem)
    advice += ["smaller errors"] * bool(task.gain_error or task.lag_error or task.delay_error)
    kept = ", with any loops in manual" if problem.keeps_integrity else ""
    return f"no gains were found that are stable{_scope(task, problem)}{kept}; try {', or '.join(advice)}"


def _flags(peaks: Mapping[str, float], names: Sequence[str] = ("ms", "mt")) -> str:
    """Rounded up to three figures, so that they can be typed back."""

    def rounded_up(value: float) -> float:
        step = 10.0 ** (math.floor(math.log10(value)) - 2)
        return float(math.ceil(value * 1.001 / step - 1e-9) * step)

    return " ".join(f"--max-{name} {rounded_up(peaks[name]):g}" for name in names)


def _uses_file(task: Task, problem: Problem) -> bool:
    stated = any(point.plant.uncertainty for point in problem.points)
    return stated and bool(problem.errors) and not task.ignore_uncertainty


def _scope(task: Task, problem: Problem) -> str:
    sizes = {"gain": task.gain_error, "lag": task.lag_error, "delay": task.delay_error}
    parts = [f"{name} ±{100 * size:g}%" for name, size in sizes.items() if size]
    parts += ["the plant file's [uncertainty]"] * _uses_file(task, problem)
    parts += [f"{len(problem.points)} plants"] * (len(problem.points) > 1)
    return f" over {listed(parts)}" if parts else ""


def _remedies(task: Task, problem: Problem, solution: Solution) -> str:
    paired, advice = problem.paired, []
    if not solution.law.terms.all():
        advice.append("--structure full")
    if len(paired) > 1 and not all(paired.plant.outputs[pv].scale for pv in paired.pvs):
        advice.append("giving each output a `scale`")
    advice += ["--form pid"] * (task.form == "pi")
    advice += ["--waive-integrity"] * (problem.keeps_integrity and solution.law.cross_count > 0)
    advice += ["--ignore-uncertainty"] * _uses_file(task, problem)
    return ", or ".join(advice or ["another --pairing"])


def _sluggish(problem: Problem, solution: Solution) -> list[str]:
    """The loops whose error takes far longer to go than their own lags and dead time explain."""
    paired = problem.paired
    controller, plant = paired.closed(solution.law.written(solution.gains))(1j * paired.omega)
    left = np.abs(np.diagonal(np.linalg.inv(np.eye(len(paired)) + plant @ controller), axis1=1, axis2=2))
    bandwidth = paired.omega[(left > 0.5).argmax(axis=0)]
    elements = [paired.element(n, n) for n in range(len(paired))]
    own = [paired.response_time(n, each) + each.a1 / 4 for n, each in enumerate(elements)]
    return [f'"{pv}"' for pv, slow in zip(paired.pvs, bandwidth * own < 1 / _SLUGGISH, strict=True) if slow]
