"""The tuning methods. A new one is a file beside this one, and a line here."""

from loopwright.design.methods import blt, etf
from loopwright.design.methods.task import Method

METHODS: dict[str, Method] = {
    "blt": blt.METHOD,
    "etf": etf.METHOD,
}
