"""What commands print. Markup is off, so that names from users' files stay text."""

import json
import math
from collections.abc import Mapping

from rich.console import Console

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
