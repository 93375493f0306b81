import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import decay, exact_ml

import fode_jax as fj

TIMES, LOSS = np.linspace(0, 100, 1001), 0.01


def dosed(t, y, pulse):
    when, width, amount = pulse
    return -LOSS * y + amount * jax.scipy.stats.norm.pdf(t, when, width)


def after_a_dose(ts, when, width):
    """The share of a unit dose that is left, at q = 1."""
    arrived = stats.norm.cdf(ts, when + LOSS * width**2, width)
    return np.exp(-LOSS * (ts - when) + (LOSS * width) ** 2 / 2) * arrived


@pytest.mark.parametrize("width", [0.5, 0.05])
def test_a_pulse_with_an_output_inside_is_found(width):
    for when in np.linspace(20.23, 90.23, 15):
        ys = fj.solve(dosed, fj.Caputo(1.0), 1.0, TIMES, (when, width, 1.0)).ys
        exact = np.exp(-LOSS * TIMES) + after_a_dose(TIMES, when, width)
        np.testing.assert_allclose(ys, exact, rtol=3e-6)


def test_a_pulse_that_moves_into_a_long_frozen_step_is_noticed():
    mesh = fj.solve(dosed, fj.Caputo(1.0), 1.0, TIMES, (10.0, 0.1, 1.0)).mesh
    for when in np.linspace(40, 90, 15):
        sol = fj.solve(dosed, fj.Caputo(1.0), 1.0, TIMES, (when, 0.1, 1.0), mesh=mesh, throw=False)
        assert sol.status is fj.Status.MESH_TOO_COARSE


def test_the_gradient_by_a_tiny_pulse_that_f_closes_over():
    @jax.jit
    @jax.grad
    def slope(amount):
        def f(t, y, _):
            return dosed(t, y, (61.7, 0.1, amount))

        return fj.solve(f, fj.Caputo(1.0), 1.0, TIMES).ys[-1]

    for amount in (0.0, 1e-9):
        assert slope(amount) == pytest.approx(after_a_dose(100, 61.7, 0.1), rel=1e-5)


def test_max_step_finds_a_pulse_between_the_outputs():
    for when in np.linspace(20, 90, 8):
        sol = fj.solve(dosed, fj.Caputo(1.0), 1.0, [0, 100], (when, 0.01, 1.0), max_step=0.02)
        assert 100 * np.diff(sol.mesh.edges).max() <= 0.02
        assert sol.ys[-1] == pytest.approx(np.exp(-1) + after_a_dose(100, when, 0.01), rel=1e-6)


def test_max_step_is_in_units_of_time_on_a_conformable_clock():
    sol = fj.solve(decay, fj.Conformable(0.4), 1.0, [0, 10], 0.1, max_step=0.2)
    assert 0.1 < np.diff(10 * sol.mesh.edges ** (1 / 0.4)).max() <= 0.2
    with pytest.raises(ValueError, match="to the solve that makes it"):
        fj.solve(decay, fj.Conformable(0.4), 1.0, [0, 10], 0.1, max_step=0.2, mesh=sol.mesh)


def stepped(t, y, args):
    when, k = args
    return -k * y + jnp.where(t > when, 1.0, 0.0)


@pytest.mark.parametrize(("q", "k"), [(1.0, 1.0), (1.0, 300.0), (0.99, 1.0), (0.7, 1.0)])
def test_an_unnamed_jump_is_placed_to_the_tolerance(q, k):
    ts = np.linspace(0, 10, 101)
    for when in np.linspace(1.013, 9.013, 40):
        lags = np.maximum(ts - when, 0)
        exact = exact_ml(-k * ts**q, q) + (1 - exact_ml(-k * lags**q, q)) / k
        ys = fj.solve(stepped, fj.Caputo(q), 1.0, ts, (when, k)).ys
        np.testing.assert_allclose(ys, exact, atol=3e-6)


def test_a_gradient_through_a_moving_jump_is_refused_but_a_kink_is_not():
    """Growth at rate 1 up to a threshold, and then at rate `above` - (y - threshold)."""

    def f(t, y, p):
        threshold, above = p
        return jnp.where(y < threshold, 1.0, above + threshold - y)

    def last(threshold, above):
        sol = fj.solve(f, fj.Caputo(1.0), 0.0, [0, 4.0], (threshold, above), throw=False)
        return sol.ys[-1], sol.status

    both = jax.jit(jax.value_and_grad(last, has_aux=True))
    (value, status), slope = both(1.3, 0.25)
    assert value == pytest.approx(1.3 + 0.25 * (1 - np.exp(-2.7)), rel=1e-5)
    assert status == fj.Status.SWITCH_MOVES
    assert np.isnan(slope)
    for threshold, exact in [(1.3, 1 - np.exp(-2.7)), (5.0, 0)]:
        (_, status), slope = both(threshold, 1.0 if exact else 0.25)
        assert status == fj.Status.OK
        assert slope == pytest.approx(exact, rel=1e-3)


def test_a_jump_in_time_matters_only_to_the_gradient_by_that_time():
    def last(when, k):
        return fj.solve(stepped, fj.Caputo(1.0), 0.0, [0, 4.0], (when, k)).ys[-1]

    assert jax.grad(last, 1)(3.0, 1.0) == pytest.approx(2 / np.e - 1, rel=1e-4)
    with pytest.raises(fj.SolveError, match="SWITCH_MOVES.*in breaks="):
        jax.grad(last)(3.0, 1.0)
