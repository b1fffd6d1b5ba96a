"""Paired gains that push the wrong way: the commonest slip in a tuning written by hand."""

import numpy as np

from loopwright.config import Plant, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Real, rank
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.verification.stability import instability
from loopwright.design.verification.verdict import close_loops


def wrong_signs(plant: Plant, tuning: Tuning) -> dict[str, str]:
    """For each loop whose kp or ki has a sign that the model contradicts, the reason.

    The sign that counts is that of the final response, whatever an inverse response does first. Cross terms
    are free, and a loop that has them may take the sign it needs with the other loops closed.

    >>> from loopwright.config import load_plant
    >>> tuning = Tuning(format=1, time_unit="min", loops=[dict(pv="y2", mv="u2", kp=0.0754)])
    >>> wrong_signs(load_plant("wood-berry"), tuning)
    {'y2': 'kp is positive, but raising "u2" lowers "y2" in the model, so it must be negative'}
    """
    return contradicted_signs(tuning, close_loops(plant, tuning))


def contradicted_signs(tuning: Tuning, loops: Feedback) -> dict[str, str]:
    """`wrong_signs`, for loops that are already closed."""
    directions = _directions(loops.plant)
    crossed = {name for cross in tuning.cross for name in (cross.pv, cross.mv)}
    together = _directions_with_others_closed(loops) if crossed else np.zeros(len(loops))
    # An unstable pole that several elements share is held by one loop, and the rest then see other signs.
    excused = loops.plant.unstable_rows & (loops.unstable_poles > 0 and not instability(loops))
    wrong = {}
    for n, term in enumerate(tuning.terms[: len(loops)]):
        valve = loops.chain(n)[-1]
        right = directions[n, valve] * (directions[loops.inner[n], valve] if n in loops.inner else 1)
        against = [name for name in ("kp", "ki") if getattr(term, name) * right < 0]
        decoupled = crossed & {term.pv, term.mv} and together[n] == -right
        if against and not decoupled and not excused[n]:
            moved = f'the set point of "{term.mv}"' if n in loops.inner else f'"{term.mv}"'
            found, effect, needed = _WORDS[right > 0]
            subject, pronoun = ("kp and ki are", "they") if len(against) == 2 else (f"{against[0]} is", "it")
            wrong[term.pv] = (
                f'{subject} {found}, but raising {moved} {effect} "{term.pv}" in the model, '
                f"so {pronoun} must be {needed}"
            )
    return wrong


_WORDS = {True: ("negative", "raises", "positive"), False: ("positive", "lowers", "negative")}


def _directions(matrix: TransferMatrix) -> Real:
    """Which way a step finally moves each output; 0 where it returns. 1/(s − 1) rises, though g(0) < 0."""
    flips = (-1.0) ** matrix.unstable_lags.sum(axis=0)
    return np.asarray(np.sign(matrix.gain) * flips * (matrix.integrators >= 0))


def _directions_with_others_closed(loops: Feedback) -> Real:
    slow = loops.plant(1e-6 / loops.time_constants.max()).real
    return np.sign(np.diag(np.linalg.inv(slow))) if rank(slow) == len(loops) else np.zeros(len(loops))
