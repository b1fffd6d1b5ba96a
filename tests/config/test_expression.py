import cmath

import numpy as np
import pytest
from hypothesis import given, strategies as st

from loopwright.config import InputError, Transfer, parse_transfer


def at(transfer, s):
    return np.polyval(transfer.num, s) / np.polyval(transfer.den, s) * cmath.exp(-transfer.delay * s)


@pytest.mark.parametrize(
    "text",
    [
        "-18.9 exp(-3s) / (21s + 1)",
        "-18.9*e^(-3*s)/(1 + 21*s)",
        "−18.9·e^{−3s} / [21 S + 1]",
        "-18.9e^-3s/(21s+1)",
        "-18.9/(21s+1) exp(-3s)",
        "-18.9/(21s+1)*EXP(-s*3)",
        "-0.9 exp(-s)^3 / (s + 1/21)",
        "-1.89E+1 exp(-3s) (21s+1)**-1",
        "18.9 s exp(-s) exp(-2s) / -(21s² + s)",
    ],
)
def test_the_usual_spellings_mean_one_thing(text):
    found = parse_transfer(text)
    assert (found.num, found.den, found.delay) == (pytest.approx((-18.9,)), pytest.approx((21, 1)), 3)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        (
            "0.87(11.61s+1) exp(-s) / ((3.89s+1)(18.8s+1))",
            lambda s: 0.87 * (11.61 * s + 1) * cmath.exp(-s) / (3.89 * s + 1) / (18.8 * s + 1),
        ),
        ("(1 - 2s) / (s (4s+1)^2)", lambda s: (1 - 2 * s) / s / (4 * s + 1) ** 2),
        ("2/(s+1) - 1/(0.1s+1)", lambda s: 2 / (s + 1) - 1 / (0.1 * s + 1)),
        ("-s^2/(s^2 + 5e-1s + 4)", lambda s: -(s**2) / (s**2 + 0.5 * s + 4)),
        ("1/s/(s+1)", lambda s: 1 / s / (s + 1)),
        ("0 exp(-s)", lambda s: 0),
    ],
)
def test_text_agrees_with_pythons_own_arithmetic(text, function):
    assert at(parse_transfer(text), 0.3 + 0.7j) == pytest.approx(function(0.3 + 0.7j))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1/(5s+1)(3s+1)", "two ways"),
        ("1/5s", "two ways"),
        ("12,8/(s+1)", "decimal point"),
        ("1 2/(s+1)", "expected an operator"),
        ("1/(s+1", 'expected "\\)"'),
        ("", "found the end"),
        ("K/(s+1)", 'found "k"'),
        ("__import__('os')", "expected a number"),
        ("exp(-3)/(s+1)", "dead time times"),
        ("exp(-s^2)", "dead time times"),
        ("exp(-s) + exp(-2s)", "different dead times"),
        ("1/(s-s)", "divides by zero"),
        ("1/(s+1)^1.5", "whole number"),
        ("1/(s+1)^999999999", "limit of 30"),
        ("1/((s+1)^30)^30", "limit of 30"),
        ("(" * 40 + "s" + ")" * 40, "limit of 32"),
        ("1+" * 2000 + "1", "limit of 2000"),
        ("1e999", "too large"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(text, reason):
    with pytest.raises(InputError, match=reason):
        parse_transfer(text)


@given(st.lists(st.sampled_from([*"s()+-*/^e012. ", "exp(", "1e300", "1e-320"]), max_size=14).map("".join))
def test_any_text_gives_finite_numbers_or_a_clear_error(text):
    try:
        found = parse_transfer(text)
    except InputError as error:
        assert str(error)
    else:
        assert np.isfinite([*found.num, *found.den, found.delay]).all()


def test_a_change_of_time_unit_is_a_change_of_frequency():
    minutes = Transfer((3, 2), (7, 5, 1, 0), delay=1.5)
    assert at(minutes.rescaled(60), 0.01j) == pytest.approx(at(minutes, 0.6j))
