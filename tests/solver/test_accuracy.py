import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import (
    RATES,
    START,
    YEARS,
    decay,
    exact_ml,
    forced_by_powers,
    lotka_volterra,
    lotka_volterra_case,
    powers_problem,
    scaled_error,
)

import fode_jax as fj

TIMES = np.array([0, 1e-9, 1e-6, 1e-3, 0.013, 0.4, 1, 1.7, 5.55, 10])


@pytest.mark.parametrize("q", [0.1, 0.3, 0.5, 0.9, 0.999, 1.0, 1.5, 1.9])
@pytest.mark.parametrize("k", [0.01, 1.0, 30.0])
def test_decay_is_mittag_leffler(q, k):
    sol = fj.solve(decay, fj.Caputo(q), 2.0, TIMES, k, rtol=1e-8, atol=1e-10)
    assert scaled_error(sol.ys, 2 * exact_ml(-k * TIMES**q, q)) < 1e-7


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("k", [1e4, 1e9])
def test_stiff_decay(q, k):
    sol = fj.solve(decay, fj.Caputo(q), 2.0, TIMES, k, rtol=1e-8, atol=1e-10)
    assert scaled_error(sol.ys, 2 * exact_ml(-k * TIMES**q, q)) < 1e-7
    assert sol.mesh.n_steps < 300


@pytest.mark.parametrize("size", [1e-8, 1e9])
def test_the_size_of_the_state_does_not_matter(size):
    sol = fj.solve(decay, fj.Caputo(0.6), size, TIMES, 1.0, rtol=1e-8, atol=size * 1e-10)
    assert scaled_error(sol.ys, size * exact_ml(-(TIMES**0.6), 0.6)) < 1e-7


def test_states_of_very_different_sizes():
    units = np.array([1e9, 1e-8])
    rates = RATES | {"beta": RATES["beta"] / units[1], "delta": RATES["delta"] / units[0]}
    sol = fj.solve(lotka_volterra, fj.Caputo(0.9), START * units, YEARS, rates, rtol=1e-8)
    assert scaled_error(sol.ys / units[None], lotka_volterra_case("caputo", 0.9)["ys"]) < 1e-7


@pytest.mark.parametrize("q", [0.6, 0.9, 1.0])
@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-10])
def test_the_error_follows_the_tolerance(q, rtol):
    sol = fj.solve(lotka_volterra, fj.Caputo(q), START, YEARS, RATES, rtol=rtol)
    assert scaled_error(sol.ys, lotka_volterra_case("caputo", q)["ys"]) < rtol


@pytest.mark.parametrize("q", [0.1, 0.5, 1.0])
def test_outputs_from_1e_minus_30_to_1e30(q):
    ts = np.r_[0, np.geomspace(1e-30, 1e30, 21)]
    sol = fj.solve(decay, fj.Caputo(q), 1.0, ts, 1.0, rtol=1e-8, atol=1e-10)
    assert scaled_error(sol.ys, exact_ml(-(ts**q), q)) < 1e-7


@pytest.mark.parametrize("q", [0.01, 0.1, 0.7, 1.0])
def test_conformable_decay(q):
    sol = fj.solve(decay, fj.Conformable(q), 2.0, TIMES, 0.05, rtol=1e-8, atol=1e-10)
    assert scaled_error(sol.ys, 2 * np.exp(-0.05 * TIMES**q / q)) < 1e-7


def test_conformable_with_an_order_for_each_state():
    q = np.array([0.3, 0.9])
    sol = fj.solve(decay, fj.Conformable(q), [2.0, 1.0], TIMES, 0.5, rtol=1e-8)
    assert scaled_error(sol.ys, [2, 1] * np.exp(-0.5 * TIMES[:, None] ** q / q)) < 1e-7


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9, 1.5])
def test_diethelm_ford_freed(q):
    ts = np.linspace(0, 1, 41)
    args, exact = powers_problem(q, ts)
    sol = fj.solve(forced_by_powers, fj.Caputo(q), 0.0, ts, args, rtol=1e-8, atol=1e-10)
    assert scaled_error(sol.ys, exact) < 1e-7


@pytest.mark.parametrize("breaks", [None, [1.0]])
def test_a_kink(breaks):
    def f(t, y, _):
        return t**0.3 / math.gamma(1.3) - 2 * jnp.maximum(t - 1, 0) ** 1.3 / math.gamma(2.3)

    ts = np.linspace(0, 2, 41)
    sol = fj.solve(f, fj.Caputo(0.7), 0.0, ts, rtol=1e-8, atol=1e-10, breaks=breaks)
    assert scaled_error(sol.ys, ts - np.maximum(ts - 1, 0) ** 2) < 1e-7


def test_robertson_agrees_with_a_stiff_peer():
    def f(t, y, _=None):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    ts = np.r_[0, np.geomspace(1e-5, 1e6, 12)]
    peer = solve_ivp(f, (0, 1e6), [1, 0, 0], "Radau", t_eval=ts, rtol=1e-11, atol=1e-18)
    sol = fj.solve(f, fj.Caputo(1.0), [1.0, 0, 0], ts, rtol=1e-8, atol=[1e-10, 1e-14, 1e-10])
    assert scaled_error(sol.ys, peer.y.T) < 1e-7


@pytest.mark.parametrize("count", [12, 40])
@pytest.mark.slow
def test_a_stiff_linear_system_of_many_states(count):
    laplacian = count**2 * (np.eye(count, k=1) - 2 * np.eye(count) + np.eye(count, k=-1))
    values, vectors = np.linalg.eigh(laplacian)
    y0, ts = np.linspace(1, 2, count), np.array([0, 0.01, 0.1, 1])
    exact = exact_ml(values * ts[:, None] ** 0.7, 0.7) * (y0 @ vectors) @ vectors.T
    sol = fj.solve(lambda t, y, a: a @ y, fj.Caputo(0.7), y0, ts, laplacian, rtol=1e-8)
    assert scaled_error(sol.ys, exact) < 1e-7


def test_fast_growth_at_a_small_order_stays_on_the_true_branch():
    """Long implicit steps would settle on a small negative root instead."""
    sol = fj.solve(lambda t, y, r: r * y * (1 - y), fj.Caputo(0.1), 0.01, [0, 1.0, 10], 20.0)
    # Near the capacity, 1 - y ~ (1 - y0) t^-q / (r Γ(1-q)).
    tail = 0.99 * np.array([1.0, 10]) ** -0.1 / (20 * math.gamma(0.9))
    np.testing.assert_allclose(1 - sol.ys[1:], tail, rtol=0.03)


def test_memory_starts_at_t0_in_calendar_years():
    ts = 1900 + np.array([2.0, 2.0, 5.0])
    sol = fj.solve(lambda t, y, _: t - 1900, fj.Caputo(0.5), 1.0, ts, t0=1900, rtol=1e-8)
    np.testing.assert_allclose(sol.ys, 1 + (ts - 1900) ** 1.5 / math.gamma(2.5), rtol=1e-7)


def test_steps_grow_linearly_with_the_horizon():
    counts = [
        fj.solve(lotka_volterra, fj.Caputo(1.0), START, YEARS * n, RATES).mesh.n_steps
        for n in (5, 50)
    ]
    assert 7 < counts[1] / counts[0] < 11


def test_collocation_has_its_declared_order():
    method = fj.Collocation(stages=4)
    ts = np.linspace(0, 20, 401)
    exact = fj.solve(lotka_volterra, fj.Caputo(0.9), START, ts, RATES, rtol=1e-11).ys
    sols = [
        fj.solve(lotka_volterra, fj.Caputo(0.9), START, ts, RATES, rtol=rtol, method=method)
        for rtol in (1e-5, 1e-9)
    ]
    errors = [scaled_error(sol.ys, exact) for sol in sols]
    measured = np.log(errors[0] / errors[1]) / np.log(sols[1].mesh.n_steps / sols[0].mesh.n_steps)
    assert measured > method.order
