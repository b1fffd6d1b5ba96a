"""The closed-loop transfer function from set points and loads to the pvs and the mvs, in scaled signals."""

from collections.abc import Sequence

import numpy as np

from loopwright.config import Plant, Tuning
from loopwright.design.linear.controller import ControllerMatrix
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Complex, Real, batches, identity, product, solve
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.linear.sampling import SampledMatrix


class ClosedLoopTransfer:
    """u = (I + CG)⁻¹ (C_r r + F d − C G_d d) and y = G u + G_d d.

    With a scan period, the first equation holds in z, and G includes the hold and the one-scan delay. The
    second still holds in s, so the pvs are exact between scans too.
    """

    def __init__(self, plant: Plant, tuning: Tuning, loops: Feedback, steps: Sequence[str]) -> None:
        self.loops = loops
        pvs, mvs = list(tuning.pairing), list(tuning.pairing.values())
        signals = plant.outputs | plant.inputs | plant.disturbances
        sizes, scales = (
            np.array([signals[name].effective_scale for name in each]) for each in (steps, pvs + mvs)
        )
        self.scaling = sizes / scales[:, None]
        self.setpoints = np.array([[float(pv == name) for name in steps] for pv in pvs])
        self.loads = TransferMatrix.of(plant, pvs, steps)  # a set point's column is zero
        self.sampled_loads = SampledMatrix.of(self.loads, loops.period) if loops.period else None
        self.feedforward = _feedforward(tuning, mvs, steps, loops.period)

    @property
    def longest_delay(self) -> float:
        """The time by which every step, and the controller's first reaction to it, has reached the pvs."""
        feedforward = self.feedforward.delay.max() if self.feedforward else 0.0
        return float(max(self.loads.delay.max(), feedforward) + sum(each.max() for each in self.loops.delays))

    def __call__(self, s: Complex) -> Complex:
        """Return the response at `s`, indexed [the pvs, then the mvs][step][point]."""
        parts = [self._at(part).transpose(1, 2, 0) for part in batches(s, len(self.scaling))]
        return np.asarray(np.concatenate(parts, axis=-1) * self.scaling[..., None])

    def _at(self, s: Complex) -> Complex:
        def delayed(response: Complex, delay: Real) -> Complex:
            if (late := delay > 0).any():
                response[:, late] *= np.exp(-s[:, None] * delay[late])
            return response

        loops, law = self.loops, self.loops.controller
        controller, sampled_plant = map(delayed, loops.undelayed(s), loops.delays)
        loads = sampled_loads = delayed(self.loads.undelayed(s), self.loads.delay)
        if self.sampled_loads:
            sampled_loads = delayed(self.sampled_loads.undelayed(s), self.sampled_loads.delay)
        demand = product(delayed(law.undelayed(s, from_setpoint=True), law.delay), self.setpoints)
        demand -= product(controller, sampled_loads)
        if self.feedforward:
            demand += delayed(self.feedforward.undelayed(s), self.feedforward.delay)
        moves = solve(identity(len(loops)) + product(controller, sampled_plant), demand)
        plant = sampled_plant
        if loops.period:
            moves, plant = moves * np.exp(-s * loops.period)[:, None, None], loops.plant(s)
        return np.concatenate([product(plant, moves) + loads, moves], axis=1)


def _feedforward(
    tuning: Tuning, mvs: Sequence[str], steps: Sequence[str], period: float | None
) -> ControllerMatrix | None:
    """Return the feed-forward entries as proportional terms from the steps to the mvs."""
    entries = [entry for entry in tuning.feedforward_terms if entry.disturbance in steps]
    if not entries:
        return None
    names = ("kp", "lead", "lag", "delay", "ki", "kd", "tf", "b", "c")
    settings = np.zeros((len(names), len(mvs), len(steps)))
    for entry in entries:
        at = mvs.index(entry.mv), steps.index(entry.disturbance)
        settings[:4, *at] = entry.gain, entry.lead, entry.lag, entry.delay
    return ControllerMatrix(dict(zip(names, settings, strict=True)), np.zeros(len(steps)), period)
