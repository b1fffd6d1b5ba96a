"""``identify``: split the records, fit each output, estimate the uncertainty, validate, and warn."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from loopwright.config import InputError, Refusal, Site, format_duration
from loopwright.config.errors import suggest
from loopwright.design.identification import diagnostics
from loopwright.design.identification.certainty import certainty
from loopwright.design.identification.excitation import quoted, require_independent
from loopwright.design.identification.fitting import Fit
from loopwright.design.identification.intervals import parameter_covariance, rounding
from loopwright.design.identification.plant_file import best_time_unit, build_plant, signal_tables
from loopwright.design.identification.results import Identification, Replay
from loopwright.design.identification.segments import RecordSegment, spikes, split_record
from loopwright.design.identification.selection import select_model
from loopwright.design.identification.validation import held_out, score, simulate
from loopwright.design.records import Record
from loopwright.design.records.units import in_common_units

MAX_SIGNALS = 12  # outputs, and inputs with disturbances
MAX_SEGMENTS = 30


_STARTS = {
    "switched on": "was fitted as if every input had been zero before the first row",
    "moving": "did not start at steady state, or drifted at first; its initial state was fitted too",
}


def identify(
    records: Record | Sequence[Record],
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    disturbances: Sequence[str] = (),
    integrating: Sequence[str] = (),
    start: str | None = None,
    end: str | None = None,
    validate: Sequence[Record] = (),
    site: Site | None = None,
    name: str = "",
    progress: Callable[[str], None] | None = None,
) -> Identification:
    """Fit a plant model to recorded tests, and report how far it can be trusted.

    Parameters
    ----------
    records
        One record or several, as from ``read_record``. Each is a separate experiment, with its own levels.
    inputs
        The names of the signals that were moved. With the disturbances, there may be at most 12.
    outputs
        The names of the signals that responded, at most 12.
    disturbances
        The names of other measured signals that affect the outputs.
    integrating
        The names of outputs that are known not to settle, such as levels.
    start, end
        Use only this time window of each of ``records``. Give a duration from the first sample, such as
        ``"10min"``, or a date and time.
    validate
        Records to validate the model on. By default, a quarter of the data is held out from a second fit.
    site
        A site whose tags give the units and ranges of the signals of the same names.
    name
        The name of the fitted plant.
    progress
        A function that is called with a short description of each stage of the work.

    Returns
    -------
    Identification
        The plant, its confidence intervals, the fits and the pairing. Read its ``warnings`` before using it.

    Raises
    ------
    InputError
        If a name is missing or repeated, or a record has too few samples or too many gaps.
    Refusal
        If no input moved, the inputs always moved together, or no input had a measurable effect.

    Examples
    --------

    >>> from loopwright.design.records import Series
    >>> time = np.arange(600.0)
    >>> level = 2 * (1 - np.exp(-np.maximum(time - 107.5, 0) / 40))
    >>> test = Record("test", {"u": Series(time, 1.0 * (time >= 100)), "y": Series(time, level)})
    >>> element = identify(test, ["u"], ["y"]).elements["y"]["u"]
    >>> [round(each.value, 1) for each in (element.gain, element.lag, element.delay)]
    [2.0, 40.0, 7.5]
    """
    records, sources = [records] if isinstance(records, Record) else records, [*inputs, *disturbances]
    progress = progress or (lambda _: None)
    _check_names(inputs, outputs, disturbances, integrating, site)
    converted, unit_warnings = in_common_units([*records, *validate], site)
    records, validate = converted[: len(records)], converted[len(records) :]
    segments = [each for record in records for each in split_record(record, sources, outputs, start, end)]
    unseen = [each for record in validate for each in split_record(record, sources, outputs, None, None)]
    if not 1 <= len(segments) <= MAX_SEGMENTS:
        advice = "give fewer records, or use --from and --until" if segments else "give a record"
        raise InputError(
            f"the data have {len(segments)} stretches without a gap, "
            f"and a fit takes 1 to {MAX_SEGMENTS}; {advice}"
        )
    moved = [n for n in range(len(sources)) if any(each.observed_time(n) for each in segments)]
    if not moved or moved[0] >= len(inputs):
        raise Refusal(f"{quoted(inputs)} never moved, so there is nothing to fit; record a `steptest`")
    require_independent(segments, sources, moved)

    fits = {
        output: select_model(segments, output, moved, output in integrating, _prefixed(output, progress))
        for output in outputs
    }
    feedback = list(diagnostics.closed_loops(segments, inputs))
    if not any(fit.model.shapes for fit in fits.values()):
        no_effect = "no input had an effect larger than the noise; make larger moves and hold them for longer"
        raise Refusal("; ".join([no_effect, *feedback]))
    covariances = {y: parameter_covariance(fit, moved, rounding(segments, y)) for y, fit in fits.items()}
    elements = {y: {name: covariances[y].element(n) for n, name in enumerate(sources)} for y in outputs}
    signals = signal_tables(segments, fits, sources, site)
    in_seconds = build_plant(name, signals, elements, inputs, disturbances, "s")
    pairing = certainty(in_seconds, covariances, progress)

    progress("validating")
    seen, checked = _replays(segments, fits, sources, False), _replays(unseen, fits, sources, True)
    fit = _scores(segments, seen)
    validation = _scores(unseen, checked) if unseen else {y: held_out(fits[y], len(moved)) for y in outputs}
    idle = [source for n, source in enumerate(sources) if n not in moved]
    serious = [
        *unit_warnings,
        *diagnostics.never_moved([source for source in idle if source in inputs]),
        *feedback,
        *diagnostics.correlated_inputs(segments, fits, sources, moved),
        *diagnostics.single_moves(segments, fits, inputs),
        *diagnostics.too_short(segments, fits, sources),
        *diagnostics.unconfirmed_integrators(fits, integrating),
        *diagnostics.poor_fits(fits, fit, validation),
        *filter(None, [pairing.warning]),
    ]
    minor = [
        *diagnostics.never_moved([source for source in idle if source not in inputs]),
        *diagnostics.transient_only(fits),
        *diagnostics.steady_drifts(fits),
        *diagnostics.poor_logging(records, segments, inputs),
    ]
    read = [f"{record.source}: {note}" for record in (*records, *validate) for note in record.notes]
    return Identification(
        build_plant(name, signals, elements, inputs, disturbances, best_time_unit(elements)),
        elements,
        fit,
        {y: score(segments, y, [simulate(fits[y], each, y, "at rest") for each in segments]) for y in fits},
        validation,
        validated_on=", ".join(record.source for record in validate) or "a quarter of the data, held out",
        rga=pairing.rga,
        pairing=pairing.pairing,
        pairing_support=pairing.support,
        pairing_certain=not serious,
        warnings=(*serious, *minor, *diagnostics.imprecise_elements(elements, fits)),
        notes=(*read, *_notes(segments, fits)),
        replays=(*seen, *checked),
    )


def _check_names(
    inputs: Sequence[str],
    outputs: Sequence[str],
    disturbances: Sequence[str],
    integrating: Sequence[str],
    site: Site | None,
) -> None:
    if not inputs or not outputs:
        raise InputError("name at least one input and one output")
    if max(len(inputs) + len(disturbances), len(outputs)) > MAX_SIGNALS:
        raise InputError(f"the limit is {MAX_SIGNALS} outputs, and {MAX_SIGNALS} inputs plus disturbances")
    for name, count in Counter([*inputs, *outputs, *disturbances]).items():
        if count > 1:
            raise InputError(f'"{name}" is named twice; list it as only one of input, output or disturbance')
        if site and name not in site.tags:
            raise InputError(f'the site has no tag "{name}"; {suggest(name, site.tags)}')
    for name in integrating:
        if name not in outputs:
            raise InputError(f'the integrating signal "{name}" is not an output; {suggest(name, outputs)}')


def _prefixed(output: str, progress: Callable[[str], None]) -> Callable[[str], None]:
    return lambda state: progress(f"{output}, {state}")


def _replays(
    segments: Sequence[RecordSegment], fits: Mapping[str, Fit], sources: Sequence[str], validation: bool
) -> list[Replay]:
    replays = []
    for segment in segments:
        held, outputs = {}, {}
        for name, series in zip(sources, segment.sources, strict=True):
            time = np.append(series.time, segment.duration) + segment.begins
            held[name] = time, np.append(series.values, series.values[-1])
        for name, series in segment.outputs.items():
            start = "moving" if validation else fits[name].model.start
            simulated = simulate(fits[name], segment, name, start)
            outputs[name] = series.time + segment.begins, series.values, simulated
        replays.append(Replay(segment.source, validation, held, outputs))
    return replays


def _scores(segments: Sequence[RecordSegment], replays: Sequence[Replay]) -> dict[str, float]:
    return {y: score(segments, y, [each.outputs[y][2] for each in replays]) for y in replays[0].outputs}


def _notes(segments: Sequence[RecordSegment], fits: Mapping[str, Fit]) -> Iterator[str]:
    for source, count in Counter(segment.source for segment in segments).items():
        if count > 1:
            yield f"{source}: fitted as {count} separate segments, because of gaps or bad input values"
    for output, fit in fits.items():
        samples = [segment.outputs[output].values for segment in segments]
        if dropped := sum(int(spikes(values).sum()) for values in samples):
            yield f'"{output}": ignored {dropped} spike{"s" * (dropped > 1)}'
        if len(fit.data.values) < sum(map(len, samples)) - dropped:
            yield f'"{output}": was averaged over {format_duration(fit.data.interval)} intervals for the fit'
        if fit.model.start in _STARTS:
            yield f'"{output}": {_STARTS[fit.model.start]}'
        if fit.data.weights is not None:
            yield f'"{output}": drifts, which lowers its fit; its slowest changes were given less weight'
