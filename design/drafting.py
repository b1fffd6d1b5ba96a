"""Turns a method's gains into the tuning that is written: rounded, and in the plant's time unit."""

from collections.abc import Sequence

from loopwright.config import Term, Tuning
from loopwright.design.methods.paired import Paired

_FIGURES = 5


def drafted(paired: Paired, terms: Sequence[Term]) -> Tuning:
    unit, pairing = paired.plant.unit_seconds, paired.pairing
    loops = {term.pv: term for term in terms if pairing[term.pv] == term.mv}
    return Tuning.parse(
        {
            "format": 1,
            "time_unit": paired.plant.time_unit,
            "loops": [_entry(loops[pv], unit) for pv in pairing],
            "cross": [_entry(term, unit) for term in terms if pairing[term.pv] != term.mv],
        },
        "the designed tuning",
    )


def rounded(value: float) -> float:
    return float(f"{value:.{_FIGURES}g}") + 0.0


def _entry(term: Term, unit: float) -> dict[str, object]:
    numbers = {"kp": term.kp, "ki": term.ki * unit, "b": term.b, "c": term.c}
    if term.kd:
        numbers |= {"kd": term.kd / unit, "tf": term.tf / unit}
    numbers |= {name: time / unit for name in ("lead", "lag", "delay") if (time := getattr(term, name))}
    return {"pv": term.pv, "mv": term.mv} | {name: rounded(value) for name, value in numbers.items()}
