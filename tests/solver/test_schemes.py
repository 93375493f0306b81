import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve
from support import (
    RATES,
    START,
    central_difference,
    decay,
    exact_ml,
    forced_by_powers,
    lotka_volterra,
    powers_problem,
)

import fode_jax as fj

SCHEMES = [
    (fj.FractionalEuler, fj.Caputo),
    (fj.PredictorCorrector, fj.Caputo),
    (fj.GrunwaldLetnikov, fj.Caputo),
    (fj.ConformableEuler, fj.Conformable),
]


@pytest.mark.parametrize(("scheme", "derivative"), SCHEMES)
@pytest.mark.parametrize("q", [0.5, 0.7])
def test_the_declared_order_is_measured(scheme, derivative, q):
    exact = exact_ml(-0.3, q) if derivative is fj.Caputo else np.exp(-0.3 / q)
    coarse, fine = (
        fj.solve(decay, derivative(q), 1.0, [0, 1.0], 0.3, method=scheme(n_steps=n)).ys[-1] - exact
        for n in (2000, 4000)
    )
    assert math.log2(coarse / fine) == pytest.approx(scheme(0.1).order(q), abs=0.07)


def test_the_check_value_of_four_packages():
    """pycaputo, FractionalDiffEq.jl, FdeSolver.jl and Garrappa's code (SciFracX/fde_benchmarks)."""
    ts = np.linspace(0, 1, 9)
    args, exact = powers_problem(0.5, ts)
    method = fj.PredictorCorrector(step=1 / 8)
    sol = fj.solve(forced_by_powers, fj.Caputo(0.5), 0.0, ts, args, method=method)
    assert np.linalg.norm(sol.ys - exact) == pytest.approx(0.214653779573668, abs=1e-13)


@pytest.mark.parametrize(
    ("scheme", "peer", "options"),
    [(fj.PredictorCorrector, caputo.PECE, {"corrector_iterations": 1}),
     (fj.FractionalEuler, caputo.ForwardEuler, {})],
)  # fmt: skip
def test_agreement_with_pycaputo(scheme, peer, options):
    orders, step = (0.9, 0.7), 1 / 16
    stepper = peer(
        ds=tuple(CaputoDerivative(q) for q in orders),
        control=make_fixed_controller(step, tstart=0.0, tfinal=8.0),
        source=lambda t, y: np.asarray(lotka_volterra(t, y, RATES)),
        y0=(START,),
        **options,
    )
    events = [e for e in evolve(stepper, dtinit=step) if isinstance(e, StepCompleted)]
    ts = step * np.arange(len(events))
    sol = fj.solve(lotka_volterra, fj.Caputo(orders), START, ts, RATES, method=scheme(step))
    np.testing.assert_allclose(sol.ys, [event.y for event in events], rtol=1e-10)


def test_grunwald_letnikov_is_the_textbook_recurrence():
    q, h, ys, coefficients = 0.6, 0.1, [1.0], [1.0]
    for n in range(1, 21):
        coefficients.append(coefficients[-1] * (1 - (1 + q) / n))
        past = sum(coefficients[j] * (ys[n - j] - 1) for j in range(1, n + 1))
        ys.append(1 - h**q * ys[-1] ** 2 - past)
    method = fj.GrunwaldLetnikov(h)
    sol = fj.solve(lambda t, y, _: -(y**2), fj.Caputo(q), 1.0, h * np.arange(21), method=method)
    np.testing.assert_allclose(sol.ys, ys, rtol=1e-12)


@pytest.mark.parametrize(("scheme", "derivative"), SCHEMES)
def test_jit_vmap_and_grad(scheme, derivative):
    def last(q):
        return fj.solve(decay, derivative(q), 1.0, [0, 0.97], 1.0, method=scheme(0.1)).ys[-1]

    qs = np.array([0.5, 0.9])
    expected = [central_difference(last, q) for q in qs]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(last)))(qs), expected, rtol=1e-8)


@pytest.mark.parametrize("scheme", [fj.FractionalEuler, fj.PredictorCorrector])
def test_a_switch_on_the_grid_is_integrated_exactly(scheme):
    def run(step):
        def f(t, y, _):
            return jnp.where(t > 1, 1.0, 0.0)

        return fj.solve(f, fj.Caputo(0.5), 0.0, [0, 1, 2.0], breaks=[1], method=scheme(step))

    np.testing.assert_allclose(run(0.25).ys, [0, 0, 1 / math.gamma(1.5)], atol=1e-14)
    with pytest.raises(ValueError, match="must lie on the grid"):
        run(0.3)


def test_an_unstable_run_is_a_failure():
    method = fj.FractionalEuler(0.1)
    sol = fj.solve(
        lambda t, y, _: -(y**3), fj.Caputo(0.9), 50.0, [0, 9.0], method=method, throw=False
    )
    assert sol.status is fj.Status.BLOW_UP
    assert np.isnan(sol.ys[-1])


def test_unsupported_combinations():
    with pytest.raises(ValueError, match="plain Caputo derivative only"):
        fj.solve(decay, fj.Conformable(0.5), 1.0, [0, 1], 1.0, method=fj.FractionalEuler(0.1))
    with pytest.raises(ValueError, match="no error control"):
        fj.solve(decay, fj.Caputo(0.5), 1.0, [0, 1], 1.0, method=fj.FractionalEuler(0.1), rtol=1e-3)
    with pytest.raises(ValueError, match="positive step"):
        fj.FractionalEuler(-1)
