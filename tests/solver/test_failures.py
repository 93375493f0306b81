import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RATES, START, YEARS, decay, lotka_volterra

import fode_jax as fj

TIMES = np.array([0, 0.01, 0.5, 2, 3.0])


def square(t, y, k):
    return k * y**2


@pytest.mark.parametrize("q", [0.3, 0.7, 1.0])
def test_blow_up_is_named_and_leaves_nan(q):
    sol = fj.solve(square, fj.Caputo(q), 1.0, TIMES, 1.0, throw=False)
    assert sol.status is fj.Status.BLOW_UP
    assert not sol.ok
    assert np.isfinite(sol.ys[:2]).all()
    assert np.isnan(sol.ys[3:]).all()
    with pytest.raises(fj.SolveError, match="BLOW_UP.*throw=False"):
        fj.solve(square, fj.Caputo(q), 1.0, TIMES, 1.0)


def test_overflow_is_a_blow_up():
    sol = fj.solve(decay, fj.Caputo(1.0), 1.0, TIMES, -400.0, throw=False)
    assert sol.status is fj.Status.BLOW_UP


def test_a_failure_raises_inside_jit():
    run = jax.jit(lambda k: fj.solve(square, fj.Caputo(1.0), 1.0, TIMES, k).ys)
    np.testing.assert_allclose(run(-1.0), 1 / (1 + TIMES), rtol=1e-6)
    with pytest.raises(Exception, match="BLOW_UP"):
        run(1.0).block_until_ready()


def test_failures_leave_the_rest_of_a_batch_intact():
    def run(q, k):
        return fj.solve(square, fj.Caputo(q), 1.0, TIMES, k, throw=False)

    sol = jax.vmap(run)(np.array([1, 1, 2.5, 1]), np.array([-1, 1, -1, np.nan]))
    status = fj.Status
    expected = [status.OK, status.BLOW_UP, status.INVALID_INPUT, status.ITERATION_FAILED]
    assert sol.status.tolist() == expected
    np.testing.assert_allclose(sol.ys[0], 1 / (1 + TIMES), rtol=1e-6)
    assert np.isnan(sol.ys[1:, -1]).all()


def test_a_frozen_mesh_does_not_step_over_a_blow_up():
    mesh = fj.solve(square, fj.Caputo(1.0), 1.0, TIMES, -1.0).mesh

    def run(k):
        return fj.solve(square, fj.Caputo(1.0), 1.0, TIMES, k, mesh=mesh, throw=False)

    for k in np.linspace(0.34, 5, 40):
        assert not run(k).ok
        assert np.isnan(run(k).ys[-1])
    assert np.isnan(jax.grad(lambda k: run(k).ys[-1])(1.0))


def test_too_many_steps():
    sol = fj.solve(lotka_volterra, fj.Caputo(0.9), START, YEARS, RATES, max_steps=12, throw=False)
    assert sol.status is fj.Status.MAX_STEPS
    assert np.isfinite(sol.ys[1]).all()
    assert np.isnan(sol.ys[-1]).all()


def test_a_right_hand_side_that_turns_nan():
    sol = fj.solve(lambda t, y, _: jnp.sqrt(1 - t), fj.Caputo(0.8), 0.0, TIMES, throw=False)
    assert not sol.ok
    assert np.isnan(sol.ys).tolist() == [False] * 3 + [True] * 2


def test_only_the_start_is_asked_for():
    assert fj.solve(decay, fj.Caputo(0.5), 2.0, [1.0], 1.0).ys.tolist() == [2.0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ts": [0, 2, 1]}, "np.sort"),
        ({"ts": [0, np.nan]}, "finite"),
        ({"ts": 5.0}, "linspace"),
        ({"t0": 0.5}, "after the first output"),
        ({"y0": [1, np.inf]}, "y0 must be finite"),
        ({"y0": [1j, 2]}, "real"),
        ({"derivative": 0.9}, r"fj.Caputo\(0.9\)"),
        ({"derivative": fj.Caputo([0.9, 0.8, 0.7])}, "2 states"),
        ({"f": lambda t, y, _: y[0]}, "one rate for each state"),
        ({"slope": [1, 0]}, "at most 1"),
        ({"rtol": 1e-16}, "1e-13"),
        ({"atol": -1.0}, "not negative"),
        ({"max_steps": 0}, "positive"),
        ({"method": "euler"}, "fj.Collocation"),
        ({"mesh": np.linspace(0, 1)}, "earlier solution"),
    ],
)
def test_bad_input_names_the_fix(change, message):
    given = {"f": decay, "derivative": fj.Caputo(0.9), "y0": [1, 2], "ts": [0, 1], "args": 1.0}
    with pytest.raises((ValueError, TypeError), match=message):
        fj.solve(**given | change)


@pytest.mark.parametrize(
    ("kind", "q"),
    [(fj.Caputo, 0), (fj.Caputo, 2), (fj.Caputo, np.nan), (fj.Conformable, 1.2),
     (fj.CaputoFabrizio, [0.5, 1.1]), (fj.AtanganaBaleanu, -1)],
)  # fmt: skip
def test_an_order_out_of_range_is_refused(kind, q):
    with pytest.raises(ValueError, match="defined for orders 0 < q"):
        kind(q)
