"""The notes, warnings and refusals of the optimal method."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.tuning.optimal.gain_basis import KI, KP
from loopwright.design.tuning.optimal.objective import load_names
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.optimal.solving import Solution
from loopwright.design.tuning.optimal.starts import lacks_integrity, uncertain_signs
from loopwright.design.wording import listed

_SLUGGISH = 30.0  # warn of a loop this many times slower than its lag and dead time suggest
_LONG_TI = 20.0  # warn of an integral time this many times its loop's response time
_RETEST = (
    "Repeat that step test with larger or longer steps, or add --ignore-uncertainty if you trust the model"
)


def notes(problem: TuningProblem, solution: Solution) -> Iterator[str]:
    loads = f"load IAE (steps in {listed(load_names(problem.paired))})"
    aim = {
        "balanced": f"product of set-point IAE and {loads}",
        "setpoint": "set-point IAE",
        "load": loads,
        "low-frequency": "norm of inv(K Ki)",
    }[problem.objective]
    peak_limits = ("Ms", problem.ms), ("Mt", problem.mt)
    limits = [f"{name} ≤ {most:g}" for name, most in peak_limits if most < math.inf]
    if (max_ks := problem.options.max_ks) != math.inf:
        limits.append(f"Ks ≤ {max_ks:g}" if max_ks else "the default noise limit")
    limits += ["integrity"] * problem.keeps_integrity
    yield f"minimised the {aim}" + (f", subject to {', '.join(limits)}" if limits else "")
    if not max_ks and solution.peaks["ks"] > 0.99:
        yield "the default noise limit restricts these gains; a higher --max-ks gives faster loops"
    if scope := _scope(problem):
        yield f"designed{scope}: at worst, Ms is {solution.peaks['ms']:.3g} and Mt {solution.peaks['mt']:.3g}"
    if uncertain := uncertain_signs(problem, paired_only=False):
        yield f"{_unknown(uncertain)}; the design allows for either sign"
    if _uses_file(problem):
        yield "to design without the plant file's [uncertainty], add --ignore-uncertainty"


def warnings(problem: TuningProblem, solution: Solution) -> Iterator[str]:
    peaks, limits = solution.peaks, problem.limits
    over = [name for name in ("ms", "mt") if peaks[name] > limits[name]]
    broken = [f"{name.title()} is {peaks[name]:.3g}, above {limits[name]:g}" for name in over]
    if not problem.options.max_ks and peaks["ks"] > 1:
        broken.append(f"the noise gain is {peaks['ks']:.3g} times its limit")
    if broken:
        beside = "" if solution.nearest else " together with the limits you gave"
        text = f"the default limits cannot be met{beside}{_scope(problem)}: {'; '.join(broken)}"
        if solution.nearest:
            text += f". The nearest achievable limits are {_flags(solution.nearest)}, with slower loops"
        yield f"{text}. Try {_remedies(problem, solution)}"
    if solution.basis.cross_count and not (solution.gains * (solution.basis.signs == 0)).any():
        yield "no cross term improves the result within the limits, so the tuning has none"
    responses = _response_times(problem, solution)
    if slow := _sluggish(problem, responses):
        yield (
            f"the limits leave {listed(slow)} far slower than the process would allow. "
            f"Try a higher --max-ms and --max-mt, or {_remedies(problem, solution)}"
        )
    if problem.objective == "setpoint" and (long_times := _long_integral_times(problem, solution, responses)):
        yield (
            f"the integral time {listed(long_times)}, so recovery from a load will be slow. "
            "--objective setpoint ignores loads; try --objective balanced"
        )


def pairings(candidates: Sequence[Solution], best: Solution) -> str:
    def outcome(each: Solution) -> str:
        pairing, chosen = each.basis.paired.pairing, best.basis.paired.pairing
        pairs = listed([f"{pv}={mv}" for pv, mv in pairing.items() if chosen[pv] != mv])
        if each.violation > best.violation + 0.01:
            return f"{pairs} exceeds the limits by more than the chosen pairing"
        return f"{pairs} costs {math.exp(each.cost - best.cost):.2f} times as much as the chosen pairing"

    others = "; ".join(outcome(each) for each in candidates if each is not best)
    form = "PI" if best.basis.filters is None else "PID"
    return f"{len(candidates)} pairings were tuned with decentralized {form}: {others}"


def limits_not_met(problem: TuningProblem, nearest: Solution) -> str:
    stated = {name: limit for name, limit in problem.options.limits.given().items() if limit < math.inf}
    peaks = {name: nearest.peaks[name] * (limit if name == "ks" else 1) for name, limit in stated.items()}
    flags = _flags({name: max(peak, stated[name] / 1.001) for name, peak in peaks.items()}, tuple(stated))
    return (
        f"the limits cannot be met{_scope(problem)}; the nearest achievable limits are {flags}. "
        f"Or try {_remedies(problem, nearest)}"
    )


def no_stable_gains(problem: TuningProblem) -> str:
    if uncertain := uncertain_signs(problem, paired_only=True):
        return f"{_unknown(uncertain)}, so its loop may act the wrong way. {_RETEST}"
    kept = ", with any loops in manual" if problem.keeps_integrity and len(problem.paired) > 1 else ""
    failure = f"no gains were found that are stable{_scope(problem)}{kept}"
    if reversal := _sign_reversal(problem):
        return f"{failure}: {reversal}. Tune each plant separately, or try another --pairing"
    without_integrity = problem.keeps_integrity and lacks_integrity(problem.paired)
    if (uncertain := uncertain_signs(problem, paired_only=False)) and not without_integrity:
        return f"{failure}, because {_unknown(uncertain)}. {_RETEST}"
    if _turns_singular(problem):
        failure += ": the gain matrix's determinant changes sign, which makes integral control unstable"
        advice = ["fewer loops"]
        advice += ["--alike if all gain errors match"] * bool(problem.errors and not problem.options.alike)
    else:
        advice = ["another --pairing"] * (len(problem.paired.plant.inputs) > 1)
        advice += ["--waive-integrity"] * bool(kept)
    advice += ["--ignore-uncertainty"] * _uses_file(problem)
    advice += ["smaller errors"] * any(problem.options.errors.values())
    return f"{failure}; try {', or '.join(advice or ['another --method'])}"


def pairing_rejected(leader: TuningProblem, *, was_tuned: bool) -> str:
    outcome = "did worse in closed loop" if was_tuned else "gave no stable tuning"
    if uncertain := uncertain_signs(leader, paired_only=True):
        outcome = f"is unsafe: {_unknown(uncertain)}"
    elif leader.keeps_integrity and lacks_integrity(leader.paired):
        outcome = "would be unstable with some loops in manual"
    return f"the best-ranked pairing {outcome}, so another is used"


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
    """Return the peaks as flags, rounded up to three figures so that they can be typed back."""

    def rounded_up(value: float) -> float:
        step = 10.0 ** (math.floor(math.log10(value)) - 2)
        return float(math.ceil(value * 1.001 / step - 1e-9) * step)

    return " ".join(f"--max-{name} {rounded_up(peaks[name]):g}" for name in names)


def _uses_file(problem: TuningProblem) -> bool:
    stated = any(point.plant.uncertainty for point in problem.points)
    return stated and bool(problem.errors) and not problem.options.ignore_uncertainty


def _scope(problem: TuningProblem) -> str:
    parts = [f"{name} errors of ±{100 * size:g}%" for name, size in problem.options.errors.items() if size]
    parts += ["the plant file's [uncertainty]"] * _uses_file(problem)
    parts += [f"{len(problem.points)} plants"] * (len(problem.points) > 1)
    return f" over {listed(parts)}" if parts else ""


def _remedies(problem: TuningProblem, solution: Solution) -> str:
    paired, advice = problem.paired, []
    if not solution.basis.terms.all():
        advice.append("--structure full")
    if len(paired) > 1 and not all(paired.plant.outputs[pv].scale for pv in paired.pvs):
        advice.append("giving each output a `scale`")
    advice += ["--form pid"] * (problem.options.form == "pi")
    advice += ["--waive-integrity"] * (problem.keeps_integrity and solution.basis.cross_count > 0)
    advice += ["--ignore-uncertainty"] * _uses_file(problem)
    return ", or ".join(advice or ["another --pairing"])


def _response_times(problem: TuningProblem, solution: Solution) -> Real:
    """Return 1/ω for each loop, at the lowest frequency where its sensitivity exceeds 0.5."""
    paired = problem.paired
    controller, plant = paired.closed(solution.basis.to_terms(solution.gains))(1j * paired.omega)
    left = np.abs(np.diagonal(np.linalg.inv(np.eye(len(paired)) + plant @ controller), axis1=1, axis2=2))
    return np.asarray(1 / paired.omega[np.where((left > 0.5).any(axis=0), (left > 0.5).argmax(axis=0), -1)])


def _sluggish(problem: TuningProblem, responses: Real) -> list[str]:
    """Return the loops that respond far more slowly than their lags and dead times explain."""
    paired = problem.paired
    own = np.add(paired.response_times, [each.a1 / 4 for each in paired.diagonal()])
    return [f'"{pv}"' for pv, slow in zip(paired.pvs, responses > _SLUGGISH * own, strict=True) if slow]


def _long_integral_times(problem: TuningProblem, solution: Solution, responses: Real) -> list[str]:
    """Describe each loop whose integral time is very long. All terms that act on its pv count."""
    kp, ki = np.linalg.norm(solution.gains[[KP, KI]], axis=1)
    return [
        f'of "{pv}" is {ratio:,.0f} times its response time'
        for pv, ratio in zip(problem.paired.pvs, kp / ki / responses, strict=True)
        if ratio > _LONG_TI
    ]
