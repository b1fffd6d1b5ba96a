"""Seeded PI loops with noise, loads and steps, simulated without any of the product's code."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from loopwright.config import Plant, Tuning
from loopwright.design import health

SAMPLES = 4000  # of one second


@dataclass
class Case:
    plant: Plant
    tuning: Tuning
    pv: np.ndarray
    setpoint: np.ndarray
    output: np.ndarray

    def check(self):
        residual = health.residuals(self.plant, {"y": self.pv, "u": self.output}, 1.0)["y"]
        past = health.LoopSamples(self.pv, residual, self.setpoint, self.output, np.ones(len(self.pv)))
        integrating = self.plant.transfer("y", "u").den[-1] == 0
        response = health.response_time(self.plant, self.tuning, "y")
        return health.check_model(past, response, integrating=integrating)


def upset_loop(
    seed, *, gain=1.0, lag=1.0, delay=1.0, steps=5, loads=3, drift=0.03, with_steps=False, level=False
):
    """The true process has `gain`, `lag` and `delay` times the model's. Set points step by about 1.

    Loads enter at the input and would move the pv by about 1; `with_steps`, each meets a set point's step.
    The tuning is SIMC with a closed-loop time of twice the dead time. A `level` integrates.
    """
    chance = np.random.default_rng(seed)
    k, theta = chance.choice([-1, 1]) * chance.uniform(0.5, 3), int(chance.integers(4, 11))
    tau = theta * np.exp(chance.uniform(0, np.log(12)))
    kp, ti = tau / (k * 3 * theta), 12 * theta if level else min(tau, 12 * theta)
    model = {"num": [k / tau], "den": [1.0, 0.0]} if level else {"gain": k, "lags": [tau]}
    signals = {"inputs": {"u": {}}, "outputs": {"y": {}}, "model": {"y": {"u": model | {"delay": theta}}}}
    plant = Plant.parse({"format": 1, "time_unit": "s", **signals})
    tuning = Tuning.parse(
        {"format": 1, "time_unit": "s", "loops": [{"pv": "y", "mv": "u", "kp": kp, "ti": ti}]}
    )

    def staircase(times, size):
        moves = np.zeros(SAMPLES)
        moves[times] = size * chance.choice([-1, 1], len(times)) * chance.uniform(0.6, 1.4, len(times))
        return moves.cumsum()

    moments = (np.linspace(400, SAMPLES - 500, steps) + chance.uniform(-150, 150, steps)).astype(int)
    setpoint = staircase(moments, 1.0)
    load = staircase(moments[:loads] if with_steps else chance.integers(0, SAMPLES, loads), 1 / k)
    load += lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], chance.normal(0, drift / abs(k), SAMPLES))
    noise = chance.normal(0, 0.03, SAMPLES)

    pole = 1.0 if level else np.exp(-1 / (tau * lag))
    b = np.append(np.zeros(round(theta * delay) + 1), k * gain * (1 / (tau * lag) if level else 1 - pole))
    a, s, r = [1, -pole], [kp + kp / ti, -kp], [1, -1]
    closed = np.polynomial.polynomial.polyadd(np.convolve(a, r), np.convolve(b, s))
    upset = lfilter(b, a, load) + noise
    output = lfilter(np.convolve(a, s), closed, setpoint - upset)
    return Case(plant, tuning, 50 + lfilter(b, a, output) + upset, 50 + setpoint, 40 + output)
