"""Blocking work, kept off the event loop."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_Result = TypeVar("_Result")


def in_background(work: Callable[[], _Result]) -> asyncio.Future[_Result]:
    """Like asyncio.to_thread, but a thread stuck on a dead disk does not keep the process from ending."""
    outcome: Future[_Result] = Future()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return asyncio.wrap_future(outcome)


_TURN, _PAUSE = 150e-6, 50e-6  # seconds


class _Turn(threading.local):
    ends = 0.0


_turn = _Turn()


def yield_to_scans() -> None:
    """Call this often in long work. In the main thread, as in a command, there is no scan to wait for."""
    if time.perf_counter() > _turn.ends and threading.current_thread() is not threading.main_thread():
        time.sleep(_PAUSE)
        _turn.ends = time.perf_counter() + _TURN
