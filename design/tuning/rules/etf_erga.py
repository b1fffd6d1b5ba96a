"""`etf`, with γ from the effective RGA by bandwidth (Xiong and Cai, 2006): γ = Φ ⊘ Λ."""

from dataclasses import replace

from loopwright.design.pairing.interaction import erga
from loopwright.design.tuning.rules import etf
from loopwright.design.tuning.task import Proposal, Task


def tune(task: Task) -> Proposal:
    return etf.on_equivalents(task, erga(task.paired.matrix, (task.paired.pvs, task.paired.mvs)))


METHOD = replace(etf.METHOD, tune=tune, variants={})
