"""Child processes that do not outlive their parent, however it ends."""

import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_GRACE = 10.0  # seconds between SIGTERM and SIGKILL
_LOG_LINES_SHOWN = 30

# A killed parent runs no clean-up, but its end of a pipe closes. Each line lists the children then alive.
_UNDERTAKER = """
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


class Children:
    """`loopwright` commands by name, with a scratch `folder` that goes when they do.

    Each has a session of its own, so that Ctrl-C reaches only the parent, which ends them in order.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="loopwright-rig-"))
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._undertaker = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _UNDERTAKER, self.folder],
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
                [sys.executable, "-P", "-m", "loopwright.cli", *arguments],
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else log,
                stderr=log,
                env=environment,
                start_new_session=True,
            )
        self._tell_undertaker()
        return child

    def end(self, name: str, *, kill: bool = False) -> int:
        """Gives its exit code."""
        child = self.running[name]
        child.kill() if kill else child.terminate()
        if hasattr(signal, "SIGCONT"):
            child.send_signal(signal.SIGCONT)  # a paused process cannot take SIGTERM
        try:
            child.wait(_GRACE)
        except subprocess.TimeoutExpired:
            child.kill()
        with suppress(OSError), child:  # closes its pipes, and waits
            pass
        del self.running[name]
        self._tell_undertaker()
        return child.wait()

    def log(self, name: str) -> str:
        path = self.folder / f"{name}.log"
        return path.read_text(encoding="utf-8", errors="replace") if path.exists() else ""

    def last_words(self, name: str) -> str:
        lines = self.log(name).splitlines()[-_LOG_LINES_SHOWN:]
        return "\n".join([f"--- the log of the {name} ---", *lines]) if lines else ""

    def end_all(self) -> None:
        for name in reversed(list(self.running)):
            self.end(name)

    def close(self) -> None:
        """Kill whatever is left, and remove the folder."""
        self._undertaker.communicate()

    def _tell_undertaker(self) -> None:
        assert self._undertaker.stdin
        with suppress(OSError):
            self._undertaker.stdin.write(
                f"{' '.join(str(each.pid) for each in self.running.values())}\n".encode()
            )
