"""Runs checked Structured Text. Each REAL result is rounded to 32 bits, and TIME counts whole seconds.

What one PLC would wrap, another would clamp and a third would stop for, raises PlcFault.
"""

import math
import operator
import struct

from blark import transform as st

from support.structured_text.checker import DINTS, TON, Array, Pou

MOST_ITERATIONS = 1000  # of one WHILE; stands in for the PLC's cycle watchdog
PYTHON_TYPES = {"BOOL": bool, "DINT": int, "DWORD": int, "TIME": int, "REAL": float}


class PlcFault(Exception):
    pass


def as_real(number):
    try:
        return struct.unpack(">f", struct.pack(">f", number))[0]
    except OverflowError:
        raise PlcFault(f"{number} overflows a REAL") from None


def _whole(number, bounds=DINTS):
    if not math.isfinite(number) or round(number) not in bounds:
        raise PlcFault(f"{number} overflows its type")
    return round(number)


def _divide(left, right):
    if right == 0:
        raise PlcFault("division by zero")
    return left / right if isinstance(left, float) else math.trunc(left / right)


ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divide,
    "MOD": lambda left, right: left - _divide(left, right) * right,
}
OPERATIONS = {
    "AND": operator.and_,
    "OR": operator.or_,
    "XOR": operator.xor,
    "=": operator.eq,
    "<>": operator.ne,
    "<=": operator.le,
    "<": operator.lt,
    ">=": operator.ge,
    ">": operator.gt,
    "ABS": abs,
    "LIMIT": lambda low, value, high: min(max(value, low), high),
    "ROL": lambda bits, places: (bits << places | bits >> 32 - places) % 2**32,
    "BOOL_TO_DINT": int,
    "DINT_TO_DWORD": lambda number: _whole(number, range(2**32)),
    "DINT_TO_REAL": as_real,
    "DWORD_TO_DINT": _whole,
    "REAL_TO_DINT": _whole,
    "REAL_TO_DWORD": lambda number: _whole(number, range(2**32)),  # the number, not its bits
}


def _operate(op, left, right):
    if op not in ARITHMETIC:
        return OPERATIONS[op](left, right)
    result = ARITHMETIC[op](left, right)
    return as_real(result) if isinstance(result, float) else _whole(result)


def call_function(library, name, *arguments):
    if name not in library:
        return OPERATIONS[name](*arguments)
    inputs = zip(library[name].names_in("VAR_INPUT"), arguments, strict=True)
    return Block(library, name)(None, **dict(inputs))[name]


class OnDelay:
    """TON, as IEC 61131-3 has it: Q is true once IN has been true for PT."""

    pou = TON

    def __init__(self):
        self.restart()

    def __call__(self, now, **inputs):
        memory = self.memory = self.memory | inputs
        self.since = (now if self.since is None else self.since) if memory["IN"] else None
        memory["Q"] = memory["IN"] and now - self.since >= memory["PT"]

    def restart(self):
        self.since, self.memory = None, {"IN": False, "PT": 0, "Q": False}


class Block:
    """An instance of a function block, or one call of a function."""

    def __init__(self, library, name):
        self.library, self.pou = library, library[name]
        self.memory = {name: self.initial(variable) for name, variable in self.pou.variables.items()}

    def __call__(self, now, **values):
        """Sets any of its variables, runs one cycle at the time `now`, and returns all of them."""
        self.now = now
        for name, value in values.items():
            assert type(value) is type(self.memory[name]), name
            self.memory[name] = _stored(value)
        self.run(self.pou.body)
        return self.memory

    def restart(self):
        """Initialises everything but the RETAIN variables."""
        for name, variable in self.pou.variables.items():
            if isinstance(variable.type, Pou):
                self.memory[name].restart()
            elif variable.section != "VAR RETAIN":
                self.memory[name] = self.initial(variable)

    def initial(self, variable):
        match variable.type:
            case Array(element=element, indices=indices):
                return dict.fromkeys(indices, PYTHON_TYPES[element]())
            case Pou(name=name):
                return OnDelay() if name == "TON" else Block(self.library, name)
        return self.value(variable.initial) if variable.initial else PYTHON_TYPES[variable.type]()

    def run(self, statements):
        for statement in statements.statements:
            match statement:
                case st.AssignmentStatement(variables=[target]):
                    self.assign(target, self.value(statement.expression))
                case st.FunctionCallStatement():
                    self.call_block(self.value(statement.name), statement.parameters)
                case st.IfStatement():
                    branches = (statement, *statement.else_ifs)
                    chosen = (each for each in branches if self.value(each.if_expression))
                    if branch := next(chosen, statement.else_clause):
                        self.run(branch.statements)
                case st.WhileStatement():
                    self.repeat(statement)
                case st.ForStatement():
                    for n in range(self.value(statement.from_), self.value(statement.to) + 1):
                        self.assign(statement.control, n)
                        self.run(statement.statements)

    def repeat(self, loop):
        for _ in range(MOST_ITERATIONS):
            if not self.value(loop.expression):
                return
            self.run(loop.statements)
        raise PlcFault("a loop does not end")

    def call_block(self, block, parameters):
        given = {str(each.name): each.value for each in parameters}
        block(self.now, **{name: self.value(node) for name, node in given.items()})
        for name in block.pou.names_in("VAR_IN_OUT"):
            self.assign(given[name], block.memory[name])

    def assign(self, target, value):
        holder, key = self.place(target)
        holder[key] = _stored(value)

    def place(self, variable):
        """The dictionary that holds a variable, a block's output or an array's element, and its key."""
        if not isinstance(variable, st.MultiElementVariable):
            return self.memory, variable.name
        holder, key = self.place(variable.name)
        for selector in variable.elements:
            if isinstance(selector, st.FieldSelector):
                holder, key = holder[key].memory, selector.field.name
            else:
                holder, key = holder[key], self.value(*selector.subscripts)
                if key not in holder:
                    raise PlcFault(f"index {key} is out of range")
        return holder, key

    def value(self, node):
        match node:
            case st.SimpleVariable() | st.MultiElementVariable():
                holder, key = self.place(node)
                return holder[key]
            case st.BinaryOperation():  # AND and OR evaluate both sides, as the standard allows
                return _operate(node.op, self.value(node.left), self.value(node.right))
            case st.ParenthesizedExpression():
                return self.value(node.expr)
            case st.Real():
                return as_real(float(node.value))
            case st.Integer() | st.BitString():
                return int(node.value, node.base)
            case st.Boolean():
                return node.value.upper() == "TRUE"
            case st.Duration():
                return int(node.seconds)
            case st.UnaryOperation(op="NOT"):
                return not self.value(node.expr)
            case st.UnaryOperation():
                return _operate("*", self.value(node.expr), -1)
            case st.FunctionCall():
                arguments = (self.value(each.value) for each in node.parameters)
                return call_function(self.library, str(node.name), *arguments)
        raise NotImplementedError(node)


def _stored(value):
    if isinstance(value, dict):
        return {index: _stored(element) for index, element in value.items()}
    return as_real(value) if isinstance(value, float) else value
