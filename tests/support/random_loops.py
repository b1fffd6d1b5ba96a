"""Seeded plants and tunings of every awkward kind, about half of them unstable."""

import numpy as np

from loopwright.config import Transfer


def random_element(random, weight, delay):
    gain, lag = weight * random.uniform(0.5, 2), random.uniform(2, 10)
    kind = random.integers(6)
    if kind == 0:
        return Transfer((gain,), (lag**2 / 4, lag * random.uniform(0.05, 0.7), 1), delay)
    if kind == 1:
        return Transfer.from_lags(gain, [lag, lag, 1.0], [random.uniform(-3, 6)], delay)
    return Transfer.from_lags(gain, [lag], delay=delay)


def random_case(seed, plant_of, tuning_of, delay_step=None):
    random = np.random.default_rng(seed)
    size = random.integers(1, 4)

    def delay():
        return random.uniform(0.2, 2.5) if delay_step is None else delay_step * random.integers(0, 14)

    weights = np.where(np.eye(size), 1, random.uniform(-0.8, 0.8, (size, size)))
    rows = [[random_element(random, weight, delay()) for weight in row] for row in weights]
    if seed % 4 == 0:
        rows[0][0] = Transfer((0.2,), (1, 0), delay())
    elif seed % 4 == 1:
        rows[0][0] = Transfer((1.0,), (8, -1), delay())

    def gains(strength):
        kp = strength * 10 ** random.uniform(-0.7, 0.6)
        entry = {"kp": kp, "ki": kp / random.uniform(4, 30) * (random.random() < 0.85)}
        return entry | ({"td": random.uniform(0.1, 1), "tf": 0.3} if random.random() < 0.4 else {})

    loops = [gains(1) | {"b": random.random(), "c": random.random()} for _ in range(size)]
    cross = [
        {"pv": f"y{j + 1}", "mv": f"u{i + 1}", **gains(random.uniform(-0.3, 0.3))}
        | ({"lead": 1.0, "lag": 2.0, "delay": random.uniform(0, 2)} if random.random() < 0.5 else {})
        for i, j in np.argwhere(random.random((size, size)) < 0.4)
        if i != j and loops[i]["ki"]
    ]
    if delay_step and size > 1 and seed % 3 == 0 and not cross:
        loops[1] |= {"mv": "y1", "cascade": True}
        rows[1][0] = rows[0][0] * Transfer.from_lags(1, [3]) if seed % 4 > 1 else rows[1][0]
    return plant_of(rows), tuning_of(*loops, cross=cross)
