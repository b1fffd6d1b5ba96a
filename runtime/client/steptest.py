"""Runs a step test in the service, and records it as a CSV file for `identify`."""

import csv
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from loopwright.config import InputError, Refusal
from loopwright.config.files import escape_csv_cell
from loopwright.config.steptest import StepPlan
from loopwright.runtime.client.unit import RemoteUnit

_POLL = 0.25  # seconds


@contextmanager
def new_record(path: Path) -> Iterator[TextIO]:
    """Rows go to the disk as they come, since a test is costly to repeat. An empty file is removed."""
    try:
        file = path.open("x", encoding="utf-8", newline="")
    except FileExistsError:
        raise InputError(f"{path}: exists already, and a record is never overwritten") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        with file:
            yield file
    except OSError as error:
        raise Refusal(f"{path}: cannot be written, so the test ends: {error.strerror}") from None
    finally:
        if path.exists() and not path.stat().st_size:
            path.unlink()


def run_test(
    unit: RemoteUnit,
    plan: StepPlan,
    shown: Mapping[str, float],
    file: TextIO,
    on_progress: Callable[[float], object],
) -> dict[str, Any]:
    """Start the test and record it to its end. Ctrl-C ends it early, and waits for the outputs' return.

    `shown` is where the mvs stood in the plan that was agreed to. `on_progress` gets the seconds elapsed.
    """
    writer, count = csv.writer(file, lineterminator="\n"), 0
    with _interruptions() as interrupted:
        started = unit.plan_steptest(plan, start=True)
        for mv, (down, up) in plan.moves.items():
            if abs(started["origins"][mv] - shown[mv]) > (up - down) / 10:
                unit.abort_steptest()  # in time, since a test begins at rest
                raise Refusal(f'"{mv}" has moved since the plan was shown, so the test was called off')
        writer.writerow(["time (s)", *map(escape_csv_cell, started["columns"])])
        while True:
            with _outputs_in_doubt(started["origins"]):
                if interrupted:
                    unit.abort_steptest()
                progress = unit.steptest_progress(after=count)
            rows = progress.pop("rows")
            writer.writerows(["" if value is None else f"{value:.10g}" for value in row] for row in rows)
            file.flush()
            count += len(rows)
            on_progress(progress["elapsed"])
            if progress.pop("stage") == "over":
                return {**progress, "rows": count}
            time.sleep(_POLL)


@contextmanager
def _outputs_in_doubt(origins: Mapping[str, float]) -> Iterator[None]:
    try:
        yield
    except (Refusal, InputError) as error:
        places = ", ".join(f"{mv} = {origin:.6g}" for mv, origin in origins.items())
        raise Refusal(
            f"{error}\nIf the service is still running, it puts the outputs back. If it has died, "
            f"check the outputs yourself. Before the test they were {places}"
        ) from None


@contextmanager
def _interruptions() -> Iterator[list[int]]:
    """Notes the first Ctrl-C or SIGTERM. A second acts as usual, and the service then ends the test."""
    received: list[int] = []
    usual = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def act_as_usual() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def note(number: int, _frame: object) -> None:
        received.append(number)
        act_as_usual()

    for number in usual:
        signal.signal(number, note)
    try:
        yield received
    finally:
        act_as_usual()
