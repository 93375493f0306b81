"""R(t) from the next-generation matrix, against the formulas of the textbooks."""

import json

import numpy as np
import pytest

import fode_jax as fj
from fode_jax._analysis.reproduction.over_time import over_time

SIR = {"S": "-b*S*I", "I": "b*S*I - g*I"}
CASES = {
    "seir": (
        {"S": "-b*S*I/(S+E+I+R)", "E": "b*S*I/(S+E+I+R) - (s+m)*E", "I": "s*E - g*I", "R": "g*I"},
        "EI",
        "b*S/(S+E+I+R)*s/(s+m)/g",
    ),
    "factored": ({"S": "-b*S*I/(S+I)", "I": "I*(b*S/(S+I) - g)"}, "I", "b*S/(S+I)/g"),
    "implicit hosts": ({"I": "b*I*(2 - I)/2 - g*I"}, "I", "b*(1 - I/2)/g"),
    "saturating": ({"S": "-b*S*I/(1+m*I)", "I": "b*S*I/(1+m*I) - g*I"}, "I", "b*S/(1+m*I)/g"),
    "lockdown": (
        {"S": "-b*(1 - m*after(5))*S*I", "I": "b*(1 - m*after(5))*S*I - g*I"},
        "I",
        "b*(1 - m*after(5))*S/g",
    ),
    "imports": ({"S": "-b*S*(I + m)", "I": "b*S*(I + m) - g*I"}, "I", "b*S/g"),
    "vector": (
        {"x": "b*y*(1 - x) - g*x", "y": "s*x*(1 - y) - m*y"},
        "xy",
        "sqrt(b*(1 - x)*s*(1 - y)/g/m)",
    ),
    "delay": ({"S": "-b*S*I", "I": "m*delay(b*S*I, 2) - g*I"}, "I", "m*b*S/g"),
    "two routes": (
        {"S": "-S*(b*I + s*A)", "I": "m*S*(b*I + s*A) - g*I", "A": "(1-m)*S*(b*I + s*A) - 2*g*A"},
        "IA",
        "S*(m*b/g + (1 - m)*s/2/g)",
    ),
}


def points(model):
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.2, 0.8, (3, 1)) for name in "bgsm"} | {"t": np.arange(10.0)}
    return rng.uniform(0.1, 0.9, (3, 10, len(model.states))), values


@pytest.mark.parametrize("name", CASES)
def test_r_is_that_of_the_textbook(name):
    equations, infected, formula = CASES[name]
    ys, values = points(model := fj.Model.from_equations(equations, infected=list(infected)))
    expected = model.function.read(formula)(values | dict(zip(model.states, ys.T.mT, strict=True)))
    found, _, doubts = over_time(model, ys, values)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert not doubts


def test_what_is_left_out_is_said():
    model = fj.Model.from_equations({"I": "b*I - b*I^2 - g*I"}, infected=["I"])
    assert "second order" in over_time(model, *points(model))[2][0]
    text = fj.Model.from_equations(SIR)
    python = fj.Model(lambda *x: text.function(*x), ["S", "I"], ["b", "g"], infected=["I"])
    (ys, values), (found, _, doubts) = points(python), over_time(python, *points(python))
    np.testing.assert_allclose(found, values["b"] * ys[..., 0] / values["g"])
    assert "Python" in doubts[0]


@pytest.mark.parametrize(
    ("equations", "infected", "message"),
    [
        (CASES["seir"][0], ["I"], "also passes through E"),
        ({"S": "-b*S*I", "I": "b*S*I"}, ["I"], "not defined"),
        (SIR, [], "needs the states"),
    ],
)
def test_an_undefined_r_is_refused(equations, infected, message):
    model = fj.Model.from_equations(equations, infected=infected)
    with pytest.raises(ValueError, match=message):
        over_time(model, *points(model))


def test_the_command_gives_r_over_time_for_a_model_that_depends_on_time(fode, tmp_path):
    (path := tmp_path / "model.txt").write_text("dI/dt = b*(1 - 0.75*after(4))*I*(1 - I) - g*I\n")
    options = path, "--infected", "I", "-p", "b=1,g=0.5", "--y0", "I=1e-9", "--until", 10
    code, printed, _ = fode("r0", *options, "--json", "--out", tmp_path / "out")
    found = json.loads(printed)
    assert code == 0
    for row in found["reproduction_number"]:
        assert row["R"] == pytest.approx(2 if row["time"] <= 4 else 0.5)
    assert found["notes"] == ["It falls below 1 between t = 4 and 4.02."]
    assert (tmp_path / "out" / "reproduction_number.png").is_file()
    assert "--vary does not go with R(t)" in fode("r0", *options, "--vary", "b=1:2")[2]
