import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import decay, exact_ml, slopes

import fode_jax as fj

TIMES = np.array([0.0, 4, 8, 12, 19, 24])


def response(q, k, since, ts=TIMES):
    """To a unit dose. At its own time the state is still that from before."""
    return (ts > since) * exact_ml(-k * np.maximum(ts - since, 0) ** q, q)


def dosed(x, **options):
    q, k, when, amount, end, share = x
    doses = [(0, 10), (when, amount), (16.0, end, 6.0), (22, lambda t, y, k: -share * y)]
    return fj.solve(decay, fj.Caputo(q), 0.0, TIMES, k, doses=doses, **options)


def superposed(x):
    q, k, when, amount, end, share = x

    def unharvested(ts):
        def ramp(since):
            lags = np.maximum(ts - since, 0)
            return lags * exact_ml(-k * lags**q, q, 2) if q < 1 else -np.expm1(-k * lags) / k

        infused = 6 * (ramp(16) - ramp(end)) / (end - 16)
        return 10 * exact_ml(-k * ts**q, q) + amount * response(q, k, when, ts) + infused

    return unharvested(TIMES) - share * unharvested(np.array([22.0])) * response(q, k, 22)


def test_doses_infusions_and_harvests_superpose():
    run = jax.jit(lambda x: dosed(x).ys)
    for x in ([0.8, 0.3, 8, 5, 20, 0.3], [0.4, 2, 16, 5, 16.001, 0.9], [1, 3, 7.9, 1e3, 30, 0.5]):
        np.testing.assert_allclose(run(np.array(x, float)), superposed(x), rtol=2e-6, atol=1e-8)


def test_gradients_by_times_and_amounts():
    x = np.array([0.8, 0.3, 7.5, 5, 20, 0.3])
    found = jax.jacrev(lambda x: dosed(x).ys)(x)
    np.testing.assert_allclose(found, slopes(superposed, x), rtol=1e-5, atol=1e-6)


def test_a_tiny_dose_into_nothing_sets_the_tolerance():
    doses = {"drug": [(3.0, 1e-12)]}
    y0 = {"drug": 0.0, "other": 1.0}
    sol = fj.solve(
        lambda t, y, _: jax.tree.map(jnp.negative, y), fj.Conformable(0.5), y0, TIMES, doses=doses
    )
    exact = 1e-12 * np.exp(2 * (np.sqrt(3) - np.sqrt(TIMES))) * (TIMES > 3)
    np.testing.assert_allclose(sol.ys["drug"], exact, rtol=1e-5)


def switched(x, derivative=fj.Caputo, **options):
    def f(t, y, x):
        return jnp.where(t > x[2], x[1], 0) - y / 2

    return fj.solve(f, derivative(x[0]), 0.0, TIMES, x, breaks=x[2], **options)


def test_the_gradient_by_a_switch_on_a_mesh_that_was_chosen_for_another_time():
    def exact(x):
        return 2 * x[1] * ((x[2] < TIMES) - response(x[0], 0.5, x[2]))

    mesh, x = switched(np.array([0.7, 1.0, 7.0])).mesh, np.array([0.7, 1.0, 9.3])
    found = jax.jacrev(lambda x: switched(x, mesh=mesh).ys)(x)
    np.testing.assert_allclose(found, slopes(exact, x), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_the_gradient_by_a_switch_on_the_conformable_clock():
    def exact(x):
        return 2 * x[1] * -np.expm1(-np.maximum(TIMES ** x[0] - x[2] ** x[0], 0) / (2 * x[0]))

    x = np.array([0.7, 1.0, 9.3])
    found = jax.jacrev(lambda x: switched(x, fj.Conformable).ys)(x)
    np.testing.assert_allclose(found, slopes(exact, x), rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_parting_a_switch_from_a_dose_is_loud():
    def run(when):
        sol = switched(jnp.array([0.7, 1.0, when]), doses=[(9.0, 1.0)], throw=False)
        return sol.ys[-1], sol.status

    gradient = jax.jit(jax.grad(run, has_aux=True))
    assert np.isfinite(gradient(9.1)[0])
    assert np.isnan(gradient(9.0)[0])
    assert gradient(9.0)[1] == fj.Status.SWITCH_MOVES


@pytest.mark.parametrize(
    ("doses", "error", "message"),
    [
        ([(-1, 5)], ValueError, "memory starts there"),
        ([(3, 2, 5)], ValueError, "end after it starts"),
        ([(3, np.nan)], ValueError, "must be finite"),
        ((3, 5), TypeError, r"list of \(time, amount\)"),
        ({"x": [(3, 5)]}, ValueError, "which y0 does not have"),
        ([(3, [1, 2])], ValueError, "there are 1 states"),
    ],
)
def test_refusals(doses, error, message):
    with pytest.raises(error, match=message):
        fj.solve(decay, fj.Caputo(0.8), 1.0, TIMES, 1.0, doses=doses)
