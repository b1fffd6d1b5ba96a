"""What was verified is what runs: the runtime's own law loses stability where the verdict does."""

import numpy as np
import pytest

from loopwright.config import Loop
from loopwright.design import verify
from loopwright.simulator import Step
from loopwright.simulator.offline.closed_loop import ClosedLoop, SimulationSetup


@pytest.mark.parametrize("cascade", [False, True])
def test_the_runtime_turns_unstable_at_the_verified_limit(cascade, plant_of, tuning_of):
    plant = plant_of([["exp(-0.3s)/(2s+1)", "0.4 exp(-1.6s)/(3s+1)"], ["exp(-0.7s)/(6s+1)^2", "1/(4s+1)"]])

    def tuning(gain):
        inner = {"kp": 0.6, "ti": 2.0, "td": 0.5, "b": 0.4, "c": 0.6}
        outer = {"kp": gain, "ti": 9.0} | ({"mv": "y1", "cascade": True} if cascade else {})
        cross = {"pv": "y1", "mv": outer.get("mv", "u2"), "kp": 0.2, "lead": 2.0, "lag": 1.0, "delay": 1.3}
        return tuning_of(inner, outer, cross=[cross])

    def growth(gain):
        loops = {"y2": Loop.parse({"filter": "2s"})}
        experiment = SimulationSetup(plant, tuning(gain), [Step("y2", 1.0)], 1200, loops, delay=1.0)
        # `simulate` would run on for over ten thousand scans, to learn whether so marginal a loop diverges.
        _, early, late = np.array_split(ClosedLoop(experiment, period=1.0).run(1200).outputs[:, 1], 3)
        return np.ptp(late) / np.ptp(early)

    low, high = 0.1, 20.0
    for _ in range(14):
        gain = (low + high) / 2
        stable = verify(plant, tuning(gain), period=1.0, filters={"y2": 2.0}).stable
        low, high = (gain, high) if stable else (low, gain)
    assert growth(0.99 * low) < 1 < growth(1.01 * low)
