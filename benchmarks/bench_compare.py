"""`compare` on Wood-Berry, beside python-control simulating the same tunings with Padé approximations.

Both make the same four steps over the same horizons, and our scores must agree with python-control's
converged ones. What python-control costs depends on its time step, so it is timed at two:

- ours: the step with which we resolve the start of each response, over the whole horizon, as it must be even;
- the coarsest that keeps the integrals within the tolerance, which only hindsight can tell.

Each has the least Padé order that meets the tolerance. Finding these settings is not timed.

python-control is handed the tunings and only simulates them. So ours is timed three ways: only simulating;
the whole of `compare` but for the optimiser's search, whose tuning is still judged and simulated; and all.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before numpy loads; small matrices only lose by threads

import sys
import time
from dataclasses import astuple, replace
from itertools import product
from unittest.mock import patch

import control
import numpy as np

from loopwright.config import load_plant
from loopwright.design.tuning.comparison import Scores, compare
from loopwright.design.tuning.methods import METHODS
from loopwright.design.verification.step_responses import stable_responses
from loopwright.design.verification.verdict import close_loops

TOLERANCE = 0.005  # as for `loopwright simulate`
TARGET = 10
ROUNDS = 5
CONVERGED = (12, 6000)  # above this order, rounding spoils the decoupler's many Padé terms
ORDERS = (2, 3, 4, 6, 8, 12)
POINTS = (125, 180, 250, 350, 500, 700, 1000, 1400, 2000)


def with_pade(num, den, delay, order):
    system = control.ss(control.tf(num, den))
    return system * control.ss(control.tf(*control.pade(delay, order))) if delay else system


def matrix_of(entries, size):
    """A square system from its elements, by (row, column)."""
    rows, columns = np.eye(size)[np.array(list(entries)).T]
    return rows.T * control.append(*entries.values()) * columns


def pade_scores(plant, tuning, horizon, order, points):
    """IAE, ISE and ITAE after the set-point steps and after the loads. Times are in the plant's unit."""
    pvs, mvs = list(tuning.pairing), list(tuning.pairing.values())
    size, unit = len(pvs), plant.unit_seconds
    elements = {(i, j): plant.model[pv][mv] for (i, pv), (j, mv) in product(enumerate(pvs), enumerate(mvs))}
    process = matrix_of({at: with_pade(g.num, g.den, g.delay, order) for at, g in elements.items()}, size)
    terms = {}
    for term in tuning.terms:
        num = np.polymul([term.kp, term.ki * unit], [term.lead / unit, 1])
        den = np.polymul([1, 0], [term.lag / unit, 1])
        terms[mvs.index(term.mv), pvs.index(term.pv)] = with_pade(num, den, term.delay / unit, order)
    controller = matrix_of(terms, size)
    loop = control.feedback(process, controller)  # from the inputs' loads to the pvs
    # A set point enters through the controller; its weight b takes away a share of kp.
    unweighted = np.diag([(term.b - 1) * term.kp for term in tuning.terms[:size]])
    direct = control.ss([], [], [], np.hstack([unweighted, np.eye(size)]))
    entry = controller * np.eye(size, 2 * size) + direct
    times = np.linspace(0, horizon, points)
    errors = np.abs(np.eye(size, 2 * size)[..., None] - control.step_response(loop * entry, times).outputs)
    integrals = np.trapezoid([errors, errors**2, errors * times], times).sum(axis=1)
    return np.concatenate([integrals[:, :size].sum(axis=1), integrals[:, size:].sum(axis=1)])


def our_scores(contender, unit):
    return np.ravel(
        [np.divide(astuple(s)[:3], (unit, unit, unit**2)) for s in (contender.setpoint, contender.load)]
    )


def cheapest(job, right, point_counts):
    """The job, with the first Padé order and count of points that meet the tolerance."""
    for points, order in product(point_counts, ORDERS):
        if np.abs(pade_scores(*job, order, points) / right - 1).max() <= TOLERANCE:
            return (*job, order, points)
    sys.exit("python-control does not converge")


def best_times(runs):
    """Processor time, with the runs taking turns so that the machine's load falls on all alike."""
    best = dict.fromkeys(runs, np.inf)
    for _, (name, run) in product(range(ROUNDS), runs.items()):
        start = time.process_time()
        run()
        best[name] = min(best[name], time.process_time() - start)
    return best


def compare_after_the_search(plant):
    """`compare`, with the optimiser's answer found beforehand. Every other method still tunes."""
    optimal = METHODS["optimal"]
    proposals = []

    def tune_once(task):
        if not proposals:
            proposals.append(optimal.tune(task))
        return proposals[0]

    def run():
        with patch.dict(METHODS, optimal=replace(optimal, tune=tune_once)):
            compare(plant)

    run()
    return run


def main():
    plant = load_plant("wood-berry")
    # `compare` scores equal tunings once, so python-control need not repeat them either.
    contenders = {each.design.tuning.terms: each for each in compare(plant).contenders.values()}.values()
    same_step, coarsest, worst = [], [], 0.0
    for each in contenders:
        times = each.responses.times
        job = plant, each.design.tuning, times[-1] / plant.unit_seconds
        right = pade_scores(*job, *CONVERGED)
        worst = max(worst, np.abs(our_scores(each, plant.unit_seconds) / right - 1).max())
        same_step.append(cheapest(job, right, [round(times[-1] / times[1])]))
        coarsest.append(cheapest(job, right, POINTS))

    def simulate_ours():
        for each in contenders:
            tuning = each.design.tuning
            found = stable_responses(plant, tuning, close_loops(plant, tuning), each.responses.steps)
            Scores.of(found, slice(None))

    ours = {
        "the simulations alone": simulate_ours,
        "all but optimal's search": compare_after_the_search(plant),
        "the whole of compare": lambda: compare(plant),
    }
    best = best_times(
        {
            "at our time step": lambda: [pade_scores(*job) for job in same_step],
            "at its coarsest step": lambda: [pade_scores(*job) for job in coarsest],
            **ours,
        }
    )
    print(f"compare on Wood-Berry: {len(contenders)} distinct tunings, 4 steps each, within {TOLERANCE:.1%}")
    print(f"  our largest difference from python-control's converged scores: {worst:.2%}")
    for theirs, jobs in (("at our time step", same_step), ("at its coarsest step", coarsest)):
        points = [job[-1] for job in jobs]
        print(f"  python-control {theirs} ({min(points)} to {max(points)} points): {best[theirs]:.2f} s")
        for part in ours:
            ratio = best[theirs] / best[part]
            verdict = "meets" if ratio >= TARGET else "MISSES"
            print(f"    ours, {part:26}{best[part]:5.2f} s {ratio:5.1f} times as fast: {verdict} {TARGET}")
    if worst > TOLERANCE:
        sys.exit("the scores disagree")


if __name__ == "__main__":
    main()
