"""Any order of commands, faults and gaps. The checks see only what goes in and what is written."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import settings, strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule, run_state_machine_as_test

from loopwright.config import InputError, Refusal
from support.bench_loop import Bench, tuning

LOW, HIGH, SLACK = 20.0, 80.0, 1e-7
LOOP = st.sampled_from([0, 1])
PERCENT = st.integers(0, 100).map(float)
GAINS = st.fixed_dictionaries(
    {
        "kp": st.sampled_from([0.0, 0.5, 4.0]),
        "ki": st.sampled_from([0.0, 0.05, 1.0]),
        "kd": st.sampled_from([0.0, 8.0]),
        "tf": st.sampled_from([0.0, 3.0]),
        "b": st.sampled_from([0.0, 1.0]),
        "c": st.sampled_from([0.0, 1.0]),
    }
)
TUNINGS = st.builds(
    lambda first, second, cross: tuning(
        first,
        {key: -value if key.startswith("k") else value for key, value in second.items()},
        cross=[{"pv": "y0", "mv": "u1", **cross}],
    ),
    GAINS,
    GAINS,
    GAINS,
)


class Core(RuleBasedStateMachine):
    @initialize(gains=TUNINGS, start=PERCENT, rate=st.sampled_from([None, 3.0]), latch=st.booleans())
    def start(self, gains, start, rate, latch):
        self.bench = Bench(
            gains, start=start, limits=(LOW, HIGH), rate=rate, latch=latch, y1={"safe_output": 30.0}
        )
        self.rate = rate or np.inf
        self.pv_bad, self.readback_bad = np.zeros((2, 2), bool)
        self.bench.sensor = lambda pv: np.where(self.pv_bad, np.nan, pv)
        self.bench.readback = lambda valve: np.where(self.readback_bad, np.inf, valve)
        self.bench.extra = {"interlock": np.zeros(2), "track": np.full(2, 70.0)}
        self.controlled = np.zeros(2, bool)
        self.interrupted = False
        self.bad_in_a_row = np.zeros((2, 2), int)
        self.calm = np.zeros(2, int)  # scans in auto with good signals

    def command(self, loop, **changes):
        with suppress(InputError, Refusal):
            self.bench.command(f"y{loop}", **changes)

    @rule(loop=LOOP, value=PERCENT)
    def setpoint(self, loop, value):
        self.command(loop, setpoint=value)
        self.scan(1.0)

    @rule(loop=LOOP, mode=st.sampled_from(["auto", "auto", "manual"]), output=st.none() | PERCENT)
    def mode(self, loop, mode, output):
        self.command(loop, mode=mode, output=output if mode == "manual" else None)
        self.scan(1.0)

    @rule(loop=LOOP, value=PERCENT)
    def pv_jumps(self, loop, value):
        self.bench.pv[loop] = value
        self.scan(1.0)

    @rule(loop=LOOP, what=st.sampled_from(["pv", "readback", "interlock"]))
    def fault(self, loop, what):
        {"pv": self.pv_bad, "readback": self.readback_bad, "interlock": self.bench.extra["interlock"]}[what][
            loop
        ] = 1
        self.scan(1.0)

    @rule(value=PERCENT)
    def faults_clear_with_the_process_elsewhere(self, value):
        self.bench.pv[self.pv_bad] = self.bench.valve[self.bad_in_a_row[1] > 2] = value
        self.pv_bad[:] = self.readback_bad[:] = self.bench.extra["interlock"][:] = 0
        self.scan(1.0)

    @rule(gains=TUNINGS)
    def retune(self, gains):
        own, other, cross = (
            old != new for old, new in zip(self.bench.controller.tuning.terms, gains.terms, strict=True)
        )
        changed = np.array([own, other and cross])  # a term that stays as it was carries on with its move
        # What a loop missed in a fault is still to come: in one scan, or as a ramp of 1 % a scan.
        owed = 0.0 if not self.interrupted else 0.01 * (HIGH - LOW)
        before, calm = self.bench.valve, self.calm.all()
        self.bench.controller.retune(gains)
        self.scan(1.0)
        # A rate-limited move that was under way goes on.
        if calm and self.rate == np.inf:
            error = np.nan_to_num(np.abs(self.bench.controller.setpoints - self.bench.pv))
            own, other, cross = (abs(term.ki) for term in gains.terms)
            integral = np.array([own * error[0], other * error[1] + cross * error[0]])
            watched = changed & self.controlled & (before >= LOW) & (before <= HIGH)
            assert (np.abs(self.bench.valve - before) <= integral + owed + SLACK)[watched].all()

    @rule(elapsed=st.sampled_from([0.0, 0.7, 1.0, 1.3, 3.5, 3600.0]))
    def scan(self, elapsed):
        before = self.bench.valve
        written = self.bench.scan(elapsed)
        after, modes = self.bench.valve, np.array(self.bench.modes)
        controlling = modes == "auto"

        assert not np.isinf(written).any()
        assert np.isfinite(written[controlling & ~self.readback_bad]).all()
        assert np.isnan(written[self.readback_bad]).all()
        self.bad_in_a_row = (self.bad_in_a_row + 1) * [self.pv_bad, self.readback_bad]
        assert not (controlling & (self.bad_in_a_row > 2)).any()
        assert not (controlling & ~self.controlled & self.pv_bad).any()
        assert (np.abs(after - before) <= self.rate * max(min(elapsed, 2.0), 1e-6) + SLACK).all()

        outside_before, outside = (np.maximum(np.maximum(LOW - x, x - HIGH), 0) for x in (before, after))
        assert (outside <= outside_before + SLACK).all()
        carrying_on = controlling & self.controlled & (elapsed < 4)
        assert (outside < outside_before)[
            carrying_on & (outside_before > 0) & (self.calm > 0) & ~self.readback_bad
        ].all()

        at_rest = (controlling & ~carrying_on) | (modes == "hold") | (elapsed > 4)
        assert after[at_rest] == pytest.approx(before[at_rest], abs=SLACK)
        self.interrupted |= bool((self.controlled & ~carrying_on).any())
        self.controlled = controlling
        self.calm = (self.calm + 1) * (controlling & ~self.pv_bad & ~self.readback_bad)


@pytest.mark.parametrize("examples", [120, pytest.param(4000, marks=pytest.mark.soak)])
def test_outputs_are_finite_within_rates_and_limits_and_bumpless(examples):
    run_state_machine_as_test(Core, settings=settings(max_examples=examples, stateful_step_count=40))
