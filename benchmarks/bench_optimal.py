"""The optimiser, judged by the verifier and by time simulation.

Sections: textbook boyd speed scale random readme. Name some, or run them all.
`readme --write` also remakes the first table of docs/reference/performance.md, and docs/images/optimal.svg.
"""

import json
import math
import sys
import time
from itertools import product
from pathlib import Path

import numpy as np
from figures import report
from optimal_page import picture, replace_table, table
from plain_slsqp import seconds_to_reach

from loopwright.config import Refusal, load_plant
from loopwright.design import design, step_responses, verify
from loopwright.design.tuning.optimal.gain_basis import GainBasis
from loopwright.design.tuning.optimal.problem import ProgressReporter, set_up_problem
from loopwright.design.tuning.optimal.solving import solve, solve_roughly
from loopwright.design.tuning.optimal.starts import starts
from loopwright.design.tuning.options import DesignOptions
from loopwright.design.tuning.paired_plant import PairedPlant
from support.random_plants import chain_plant, random_plant

ROOT = Path(__file__).parent.parent
PUBLISHED = json.loads((ROOT / "tests/design/published.json").read_text())
TARGETS = {
    "wood-berry": (0.44, 0.32),
    "vinante-luyben": (0.83, 0.53),
    "isp-reactor": (0.46, 0.31),
    "ogunnaike-ray": (0.35, 0.21),
    "three-rooms": (0.98, 0.47),
    "alatiqi": (0.25,),
}


def timed(plant, **options):
    """Processor seconds, which other work on the machine disturbs least."""
    started = time.process_time()
    return design(plant, **options), time.process_time() - started


def setpoint_iae(plant, tuning):
    return step_responses(plant, tuning, list(tuning.pairing)).iae.sum() / plant.unit_seconds


def at_blt_peaks(name):
    blt = PUBLISHED[name]["blt"]
    return {
        "objective": "setpoint",
        "max_ms": min(blt["ms"], 9),
        "max_mt": min(blt["mt"], 9),
        "max_ks": math.inf,
    }


def holds(plant, tuning, options, slack=1.0):
    verdict = verify(plant, tuning)
    return verdict.integrity and all(
        getattr(verdict, peak) <= slack * options[f"max_{peak}"] for peak in ("ms", "mt", "ks")
    )


def textbook():
    for name, targets in TARGETS.items():
        plant, options = load_plant(name), at_blt_peaks(name)
        for structure, target in zip(("decentralized", "full"), targets, strict=False):
            made, seconds = timed(plant, structure=structure, **options)
            ratio = setpoint_iae(plant, made.tuning) / PUBLISHED[name]["blt"]["setpoint_iae"]
            met = ratio <= target and holds(plant, made.tuning, options)
            report(
                f"{name}, {structure}, IAE over BLT's", f"{ratio:.3f} in {seconds:.1f} s", f"{target}", met
            )


def boyd():
    plant, gain = load_plant("wood-berry"), np.array([[12.8, -18.9], [6.6, -19.4]])
    options = {"max_ms": 1.4, "max_mt": 1.4, "max_ks": 0.738, "form": "pid", "derivative_filter": 18.0}
    for structure, most, target in (("decentralized", None, 12.8), ("sparse", 1, 3.51), ("full", None, 2.25)):
        made, seconds = timed(
            plant, structure=structure, max_cross=most, objective="low-frequency", **options
        )
        ki = np.zeros((2, 2))
        for term in made.tuning.terms:
            ki[int(term.mv[1]) - 1, int(term.pv[1]) - 1] = 60 * term.ki
        norm = np.linalg.norm(np.linalg.inv(gain @ ki), 2)
        met = float(f"{norm:.3g}") <= target and holds(plant, made.tuning, options)
        met &= step_responses(plant, made.tuning).settled
        report(
            f"Boyd's problem, {structure}",
            f"{norm:.3f} in {seconds:.1f} s",
            f"{target}, to three figures",
            met,
        )


def search_alone(plant, structure, options, goal):
    """Seconds for what the rival does: one pairing, one start, and no more than it takes to reach `goal`."""
    started = time.process_time()
    paired = PairedPlant(plant, dict(zip(plant.outputs, plant.inputs, strict=False)))
    problem = set_up_problem(paired, DesignOptions(**options), ProgressReporter(None))
    basis = GainBasis(paired, np.eye(len(paired), dtype=bool) | (structure == "full"))
    gains, spent = next(starts(problem, basis)), 0.0
    for search in (solve_roughly, solve_roughly, solve):
        gains = search(problem, basis, gains).gains
        spent += time.process_time() - started
        tuning = paired.tuning(basis.to_terms(gains))
        if setpoint_iae(plant, tuning) <= goal and holds(plant, tuning, options, 1.001):
            return spent
        started = time.process_time()
    return math.inf


def speed():
    for name, structure in product(("wood-berry", "ogunnaike-ray"), ("decentralized", "full")):
        plant, options = load_plant(name), at_blt_peaks(name)
        goal = 1.01 * setpoint_iae(plant, design(plant, structure=structure, **options).tuning)
        rounds = []
        for _ in range(3 if structure == "decentralized" else 1):
            whole = timed(plant, structure=structure, **options)[1]
            rival = seconds_to_reach(plant, structure, options["max_ms"], options["max_mt"], goal, 30 * whole)
            rounds.append((search_alone(plant, structure, options, goal), whole, *rival))
        alone, whole, theirs, best = np.median(rounds, axis=0)
        for what, ours in (("the search alone", alone), ("the whole verified design", whole)):
            figure = f"{theirs / ours:.1f} times as fast ({ours:.3f} s)"
            if best > goal:
                figure = f"over {figure}; SLSQP was stopped at {1.01 * best / goal:.2f} times our IAE"
            report(f"{name}, {structure}, {what}, beside SLSQP's search", figure, "10", theirs >= 10 * ours)


def scale():
    for what, plant, structure, target in (
        ("2 by 2", load_plant("wood-berry"), None, 2),
        ("full 2 by 2", load_plant("wood-berry"), "full", 2),
        ("4 by 4", load_plant("alatiqi"), None, 15),
        ("full 4 by 4", load_plant("alatiqi"), "full", 15),
        ("sparse 4 by 4", load_plant("alatiqi"), "sparse", 15),
        ("sparse 20 by 20", chain_plant(20), "sparse", 120),
    ):
        made, seconds = timed(plant, structure=structure)
        verdict = verify(plant, made.tuning)
        figure = f"{seconds:.1f} s, {len(made.tuning.cross)} cross terms"
        report(what, figure, f"{target} s", seconds <= target and verdict.integrity and verdict.ms <= 1.7)


def random(seeds=range(200)):
    counts = dict.fromkeys(("within the limits", "nearest, with a warning", "refused", "wrong"), 0)
    for seed in seeds:
        plant, period = random_plant(seed), 0.5 if seed % 3 == 0 else None
        options = {"form": "pid" if seed % 5 == 0 else "pi", "structure": "full" if seed % 7 == 0 else None}
        try:
            made = design(plant, period=period, **options)
        except Refusal as reason:
            print(f"     seed {seed}: {str(reason).splitlines()[0]}")
            counts["refused"] += 1
            continue
        verdict, steps = verify(plant, made.tuning, period=period), list(made.tuning.pairing)
        sound = (
            verdict.integrity
            and np.abs(step_responses(plant, made.tuning, steps, period=period).errors[..., -1]).max() < 0.01
        )
        if sound and verdict.ms <= 1.7 and verdict.mt <= 1.3:
            counts["within the limits"] += 1
        elif sound and any("cannot be met" in each for each in made.warnings):
            counts["nearest, with a warning"] += 1
        else:
            print(f"     seed {seed}: {verdict}")
            counts["wrong"] += 1
    figure = ", ".join(f"{count} {what}" for what, count in counts.items())
    report(f"{len(seeds)} random plants", figure, "none wrong", not counts["wrong"])


def readme():
    plants = {name: load_plant(name) for name in TARGETS}
    ways = {"BLT": {"method": "blt"}, "default": {}, "`--structure full`": {"structure": "full"}}
    made = {name: {way: design(plant, **how) for way, how in ways.items()} for name, plant in plants.items()}
    text = table(plants, made)
    print(text)
    if "--write" in sys.argv:
        replace_table(ROOT / "docs/reference/performance.md", text)
        (ROOT / "docs/images/optimal.svg").write_text(picture(plants["wood-berry"], made["wood-berry"]))


if __name__ == "__main__":
    sections = {each.__name__: each for each in (textbook, boyd, speed, scale, random, readme)}
    design(load_plant("wood-berry"))  # so that no timing includes an import
    for section in [word for word in sys.argv[1:] if word != "--write"] or sections:
        sections[section]()
