"""The demo, from design to the comparison of IAE."""

import math
import os
import sys
import threading
import webbrowser
from contextlib import suppress

from rich.live import Live

from loopwright.cli.demo.experiment import DURATION, SPEED, DemoSteps, column, commissioned
from loopwright.cli.demo.screen import TREND_WIDTH, comparison, describe, live_view
from loopwright.cli.display.output import console
from loopwright.config import Unit
from loopwright.design import design
from loopwright.simulator import Rig

_FRAMES_A_BAR = 3


def open_in_browser(link: str) -> None:
    """Not from a script, and not without a display, where a text browser would take over the terminal."""
    display = sys.platform == "darwin" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if display and sys.stdout.isatty():
        threading.Thread(target=webbrowser.open, args=[link], daemon=True).start()  # some browsers block


def run_demo(seconds: float | None, *, stay: bool, browser: bool) -> None:
    plant, period = column()
    made = design(plant, period=period)
    console.print(f"{plant.name}: tuned and verified stable, with Ms {made.verdict.ms:.2f}", style="bold")
    for gains in made.tuning.loops:
        console.print(f"{gains.pv} by {gains.mv}: kp {gains.kp:.4g}, ki {gains.ki:.4g} per {plant.time_unit}")

    console.print(f"Starting the soft plant and the service, at {SPEED:g} times real time", style="bold")
    until = DURATION if seconds is None else seconds * SPEED
    with commissioned(made.tuning) as unit, Rig(unit.path, speed=SPEED) as rig:
        rig.wait_for_auto()
        link = f"{rig.client.url}/#token={rig.token}"
        console.print(f"The operator page: {link}", soft_wrap=True)
        if browser:
            open_in_browser(link)
        experiment = DemoSteps(rig, unit)
        _watch(rig, unit, experiment, until)
        _compare(experiment, until)
        if stay:
            _stay(rig, link)
        else:
            console.print("\nTo keep it running, and operate the loops from the page: loopwright demo --stay")


def _compare(experiment: DemoSteps, until: float) -> None:
    if experiment.interfered_with():
        console.print("\nThe loops were changed from the page, so there is no prediction to compare with.")
        return
    live, predicted = experiment.live_iae(until), experiment.predicted_iae(until)
    console.print("\nThe live run, compared with an offline simulation of the same control law", style="bold")
    console.print(comparison(live, predicted, experiment.comparable(until)))


def _stay(rig: Rig, link: str) -> None:
    with suppress(KeyboardInterrupt):
        console.print(f"\nThe column keeps running until Ctrl-C: {link}", soft_wrap=True)
        rig.wait(math.inf)


def _watch(rig: Rig, unit: Unit, experiment: DemoSteps, until: float) -> None:
    frame = DURATION / TREND_WIDTH / _FRAMES_A_BAR
    history: dict[str, list[float]] = {name: [] for name in unit.loops}
    with Live(console=console, auto_refresh=False) as screen:
        for n in range(1, math.ceil(until / frame) + 1):
            known = len(experiment.made)
            experiment.advance_to(min(n * frame, until))
            loops = rig.loops()
            for name, loop in loops.items():
                if n % _FRAMES_A_BAR == 0 and loop["pv"] is not None:
                    history[name].append(loop["pv"])
            # A pipe gets no redrawing, so it is told of each step as it is made.
            for step in () if console.is_terminal else experiment.made[known:]:
                console.print(f"{describe(step, unit)}")
            steps = experiment.made if console.is_terminal else ()
            screen.update(live_view(unit, min(n * frame, until), loops, history, steps), refresh=True)
