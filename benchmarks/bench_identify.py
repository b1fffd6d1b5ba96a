"""Whether `identify` is honest about random plants, and what a long record costs it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from figures import report

from loopwright.config import load_plant
from support.recorded_tests import NOISES, Trial, binary, names, noise, random_plant, respond, trial


def coverage(trials: list[Trial], parameter: str) -> float:
    return float(np.mean([hit for each in trials for hit in each.covered[parameter]]))


def study(plants: int) -> None:
    trials = [trial(seed) for seed in range(plants)]
    kinds = ", ".join(f"{k} {coverage([t for t in trials if t.noise == k], 'gain'):.0%}" for k in NOISES)
    gains = coverage(trials, "gain")
    report(f"gains inside their intervals, {plants} plants", f"{gains:.1%} ({kinds})", "85 %", gains >= 0.85)
    print(
        f"     lags inside theirs: {coverage(trials, 'lag'):.1%}; dead times: {coverage(trials, 'delay'):.1%}"
    )
    wrong = [each.certain for each in trials if not each.right]
    report("wrong pairings called certain", f"{sum(wrong)} of {len(wrong)}", "at most 2", sum(wrong) <= 2)
    good = [each.certain and each.right for each in trials if each.well_tested]
    report("well-tested plants called certain", f"{sum(good)} of {len(good)}", "most", np.mean(good) > 0.5)


def cost(rows: int) -> tuple[float, float, float]:
    """The command's processor seconds and megabytes on a 4 by 4 record, and its worst error in a gain."""
    random = np.random.default_rng(4)
    plant, moves = random_plant(random, 4), binary(random, 4, rows, 50)
    outputs = respond(plant, moves)
    outputs += [0.1 * each.std() * noise(random, "coloured", rows) for each in outputs]
    inputs, measured = names(moves, outputs)
    with tempfile.TemporaryDirectory() as folder:
        data, fitted = Path(folder, "test.csv"), Path(folder, "plant.toml")
        table = np.vstack([np.arange(rows), moves, outputs]).T
        np.savetxt(data, table, "%.6g", ",", header=",".join(["time (s)", *inputs, *measured]), comments="")
        words = [
            "identify",
            data,
            "--inputs",
            ",".join(inputs),
            "--outputs",
            ",".join(measured),
            "-o",
            fitted,
        ]
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(
            [sys.executable, "-m", "loopwright.cli", *words], stdout=quiet, stderr=quiet
        )
        _, _, usage = os.wait4(process.pid, 0)
        found = load_plant(fitted)
    errors = [
        abs(found.transfer(y, u).num[-1] - true.num[-1])
        for y, row in zip(measured, plant, strict=True)
        for u, true in zip(inputs, row, strict=True)
    ]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e3, max(errors)


def main(plants: int = 100) -> None:
    short, _, _ = cost(10_000)
    long, megabytes, error = cost(100_000)
    figure = f"{long:.0f} s of processor time, {megabytes:.0f} MB"
    report("4 by 4, 100,000 rows", figure, "under 60 s and 1 GB", long < 60 and megabytes < 1000)
    report("its worst error in a gain, of gains up to 2", f"{error:.3f}", "under 0.03", error < 0.03)
    report("100,000 rows over 10,000", f"{long / short:.1f} times", "at most 10", long <= 10 * short)
    if plants:
        study(plants)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
