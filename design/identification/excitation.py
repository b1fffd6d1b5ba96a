"""Check how the inputs were excited: correlated moves, closed-loop data, and slow logging."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.signal import lfilter
from scipy.special import betainc

from loopwright.config import Refusal
from loopwright.design.identification.fitting import orthonormal, project_out
from loopwright.design.identification.segments import MIN_SAMPLES, RecordSegment
from loopwright.design.records.record import Floats, Record

_CORRELATED, _COLLINEAR = 0.95, 0.9995  # shares of one source's variance that the others explain
_FEEDBACK_SHARE = 0.15  # the share of an input's moves that the outputs predict
_P_VALUE = 1e-5
_MEMORY = 4  # samples
_HISTORY = np.geomspace(3, 729, 6)  # lags, in samples

MOVE_SEPARATELY = "Test again, moving one input at a time or using `steptest --signal binary`"


def quoted(names: Sequence[str]) -> str:
    return " and ".join(f'"{name}"' for name in names)


def require_independent(segments: Sequence[RecordSegment], names: Sequence[str], moved: list[int]) -> None:
    """Raise Refusal if some sources are collinear, so that their effects cannot be separated."""
    shares = _explained(segments, moved, [0.0], [0.0])
    if collinear := [names[n] for n, share in shares.items() if share > _COLLINEAR]:
        problem = f"{quoted(collinear)} always moved together, so their effects cannot be separated"
        raise Refusal(f"{problem}. {MOVE_SEPARATELY}")


def moved_together(segments: Sequence[RecordSegment], moved: list[int], lag: float) -> list[int]:
    """Return the sources whose moves, filtered by this lag, are highly correlated with the others'."""
    shares = _explained(segments, moved, [lag], [lag / 2, lag, 2 * lag])
    return [n for n, share in shares.items() if share > _CORRELATED]


def _explained(
    segments: Sequence[RecordSegment], moved: list[int], own: list[float], lags: list[float]
) -> dict[int, float]:
    """The share of each source's variance, through its own lag, that the others explain through theirs."""
    step = max(segment.duration for segment in segments) / 20_000
    parts = [_lagged(each.moves(step)[moved], np.array([*own, *lags]) / step) for each in segments]
    moves = np.concatenate([part - part.mean(axis=2, keepdims=True) for part in parts], axis=2)
    return {
        source: 1 - _unexplained(moves[0, n], np.delete(moves[1:], n, axis=1).reshape(-1, moves.shape[2]))
        for n, source in enumerate(moved)
    }


def logged_slowly(record: Record, source: str) -> float:
    """Return the logging interval of a source that was polled less often than other signals, or else 0."""
    series = record.series[source]
    if len(series.time) < MIN_SAMPLES or np.mean(np.diff(series.values) == 0) < 0.1:
        return 0.0  # logged on change
    gaps = np.diff(series.time)
    usual = float(np.median(gaps))
    fastest = min(np.median(np.diff(each.time)) for each in record.series.values() if len(each.time) > 1)
    before_moves = gaps[np.diff(series.values) != 0]
    return usual if usual > 3 * fastest and np.allclose(before_moves, usual, rtol=0.2) else 0.0


def closed_loop_inputs(segments: Sequence[RecordSegment], inputs: Sequence[str]) -> list[str]:
    """Return the inputs that the outputs predict better than their own past does (Granger, 1969)."""
    found = {n for segment in segments for n in _inputs_under_feedback(segment, len(inputs))}
    return [inputs[n] for n in sorted(found)]


def _inputs_under_feedback(segment: RecordSegment, inputs: int) -> Iterator[int]:
    time = max((series.time for series in segment.outputs.values()), key=len)
    held = segment.held(time)
    measured = np.array([np.interp(time, each.time, each.values) for each in segment.outputs.values()])
    # The outputs depend on the inputs' distant past. Include that past, or it would look like feedback.
    history = _lagged(held - held[:, :1], _HISTORY).reshape(-1, len(time))
    for n in range(inputs):
        moves = np.diff(held[n], prepend=held[n, 0])
        rows = np.flatnonzero(moves[_MEMORY:]) + _MEMORY
        if len(rows) > len(time) / 2:
            # A set-point change or an operator's step is large and rare, and no output predicts it.
            rows = rows[np.abs(moves[rows]) <= np.quantile(np.abs(moves[rows]), 0.95)][-20_000:]
            earlier = [rows - back for back in range(1, _MEMORY + 1)]
        else:  # a slow scan, a dead band or a person, who would look at what changed since the last move
            rows, earlier = rows[1:], [rows[1:] - 1, rows[:-1]]
        own = np.vstack([history[:, rows - 1], *(held[:, each] for each in earlier)])
        seen = np.vstack([measured[:, each] for each in (rows, *earlier)])
        if _predicts(seen, moves[rows], own):
            yield n


def _predicts(seen: Floats, moves: Floats, own: Floats) -> bool:
    """Whether `seen` explains a large and significant share of what `own` leaves of the moves (F test)."""
    freedom = len(moves) - len(own) - len(seen) - 1
    if freedom < 5:
        return False
    moves, own, seen = (each - each.mean(axis=-1, keepdims=True) for each in (moves, own, seen))
    alone, helped = _unexplained(moves, own), _unexplained(moves, np.vstack([own, seen]))
    if alone < 1e-4 or helped > (1 - _FEEDBACK_SHARE) * alone:
        return False
    return bool(betainc(freedom / 2, len(seen) / 2, helped / alone) < _P_VALUE)


def _lagged(signals: Floats, lags: Floats) -> Floats:
    """Filter signals by first-order lags, given in samples, from rest. Returns [lag][signal][sample]."""
    poles = np.exp(-1 / np.maximum(lags, 1e-2))
    return np.array([lfilter([1 - pole], [1, -pole], signals) for pole in poles])


def _unexplained(target: Floats, columns: Floats) -> float:
    rest = project_out(target, orthonormal(columns))
    return float(rest @ rest / (target @ target or 1.0))
