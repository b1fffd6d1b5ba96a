"""`simulate`: an offline closed-loop simulation, with the control law that the service runs."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from loopwright.config import InputError, Loop, Plant, Tuning, format_duration
from loopwright.config.errors import suggest
from loopwright.simulator.offline.closed_loop import MAX_STEPS, ClosedLoop, SimulationSetup
from loopwright.simulator.offline.divergence import DivergenceCheck, check_divergence
from loopwright.simulator.offline.steps import Step, check_steps
from loopwright.simulator.process.timescales import coarsest_step, plant_times
from loopwright.simulator.trace import Integrals, Trace

MAX_SAMPLES = 50_000_000  # time steps times signals
AGREEMENT = 0.005  # between the integrals at one step and at half of it; twice this for the squared error

_MIN_STEPS = 240  # a multiple of it puts most round times on the grid
_MAX_REFINED_STEPS = 200_000
_MAX_SUBSTEPS = 50


@dataclass(frozen=True)
class Simulation:
    """The result of ``simulate``.

    The error integrals are by output, in engineering units and the plant's time unit. They are infinite if
    the loop diverges.
    """

    iae: dict[str, float]
    """The integral of the absolute error."""
    ise: dict[str, float]
    """The integral of the squared error."""
    itae: dict[str, float]
    """The integral of time times the absolute error."""
    trace: Trace
    """Every signal over time."""
    period: float
    """The scan period that was given, or the time step that stood for continuous control, in seconds."""
    divergence: str | None
    """How the loop diverges, or None if no divergence was found."""
    unreachable: tuple[str, ...]
    """The pvs that cannot reach their set points."""
    warnings: tuple[str, ...]
    """Anything that limits how far the result can be trusted."""


def simulate(
    plant: Plant,
    tuning: Tuning,
    steps: Iterable[Step],
    until: float,
    *,
    period: float | None = None,
    delay: float = 0.0,
    loops: Mapping[str, Loop] | None = None,
    noise: bool = True,
    seed: int = 0,
) -> Simulation:
    """Simulate the closed loop, from steady state with every loop in auto.

    Parameters
    ----------
    plant
        The process model.
    tuning
        The pairing and the gains.
    steps
        The changes of set points, disturbances and loads.
    until
        The end of the simulation, in seconds.
    period
        The scan period, in seconds. Without one, control is continuous: the time step is halved until the
        error integrals agree within 0.5 %.
    delay
        The time from a scan's reading until its outputs apply, in seconds.
    loops
        A site's limits, rate limits, filters and deadbands, by loop.
    noise
        Whether to add the plant file's measurement noise.
    seed
        The seed of the noise.

    Returns
    -------
    Simulation
        The error integrals, the signals, and whether the loop diverges.

    Raises
    ------
    InputError
        If the tuning or a step does not fit the plant, or the simulation needs too many time steps.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> gains = [dict(pv="y1", mv="u1", kp=-1.666, ti=7), dict(pv="y2", mv="u2", kp=3.2007, ti=9.2)]
    >>> tuning = Tuning.parse({"format": 1, "time_unit": "min", "loops": gains})
    >>> steps = [Step("y1", 1.0), Step("y2", 1.0, at=50 * 60)]
    >>> result = simulate(load_plant("vinante-luyben"), tuning, steps, until=100 * 60)
    >>> round(result.iae["y1"], 1)
    4.1
    """
    setup = SimulationSetup(plant, tuning, tuple(steps), until, loops or {}, delay)
    _validate(setup, period, seed)
    coarse = coarsest_step(plant, tuning)
    scan = period or until / _MIN_STEPS / math.ceil(until / _MIN_STEPS / coarse)
    _check_size(setup, scan if period else scan / 2, continuous=not period)
    check = _confirmed_divergence(setup, coarse, period or 0.0)
    noisy = noise and any(signal.noise for signal in (plant.outputs | plant.disturbances).values())
    warnings = list(check.unreachable.values())
    if check == DivergenceCheck():
        warnings.append("the loop is too slow to tell whether it settles; run `loopwright verify`")

    trace = None
    if not period and not check.divergence:
        scan, trace, change = _refine(setup, scan)
        if change > AGREEMENT:
            warnings.append(f"the error integrals are inexact: halving the time step moved them {change:.1%}")
        if noisy:
            warnings.append("the effect of noise depends on the scan period; give --period or --site")
    if trace is None or noisy:
        trace = _run(setup, scan, _substeps(setup, scan) if period else 1, seed if noisy else None)

    warnings += _beyond_range(trace)
    infinite = Integrals(*[dict.fromkeys(plant.outputs, math.inf) for _ in Integrals._fields])
    integrals = infinite if check.divergence else trace.integrals()
    return Simulation(*integrals, trace, scan, check.divergence, tuple(check.unreachable), tuple(warnings))


def _validate(setup: SimulationSetup, period: float | None, seed: int) -> None:
    setup.tuning.check_against(setup.plant)
    for name, time in (("until", setup.until), ("the period", period)):
        if time is not None and not 1e-9 <= time <= 1e12:
            raise InputError(f"{name} must be above zero, and at most 1e12 s")
    if not 0 <= setup.delay < math.inf or seed < 0:
        raise InputError("the delay and the seed must be zero or more")
    for name in setup.loops.keys() - setup.tuning.pairing.keys():
        raise InputError(f'"{name}" is not a loop of the tuning; {suggest(name, setup.tuning.pairing)}')
    plant = setup.plant
    if not any(row.get(gains.mv) for row in plant.model.values() for gains in setup.tuning.loops):
        raise InputError("no mv of the tuning moves any output of the plant")
    check_steps(setup.steps, plant, setup.tuning, setup.until)


def _beyond_range(trace: Trace) -> Iterable[str]:
    for name, values in trace.setpoints.items():
        low, high = trace.plant.outputs[name].range or (-math.inf, math.inf)
        if ((values < low) | (values > high)).any():
            yield f'the set point of "{name}" leaves its range; a step is a change, not a new value'


def _max_steps(setup: SimulationSetup) -> int:
    plant = setup.plant
    signals = 2 * len(plant.outputs) + len(plant.inputs) + len(plant.disturbances) + len(setup.steps)
    return min(MAX_STEPS, MAX_SAMPLES // signals)


def _check_size(setup: SimulationSetup, step: float, *, continuous: bool) -> None:
    if setup.until / step > _max_steps(setup):
        remedy = "a scan period with --period" if continuous else "a longer scan period"
        raise InputError(
            f"{format_duration(setup.until)} in steps of {format_duration(step)} is beyond the limit of "
            f"{_max_steps(setup):,} steps; simulate a shorter time, or give {remedy}"
        )


def _confirmed_divergence(setup: SimulationSetup, coarse: float, period: float) -> DivergenceCheck:
    """Check for divergence, and check again with a finer time step, in case the coarse one caused it."""
    if not any(step.size for step in setup.steps):  # even an unstable loop rests until it is nudged
        inputs = setup.plant.inputs
        nudges = [Step(name, 1e-3 * signal.effective_scale) for name, signal in inputs.items()]
        nudged = _confirmed_divergence(replace(setup, steps=nudges), coarse, period)
        return DivergenceCheck(nudged.divergence, settled=True)
    check = check_divergence(setup, max(coarse, period))
    finer = max(coarse / 8, period, setup.until / _MAX_REFINED_STEPS)
    if check.divergence and finer < coarse:
        second = check_divergence(setup, finer)
        return check if second.divergence or not second.settled else second
    return check


def _refine(setup: SimulationSetup, step: float) -> tuple[float, Trace, float]:
    """Shorten the time step until the integrals converge. Return the step, its trace and the last change."""
    most = min(_MAX_REFINED_STEPS, _max_steps(setup))
    scale = np.array([signal.effective_scale for signal in setup.plant.outputs.values()])
    previous, ratio = None, 2
    while True:
        trace = _run(_on_grid(setup, step), step)
        found = np.array([list(each.values()) for each in trace.integrals()]) / [scale, scale**2, scale]
        if previous is not None:
            # An output that barely moves is compared with a twentieth of the one that moves most.
            size = np.maximum(found, found.max(axis=1, keepdims=True) / 20 + np.finfo(float).tiny)
            change = float((np.abs(found - previous) / size / [[1], [2], [1]]).max()) / (ratio - 1)
            if change <= AGREEMENT or 2 * setup.until / step > most:
                return step, trace, change
            # The error is of first order, so a halving that cannot be the last is skipped.
            ratio = 4 if change > 2 * AGREEMENT and 4 * setup.until / step <= most else 2
        previous, step = found, step / ratio


def _on_grid(setup: SimulationSetup, step: float) -> SimulationSetup:
    """Move each step to the nearest scan, because continuous control does not wait for one.

    Such a wait can stay the same when the time step is halved, which would look like convergence.
    """
    last = setup.until - step
    moved = [replace(each, at=min(round(each.at / step) * step, last)) for each in setup.steps]
    return replace(setup, steps=moved)


def _substeps(setup: SimulationSetup, period: float) -> int:
    """Return enough time steps between scans for straight lines to follow the outputs."""
    fine = max(plant_times(setup.plant)[0] / 10, period / _MAX_SUBSTEPS)
    wanted = math.ceil(period / min(fine, setup.until / _MIN_STEPS) - 1e-9)
    return max(1, min(wanted, int(_max_steps(setup) * period / setup.until)))


def _run(setup: SimulationSetup, period: float, substeps: int = 1, noise_seed: int | None = None) -> Trace:
    plant, steps = setup.plant, setup.steps
    loop = ClosedLoop(setup, period, substeps, noise_seed)
    rows = loop.run(math.ceil(setup.until / loop.step - 1e-9) + 1)
    trace = Trace(
        plant,
        np.arange(len(rows.outputs), dtype=np.float64) * loop.step,
        outputs=dict(zip(plant.outputs, rows.outputs.T, strict=True)),
        inputs=dict(zip(plant.inputs, rows.inputs.T, strict=True)),
        disturbances={},
        setpoints=dict(zip(setup.tuning.pairing, rows.setpoints.T, strict=True)),
    )
    # A set point counts from the instant of its step, though the controller sees it only at its next scan.
    for instant in (setup.until, *(step.at for step in steps)):
        trace.time[np.abs(trace.time - instant) < 1e-8 * loop.step] = instant
    trace = trace.including(step.at for step in steps).between(0.0, setup.until)
    stepped = {name: np.full(len(trace.time), each.nominal) for name, each in plant.disturbances.items()}
    for step in steps:
        if step.signal in plant.outputs and step.signal not in stepped:
            stepped[step.signal] = np.full(len(trace.time), plant.outputs[step.signal].nominal)
        if step.signal in stepped:
            stepped[step.signal][trace.time >= step.at] += step.size
    return replace(
        trace,
        setpoints={name: stepped.get(name, values) for name, values in trace.setpoints.items()},
        disturbances={name: stepped[name] for name in plant.disturbances},
    )
