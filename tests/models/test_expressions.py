import contextlib
import math

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fode_jax as fj
from fode_jax.models._expression import Expression


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-x", 0.125),
        ("x - 1 - 1", 1),
        ("12/x/2", 2),
        ("(1 - x)^3", -8),
        ("1e1*x + .5", 30.5),
        ("x² − 2·x", 3),
        ("max(x, 4) + ln(exp(x)) + gammafn(x)", 9),
        ("cos(pi*x)", -1),
    ],
)
def test_arithmetic(text, expected):
    expression = Expression(text)
    assert expression({"x": 3.0}) == pytest.approx(expected)
    assert jax.jit(expression)({"x": 3.0}) == pytest.approx(expected)


def test_names_that_mean_something_elsewhere_are_ordinary():
    model = fj.Model.from_equations({"I": "lambda*S*E/N - gamma*I + beta*β", "S": "0"})
    assert model.parameters == ("lambda", "E", "N", "gamma", "beta", "β")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "'_' is not allowed"),
        ("x.real", "'.' is not allowed"),
        ("x[0]", "Unknown function 'x'"),
        ("open(x)", "Unknown function 'open'"),
        ("gamma(x)", r"write gamma\*"),
        ("2x", "Write products with"),
        ("(x", "brackets"),
        ("", "ends too early"),
        ("x*(t > 3)", r"after\(time\)"),
        ("after(x)", "cannot depend on 'x'"),
        ("exp(x, 1)", "takes 1"),
        ("1e999", "too large"),
        ("(" * 100 + "x" + ")" * 100, "nested"),
        ("x" + "+x" * 1000, "chains"),
        ("x" * 20_000, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        fj.Model.from_equations({"x": text})


def test_e_is_not_eulers_number_and_says_so():
    with pytest.warns(UserWarning, match="write exp"):
        Expression("r*e^(-N)")


def test_a_huge_power_overflows_instead_of_hanging():
    assert Expression("9^9^9^9")({}) == math.inf


def _joined(parts):
    (left, a), operator, (right, b) = parts
    return f"({left} {operator} {right})", {"+": a + b, "-": a - b, "*": a * b}[operator]


LEAVES = st.sampled_from([("x", 3.0), ("-y", 0.5), ("2", 2.0), ("x^2", 9.0)])
TREES = st.recursive(
    LEAVES, lambda tree: st.tuples(tree, st.sampled_from("+-*"), tree).map(_joined), max_leaves=20
)


@given(TREES)
def test_random_trees_have_the_value_they_were_built_with(tree):
    assert Expression(tree[0])({"x": 3.0, "y": -0.5}) == pytest.approx(tree[1])


@given(st.text("xe12.+-*/^(),= _'[exp", max_size=30) | st.text(max_size=10))
def test_any_text_is_a_number_or_a_value_error(text):
    expression = None
    with contextlib.suppress(ValueError):
        expression = Expression(text)
    if expression:
        assert isinstance(expression(dict.fromkeys(expression.names, 1.5)), float)
