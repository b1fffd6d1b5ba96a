"""The parser for transfer functions written as text, such as "2 exp(-3s) / (10s + 1)".

The text is never evaluated as code. Its grammar is::

    sum     = product (("+" | "-") product)*
    product = signed (("*" | "/") signed | power)*
    signed  = ("+" | "-")* power
    power   = atom ("^" whole number)?
    atom    = number | "s" | "(" sum ")" | "exp(" sum ")" | "e^" exponent
"""

import re
from typing import NoReturn

from loopwright.config.errors import InputError
from loopwright.config.limits import MAX_EXPRESSION_LENGTH, MAX_NESTING, MAX_ORDER
from loopwright.config.plant.transfer import Transfer

_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "·": "*", "⋅": "*", "×": "*", "²": "^2", "³": "^3"})
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|\*\*|[a-z]+|\S")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_EXPONENTIALS = ("exp", "e")
_S = Transfer((1.0, 0.0))
_END = ""


def parse_transfer(text: str) -> Transfer:
    """Parse a transfer function that is written as an expression in s.

    Parameters
    ----------
    text
        Up to 2,000 characters of numbers, ``s``, ``+ - * / ^``, brackets, and a dead time written as
        ``exp(-3s)`` or ``e^(-3s)``. The ``*`` may be left out.

    Returns
    -------
    Transfer
        The transfer function, in the same time unit as the text.

    Raises
    ------
    InputError
        If the text is malformed, can be read in two ways, or adds terms with different dead times.

    Examples
    --------
    >>> parse_transfer("12.8 exp(-s) / (16.7s + 1)")
    Transfer(num=(12.8,), den=(16.7, 1.0), delay=1.0)
    """
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"is longer than the limit of {MAX_EXPRESSION_LENGTH} characters")
    return _Parser(text).whole()


class _Parser:
    """A recursive-descent parser, with one method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        tokens = _TOKEN.findall(text.translate(_TYPOGRAPHY).lower())
        self._ahead: list[str] = [_END, *("^" if token == "**" else token for token in reversed(tokens))]
        self._depth = 0

    def whole(self) -> Transfer:
        value = self._sum()
        if self._next != _END:
            self._expected("an operator")
        return value

    def _sum(self) -> Transfer:
        value = self._product()
        while self._next in ("+", "-"):
            value += self._product()
        return value

    def _product(self) -> Transfer:
        value, divided = self._signed(), False
        while True:
            if self._take("*"):
                value, divided = value * self._signed(), False
            elif self._take("/"):
                value, divided = value / self._signed(), True
            elif self._next in _EXPONENTIALS:
                value *= self._power()
            elif self._next == "s" or self._next in _CLOSING:
                if divided:
                    raise InputError("a/b c can be read two ways; write a/(b c) or (a/b) c")
                value *= self._power()
            else:
                return value

    def _signed(self) -> Transfer:
        return self._sign() * self._power()

    def _sign(self) -> Transfer:
        sign = 1.0
        while self._next in ("+", "-"):
            sign *= -1 if self._ahead.pop() == "-" else 1
        return Transfer((sign,))

    def _power(self) -> Transfer:
        base = self._atom()
        if not self._take("^"):
            return base
        power = self._sign() * (self._bracket() if self._next in _CLOSING else self._number())
        times = power.num[0]
        if power != Transfer((times,)) or not times.is_integer() or abs(times) > MAX_ORDER:
            raise InputError(f"a power must be a whole number, up to the limit of {MAX_ORDER}")
        value = Transfer((1.0,))
        for _ in range(int(abs(times))):
            value = value * base if times > 0 else value / base
        return value

    def _atom(self) -> Transfer:
        if self._take("s"):
            return _S
        if self._take("exp"):
            return _dead_time(self._bracket())
        if self._take("e"):
            if not self._take("^"):
                self._expected('"^" after e, as in e^(-2s)')
            return _dead_time(self._bracket() if self._next in _CLOSING else self._bare_exponent())
        return self._bracket() if self._next in _CLOSING else self._number()

    def _bare_exponent(self) -> Transfer:
        value = self._sign()
        if self._next != "s":
            value *= self._number()
            self._take("*")
        if not self._take("s"):
            self._expected("s, as in e^(-2s)")
        return value * _S

    def _bracket(self) -> Transfer:
        if self._next not in _CLOSING:
            self._expected('"("')
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"nests brackets deeper than the limit of {MAX_NESTING}")
        closing = _CLOSING[self._ahead.pop()]
        value = self._sum()
        if not self._take(closing):
            self._expected(f'"{closing}"')
        self._depth -= 1
        return value

    def _number(self) -> Transfer:
        if not _NUMBER.fullmatch(self._next):
            self._expected('a number, s, exp(...) or "("')
        return Transfer((float(self._ahead.pop()),))

    @property
    def _next(self) -> str:
        return self._ahead[-1]

    def _take(self, token: str) -> bool:
        return self._next == token and bool(self._ahead.pop())

    def _expected(self, what: str) -> NoReturn:
        found = {_END: "the end", ",": '"," (use a decimal point)'}.get(self._next, f'"{self._next}"')
        raise InputError(f'expected {what} but found {found}; write it like "2 exp(-3s) / (10s + 1)"')


def _dead_time(exponent: Transfer) -> Transfer:
    if exponent and exponent != Transfer((exponent.num[0], 0.0)):
        raise InputError("an exponent must be a dead time times -s, as in exp(-3s)")
    return Transfer((1.0,), delay=-exponent.num[0])
