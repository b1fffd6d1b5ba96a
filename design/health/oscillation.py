"""Detect a regular oscillation in a signal, from the zero crossings of its autocorrelation."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from loopwright.simulator.process.state_space import Array

WINDOW = 2048  # samples: the most that are looked at
_WINDOWS = (WINDOW, 1024, 512, 256, 128, 64)  # short ones find recent cycling, or cycling on a slow drift
_CYCLES = 3  # of the autocorrelation, within the first half of the window
_MIN_KNOWN = 0.25  # of a window
_SMOOTHING = 4  # samples in a mean, for a second look through the noise
_MIN_CORRELATION = 0.3  # the mean size of trough and peak, in each of those cycles
_CHANCE = 4.0  # times 1/sqrt(samples), which is what white noise gives
_SUSTAINED = 0.5  # the amplitude of the last cycles, and of most, as a share of the whole's


class Oscillation(NamedTuple):
    period: float  # seconds
    amplitude: float  # half of peak to peak, for the fundamental


def find_oscillation(samples: ArrayLike, step: float) -> Oscillation | None:
    """Find an oscillation of about seven cycles or more that continues at the last sample.

    `step` is the sampling interval in seconds. Returns None if there is no such oscillation.

    The periods T between zero crossings of the autocorrelation are regular if mean(T) / (3 std(T)) > 1
    (Thornhill, Huang and Zhang, Detection of multiple oscillations in control loops, 2003). Noise passes
    that test now and then, so the autocorrelation must also swing widely.

    Gaps of NaN are bridged, since the worst oscillations take the pv out of its range in every cycle.

    >>> time = np.arange(0.0, 600.0, 0.5)
    >>> [round(each, 1) for each in find_oscillation(50 + 2 * np.sin(2 * np.pi * time / 40), 0.5)]
    [40.0, 2.0]
    """
    recent = np.asarray(samples, float)[-WINDOW:]
    known, at = np.isfinite(recent), np.arange(len(recent))
    if not known.any():
        return None
    signal = np.interp(at, at[known], recent[known])
    for fold in (1, _SMOOTHING):
        means = signal[len(signal) % fold :].reshape(-1, fold).mean(axis=1)
        for size in sorted({min(size, len(means)) for size in _WINDOWS}, reverse=True):
            enough = size >= _WINDOWS[-1] and known[-size * fold :].mean() >= _MIN_KNOWN
            if enough and (found := _in_window(means[-size:])):
                return Oscillation(found.period * fold * step, found.amplitude)
    return None


def _in_window(signal: Array) -> Oscillation | None:
    size = len(signal)
    ramp = np.arange(size) - (size - 1) / 2
    detrended = signal - signal.mean()
    detrended -= ramp * (ramp @ detrended) / (ramp @ ramp)
    if detrended.std() <= 1e-11 * np.abs(signal).max():  # rounding
        return None
    covariance = np.fft.irfft(np.abs(np.fft.rfft(detrended, 2 * size)) ** 2)[: size // 2]
    correlation = covariance / np.arange(size, size - size // 2, -1) / detrended.var()

    before = np.flatnonzero(np.diff(correlation > 0))[:11]
    if len(before) <= 2 * _CYCLES:
        return None
    crossings = before + correlation[before] / (correlation[before] - correlation[before + 1])
    periods = crossings[2:] - crossings[:-2]
    if periods.mean() < 3 * periods.std():
        return None
    lobes = np.maximum.reduceat(np.abs(correlation), before + 1)[: 2 * _CYCLES]
    if lobes.reshape(-1, 2).mean(axis=1).min() < _MIN_CORRELATION + _CHANCE / np.sqrt(size):
        return None
    return _if_sustained(detrended, float(periods.mean()))


def _if_sustained(detrended: Array, period: float) -> Oscillation | None:
    """Reject ringing after an upset, which is regular but decays. Fits an amplitude to every two cycles."""
    length = max(round(2 * period), 16)
    phase = 2 * np.pi * np.arange(length) / period
    basis = np.column_stack([np.sin(phase), np.cos(phase), np.ones(length), np.linspace(-1, 1, length)])
    pieces = detrended[len(detrended) % length :].reshape(-1, length)
    amplitudes = np.hypot(*np.linalg.lstsq(basis, pieces.T, rcond=0.1)[0][:2])
    whole = np.sqrt(np.mean(amplitudes**2))
    if min(amplitudes[-3:].min(), np.median(amplitudes)) < _SUSTAINED * whole:
        return None
    return Oscillation(period, float(amplitudes[-3:].mean()))
