"""After the idea of Zhang, Wang and Åström (2002): give each loop a pair of closed-loop poles p.

kp + ki/p = −1/ĝᵢ(p) is solved on the exact ĝ. Each ĝ depends on the other loops' gains, so there are several
solutions, and going loop after loop often circles without meeting one. Newton's method therefore solves all
loops at once, from several starts, and the most robust solution is kept, of those with the right signs whose
poles do dominate.

The poles have a damping of 0.707. Their frequency is 0.8 of the one that gives the loop, alone, the most
integral action, beyond which other poles take over. Too low a frequency gives gains of the wrong sign.
"""

from itertools import pairwise

import numpy as np

from loopwright.design.linear.frequencies import log_grid
from loopwright.design.linear.matrices import Complex, Real, identity, inverse, largest_singular_value, solve
from loopwright.design.tuning.method_interface import Gains, Method, NoSolutionAtThisDetuning, Proposal, Task
from loopwright.design.tuning.paired_plant import PairedPlant
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.wording import listed

_DIRECTION = np.exp(0.75j * np.pi)
_SEPARATIONS = (1.05, 1.3, 1.6, 2.0)
_MIN_POLE_RATE = 0.1  # of the slowest placed pole's decay; a slower pole would dominate instead
_MAX_STARTS = 32
_MAX_STEPS = 20


def tune(task: Task) -> Proposal:
    paired = task.paired
    paired.require_positive_relative_gains()
    fastest = np.array([_most_integral_action(paired, n) for n in range(len(paired))])
    found = _placed_near(paired, 0.8 * fastest / task.detuning_factor)
    if not found and task.options.detune is None:  # the detuning search tries only slower poles
        found = _placed_near(paired, fastest)
    if not found:
        raise NoSolutionAtThisDetuning("pole placement gave wrong-sign gains, or left another pole too slow")
    omega, gains = found[_most_robust(task, [gains for _, gains in found])]
    frequencies = listed([f"{each * paired.plant.unit_seconds:.4g}" for each in omega])
    note = f"poles with a damping ratio of 0.707 placed at {frequencies} rad/{paired.plant.time_unit}"
    return Proposal(task.loops(map(Gains, *gains)), (note,))


def _most_integral_action(paired: PairedPlant, loop: int) -> float:
    omega = log_grid(0.02, 2.5, count=120) / paired.response_times[loop]
    alone = paired.matrix.part([loop], [loop]).delayed(paired.scan_delay)
    poles = omega * _DIRECTION
    ki = _pole_placing_gains(poles, alone(poles)[:, 0, 0])[1] * np.sign(alone.gain[0, 0])
    return float(omega[np.append(np.diff(ki) < 0, True).argmax()])


def _placed_near(paired: PairedPlant, desired: Real) -> list[tuple[Real, Real]]:
    """Return pole frequencies with their gains. Interaction splits equal poles, so spacings are tried."""
    spreads = map(np.array, dict.fromkeys(tuple(_spread(desired, each)) for each in _SEPARATIONS))
    return [(omega, gains) for omega in spreads for gains in _solutions(paired, omega)]


def _spread(desired: Real, separation: float) -> Real:
    """Lower each frequency until it is `separation` times below the next; by less if there are many loops."""
    omega, ratio = desired.copy(), separation ** min(1.0, 3 / len(desired))
    for faster, slower in pairwise(np.argsort(-desired, kind="stable")):
        omega[slower] = min(omega[slower], omega[faster] / ratio)
    return omega


def _solutions(paired: PairedPlant, omega: Real) -> list[Real]:
    """Return the distinct solutions with the plant's signs and no much slower pole, as rows of kp and ki."""
    size, poles = len(paired), omega * _DIRECTION
    plants, own = paired.matrix.delayed(paired.scan_delay)(poles), np.arange(size)
    signs = np.sign(np.diag(paired.matrix.gain))
    alone = _pole_placing_gains(poles, plants[own, own, own])
    factors = np.random.default_rng(0).lognormal(0, 0.8, (min(_MAX_STARTS, 400 // size**2), 2, size))
    gains = np.concatenate([alone[None], signs * np.abs(alone) * factors])
    with np.errstate(all="ignore"):  # a start may run away
        for _ in range(_MAX_STEPS):
            gains += (step := _newton_step(plants, poles, gains))
            if (settled := (np.abs(step) <= 1e-6 * np.abs(gains)).all(axis=(1, 2))).all():
                break
    distinct: list[Real] = []
    for each in gains[settled & (gains * signs > 0).all(axis=(1, 2))]:
        if all(np.abs(each / other - 1).max() > 1e-4 for other in distinct):
            distinct.append(each)
    min_rate = _MIN_POLE_RATE * -poles.real.max()
    return [each for each in distinct if _slowest_pole_rate(paired, each) > min_rate]


def _slowest_pole_rate(paired: PairedPlant, gains: Real) -> float:
    """Roughly the rate of the slowest closed-loop pole: the least root of det(s(I + K Kp) + K Ki)."""
    steady, (kp, ki) = paired.response[0], gains
    roots = np.linalg.eigvals(np.linalg.solve(identity(len(kp)) + steady * kp, steady * ki))
    return float(np.abs(roots).min())


def _newton_step(plants: Complex, poles: Complex, gains: Real) -> Real:
    """For cᵢ + 1/ĝᵢ = 0. With H = (I + GC)⁻¹G at pᵢ and loop i open, ĝᵢ = Hᵢᵢ and ∂ĝᵢ/∂cⱼ = −HᵢⱼHⱼᵢ."""
    size, own = len(poles), np.arange(len(poles))
    controllers = gains[:, :1] + gains[:, 1:] / poles[:, None]  # [start][pole][loop]
    others = controllers * (1 - identity(size))
    seen = solve(identity(size) + plants * others[:, :, None, :], plants[None])
    direct = seen[:, own, own, own]
    slopes = (seen * seen.mT)[:, own, own] / direct[..., None] ** 2
    needed = -1 / direct - controllers[:, own, own]
    system = np.concatenate([slopes, slopes / poles[:, None], needed[..., None]], axis=2)
    parts = np.concatenate([system.real, system.imag], axis=1)
    return np.asarray(np.linalg.solve(parts[..., :-1], parts[..., -1:]).reshape(gains.shape))


def _most_robust(task: Task, candidates: list[Real]) -> int:
    """Return the index of the stable candidate with the lowest Ms."""
    if len(candidates) == 1:
        return 0
    paired = task.paired

    def ms(n: int) -> float:
        kp, ki = candidates[n]
        controllers = kp + ki / (1j * paired.omega[:, None, None])
        sensitivity = inverse(identity(len(paired)) + paired.response * controllers)
        return float(largest_singular_value(sensitivity * paired.pv_scales / paired.pv_scales[:, None]).max())

    ranked = sorted(range(len(candidates)), key=ms)
    stable = (n for n in ranked if not instability(paired.closed(task.loops(map(Gains, *candidates[n])))))
    return next(stable, ranked[0])


def _pole_placing_gains(pole: Complex, seen: Complex) -> Real:
    """kp and ki such that kp + ki/p = −1/ĝ(p)."""
    needed = -1 / seen
    ki = needed.imag / (1 / pole).imag
    return np.array([needed.real - ki * (1 / pole).real, ki])


METHOD = Method(tune, forms=("pi",))
