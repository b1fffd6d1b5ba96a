"""A Rig's end of the pipes to its soft plant. softplant/remote.py is the other end."""

import json
import queue
import subprocess
import threading
from contextlib import suppress
from typing import Any

from loopwright.config import Refusal

_PATIENCE = 60.0  # real seconds


class Channel:
    """Raises EOFError if the soft plant has ended, and TimeoutError if it hangs."""

    def __init__(self, child: subprocess.Popen[bytes]) -> None:
        assert child.stdin and child.stdout
        self._to, self._from = child.stdin, child.stdout
        self._lines = queue.SimpleQueue[bytes]()
        self._turn = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    def ask(self, question: str | None, about: object = None) -> Any:
        """With no question, wait for the first thing that the soft plant says."""
        with self._turn:
            if question:
                with suppress(OSError):  # its end of file says the same
                    self._to.write(json.dumps({"ask": question, "about": about}).encode() + b"\n")
                    self._to.flush()
            try:
                line = self._lines.get(timeout=_PATIENCE)
            except queue.Empty:
                raise TimeoutError(f"has not answered for {_PATIENCE:g} s") from None
        if not line:
            raise EOFError
        message = json.loads(line)
        if "error" in message:
            raise Refusal(message["error"])
        return message["answer"]

    def _listen(self) -> None:
        with suppress(ValueError):  # the pipe was closed between two lines
            for line in self._from:
                self._lines.put(line)
        self._lines.put(b"")
