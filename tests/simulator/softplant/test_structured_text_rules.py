"""The checker and the interpreter that judge deploy/ refuse what a compiler or a PLC would."""

from functools import cache

import pytest

from support.structured_text import Block, CompileError, PlcFault, compile_source

LIBRARY = """
TYPE Pair : ARRAY[1..2] OF REAL; END_TYPE
FUNCTION Twice : DINT VAR_INPUT Given : DINT; END_VAR Twice := Given * 2; END_FUNCTION
FUNCTION_BLOCK Inner
VAR_INPUT Given : DINT; END_VAR VAR_IN_OUT Shared : DINT; END_VAR VAR_OUTPUT Answer : DINT; END_VAR
VAR Hidden : DINT; END_VAR
Answer := Given; Shared := Shared + 1;
END_FUNCTION_BLOCK
"""
VARIABLES = {
    "Setting": "VAR_INPUT Setting : DINT;",
    "Seven": "VAR CONSTANT Seven : DINT := 7;",
    "Whole": "VAR Whole : DINT;",
    "Number": "VAR Number : REAL;",
    "Bits": "VAR Bits : DWORD;",
    "Flag": "VAR Flag : BOOL;",
    "Part": "VAR Part : Inner;",
    "Timer": "VAR Timer : TON;",
    "First": "VAR First, Second : Pair;",
    "Third": "VAR Third, Fourth : ARRAY[1..2] OF REAL;",
}
LATE = "FUNCTION Late : DINT VAR_INPUT Given : DINT; END_VAR Late := Given; END_FUNCTION"


@cache
def library():
    return compile_source(LIBRARY)


def compiled(body="Whole := 1;", declare="", before="", after=""):
    """The block Main, with only those of VARIABLES that it names, because blark is slow."""
    used = " ".join(f"{text} END_VAR" for name, text in VARIABLES.items() if name in body)
    main = f"FUNCTION_BLOCK Main {used} {declare} {body} END_FUNCTION_BLOCK"
    return compile_source(f"{before} {main} {after}", library())


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("Whole := Missing;", "Missing is not declared"),
        ("Third := Fourth;", "anonymous array, which cannot be assigned"),
        ("First := Third;", "anonymous array, and needs a conversion to Pair"),
        ("Number := Whole;", "is DINT, and needs a conversion to REAL"),
        ("Number := Number * 2;", "is DINT, and needs a conversion to REAL"),
        ("Whole := Number;", "is REAL, and needs a conversion to DINT"),
        ("Whole := Bits;", "is DWORD, and needs a conversion to DINT"),
        ("Whole := Twice(Flag);", "is BOOL, and needs a conversion to DINT"),
        ("Flag := Whole = Number;", "is REAL, and needs a conversion to DINT"),
        ("Timer(IN := Flag, PT := 5);", "is DINT, and needs a conversion to TIME"),
        ("IF Whole THEN Flag := TRUE; END_IF;", "is DINT, and needs a conversion to BOOL"),
        ("IF FALSE THEN Whole := 1; ELSE Whole := 0.5; END_IF;", "is REAL, and needs a conversion"),
        ("Number := BOOL_TO_REAL(Flag);", "BOOL_TO_REAL is used before it is declared"),
        ("Bits := Bits + Bits;", r"\+ does not take DWORD"),
        ("Whole := Whole AND 255;", "AND does not take DINT"),
        ("Whole := NOT Whole;", "NOT does not take DINT"),
        ("Bits := ROL(Whole, 8);", "is DINT, and needs a conversion to DWORD"),
        ("Number := Number MOD 2.0;", "MOD does not take REAL"),
        ("Whole := 2147483648;", "does not fit a DINT"),
        ("Number := 3.5E38;", "does not fit a REAL"),
        ("Bits := DWORD#16#100000000;", "does not fit a DWORD"),
        ("Number := 1E3;", "written as 1.0"),
        ("First[3] := 1.0;", "index 3 is out of range"),
        ("Setting := 1;", "Setting cannot be assigned"),
        ("Seven := 1;", "Seven cannot be assigned"),
        ("Part.Answer := 1;", "Part.Answer cannot be assigned"),
        ("FOR Whole := 1 TO 2 DO Whole := 2; END_FOR;", "Whole cannot be assigned"),
        ("Whole := Part.Hidden;", "Hidden is no output"),
        ("Part(Given := 1);", "must give its VAR_IN_OUT Shared"),
        ("Part(Shared := 1);", "1 cannot be assigned"),
        ("Part(Shared := Whole, Answer := 1);", "must name an input"),
        ("Whole := Twice(1, 2);", "its 1 arguments"),
        ("Whole := Inner(1);", "Inner is not a function"),
        ("IF Flag THEN Whole := 1; END_IF", "semicolon"),
        ("Whole := 1; // one", "comments"),
        ("Whole := 1; (* a (* b *) *)", "nested comment"),
        ("Whole := 1; (* 20 °C *)", "outside ASCII"),
        ("Whole := ;", "syntax error"),
        ("Flag := Bits.3;", "DWORD has no"),
        ("Flag S= TRUE;", "not supported"),
        ("Flag := Flag AND_THEN Flag;", "not supported"),
    ],
)
def test_a_statement_is_refused(body, complaint):
    with pytest.raises(CompileError, match=complaint):
        compiled(body)


@pytest.mark.parametrize(
    ("declare", "complaint"),
    [
        ("VAR_OUTPUT RETAIN Kept : DINT; END_VAR", "VAR_OUTPUT RETAIN is not allowed"),
        ("VAR PERSISTENT Kept : DINT; END_VAR", "VAR PERSISTENT is not allowed"),
        ("VAR Limit : REAL; END_VAR", "Limit is a reserved word"),
        ("VAR Step : REAL; END_VAR", "Step is a reserved word"),
        ("VAR N : DINT; END_VAR", "N is a reserved word"),
        ("VAR WHOLE : DINT; END_VAR", "WHOLE is declared twice"),
        ("VAR Twice : DINT; END_VAR", "Twice is declared twice"),
        ("VAR Set__point : REAL; END_VAR", "underscore"),
        ("VAR Gain : REAL := 1; END_VAR", "needs a conversion to REAL"),
        ("VAR Row : ARRAY[1..Seven] OF REAL; END_VAR", "literal bounds"),
        ("VAR Address : POINTER TO REAL; END_VAR", "used before it is declared"),
        ("VAR Again : Main; END_VAR", "Main is used before it is declared"),
    ],
)
def test_a_declaration_is_refused(declare, complaint):
    with pytest.raises(CompileError, match=complaint):
        compiled(declare=declare)


@pytest.mark.parametrize(
    ("inside", "complaint"),
    [
        ("Late := Late(1);", "Late is used before it is declared"),
        ("VAR Timer : TON; END_VAR Late := 1;", "cannot hold an instance"),
        ("VAR RETAIN Kept : DINT; END_VAR Late := 1;", "VAR RETAIN is not allowed"),
        ("VAR Other : DINT; END_VAR Other := 1;", "never sets its result"),
    ],
)
def test_a_function_is_refused(inside, complaint):
    with pytest.raises(CompileError, match=complaint):
        compiled(before=LATE.replace("Late := Given;", inside))


def test_a_function_must_be_declared_before_its_use():
    assert Block(compiled("Whole := Late(3);", before=LATE), "Main")(0)["Whole"] == 3
    with pytest.raises(CompileError, match="Late is used before it is declared"):
        compiled("Whole := Late(3);", after=LATE)


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        ("Whole := (2147483647 + 1) - 1;", "overflows"),
        ("Whole := REAL_TO_DINT(3.0E9);", "overflows"),
        ("Whole := DWORD_TO_DINT(DWORD#16#80000000);", "overflows"),
        ("Bits := DINT_TO_DWORD(-1);", "overflows"),
        ("Number := 3.0E38 * 2.0;", "overflows a REAL"),
        ("Number := 1.0 / Number;", "division by zero"),
        ("Whole := 1 MOD Whole;", "division by zero"),
        ("First[Whole] := 1.0;", "index 0 is out of range"),
        ("Flag := (Whole > 0) AND (First[Whole] > 0.0);", "index 0 is out of range"),
        ("WHILE TRUE DO Whole := 1; END_WHILE;", "does not end"),
    ],
)
def test_a_cycle_faults(body, fault):
    block = Block(compiled(body), "Main")
    with pytest.raises(PlcFault, match=fault):
        block(0)


@pytest.mark.parametrize(
    ("body", "name", "value"),
    [
        ("Bits := REAL_TO_DWORD(1.0);", "Bits", 1),
        ("Number := (16777216.0 + 1.0) - 16777216.0;", "Number", 0.0),
        ("Number := DINT_TO_REAL(16777219);", "Number", 16777220.0),
        ("Whole := (-Seven) MOD 4;", "Whole", -3),
        ("Whole := (-Seven) / 2;", "Whole", -3),
        ("Whole := 10 - 2 - 3 * 2;", "Whole", 2),
        ("Flag := TRUE OR TRUE AND FALSE;", "Flag", True),
        ("First[1] := 1.0; Second := First; First[1] := 2.0;", "Second", {1: 1.0, 2: 0.0}),
        ("Part(Given := 5, Shared := Whole); Whole := Whole + Part.Answer;", "Whole", 6),
    ],
)
def test_a_cycle_computes_as_a_plc_does(body, name, value):
    assert Block(compiled(body), "Main")(0)[name] == value
