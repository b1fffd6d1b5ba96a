"""Refuses what the standard or a common compiler refuses, in every branch, whether or not it ever runs.

blark also parses TwinCAT's extensions, so anything that is not known here is refused too.
"""

import re
from dataclasses import dataclass, field

import blark
from blark import transform as st

ELEMENTARY = ("BOOL", "DINT", "DWORD", "REAL", "TIME")
NUMBERS, BIT_STRINGS = ("DINT", "REAL"), ("BOOL", "DWORD")
GREATEST_REAL = (2 - 2**-23) * 2**127
DINTS = range(-(2**31), 2**31)

# The operands' types. Both operands must have the same one.
OPERATORS = {
    **dict.fromkeys(("+", "-", "*", "/"), NUMBERS),
    **dict.fromkeys(("AND", "OR", "XOR"), BIT_STRINGS),
    **dict.fromkeys(("=", "<>", "<", "<=", ">", ">="), ELEMENTARY),
    "MOD": ("DINT",),
}
# The result's type, then the arguments'. BOOL_TO_REAL is left out because not every compiler has it.
STANDARD_FUNCTIONS = {
    "ABS": ("REAL", "REAL"),
    "LIMIT": ("REAL", "REAL", "REAL", "REAL"),
    "ROL": ("DWORD", "DWORD", "DINT"),
    "BOOL_TO_DINT": ("DINT", "BOOL"),
    "DINT_TO_DWORD": ("DWORD", "DINT"),
    "DINT_TO_REAL": ("REAL", "DINT"),
    "DWORD_TO_DINT": ("DINT", "DWORD"),
    "REAL_TO_DINT": ("DINT", "REAL"),
    "REAL_TO_DWORD": ("DWORD", "REAL"),
}
# Keywords, types, standard functions and blocks, action qualifiers and Instruction List operators.
RESERVED = re.compile(
    r"""(END_)?(ACTION|CASE|CLASS|CONFIGURATION|FOR|FUNCTION(_BLOCK)?|IF|INTERFACE|METHOD|NAMESPACE|PROGRAM
        |REPEAT|RESOURCE|STEP|STRUCT|TRANSITION|TYPE|VAR|WHILE) | VAR_\w+ | ANY(_\w+)? | \w+_TO_\w+
    | ABSTRACT|ARRAY|AT|BY|CONSTANT|CONTINUE|DO|ELSE|ELSIF|EN|ENO|EXIT|EXTENDS|FALSE|FINAL|FROM|IMPLEMENTS
    | INITIAL_STEP|INTERNAL|INTERVAL|(NON_)?RETAIN|NULL|OF|ON|OVERLAP|OVERRIDE|PRIORITY|PRIVATE|PROTECTED
    | PUBLIC|READ_(ONLY|WRITE)|REF(_TO)?|RETURN|SINGLE|SUPER|TASK|THEN|THIS|TO|TRUE|UNTIL|USING|WITH
    | BOOL|BYTE|[DL]?WORD|U?[SDL]?INT|L?REAL|L?(TIME|DATE|TOD|DT|TIME_OF_DAY|DATE_AND_TIME)|W?(STRING|CHAR)
    | ABS|SQRT|LN|LOG|EXPT?|A?(SIN|COS|TAN)|ATAN2|ADD|SUB|MUL|DIV|MOD|MOVE|TRUNC|SH[LR]|RO[LR]|NOT
    | (AND|X?OR)N?|SEL|MAX|MIN|LIMIT|MUX|[GL][TE]|EQ|NE|LEN|LEFT|RIGHT|MID|CONCAT|INSERT|DELETE|REPLACE|FIND
    | SR|RS|[RF]_(TRIG|EDGE)|CT(U|D|UD)|TP|TON|TOF | [NRSLDP]|P[01]|SD|DS|SL | (LD|ST)N?|(CAL|JMP|RET)(CN?)?
    """,
    re.VERBOSE | re.IGNORECASE,
)
SECTIONS = {
    st.InputDeclarations: "VAR_INPUT",
    st.OutputDeclarations: "VAR_OUTPUT",
    st.InputOutputDeclarations: "VAR_IN_OUT",
    st.VariableDeclarations: "VAR",
    st.FunctionVariableDeclarations: "VAR",
}


class CompileError(Exception):
    pass


@dataclass(frozen=True)
class Array:
    element: str
    indices: range
    name: str | None  # None for one that is spelled out in a variable's declaration

    def __str__(self):
        return self.name or "an anonymous array"


@dataclass(frozen=True)
class Variable:
    section: str  # such as "VAR_INPUT" or "VAR RETAIN"
    type: "str | Array | Pou"
    initial: object = None


@dataclass(eq=False)
class Pou:
    """A program organisation unit: a function block, or a function if it has a `result` type."""

    name: str
    result: str | None = None
    variables: dict[str, Variable] = field(default_factory=dict)
    body: object = None

    def __str__(self):
        return self.name

    def names_in(self, *sections):
        return [name for name, variable in self.variables.items() if variable.section in sections]


TON = Pou("TON")
TON.variables |= {"IN": Variable("VAR_INPUT", "BOOL"), "PT": Variable("VAR_INPUT", "TIME")}
TON.variables["Q"] = Variable("VAR_OUTPUT", "BOOL")


def compile_source(source, earlier=()):
    """The types, functions and blocks by name, added to `earlier` ones. A mistake raises CompileError."""
    _check_text(source)
    parsed = blark.parse_source_code(source)
    _require(parsed.exception is None, f"syntax error: {parsed.exception}")
    library = {"TON": TON} | dict(earlier)
    for item in parsed.transform().items:
        match item:
            case st.DataTypeDeclaration(declaration=st.ArrayTypeDeclaration(name=name, init=init)):
                declared = _array(init, str(name))
            case st.Function(access=None) | st.FunctionBlock(access=None, extends=None, implements=None):
                declared = _PouChecker(library, item).pou
            case _:
                raise CompileError(f"not supported: {item}")
        _check_name(declared.name, library)
        library[declared.name] = declared
    return library


def _require(condition, complaint):
    if not condition:
        raise CompileError(complaint)


def _check_text(source):
    _require(source.isascii(), "a character outside ASCII")
    comment = re.compile(r"\(\*(.*?)\*\)", re.DOTALL)
    _require(not any("(*" in text for text in comment.findall(source)), "a nested comment")
    code = comment.sub(" ", source)
    _require(not re.search(r"//|/\*|\{", code), "only (* *) comments are known to every compiler")
    _require(not re.search(r"\bEND_(IF|FOR|WHILE)\b(?!\s*;)", code), "a statement needs its semicolon")
    _require(not re.search(r"(?<![\w.#])(\d+\.(?![\d.])|\.\d|\d+[eE])", code), "a REAL is written as 1.0")


def _check_name(name, *scopes):
    _require(not RESERVED.fullmatch(name), f"{name} is a reserved word")
    _require("__" not in name and not name.endswith("_"), f"{name} has a double or a trailing underscore")
    taken = (other.upper() for scope in scopes for other in scope)
    _require(name.upper() not in taken, f"{name} is declared twice; letter case does not count")


def _array(init, name=None):
    match init.spec.subranges:
        case [st.PartialSubrange(start=st.Integer() as start, stop=st.Integer() as stop)] if not init.value:
            _require(str(init.spec.type) in ELEMENTARY, f"not supported: {init}")
            return Array(str(init.spec.type), range(int(start.value), int(stop.value) + 1), name)
    raise CompileError(f"an array needs one range of literal bounds: {init}")


class _PouChecker:
    def __init__(self, library, item):
        self.library, self.counters = library, set()
        result = str(item.return_type) if isinstance(item, st.Function) else None
        _require(result in (None, *ELEMENTARY), f"not supported: a result of type {result}")
        self.pou = Pou(str(item.name), result, body=item.body)
        if result:
            self.pou.variables[self.pou.name] = Variable("VAR", result)
        for group in item.declarations:
            self.declare(group)
        self.statements(item.body)
        assigned = re.search(rf"\b{self.pou.name} :=", str(item.body))
        _require(assigned or not result, f"{self.pou} never sets its result")

    def declare(self, group):
        _require(type(group) in SECTIONS, f"not supported: {group}")
        section = SECTIONS[type(group)] + (f" {group.attrs.name.upper()}" if group.attrs else "")
        allowed = ["VAR_INPUT", "VAR", "VAR CONSTANT"]
        allowed += [] if self.pou.result else ["VAR_OUTPUT", "VAR_IN_OUT", "VAR RETAIN"]
        _require(section in allowed, f"{section} is not allowed in {self.pou}")
        for item in group.items:
            _require(hasattr(item, "init"), f"not supported: {item}")
            type_ = self.declared_type(item.init)
            _require(not (self.pou.result and isinstance(type_, Pou)), "a function cannot hold an instance")
            if initial := item.init.value:
                _require(isinstance(initial, st.Literal), f"{initial} is not a literal")
                self.expect(type_, initial)
            for name in map(str, item.variables):
                _check_name(name, self.pou.variables, self.library, [self.pou.name])
                self.pou.variables[name] = Variable(section, type_, initial)

    def declared_type(self, init):
        if isinstance(init, st.ArrayTypeInitialization):
            return _array(init)
        if (name := str(init.spec)) in ELEMENTARY:
            return name
        found = self.declared(name)
        _require(not getattr(found, "result", None), f"{name} is a function, not a type")
        return found

    def declared(self, name):
        _require(name in self.library, f"{name} is used before it is declared")
        return self.library[name]

    def statements(self, statements):
        _require(statements, "a body needs a statement")
        for statement in statements.statements:
            match statement:
                case st.AssignmentStatement(variables=[target]):
                    self.expect(self.writable(target), statement.expression)
                case st.FunctionCallStatement():
                    self.block_call(statement)
                case st.IfStatement():
                    for branch in (statement, *statement.else_ifs):
                        self.expect("BOOL", branch.if_expression)
                        self.statements(branch.statements)
                    if statement.else_clause:
                        self.statements(statement.else_clause.statements)
                case st.WhileStatement():
                    self.expect("BOOL", statement.expression)
                    self.statements(statement.statements)
                case st.ForStatement(control=st.SimpleVariable(), step=None):
                    self.writable(statement.control)
                    for node in (statement.control, statement.from_, statement.to):
                        self.expect("DINT", node)
                    self.counters.add(statement.control.name)
                    self.statements(statement.statements)
                    self.counters.remove(statement.control.name)
                case _:
                    raise CompileError(f"not supported: {statement}")

    def block_call(self, call):
        block = self.type_of(call.name)
        _require(isinstance(block, Pou), f"{call.name} is not an instance of a function block")
        given = [str(each.name) for each in call.parameters]
        for name, each in zip(given, call.parameters, strict=True):
            is_input = type(each) is st.InputParameterAssignment and given.count(name) == 1
            _require(
                is_input and name in block.names_in("VAR_INPUT", "VAR_IN_OUT"),
                f"{each} must name an input of {block}, once",
            )
            self.expect(block.variables[name].type, each.value)
            if block.variables[name].section == "VAR_IN_OUT":
                self.writable(each.value)
        for name in block.names_in("VAR_IN_OUT"):
            _require(name in given, f"every call of {block} must give its VAR_IN_OUT {name}")

    def writable(self, node):
        """The type of a variable, or of an array's element, that may be assigned here."""
        match node:
            case st.MultiElementVariable(elements=[st.SubscriptList()]):
                name = node.name.name
            case st.SimpleVariable():
                name = node.name
            case _:
                raise CompileError(f"{node} cannot be assigned")
        type_ = self.type_of(node)
        fixed = [*self.pou.names_in("VAR_INPUT", "VAR CONSTANT"), *self.counters]
        _require(name not in fixed and not isinstance(type_, Pou), f"{node} cannot be assigned")
        return type_

    def expect(self, wanted, node):
        found = self.type_of(node)
        _require(found == wanted, f"{node} is {found}, and needs a conversion to {wanted}")
        _require(not isinstance(found, Array) or found.name, f"{node} is {found}, which cannot be assigned")

    def type_of(self, node):
        match node:
            case st.Boolean():
                return "BOOL"
            case st.Duration() if re.fullmatch(r"TIME#\d+S", str(node)):
                return "TIME"
            case st.Real(type_name=None | "REAL"):
                _require(abs(float(node.value)) <= GREATEST_REAL, f"{node} does not fit a REAL")
                return "REAL"
            case st.Integer(type_name=None | "DINT"):
                _require(int(node.value, node.base) in DINTS, f"{node} does not fit a DINT")
                return "DINT"
            case st.BitString(type_name="DWORD"):
                _require(int(node.value, node.base) < 2**32, f"{node} does not fit a DWORD")
                return "DWORD"
            case st.MultiElementVariable():
                found = self.type_of(node.name)
                for selector in node.elements:
                    found = self.selected(found, selector)
                return found
            case st.SimpleVariable(dereferenced=False):
                _require(node.name in self.pou.variables, f"{node} is not declared")
                return self.pou.variables[node.name].type
            case st.ParenthesizedExpression():
                return self.type_of(node.expr)
            case st.UnaryOperation(op="NOT" | "-"):
                found = self.type_of(node.expr)
                takes = ("BOOL",) if node.op == "NOT" else NUMBERS
                _require(found in takes, f"{node.op} does not take {found}")
                return found
            case st.BinaryOperation() if node.op in OPERATORS:
                found = self.type_of(node.left)
                _require(found in OPERATORS[node.op], f"{node.op} does not take {found}")
                self.expect(found, node.right)
                return "BOOL" if OPERATORS[node.op] == ELEMENTARY else found
            case st.FunctionCall():
                return self.function_call(str(node.name), node.parameters)
        raise CompileError(f"not supported: {node}")

    def selected(self, whole, selector):
        match whole, selector:
            case Pou(), st.FieldSelector(field=member):
                _require(member.name in whole.names_in("VAR_OUTPUT"), f"{member} is no output of {whole}")
                return whole.variables[member.name].type
            case Array(), st.SubscriptList(subscripts=[index]):
                self.expect("DINT", index)
                outside = isinstance(index, st.Integer) and int(index.value, index.base) not in whole.indices
                _require(not outside, f"index {index} is out of range")
                return whole.element
        raise CompileError(f"{whole} has no {selector}")

    def function_call(self, name, parameters):
        if name in STANDARD_FUNCTIONS:
            result, *inputs = STANDARD_FUNCTIONS[name]
        else:
            function = self.declared(name)
            _require(result := getattr(function, "result", None), f"{name} is not a function")
            inputs = [function.variables[each].type for each in function.names_in("VAR_INPUT")]
        by_position = len(parameters) == len(inputs) and not any(each.name for each in parameters)
        _require(by_position, f"give {name} its {len(inputs)} arguments by position")
        for wanted, each in zip(inputs, parameters, strict=True):
            self.expect(wanted, each.value)
        return result
