"""How a Rig drives the soft plant: a line of JSON each way, on standard input and output."""

import asyncio
import base64
import io
import json
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from loopwright.config import Refusal
from loopwright.config.scenario import Event
from loopwright.simulator.softplant.model import SoftPlant


def tell(message: object) -> None:
    with suppress(BrokenPipeError):
        print(json.dumps(message), flush=True)


def obey_standard_input(plant: SoftPlant, catch_up: Callable[[], None], stop: Callable[[], None]) -> None:
    """The end of the input means that the Rig is gone."""
    loop = asyncio.get_running_loop()

    def answer(line: bytes) -> None:
        catch_up()
        try:
            tell({"answer": _answer(plant, **json.loads(line))})
        except Refusal as error:
            tell({"error": str(error)})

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
