"""Format an identification result as text, for the terminal, the report and the plant file's heading."""

import math

from loopwright.design.identification.results import Element, Estimate, Identification

Rows = list[list[str]]  # the first holds the headings


def tables(found: Identification) -> dict[str, Rows]:
    """Return the result's tables, by title."""
    unit, seconds = found.plant.time_unit, found.plant.unit_seconds
    elements = [["output", "from", "form", "gain", f"lag ({unit})", f"delay ({unit})"]]
    for output, row in found.elements.items():
        elements += [[output, source, *_cells(each, unit, seconds)] for source, each in row.items()]
    fits = [["output", "fit (%)", "fit from steady state (%)", "validation (%)"]]
    scores = (found.fit, found.fit_from_rest, found.validation_fit)
    fits += [[name, *(f"{score[name]:.1f}" for score in scores)] for name in found.fit]
    shown = {"Elements, with 95 % confidence intervals": elements}
    shown[f"Fit; validated on {found.validated_on}"] = fits
    if found.rga:
        shown["RGA, with 95 % confidence intervals"] = [
            ["", *next(iter(found.rga.values()))],
            *([output, *map(_with_interval, row.values())] for output, row in found.rga.items()),
        ]
    return shown


def verdict(found: Identification) -> str:
    if not found.pairing:
        return "No pairing can be given."
    pairs = ", ".join(f"{output} with {source}" for output, source in found.pairing.items())
    if found.pairing_certain:
        return f"The pairing is certain: {pairs}."
    return f"The pairing is NOT certain. The fit suggests {pairs}, but see the warnings."


def file_heading(found: Identification) -> str:
    """Return the comment for the top of the plant file."""
    records = ", ".join(dict.fromkeys(each.source for each in found.replays if not each.validation))
    fits = ", ".join(f"{output} {fit:.1f} %" for output, fit in found.fit.items())
    zeros = [
        f'"{source}" showed no effect on "{output}": the gain is {_plus_minus(each.gain)}.'
        for output, row in found.elements.items()
        for source, each in row.items()
        if each.form == "zero"
    ]
    lines = [f"Identified from {records}. Fit: {fits}.", verdict(found)]
    lines += [*(f"Warning: {warning}." for warning in found.warnings), *zeros]
    lines.append("Scales are how far each signal moved in the test. Uncertainties are ± at 95 % confidence.")
    return "\n".join(lines)


def _cells(element: Element, unit: str, seconds: float) -> list[str]:
    form, gain = str(element.form), _plus_minus(element.gain)
    if "integrator" in form:
        gain = f"{_plus_minus(element.gain, 1 / seconds)} per {unit}"
    if element.damping:
        form += f"\nζ {_figures(element.damping.value, 2)}"
    if element.lead:
        form += f"\nlead {_figures(element.lead.value / seconds, 3)} {unit}"
    times = (_with_interval(each, seconds, "\n") if each else "" for each in (element.lag, element.delay))
    return [form, gain, *times]


def _plus_minus(estimate: Estimate, per: float = 1.0) -> str:
    if not math.isfinite(estimate.half_width):
        return "?"
    return f"{_figures(estimate.value / per, 4)} ± {_figures(estimate.half_width / per, 2)}"


def _with_interval(estimate: Estimate, per: float = 1.0, gap: str = " ") -> str:
    value, low, high = (_figures(round(each / per, 6), 3) for each in estimate)
    return f"{value}{gap}({low} to {high})"


def _figures(value: float, count: int) -> str:
    return f"{float(f'{value:.{count}g}') + 0.0:g}"
