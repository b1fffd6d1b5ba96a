"""The gains with the least cost, within limits on the peaks. See docs/optimal.md."""

from loopwright.design.methods.task import Method
from loopwright.design.optimal.tuner import tune

METHOD = Method(
    tune,
    knob=None,
    structures=("decentralized", "sparse", "full"),
    settings=(
        "objective",
        "max_cross",
        "waive_integrity",
        "also",
        "gain_error",
        "lag_error",
        "delay_error",
        "alike",
    ),
)
