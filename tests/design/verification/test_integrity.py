"""One sweep for all subsets, against testing each by itself."""

from itertools import product

import numpy as np
import pytest

from loopwright.design import verify
from loopwright.design.verification.loop_subsets import stable_subsets
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.verdict import close_loops


def interacting(seed, plant_of, tuning_of):
    """Four loops near their limits, with levels, resonances, P-only loops, cross terms or a cascade."""
    random = np.random.default_rng(seed)
    gains = np.where(np.eye(4), 1, random.uniform(-0.8, 0.8, (4, 4)))
    rows = [
        [{"num": [k], "den": [random.uniform(2, 9), 1], "delay": random.uniform(0.3, 2)} for k in row]
        for row in gains.tolist()
    ]
    loops = [{"kp": random.uniform(0.3, 3.5), "ti": random.uniform(4, 20)} for _ in rows]
    cross = []
    match seed % 5:
        case 0:
            for element in rows[0]:
                element["den"] = [8, 0]
        case 1:
            rows[1][1]["den"], loops[1], loops[2] = [4, 1, 1], {"kp": 0.2, "ti": 3}, {"kp": 1}
        case 2:
            cross = [{"pv": "y1", "mv": "u2", "kp": -0.5, "ki": -0.05, "delay": 0.7}]
        case 3:
            loops[3] = {"mv": "y1", "cascade": True, "kp": 0.3 * np.sign(gains[3, 0]), "ti": 9}
    return close_loops(plant_of(rows), tuning_of(*loops, cross=cross), 0.2 if seed % 2 else None)


def test_the_sweep_clears_exactly_the_stable_subsets(plant_of, tuning_of):
    verdicts = []
    for seed in range(30):
        loops = interacting(seed, plant_of, tuning_of)
        if instability(loops):
            continue
        cleared = stable_subsets(loops)
        for modes in list(product((0, 1), repeat=4))[1:]:
            automatic = tuple(np.flatnonzero(modes).tolist())
            if loops.working(automatic) == automatic:
                verdicts.append(instability(loops.part(automatic)) is None)
                assert cleared[modes] == verdicts[-1], (seed, modes)
    assert len(verdicts) > sum(verdicts) > 100


@pytest.mark.parametrize("sound", [True, False])
def test_every_subset_of_twelve_loops_is_tested(sound, plant_of, tuning_of):
    gains = np.eye(12) + 0.01
    gains[9:11, 9:11] = [[1, 0.5 if sound else 2], [1, 1]]
    rows = [[{"gain": k, "lags": [1], "delay": 0.05} for k in row] for row in gains.tolist()]
    loops = [{"kp": 2, "ki": 2}] * 12
    loops[10] = {"kp": 0, "ki": 0.02 if sound else -0.02}
    verdict = verify(plant_of(rows), tuning_of(*loops))
    assert (verdict.stable, verdict.integrity, verdict.integrity_sampled) == (True, sound, False)
    assert verdict.fails_in_manual == (() if sound else ("y10",))
