"""The `loopwright` command."""

from collections.abc import Sequence

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        from loopwright.cli.app import run_command  # here, so that Ctrl-C during imports is quiet too

        run_command(arguments)
    except KeyboardInterrupt:
        raise SystemExit(130) from None
