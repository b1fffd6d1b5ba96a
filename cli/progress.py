"""Shows on standard error that long work goes on. Quick work shows nothing."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.text import Text

from loopwright.cli.output import errors

_SECONDS_BETWEEN_LINES = 3.0


@contextmanager
def working(task: str) -> Iterator[Callable[[str], None]]:
    """Gives a function to tell how far the task is: a spinner on a terminal, else a line now and then."""
    if errors.is_terminal:
        with errors.status(Text(task)) as status:
            yield lambda state: status.update(Text(f"{task}: {state}"))
        return
    shown = time.monotonic()

    def tell(state: str) -> None:
        nonlocal shown
        if time.monotonic() - shown >= _SECONDS_BETWEEN_LINES:
            shown = time.monotonic()
            errors.print(f"{task}: {state}")

    yield tell
