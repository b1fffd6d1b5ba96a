"""Turns a method's gains into the tuning that is written: rounded, and in the plant's time unit."""

from loopwright.config import Term, Tuning
from loopwright.design.methods.task import Proposal, Task

_FIGURES = 5


def drafted(task: Task, proposal: Proposal) -> Tuning:
    unit = task.plant.unit_seconds
    loops = {term.pv: term for term in proposal.terms if task.pairing[term.pv] == term.mv}
    return Tuning.parse(
        {
            "format": 1,
            "time_unit": task.plant.time_unit,
            "loops": [_entry(loops[pv], unit) for pv in task.pairing],
            "cross": [_entry(term, unit) for term in proposal.terms if task.pairing[term.pv] != term.mv],
        },
        "the designed tuning",
    )


def _entry(term: Term, unit: float) -> dict[str, object]:
    numbers = {"kp": term.kp, "ki": term.ki * unit, "b": term.b, "c": term.c}
    if term.kd:
        numbers |= {"kd": term.kd / unit, "tf": term.tf / unit}
    numbers |= {name: time / unit for name in ("lead", "lag", "delay") if (time := getattr(term, name))}
    return {"pv": term.pv, "mv": term.mv} | {
        name: float(f"{value:.{_FIGURES}g}") + 0.0 for name, value in numbers.items()
    }
