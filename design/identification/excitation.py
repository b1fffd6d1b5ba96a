"""What the way the inputs moved keeps a record from telling."""

from collections.abc import Iterator, Sequence

import numpy as np

from loopwright.config import Refusal
from loopwright.design.identification.experiments import Experiment
from loopwright.design.identification.fitting import beyond, orthonormal
from loopwright.design.records.record import Floats

_ALIKE, _INSEPARABLE = 0.9, 0.9995  # shares of one source's variance that the others explain
_FED_BACK = 0.15  # the share of an input's moves that the outputs foretell
_MEMORY = 4  # samples


def quoted(names: Sequence[str]) -> str:
    return " and ".join(f'"{name}"' for name in names)


def moved_together(experiments: Sequence[Experiment], names: Sequence[str], moved: list[int]) -> list[str]:
    """A warning for sources that moved much alike. Refuses those that cannot be told apart at all."""
    parts = [experiment.moves(experiment.duration / 20_000)[moved] for experiment in experiments]
    moves = np.hstack([part - part.mean(axis=1, keepdims=True) for part in parts])
    explained = {
        names[source]: 1 - _unexplained(moves[n], np.delete(moves, n, axis=0))
        for n, source in enumerate(moved)
    }
    advice = "Test again, moving one at a time or with `steptest --signal binary`"
    if twins := [name for name, part in explained.items() if part > _INSEPARABLE]:
        raise Refusal(
            f"{quoted(twins)} always moved together, so no fit can tell their effects apart. {advice}"
        )
    alike = [name for name, part in explained.items() if part > _ALIKE]
    return [f"{quoted(alike)} mostly moved together, which blurs their separate effects. {advice}"] * bool(
        alike
    )


def fed_back(experiments: Sequence[Experiment], inputs: Sequence[str]) -> list[str]:
    """The inputs whose moves follow from the outputs better than from their own past (Granger, 1969)."""
    found = {n for experiment in experiments for n in _followers(experiment, len(inputs))}
    return [inputs[n] for n in sorted(found)]


def _followers(experiment: Experiment, inputs: int) -> Iterator[int]:
    time = max((series.time for series in experiment.outputs.values()), key=len)
    held = experiment.held(time)
    measured = np.array([np.interp(time, each.time, each.values) for each in experiment.outputs.values()])
    for n in range(inputs):
        moves = np.diff(held[n])[_MEMORY - 1 :]
        # A set-point change or an operator's step is large and rare, and no output foretells it.
        usual = np.flatnonzero(np.abs(moves) <= np.quantile(np.abs(moves), 0.95))[-20_000:]
        if not moves[usual].any() or len(usual) < 3 * (_MEMORY + 1) * (len(held) + len(measured)):
            continue
        own, both = _past(held, usual + _MEMORY, 1), _past(measured, usual + _MEMORY, 0)
        centred = moves[usual] - moves[usual].mean()
        alone, helped = _unexplained(centred, own), _unexplained(centred, np.vstack([own, both]))
        if alone > 1e-4 and 1 - helped / alone > _FED_BACK + 4 * len(both) / len(usual):
            yield n


def _past(signals: Floats, rows: np.ndarray, nearest: int) -> Floats:
    columns = np.vstack([signals[:, rows - back] for back in range(nearest, _MEMORY + 1)])
    return np.asarray(columns - columns.mean(axis=1, keepdims=True))


def _unexplained(target: Floats, columns: Floats) -> float:
    rest = beyond(target, orthonormal(columns))
    return float(rest @ rest / (target @ target or 1.0))
