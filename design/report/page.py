"""The report page: which sections an analysis, a tuning or a comparison gets, and their assembly as HTML."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.resources import files

from plotly.offline import get_plotlyjs

from loopwright.config import Plant, Refusal, Tuning
from loopwright.design.pairing.analysis import Analysis, analyze
from loopwright.design.report.comparison import compared_responses, comparison_banner, methods_section
from loopwright.design.report.frequency import frequency_section
from loopwright.design.report.integrity import manual_cases, steady_integrity
from loopwright.design.report.interaction import interaction_section, pairing_section
from loopwright.design.report.markup import Html, absent, block, bullets, joined, note, tag
from loopwright.design.report.model import elements, model_section
from loopwright.design.report.operating_points import OperatingPoint, points_section, verified_points
from loopwright.design.report.responses import responses_section
from loopwright.design.report.settings import settings_section, trade_off_block
from loopwright.design.report.verdict import Precomputed, banner, margins_section, verdict_banner
from loopwright.design.tuning.comparison import Comparison
from loopwright.design.tuning.design import Design
from loopwright.design.verification.robustness.curves import LoopCurves, loop_curves
from loopwright.design.verification.signs import wrong_signs
from loopwright.design.verification.verdict import verify
from loopwright.design.wording import scan_text
from loopwright.simulator.plot import document

_CAVEAT = "Every figure here is computed from the model, and is only as good as the model is."

Sections = dict[str, Iterable[Html]]


@dataclass(frozen=True)
class Contents:
    topic: str
    lead: Html
    method: str
    period: str
    sections: Sections


def of_analysis(analysis: Analysis) -> Contents:
    advice, text = analysis.recommendation, "This report covers the pairing only. No tuning was verified."
    lead = banner("plain" if advice.pairing else "failed", advice.summary, text, analysis.warnings)
    sections = _of_plant(analysis.plant, advice.pairing or {}, analysis)
    method = f"pairings ranked by {analysis.rule.upper()}"
    return Contents("interaction and pairing", lead, method, "none: there is no tuning", sections)


def of_tuning(
    plant: Plant, subject: Tuning | Design, period: float | None, known: Precomputed, also: Sequence[Plant]
) -> Contents:
    tuning = subject.tuning if isinstance(subject, Design) else subject
    # A design is verified again: the verdict must be for this plant and this period.
    verdict = verify(plant, tuning, period=period)
    warnings = [f"{loop}: {reason}" for loop, reason in wrong_signs(plant, tuning).items()]
    method, settings = "none: the tuning was supplied", list(settings_section(tuning))
    if isinstance(subject, Design):
        form = "PID" if any(term.kd for term in tuning.terms) else "PI"
        method, warnings = f"{subject.structure} {form} by {subject.method}", list(subject.warnings)
        settings.append(bullets(subject.notes))
        if subject.trade_off:
            settings.append(trade_off_block(subject))
    points = verified_points(OperatingPoint(plant, verdict), also, tuning)
    elsewhere = dict(list(points.items())[1:])
    stable = all(point.verdict.stable for point in points.values())
    if not stable:
        warning = tag("strong", "These settings are UNSTABLE. Do not enter them.")
        settings.insert(0, tag("p", warning, kind="bad"))
    closed = loop_curves(plant, tuning, period=period) if verdict.stable else None
    rest = _of_plant(plant, tuning.pairing, None, closed)
    if not verdict.stable:
        why = absent("closed-loop curves", "the loops are unstable, so the curves would be misleading")
        rest["Frequency"] = [why, *rest["Frequency"]]
    for name, point in elsewhere.items():
        heading = f"The model of {name}, with time in {point.plant.time_unit}"
        rest["Model"] = [*rest["Model"], block(heading, elements(point.plant, tuning.pairing.items()))]
    sections: Sections = {
        "Settings": settings,
        **({"Operating points": points_section(points, tuning)} if also else {}),
        "Margins": margins_section(plant, tuning, verdict, known),
        "Integrity": [*manual_cases(plant, tuning, verdict), *rest.pop("Integrity")],
        "Responses": responses_section(plant, tuning, verdict),
        "Frequency": rest.pop("Frequency"),
    }
    topic = "tuning" if stable and (not known.worst or known.worst.stable) else "UNSTABLE tuning"
    lead = verdict_banner(verdict, known.worst, warnings, {n: each.verdict for n, each in elsewhere.items()})
    return Contents(topic, lead, method, _period_text(period), sections | rest)


def of_comparison(plant: Plant, comparison: Comparison, period: float | None) -> Contents:
    sections: Sections = {"Methods": methods_section(plant, comparison)}
    for name, best in list(comparison.contenders.items())[:1]:
        sections["Responses"] = compared_responses(plant, comparison)
        sections[f"Settings by {name}"] = settings_section(best.design.tuning)
    sections |= _of_plant(plant, comparison.pairing, None)
    lead = comparison_banner(comparison)
    return Contents("methods compared", lead, "all that apply", _period_text(period), sections)


def _of_plant(
    plant: Plant, pairing: Mapping[str, str], analysis: Analysis | None, closed: LoopCurves | None = None
) -> Sections:
    sections: Sections
    try:
        analysis = analysis or analyze(plant)
        sections = {
            "Pairing": pairing_section(analysis, pairing),
            "Interaction": interaction_section(analysis, pairing),
        }
    except Refusal as reason:
        sections = {"Pairing": [absent("ranking", reason)], "Interaction": [absent("RGA or RNGA", reason)]}
    return sections | {
        "Integrity": [steady_integrity(plant, pairing)],
        "Frequency": frequency_section(plant, pairing, analysis, closed),
        "Model": model_section(plant, pairing.items()),
    }


def _period_text(period: float | None) -> str:
    if period:
        return f"verified {scan_text(period)}, with outputs written one scan after the read"
    return "none: verified in continuous time"


def page(name: str, contents: Contents, origins: Iterable[tuple[str, str]]) -> str:
    title = f"{name or 'Plant'}: {contents.topic}"
    made = f"Loopwright {version('loopwright')}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    facts = [("Method", contents.method), ("Period", contents.period), *origins, ("Made by", made)]
    anchors = {heading: heading.split()[0].lower() for heading in contents.sections}
    body = joined(
        [
            tag("h1", title),
            contents.lead,
            tag("dl", *(joined([tag("dt", key), tag("dd", text)]) for key, text in facts), kind="origin"),
            tag("nav", *(tag("a", heading, href=f"#{anchor}") for heading, anchor in anchors.items())),
            *(tag("section", tag("h2", h), *parts, id=anchors[h]) for h, parts in contents.sections.items()),
            note(_CAVEAT),
        ]
    )
    if 'class="chart"' in body:
        scripts = (tag("script", Html(code)) for code in (get_plotlyjs(), _asset("page.js")))
        body = joined(
            [tag("noscript", "The plots need JavaScript. The text and tables do not."), body, *scripts]
        )
    return document(title, body, _asset("page.css"))


def _asset(name: str) -> str:
    return (files("loopwright.design.report") / name).read_text(encoding="utf-8")
