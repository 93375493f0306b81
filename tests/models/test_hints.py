"""What is read from the way in which equations are written."""

import warnings

import pytest

import fode_jax as fj
from fode_jax.models._definition import expressions
from fode_jax.models._hints import shares
from fode_jax.models._units import infer_units


def units(equation):
    model = fj.Model.from_equations({"N": equation})
    return infer_units(expressions(model), model.parameters, model.states)


@pytest.mark.parametrize(
    "equation",
    [
        "r*N - a*N*N^h/(K^h + N^h)",
        "r*N/(1 + (N/K)^h)",
        "r*N*(1 - N^h/K^h)",
        "r*N*(N/K)^(h - 1)",
        "r*N*(log(K) - log(N))",
        "-r*N*ln(N) + N*r*ln(K)",
        "r*N*log(K/N)",
    ],
)
def test_a_size_is_found_under_powers_and_logarithms(equation):
    found = units(equation)
    assert found.exponents["K"] == {"N": pytest.approx(1)}
    assert found.per_time("r") == pytest.approx(1)
    assert found.absorbs_size and found.absorbs_time


@pytest.mark.parametrize("equation", ["-k*N^p", "N*(a - b*log(N))", "r*N/(1 + N^h)"])
def test_a_size_that_no_parameter_can_absorb_is_noticed(equation):
    assert not units(equation).absorbs_size


@pytest.mark.parametrize(
    ("equation", "expected"),
    [
        ("(1 - p)*b*N", {"p"}),
        ("b*N*(1 - e1*v*after(3)) + (-p + 1)*N", {"e1", "v", "p"}),
        ("r*N*(1 - N/K) + (1 - a*N) + (1 - 1/n)*N", set()),
        ("r*N^(1 - m)/(1 - m) + (1 + p)*N", set()),
    ],
)
def test_shares(equation, expected):
    model = fj.Model.from_equations({"N": equation})
    assert shares(list(expressions(model).values()), model.parameters) == expected


@pytest.mark.parametrize(
    ("equations", "meant"),
    [
        ({"N": "rN*(1 - N/K)"}, "r\\*N"),
        ({"S": "-betaSI", "I": "-g*I"}, "beta\\*S\\*I"),
        ({"x": "a*x - bxy", "y": "-c*y"}, "b\\*x\\*y"),
    ],
)
def test_a_missing_star_draws_a_warning(equations, meant):
    with pytest.warns(UserWarning, match=f"If you meant {meant},"):
        fj.Model.from_equations(equations)


def test_subscripts_and_words_do_not():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fj.Model.from_equations({"N": "r_N - muN*N - N/(KN + N)", "y": "supply - decay"})
    assert len(model.parameters) == 5
