"""Runs the shell blocks of a page of the manual, as a reader would paste them."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from shutil import copytree, ignore_patterns

from support.peers import free_port

ROOT = Path(__file__).parents[2]
PAUSED = "--- paused ---"


def code_blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(encoding="utf-8"), re.S | re.M)


def shell_script(page, changes=None):
    """The page's blocks, except `make`, with `changes` made. It pauses before the `kill` block."""
    blocks = [block for block in code_blocks(page, "sh") if not block.startswith("make ")]
    script = "".join(f"echo {PAUSED}; read -r\n" * block.startswith("kill ") + block for block in blocks)
    for old, new in (changes or {}).items():
        assert old in script, old
        script = script.replace(old, new)
    return script


def on_free_web_port(after):
    """A change that gives the service a free port. The line `after` enters the site file's folder."""
    return {after: f"{after}printf '[api]\\nlisten = \"127.0.0.1:{free_port()}\"\\n' >> site.toml\n"}


class Shell:
    """A bash that stops at the first command that fails."""

    def __init__(self, process, folder):
        self.process, self.folder = process, folder

    def run_to_pause(self):
        for line in self.process.stdout:
            print(line, end="")
            if line.strip() == PAUSED:
                return
        raise AssertionError(f"the script ended early, with exit code {self.process.wait()}")

    def finish(self):
        print(self.process.communicate("\n", timeout=120)[0])
        assert self.process.returncode == 0

    def file(self, name):
        """A file in the folder that the script made with mktemp."""
        (path,) = self.folder.glob(f"tmp.*/{name}")
        return path


@contextmanager
def pasted(script, folder):
    """Starts the script in `folder`, which is made to look like a clone that has been installed."""
    copytree(ROOT / "examples", folder / "examples", ignore=ignore_patterns("state"))
    (folder / ".venv" / "bin").mkdir(parents=True)
    (folder / ".venv" / "bin" / "activate").write_text(f'PATH="{Path(sys.executable).parent}:$PATH"\n')
    with subprocess.Popen(
        ["bash", "-e", "-c", script],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            yield Shell(process, folder)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # whatever a failed script left running
