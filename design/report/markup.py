"""HTML building blocks. Every string is escaped, unless it is `Html` that was built here."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from itertools import islice

from loopwright.config import Signal

_MAX_ROWS = 150


class Html(str):
    """Markup that is already safe."""

    __slots__ = ()


def joined(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(part) for part in parts))


def tag(name: str, *children: str, kind: str = "", **attributes: str) -> Html:
    """An element, with `kind` as its class.

    >>> tag("p", "a < b", tag("b", "!"), kind="note")
    '<p class="note">a &lt; b<b>!</b></p>'
    """
    named = {"class": kind, **attributes}
    opening = name + "".join(f' {key}="{escape(value)}"' for key, value in named.items() if value)
    return Html(f"<{opening}>{joined(children)}</{name}>")


def note(text: str) -> Html:
    return tag("p", text, kind="note")


def absent(what: str, reason: object) -> Html:
    """Say that a part of the report is missing, and why."""
    return tag("p", f"No {what}: {reason}.", kind="absent")


def left_out(shown: int, total: int, what: str, which: str = "") -> Html:
    return note(f"{shown} of {total} {what} are shown{which and ': '}{which}.") if shown < total else Html()


def block(heading: str, *parts: str) -> Html:
    """A heading and what follows it, kept on one printed page where they fit."""
    return tag("div", tag("h3", heading), *parts, kind="block")


def bullets(lines: Iterable[str]) -> Html:
    items = [tag("li", line) for line in lines]
    return tag("ul", *items) if items else Html()


def flag(good: bool | None, yes: str = "yes", no: str = "NO") -> str:
    return "not known" if good is None else yes if good else tag("strong", no, kind="bad")


def table(headings: Sequence[str], rows: Iterable[Sequence[str | float | None]], figures: int = 3) -> Html:
    """Columns that hold numbers are set to the right. None is an empty cell."""
    rest = iter(rows)
    shown = list(islice(rest, _MAX_ROWS))
    kinds = ["number" * any(isinstance(row[n], int | float) for row in shown) for n in range(len(headings))]

    def line(element: str, cells: Sequence[str | float | None]) -> Html:
        texts = [number(cell, figures) if isinstance(cell, int | float) else cell or "" for cell in cells]
        return tag("tr", *(tag(element, text, kind=kind) for text, kind in zip(texts, kinds, strict=True)))

    head, body = tag("thead", line("th", headings)), tag("tbody", *(line("td", row) for row in shown))
    return joined([tag("table", head, body), left_out(len(shown), len(shown) + sum(1 for _ in rest), "rows")])


def number(value: float, figures: int = 3) -> str:
    """Format a number to `figures` significant figures, with no exponent below a million.

    >>> number(1234.5), number(-0.012345), number(math.inf)
    ('1230', '-0.0123', '∞')
    """
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "-∞"
    return f"{float(f'{value:.{figures}g}') + 0.0:.{max(figures, 6)}g}"


def with_unit(name: str, signal: Signal) -> str:
    return f"{name} ({signal.unit})" if signal.unit else name
