"""Heavy work in a process of its own, so that no scan waits on it and the service never loads scipy."""

import asyncio
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import ParamSpec, TypeVar

from loopwright.config import InputError, Refusal

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_NICENESS = 5  # the scans come first


class ChildFailed(Refusal):
    """The process gave no answer. The message is the reason."""


async def call_in_subprocess(
    work: Callable[_Arguments, _Result], *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> _Result:
    """`work` must be a module's own function. It may raise InputError or Refusal, and so does this."""
    pipe = asyncio.subprocess.PIPE
    question = await asyncio.to_thread(pickle.dumps, (work, args, kwargs))
    try:
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=pipe, stdout=pipe, stderr=pipe, start_new_session=True
        )
    except OSError as error:
        raise ChildFailed(str(error)) from None
    try:
        answer, complaint = await child.communicate(question)
    finally:
        if child.returncode is None:
            child.kill()
            await child.wait()
    if child.returncode:
        raise ChildFailed(complaint.decode(errors="replace").strip().rpartition("\n")[2])
    result: _Result
    result, objection = pickle.loads(answer)
    if objection:
        raise objection
    return result


def _answer_parent() -> None:
    os.nice(_NICENESS)
    work, args, kwargs = pickle.load(sys.stdin.buffer)
    outcome: tuple[object, Exception | None]
    try:
        with redirect_stdout(sys.stderr):
            outcome = work(*args, **kwargs), None
    except Refusal as error:
        outcome = None, Refusal(str(error))
    except InputError as error:
        outcome = None, InputError(str(error))
    pickle.dump(outcome, sys.stdout.buffer)


if __name__ == "__main__":
    _answer_parent()
