"""The SIMC rule (Skogestad, 2003), for a closed-loop time constant τ. Several other rules build on it.

As a method, it tunes each loop alone with τ = L, and takes no account of interaction.
"""

from collections.abc import Iterable
from math import sqrt

from loopwright.design.linear.reduction import LowOrder
from loopwright.design.tuning.method_interface import Gains, Method, Proposal, Task


def simc(element: LowOrder, tau: float, scan_delay: float) -> Gains:
    """kp = T/(k(τ + L)) and ti = min(T, 4(τ + L)). A second lag becomes series derivative.

    A pair of complex poles has no dominant lag, and is cancelled whole.
    """
    span = tau + element.delay + scan_delay
    scale = 1 / (element.gain * span)
    if element.integrates:
        return in_series(scale, scale / (4 * span), element.a1)
    if element.a1**2 < 4 * element.a2 * (1 - 1e-9):
        return Gains(element.a1, 1.0, element.a2).times(scale)
    lag = element.a1 - (second := second_lag(element))
    return in_series(scale * lag, scale * max(1.0, lag / (4 * span)), second)


def second_lag(element: LowOrder) -> float:
    """Return the faster of two lags; for an oscillatory element, half of a₁."""
    if element.integrates:
        return element.a1
    return (element.a1 - sqrt(max(element.a1**2 - 4 * element.a2, 0.0))) / 2 if element.a2 else 0.0


def in_series(kp: float, ki: float, td: float) -> Gains:
    """Return the parallel gains of the series form (kp + ki/s)(td·s + 1)."""
    return Gains(kp + ki * td, ki, kp * td)


def modelling_notes(elements: Iterable[LowOrder], order: int) -> tuple[str, ...]:
    """Return notes on how the elements differ from those that a rule assumes."""
    elements = list(elements)
    notes = []
    if inexact := sum(not element.exact for element in elements):
        form = ("first", "second")[order - 1]
        notes.append(f"number of elements reduced to {form} order plus dead time: {inexact}")
    if undelayed := sum(not element.delay for element in elements):
        notes.append(f"number of elements with no dead time, whose lags set the loop's speed: {undelayed}")
    if order == 2 and not any(map(second_lag, elements)):
        notes.append("every element is of first order, for which the rule gives no derivative")
    return tuple(notes)


def tune(task: Task) -> Proposal:
    paired = task.paired
    elements = paired.diagonal(task.order)
    gains = (
        simc(element, task.detuning_factor * paired.response_time(n, element), paired.scan_delay)
        for n, element in enumerate(elements)
    )
    note = f"each loop tuned alone, for a closed-loop time constant of {task.detuning_factor:.3g} × dead time"
    return Proposal(task.loops(gains), (note, *modelling_notes(elements, task.order)))


METHOD = Method(tune, published=True)
