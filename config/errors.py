"""The exceptions for invalid input and for refused requests, and helpers that word error messages."""

import difflib
import errno
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice

from loopwright.config.limits import MAX_PROBLEMS

Key = tuple[str | int, ...]

_LONGEST_VALUE_SHOWN = 80
_MAX_NAMES_LISTED = 12
_MAX_COMPARISONS = 60_000  # names compared for all the "did you mean" suggestions of one file
_SHORT_LIST = 60  # a list of up to this many names, such as a table's keys, is always searched
_LONGEST_WORD = 200  # characters
_comparisons_left: ContextVar[list[int] | None] = ContextVar("comparisons_left", default=None)

_WRONG_PATH = {errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP}
_WRONG_FILE = {*_WRONG_PATH, errno.ENOENT, errno.EACCES, errno.EPERM, errno.EINVAL, errno.ENXIO}


class InputError(ValueError):
    """A file, a flag or an argument is invalid. A command exits with 2."""


class ResourceError(InputError):
    """A file or a port cannot be used at the moment, although its name may be right.

    ``run`` exits with 1 for it, so that a service manager starts it again.
    """


class Refusal(Exception):
    """The input is valid, but the request cannot be met, as with an unstable tuning. A command exits with
    1.
    """


@dataclass(frozen=True)
class Problem:
    """One error in a file. ``str(problem)`` gives it as ``key = value: advice``."""

    key: Key
    """The path to the key, as table names and array positions from 0. It is empty for the file as a whole."""
    advice: str
    """What is wrong, and what would be right."""
    found: object = None
    """The value in the file, or None if it is missing or must not be shown."""

    def __str__(self) -> str:
        subject = key_text(self.key)
        if self.found is not None:
            subject += f" = {value_text(self.found)}"
        return f"{subject}: {self.advice}" if self.key else self.advice


class ConfigError(InputError):
    """All the errors in one file, one to a line of the message.

    Parameters
    ----------
    source
        The file's path, or another name for where the input came from. Each line begins with it.
    problems
        The errors. The first 1,000 are kept.

    Attributes
    ----------
    source : str
        As given.
    problems : tuple of Problem
        The errors that were kept, and a last entry that says so if there were more.
    """

    def __init__(self, source: str, problems: Iterable[Problem]) -> None:
        self.source = source
        self.problems = tuple(islice(problems, MAX_PROBLEMS + 1))
        if len(self.problems) > MAX_PROBLEMS:
            rest = Problem((), f"has further errors; only the first {MAX_PROBLEMS:,} are listed")
            self.problems = (*self.problems[:MAX_PROBLEMS], rest)
        super().__init__("\n".join(f"{source}: {problem}" for problem in self.problems))


def write_error(path: object, error: OSError) -> InputError:
    """Return the exception for a failed write.

    A missing, forbidden or read-only folder gives a ``ResourceError``, because it may yet be mounted.
    """
    kind = InputError if error.errno in _WRONG_PATH else ResourceError
    return kind(f"{path}: cannot be written: {error.strerror}")


def read_error(path: object, error: OSError) -> InputError:
    """Return the exception for a failed read of a user's file. A missing or forbidden file is bad input."""
    reason = f"cannot be read: {error.strerror}"
    if error.errno in _WRONG_FILE:
        return ConfigError(str(path), [Problem((), reason)])
    return ResourceError(f"{path}: {reason}")


def key_text(key: Key) -> str:
    """Return a key as TOML spells it, with the entries of an array counted from 1."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]+", part) else value_text(part))
    return text.removeprefix(".")


def value_text(value: object) -> str:
    """Return a value as a message shows it, cut short if it is long."""
    if isinstance(value, dict):
        return "{...}"
    text = repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _LONGEST_VALUE_SHOWN else text[:_LONGEST_VALUE_SHOWN] + "..."


@contextmanager
def limited_suggestions() -> Iterator[None]:
    """Limit the total work of ``suggest`` within this context. Many errors would otherwise take minutes."""
    outer = _comparisons_left.set(_comparisons_left.get() or [_MAX_COMPARISONS])
    try:
        yield
    finally:
        _comparisons_left.reset(outer)


def suggest(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown word: "did you mean" the nearest known one, or else a list of them."""
    left = _comparisons_left.get() or [_MAX_COMPARISONS]
    most = max(left[0], _SHORT_LIST)
    names = list(islice(known, most + 1))
    left[0] -= len(names)
    # A list that was cut short is not searched, because the nearest name in one part would mislead.
    folded = {name.casefold(): name for name in names if len(names) <= most and len(word) <= _LONGEST_WORD}
    if folded and (nearest := difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.5)):
        return f"did you mean {value_text(folded[nearest[0]])}?"
    if not names:
        return "there are none"
    listed = ", ".join(value_text(name) for name in names[:_MAX_NAMES_LISTED])
    return f"choose from {listed}" + (", ..." if len(names) > _MAX_NAMES_LISTED else "")
