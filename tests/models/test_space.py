"""Models in space, against exact solutions and against dense algebra."""

import types

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import fode_jax as fj
from fode_jax.models._definition import expressions
from fode_jax.models._shapes import bound
from fode_jax.models._sizes import sparsity_of

TS = np.array([0, 0.01, 0.3, 2.0])
BRUSSELATOR = {"u": "a - (b + 1)*u + u^2*v + laplacian(u)", "v": "b*u - u^2*v + d*laplacian(v)"}
PATTERN = fj.Model.from_equations(BRUSSELATOR, space=(0, 10, 50))
VALUES = {"a": 2, "b": 3.5, "d": 8}


def eigenvalue(k, width):
    """Of central differences, for a wave of wavenumber k."""
    return -((2 / width * np.sin(k * width / 2)) ** 2)


def decay(rate, q):
    return np.asarray(fj.mittag_leffler(rate * TS**q, q))


def test_a_cosine_decays_by_a_mittag_leffler_function_and_so_does_its_gradient():
    model = fj.Model.from_equations({"u": "D*laplacian(u)"}, space=(0, 10, 400))
    wave, rate = np.cos(0.3 * np.pi * model.positions["x"]), eigenvalue(0.3 * np.pi, 0.025)

    def solved(spread):
        return model.simulate(fj.Caputo(0.7), TS, {"D": spread}, "2 + cos(0.3*pi*x)").ys

    ys, pull = jax.vjp(solved, 1.5)
    np.testing.assert_allclose(ys, 2 + np.outer(decay(1.5 * rate, 0.7), wave), rtol=2e-6)
    slope = (decay(1.5001 * rate, 0.7) - decay(1.4999 * rate, 0.7)) / 2e-4
    assert pull(np.outer(np.ones(4), wave))[0] == pytest.approx(slope.sum() * wave @ wave, rel=1e-5)


def test_a_rectangle_with_fixed_and_periodic_ends():
    space, ends = [(0, 2, 12), (0, 1, 8)], [1, 1, "periodic", "periodic"]
    model = fj.Model.from_equations({"u": "laplacian(u)"}, space=space, boundary=ends)
    sol = model.simulate(fj.Caputo(0.8), TS, y0={"u": "1 + sin(pi*x/2)*sin(2*pi*y)"})
    x, y = model.positions.values()
    rate = eigenvalue(np.pi / 2, 1 / 6) + eigenvalue(2 * np.pi, 1 / 8)
    wave = np.outer(np.sin(np.pi * x / 2), np.sin(2 * np.pi * y))
    expected = 1 + decay(rate, 0.8)[:, None, None] * wave
    np.testing.assert_allclose(model.by_state(sol.ys)["u"], expected, atol=2e-6)


def test_stiff_reactions_with_a_shared_pool_keep_their_total_and_match_a_matrix_exponential():
    equations = {
        "u": "5*laplacian(u) - 300*(u - x*v) + pool/40",
        "v": "laplacian(v) + 300*(u - x*v) - v",
        "pool": "sum(v) - pool",
    }
    model = fj.Model.from_equations(equations, space=(0, 1, 40), scalars=["pool"])
    start = {"u": np.random.default_rng(0).uniform(1, 2, 40), "v": 0, "pool": 3}
    ys = np.asarray(model.simulate(fj.Caputo(1.0), TS, y0=start).ys)
    matrix = np.asarray(jax.jacfwd(model.rhs, 1)(0.0, ys[0], {}))
    np.testing.assert_allclose(ys, [scipy.linalg.expm(matrix * t) @ ys[0] for t in TS], rtol=1e-5)
    np.testing.assert_allclose(ys.sum(axis=1), ys[0].sum(), rtol=1e-9)


def test_patches_exchange_from_rows_to_columns():
    movement = pd.DataFrame([[9, 2.0], [0.5, 0]], ["hill", "dale"], ["hill", "dale"])
    model = fj.Model.from_equations({"n": "laplacian(n)"}, space=movement.iloc[:, ::-1])
    ys = model.simulate(fj.Caputo(0.6), TS, y0={"n": {"hill": 10, "dale": 0}}).ys
    hill = 2 + 8 * decay(-2.5, 0.6)
    np.testing.assert_allclose(ys, np.c_[hill, 10 - hill], rtol=1e-5)


@pytest.mark.parametrize(
    "boundary", ["closed", "periodic", {"u": [2.0, "closed", "fixed", 1.0], "v": "periodic"}]
)
def test_the_written_out_equations_and_the_sparse_solver_agree_with_the_stencil(boundary):
    model = fj.Model.from_equations(BRUSSELATOR, space=[(0, 2, 5), (0, 1, 4)], boundary=boundary)
    rng, sparsity = np.random.default_rng(0), sparsity_of(model.function)
    flat, values, _ = bound(model, VALUES | {"a": rng.uniform(size=(5, 4))})
    y, right = rng.uniform(size=40), rng.normal(size=(3, 40))
    named = values | dict(zip(flat.states, y, strict=True))
    np.testing.assert_allclose(
        [e(named) for e in expressions(flat).values()], flat.rhs(0, y, values)
    )
    dense = np.asarray(jax.jacfwd(flat.rhs, 1)(0.0, y, values))
    compressed = sparsity.is_diagonal @ dense.T
    for matrix, own in ((dense, compressed), (dense.T, sparsity.transposed(compressed))):
        expected = np.linalg.solve(np.eye(40) - 0.1 * matrix, right.T).T
        np.testing.assert_allclose(sparsity.solver(0.1 * own)(right), expected, rtol=1e-9)


def test_turings_threshold_and_band_of_the_brusselator():
    found = fj.turing(PATTERN, fj.Caputo(1.0), VALUES)
    np.testing.assert_allclose(found.equilibrium.y, [2, 1.75])
    assert found.is_turing
    # The determinant is a quadratic in k².
    np.testing.assert_allclose(found.bands, [np.sqrt(np.sort(np.roots([8, 4 - 8 * 2.5, 4])))])
    assert found.modes["half_waves"].values.ravel().tolist() == [3, 2, 4]
    assert found.threshold("b", 2, 4) == pytest.approx((1 + 2 / np.sqrt(8)) ** 2, abs=1e-8)
    with pytest.raises(ValueError, match="fade at both"):
        found.threshold("b", 1, 2)


def test_memory_can_leave_a_turing_pattern_where_the_ordinary_model_oscillates():
    values = VALUES | {"b": 5.5}
    assert not fj.turing(PATTERN, fj.Caputo(1.0), values).is_turing
    found = fj.turing(PATTERN, fj.Caputo(0.8), values)
    assert found.is_turing
    with pytest.raises(ValueError, match="even without diffusion"):
        fj.turing(PATTERN, fj.Caputo(1.0), values | {"d": 1}).threshold("b", 2, 6)
    fastest = found.modes.isel(wavenumber=0)
    start = {"u": f"2 + 1e-7*cos({float(fastest['wavenumber'])}*x)", "v": 2.75}
    ys = PATTERN.simulate(fj.Caputo(0.8), [0, 3, 4], values, start, rtol=1e-10).ys[:, 0] - 2
    # The cells are a fifteenth of a wave, which shifts its wavenumber by under 1%.
    assert np.log(ys[2] / ys[1]) == pytest.approx(float(fastest["growth"]), rel=0.01)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"space": [(0, 1, 10**6), (0, 1, 10**6)]}, "too many: these equations may have 10,000"),
        ({"space": (1, 0, 10)}, "start before the end"),
        ({"space": np.ones((3, 4))}, r"shape \(3, 4\)"),
        ({"space": -np.ones((2, 2))}, "0 or more"),
        ({"space": np.ones((2, 2)), "groups": "abc"}, "list of labels"),
        ({"space": np.ones((2, 2)), "groups": [*"abc"]}, r"\(2, 2\).*\(3, 3\)"),
        ({"space": (0, 1, 9), "groups": ["a"]}, "not both"),
        ({"space": (0, 1, 9), "boundary": "open"}, "'open' is not"),
        ({"space": (0, 1, 9), "boundary": ["periodic", 0]}, "opposite end"),
        ({"space": (0, 1, 9), "boundary": {"w": 0}}, "Unknown state 'w'"),
    ],
)
def test_a_space_that_makes_no_sense_is_refused(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fj.Model.from_equations(BRUSSELATOR, **keywords)


def test_what_cannot_be_done_in_space_is_refused():
    with pytest.raises(ValueError, match="takes a state alone"):
        fj.Model.from_equations({"u": "laplacian(u^2)"}, space=(0, 1, 9), boundary=1)
    with pytest.raises(ValueError, match=r"fj\.turing"):
        fj.equilibria(PATTERN, VALUES)
    with pytest.raises(ValueError, match="Give a as a single number"):
        fj.turing(PATTERN, fj.Caputo(1.0), VALUES | {"a": np.ones(50)})
    with pytest.raises(ValueError, match=r"start of u has shape \(49,\).*\(50,\)"):
        PATTERN.simulate(fj.Caputo(1.0), TS, VALUES, {"u": np.ones(49), "v": 1})
    large = fj.Model.from_equations(BRUSSELATOR, space=(0, 10, 300))
    with pytest.raises(ValueError, match="at most 500 states"):
        large.simulate(fj.CaputoFabrizio(0.9), TS, VALUES, [1, 1])


@pytest.mark.slow
def test_scenarios_and_sensitivities_of_a_total():
    """With closed ends, diffusion does not change how the total decays."""
    model = fj.Model.from_equations({"u": "laplacian(u) - k*u"}, space=(0, 1, 80))
    given, ts = {"params": {"k": 0.5}, "y0": {"u": "2*x"}}, np.array([0, 1.0])
    found = fj.scenarios(
        model, fj.Caputo(1.0), {"more": "k=1@0.5"}, until=1, counts={"lost": "k*u"}, **given
    )
    draws = found.draws["more"].iloc[0]
    assert draws["sum(u)", "final"] == pytest.approx(80 * np.exp(-0.75), rel=1e-5)
    assert draws["lost", "total"] == pytest.approx(80 * (1 - np.exp(-0.75)), rel=1e-5)
    slopes = fj.sensitivity(model, fj.Caputo(1.0), ts, of=["sum(u)"], **given)
    assert slopes["input"].values.tolist() == ["q", "k"]
    assert float(slopes["derivative"][-1, 0, 1]) == pytest.approx(-80 * np.exp(-0.5), rel=1e-6)


def test_the_figures_show_each_cell_in_its_place():
    model = fj.Model.from_equations({"u": "laplacian(u)"}, space=[(0, 2, 4), (0, 1, 3)])
    ys = np.arange(24.0).reshape(2, 12)
    sol = types.SimpleNamespace(ts=np.array([0.0, 1]), ys=ys)
    shown = fj.plots.snapshot(sol, model, time=0.2).collections[0].get_array()
    np.testing.assert_array_equal(shown, ys[0].reshape(4, 3).T)
    with pytest.raises(ValueError, match="use snapshot"):
        fj.plots.space_time(sol, model)
