"""The rival: SciPy's SLSQP with finite differences, from BLT, on this package's own fast step responses."""

import time

import numpy as np
from scipy.optimize import minimize

from loopwright.config import Refusal, Tuning
from loopwright.design import design, frequency_response, step_responses


def seconds_to_reach(plant, structure, ms, mt, goal, patience):
    """Processor seconds until the set-point IAE is at `goal` within the limits, and the best IAE met.

    If SLSQP ends short of the goal, it starts again from slower gains, until `patience` seconds are up.
    """
    loops = design(plant, method="blt").tuning.loops
    size, unit = len(loops), plant.unit_seconds
    pvs, mvs = [loop.pv for loop in loops], [loop.mv for loop in loops]
    scales = np.array([plant.outputs[pv].effective_scale for pv in pvs])
    used = np.eye(size, dtype=bool) | (structure == "full")
    own = np.array([[loop.kp for loop in loops], [loop.ki for loop in loops]])
    units = own[:, :, None] * scales[:, None] / scales
    omega = np.geomspace(1e-3, 1e2, 400)
    response = frequency_response(plant, omega / unit)
    started, best = time.process_time(), np.inf

    def gains(x):
        full = np.zeros((2, size, size))
        full[:, used] = x.reshape(2, -1)
        return full * units

    def room(x):
        kp, ki = gains(x)
        sensitivity = np.linalg.inv(np.eye(size) + response @ (kp + ki / (1j * omega[:, None, None])))
        sensitivity *= scales / scales[:, None]
        peaks = np.linalg.norm([sensitivity, np.eye(size) - sensitivity], 2, axis=(-2, -1))
        return (1 - peaks / [[ms], [mt]]).ravel()

    def cost(x):
        nonlocal best
        if best <= goal or time.process_time() - started > patience:
            raise TimeoutError
        kp, ki = gains(x).tolist()
        entries = {
            (i, j): {"pv": pvs[j], "mv": mvs[i], "kp": kp[i][j], "ki": ki[i][j]} for i, j in np.argwhere(used)
        }
        paired = [entries.pop((n, n)) for n in range(size)]
        tuning = Tuning(format=1, time_unit=plant.time_unit, loops=paired, cross=list(entries.values()))
        try:
            iae = step_responses(plant, tuning, pvs).iae.sum() / unit
        except Refusal:
            return 100.0
        if iae < best and room(x).min() > -1e-3:
            best = iae
        return np.log(iae)

    start = np.tile(np.eye(size)[used], 2)
    bounds = [(1e-3, 50) if paired else (-50, 50) for paired in start]
    try:
        for share in 0.7 ** np.arange(100):
            limits = {"type": "ineq", "fun": room}
            minimize(
                cost, share * start, method="SLSQP", bounds=bounds, constraints=limits, options={"eps": 1e-4}
            )
    except TimeoutError:
        pass
    return time.process_time() - started, best
