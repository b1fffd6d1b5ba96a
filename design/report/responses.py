"""The report's Responses section. Cascades and unstable loops are simulated scan by scan."""

from collections.abc import Iterator, Sequence

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning, format_duration
from loopwright.design.linear.matrices import Real
from loopwright.design.report.markup import Html, absent, left_out, note
from loopwright.design.report.response_charts import HOW_TO_READ, MAX_LOADS, MAX_SETPOINTS, step_block
from loopwright.design.verification.step_responses import StepResponses, loads, step_responses
from loopwright.design.verification.verdict import Verdict
from loopwright.simulator.offline.simulation import simulate
from loopwright.simulator.offline.steps import Step
from loopwright.simulator.process.timescales import coarsest_step, plant_times

_MAX_SCANS = 3000
_RUNAWAY = 20  # scales, beyond which a growing response shows nothing new


def responses_section(plant: Plant, tuning: Tuning, verdict: Verdict) -> Iterator[Html]:
    inner = {loop.mv for loop in tuning.loops if loop.cascade}
    setpoints = [pv for pv in tuning.pairing if pv not in inner]
    load_steps = [name for name in loads(plant, tuning) if name not in inner]
    steps = [*setpoints[:MAX_SETPOINTS], *load_steps[:MAX_LOADS]]
    yield note(HOW_TO_READ)
    if not verdict.stable:
        steps = sorted(setpoints, key=lambda pv: pv not in verdict.suspects)[:1]
        yield note("One step is shown. The loops are unstable, even if the growth is too slow to see here.")
    else:
        yield left_out(len(steps), len(setpoints) + len(load_steps), "steps")
    simulated, scan = bool(inner) or not verdict.stable, 0.0
    if simulated:
        scan = max(verdict.period or 0, coarsest_step(plant, tuning) / (1 if verdict.stable else 4))
        yield note(
            f"Simulated with the service's control law, in at most {_MAX_SCANS} steps of "
            f"{format_duration(scan)}, so a slow response may be cut short."
        )
    for step in steps:
        try:
            if simulated:
                run = _simulated(plant, tuning, step, scan, verdict)
            else:
                run = step_responses(plant, tuning, [step], period=verdict.period)
        except (Refusal, InputError) as reason:
            yield absent(f"response to {step}", reason)
            continue
        yield step_block(plant, step, {"": run}, unstable=not verdict.stable)
        if not simulated and not run.settled:
            yield note("This response had not settled by the end of the plot.")


def _simulated(plant: Plant, tuning: Tuning, step: str, scan: float, verdict: Verdict) -> StepResponses:
    signals = plant.outputs | plant.inputs | plant.disturbances
    free = {
        name: each.model_copy(update={"range": None, "scale": each.effective_scale})
        for name, each in plant.inputs.items()
    }
    until = float(np.clip(10 * plant_times(plant)[1], _MAX_SCANS / 10 * scan, _MAX_SCANS * scan))
    steps, unlimited = [Step(step, signals[step].effective_scale)], plant.model_copy(update={"inputs": free})
    delay = verdict.period or 0
    trace = simulate(unlimited, tuning, steps, until, period=scan, delay=delay, noise=False).trace
    columns = {**trace.outputs, **trace.inputs}

    def scaled(names: Sequence[str]) -> Real:
        return np.array([[(columns[n] - signals[n].nominal) / signals[n].effective_scale for n in names]])

    pvs, mvs = tuple(tuning.pairing), tuple(mv for mv in tuning.pairing.values() if mv in plant.inputs)
    outputs, inputs = scaled(pvs), scaled(mvs)
    beyond = np.flatnonzero(~(np.abs(outputs[0]) < _RUNAWAY).all(axis=0))
    kept = slice(beyond[0] + 1 if beyond.size and not verdict.stable else None)
    return StepResponses((step,), pvs, mvs, trace.time[kept], outputs[..., kept], inputs[..., kept], False)
