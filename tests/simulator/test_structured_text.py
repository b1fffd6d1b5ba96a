"""Runs the blocks in deploy/, as blark parses them, beside the soft plant's model of a PLC."""

import math
import operator
import random
from collections import Counter
from pathlib import Path

import blark
import pytest
from blark import transform as st

from loopwright.simulator.softplant.watchdog import PlcWatchdog

SOURCE = Path(__file__).parents[2] / "deploy" / "LoopwrightWatchdog.st"
OPERATIONS = {
    "AND": operator.and_,
    "OR": operator.or_,
    "NOT": operator.not_,
    "<>": operator.ne,
    "<=": operator.le,
    "<": operator.lt,
    "-": operator.sub,
    "*": operator.mul,
    "ABS": abs,
    "LIMIT": lambda low, value, high: min(max(value, low), high),
}


class OnDelay:
    """TON, as IEC 61131-3 has it: Q is true once IN has been true for PT."""

    since, Q = None, False

    def __call__(self, now, IN, PT):
        self.since = (now if self.since is None else self.since) if IN else None
        self.Q = IN and now - self.since >= PT


class Block:
    """An instance of a function block. An undeclared name, or an assignment of another type, fails."""

    def __init__(self, parsed):
        self.body = parsed.body
        types = {"BOOL": bool, "DINT": int, "TIME": int, "REAL": float, "TON": OnDelay}
        items = [item for group in parsed.declarations for item in group.items]
        self.memory = {str(name): types[str(item.init)]() for item in items for name in item.variables}

    def __call__(self, now, **inputs):
        self.now = now
        for name, value in inputs.items():
            self.assign(name, value)
        self.run(self.body)
        return self.memory

    def assign(self, name, value):
        assert type(self.memory[name]) is type(value)
        self.memory[name] = value

    def run(self, statements):
        for statement in statements.statements:
            match statement:
                case st.AssignmentStatement(variables=[variable]):
                    self.assign(variable.name, self.value(statement.expression))
                case st.FunctionCallStatement():
                    inputs = {str(each.name): self.value(each.value) for each in statement.parameters}
                    self.value(statement.name)(self.now, **inputs)
                case st.IfStatement():
                    chosen = (
                        each for each in (statement, *statement.else_ifs) if self.value(each.if_expression)
                    )
                    if branch := next(chosen, statement.else_clause):
                        self.run(branch.statements)
                case _:
                    raise NotImplementedError(statement)

    def value(self, node):
        match node:
            case st.Boolean():
                return node.value == "TRUE"
            case st.Real():
                return float(node.value)
            case st.MultiElementVariable(elements=[selector]):
                return getattr(self.value(node.name), selector.field.name)
            case st.SimpleVariable():
                return self.memory[node.name]
            case st.ParenthesizedExpression():
                return self.value(node.expr)
            case st.UnaryOperation():
                return OPERATIONS[node.op](self.value(node.expr))
            case st.BinaryOperation():
                return OPERATIONS[node.op](self.value(node.left), self.value(node.right))
            case st.FunctionCall():
                return OPERATIONS[node.name.name](*(self.value(each.value) for each in node.parameters))
        raise NotImplementedError(node)


@pytest.fixture(scope="module")
def blocks():
    parsed = blark.parse_source_code(SOURCE.read_text())
    assert parsed.exception is None
    return {str(block.name): block for block in parsed.transform().items}


def test_the_watchdog_block_and_the_model_agree_in_every_cycle(blocks):
    chance, seen = random.Random(7), Counter()
    for _ in range(40):
        # A TON starts in the cycle after the beat, so the block sheds one cycle later than its setting.
        block, model = Block(blocks["LoopwrightWatchdog"]), PlcWatchdog(timeout=5 + 1, permit=True)
        heartbeat, beating, ready, aligned = chance.randrange(4), True, True, True
        for now in range(250):
            beating, ready, aligned = (
                chance.random() < (0.92 if flag else 0.25) for flag in (beating, ready, aligned)
            )
            heartbeat = (heartbeat + (beating and chance.random() < 0.7)) % 4
            model.permit ^= chance.random() < (0.01 if model.permit else 0.2)
            before = model.active, model.permit
            memory = block(
                now, Heartbeat=heartbeat, Ready=ready, Aligned=aligned, Timeout=5, Permit=model.permit
            )
            model.scan(now, heartbeat, ready, aligned)
            assert (memory["Active"], memory["Permit"], memory["Echo"]) == (
                model.active,
                model.permit,
                heartbeat,
            )
            seen[before, (model.active, model.permit)] += 1
    waiting, active, shed = (False, True), (True, True), (False, False)
    assert min(seen[waiting, active], seen[active, waiting], seen[active, shed], seen[waiting, shed]) > 10


def test_the_output_block_follows_local_control_until_it_is_active(blocks):
    block = Block(blocks["LoopwrightOutput"])

    def cycle(**inputs):
        memory = block(0, **inputs)
        return memory["InForce"], memory["Offered"], memory["Aligned"]

    assert cycle(High=100.0, LocalValue=63.0, InForce=63.0, Offered=0.0) == (63, 63, False)
    assert cycle(Offered=64.0) == (63, 63, True)
    assert cycle(Active=True, Offered=120.0) == (100, 100, False)
    assert cycle(Offered=math.nan) == (100, 100, False)
    assert cycle(HasReadback=True, Offered=-5.0) == (0, -5, False)
