"""Estimate the spectrum of the noise from a fit's residual.

The terms of a cosine transform of correlated noise are nearly independent, each with the spectrum as its
variance. A fit absorbs part of the noise, above all its slow part, so the residual alone underestimates it.
Restricted maximum likelihood (Patterson and Thompson, 1971) corrects for that.
"""

import numpy as np
from scipy.fft import dct

from loopwright.design.identification.fitting import Fit, orthonormal
from loopwright.design.records.record import Floats

_ITERATIONS = 30


def noise_spectrum(residual: Floats, jacobian: Floats, least: float) -> Floats:
    """The variance of each cosine term: white noise of size `least`, and low-pass noises an octave apart."""
    size = len(residual)
    edges = np.unique(np.append(np.geomspace(1, size, int(6 * np.log(size))).round().astype(int), 0))
    counts, centres = np.diff(edges), (edges[:-1] + edges[1:] - 1) / 2
    terms = dct(np.vstack([orthonormal(jacobian), residual / least]), norm="ortho")
    grams = np.array([band @ band.T for band in np.split(terms, edges[1:-1], axis=1)])
    corners = 2.0 ** np.arange(1, np.log2(size) + 3)
    shapes = 1 / (1 + (centres[:, None] / corners) ** 4)
    powers = (grams[:, -1, -1] @ shapes) / (counts @ shapes) / len(corners) + 1e-6
    for _ in range(_ITERATIONS):
        spectrum = shapes @ powers + 1
        energy, freedom = _band_residuals(grams, counts, spectrum)
        powers *= ((energy / spectrum**2) @ shapes) / ((freedom / spectrum) @ shapes)
    spectrum = shapes @ powers + 1
    # Keep the peaks of periodic disturbances, which low-pass noise cannot represent.
    peaks = energy > spectrum * (freedom + 5 * np.sqrt(2 * freedom) + 5)
    spectrum = np.where(peaks, energy / np.maximum(freedom, 1), spectrum)
    return np.repeat(spectrum * least**2, counts)


def _band_residuals(grams: Floats, counts: Floats, spectrum: Floats) -> tuple[Floats, Floats]:
    """Each band's energy and degrees of freedom after a fit weighted by that spectrum."""
    whole = np.einsum("b,bij", 1 / spectrum, grams)
    inverse = np.linalg.inv(whole[:-1, :-1])
    mix = np.append(-inverse @ whole[:-1, -1], 1.0)
    used = np.einsum("bij,ij", grams[:, :-1, :-1], inverse) / spectrum
    return np.maximum(grams @ mix @ mix, 1e-12), np.maximum(counts - used, 1e-3)


def spectrum_of(fit: Fit, jacobian: Floats | None = None) -> Floats:
    """Return a fit's noise spectrum, with a floor: a smooth residual does not prove an exact model."""
    least = max(0.15 * float(np.std(fit.residual)), 1e-4 * float(np.std(fit.data.values))) or 1e-12
    return noise_spectrum(fit.residual, fit.jacobian() if jacobian is None else jacobian, least)
