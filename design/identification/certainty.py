"""How certain the RGA and the pairing are, by Monte Carlo analysis of plants drawn from the uncertainty."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from loopwright.config import Plant, Refusal, Transfer
from loopwright.design.identification.intervals import ParameterCovariance
from loopwright.design.identification.results import Estimate
from loopwright.design.pairing.analysis import Analysis, analyze
from loopwright.design.pairing.interaction import niederlinski, rga
from loopwright.design.records.record import Floats

_DRAWS = 200
_CERTAIN = 0.985  # the share of the draws that must give the same pairing


@dataclass(frozen=True)
class PairingCertainty:
    pairing: dict[str, str] | None
    support: float
    rga: dict[str, dict[str, Estimate]]
    warning: str | None


def certainty(
    plant: Plant, covariances: Mapping[str, ParameterCovariance], progress: Callable[[str], None]
) -> PairingCertainty:
    """Analyse random plants around `plant`, which is in seconds. The seed is fixed, so results repeat."""
    try:
        nominal = analyze(plant, count=1, time_limit=1.0)
    except Refusal as reason:
        return PairingCertainty(None, 0.0, {}, f"there is no pairing: {reason}")
    random, sources = np.random.default_rng(0), [*plant.inputs, *plant.disturbances]
    drawn = []
    for count in range(_DRAWS):
        progress(f"checking the pairing against the uncertainty, {count + 1} of {_DRAWS}")
        model = {y: {sources[n]: g for n, g in each.draw(random).items()} for y, each in covariances.items()}
        with suppress(Refusal):
            drawn.append(_pairing_and_rga(plant.model_copy(update={"model": model})))
    votes = Counter(_pairing_text(pairing) for pairing, _ in drawn if pairing)
    support = votes.pop(_pairing_text(nominal.pairing), 0) / _DRAWS if nominal.pairing else 0.0
    warning = None if nominal.pairing else "the fitted plant has no admissible pairing"
    if nominal.pairing and support < _CERTAIN:
        alternative = "".join(f", and {n / _DRAWS:.0%} give {pairs}" for pairs, n in votes.most_common(1))
        warning = (
            f"the data cannot decide the pairing: {support:.0%} of the models within the uncertainty give "
            f"{_pairing_text(nominal.pairing)}{alternative}. Test with larger moves, or for longer: "
            "a test four times as long halves the confidence intervals"
        )
    relative_gains = _relative_gains(nominal, [each for _, each in drawn])
    return PairingCertainty(nominal.pairing, support, relative_gains, warning)


def _pairing_and_rga(plant: Plant) -> tuple[dict[str, str] | None, Floats]:
    """Return the pairing and the RGA that `analyze` gives.

    Most plants are square and self-regulating, and their lowest-cost pairing is admissible. Those take a
    shortcut, because the full analysis is slow.
    """
    inputs = list(plant.inputs)
    rows = [[plant.transfer(output, source) for source in inputs] for output in plant.outputs]
    if len(rows) == len(inputs) and all(each.num[-1] and each.den[-1] for row in rows for each in row):
        gain = np.array([[element.num[-1] for element in row] for row in rows])
        times = np.array([[_residence_time(element) for element in row] for row in rows])
        relative = rga(gain)
        costs = np.abs((rga(gain / times) if (times > 0).all() else relative) - 1)
        outputs, chosen = linear_sum_assignment(np.where(relative > 0, costs, 1e12))
        if (relative[outputs, chosen] > 0).all() and niederlinski(gain, chosen.tolist()) > 0:
            return {output: inputs[n] for output, n in zip(plant.outputs, chosen, strict=True)}, relative
    analysis = analyze(plant, count=1, time_limit=0.05)
    return analysis.pairing, analysis.rga


def _residence_time(element: Transfer) -> float:
    """Delay + lags − leads."""
    return element.delay + (0.0, *element.den)[-2] - (0.0, *element.num)[-2] / element.num[-1]


def _pairing_text(pairing: Mapping[str, str]) -> str:
    return ", ".join(f"{output}={source}" for output, source in pairing.items())


def _relative_gains(nominal: Analysis, drawn: list[Floats]) -> dict[str, dict[str, Estimate]]:
    stack = np.array([nominal.rga, *drawn])
    table: dict[str, dict[str, Estimate]] = {}
    for i, j in np.argwhere(np.isfinite(nominal.rga)):
        value, (low, high) = float(nominal.rga[i, j]), np.nanquantile(stack[:, i, j], [0.025, 0.975]).tolist()
        estimate = Estimate(value, min(low, value), max(high, value))
        table.setdefault(nominal.outputs[i], {})[nominal.inputs[j]] = estimate
    return table
