"""Model structure selection for one output: which elements it has, and of what form.

An element or a parameter is added only if it improves the fit significantly.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d

from loopwright.design.identification.element_forms import ElementForm, Form
from loopwright.design.identification.fitting import Fit, minimize, orthonormal, project_out, refit
from loopwright.design.identification.noise import spectrum_of
from loopwright.design.identification.regression import Model, Regression, SegmentSamples, Start
from loopwright.design.identification.segments import RecordSegment, resolution
from loopwright.design.records.record import Floats

# Thresholds of `evidence`. They exceed the usual χ² values, because the search maximises the statistic.
_EFFECT_THRESHOLD = 18.0
_PARAMETER_THRESHOLD = 10.0

_WIDE_MARGIN = 0.3  # of the cost that remains
_NEGLIGIBLE = 2e-3  # of the output's variation: a smaller difference never counts, however significant
_FIRST_POINTS, _MAX_POINTS = 2_500, 40_000
_DRIFT = 30.0  # how much stronger the slowest noise must be to be given less weight


def select_model(
    segments: Sequence[RecordSegment],
    output: str,
    sources: Sequence[int],
    integrating: bool,
    progress: Callable[[str], None],
) -> Fit:
    """Return the simplest model of one output that is consistent with the data."""
    progress("fitting lags and dead times")
    plain = _rescanned(_initial_fit(segments, output, sources))
    fit = _with_forms(_simplest_start(plain), progress)
    if (reweighted := _drift_weighted(fit)) is not fit:
        progress("allowing for drift")
        fit = _rescanned(refit(reweighted.data, plain.model))
        fit = _with_forms(_simplest_start(_drift_weighted(fit)), progress)
    if not integrating:
        fit = _with_trend(fit, plain, progress)
    progress("removing insignificant effects")
    fit = _simplest_start(_pruned(_with_integrators(fit, integrating)))
    settles = not any(shape.integrates for shape in fit.model.shapes.values())
    if fit.model.start == "moving" and settles and _began_at_rest(fit):
        at_rest = replace(plain.model, start="at rest", trend=fit.model.trend)
        resting = _pruned(_with_forms(_rescanned(refit(fit.data, at_rest)), progress))
        fit = resting if resting.cost < 2 * fit.cost else fit
    return refit(fit.data, fit.model)


def is_better(rich: Fit, simple: Fit, needed: float) -> bool:
    """Whether `rich` fits significantly better than `simple`, or better by a wide margin.

    The margin is needed because model error looks like slow noise, which lowers the significance.
    """
    difference = simple.residual - rich.residual
    if np.std(difference) <= _NEGLIGIBLE * np.std(rich.data.values):
        return False
    saved = (simple.cost - rich.cost) / _local_noise_ratio(rich.residual, difference)
    return saved > _WIDE_MARGIN * rich.cost or evidence(simple, rich) > needed


def evidence(simple: Fit, rich: Fit) -> float:
    """Return the fall in cost, over the noise power at the frequencies where the two responses differ.

    With white noise this is the likelihood-ratio statistic. Slow noise discounts a slow difference.
    """
    difference = simple.residual - rich.residual
    if simple.cost <= rich.cost:
        return 0.0
    squares = 1.0 if rich.data.weights is None else rich.data.weights**2
    energy = squares * dct(difference, norm="ortho") ** 2
    power = energy @ (squares * spectrum_of(rich)) / energy.sum()
    return float((simple.cost - rich.cost) / (power * _local_noise_ratio(rich.residual, difference)))


def _local_noise_ratio(residual: Floats, difference: Floats) -> float:
    """Below 1 if the responses differ only where the residual is far smaller than elsewhere.

    A large move that no linear model follows must not hide a small, clean effect at another time.
    """
    nearby = uniform_filter1d(residual**2, len(residual) // 8 + 1)
    return float(np.clip(3 * np.average(nearby, weights=difference**2) / (nearby.mean() or 1.0), 0.01, 1.0))


def share(fit: Fit, source: int) -> float:
    """Return the size of a source's effect relative to the output's variation."""
    return float(np.std(fit.effect(source)) / (np.std(fit.data.values) or 1.0))


def strongest(fit: Fit) -> ElementForm:
    return fit.model.shapes[_strongest_first(fit)[0]]


def _initial_fit(segments: Sequence[RecordSegment], output: str, sources: Sequence[int]) -> Fit:
    """A first-order fit, to samples averaged as far as the fastest strong element allows."""
    rows = sum(len(segment.outputs[output].time) for segment in segments)
    shortest = min(len(segment.outputs[output].time) for segment in segments)
    block, finest = (max(1, min(-(-rows // most), shortest // 20)) for most in (_FIRST_POINTS, _MAX_POINTS))
    while True:
        data = Regression([SegmentSamples.of(segment, output, block) for segment in segments])
        fit = _first_order(data, sources)
        strong = 0.2 * max(share(fit, n) for n in sources)
        fastest = min(shape.lag for n, shape in fit.model.shapes.items() if share(fit, n) >= strong)
        if block == finest or fastest >= 5 * data.interval:
            return fit
        block = max(finest, int(block * fastest / (8 * data.interval)))


def _first_order(data: Regression, sources: Sequence[int]) -> Fit:
    """Fit first-order elements. Each is first found alone, with a bank of lags in place of the others."""
    model = Model({}, "moving")
    lags = np.geomspace(2 * data.interval, data.duration / 2, 5)
    spread = [ElementForm("first order", 0.0, lag) for lag in lags]
    proxies = {n: np.vstack([data.forced(n, shape, "at rest") for shape in spread]) for n in sources}
    common = [data.levels(model), *map(data.unforced, spread[1:])]
    for source in sources:
        rest = np.vstack([*common, *(columns for n, columns in proxies.items() if n != source)])
        model = model.with_element(source, _scan(data, source, "at rest", orthonormal(data.weighted(rest))))
    return refit(data, model)


def _scan(
    data: Regression, source: int, start: Start, rest: Floats, form: Form = "first order"
) -> ElementForm:
    """The best shape on a grid, since dead times have many local minima."""
    target, ratio = project_out(data.weighted(data.values), rest), 0.2 * (form == "lead")
    delays = [0.0, *np.geomspace(data.interval, data.duration / 4, 11 if ratio else 27).tolist()]
    found = []
    for lag in np.geomspace(data.interval, data.duration, 9).tolist():
        whole = data.weighted(data.forced(source, ElementForm(form, 0.0, lag, ratio), start, delays))
        # [delay][term][sample]
        columns = project_out(whole, rest).reshape(-1, len(delays), len(target)).swapaxes(0, 1)
        ridge = np.eye(columns.shape[1]) * (1e-10 * (whole**2).sum() + 1e-200)
        pulls = (columns @ target)[..., None]
        scores = (pulls * np.linalg.solve(columns @ columns.swapaxes(1, 2) + ridge, pulls)).sum(axis=(1, 2))
        found.append((scores.max(), delays[scores.argmax()], lag))
    _, delay, lag = max(found)
    return ElementForm(form, delay, lag, ratio)


def _basis_of_others(fit: Fit, source: int) -> Floats:
    """Return a basis for what small changes in the other elements could explain."""
    return orthonormal(fit.data.weighted(fit.jacobian(but=source)))


def _rescanned(fit: Fit) -> Fit:
    for source in fit.model.shapes:
        shape = _scan(fit.data, source, fit.model.start, _basis_of_others(fit, source))
        trial = _best_of(fit, source, [shape], gain=1e-3)
        fit = trial if trial and trial.cost < fit.cost else fit
    return fit


def _best_of(fit: Fit, source: int, shapes: Sequence[ElementForm], gain: float) -> Fit | None:
    """Refit from the best of some shapes for one element, if it promises to save that share of the cost."""
    rest = _basis_of_others(fit, source)
    if shapes[0].integrates:  # it may bring a slope with it
        levels = fit.data.levels(fit.model.with_element(source, shapes[0]))
        rest = orthonormal(np.vstack([rest, fit.data.weighted(levels)]))
    trials = [
        minimize(fit.data, fit.model.with_element(source, shape), [source], rest, 15) for shape in shapes
    ]
    model, cost = min(trials, key=lambda trial: trial[1])
    return refit(fit.data, model, 20) if cost < fit.cost * (1 - gain) else None


def _drift_weighted(fit: Fit) -> Fit:
    """Give less weight to frequencies below the process's bandwidth, if the noise is far stronger there.

    Higher frequencies never get more weight, because a simple model is least accurate there.
    """
    data, spectrum = fit.data, spectrum_of(fit)
    fastest = min(shape.delay + shape.lag for shape in fit.model.shapes.values()) + data.interval
    own = int(np.clip(len(spectrum) * data.interval / (np.pi * fastest), 16, max(16, len(spectrum) // 20)))
    level = spectrum[min(own, len(spectrum) // 2)]
    # A drift grows on towards the lowest frequency, where a model's own error levels off.
    drifts = spectrum[1] > max(_DRIFT * level, 5 * spectrum[8])
    if not drifts or np.std(fit.residual) < 0.04 * np.std(data.values):
        return fit if data.weights is None else refit(replace(data, weights=None), fit.model)
    return refit(replace(data, weights=np.sqrt(level / np.maximum(spectrum, level))), fit.model)


def _with_trend(fit: Fit, plain: Fit, progress: Callable[[str], None]) -> Fit:
    """Add a linear trend where a steady drift was mistaken for slow noise, or for a very slow lag."""
    if fit.data.weights is not None and not _outlasts_record(fit):
        trial = refit(replace(fit.data, weights=None), replace(fit.model, trend=True))
        steady = np.std(trial.residual) < 0.3 * np.std(fit.residual) and _drift_weighted(trial) is trial
        return _with_forms(trial, progress) if steady else fit
    if not _outlasts_record(fit):
        return fit
    progress("allowing for a steady drift")
    trial = _rescanned(refit(fit.data, replace(plain.model, start="at rest", trend=True)))
    trial = _pruned(_with_forms(_simplest_start(trial), progress))
    adequate = trial.cost < 1.1 * fit.cost and not is_better(fit, trial, _PARAMETER_THRESHOLD)
    return trial if adequate and trial.model.shapes and not _outlasts_record(trial) else fit


def _outlasts_record(fit: Fit) -> bool:
    return any(shape.settling > fit.data.duration / 2 for shape in fit.model.shapes.values())


def _simplest_start(fit: Fit) -> Fit:
    """Assume a known initial state, unless fitting the initial state is significantly better."""
    moving = fit if fit.model.start == "moving" else refit(fit.data, replace(fit.model, start="moving"))
    unknowns = len(moving.columns) - len(Fit(fit.data, replace(fit.model, start="at rest")).columns)
    starts: tuple[Start, ...] = ("at rest", "switched on")
    for start in starts:
        known = refit(fit.data, replace(fit.model, start=start), 20)
        if not is_better(moving, known, _PARAMETER_THRESHOLD + 2 * unknowns):
            return known
    return moving


def _began_at_rest(moving: Fit) -> bool:
    """Whether the output was steady before the first move. A fitted initial state then hides an error."""
    ends = np.cumsum([len(segment.time) for segment in moving.data.segments])[:-1]
    for segment, residual in zip(moving.data.segments, np.split(moving.residual, ends), strict=True):
        early = segment.time <= segment.step * np.argmax(np.abs(segment.moves).any(axis=0))
        least = resolution(segment.values) or np.inf
        if early.sum() < 10 or np.std(residual[early]) <= max(2 * np.std(segment.values[early]), least):
            return False
    return True


def _with_integrators(fit: Fit, integrating: bool) -> Fit:
    """An output integrates if its strongest element shows no sign of settling. Only then may the others."""
    order = _strongest_first(fit)
    if not integrating and fit.model.shapes[order[0]].lag < fit.data.duration / 4:
        return fit
    trial = refit(fit.data, replace(fit.model, start="moving"), 10)
    for source in order:
        shape = trial.model.shapes[source]
        ramps = [ElementForm("integrator", shape.delay + lag) for lag in {0.0, shape.ratio * shape.lag}]
        ramp = _best_of(trial, source, ramps, -np.inf)
        ramp = _with_richer_form(ramp or trial, source)
        if (integrating and source == order[0]) or not is_better(trial, ramp, _PARAMETER_THRESHOLD):
            fit = trial = ramp
        elif source == order[0]:
            break
    return fit


def _richer_forms(fit: Fit, source: int) -> Iterator[list[ElementForm]]:
    """Yield the starting points of the search for each richer form, the simplest first."""
    shape, interval = fit.model.shapes[source], fit.data.interval
    delay, lag = shape.delay, shape.lag
    if shape.form == "integrator":
        yield [ElementForm("lagged integrator", delay / 2, delay / 2 + interval)]
    if shape.form == "first order":
        yield [ElementForm("second order", 0.6 * delay, lag + 0.4 * delay, 0.15)]
    if shape.form in ("first order", "second order"):
        with_tail = ElementForm("lead", delay, 5 * (lag + interval), 0.03)
        yield [with_tail, _scan(fit.data, source, fit.model.start, _basis_of_others(fit, source), "lead")]


def _with_forms(fit: Fit, progress: Callable[[str], None]) -> Fit:
    """Try richer forms for every element, in two passes, since one element's error can hide another's."""
    for _ in range(2):
        before = fit
        for source in _strongest_first(fit):
            progress(f"choosing the form of element {source + 1}")
            fit = _with_richer_form(fit, source)
        if fit is before:
            break
    return fit


def _strongest_first(fit: Fit) -> list[int]:
    return sorted(fit.model.shapes, key=lambda n: -share(fit, n))


def _with_richer_form(fit: Fit, source: int) -> Fit:
    for shapes in _richer_forms(fit, source):
        now = fit.model.shapes[source]
        needed = _PARAMETER_THRESHOLD * (len(shapes[0].free) + shapes[0].terms - len(now.free) - now.terms)
        needed += 2 * len(fit.data.segments) * (fit.model.start == "moving")
        trial = _best_of(fit, source, shapes, gain=max(needed / len(fit.residual), 2e-3))
        if trial is None:
            continue
        # A new tail that outlasts the record is as likely a drift, however much of the cost it saves.
        outlasts = trial.model.shapes[source].settling > max(fit.data.duration / 2, 2 * now.settling)
        if is_better(trial, fit, needed) and (not outlasts or evidence(fit, trial) > 2 * needed):
            fit = trial
    return fit


def _pruned(fit: Fit) -> Fit:
    """Drop, weakest first, each element, lead and steady-state gain that noise could explain."""
    for source in reversed(_strongest_first(fit)):
        shape = fit.model.shapes[source]
        trial = refit(fit.data, fit.model.without(source), 10)
        if not is_better(fit, trial, _EFFECT_THRESHOLD):
            fit = trial
        elif shape.form == "lead":
            gain, lead = np.abs(fit.coefficients[source][:2])
            if min(gain, lead) < 0.1 * max(gain, lead):
                simpler = replace(shape, form="transient" if gain < lead else "second order")
                trial = refit(fit.data, fit.model.with_element(source, simpler), 10)
                fit = fit if is_better(fit, trial, 4.0) else trial
    return fit
