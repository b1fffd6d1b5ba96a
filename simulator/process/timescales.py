"""A plant's time scales, and the longest time step that simulates its loops accurately."""

import numpy as np

from loopwright.config import Plant, Term, Transfer, Tuning

_POINTS_PER_DECADE = 20


def plant_times(plant: Plant) -> tuple[float, float]:
    """The shortest time constant (0 where an output can jump), and the longest response time, in seconds."""
    shortest, longest = np.inf, 0.0
    for element in (each for row in plant.model.values() for each in row.values() if each):
        lags = _time_constants(element.den)
        shortest = min(shortest, 0.0 if len(element.num) == len(element.den) else min(lags, default=np.inf))
        longest = max(longest, sum(lags) + element.delay)
    return shortest * plant.unit_seconds, longest * plant.unit_seconds


def coarsest_step(plant: Plant, tuning: Tuning) -> float:
    """Return the scan period, in seconds, whose hold costs the fastest loop about 1.5 degrees of phase."""
    terms = [term for term in tuning.terms if term.mv in plant.inputs]
    fastest = max((_bandwidth(plant.transfer(term.pv, term.mv), term) for term in terms), default=0.0)
    return 0.1 / fastest if fastest else (plant_times(plant)[1] or plant.unit_seconds) / 20


def _bandwidth(element: Transfer, term: Term) -> float:
    """The highest frequency at which the loop gain is a half or more away from where it ends up."""
    times = [*_time_constants(element.den), element.delay, term.tf, abs(term.kp / term.ki) if term.ki else 0]
    times = [time for time in times if time] or [1.0]
    low, high = -np.log10(max(times)) - 6, -np.log10(min(times)) + 6
    frequency = np.logspace(low, high, int((high - low) * _POINTS_PER_DECADE))
    s = 1j * frequency
    with np.errstate(all="ignore"):
        controller = term.kp + term.ki / s + term.kd * s / (term.tf * s + 1)
        gain = np.polyval(element.num, s) / np.polyval(element.den, s) * controller
        strong = frequency[np.abs(gain - np.nan_to_num(gain[-1])) >= 0.5]
    # No stable loop is faster than its dead time allows, however far its gain reaches.
    return min(float(strong.max(initial=0.0)), 2 * np.pi / element.delay if element.delay else np.inf)


def _time_constants(den: tuple[float, ...]) -> list[float]:
    if len(den) == 2:
        return [abs(den[0])] if den[1] else []
    return [float(1 / abs(pole)) for pole in np.roots(den) if pole]
