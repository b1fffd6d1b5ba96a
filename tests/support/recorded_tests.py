"""Records of known plants, made by adding up exact step responses: no code is shared with `identify`."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve, lfilter, residue

from loopwright.config import Plant, Refusal, Transfer
from loopwright.design import analyze
from loopwright.design.identification import identify
from loopwright.design.records import Record, Series

NOISES = ("white", "coloured", "slow", "drifting")


def lagged(gain, lag, delay=0.0):
    return Transfer.from_lags(gain, [lag], delay=delay)


def step_response(element, time):
    """By partial fractions of G(s)/s. Only the pole at zero may repeat."""
    since = np.maximum(time - element.delay, 0)
    weights, poles, _ = residue(element.num, [*element.den, 0], tol=1e-9)
    repeats = [int(n > 0 and poles[n] == poles[n - 1]) for n in range(len(poles))]
    return sum(w * since**r * np.exp(p * since) for w, p, r in zip(weights, poles, repeats, strict=True)).real


def respond(rows, moves, period=1.0):
    """[output][sample], from rest with every input at zero."""
    time = period * np.arange(moves.shape[1])
    outputs = np.zeros((len(rows), len(time)))
    for output, row in zip(outputs, rows, strict=True):
        for element, jumps in zip(row, np.diff(moves, prepend=0), strict=True):
            if element:
                output += fftconvolve(jumps, step_response(element, time))[: len(time)]
    return outputs


def binary(random, inputs, rows, hold):
    """Each input switches between ±1 at random, after one hold at rest."""
    levels = random.choice([-1.0, 1.0], (inputs, rows // hold + 1))
    levels[:, 0] = 0
    return np.repeat(levels, hold, axis=1)[:, :rows]


def one_at_a_time(inputs, hold):
    """Each input goes up, down and back."""
    return np.repeat(np.hstack([np.zeros((inputs, 1)), np.kron(np.eye(inputs), [1, -1, 0])]), hold, axis=1)


def noise(random, kind, size):
    """With a standard deviation of 1."""
    white, other = random.standard_normal((2, size))
    memory = {"white": 0.0, "coloured": 0.9, "slow": 0.985, "drifting": 1.0}[kind]
    slow = lfilter([1], [1, -memory], other)
    total = slow / slow.std() + 0.3 * white
    return total / total.std()


def names(moves, outputs):
    return [f"u{n + 1}" for n in range(len(moves))], [f"y{n + 1}" for n in range(len(outputs))]


def record_of(moves, outputs, period=1.0, rows=slice(None), source="test"):
    time = (period * np.arange(moves.shape[1]))[rows]
    inputs, measured = names(moves, outputs)
    signals = zip([*inputs, *measured], [*moves, *outputs], strict=True)
    return Record(source, {name: Series(time - time[0], values[rows]) for name, values in signals})


def identified(moves, outputs, **options):
    return identify(record_of(moves, outputs), *names(moves, outputs), **options)


def random_plant(random, size):
    """Lags of 15 to 60 samples. A third of the elements have a second lag; a tenth of the weak are absent."""
    rows, strong = [], random.permutation(size)
    for i in range(size):
        rows.append([])
        for j in range(size):
            gain = (
                random.uniform(0.8, 2)
                if j == strong[i]
                else random.uniform(0.1, 1.3) * (random.random() > 0.1)
            )
            lag = random.uniform(15, 60)
            lags = [lag, lag * random.uniform(0.15, 0.6)][: 1 + (random.random() < 1 / 3)]
            rows[i].append(
                Transfer.from_lags(gain * random.choice([-1, 1]), lags, delay=random.uniform(0, 20))
            )
    return rows


def true_pairing(rows):
    inputs, outputs = names(rows[0], rows)
    plant = Plant(
        format=1,
        time_unit="s",
        inputs={name: {} for name in inputs},
        outputs={name: {} for name in outputs},
        model={y: dict(zip(inputs, row, strict=True)) for y, row in zip(outputs, rows, strict=True)},
    )
    try:
        return analyze(plant).pairing
    except Refusal:
        return None


@dataclass
class Trial:
    noise: str
    well_tested: bool
    covered: dict[str, list[bool]]
    certain: bool
    right: bool


def trial(seed):
    """One random plant, tested and identified. Every third test is short and noisy, and begins in motion."""
    random, kind, well_tested = np.random.default_rng(seed), NOISES[seed % 4], seed % 3 != 0
    size = 3 if seed % 10 == 9 else 2
    rows = random_plant(random, size)
    if well_tested:
        moves = binary(random, size, 1500, 50) if random.random() < 0.5 else one_at_a_time(size, 200)
    else:
        moves = binary(random, size, int(random.integers(400, 800)), 25)
    outputs = respond(rows, moves)
    for output in outputs:
        level = random.uniform(0.03, 0.15) if well_tested else random.uniform(0.15, 0.35)
        output += 50 + level * output.std() * noise(random, kind, len(output))
    record = record_of(moves + 40, outputs, rows=slice(0 if well_tested else 150, None))
    found = identify(record, *names(moves, outputs))
    covered = {"gain": [], "lag": [], "delay": []}
    for row, fitted in zip(rows, found.elements.values(), strict=True):
        for true, element in zip(row, fitted.values(), strict=True):
            settles = "integrator" not in element.form
            covered["gain"].append(settles and element.gain.low <= true.num[-1] <= element.gain.high)
            if true and element.lag:
                covered["lag"].append(element.lag.low <= true.den[-2] <= element.lag.high)
                covered["delay"].append(element.delay.low <= true.delay <= element.delay.high)
    return Trial(kind, well_tested, covered, found.pairing_certain, found.pairing == true_pairing(rows))
