"""Models with groups, against plain models and against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import fode_jax as fj
from fode_jax.models._definition import expressions
from fode_jax.models._shapes import bound

AGES = ["child", "adult", "old"]
SIR = {"S": "-force*S", "I": "force*S - gamma*I", "R": "gamma*I"}
MODEL = fj.Model.from_equations(
    SIR, groups=AGES, definitions={"force": "beta*(C @ (I/N))"}, infected=["I"]
)
C = np.array([[8.0, 3, 1], [2, 5, 1], [0.5, 2, 3]])
N = np.array([2000.0, 5000, 1500])
PARAMS = {"beta": 0.05, "C": C, "N": N, "gamma": [0.3, 0.25, 0.2]}
Y0 = {"S": N - [0, 5, 0], "I": [0, 5, 0], "R": 0}
TS = np.linspace(0, 60, 13)


def by_scipy(ts=TS, **changes):
    p = {name: np.asarray(x) for name, x in (PARAMS | changes).items()}

    def rates(t, y):
        s, i, _ = y.reshape(3, 3)
        cases = p["beta"] * s * (p["C"] @ (i / N))
        return np.r_[-cases, cases - p["gamma"] * i, p["gamma"] * i]

    start = np.r_[Y0["S"], Y0["I"], 0, 0, 0]
    return solve_ivp(rates, ts[[0, -1]], start, t_eval=ts, rtol=1e-11, atol=1e-11).y.T


def test_a_contact_matrix_acts_by_rows_and_values_may_have_labels():
    sol = MODEL.simulate(fj.Caputo(1.0), TS, PARAMS, Y0)
    np.testing.assert_allclose(sol.ys, by_scipy(), rtol=1e-5)
    assert MODEL.states[:4] == ("S[child]", "S[adult]", "S[old]", "I[child]")
    np.testing.assert_array_equal(MODEL.by_state(sol.ys)["I"], sol.ys[:, 3:6])
    shuffled = pd.DataFrame(C, AGES, AGES).iloc[[2, 0, 1], [1, 0, 2]]
    params = {"beta": 0.05, "C": shuffled, "N": pd.Series(N, AGES)[::-1], "gamma": 0.25}
    params |= {"gamma[child]": 0.3, "gamma[old]": 0.2}
    y0 = {"S": "N", "S[adult]": 4995, "I": {"old": 0, "adult": 5, "child": 0}, "R": 0}
    np.testing.assert_array_equal(MODEL.simulate(fj.Caputo(1.0), TS, params, y0).ys, sol.ys)
    force = MODEL.derived(fj.Caputo(1.0), sol, PARAMS)["force"]
    np.testing.assert_allclose(force, 0.05 * (sol.ys[:, 3:6] / N) @ C.T)


def test_equal_groups_give_the_plain_model():
    plain = fj.Model.from_equations(SIR, definitions={"force": "beta*I/N"})
    expected = plain.simulate(
        fj.Caputo(0.8), TS, {"beta": 0.6, "N": 1e3, "gamma": 0.2}, [995, 5, 0]
    )
    params = {"beta": 0.05, "C": np.full((3, 3), 4.0), "N": [1e3] * 3, "gamma": [0.2] * 3}
    found = MODEL.simulate(fj.Caputo(0.8), TS, params, [995, 5, 0])
    np.testing.assert_allclose(found.ys, np.repeat(expected.ys, 3, axis=1), rtol=1e-5)


def test_a_shared_resource_entries_and_the_written_out_equations():
    equations = {
        "n": "(a*R - m)*n + w*A@n/2 + n[0-4]*[1 - exp[-n]]",
        "R": "1 - R*sum(a*n) - sum(m)",
    }
    model = fj.Model.from_equations(equations, groups=["0-4", "75+"], scalars=["R"])
    a, matrix, y = np.array([1.0, 2]), np.array([[0, 3.0], [4, 5]]), np.array([0.3, 0.7, 2.0])
    params, n = {"a": a, "m": 0.1, "A": matrix, "w": [1, -1]}, y[:2]
    of_n = (a * 2 - 0.1) * n + [1, -1] * (matrix @ n) / 2 + 0.3 * (1 - np.exp(-n))
    expected = np.r_[of_n, 1 - 2 * a @ n - 0.2]
    np.testing.assert_allclose(model.rhs(0.0, y, params | {"w": np.array([1, -1])}), expected)
    for named in ([], ["A"], ["A[75+,0-4]", "m[75+]"]):
        flat, numbers, _ = bound(model, params, named=named)
        values = numbers | dict(zip(flat.states, y, strict=True))
        np.testing.assert_allclose([e(values) for e in expressions(flat).values()], expected)
        np.testing.assert_allclose(flat.rhs(0.0, y, numbers), expected)


def test_the_gradient_by_a_matrix():
    def recovered(matrix):
        return MODEL.simulate(fj.Caputo(1.0), TS, PARAMS | {"C": matrix}, Y0).ys[-1, -1]

    step = 1e-4 * np.outer([0, 0, 1], [0, 1, 0])
    expected = (by_scipy(C=C + step) - by_scipy(C=C - step))[-1, -1] / 2e-4
    assert jax.grad(recovered)(C)[2, 1] == pytest.approx(expected, rel=1e-5)


def test_the_program_does_not_grow_with_the_groups_or_with_like_equations():
    def operations(model, params):
        return len(jax.make_jaxpr(model.rhs)(0.0, jnp.ones(len(model.states)), params).eqns)

    def of_groups(count):
        model = fj.Model.from_equations(SIR, groups=range(count), definitions=MODEL.definitions)
        return operations(
            model, {"beta": 1.0, "gamma": 1.0, "N": np.ones(count), "C": np.eye(count)}
        )

    def chain(count):
        links = {f"x{i}": f"k*(x{i - 1} - x{i}) + {i + 0.5}" for i in range(1, count)}
        return fj.Model.from_equations({"x0": "-k*x0"} | links)

    assert of_groups(30) == of_groups(100)
    assert operations(chain(20), {"k": 1.0}) == operations(chain(300), {"k": 1.0})


def test_a_long_file_of_equations_of_several_forms():
    count, rng = 24, np.random.default_rng(0)
    total = " + ".join(f"{j % 3 - 1}*x{j}^{j % 2 + 1}" for j in range(count))
    forms = [
        "k{i}*x{j} - x{i}^2",
        "-x{i}^3*after({i})",
        f"x{{i}} - ({total})",
        "x{j}(t - 1) - t*pi",
    ]
    texts = {f"x{i}": forms[i % 4].format(i=i, j=(7 * i) % count) for i in range(count)}
    model, (y, earlier) = fj.Model.from_equations(texts), rng.normal(size=(2, count))
    params = {name: rng.normal() for name in model.parameters}
    summed = sum((j % 3 - 1) * y[j] ** (j % 2 + 1) for j in range(count))

    def expected(i, j):
        first = params.get(f"k{i}", 0) * y[j] - y[i] ** 2
        return [first, -(y[i] ** 3) * (i < 10), y[i] - summed, earlier[j] - 10 * np.pi][i % 4]

    found = jax.jit(model.rhs)(10.0, y, params, (earlier,))
    np.testing.assert_allclose(found, [expected(i, 7 * i % count) for i in range(count)])


def test_doses_delays_and_thresholds_in_each_group():
    texts = {"n": "-k*n(t - 1) + 0.5*below(n, 1)"}
    grouped, plain = (
        fj.Model.from_equations(texts, groups=["a", "b"]),
        fj.Model.from_equations(texts),
    )
    ts, doses = np.linspace(0, 4, 9), {"n": [(2, "-p*n")]}
    found = grouped.simulate(
        fj.Caputo(1.0), ts, {"k": [0.7, 0.9], "p": [0.1, 0.3]}, 2.0, doses=doses
    )
    for i, (k, p) in enumerate([(0.7, 0.1), (0.9, 0.3)]):
        alone = plain.simulate(fj.Caputo(1.0), ts, {"k": k, "p": p}, 2.0, doses=doses)
        np.testing.assert_allclose(found.ys[:, i], alone.ys[:, 0], atol=1e-5)


def test_batches_of_numbers_and_of_vectors():
    gammas = np.array([[0.3, 0.25, 0.2], [0.1, 0.2, 0.4]])
    batch = fj.simulate_batch(
        MODEL, fj.Caputo(1.0), TS, PARAMS | {"beta": [0.04, 0.06], "gamma": gammas}, Y0
    )
    np.testing.assert_allclose(batch.ys[1], by_scipy(beta=0.06, gamma=gammas[1]), rtol=1e-5)
    with pytest.raises(ValueError, match=r"3 members and 3 groups.*\(3, 1\)"):
        fj.simulate_batch(MODEL, fj.Caputo(np.array([0.8, 0.9, 1])), TS, PARAMS, Y0)


def test_sensitivities_by_entries():
    found = fj.sensitivity(
        MODEL, fj.Caputo(1.0), TS, PARAMS, Y0, of=["sum(R)", "I"], inputs=["gamma", "C[old,adult]"]
    )
    assert found["output"].values.tolist() == ["sum(R)", "I[child]", "I[adult]", "I[old]"]
    for name, key, unit in [
        ("gamma[old]", "gamma", np.eye(3)[2]),
        ("C[old,adult]", "C", np.eye(9)[7].reshape(3, 3)),
    ]:
        up, down = (by_scipy(**{key: PARAMS[key] + step * unit}) for step in (1e-5, -1e-5))
        slope = found["derivative"].sel(output="sum(R)", input=name)
        np.testing.assert_allclose(slope, (up - down)[:, 6:].sum(axis=1) / 2e-5, rtol=1e-4)


def test_scenarios_change_whole_vectors_matrices_and_entries():
    changes = {"drug": "gamma=2*gamma", "school": "C[child, child]=0", "all": "C=C/2@0"}
    found = fj.scenarios(
        MODEL,
        fj.Caputo(1.0),
        changes,
        until=60,
        params=PARAMS,
        y0=Y0,
        counts={"cases": "force*S"},
        outcomes={"old": "final(R[old])"},
    )
    closed = C * (np.arange(9).reshape(3, 3) > 0)
    truths = {
        "drug": {"gamma": 2 * np.array(PARAMS["gamma"])},
        "school": {"C": closed},
        "all": {"C": C / 2},
    }
    for scenario, own in truths.items():
        ys, draws = by_scipy(**own), found.draws[scenario].iloc[0]
        assert draws["cases", "total"] == pytest.approx((ys[0] - ys[-1])[:3].sum(), rel=1e-4)
        assert draws["cases[old]", "total"] == pytest.approx(ys[0, 2] - ys[-1, 2], rel=1e-4)
        assert draws["old", "value"] == pytest.approx(ys[-1, -1], rel=1e-4)


def test_r0_and_each_groups_share():
    points = fj.equilibria(MODEL, PARAMS, y0=Y0)
    (at,) = [point for point in points if point.name == "S"]
    np.testing.assert_allclose(at.y[:3], N)

    def radius(prevented=np.zeros(3)):  # noqa: B008
        generation = 0.05 * ((1 - prevented) * N)[:, None] * C / N / PARAMS["gamma"]
        return np.abs(np.linalg.eigvals(generation)).max()

    assert fj.reproduction_number(at) == pytest.approx(radius())
    assert fj.reproduction_number(at, new_infections={"I": "force*S"}) == pytest.approx(radius())
    falls = [(1 - radius(1e-7 * unit) / radius()) / 1e-7 for unit in np.eye(3)]
    np.testing.assert_allclose(fj.reproduction_shares(at)["share"], falls, rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gamma": [1, 2]}, r"gamma has shape \(2,\).*shape \(3,\)"),
        ({"C": np.ones((3, 2))}, r"C has shape \(3, 2\).*\(3, 3\)"),
        ({"C": [1, 2, 3]}, r"@ needs a matrix of shape \(3, 3\).*shape \(3,\) \(C\)"),
        ({"N": C}, r"N has shape \(3, 3\).*shape \(3,\)"),
        ({"N": {"child": 1, "adult": 2}}, "no value for the group 'old'. It has 2 labels, for 3"),
        ({"N": dict.fromkeys([*AGES, "all"], 1)}, "too many, for 'all'"),
        ({"N": [1, np.nan, 2]}, r"N\[adult\] needs a finite value"),
        ({"N[chlid]": 1}, "Did you mean 'child'"),
        ({"C[child]": 1}, "C takes 2 labels, not 1"),
    ],
)
def test_wrong_shapes_and_labels_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        MODEL.simulate(fj.Caputo(0.9), TS, PARAMS | changes, Y0)


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("n[chlid]", {"groups": AGES}, "Did you mean 'child'"),
        ("laplacian(n)", {"groups": AGES}, "needs space"),
        ("sum(n)", {}, "needs a model with groups"),
        ("C @ n", {}, "needs a model with groups"),
        ("n", {"groups": ["a", "a"]}, "each label once"),
        ("n", {"groups": ["a]b"]}, "cannot label"),
        ("n", {"groups": range(501)}, "The limit is 500"),
        ("n", {"groups": AGES, "scalars": ["m"]}, "Unknown state 'm'"),
    ],
)
def test_wrong_text_is_refused(text, keywords, message):
    with pytest.raises(ValueError, match=message):
        fj.Model.from_equations({"n": text}, **keywords)


def test_a_scalar_state_cannot_take_a_vector_nor_a_vector_a_matrix():
    model = fj.Model.from_equations({"n": "C*n + C@n", "R": "-n"}, groups=AGES, scalars=["R"])
    with pytest.raises(ValueError, match=r"matrix of shape \(3, 3\).*vector of shape \(3,\)"):
        model.simulate(fj.Caputo(0.9), TS, {"C": C}, [1, 1])
    model = fj.Model.from_equations({"n": "-n", "R": "-n"}, groups=AGES, scalars=["R"])
    with pytest.raises(ValueError, match=r"R has shape \(\), but this has shape \(3,\)"):
        model.simulate(fj.Caputo(0.9), TS, {}, [1, 1])


@pytest.mark.slow
def test_the_control_of_one_group_is_riccatis():
    """x' = u in the old alone, with the cost w x² + u², has the least cost √w x0² tanh(√w T)."""
    model = fj.Model.from_equations({"x": "u"}, groups=AGES)
    params = {"u": 0, "w": [1, 1, 4]}
    plan = fj.optimal_control(
        model,
        fj.Caputo(1.0),
        {"u[old]": (None, None)},
        cost="sum(w*x^2 + u^2)",
        until=1,
        params=params,
        y0=[1, 0, 3],
    )
    assert plan.cost == pytest.approx(1 + 18 * np.tanh(2), rel=1e-5)
