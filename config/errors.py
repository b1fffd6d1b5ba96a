"""The two ways in which Loopwright declines: the input is wrong, or the answer is no."""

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
_MAX_COMPARISONS = 60_000  # of names, for the suggestions of one file
_SHORT_LIST = 60  # names, which are always searched: the keys of a table, say
_LONGEST_WORD = 200  # characters
_comparisons_left: ContextVar[list[int] | None] = ContextVar("comparisons_left", default=None)

_WRONG_PATH = {errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.ENAMETOOLONG, errno.ELOOP}
_WRONG_FILE = {*_WRONG_PATH, errno.ENOENT, errno.EACCES, errno.EPERM, errno.EINVAL, errno.ENXIO}


class InputError(ValueError):
    """A file, a flag or an argument is wrong. A command exits with 2."""


class ResourceError(InputError):
    """A file or a port cannot be used just now, though it may be rightly named.

    `run` exits with 1 for it, so that a service manager starts it again.
    """


class Refusal(Exception):
    """The input is sound and the answer is no. A command exits with 1."""


@dataclass(frozen=True)
class Problem:
    """One mistake in a file: where it is, what would be right, and the value found (None if absent)."""

    key: Key
    advice: str
    found: object = None

    def __str__(self) -> str:
        subject = key_text(self.key)
        if self.found is not None:
            subject += f" = {value_text(self.found)}"
        return f"{subject}: {self.advice}" if self.key else self.advice


class ConfigError(InputError):
    """Every mistake in one file, a line each, up to MAX_PROBLEMS."""

    def __init__(self, source: str, problems: Iterable[Problem]) -> None:
        self.source = source
        self.problems = tuple(islice(problems, MAX_PROBLEMS + 1))
        if len(self.problems) > MAX_PROBLEMS:
            rest = Problem((), f"has more mistakes than the limit of {MAX_PROBLEMS:,} that are listed")
            self.problems = (*self.problems[:MAX_PROBLEMS], rest)
        super().__init__("\n".join(f"{source}: {problem}" for problem in self.problems))


def write_error(path: object, error: OSError) -> InputError:
    """A folder that is missing, forbidden or read-only may yet be mounted, so that is no sure mistake."""
    kind = InputError if error.errno in _WRONG_PATH else ResourceError
    return kind(f"{path}: cannot be written: {error.strerror}")


def read_error(path: object, error: OSError) -> InputError:
    """For one of the user's files, where a missing or forbidden one is a mistake."""
    reason = f"cannot be read: {error.strerror}"
    if error.errno in _WRONG_FILE:
        return ConfigError(str(path), [Problem((), reason)])
    return ResourceError(f"{path}: {reason}")


def key_text(key: Key) -> str:
    """A key as TOML spells it. Entries of an array are counted from 1, as a reader would."""
    text = ""
    for part in key:
        if isinstance(part, int):
            text += f"[{part + 1}]"
        else:
            text += "." + (part if re.fullmatch(r"[\w-]+", part) else value_text(part))
    return text.removeprefix(".")


def value_text(value: object) -> str:
    if isinstance(value, dict):
        return "{...}"
    text = repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _LONGEST_VALUE_SHOWN else text[:_LONGEST_VALUE_SHOWN] + "..."


@contextmanager
def limited_suggestions() -> Iterator[None]:
    """Inside, `suggest` stops searching long lists after a while: many mistakes would take minutes."""
    outer = _comparisons_left.set(_comparisons_left.get() or [_MAX_COMPARISONS])
    try:
        yield
    finally:
        _comparisons_left.reset(outer)


def suggest(word: str, known: Iterable[str]) -> str:
    """Advice on an unknown word: the nearest known one, or else the choices."""
    left = _comparisons_left.get() or [_MAX_COMPARISONS]
    most = max(left[0], _SHORT_LIST)
    names = list(islice(known, most + 1))
    left[0] -= len(names)
    # The nearest in a part of the list would mislead.
    folded = {name.casefold(): name for name in names if len(names) <= most and len(word) <= _LONGEST_WORD}
    if folded and (nearest := difflib.get_close_matches(word.casefold(), folded, n=1, cutoff=0.5)):
        return f"did you mean {value_text(folded[nearest[0]])}?"
    if not names:
        return "there are none"
    listed = ", ".join(value_text(name) for name in names[:_MAX_NAMES_LISTED])
    return f"choose from {listed}" + (", ..." if len(names) > _MAX_NAMES_LISTED else "")
