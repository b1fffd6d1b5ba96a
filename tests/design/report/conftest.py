import json
from html.parser import HTMLParser

import pytest
from plotly.offline import get_plotlyjs

from loopwright.design import save_report

PLOTLY = get_plotlyjs()


class Page(HTMLParser):
    """A report, read back: its text, its tables' rows by section, and its figures by name."""

    def __init__(self, path):
        super().__init__()
        self.source = path.read_text(encoding="utf-8")
        self.text, self.rows, self.charts, self.elements = "", {}, {}, []
        self._section = self._chart = self._raw = self._row = None
        self.feed(self.source.replace(PLOTLY, ""))  # megabytes that say nothing of ours

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.elements.append((tag, attributes))
        self._chart = attributes.get("aria-label", self._chart)
        if tag == "section":
            self._section = self.rows[attributes["id"]] = []
        elif tag == "tr":
            self._section.append(row := [])
            self._row = row
        elif tag in ("td", "th"):
            self._row.append("")
        elif tag in ("script", "style"):
            self._raw = attributes.get("type", tag)

    def handle_endtag(self, tag):
        self._raw = None
        if tag == "tr":
            self._row = None

    def handle_data(self, data):
        if self._raw == "application/json":
            self.charts[self._chart] = json.loads(data)
        elif not self._raw:
            self.text += data
            if self._row:
                self._row[-1] += data

    @property
    def tone(self):
        kinds = (attributes.get("class", "").split() for _, attributes in self.elements)
        return next(kind[1] for kind in kinds if "verdict" in kind)

    def row(self, section, first):
        return next(row[1:] for row in self.rows[section] if row[0] == first)


@pytest.fixture(scope="session")
def read_page():
    return Page


@pytest.fixture(scope="session")
def page_of(tmp_path_factory):
    def build(*arguments, **settings):
        path = tmp_path_factory.getbasetemp() / "report.html"
        save_report(path, *arguments, **settings)
        return Page(path)

    return build
