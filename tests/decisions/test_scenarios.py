"""Scenarios of a model with given values, against exact solutions and SciPy."""

import json

import numpy as np
import pytest
from scipy import integrate
from support import exact_ml

import fode_jax as fj

DECAY = fj.Model.from_equations({"y": "-k*y"}, ranges={"k": (0, 10)})
SIR = fj.Model.from_equations(
    {"S": "-new", "I": "new - g*I"}, definitions={"new": "beta*(1 - 0.7*after(t1))*S*I"}
)
EPIDEMIC = {"until": 60, "params": {"beta": 0.5, "g": 0.2, "t1": 20}, "y0": [0.999, 0.001]}


def decay(changes, q=1.0, k=0.5, **keys):
    keys = {"until": 4, "params": {"k": k}, "y0": [8], "counts": {"lost": "k*y"}} | keys
    return fj.scenarios(DECAY, fj.Caputo(q), changes, **keys)


def test_each_kind_of_change_gives_its_exact_solution():
    exact = {
        "k=2*k": 8 * np.exp(-4),
        "k=2*k@1": 8 * np.exp(-3.5),
        "1:k=2*k": 8 * np.exp(-3.5),
        "k=0@1..2": 8 * np.exp(-1.5),
        "k=2*k, k=k/4@3": 8 * np.exp(-3.25),
        "k=k*t": 8 * np.exp(-4),
        "y_0=y_0/2, k=1": 4 * np.exp(-4),
        "q=0.6": 8 * exact_ml(-0.5 * 4**0.6, 0.6),
    }
    found = decay({f"s{i}": text for i, text in enumerate(exact)})
    finals = [found[f"s{i}"]["y"]["final"]["mean"] for i in range(len(exact))]
    np.testing.assert_allclose(finals, list(exact.values()), rtol=1e-5)
    assert found["s0"]["lost"]["averted"]["mean"] == pytest.approx(8 * (np.exp(-4) - np.exp(-2)))


def test_doses_are_added_and_rescaled():
    changes = ["more:y=2@3", "half:doses=doses/2", "cull:y=-y/2@3"]
    found = decay(changes, doses={"y": [(2, 4)]})
    start, dose = 8 * np.exp(-2), 4 * np.exp(-1)
    exact = {"more": start + dose + 2 * np.exp(-0.5), "half": start + dose / 2}
    for name, value in (exact | {"cull": (start + dose) / 2}).items():
        assert found[name]["y"]["final"]["mean"] == pytest.approx(value, rel=1e-5)


def test_differences_are_paired_and_totals_are_ordinary_integrals():
    rng = np.random.default_rng(0)
    q, k = rng.uniform(0.6, 1, 40), rng.uniform(0.3, 0.7, 40)
    keys = {"below": {"y": 2}, "outcomes": {"burden": "k*total(y) + final(y)"}}
    found = decay("slow:k=k/2", q, k, **keys)

    def exact(k, beta):
        return 8 * np.array([exact_ml(-x * 4**a, a, beta) for a, x in zip(q, k, strict=True)])

    averted = 4 * k * (exact(k, 2) - exact(k / 2, 2) / 2)
    np.testing.assert_allclose(found.draws["slow", "lost", "averted"], averted, rtol=2e-5)
    summary = found.to_dict()["slow"]["lost"]["averted"]
    wanted = [averted.mean(), *np.quantile(averted, [0.05, 0.95])]
    np.testing.assert_allclose([summary[x] for x in ("mean", "lower", "upper")], wanted, rtol=2e-5)
    assert 0 < found["baseline"]["y"]["below"]["chance"] == np.mean(exact(k, 1) < 2) < 1
    burden = 4 * k * exact(k, 2) + exact(k, 1)
    np.testing.assert_allclose(found.draws["baseline", "burden", "value"], burden, rtol=2e-5)
    ranking = found.cost_effectiveness({"slow": 10}, "lost")
    assert ranking["icer"]["slow"] == pytest.approx(10 / averted.mean(), rel=2e-5)
    assert found.plot().axes[0].get_ylabel().startswith("lost")


def test_a_switch_moves_and_peaks_are_found():
    keys = {"counts": {"cases": "new"}, "above": {"I": 0.05}}
    found = fj.scenarios(SIR, fj.Caputo(1.0), "earlier:t1=t1-7", **EPIDEMIC, **keys)
    for name, t1 in (("baseline", 20), ("earlier", 13)):

        def rates(t, y, t1=t1):
            new = 0.5 * (1 - 0.7 * (t > t1)) * y[0] * y[1]
            return [-new, new - 0.2 * y[1]]

        s, i = integrate.solve_ivp(
            rates, (0, 60), [0.999, 0.001], t_eval=[t1, 60], rtol=1e-10, atol=1e-13
        ).y
        own = found[name]
        assert own["cases"]["total"]["mean"] == pytest.approx(0.999 - s[1], rel=1e-5)
        assert own["I"]["peak"]["mean"] == pytest.approx(i[0], rel=1e-5)
        assert own["I"]["peak_time"]["mean"] == pytest.approx(t1)
        assert own["I"]["above"]["chance"] == (i[0] > 0.05) == (name == "baseline")


def test_a_start_follows_the_values_that_it_is_written_in(fode, tmp_path):
    (tmp_path / "m.txt").write_text("a' = -a/N\nb' = -b\nN = 10\nb(0) = 1\na(0) = N - b(0)\n")
    changes = {"baseline": 9, "n:N=20": 19, "b:b_0=4": 6, "both:N=20,a_0=3": 3, "late:N=20@1": 9}
    options = [x for change in list(changes)[1:] for x in ("--scenario", change)]
    _, out, _ = fode("scenarios", tmp_path / "m.txt", *options, "--until", 2, "--json")
    starts = [own["a"]["peak"]["mean"] for own in json.loads(out).values()]
    assert starts == pytest.approx(list(changes.values()))


def test_draws_that_fail_are_left_out_of_every_scenario_and_said():
    model, keys = fj.Model.from_equations({"y": "r*y^2"}), {"until": 1, "y0": [1]}
    with pytest.warns(UserWarning, match="1 of 3 draws fail under 'up'"):
        found = fj.scenarios(
            model, fj.Caputo(1.0), "up:r=2*r", params={"r": np.array([0.1, 0.2, 0.8])}, **keys
        )
    np.testing.assert_allclose(found.draws["baseline", "y", "final"], [1 / 0.9, 1 / 0.8], 1e-5)


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ("a:bta=1", {}, "Did you mean 'beta'"),
        ("a:beta=bet/2", {}, "Did you mean 'beta'"),
        ("beta=1", {}, "needs a name and a change"),
        (["a:g=1", "a:g=2"], {}, "is taken"),
        ("baseline:g=1", {}, "is taken"),
        ("a:t1=3@10", {}, "one value for the whole run"),
        ("a:g=1@70", {}, "never holds"),
        ("a:g=1, g=2", {}, "changed twice"),
        ("a:I=1", {}, "I_0=VALUE"),
        ("a:g=log(-g)", {}, "must be finite"),
        ("a:g=__import__('os')", {}, "the scenario 'a'"),
        ("a:g=1", {"outcomes": {"x": "2*I"}}, "put I in one of"),
        ("a:g=1", {"counts": {"I": "new"}}, "a name that no series has"),
        ("a:g=1", {"above": {"J": 1}}, "Unknown name 'J'"),
        ("a:g=1", {"level": 90}, "between 0 and 1"),
    ],
)
def test_bad_scenarios_are_refused(changes, keys, message):
    with pytest.raises(ValueError, match=message):
        fj.scenarios(SIR, fj.Caputo(1.0), changes, **EPIDEMIC, **keys)


def test_plain_and_extended_dominance():
    strategies = {"none": (5000, 1), "A": (12000, 1.5), "B": (10000, 2), "C": (25000, 3)}
    table = fj.cost_effectiveness(strategies | {"D": (35000, 4), "E": (55000, 5)})
    assert table["icer"].dropna().to_dict() == {"B": 5000, "D": 12500, "E": 20000}
    assert list(table["status"][["A", "C"]]) == ["dominated", "extendedly dominated"]


def test_the_peak_of_a_count_is_printed_with_its_interval(fode, tmp_path):
    (tmp_path / "m.txt").write_text("y' = r\nr = 3\ny(0) = 0\n")
    options = "--scenario", "more:r=5", "--count", "births=r", "--until", 20
    _, out, _ = fode("scenarios", tmp_path / "m.txt", *options)
    assert "peak in a time of 0.1 0.3 0.5" in " ".join(out.split())
