"""Over random food webs, every path agrees with a tight solve or says that it does not."""

import functools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fode_jax as fj

# Seasonal prey, a saturating predator, and a competitor that is stocked once.
WEB = fj.Model.from_equations(
    {
        "x": "x*(r*(1 - s*sin(t/4)) - c*x - a*y/(h + x) - b*z)",
        "y": "y*(g*a*x/(h + x) - m)",
        "z": "z*(u - z - b*x) + dose*exp(-((t - when)/width)^2)",
    }
)
RANGES = {
    "r": (0.2, 4), "s": (0.05, 3), "c": (0.02, 1), "a": (0.3, 6), "h": (0.02, 3), "b": (0.01, 1),
    "g": (0.2, 1), "m": (0.05, 2), "u": (0.1, 10), "dose": (0.01, 10), "when": (3, 28),
    "width": (0.15, 2),
}  # fmt: skip
TIMES, RTOL = np.linspace(0, 30, 121), 1e-6
# A step's tolerance is local, and these models carry an error forward and enlarge it.
ALLOWED = 100 * RTOL


def draw(seed):
    rng = np.random.default_rng(seed)
    params = {name: np.exp(rng.uniform(*np.log(ends))) for name, ends in RANGES.items()}
    return rng.choice([1, 1, 0.999, rng.uniform(0.3, 1)]), params, 10 ** rng.uniform(-4, 0.5, 3)


def moved(case, seed):
    (q, params, y0), rng = case, np.random.default_rng([seed, 1])
    spread = rng.choice([0.03, 0.2, 1])
    params = {name: x * np.exp(spread * rng.normal()) for name, x in params.items()}
    return q * np.exp(-spread * rng.uniform()), params | {"width": case[1]["width"]}, y0


@functools.partial(jax.jit, static_argnames="rtol")
def simulate(case, rtol=RTOL, mesh=None):
    q, params, y0 = case
    return WEB.simulate(fj.Caputo(q), TIMES, params, y0, rtol=rtol, mesh=mesh, throw=False)


def tight(case):
    """Without memory, SciPy on the logs of the states, which no dip can lose."""
    q, params, y0 = case
    if q < 1:
        return np.asarray(simulate(case, rtol=1e-10).ys)
    expressions = WEB.function.expressions.values()

    def growth(t, logs):
        states = np.exp(np.maximum(logs, -600))
        values = params | dict(zip("xyz", states, strict=True), t=t)
        return np.array([expression(values) for expression in expressions]) / states

    options = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-10, "max_step": 0.25}
    return np.exp(solve_ivp(growth, TIMES[[0, -1]], np.log(y0), t_eval=TIMES, **options).y.T)


def error(ys, exact):
    return np.max(np.abs(ys - exact) / exact.max(axis=0))


@pytest.mark.parametrize("seeds", [range(12), pytest.param(range(12, 400), marks=pytest.mark.long)])
def test_step_control_and_a_batch_are_right(seeds):
    cases = [draw(seed) for seed in seeds]
    qs, params, y0 = jax.tree.map(lambda *x: np.resize(x, (512, *np.shape(x[0]))), *cases)
    batch = fj.simulate_batch(WEB, fj.Caputo(qs), TIMES, params, y0)
    for member, case in enumerate(cases):
        exact, sol = tight(case), simulate(case)
        assert sol.ok
        assert batch.ok[member]
        for ys in (sol.ys, batch.ys[member]):
            assert error(ys, exact) < ALLOWED
            assert ys.min() >= 0


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 600), marks=pytest.mark.long)])
def test_a_frozen_mesh_is_as_good_as_it_says(seeds):
    served = 0
    for seed in seeds:
        case = moved(draw(seed), seed)
        sol = simulate(case, mesh=simulate(draw(seed)).mesh)
        if sol.ok:
            served += 1
            assert error(sol.ys, tight(case)) < ALLOWED * max(sol.error_estimate, 1)
    assert len(seeds) / 2 < served < len(seeds)
