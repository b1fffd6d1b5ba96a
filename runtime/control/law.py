"""The control law: PID terms, cross terms and feed-forward, in velocity (incremental) form.

Each term of a tuning is a two-degree-of-freedom PID in parallel form, with set point r and pv y:

    u = kp (b r - y) + ki/s (r - y) + kd s/(tf s + 1) (c r - y)

The law computes only increments, which anti_windup.py adds up. Starting a term, stopping it or changing its
gains adds no increment, so every transfer and every retune is bumpless.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from loopwright.config import Term, Tuning
from loopwright.runtime.control.arrays import TINY, Counts, Index, Mask, Values, clip, every, is_valid
from loopwright.runtime.control.lead_lag import LeadLagDelayBank
from loopwright.runtime.control.modes import RideThrough


class Deviation(NamedTuple):
    """The error e = r - y, and the changes Δr and Δy in the `interval` since the last sample."""

    error: Values
    setpoint_change: Values
    pv_change: Values
    interval: Values | float

    def select(self, loops: Index) -> "Deviation":
        interval = self.interval[loops] if isinstance(self.interval, np.ndarray) else self.interval
        return Deviation(self.error[loops], self.setpoint_change[loops], self.pv_change[loops], interval)

    def with_deadband(self, band: Values) -> "Deviation":
        """Return this deviation with errors within ±band as zero, and larger ones measured from its edge."""
        after_setpoint_change = self.error + self.pv_change
        before = after_setpoint_change - self.setpoint_change
        old, middle, new = (e - e.clip(-band, band) for e in (before, after_setpoint_change, self.error))
        middle = np.where((old == 0) & (new == 0), 0.0, middle)  # both moved, and the error never left
        return Deviation(new, middle - old, middle - new, self.interval)


class Activity(NamedTuple):
    """What each loop's terms do in one scan."""

    keeps_state: Mask  # the loop keeps its state, even if it is interrupted just now
    controlling: Mask  # it is in auto, and was so in the last scan
    incrementing: Mask  # its increments apply: it controls, or resumes and makes up what it missed
    integrating: Mask  # its integral action applies too
    frozen: Mask  # it is interrupted, and delayed moves to its mv wait


class Shortfall(NamedTuple):
    """The part of each loop's error that its mv has not acted on, because of a limit.

    The rest of the error is the realisable error of Hanus's conditioning technique.
    """

    error: Values
    change: Values
    lasting: Mask  # the limit has held for several integral times


class Pid:
    """A bank of PID terms. Those that were in the bank `before` a retune keep their derivative filters."""

    def __init__(self, terms: Sequence[Term], before: "Pid | None" = None) -> None:
        gains = np.array([(t.kp, t.ki, t.kd, t.tf, t.b, t.c) for t in terms]).reshape(-1, 6)
        self.terms = terms
        self.kp, self.ki, self._kd, self._tf, self.b, self._c = gains.T.copy()
        self._tf += TINY  # a term that waits for its next sample has an interval of zero
        self._any_derivative = bool(self._kd.any())
        self.ti = np.divide(np.abs(self.kp), np.abs(self.ki), np.full(len(terms), np.inf), where=self.ki != 0)
        kept = dict(zip(before.terms, before.derivative, strict=True)) if before else {}
        self.derivative: Values = np.array([kept.get(term, 0.0) for term in terms])

    def step(self, deviation: Deviation, acting: Mask, waiting: Mask | None = None) -> Values:
        """Return each term's increment, by backward Euler; zero where it is not `acting`.

            Δu = kp (b Δr - Δy) + ki e dt + ΔD
            ΔD = (kd (c Δr - Δy) - dt D) / (tf + dt)

        A term that is not acting loses its derivative state D, unless it is `waiting`.
        """
        error, setpoint_change, pv_change, dt = deviation
        increment: Values = self.kp * (self.b * setpoint_change - pv_change) + self.ki * error * dt
        before = self.derivative
        if self._any_derivative:
            push = self._kd * (self._c * setpoint_change - pv_change)
            change = (push - dt * self.derivative) / (self._tf + dt)
            increment += change
            self.derivative = before + change
        if not every(acting):
            idle = ~acting
            increment[idle] = 0.0
            self.derivative[idle] = 0.0 if waiting is None else np.where(waiting, before, 0.0)[idle]
        return increment


class _Paths:
    """The lead, lag and dead time between some terms and their mvs."""

    def __init__(self, shaping: LeadLagDelayBank, targets: Index) -> None:
        self.shaping, self.targets = shaping, targets

    def step(self, increments: Values, activity: Activity, dt: float) -> Values:
        live, frozen = activity.keeps_state[self.targets], activity.frozen[self.targets]
        return self.by_mv(self.shaping.step(increments, live, frozen, dt), activity)

    def by_mv(self, increments: Values, activity: Activity) -> Values:
        return np.bincount(self.targets, increments, len(activity.frozen)).astype(float, copy=False)


class CrossTerms:
    """PID terms from one loop's error to another loop's mv, as in a decoupler.

    Their anti-windup is Hanus's conditioning: they act on the realisable error, e - shortfall. So they match
    a move of the source loop that is clipped, and fade out if it stays at a limit.
    """

    def __init__(self, tuning: Tuning, own: Pid, before: "CrossTerms | None") -> None:
        terms = tuning.terms[len(tuning.loops) :]
        self._sources = _positions([term.pv for term in terms], list(tuning.pairing))
        self.paths = _Paths(LeadLagDelayBank(terms), _targets([term.mv for term in terms], tuning))
        self.pid: Pid = Pid(terms, before.pid if before else None)
        # A term that takes less of a set-point kick than its loop does has less of it to take back.
        own_weight = own.b[self._sources]
        share = np.divide(self.pid.b, own_weight, np.ones(len(terms)), where=self.pid.b < own_weight)
        self._shortfall_gain = self.pid.kp * share
        # In its first scan, a term that a retune has changed has made no move that it could take back.
        old = set(before.pid.terms if before else ())
        self._unchanged: Mask | bool = np.array([term in old for term in terms])

    def step(
        self, deviation: Deviation, shortfall: Shortfall, activity: Activity, dt: float
    ) -> tuple[Values, Values]:
        """Return the increments by mv, and the part of them that is integral action."""
        sources, targets = self._sources, self.paths.targets
        # What a loop makes up on resuming may reach only mvs that resume with it; it would bump the others.
        acting = np.where(
            activity.controlling[targets],
            activity.controlling[sources],
            activity.incrementing[targets] & activity.keeps_state[sources],
        )
        acting &= ~shortfall.lasting[sources]
        seen = deviation.select(sources)
        integrating = acting & activity.integrating[sources] & activity.integrating[targets]
        seen = seen._replace(error=(seen.error - shortfall.error[sources]) * integrating)
        increments = self.pid.step(seen, acting, activity.frozen[targets])
        increments -= self._shortfall_gain * shortfall.change[sources] * (acting & self._unchanged)
        self._unchanged = True
        integral = self.pid.ki * seen.error * seen.interval
        return self.paths.step(increments, activity, dt), self.paths.by_mv(integral, activity)


class FeedforwardTerms:
    """Feed-forward from measured disturbances d: gain (lead s + 1)/(lag s + 1) · exp(-delay s) · d."""

    def __init__(self, tuning: Tuning, before: "FeedforwardTerms | None") -> None:
        entries = tuning.feedforward_terms
        self.paths = _Paths(LeadLagDelayBank(entries), _targets([entry.mv for entry in entries], tuning))
        self._gain = np.array([entry.gain for entry in entries])
        self._keys = [(entry.disturbance, entry.mv) for entry in entries]
        kept = dict(zip(before._keys, before._last, strict=True)) if before else {}
        self._last: Values = np.array([kept.get(key, np.nan) for key in self._keys])
        self._dropouts = RideThrough(len(entries))
        self._dropouts.update(np.isnan(self._last), np.zeros(len(entries), np.int64))

    def step(self, disturbances: Values, activity: Activity, ride_through: Counts, dt: float) -> Values:
        """Return the increments by mv. What a disturbance did while its signal failed is left to feedback."""
        targets, good = self.paths.targets, is_valid(disturbances)
        failed = self._dropouts.update(~good, ride_through[targets])
        frozen = activity.frozen[targets]
        taken = good & ~frozen & ~(failed & activity.controlling[targets])
        measured = np.where(taken, disturbances, np.where(failed & ~frozen, np.nan, self._last))
        change, self._last = measured - self._last, measured
        counts = is_valid(change) & activity.incrementing[targets]
        return self.paths.step(self._gain * np.where(counts, change, 0.0), activity, dt)


class ControlLaw:
    """A tuning's terms. The moves that were under way `before` a retune are still delivered."""

    def __init__(self, tuning: Tuning, before: "ControlLaw | None" = None) -> None:
        count = len(tuning.loops)
        self.tuning = tuning
        self.pid: Pid = Pid(tuning.terms[:count], before.pid if before else None)
        self.cross: CrossTerms | None = None
        self._feedforward: FeedforwardTerms | None = None
        self.has_integral = self.pid.ki != 0  # from any term
        if tuning.cross:
            self.cross = CrossTerms(tuning, self.pid, before.cross if before else None)
            self.has_integral[self.cross.paths.targets[self.cross.pid.ki != 0]] = True
        if tuning.feedforward:
            self._feedforward = FeedforwardTerms(tuning, before._feedforward if before else None)
        self._retired: list[_Paths] = []
        if before:
            replaced = [terms.paths for terms in (before.cross, before._feedforward) if terms]
            self._retired = [paths for paths in before._retired + replaced if not paths.shaping.at_rest]

    def coupling(
        self,
        deviation: Deviation,
        shortfall: Shortfall,
        disturbances: Values | None,
        activity: Activity,
        ride_through: Counts,
        dt: float,
    ) -> tuple[Values, Values | float] | None:
        """Return what cross terms and feed-forward add to each mv, and the integral action in that."""
        parts: list[Values] = []
        integral: Values | float = 0.0
        if self.cross:
            increments, integral = self.cross.step(deviation, shortfall, activity, dt)
            parts.append(increments)
        if self._feedforward and disturbances is not None:
            parts.append(self._feedforward.step(disturbances, activity, ride_through, dt))
        if self._retired:
            parts += [paths.step(np.zeros(len(paths.targets)), activity, dt) for paths in self._retired]
            self._retired = [paths for paths in self._retired if not paths.shaping.at_rest]
        return (sum(parts[1:], parts[0]), integral) if parts else None

    def equivalent_error(self, excess: Values, error: Values) -> Values:
        """Return the error whose proportional action is `excess`: excess / kp, kept between 0 and `error`."""
        gain = np.where(self.pid.kp == 0, self.pid.ki * 1e-9 + TINY, self.pid.kp)
        with np.errstate(over="ignore"):
            return clip(excess / gain, np.minimum(error, 0.0), np.maximum(error, 0.0))


def _positions(names: Sequence[str], order: Sequence[str]) -> Index:
    position = {name: n for n, name in enumerate(order)}
    return np.array([position[name] for name in names], np.intp)


def _targets(mvs: Sequence[str], tuning: Tuning) -> Index:
    return _positions(mvs, list(tuning.pairing.values()))
