"""The verdict on seeded random loops, against closed-loop poles found by other means."""

import control
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from loopwright.design import verify
from support.random_loops import random_case


def pade(delay):
    return control.ss(control.tf(*control.pade(delay, 9))) if delay else control.ss([], [], [], 1)


def joined(blocks, rows, columns):
    """A system from {(row, column): system}."""
    gather = np.array([[row == name for row, _ in blocks] for name in rows], float)
    spread = np.array([[column == name for name in columns] for _, column in blocks], float)
    a, b, c, d = (block_diag(*(getattr(block, name) for block in blocks.values())) for name in "ABCD")
    return control.ss(a, b @ spread, gather @ c, gather @ d @ spread)


def pade_loop(plant, tuning):
    s = control.tf("s")
    pvs, mvs = list(tuning.pairing), list(tuning.pairing.values())
    elements = {(y, u): plant.transfer(y, u) for y in pvs for u in mvs}
    paths = {
        at: control.ss(control.tf(list(g.num), list(g.den))) * pade(g.delay) for at, g in elements.items()
    }
    # One accumulator for each mv that integrates: terms feed its rate, beside their direct action.
    direct, rates = {}, {}
    for t in tuning.terms:
        shaping = control.ss((t.lead * s + 1) / (t.lag * s + 1)) * pade(t.delay)
        direct[t.mv, t.pv] = control.ss(t.kp + t.kd * s / (t.tf * s + 1)) * shaping
        rates[t.mv, t.pv] = t.ki * shaping
    sums = np.eye(len(mvs))[[any(t.ki for t in tuning.terms if t.mv == mv) for mv in mvs]]
    controller = joined(direct, mvs, pvs)
    if len(sums):
        accumulators = control.ss(np.zeros((len(sums),) * 2), sums, sums.T, np.zeros((len(mvs),) * 2))
        controller += accumulators * joined(rates, mvs, pvs)
    return joined(paths, pvs, mvs) * controller


def test_continuous_verdict_and_peaks_agree_with_python_control(plant_of, tuning_of):
    verdicts = []
    for seed in range(80):
        plant, tuning = random_case(seed, plant_of, tuning_of)
        loop = pade_loop(plant, tuning)
        closed = control.feedback(loop, np.eye(loop.noutputs))
        verdict = verify(plant, tuning)
        assert verdict.stable == (closed.poles().real.max() < 0), seed
        verdicts.append(verdict.stable)
        if verdict.stable and verdict.ms < 8 and seed < 30:
            poles, modes = np.linalg.eig(closed.A)
            s = 1j * np.geomspace(1e-4, 30, 4000)[:, None, None]
            tracking = (closed.C @ modes / (s - poles)) @ np.linalg.solve(modes, closed.B)
            peaks = [np.linalg.norm(m, 2, (1, 2)).max() for m in (np.eye(loop.noutputs) - tracking, tracking)]
            assert [verdict.ms, verdict.mt] == pytest.approx(peaks, rel=3e-3), seed
    assert 20 < sum(verdicts) < 60


def scan_map(plant, tuning, period, filters, substeps):
    """The matrix that takes the whole state through one scan, from the difference equations themselves.

    Dead times are whole substeps, so the plant needs no formula for a fraction of a period.
    """
    size, used = 260, 0
    now, after = np.eye(size), np.zeros((size, size))

    def states(count):
        nonlocal used
        used += count
        return slice(used - count, used)

    def history(length):
        """Rows for a signal 1, 2... scans ago, and the function that records this scan's."""
        at = states(length)
        return now[at], lambda signal: after.__setitem__(at, np.vstack([signal, now[at][:-1]]))

    past = {mv: history(6) for mv in tuning.pairing.values()}
    errors = {}
    for pv in tuning.pairing:
        reading = np.zeros(size)
        for mv in set(past) & set(plant.inputs):
            g = plant.transfer(pv, mv)
            system = control.ss(control.tf(list(g.num), list(g.den)))
            step = expm(np.block([[system.A, system.B], [np.zeros(system.nstates + 1)]]) * period / substeps)
            at = states(system.nstates)
            x = now[at]
            reading += (system.C @ x)[0]
            for n in range(substeps):
                held = past[mv][0][-((n - round(g.delay / period * substeps)) // substeps)]
                x = step[:-1] @ np.vstack([x, held])
            after[at] = x
        if pv in filters:
            (last,), record = history(1)
            reading = last + (1 - np.exp(-period / filters[pv])) * (reading - last)
            record(reading)
        errors[pv] = (past[pv][0][0] if pv in past else np.zeros(size), reading)

    def shaped(signal, term):
        if not term.lag:
            return signal
        (before, keep_input), ((last,), keep_output) = history(1), history(1)
        output = (term.lag * last + period * signal + term.lead * (signal - before[0])) / (term.lag + period)
        keep_input(signal), keep_output(output)
        line, record = history(4)
        record(output)
        whole, fraction = divmod(term.delay / period, 1)
        line = np.vstack([output, line])
        return (1 - fraction) * line[int(whole)] + fraction * line[int(whole) + 1]

    for mv, (_, record_output) in past.items():
        output, rate = np.zeros(size), np.zeros(size)
        for term in (term for term in tuning.terms if term.mv == mv):
            setpoint, pv = errors[term.pv]
            ((last_error,), keep_error), ((last,), keep) = history(1), history(1)
            error = term.c * setpoint - pv
            derivative = (term.tf * last + term.kd * (error - last_error)) / (term.tf + period)
            keep_error(error), keep(derivative)
            output += shaped(term.kp * (term.b * setpoint - pv) + derivative, term)
            rate += shaped(term.ki * (setpoint - pv), term)
        if rate.any():
            (total,), record = history(1)
            record(total + period * rate)
            output += total + period * rate
        record_output(output)
    assert used <= size
    return after[:used, :used]


def test_sampled_verdict_agrees_with_the_difference_equations(plant_of, tuning_of):
    verdicts, cascades = [], 0
    for seed in range(100):
        period = (0.6, 1.5)[seed % 7 < 2]
        plant, tuning = random_case(seed, plant_of, tuning_of, delay_step=period / 4)
        filters = {"y1": 1.3} if seed % 5 < 2 else {}
        radius = np.abs(np.linalg.eigvals(scan_map(plant, tuning, period, filters, 4))).max()
        verdicts.append(verify(plant, tuning, period=period, filters=filters).stable)
        cascades += any(loop.cascade for loop in tuning.loops)
        assert verdicts[-1] == (radius < 1 - 1e-12), seed  # a pole at exactly 1 drifts
    assert 20 < sum(verdicts) < 80
    assert cascades > 3


@pytest.mark.parametrize("cascade", [False, True])
def test_the_sampled_stability_limit_is_found_to_a_part_in_a_thousand(cascade, plant_of, tuning_of):
    plant = plant_of(
        [["exp(-0.25s)/(2s+1)", "0.4 exp(-1.5s)/(3s+1)"], ["(1-s) exp(-0.75s)/((2s+1)(6s+1)^2)", "1/(4s+1)"]]
    )
    filters = {"y1": 0.7, "y2": 2.0}

    def tuning(gain):
        inner = {"kp": 0.6, "ti": 2.0, "td": 0.5, "b": 0.4, "c": 0.6}
        outer = {"kp": gain, "ti": 9.0} | ({"mv": "y1", "cascade": True} if cascade else {})
        cross = {"pv": "y1", "mv": outer.get("mv", "u2"), "kp": 0.2, "lead": 2.0, "lag": 1.0, "delay": 1.3}
        return tuning_of(inner, outer, cross=[cross])

    low, high = 0.1, 20.0
    for _ in range(18):
        gain = (low + high) / 2
        stable = np.abs(np.linalg.eigvals(scan_map(plant, tuning(gain), 1.0, filters, 4))).max() < 1
        low, high = (gain, high) if stable else (low, gain)
    assert verify(plant, tuning(low * 0.999), period=1.0, filters=filters).stable
    assert not verify(plant, tuning(low * 1.001), period=1.0, filters=filters).stable
