"""How often the health checks are right, on seeded simulated loops. The performance page quotes it."""

import sys
from collections import Counter

import numpy as np
from scipy.signal import lfilter

from loopwright.design.health import find_oscillation
from support.upset_loops import upset_loop

MODEL_CASES = {
    "right; five steps, three loads": {},
    "right; two steps": {"steps": 2},
    "right; no steps, ten loads": {"steps": 0, "loads": 10},
    "right; twenty loads and a strong drift": {"loads": 20, "drift": 0.3},
    "right; a load at the instant of every step": {"loads": 5, "with_steps": True},
    "right; a level": {"level": True},
    "gain × 1.1": {"gain": 1.1},
    "gain × 1.5": {"gain": 1.5},
    "gain × 1.5; two steps": {"gain": 1.5, "steps": 2},
    "gain × 1.5; no steps": {"gain": 1.5, "steps": 0},
    "gain × 0.5": {"gain": 0.5},
    "gain × 2; a level": {"gain": 2.0, "level": True},
    "lag × 2": {"lag": 2.0},
    "lag × 0.5": {"lag": 0.5},
    "dead time × 2": {"delay": 2.0},
    "dead time × 3": {"delay": 3.0},
}


def main(count: int) -> None:
    print("| The process, against its model | fits | unknown | differs |\n|---|---|---|---|")
    for name, changes in MODEL_CASES.items():
        seeds = range(1000, 1000 + count)
        verdicts = Counter(upset_loop(seed, **changes).check().verdict for seed in seeds)
        print(f"| {name} | {verdicts['fits']} | {verdicts['unknown']} | {verdicts['differs']} |")

    chance, time = np.random.default_rng(0), np.arange(2048)

    def noise(memory: float = 0.0) -> np.ndarray:
        return lfilter([1], [1, -memory], chance.normal(size=len(time)))

    def sine() -> np.ndarray:
        return np.sin(2 * np.pi * time / chance.uniform(8, 250) + chance.uniform(0, 7))

    signals = {
        "white noise": noise,
        "filtered noise": lambda: noise(chance.uniform(0.5, 0.99)),
        "a random walk": lambda: noise(1.0),
        "a well-tuned loop with loads": lambda: upset_loop(chance.integers(10**6), steps=0, loads=10).pv,
        "a sine with noise of half its amplitude": lambda: sine() + noise() / 2,
        "a sine with noise of its amplitude": lambda: sine() + noise(),
        "a square wave with noise of half its amplitude": lambda: np.sign(sine()) + noise() / 2,
    }
    print(f"\n| Signal | Oscillations found in {10 * count} |\n|---|---|")
    for name, make in signals.items():
        print(f"| {name} | {sum(bool(find_oscillation(make(), 1.0)) for _ in range(10 * count))} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100)
