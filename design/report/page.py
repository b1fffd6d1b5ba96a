"""The contents as one page, with where they came from."""

from collections.abc import Iterable
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.resources import files

from plotly.offline import get_plotlyjs

from loopwright.design.report.contents import Contents
from loopwright.design.report.markup import Html, joined, note, tag
from loopwright.simulator.plot import document

_CAVEAT = "Every figure here is computed from the model, and is only as good as the model is."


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
        body = joined([tag("noscript", "The plots need JavaScript; all else is here."), body, *scripts])
    return document(title, body, _asset("page.css"))


def _asset(name: str) -> str:
    return (files("loopwright.design.report") / name).read_text(encoding="utf-8")
