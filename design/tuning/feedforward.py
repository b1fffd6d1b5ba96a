"""Feed-forward from the models of measured disturbances.

The ideal is −G⁻¹g_d. Loop by loop, −g_d/gᵢᵢ would ignore what each mv does to the other pvs, and can even
push the wrong way. So the gains are the exact steady-state ones, for all the mvs together. The leads, lags
and delays are then fitted together, for the least squared error after a step, with the feedback at work.
"""

from collections.abc import Iterator

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.config.tuning import Feedforward
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.tuning.compensator import MAX_LEAD_RATIO, Compensator, shape_of_ratio, steady_moves
from loopwright.design.tuning.paired_plant import PairedPlant, rounded
from loopwright.design.verification.step_responses import step_responses


def check_disturbances(plant: Plant) -> None:
    if not any(row.get(name) for row in plant.model.values() for name in plant.disturbances):
        raise InputError("--feedforward needs a disturbance with a model; the plant has none")


def with_feedforward(paired: PairedPlant, tuning: Tuning) -> tuple[Tuning, tuple[str, ...]]:
    """Return the tuning with feed-forward from each disturbance whose IAE it lowers, and a note on each."""
    entries: list[Feedforward] = []
    notes = []
    for name in paired.plant.disturbances:
        try:
            found = tuple(_entries(paired, tuning, name))
            share = _iae_remaining(paired, tuning, found, name)
        except Refusal as reason:
            notes.append(f'no feed-forward from "{name}": {reason}')
        else:
            notes.append(f'after a step in "{name}", feed-forward leaves {share:.0%} of the IAE')
            entries += found
    if not entries:
        raise Refusal("; ".join(notes))
    return tuning.model_copy(update={"feedforward": tuple(entries)}), tuple(notes)


def _entries(paired: PairedPlant, tuning: Tuning, name: str) -> Iterator[Feedforward]:
    cause = TransferMatrix.of(paired.plant, paired.pvs, [name])
    if not cause.gain.any():
        raise Refusal("it affects no pv")
    if cause.unstable_lags.any():
        raise Refusal("its model is unstable")
    gains = steady_moves(paired.matrix, cause)
    if gains is None:
        raise Refusal("it causes a ramp in a pv, which no constant mv change can cancel")
    if not gains.any():
        raise Refusal("it needs no steady-state change in any mv")
    guesses = [_first_guess(paired, n, name) for n in range(len(paired))]
    shapes = _fitted(paired, tuning, cause, gains, guesses)
    for mv, gain, shape in zip(paired.mvs, gains, shapes, strict=True):
        if gain:
            times = {key: rounded(time / tuning.unit_seconds) for key, time in shape._asdict().items()}
            yield Feedforward(disturbance=name, mv=mv, gain=rounded(gain), **times)


def _first_guess(paired: PairedPlant, loop: int, name: str) -> Compensator:
    row = TransferMatrix.of(paired.plant, [paired.pvs[loop]], [name, paired.mvs[loop]])
    shape = shape_of_ratio(row)[0] if row.gain.all() else Compensator()
    return shape._replace(delay=max(shape.delay - paired.scan_delay, 0.0))


def _fitted(
    paired: PairedPlant, tuning: Tuning, cause: TransferMatrix, gains: Real, guesses: list[Compensator]
) -> list[Compensator]:
    """Fit the leads, lags and delays: least squares on S (G f + g_d)/s, which is the ISE (Parseval)."""
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    s = 1j * paired.omega
    controller, plant = paired.closed(tuning.terms)(s)
    weight = (np.sqrt(np.gradient(paired.omega)) / s)[:, None, None] / paired.pv_scales[:, None]
    sensitivity = weight * np.linalg.inv(np.eye(len(paired)) + plant @ controller)
    correction, feedback_only = sensitivity @ paired.response * gains, (sensitivity @ cause(s))[..., 0]
    size = np.linalg.norm(feedback_only)
    unit = float(np.median(paired.response_times))

    def shapes(numbers: Real) -> list[Compensator]:
        rows = numbers.reshape(-1, 3)
        return [Compensator(ratio * lag * unit, lag * unit, late * unit) for ratio, lag, late in rows]

    def error(trial: list[Compensator]) -> Real:
        moves: Complex = np.transpose([shape(s) for shape in trial])
        remaining = np.einsum("wij,wj->wi", correction, moves) + feedback_only
        return np.asarray(remaining.ravel().view(float) / size)

    if np.linalg.norm(error(guesses)) < 1e-4:
        return guesses
    start = [(lead / lag if lag else 1, lag / unit or 1, late / unit) for lead, lag, late in guesses]
    # Without a bound on the lags, a move that does harm at first would be put off for ever.
    longest = 2 * max(each.time_constants.max(initial=unit) for each in (paired.matrix, cause)) / unit
    low, high = (np.tile(bound, len(paired)) for bound in ((0, 1e-3, 0), (MAX_LEAD_RATIO, longest, longest)))

    def misfit(numbers: Real) -> Real:
        return error(shapes(numbers))

    fit = least_squares(misfit, np.ravel(start).clip(low, high), bounds=(low, high), max_nfev=60)
    return min(guesses, shapes(np.round(fit.x, 4)), key=lambda trial: float(np.linalg.norm(error(trial))))


def _iae_remaining(paired: PairedPlant, tuning: Tuning, entries: tuple[Feedforward, ...], name: str) -> float:
    without, with_ff = (
        step_responses(paired.plant, each, [name], period=paired.period).iae.sum()
        for each in (tuning, tuning.model_copy(update={"feedforward": entries}))
    )
    if with_ff >= without:
        raise Refusal(f"the mvs act too late, so the IAE would rise by {with_ff / without - 1:.0%}")
    return float(with_ff / without)
