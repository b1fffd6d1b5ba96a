"""What the optimiser tells the engineer."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.pairing.cautions import listed
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.tuning.optimal.gain_basis import KI, KP
from loopwright.design.tuning.optimal.objective import load_names
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.optimal.solving import Solution
from loopwright.design.tuning.optimal.starts import lacks_integrity, uncertain_signs
from loopwright.design.tuning.task import Task

_SLUGGISH = 30.0  # an integral gain this far below what the loop could have alone
_LONG_TI = 20.0  # an integral time this many times its loop's response
_RETEST = (
    "Test that again, with larger or longer steps; "
    "or if you trust the model as it stands, add --ignore-uncertainty"
)


def notes(task: Task, problem: TuningProblem, solution: Solution) -> Iterator[str]:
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
    if uncertain := uncertain_signs(problem, paired_only=False):
        yield f"{_unknown(uncertain)}; the design allows for either sign"
    if _uses_file(task, problem):
        yield "--ignore-uncertainty designs without the file's [uncertainty]"


def warnings(task: Task, problem: TuningProblem, solution: Solution) -> Iterator[str]:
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
    if solution.basis.cross_count and not (solution.gains * (solution.basis.signs == 0)).any():
        yield "the search found no cross terms that do better within the limits, so there are none"
    responses = _response_times(problem, solution)
    if slow := _sluggish(problem, responses):
        yield (
            f"the limits leave {listed(slow)} far slower than the lags and dead times need. "
            f"Try a higher --max-ms and --max-mt, or {_remedies(task, problem, solution)}"
        )
    if problem.objective == "setpoint" and (long_times := _long_integral_times(problem, solution, responses)):
        yield (
            f"the integral time {listed(long_times)}, so the error from a load will linger. "
            "--objective setpoint does not count loads; --objective balanced does"
        )


def pairings(roughs: Sequence[Solution], best: Solution) -> str:
    def outcome(each: Solution) -> str:
        pairs = listed(
            [
                f"{pv}={mv}"
                for pv, mv in each.basis.paired.pairing.items()
                if best.basis.paired.pairing[pv] != mv
            ]
        )
        if each.violation > best.violation + 0.01:
            return f"{pairs} misses the limits by more"
        return f"{pairs} costs {math.exp(each.cost - best.cost):.2f} times as much"

    others = "; ".join(outcome(each) for each in roughs if each is not best)
    form = "PI" if best.basis.filters is None else "PID"
    return f"{len(roughs)} pairings were tuned with decentralized {form}: {others}"


def limits_not_met(task: Task, problem: TuningProblem, nearest: Solution) -> str:
    stated = {name: limit for name, limit in vars(task.limits).items() if limit and limit < math.inf}
    peaks = {name: nearest.peaks[name] * (limit if name == "ks" else 1) for name, limit in stated.items()}
    flags = _flags({name: max(peak, stated[name] / 1.001) for name, peak in peaks.items()}, tuple(stated))
    return (
        f"the limits cannot be met{_scope(task, problem)}; the nearest that can are {flags}. "
        f"Or try {_remedies(task, problem, nearest)}"
    )


def no_stable_gains(task: Task, problem: TuningProblem) -> str:
    if uncertain := uncertain_signs(problem, paired_only=True):
        return f"{_unknown(uncertain)}, so its loop might push the wrong way. {_RETEST}"
    kept = ", with any loops in manual" if problem.keeps_integrity and len(problem.paired) > 1 else ""
    failure = f"no gains were found that are stable{_scope(task, problem)}{kept}"
    if reversal := _sign_reversal(problem):
        return f"{failure}: {reversal}. Tune the plants apart, or try another --pairing"
    without_integrity = problem.keeps_integrity and lacks_integrity(problem.paired)
    if (uncertain := uncertain_signs(problem, paired_only=False)) and not without_integrity:
        return f"{failure}, as the loops cannot bear this: {_unknown(uncertain)}. {_RETEST}"
    if _turns_singular(problem):
        failure += ": the determinant of the gains changes sign, which no integral action can bear"
        advice = [
            "fewer loops",
            *["--alike if the gains err together"] * bool(problem.errors and not task.alike),
        ]
    else:
        advice = ["another --pairing"] * (len(problem.paired.plant.inputs) > 1) + [
            "--waive-integrity"
        ] * bool(kept)
    advice += ["--ignore-uncertainty"] * _uses_file(task, problem)
    advice += ["smaller errors"] * bool(task.gain_error or task.lag_error or task.delay_error)
    return f"{failure}; try {', or '.join(advice or ['another --method'])}"


def pairing_rejected(leader: TuningProblem, *, was_tuned: bool) -> str:
    outcome = "did worse in closed loop" if was_tuned else "gave no stable tuning"
    if uncertain := uncertain_signs(leader, paired_only=True):
        outcome = f"is unsafe: {_unknown(uncertain)}"
    elif leader.keeps_integrity and lacks_integrity(leader.paired):
        outcome = "would be unstable with some loops in manual"
    return f"the best-ranked pairing {outcome}, so a runner-up is used"


def _unknown(uncertain: Mapping[tuple[str, str], float]) -> str:
    gains = listed([f'from "{mv}" to "{pv}" (±{100 * error:.0f}%)' for (mv, pv), error in uncertain.items()])
    return f"the plant file's [uncertainty] leaves the sign of the gain {gains} unknown"


def _turns_singular(problem: TuningProblem) -> bool:
    return len({np.linalg.slogdet(steady_gain(case.model.plant)).sign for case in problem.cases}) > 1


def _sign_reversal(problem: TuningProblem) -> str | None:
    first, *others = (np.sign(np.diag(point.matrix.gain)) for point in problem.points)
    for number, signs in enumerate(others, 2):
        for n in np.flatnonzero(signs != first):
            mv, pv = problem.paired.mvs[n], problem.paired.pvs[n]
            return f'"{mv}" moves "{pv}" one way in plant 1, and the other way in plant {number}'
    return None


def _flags(peaks: Mapping[str, float], names: Sequence[str] = ("ms", "mt")) -> str:
    """Rounded up to three figures, so that they can be typed back."""

    def rounded_up(value: float) -> float:
        step = 10.0 ** (math.floor(math.log10(value)) - 2)
        return float(math.ceil(value * 1.001 / step - 1e-9) * step)

    return " ".join(f"--max-{name} {rounded_up(peaks[name]):g}" for name in names)


def _uses_file(task: Task, problem: TuningProblem) -> bool:
    stated = any(point.plant.uncertainty for point in problem.points)
    return stated and bool(problem.errors) and not task.ignore_uncertainty


def _scope(task: Task, problem: TuningProblem) -> str:
    sizes = {"gain": task.gain_error, "lag": task.lag_error, "delay": task.delay_error}
    parts = [f"{name} ±{100 * size:g}%" for name, size in sizes.items() if size]
    parts += ["the plant file's [uncertainty]"] * _uses_file(task, problem)
    parts += [f"{len(problem.points)} plants"] * (len(problem.points) > 1)
    return f" over {listed(parts)}" if parts else ""


def _remedies(task: Task, problem: TuningProblem, solution: Solution) -> str:
    paired, advice = problem.paired, []
    if not solution.basis.terms.all():
        advice.append("--structure full")
    if len(paired) > 1 and not all(paired.plant.outputs[pv].scale for pv in paired.pvs):
        advice.append("giving each output a `scale`")
    advice += ["--form pid"] * (task.form == "pi")
    advice += ["--waive-integrity"] * (problem.keeps_integrity and solution.basis.cross_count > 0)
    advice += ["--ignore-uncertainty"] * _uses_file(task, problem)
    return ", or ".join(advice or ["another --pairing"])


def _response_times(problem: TuningProblem, solution: Solution) -> Real:
    """For each loop, 1/ω where it first leaves half of an error."""
    paired = problem.paired
    controller, plant = paired.closed(solution.basis.to_terms(solution.gains))(1j * paired.omega)
    left = np.abs(np.diagonal(np.linalg.inv(np.eye(len(paired)) + plant @ controller), axis1=1, axis2=2))
    return np.asarray(1 / paired.omega[np.where((left > 0.5).any(axis=0), (left > 0.5).argmax(axis=0), -1)])


def _sluggish(problem: TuningProblem, responses: Real) -> list[str]:
    """The loops whose error takes far longer to go than their own lags and dead time explain."""
    paired = problem.paired
    elements = [paired.element(n, n) for n in range(len(paired))]
    own = np.array([paired.response_time(n, each) + each.a1 / 4 for n, each in enumerate(elements)])
    return [f'"{pv}"' for pv, slow in zip(paired.pvs, responses > _SLUGGISH * own, strict=True) if slow]


def _long_integral_times(problem: TuningProblem, solution: Solution, responses: Real) -> list[str]:
    """With cross terms, all that acts on a pv counts."""
    kp, ki = np.linalg.norm(solution.gains[[KP, KI]], axis=1)
    return [
        f'of "{pv}" is {ratio:,.0f} times its response time'
        for pv, ratio in zip(problem.paired.pvs, kp / ki / responses, strict=True)
        if ratio > _LONG_TI
    ]
