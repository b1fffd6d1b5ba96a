"""`settings_sheet`: converts a tuning to a settings sheet, and verifies what single-loop blocks would run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import get_args

from loopwright.config import InputError, Loop, Plant, Site, Tuning
from loopwright.config.durations import SECONDS_IN, TimeUnit
from loopwright.config.errors import suggest
from loopwright.design.export.blocks import loop_settings
from loopwright.design.export.pid_forms import EQUATIONS, IGNORES_FILTER, Form
from loopwright.design.export.sheet import BlockSettings, LoopSettings, Lost, Sheet
from loopwright.design.export.spans import Span, Units, find_spans
from loopwright.design.export.verification import textbook_series_is_unstable, verify_single_loops
from loopwright.design.verification.verdict import check_period
from loopwright.design.wording import listed

_UNSTABLE_SERIES = f"{IGNORES_FILTER}, and is unstable here; use series-exact"


def settings_sheet(
    tuning: Tuning,
    plant: Plant | None = None,
    site: Site | None = None,
    *,
    forms: Sequence[Form] = tuple(EQUATIONS),
    units: Units | None = None,
    band: bool = False,
    time_unit: TimeUnit | None = None,
    repeats: bool = False,
    spans: Mapping[str, tuple[float, float]] | None = None,
    period: float | None = None,
) -> Sheet:
    """Convert a tuning to settings for single-loop PID blocks.

    Read the sheet's ``warnings`` before entering any number.

    Parameters
    ----------
    tuning
        The tuning to convert.
    plant
        The model. If it is given, the exported loops are verified on it.
    site
        The site, for its spans, raw counts, pv filters and scan period.
    forms
        The PID forms to give: any of "parallel", "ideal", "series" and "series-exact".
    units
        The units of the gains: "engineering", "percent" (of span) or "raw" (counts). The default is
        "engineering", or "percent" with ``band``.
    band
        Whether tables show the proportional band in place of the gain.
    time_unit
        The unit of all times in the sheet. The default is the tuning's.
    repeats
        Whether tables show repeats per minute in place of the integral time.
    spans
        The low and high ends of signals' ranges, in engineering units, by name. These override the site's,
        which override the plant's.
    period
        The scan period to verify at, in seconds. The default is the site's, or else continuous time.

    Returns
    -------
    Sheet
        The settings of each loop in each form, with the verdict and warnings.

    Raises
    ------
    InputError
        If a choice is unknown, the files do not fit each other, or a span that is needed is missing.

    Examples
    --------
    >>> loops = [dict(pv="level", mv="drain", kp=-2.4, ki=-0.2, kd=-4.0)]
    >>> level = settings_sheet(Tuning(format=1, time_unit="s", loops=loops)).loops["level"]
    >>> level.action, level.action_in_words
    ('direct', 'when "level" rises, the block raises "drain"')
    >>> series = level.forms["series"]
    >>> round(series.gain, 3), round(series.ti, 3), round(series.td, 3)
    (2.0, 10.0, 2.0)
    """
    units, time_unit = units or ("percent" if band else "engineering"), time_unit or tuning.time_unit
    _check_choices(forms, units, time_unit)
    check_period(period)
    if band and units != "percent":
        raise InputError("a proportional band is a percentage of span, so the units must be percent")
    if plant:
        tuning.check_against(plant)
    known = find_spans([*tuning.pairing, *tuning.pairing.values()], spans or {}, site, plant)
    _require_scales(known, units, site)

    loops, seconds = {}, SECONDS_IN[time_unit]
    for gains, term in zip(tuning.loops, tuning.terms, strict=False):
        pv, mv = known[term.pv], known[term.mv]
        loop = loop_settings(term, pv, mv, forms, units, seconds, cascade=gains.cascade, has_site=bool(site))
        if site and term.pv in site.loops:
            loop = replace(loop, remarks=(*loop.remarks, *_site_remarks(site.loops[term.pv], pv, mv)))
        loops[term.pv] = loop

    verdict, notes, warnings = None, list[str](), ["no plant was given, so stability is not verified"]
    if plant:
        period = period or (site.period if site else None)
        filters = {name: site.loops[name].filter for name in loops if site and name in site.loops}
        verdict, notes, warnings = verify_single_loops(plant, tuning, period, filters)
        inexact = [loop for loop in loops.values() if "series" in forms and loop.forms["series"].mismatch]
        stable = verdict is not None and verdict.stable
        if stable and inexact and textbook_series_is_unstable(plant, tuning, period, filters):
            for loop in inexact:
                loop.forms["series"] = BlockSettings(impossible=_UNSTABLE_SERIES)
    lost, equations = tuple(_lost(tuning)), {form: EQUATIONS[form] for form in forms}
    warnings = [*_loss_warnings(lost), *_form_warnings(loops, forms), *warnings]
    if lost:
        notes.append(f"the lost terms are listed in engineering units, with time in {tuning.time_unit}")
    return Sheet(units, time_unit, band, repeats, equations, loops, lost, verdict, (*notes,), (*warnings,))


def _check_choices(forms: Sequence[str], units: str, time_unit: str) -> None:
    chosen = [*(("form", form, Form) for form in forms), ("unit", units, Units)]
    for what, word, choices in [*chosen, ("time unit", time_unit, TimeUnit)]:
        if word not in get_args(choices):
            raise InputError(f'there is no {what} "{word}"; {suggest(word, get_args(choices))}')
    if not forms:
        raise InputError("give at least one form")


def _require_scales(spans: Mapping[str, Span], units: Units, site: Site | None) -> None:
    if units == "percent" and (unknown := [f'"{name}"' for name, span in spans.items() if not span.range]):
        raise InputError(
            f"percent of span needs the range of {listed(unknown)}; "
            "give it in a site file, in the plant, or as --span NAME=LOW:HIGH"
        )
    if site and (untagged := [f'"{name}"' for name in spans if name not in site.tags]):
        raise InputError(f"the site has no tag for {listed(untagged)}")
    if units == "raw" and not site:
        raise InputError("raw units need a site file, whose tags give the counts")


def _site_remarks(loop: Loop, pv: Span, mv: Span) -> Iterator[str]:
    """What the site file adds to the law, which the PLC must have too to behave alike."""
    amounts = {
        "a pv filter of": (loop.filter, "s"),
        "a deadband of": (loop.deadband, pv.unit),
        "a set-point ramp of": (loop.setpoint_rate, f"{pv.unit} a second"),
        "an output rate limit of": (loop.rate, f"{mv.unit} a second"),
    }
    parts = [f"{what} {amount:.6g} {unit.strip()}" for what, (amount, unit) in amounts.items() if amount]
    if loop.limits:
        parts.append(f"output limits of {loop.limits[0]:.6g} to {loop.limits[1]:.6g} {mv.unit}")
    if parts:
        yield "also set these from the site file, in engineering units: " + ", ".join(
            part.strip() for part in parts
        )


def _lost(tuning: Tuning) -> Iterator[Lost]:
    names = {"pv", "mv", "disturbance"}
    for cross in tuning.cross:
        yield Lost("cross term", cross.pv, cross.mv, cross.model_dump(exclude=names, exclude_defaults=True))
    for entry in tuning.feedforward:
        settings = entry.model_dump(exclude=names, exclude_defaults=True)
        yield Lost("feed-forward", entry.disturbance, entry.mv, settings)


def _loss_warnings(lost: Sequence[Lost]) -> Iterator[str]:
    for kind, subject in (("cross term", "cross terms are"), ("feed-forward", "feed-forward is")):
        if paths := [f"{each.source}→{each.mv}" for each in lost if each.kind == kind]:
            yield f"{subject} lost in single-loop blocks: {listed(paths)}"


def _form_warnings(loops: Mapping[str, LoopSettings], forms: Sequence[Form]) -> Iterator[str]:
    for form in dict.fromkeys(forms):
        if names := [f'"{name}"' for name, loop in loops.items() if loop.forms[form].impossible]:
            yield f"the {form} form cannot express {listed(names)}"
