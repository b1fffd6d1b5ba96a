"""`wrong_signs`: finds loops with the wrong controller action, a common mistake in a hand-written tuning."""

import numpy as np

from loopwright.config import Plant, Tuning
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Real, rank
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.verdict import close_loops

_WORDS = {True: ("negative", "raises", "positive"), False: ("positive", "lowers", "negative")}


def wrong_signs(plant: Plant, tuning: Tuning) -> dict[str, str]:
    """Find the loops whose kp or ki has a sign that the model contradicts.

    The sign is compared with the final direction of the step response, not with an initial inverse
    response. Cross terms may have any sign, and a loop that has them may take the sign that it needs with
    the other loops closed.

    Parameters
    ----------
    plant
        The model to test on.
    tuning
        The tuning.

    Returns
    -------
    dict
        The reason for each such loop, by pv. It is empty if all signs are right.

    Raises
    ------
    InputError
        If the tuning does not fit the plant.

    Examples
    --------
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
    # An unstable pole that several elements share is stabilised by one loop; the rest see other signs.
    exempt = loops.plant.unstable_rows & (loops.unstable_poles > 0 and not instability(loops))
    wrong = {}
    for n, term in enumerate(tuning.terms[: len(loops)]):
        valve = loops.chain(n)[-1]
        expected = directions[n, valve] * (directions[loops.inner[n], valve] if n in loops.inner else 1)
        against = [name for name in ("kp", "ki") if getattr(term, name) * expected < 0]
        decoupled = crossed & {term.pv, term.mv} and together[n] == -expected
        if against and not decoupled and not exempt[n]:
            moved = f'the set point of "{term.mv}"' if n in loops.inner else f'"{term.mv}"'
            found, effect, needed = _WORDS[expected > 0]
            subject, pronoun = ("kp and ki are", "they") if len(against) == 2 else (f"{against[0]} is", "it")
            wrong[term.pv] = (
                f'{subject} {found}, but raising {moved} {effect} "{term.pv}" in the model, '
                f"so {pronoun} must be {needed}"
            )
    return wrong


def _directions(matrix: TransferMatrix) -> Real:
    """Which way a step finally moves each output; 0 where it returns. 1/(s − 1) rises, though g(0) < 0."""
    flips = (-1.0) ** matrix.unstable_lags.sum(axis=0)
    return np.asarray(np.sign(matrix.gain) * flips * (matrix.integrators >= 0))


def _directions_with_others_closed(loops: Feedback) -> Real:
    slow = loops.plant(1e-6 / loops.time_constants.max()).real
    return np.sign(np.diag(np.linalg.inv(slow))) if rank(slow) == len(loops) else np.zeros(len(loops))
