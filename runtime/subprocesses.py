"""Child processes: heavy work that no scan may wait for, and the programs of a hardware-in-the-loop test.

Each child has a process group of its own, so that Ctrl-C reaches only the parent, which ends them in order.
"""

import asyncio
import os
import pickle
import pkgutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from loopwright.config import InputError, Refusal

_PYTHON = (sys.executable, "-P", "-m")  # -P: no module is taken from the working directory
_NICENESS = 5  # the scans come first
_STOP_TIMEOUT = 10.0  # seconds between SIGTERM and SIGKILL
_LOG_LINES_SHOWN = 30

# A killed parent runs no clean-up, but its end of a pipe closes. Each line lists the children then alive.
_CLEANUP_SCRIPT = """
import contextlib, os, shutil, signal, sys, time
alive = ""
for alive in sys.stdin:
    pass
for child in alive.split():
    with contextlib.suppress(OSError):
        os.kill(int(child), getattr(signal, "SIGKILL", signal.SIGTERM))
        time.sleep(0.1)
shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


class SubprocessFailed(Refusal):
    """The process gave no answer. The message is the reason."""


@asynccontextmanager
async def python_subprocess(module: str, **options: Any) -> AsyncIterator[asyncio.subprocess.Process]:
    """Run a module, with pipes to its standard input and output. It is killed when the block ends."""
    child = await asyncio.create_subprocess_exec(
        *_PYTHON, module, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True, **options
    )
    try:
        yield child
    finally:
        assert child.stdin
        child.stdin.close()
        with suppress(ProcessLookupError):
            child.kill()
        await child.wait()


async def call_in_subprocess(function: str, *arguments: object) -> Any:
    """Call "module:function" without importing it here. Its InputError or Refusal is raised again."""
    call = await asyncio.to_thread(pickle.dumps, (function, arguments))
    try:
        async with python_subprocess(__name__, stderr=subprocess.PIPE) as child:
            answer, errors = await child.communicate(call)
    except OSError as error:
        raise SubprocessFailed(str(error)) from None
    if child.returncode:
        raise SubprocessFailed(errors.decode(errors="replace").strip().rpartition("\n")[2])
    result, refusal = pickle.loads(answer)
    if refusal:
        raise refusal
    return result


def _answer_parent() -> None:
    os.nice(_NICENESS)
    function, arguments = pickle.load(sys.stdin.buffer)
    try:
        with redirect_stdout(sys.stderr):
            outcome: tuple[object, Exception | None] = pkgutil.resolve_name(function)(*arguments), None
    except (Refusal, InputError) as error:
        outcome = None, (Refusal if isinstance(error, Refusal) else InputError)(str(error))
    pickle.dump(outcome, sys.stdout.buffer)


class ProcessGroup:
    """`loopwright` commands by name, and a scratch `folder`. None outlives the parent, however it ends."""

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="loopwright-rig-"))
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._cleanup = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _CLEANUP_SCRIPT, self.folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def start(
        self, name: str, arguments: list[str], environment: Mapping[str, str], *, piped: bool = False
    ) -> subprocess.Popen[bytes]:
        with (self.folder / f"{name}.log").open("ab") as log:
            child = self.running[name] = subprocess.Popen(
                [*_PYTHON, "loopwright.cli", *arguments],
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
        self._update_cleanup()
        return child

    def end(self, name: str, *, kill: bool = False) -> int:
        """Return its exit code."""
        child = self.running[name]
        child.kill() if kill else child.terminate()
        if hasattr(signal, "SIGCONT"):
            child.send_signal(signal.SIGCONT)  # a paused process cannot take SIGTERM
        try:
            child.wait(_STOP_TIMEOUT)
        except subprocess.TimeoutExpired:
            child.kill()
        with suppress(OSError), child:  # closes its pipes, and waits
            pass
        del self.running[name]
        self._update_cleanup()
        return child.wait()

    def log(self, name: str) -> str:
        path = self.folder / f"{name}.log"
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""

    def log_tail(self, name: str) -> str:
        lines = self.log(name).splitlines()[-_LOG_LINES_SHOWN:]
        return "\n".join([f"--- the log of the {name} ---", *lines]) if lines else ""

    def end_all(self) -> None:
        for name in reversed(list(self.running)):
            self.end(name)

    def close(self) -> None:
        """Kill whatever is left, and remove the folder."""
        self._cleanup.communicate()

    def _update_cleanup(self) -> None:
        assert self._cleanup.stdin
        with suppress(OSError):
            self._cleanup.stdin.write(
                f"{' '.join(str(each.pid) for each in self.running.values())}\n".encode()
            )


if __name__ == "__main__":
    _answer_parent()
