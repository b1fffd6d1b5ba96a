"""SIMC on each loop alone (Skogestad, 2003), with τ = L. It takes no account of interaction."""

from loopwright.design.methods.rules.simc import modelling_notes, simc
from loopwright.design.methods.task import Method, Proposal, Task


def tune(task: Task) -> Proposal:
    paired = task.paired
    elements = [paired.element(n, n, task.order) for n in range(len(paired))]
    gains = (
        simc(element, task.caution * paired.response_time(n, element), paired.scan_delay)
        for n, element in enumerate(elements)
    )
    note = f"each loop alone, with τ = {task.caution:.3g} L"
    return Proposal(task.loops(gains), (note, *modelling_notes(elements, task.order)))


METHOD = Method(tune, published=True)
