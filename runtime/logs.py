"""Logs: readable on a terminal and JSON otherwise, through a queue, so that a blocked pipe blocks no scan."""

import logging
import os
import queue
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog
from structlog.typing import EventDict, Processor

_QUEUE_LENGTH = 50_000
_STDERR = 2


class _Writer:
    """Renders and writes in a thread of its own. What does not fit the queue is counted and dropped."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._render: Processor = (
            structlog.dev.ConsoleRenderer() if os.isatty(descriptor) else structlog.processors.JSONRenderer()
        )
        self._events: queue.Queue[EventDict | None] = queue.Queue(_QUEUE_LENGTH)
        self._dropped = 0
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def __call__(self, _logger: Any, _method: str, event: EventDict) -> EventDict:
        try:
            self._events.put_nowait({**event, "dropped_before": self._dropped} if self._dropped else event)
            self._dropped = 0
        except queue.Full:
            self._dropped += 1
        raise structlog.DropEvent

    def close(self) -> None:
        with suppress(queue.Full):
            self._events.put_nowait(None)
        self._thread.join(timeout=1.0)

    def _drain(self) -> None:
        while (event := self._events.get()) is not None:
            line = f"{self._render(None, 'info', event)!s}\n".encode(errors="replace")
            # Not sys.stderr: a thread that blocks while it holds that file's lock would hang the exit.
            with suppress(OSError):
                while line:
                    line = line[os.write(self._descriptor, line) :]


class _FromLibraries(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = logging.ERROR if record.levelno >= logging.ERROR else logging.WARNING
        structlog.get_logger(source=record.name).log(level, record.getMessage(), exc_info=record.exc_info)


@contextmanager
def logging_to(descriptor: int = _STDERR) -> Iterator[None]:
    """Send Loopwright's logs, and the libraries' warnings, to a file descriptor."""
    writer, handler = _Writer(descriptor), _FromLibraries(logging.WARNING)
    before = dict(structlog.get_config())
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="iso"),
            structlog.processors.format_exc_info,  # plain text: a traceback with locals could show a secret
            writer,
        ],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
    )
    logging.getLogger().addHandler(handler)
    logging.captureWarnings(True)
    try:
        yield
    finally:
        logging.captureWarnings(False)
        logging.getLogger().removeHandler(handler)
        structlog.configure(**before)
        writer.close()
