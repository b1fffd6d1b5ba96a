"""Step responses by numerical inverse Laplace transform: an FFT along a line in the right half plane.

    f(t) = e^(σt) · inverse Fourier transform of F(σ + jω)/(σ + jω)

Dead time is exact, and costs nothing. The result is f smoothed by a Gaussian about two time steps wide,
which cannot ring at a jump. Time is covered by windows, each four times as long as the last. The time step
grows only where the coarser step reproduces the finer, so a fast start with a slow tail stays cheap.
"""

from collections.abc import Callable, Iterator

import numpy as np

from loopwright.design.linear.matrices import Complex, Mask, Real

Transform = Callable[[Complex], Complex]  # from points s to values [signal][cause][point]

_POINTS = 512
_GROWTH = 4
_USABLE_FRACTION = 0.75  # of a window; towards its end, e^(σt) magnifies the rounding
_DAMPING = 7.0  # σ times the window's length
_BLUR = 16.0  # the Gaussian has fallen to exp(−this) at the highest frequency
_TOLERANCE = 1e-3  # on average, of a response's largest signal


def windows(
    transform: Transform, step: float, sharp: Mask, max_points: int
) -> Iterator[tuple[Real, Real, bool]]:
    """Yield, without end, later and later times, the responses at them, and whether they are resolved.

    The `sharp` signals get a fourth-order kernel, which is more accurate but overshoots a jump by 3 %.
    """
    points = _POINTS
    times, values = _window(transform, step, points, sharp)
    size = np.abs(values).max(axis=-1)
    yield times, values, True
    while True:
        for stride in (_GROWTH, _GROWTH // 2, 1):
            count = points * _GROWTH // stride
            later, longer = _window(transform, step * stride, count, sharp)
            fine = values[..., ::stride]
            overlap = slice(fine.shape[-1] * 3 // 4, fine.shape[-1])
            gap = np.abs(longer[..., overlap] - fine[..., overlap]).mean(axis=-1)
            size = np.maximum(size, np.abs(longer).max(axis=-1))
            # No step resolves a jump, so the mean gap is used. The sharp signals show any oscillation.
            agrees = stride == 1 or bool((gap[sharp].max(0) <= _TOLERANCE * size[sharp].max(0) + 1e-9).all())
            if agrees or 2 * count > max_points:
                break
        yield later[overlap.stop :], longer[..., overlap.stop :], agrees
        step, points, values = step * stride, count, longer


def _window(transform: Transform, step: float, points: int, sharp: Mask) -> tuple[Real, Real]:
    damping = _DAMPING / (points * step)
    s = np.asarray(damping + 2j * np.pi * np.fft.rfftfreq(points, step), complex)
    spread = _BLUR * (s * step / np.pi) ** 2
    kernels = np.exp(spread) / (s * step) * np.where(sharp[:, None, None], 1 - spread, 1)
    times = np.asarray(step * np.arange(int(points * _USABLE_FRACTION)), float)
    values = np.fft.irfft(transform(s) * kernels, points)[..., : len(times)] * np.exp(damping * times)
    # What follows the window wraps round into it, damped. The last value stands for all of that.
    return times, values - values[..., -1:] * np.exp(-_DAMPING)
