import numpy as np
import pytest

from loopwright.config import Plant, Refusal
from loopwright.design import design
from loopwright.simulator import Step, simulate


def one_loop(element, disturbance, **others):
    disturbances = {"d": disturbance, **others}
    return Plant(
        format=1,
        time_unit="s",
        inputs={"u": {}},
        outputs={"y": {}},
        disturbances={name: {} for name in disturbances},
        model={"y": {"u": element, **disturbances}},
    )


def iae_remaining(plant, tuning, name, until, period):
    aided, without = (
        sum(simulate(plant, each, [Step(name, 1.0)], until, period=period).iae.values())
        for each in (tuning, tuning.model_copy(update={"feedforward": ()}))
    )
    return aided / without


@pytest.mark.parametrize(
    ("element", "disturbance", "right"),
    [
        ("2 exp(-s)/(5s+1)", "3 exp(-4s)/(8s+1)", (-1.5, 5, 8, 3)),
        ("0.2 exp(-s)/s", "-0.1 exp(-3s)/s", (0.5, 0, 0, 2)),
    ],
)
def test_a_causal_ideal_is_taken_exactly(element, disturbance, right):
    plant = one_loop(element, disturbance)
    tuning = design(plant, feedforward=True).tuning
    (entry,) = tuning.feedforward
    assert (entry.gain, entry.lead, entry.lag, entry.delay) == pytest.approx(right)
    assert iae_remaining(plant, tuning, "d", 60, 0.05) < 0.03


def test_the_gains_hold_every_pv_still_and_the_runtime_gains_what_is_claimed(fed_column):
    made = design(fed_column, method="blt", feedforward=True)
    gains = [entry.gain for entry in made.tuning.feedforward]
    assert gains == pytest.approx(-np.linalg.solve([[12.8, -18.9], [6.6, -19.4]], [3.8, 4.9]), 1e-4)
    assert gains[0] > 0  # loop by loop, it would be −3.8/12.8
    assert iae_remaining(fed_column, made.tuning, "feed", 12_000, 6.0) < 0.15
    assert made.verdict == design(fed_column, method="blt").verdict


@pytest.mark.parametrize(
    ("element", "disturbance", "reason"),
    [
        ("exp(-s)/(5s+1)", "1/s", "ramp"),
        ("exp(-s)/s", "1/(5s+1)", "no steady-state change"),
        ("exp(-s)/(5s+1)", "s/(5s+1)", "no steady-state change"),
        ("exp(-s)/(5s+1)", "1/(5s-1)", "unstable"),
    ],
)
def test_a_disturbance_that_cannot_be_offset_is_named(element, disturbance, reason):
    with pytest.raises(Refusal, match=reason):
        design(one_loop(element, disturbance), feedforward=True)
    made = design(one_loop(element, disturbance, other=f"2 * {element}"), feedforward=True)
    assert [entry.disturbance for entry in made.tuning.feedforward] == ["other"]
    assert reason in made.notes[-2]


def test_the_note_tells_what_late_feedforward_is_worth():
    plant = one_loop("exp(-4s)/(5s+1)", "exp(-s)/(3s+1)")
    made = design(plant, feedforward=True)
    claimed = float(made.notes[-1].split("feed-forward leaves ")[1].split("%")[0]) / 100
    assert claimed == pytest.approx(iae_remaining(plant, made.tuning, "d", 150, 0.1), abs=0.02)
