"""Signal spans: the values at 0 % and 100 %, and which file they come from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from loopwright.config import InputError, Plant, Site
from loopwright.config.errors import suggest

Units = Literal["engineering", "percent", "raw"]


@dataclass(frozen=True)
class Span:
    """A signal's range and scaling, as far as they are known."""

    unit: str = ""
    """The engineering unit."""
    range: tuple[float, float] | None = None
    """The values at 0 % and 100 %, in engineering units."""
    source: Literal["given", "site", "plant"] | None = None
    """Where the range comes from."""
    raw: tuple[float, float] | None = None
    """The device's counts at the two ends of the site's range, if the scaling is linear."""
    per_count: float = 1.0
    """Engineering units per count. Negative where the counts fall as the value rises."""

    def worth(self, units: Units) -> float:
        """Return the size of one percent, one count or one engineering unit of the signal.

        Parameters
        ----------
        units
            "engineering", "percent" or "raw". For "percent", the range must be known.

        Returns
        -------
        float
            The size, in engineering units.
        """
        if units == "percent" and self.range:
            return (self.range[1] - self.range[0]) / 100
        return {"engineering": 1.0, "raw": self.per_count}[units]

    def unit_in(self, units: Units) -> str:
        """Return the label of the signal's unit in a sheet.

        Parameters
        ----------
        units
            "engineering", "percent" or "raw".

        Returns
        -------
        str
            "%", "count" or the engineering unit.
        """
        return "%" if units == "percent" else "count" if units == "raw" and self.raw else self.unit


def find_spans(
    names: list[str], given: Mapping[str, tuple[float, float]], site: Site | None, plant: Plant | None
) -> dict[str, Span]:
    """A cascade's mv is named after the inner pv, and so has that pv's span."""
    for name, (low, high) in given.items():
        if name not in names:
            raise InputError(f'a span is given for "{name}", which is not a pv or mv; {suggest(name, names)}')
        if not 0 < high - low < math.inf:
            raise InputError(f'the span of "{name}" must be two finite numbers, with the low one first')
    tags, signals = site.tags if site else {}, {**plant.inputs, **plant.outputs} if plant else {}
    spans = {}
    for name in names:
        tag, signal = tags.get(name), signals.get(name)
        unit = (tag and tag.unit) or (signal and signal.unit) or ""
        raw, per_count = None, 1.0
        if tag and tag.raw and tag.range and not (tag.sqrt or tag.output):  # else counts are not linear
            raw, per_count = tag.raw, (tag.range[1] - tag.range[0]) / (tag.raw[1] - tag.raw[0])
        if name in given:
            spans[name] = Span(unit, given[name], "given", raw, per_count)
        elif tag and tag.range:
            spans[name] = Span(unit, tag.range, "site", raw, per_count)
        elif signal and signal.range:
            spans[name] = Span(unit, signal.range, "plant")
        else:
            spans[name] = Span(unit)
    return spans
