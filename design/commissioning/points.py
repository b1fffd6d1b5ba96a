"""Convert one row of an I/O list to the keys of a tag in a site file."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from loopwright.config import InputError
from loopwright.design.commissioning.addresses import Keys, modbus_keys, table_of_function
from loopwright.design.commissioning.vocabulary import IO_TYPES, ROLE_OF_IO, look_up, normalize
from loopwright.design.records.cells import NumberParser
from loopwright.design.records.units import conversion_factor, split_cell

_Result = TypeVar("_Result")

_END = r"[-+−]?\s?\d+(?:[.,]\d+)*(?:[eE][-+]?\d+)?"
_SPAN = re.compile(rf"\[?\s*({_END})\s*(?:\.{{2,3}}|…|to|bis|[-–—~;:/]|,\s)\s*({_END})\s*\]?\s*([^\d.,].*)?")
_NODE = re.compile(r"(ns|nsu|[isgb])=")
_TABLE_OF_IO = {"ao": "holding", "do": "coil", "di": "discrete"}
_TABLE_OF_ROLE = {"mv": "holding", "heartbeat": "holding"}


@dataclass(frozen=True)
class ListDefaults:
    """The settings that apply to rows that do not give their own."""

    numbers: NumberParser
    bases: Mapping[str, int | None]  # by device
    table: str | None
    order: str | None
    has_roles: bool  # if so, a row without one is a plain tag
    has_mvs: bool


@dataclass
class IoPoint:
    row: int
    cells: Mapping[str, str]  # by kind of column; one that is absent reads as empty
    role: str = "tag"
    keys: Keys = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.cells["name"]

    @property
    def node(self) -> str:
        address = self.cells["address"]
        return address if _NODE.match(address) else self.cells["node"]

    @property
    def listed_device(self) -> str:
        """The device as the list names it. Each unit id behind it is a device of the site."""
        return self.cells["device"] or ("server" if self.node else "plc")

    @property
    def device(self) -> str:
        unit = "" if self.node else self.cells["unit_id"]
        return f"{self.listed_device}-{unit}" if unit else self.listed_device

    def interpret(self, defaults: ListDefaults) -> None:
        """Fill in `role` and `keys`. Each step that fails adds a problem, and the others still run."""
        io = IO_TYPES.get(normalize(self.cells["io"]))
        self.role = self._attempt(lambda: self._role(io, defaults)) or "tag"
        self.keys = {"device": self.device}
        if self.node and self.cells["address"] not in ("", self.node):
            self.problems.append("has both an address and a node id; remove one")
        if self.node:
            self.keys["node"] = self.node
        else:
            self._attempt(lambda: self._locate(io, defaults))
            self._attempt(lambda: self._encode(defaults))
        self._attempt(lambda: self._span("raw", defaults.numbers))
        self._attempt(lambda: self._span("range", defaults.numbers))
        self._attempt(lambda: self._scale(defaults.numbers))
        if self.cells["unit"]:
            self.keys["unit"] = self.cells["unit"]

    def _attempt(self, step: Callable[[], _Result]) -> _Result | None:
        try:
            return step()
        except InputError as error:
            self.problems += str(error).split("\n")
            return None

    def _role(self, io: str | None, defaults: ListDefaults) -> str:
        role = look_up(self.cells["role"], "role")
        if role is None:
            look_up(self.cells["io"], "I/O type")
            role = "tag" if defaults.has_roles else ROLE_OF_IO.get(io or "", "tag")
        if role == "cv" and io is None and not defaults.has_mvs:
            raise InputError("CV could mean the controlled variable or the controller output; write PV or MV")
        if role == "cv":
            role = "mv" if io == "ao" else "pv"
        if role == "mv" and io in ("ai", "di"):
            raise InputError(f"is an mv, which is written, but its I/O type is {self.cells['io']}")
        return role

    def _locate(self, io: str | None, defaults: ListDefaults) -> None:
        if not self.cells["address"]:
            raise InputError("has no address and no node id")
        table = look_up(self.cells["table"], "table") or table_of_function(self.cells["function_code"])
        likely = _TABLE_OF_IO.get(io or "") or _TABLE_OF_ROLE.get(self.role) or defaults.table
        self.keys |= modbus_keys(self.cells["address"], table, likely, defaults.bases[self.device])
        if bit := self.cells["bit"]:
            self.keys["bit"] = int(bit) if re.fullmatch(r"\d\d?", bit) else bit

    def _encode(self, defaults: ListDefaults) -> None:
        if kind := look_up(self.cells["type"], "data type"):
            self.keys["type"] = kind
        order = look_up(self.cells["order"], "byte order") or look_up(self.cells["word_swap"], "word swap")
        if order := order or (defaults.order if self.is_wide else None):
            self.keys["order"] = order

    @property
    def is_wide(self) -> bool:
        """Whether the value takes several registers."""
        return str(self.keys.get("type")).endswith(("32", "64"))

    @property
    def is_unscaled_integer(self) -> bool:
        return "int" in str(self.keys.get("type")) and "range" in self.keys and "raw" not in self.keys

    def _scale(self, numbers: NumberParser) -> None:
        """Apply square-root and negated scaling, and check a scale factor against the ranges."""
        sqrt, negate = (look_up(self.cells[kind], "yes/no value") == "yes" for kind in ("sqrt", "negate"))
        sqrt |= look_up(self.cells["curve"], "scaling") == "sqrt"
        factor = self.cells["factor"].removesuffix(".0")
        raw, ends = self.keys.get("raw"), self.keys.get("range")
        if not (isinstance(raw, list) and isinstance(ends, list)):
            if sqrt or negate:
                raise InputError("has square-root or negated scaling, which needs a raw range and a range")
            if factor not in ("", "1"):
                raise InputError(f'has the scale factor "{factor}"; give a raw range and a range instead')
            return
        if factor not in ("", "1") and raw[0] != raw[1]:
            stated, slope = numbers.read([factor], "factor")[0], (ends[1] - ends[0]) / (raw[1] - raw[0])
            if not (
                math.isclose(stated, slope, rel_tol=0.01) or math.isclose(stated * slope, 1, rel_tol=0.01)
            ):
                raise InputError(f'has the scaling "{factor}", but its ranges give {slope:.4g} per count')
        if sqrt and negate:
            raise InputError("has both square-root and negated scaling, which a tag cannot have; use one")
        if sqrt:
            self.keys["sqrt"] = True
        if negate:
            self.keys |= {"raw": raw[::-1], "range": [0 - end for end in reversed(ends)]}

    def _span(self, key: str, numbers: NumberParser) -> None:
        ends, unit = [self.cells[f"{key}_low"], self.cells[f"{key}_high"]], ""
        if not any(ends) and self.cells[key]:
            span = _SPAN.fullmatch(self.cells[key])
            if span is None or (key == "raw" and span[3] not in (None, "counts")):
                raise InputError(f'{key} "{self.cells[key]}" must be two plain numbers, like 0..100')
            ends, unit = [span[1], span[2]], span[3]
        if not any(ends):
            return
        units = [each for each in (*(split_cell(end)[1] for end in ends), unit, self.cells["unit"]) if each]
        if key == "range" and any(conversion_factor(each, units[0]) not in (None, 1) for each in units):
            raise InputError(f"has its range in {' and '.join(dict.fromkeys(units))}; use one unit")
        values = numbers.read(ends, key).tolist()
        if not all(map(math.isfinite, values)):
            raise InputError(f'{key} needs a number at each end, but has "{ends[0]}" and "{ends[1]}"')
        self.keys[key] = [int(end) if end.is_integer() and abs(end) < 1e15 else end for end in values]
        if unit and key == "range":
            self.keys["unit"] = unit
