"""Both ends of the pipe by which a Rig drives the soft plant: lines of JSON on stdin and stdout."""

import asyncio
import base64
import io
import json
import queue
import subprocess
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from loopwright.config import Refusal
from loopwright.config.scenario import Event
from loopwright.simulator.softplant.model import SoftPlant

_TIMEOUT = 60.0  # real seconds


class Channel:
    """The Rig's end. Raises EOFError if the soft plant has ended, and TimeoutError if it hangs."""

    def __init__(self, child: subprocess.Popen[bytes]) -> None:
        assert child.stdin and child.stdout
        self._to, self._from = child.stdin, child.stdout
        self._lines = queue.SimpleQueue[bytes]()
        self._lock = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    def ask(self, question: str | None, about: object = None) -> Any:
        """With no question, wait for the first thing that the soft plant says."""
        with self._lock:
            if question:
                with suppress(OSError):  # its end of file says the same
                    self._to.write(json.dumps({"ask": question, "about": about}).encode() + b"\n")
                    self._to.flush()
            try:
                line = self._lines.get(timeout=_TIMEOUT)
            except queue.Empty:
                raise TimeoutError(f"has not answered for {_TIMEOUT:g} s") from None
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


def send_to_rig(message: object) -> None:
    with suppress(BrokenPipeError):
        print(json.dumps(message), flush=True)


def serve_rig(plant: SoftPlant, catch_up: Callable[[], None], stop: Callable[[], None]) -> None:
    """Answer the Rig's requests on standard input. Its end means that the Rig is gone, and calls `stop`."""
    loop = asyncio.get_running_loop()

    def answer(line: bytes) -> None:
        catch_up()
        try:
            send_to_rig({"answer": _answer(plant, **json.loads(line))})
        except Refusal as error:
            send_to_rig({"error": str(error)})

    def listen() -> None:
        # Unbuffered, because Python aborts at exit if a thread holds the lock of a buffered stream.
        with suppress(RuntimeError):  # the event loop closed first
            for line in io.FileIO(0, closefd=False):
                loop.call_soon_threadsafe(answer, line)
            loop.call_soon_threadsafe(stop)

    threading.Thread(target=listen, daemon=True).start()


def _answer(plant: SoftPlant, ask: str, about: Any) -> object:
    assert plant.recorder
    match ask:
        case "schedule":
            plant.schedule(Event.parse(about))
            return plant.time
        case "read":
            return plant.inspect(about)
        case "writes":
            return plant.recorder.writes()
        case _:
            plant.record()
            return base64.b64encode(plant.recorder.numbers()).decode()
