"""What commands print: results, warnings and progress. Markup is off, so that users' names stay text."""

import json
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rich.console import Console
from rich.text import Text

console = Console(markup=False, emoji=False, highlight=False)
errors = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)


def print_json(result: Mapping[str, object]) -> None:
    """One JSON object. Arrays become lists, and a number that is not finite becomes null."""
    print(json.dumps(_plain(result), allow_nan=False))


def print_error(message: str) -> None:
    errors.print(message, style="red")


def print_warning(message: str) -> None:
    errors.print(f"warning: {message}", style="yellow")


def _plain(value: object) -> object:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


_SECONDS_BETWEEN_LINES = 3.0


@contextmanager
def working(task: str) -> Iterator[Callable[[str], None]]:
    """Yield a function that reports progress: by a spinner on a terminal, else by a line now and then."""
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
