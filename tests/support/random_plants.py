"""Seeded plants for the optimiser: some have no dead time, an inverse response, or an integrator."""

import numpy as np

from loopwright.config import Plant, Transfer


def plant_from(rows, output_scales=None):
    outputs = {
        f"y{n + 1}": {"scale": 1.0 if output_scales is None else output_scales[n]} for n in range(len(rows))
    }
    inputs = {f"u{n + 1}": {} for n in range(len(rows[0]))}
    model = {y: dict(zip(inputs, row, strict=True)) for y, row in zip(outputs, rows, strict=True)}
    return Plant(format=1, time_unit="s", inputs=inputs, outputs=outputs, model=model)


def random_plant(seed):
    random = np.random.default_rng(seed)
    size = random.choice([1, 2, 3, 4, 5, 6], p=[0.15, 0.45, 0.22, 0.1, 0.04, 0.04])
    kind = ("plain", "no delay", "inverse", "integrator")[seed % 4]
    coupling, units = random.uniform(0.2, 1.4) / np.sqrt(size), 10 ** random.uniform(-2, 2, size)

    def element(i, j):
        gain = units[i] * random.choice([-1, 1]) * random.uniform(0.5, 1.5) * (1 if i == j else coupling)
        lags = (10 ** random.uniform(0.3, 1.6, random.integers(1, 3))).tolist()
        delay = 0.0 if kind == "no delay" else 10 ** random.uniform(-0.3, 1)
        if kind == "inverse" and i == j and random.random() < 0.7:
            return Transfer.from_lags(gain, [*lags, 2.0], [-random.uniform(1, 10)], delay)
        if kind == "integrator" and i == 0:
            return Transfer.from_lags(gain / 20, lags[1:], delay=delay) / Transfer((1.0, 0.0))
        return Transfer.from_lags(gain, lags, delay=delay)

    return plant_from([[element(i, j) for j in range(size)] for i in range(size)], units.tolist())


def chain_plant(size):
    """Zones in a row, each of which feels its neighbours."""
    random = np.random.default_rng(size)

    def element(apart):
        if apart > 2:
            return Transfer()
        gain = random.uniform(0.7, 1.3) * (1, 0.35, 0.1)[apart]
        return Transfer.from_lags(
            gain, [random.uniform(8, 20) + 4 * apart], delay=random.uniform(1, 3) + apart
        )

    return plant_from([[element(abs(i - j)) for j in range(size)] for i in range(size)])
