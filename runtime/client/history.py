"""A unit's history: from the service if it answers, else straight from the file."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from loopwright.config import Refusal, Unit, load_unit
from loopwright.config.files import open_atomically
from loopwright.config.site.site import load_site_access
from loopwright.runtime.client.unit import RemoteUnit
from loopwright.runtime.history import history_path
from loopwright.runtime.history.export import export
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.state.store import state_path

Span = Mapping[str, float]  # any of start, end and last


class HistorySource:
    def __init__(self, site: Path, *, shadow: bool) -> None:
        contact = load_site_access(site)
        self._site, self._path = site, history_path(contact, shadow=shadow)
        self.state_files = self._path, state_path(contact.state_dir, contact.name, shadow=shadow)
        self.warning: str | None = None
        try:
            remote = RemoteUnit(site)
            if remote.status()["shadow"] != shadow:
                raise Refusal(
                    "the unit is not running in shadow"
                    if shadow
                    else "the unit runs in shadow (see --shadow)"
                )
            self._remote: RemoteUnit | None = remote
        except Refusal as reason:
            if not os.path.isfile(self._path):  # noqa: PTH113 (Path's raises where the folder is forbidden)
                raise Refusal(f"{reason}; and there is no history to be read in {self._path}") from None
            self._remote, self.warning = None, f"{reason}; reading {self._path}"
        self.source = "service" if self._remote else "file"

    def table(self, span: Span, loops: Sequence[str], every: float | None) -> Iterator[str]:
        """CSV in pieces. Raises Refusal, before giving any, if the span has no row."""
        if self._remote:
            query = urlencode({**span, "every": every or 0, "loop": loops}, doseq=True)
            pieces = self._remote.client.stream(f"{self._remote.route}/history.csv?{query}")
        else:
            pieces = self._from_file(span, loops, every or 0.0)
        beginning = ""
        for piece in pieces:
            if _has_row(beginning := beginning + piece):
                return chain([beginning], pieces)
        raise Refusal("nothing is recorded in this span")

    def health(self, span: Span, assess: Callable[[Unit, Path, float, float], Any]) -> dict[str, Any]:
        """`assess` is `design.health.assessment.assess_health`, for when the service does not answer."""
        if self._remote:
            return dict(self._remote.client.get(f"{self._remote.route}/health?{urlencode(span)}"))
        return dict(assess(load_unit(self._site), self._path, *_ends(span, time.time())))

    def _from_file(self, span: Span, loops: Sequence[str], every: float) -> Iterator[str]:
        ends = _ends(span, time.time() if "last" in span else float("inf"))
        with HistoryReader(self._path, *ends, lambda each: each.level_for(every)) as reader:
            if reader.segments:
                reader.require(loops)
            yield from export(reader, loops)


def write_pieces(path: Path, pieces: Iterator[str]) -> int:
    """Write the file whole or not at all. Return the number of rows."""
    rows = -1
    with open_atomically(path) as file:
        for piece in pieces:
            file.write(piece.encode())
            rows += piece.count("\n")
    return rows


def _ends(span: Span, now: float) -> tuple[float, float]:
    end = span.get("end", now)
    return end - span["last"] if "last" in span else span.get("start", 0.0), end


def _has_row(text: str) -> bool:
    """Whether anything follows the header."""
    return bool(text.partition("\n")[2])
