"""What the service asks of the design code, which it never imports. The command line supplies these."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loopwright.config import Tuning, Unit

# The running unit and a tuning proposed for it: the verdict, and the responses that the model predicts.
Preview = Callable[[Unit, Tuning], Awaitable[dict[str, Any]]]
# The running unit, its history's file, and a span of Unix time: how healthy its loops were.
AssessHealth = Callable[[Unit, Path, float, float], Awaitable[dict[str, Any]]]


@dataclass(frozen=True)
class DesignServices:
    preview: Preview | None = None
    assess_health: AssessHealth | None = None
