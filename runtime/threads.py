"""Runs blocking work, such as disk access and history queries, in threads that do not delay the scans."""

import asyncio
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_Result = TypeVar("_Result")
_TURN, _PAUSE = 150e-6, 50e-6  # seconds of work, and of pause, in turn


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


class _Turn(threading.local):
    ends = 0.0


_turn = _Turn()


def yield_to_scans() -> None:
    """Pause this thread briefly, so that a scan that is due can run. Call it often in long work.

    A scan that wakes must wait for the interpreter lock. Brief releases, such as numpy's and SQLite's, do not
    help: the holder is back before the scan runs, and the scan waits for 5 ms or more. A real pause does. In
    the main thread, as in a command-line tool, there is no scan to wait for.
    """
    if time.perf_counter() > _turn.ends and threading.current_thread() is not threading.main_thread():
        time.sleep(_PAUSE)
        _turn.ends = time.perf_counter() + _TURN
