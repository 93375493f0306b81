"""A fractional model against the ordinary one under the best JAX solvers."""

import functools
from typing import Any

import diffrax
import jax
import numpy as np
from jax.experimental.ode import odeint

import fode_jax as fj

from .common import INPUTS, YEARS, error, exact, loosest, ours, race, rates

OUR_TOLERANCES = (1e-5, 5e-6, 2e-6, 1e-6)
_PEER_TOLERANCES = (1e-6, 5e-7, 2e-7, 1e-7, 5e-8, 2e-8)
BATCH = 16_384
_LOOPED = 100


def by_odeint(x: Any, tol: float) -> Any:
    return odeint(lambda y, t, p: rates(t, y, p), x[5:], YEARS, x[1:5], rtol=tol, atol=tol)


def by_diffrax(x: Any, tol: float) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates), diffrax.Tsit5(), 0.0, 20.0, None, x[5:], x[1:5],
        saveat=diffrax.SaveAt(ts=YEARS), stepsize_controller=diffrax.PIDController(tol, tol),
        max_steps=256, throw=False,
    ).ys  # fmt: skip


@functools.cache
def peers() -> dict[str, tuple[Any, float]]:
    """Each at its loosest tolerance that meets the target, with its error."""
    found = {}
    for name, solver in (("odeint", by_odeint), ("diffrax", by_diffrax)):
        run = jax.jit(solver, static_argnums=1 if name == "odeint" else ())
        tol, reached = loosest(_PEER_TOLERANCES, functools.partial(run, INPUTS), exact(1.0))
        found[name] = functools.partial(solver, tol=tol), reached
    return found


@functools.cache
def our_tolerance() -> tuple[float, float]:
    return loosest(OUR_TOLERANCES, lambda tol: ours(INPUTS, rtol=tol).ys, exact(INPUTS[0]))


def with_gradient(solver: Any) -> Any:
    compiled = jax.jit(jax.value_and_grad(lambda x: solver(x).sum()))
    return functools.partial(compiled, jax.device_put(INPUTS))


def frozen() -> Any:
    mesh = ours(INPUTS, rtol=our_tolerance()[0]).mesh
    return lambda x: ours(x, mesh=mesh).ys


def in_a_loop(solver: Any) -> Any:
    """Many gradients in one compiled call, as a sampler takes them."""
    nudged = jax.device_put(INPUTS * (1 - 1e-6 * np.arange(_LOOPED))[:, None])
    return functools.partial(
        jax.jit(lambda xs: jax.lax.map(jax.value_and_grad(lambda x: solver(x).sum()), xs)), nudged
    )


def gradient() -> dict[str, Any]:
    solvers = {"ours": frozen()} | {name: solver for name, (solver, _) in peers().items()}
    errors = {"ours": our_tolerance()[1]} | {
        name: reached for name, (_, reached) in peers().items()
    }
    looped = race({name: in_a_loop(solver) for name, solver in solvers.items()})
    return {
        "seconds": race({name: with_gradient(solver) for name, solver in solvers.items()}),
        "looped": {"seconds": {name: seconds / _LOOPED for name, seconds in looped.items()}},
        "errors": errors,
    }


def batch() -> dict[str, Any]:
    return _batch(fj.Caputo)


def conformable_batch() -> dict[str, Any]:
    return _batch(fj.Conformable)


def _batch(derivative: Any) -> dict[str, Any]:
    model, orders = fj.models.get("lotka_volterra"), np.linspace(0.6, 1, BATCH)
    inputs = np.tile(INPUTS, (BATCH, 1))
    params = dict(zip(model.parameters, inputs[:, 1:5].T, strict=True))
    checked = np.linspace(0, BATCH - 1, 41).astype(int)
    reference = np.array([exact(q, derivative) for q in orders[checked]])

    def run(tol: float) -> Any:
        return fj.simulate_batch(
            model, derivative(orders), YEARS, params, inputs[:, 5:], rtol=tol
        ).ys

    tol, _ = loosest((3e-5, *OUR_TOLERANCES), lambda tol: run(tol)[checked], reference)
    calls = {
        n: functools.partial(jax.jit(jax.vmap(solver)), jax.device_put(inputs))
        for n, (solver, _) in peers().items()
    }
    errors = {name: reached for name, (_, reached) in peers().items()}
    return {
        "seconds": race({"ours": lambda: run(tol), **calls}, 6),
        "errors": {"ours": error(run(tol)[checked], reference), **errors},
    }
