import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln
from support import exact_ml, slopes

import fode_jax as fj

TIMES = np.array([0.7, 1.1, 2.5, 5.0, 10.0])


def series(x, ts=TIMES):
    """D^q y = a y(t - τ) after a constant past, by the method of steps."""
    q, a, tau, y0 = x
    k = np.arange(1, 200)[:, None]
    with np.errstate(divide="ignore"):
        logs = k * (np.log(abs(a)) + q * np.log(np.maximum(ts - (k - 1) * tau, 0)))
    return y0 * (1 + np.sum(np.sign(a) ** k * np.exp(logs - gammaln(k * q + 1)), axis=0))


def lagging(t, y, a, earlier):
    return a * earlier


def run(x, **options):
    return fj.solve(lagging, fj.Caputo(x[0]), x[3], TIMES, x[1], t0=0, delays=x[2], **options)


@pytest.mark.parametrize(
    "x",
    [
        (0.8, -1.2, 1, 1),
        (1, -1.2, 1, 2),
        (0.3, -0.9, 0.6, 1),
        (0.7, -0.5, 0.013, 1),
        (0.9, 0.3, 40, 1),
    ],
)
def test_the_exact_series(x):
    np.testing.assert_allclose(run(np.array(x, float)).ys, series(x), rtol=3e-6, atol=3e-6)


@pytest.mark.parametrize("rate", [2.0, 1000.0])
def test_no_delay_is_the_plain_equation(rate):
    found = run(np.array([0.6, -rate, 0.0, 1.0])).ys
    np.testing.assert_allclose(found, exact_ml(-rate * TIMES**0.6, 0.6), rtol=1e-5)


def test_gradients_by_the_delay_under_vmap():
    points = np.array([[0.8, -1.2, 1.03, 1.0], [0.6, -0.5, 0.0313, 2.0]])
    found = jax.jit(jax.vmap(jax.jacrev(lambda x: run(x).ys)))(points)
    for own, x in zip(found, points, strict=True):
        np.testing.assert_allclose(own, slopes(series, x), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_frozen_mesh_moves_with_the_delay():
    mesh = run(np.array([0.8, -1.2, 1.0, 1.0])).mesh
    x = np.array([0.83, -1.1, 1.17, 1.0])
    np.testing.assert_allclose(run(x, mesh=mesh).ys, series(x), atol=1e-5)
    found = jax.jacfwd(lambda x: run(x, mesh=mesh).ys)(x)
    np.testing.assert_allclose(found, slopes(series, x), atol=1e-4)


@pytest.mark.parametrize(
    "derivative", [fj.Conformable(0.6), pytest.param(fj.Caputo(1.0), marks=pytest.mark.long)]
)
def test_two_delays_and_a_history(derivative):
    """A solution chosen beforehand, whose delayed terms cancel only if they are read rightly."""
    q = float(derivative.q)

    def chosen(t, _=None):
        return {"x": 2 + jnp.sin(t), "y": jnp.exp(t / 5)}

    def f(t, y, _, earlier):
        first, second = earlier
        misses = first["y"] - chosen(t - 1.3)["y"], second["x"] - chosen(t - 0.05)["x"]
        rates = jnp.cos(t) + misses[0] / 3, y["y"] / 5 - misses[1]
        return {name: (t - 2) ** (1 - q) * rate for name, rate in zip("xy", rates, strict=True)}

    ts = np.linspace(2, 9, 8)
    found = fj.solve(f, derivative, chosen(2.0), ts, delays=[1.3, 0.05], history=chosen).ys
    for name in "xy":
        np.testing.assert_allclose(found[name], chosen(ts)[name], rtol=1e-5)


def test_a_dose_returns_after_the_delay():
    x = 0.7, -0.8, 1.5, 1.0

    def from_nothing(ts):
        """After a unit dose with no past, the delayed term begins a delay later."""
        return np.where(ts > 0, series(x, np.maximum(ts - 1.5, 0)), 0)

    found = run(np.array(x), doses=[(0.0, 3.0), (2.0, -0.5)]).ys
    exact = series(x) + 3 * from_nothing(TIMES) - 0.5 * from_nothing(TIMES - 2)
    np.testing.assert_allclose(found, exact, atol=1e-5)


@pytest.mark.parametrize(
    ("derivative", "options", "message"),
    [
        (fj.Caputo(0.9), {"delays": -1.0}, "0 or more"),
        (fj.Caputo(0.9), {"history": lambda t, a: 1.0}, "only with delays"),
        (fj.CaputoFabrizio(0.9), {"delays": 1.0}, "repeat that jump"),
        (fj.Caputo(0.9), {"delays": 1.0, "method": fj.FractionalEuler(0.1)}, "no doses, delays"),
    ],
)
def test_refusals(derivative, options, message):
    with pytest.raises(ValueError, match=message):
        fj.solve(lagging, derivative, 1.0, TIMES, -1.0, **options)
