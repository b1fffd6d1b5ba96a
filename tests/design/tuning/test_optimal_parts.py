from dataclasses import replace

import numpy as np
import pytest

from loopwright.config import load_plant
from loopwright.design import step_responses
from loopwright.design.tuning.optimal.cost_function import CostFunction
from loopwright.design.tuning.optimal.evaluation import Evaluation
from loopwright.design.tuning.optimal.gain_basis import GainBasis
from loopwright.design.tuning.optimal.grid import frequencies
from loopwright.design.tuning.optimal.matrix_stacks import inverted, product, sigma_max, stacked, unstacked
from loopwright.design.tuning.optimal.problem import ProgressReporter, set_up_problem
from loopwright.design.tuning.options import DesignOptions
from loopwright.design.tuning.paired_plant import PairedPlant

GAINS = np.array([[[0.4, -0.02], [0.02, -0.06]], [[6e-4, -1e-4], [1e-4, -1e-4]], [[5, 1], [-1, -3]]])


def point_on(plant, objective, period=None):
    paired = PairedPlant(plant, {"y1": "u1", "y2": "u2"}, period)
    problem = set_up_problem(paired, DesignOptions(objective=objective), ProgressReporter(None))
    problem = replace(problem, noise=np.array([1.0, 0.3]))
    basis = GainBasis(paired, np.ones((2, 2), bool), np.array([10.0, 20.0]))
    return Evaluation(CostFunction(problem, basis, frequencies(problem, basis, GAINS)), GAINS)


@pytest.mark.parametrize("period", [None, 10.0])
@pytest.mark.parametrize(("objective", "steps"), [("setpoint", ["y1", "y2"]), ("load", ["feed"])])
def test_the_cost_is_the_simulated_iae(objective, steps, period, fed_column):
    point = point_on(fed_column, objective, period)
    basis = point.basis
    simulated = step_responses(fed_column, basis.paired.tuning(basis.to_terms(GAINS)), steps, period=period)
    assert np.exp(point.cost) == pytest.approx(simulated.iae.sum(), 0.015)


@pytest.mark.parametrize("objective", ["balanced", "low-frequency"])
def test_the_gradients_match_differences(objective, fed_column):
    point = point_on(fed_column, objective, 10.0)
    constraints = point.constraints(near=2.5)
    assert {(group, function) for group, function in constraints.places[:, :2]} == {
        (0, 0),
        (0, 1),
        (0, 2),
        (1, 0),
    }
    change = 1e-7 * GAINS * np.random.default_rng(0).normal(size=GAINS.shape)
    ahead, behind = (
        Evaluation(point.cost_function, GAINS + change),
        Evaluation(point.cost_function, GAINS - change),
    )
    assert ahead.cost - behind.cost == pytest.approx(2 * (point.gradient * change).sum(), 1e-3)
    moved = (
        ahead.constraints_at(constraints.places).violations
        - behind.constraints_at(constraints.places).violations
    )
    assert moved == pytest.approx(2 * point.slopes(constraints) @ change.ravel(), rel=1e-3, abs=1e-11)


def test_no_step_reaches_the_unstable_controller_with_low_peaks():
    stable = point_on(load_plant("wood-berry"), "setpoint")
    ki = np.array([[-0.11843, -0.121529], [-0.082048, -0.039538]]) / 60
    trap = Evaluation(stable.cost_function, np.array([[[0.05, -0.05], [0.05, 0.05]], ki, 0 * ki]))
    assert sigma_max(trap.all_auto.sensitivity).max() < 1.35
    assert trap.phase_shift(stable) >= 1
    assert Evaluation(stable.cost_function, 0.8 * GAINS).phase_shift(stable) < 0.2


@pytest.mark.parametrize("size", [1, 2, 3, 5, 9])
def test_the_stacked_algebra_agrees_with_lapack(size):
    matrices = np.random.default_rng(size).normal(size=(200, size, size, 2)) @ [1, 1j]
    stack, exact = stacked(matrices), np.linalg.norm(matrices, 2, axis=(1, 2))
    direction, inverse = inverted(stack)
    assert direction == pytest.approx(np.linalg.slogdet(matrices).sign)
    assert np.allclose(unstacked(inverse), np.linalg.inv(matrices))
    assert np.allclose(unstacked(product(stack, stack)), matrices @ matrices)
    ignored = np.median(exact)
    found = sigma_max(stack, ignored)
    assert (found >= exact - 1e-12).all()
    assert np.maximum(found, ignored) == pytest.approx(np.maximum(exact, ignored))
