"""The preview of a retune: the verdict on the new tuning, and the step responses before and after."""

from typing import Any

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning, Unit, format_duration
from loopwright.design.verification.preflight import verify_unit, warnings_of
from loopwright.design.verification.verdict import Verdict
from loopwright.simulator.offline.forecast import Response, forecast
from loopwright.simulator.offline.steps import Step

Json = dict[str, Any]

MOST_STEPS, MOST_TRACES, MOST_POINTS = 4, 6, 400

_STEP = 0.02  # of the pv's range


def preview(unit: Unit, tuning: Tuning) -> Json:
    """Return the preview as JSON data. Raises the InputError that a retune would, and reports its Refusal."""
    proposed = unit.retuned(tuning)
    (verdict, refusal), (current, _) = _verified(proposed), _verified(unit)
    warnings = [] if refusal else [*warnings_of(verdict), *filter(None, [unit.unverified])]
    stable = {
        which: each.tuning
        for which, each, found in (("current", unit, current), ("proposed", proposed, verdict))
        if found and found.stable and not refusal
    }
    changed = _loops_to_step(unit.tuning, proposed.tuning)
    if len(changed) > MOST_STEPS and stable:
        warnings.append(f"the gains of {len(changed)} loops change; the preview shows the first {MOST_STEPS}")
    if set(unit.tuning.feedforward_terms) != set(tuning.feedforward_terms):
        warnings.append("the feed-forward changes, but the previewed set-point steps cannot show that")
    responses = None
    if unit.plant and stable and changed:
        try:
            responses = _responses(unit, unit.plant, stable, changed[:MOST_STEPS], warnings)
        except (InputError, Refusal) as error:
            warnings.append(f"no response can be predicted: {error}")
    return {
        "acceptable": refusal is None,
        "refusal": refusal,
        "warnings": warnings,
        "current": _figures(current),
        "proposed": _figures(verdict),
        "responses": responses,
    }


def _verified(unit: Unit) -> tuple[Verdict | None, str | None]:
    try:
        return verify_unit(unit)
    except Refusal as error:
        return None, str(error)


def _figures(verdict: Verdict | None) -> Json | None:
    if verdict is None:
        return None
    peaks = {"ms": verdict.ms, "mt": verdict.mt}
    finite = {
        key: float(peak) if peak is not None and np.isfinite(peak) else None for key, peak in peaks.items()
    }
    return {"stable": bool(verdict.stable), "integrity": bool(verdict.integrity), **finite}


def _loops_to_step(old: Tuning, new: Tuning) -> list[str]:
    """Return the loops whose gains change. A cascade is stepped at its outermost set point."""
    changed = {term.pv for term in set(old.terms) ^ set(new.terms)}
    outer = {gains.mv: gains.pv for gains in new.loops if gains.cascade}
    while inner := changed & outer.keys():
        changed = changed - inner | {outer[name] for name in inner}
    return [name for name in new.pairing if name in changed]


def _responses(
    unit: Unit, plant: Plant, tunings: dict[str, Tuning], stepped: list[str], warnings: list[str]
) -> Json:
    names = list(unit.loops)
    spans = np.array([_span(unit, plant, name) for name in names])
    sizes = np.maximum(_STEP * spans, [10 * loop.deadband for loop in unit.loops.values()])
    steps = [Step(name, float(f"{sizes[names.index(name)]:.2g}")) for name in stepped]
    found = forecast(plant, list(tunings.values()), steps, unit.site.period, unit.loops)
    if not found.settled:
        warnings.append(
            f"the responses have not settled when the preview ends, at {format_duration(found.time[-1])}"
        )
    rows = np.unique(np.linspace(0, found.shown - 1, MOST_POINTS).round().astype(int))

    def describe(step: Step, responses: list[Response]) -> Json:
        own = names.index(step.signal)
        moved = np.max([np.abs(each.pv).max(axis=0) for each in responses], axis=0) / spans
        others = [n for n in np.argsort(-moved, kind="stable").tolist() if n != own and moved[n]]
        shown = {names[n]: n for n in [own, *others][:MOST_TRACES]}
        traces = {
            which: {
                "pv": {name: each.pv[rows, n].tolist() for name, n in shown.items()},
                "output": {name: each.output[rows, n].tolist() for name, n in shown.items()},
                **_measures(found.time, each.pv[:, own], each.output[:, own], step.size, plant),
            }
            for which, each in zip(tunings, responses, strict=True)
        }
        return {"loop": step.signal, "size": step.size, "current": None, "proposed": None, **traces}

    return {
        "time": found.time[rows].tolist(),
        "period": float(found.period),
        "time_unit": plant.time_unit,
        "steps": list(map(describe, steps, found.responses)),
    }


def _span(unit: Unit, plant: Plant, pv: str) -> float:
    low, high = unit.site.tags[pv].range or (0.0, 0.0)
    return high - low or plant.outputs[pv].effective_scale


def _measures(time: Any, pv: Any, output: Any, size: float, plant: Plant) -> Json:
    """Score the stepped loop's response, at full resolution."""
    error = np.abs(size - pv)
    outside = np.flatnonzero(error > 0.05 * size)[-1]
    return {
        "iae": float(np.trapezoid(error, time) / plant.unit_seconds),
        "overshoot": float(max(pv.max() / size - 1, 0.0)),
        "settling_time": float(time[outside + 1]) if outside + 1 < len(time) else None,
        "largest_move": float(np.abs(output).max()),
    }
