"""An analysis as JSON."""

from dataclasses import asdict, replace

import numpy as np

from loopwright.design import Analysis, Coupling, Equivalent, FrequencyAnalysis
from loopwright.design.linear.matrices import Real

_MOST_LOOPS_WITH_DYNAMIC_RGA = 12


def analysis_fields(analysis: Analysis) -> dict[str, object]:
    unit, coupling = analysis.plant.unit_seconds, analysis.coupling
    measures = ("rga", "rnga", "rarta", "erga", "rfa", "erga_critical", "rfa_critical", "singular_values")
    return {
        "outputs": analysis.outputs,
        "inputs": analysis.inputs,
        "time_unit": analysis.plant.time_unit,
        "gain": gain_in_unit(analysis),
        "integrators": analysis.integrators,
        "residence_time": analysis.residence_time / unit,
        **{name: getattr(analysis, name) for name in measures},
        "condition_number": analysis.condition_number,
        "directions": [vars(direction) for direction in analysis.directions],
        "selection": analysis.selection and asdict(analysis.selection),
        "rule": analysis.rule,
        "pairing": analysis.pairing,
        "niederlinski": analysis.ranked[0].niederlinski if analysis.ranked else None,
        "ranked": [asdict(pairing) for pairing in analysis.ranked],
        "rejected": [asdict(pairing) for pairing in analysis.rejected],
        "preferred": analysis.preferred,
        "published_zeta": analysis.published_zeta and asdict(analysis.published_zeta),
        "coupling": coupling and _coupling_fields(coupling, unit),
        "recommendation": asdict(analysis.recommendation),
        "not_applicable": not_applicable(analysis),
        "warnings": analysis.warnings,
    }


def gain_in_unit(analysis: Analysis) -> Real:
    return np.asarray(analysis.gain * analysis.plant.unit_seconds**analysis.integrators)


def equivalent_in_unit(element: Equivalent, unit: float) -> Equivalent:
    return replace(
        element,
        gain=element.gain * unit**element.integrates,
        a1=element.a1 and element.a1 / unit,
        a2=element.a2 and element.a2 / unit**2,
        delay=element.delay and element.delay / unit,
    )


def not_applicable(analysis: Analysis) -> dict[str, str]:
    reasons = analysis.not_applicable | (analysis.coupling.not_applicable if analysis.coupling else {})
    ratios = {"rarta": "rnga", "rfa": "erga", "rfa_critical": "erga_critical"}
    return reasons | {ratio: reasons[source] for ratio, source in ratios.items() if source in reasons}


def _coupling_fields(coupling: Coupling, unit: float) -> dict[str, object]:
    plain = ("interaction_index", "index_from", "epsilon", "structure", "steady_mu")
    return {
        **{name: getattr(coupling, name) for name in (*plain, "dominant_rows", "dominant_columns")},
        "cross_terms": [{"pv": pv, "mv": mv} for pv, mv in coupling.cross_terms],
        "equivalents": [asdict(equivalent_in_unit(each, unit)) for each in coupling.equivalents],
        "curves": coupling.curves and _curve_fields(coupling.curves, unit),
    }


def _curve_fields(curves: FrequencyAnalysis, unit: float) -> dict[str, object]:
    plain = (
        "singular_values",
        "rga_number",
        "row_radii",
        "column_radii",
        "row_dominance",
        "column_dominance",
    )
    waves = {"centres": curves.centres, "paired_rga": np.linalg.diagonal(curves.rga)}
    if len(curves.pairing) <= _MOST_LOOPS_WITH_DYNAMIC_RGA:
        waves["rga"] = curves.rga
    return {
        "omega": curves.omega * unit,
        **{name: getattr(curves, name) for name in (*plain, "mu_limit")},
        **{name: {"real": wave.real, "imag": wave.imag} for name, wave in waves.items()},
    }
