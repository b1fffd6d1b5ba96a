"""Real instances, a real etcd and the soft plant, verified by a checker that shares no code with them."""

import random

import pytest

from standby.checker import check_history
from standby.drill import running_drill
from support.etcd import etcd_cluster


@pytest.fixture(scope="module")
def cluster():
    with etcd_cluster(members=3) as running:
        yield running


def acquit(drill):
    """No fault, in a history that had the makings of each."""
    verdict = check_history(drill.history())
    assert not verdict.faults, "\n".join(map(": ".join, verdict.faults))
    assert verdict.stale_frames > 0
    assert verdict.first_moves.keys() >= {(epoch, "steam") for epoch in drill.takeovers}
    return verdict


@pytest.mark.timeout(400)
def test_one_round_of_each_failure_loses_nothing_and_bumps_nothing(cluster):
    with running_drill(cluster, "short", instances=3) as drill:
        unplanned = (drill.stall, drill.pause, drill.cut_off, drill.kill_etcd_leader, drill.kill)
        for failure in (*unplanned, drill.hand_over, drill.terminate):
            drill.round(failure)
        acquit(drill)


def test_without_the_check_in_the_plc_a_late_write_is_applied_and_the_checker_sees_it(cluster):
    with running_drill(cluster, "unchecked", instances=2, checking=False) as drill:
        drill.round(drill.hand_over)
        verdict = check_history(drill.history())
    assert "old epoch" in verdict.kinds and "lost command" not in verdict.kinds


@pytest.mark.soak
def test_fifty_rounds_among_hand_overs_and_stalls(cluster):
    chance = random.Random(8)
    with running_drill(cluster, "soak", instances=3, seed=8) as drill:
        rounds = ([drill.kill, drill.pause, drill.cut_off, drill.kill_etcd_leader] * 13)[:50]
        rounds += [drill.hand_over, drill.terminate, drill.stall] * 4
        for failure in chance.sample(rounds, len(rounds)):
            drill.round(failure, torn=chance.random() < 0.3)
        verdict, commands = acquit(drill), drill.history().commands
    outcomes = [command.outcome for command in commands]
    print(f"\n{len(drill.takeovers)} takeovers, {verdict.stale_frames} stale frames, {verdict.moves} moves")
    print("commands:", {outcome: outcomes.count(outcome) for outcome in sorted(set(outcomes))})
    print(f"the largest first move of an epoch was {max(verdict.first_moves.values()):.0%} of its limit")
