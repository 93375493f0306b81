"""A fractional model against the ordinary one under the best JAX solvers."""

import functools
from typing import Any

import diffrax
import jax
import numpy as np
from jax.experimental.ode import odeint

import fode_jax as fj

from .common import INPUTS, YEARS, error, exact, loosest, ours, race, rates

OUR_TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7)
_PEER_TOLERANCES = (3e-6, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8)
BATCH = 16_384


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


@functools.cache
def our_gradient() -> Any:
    mesh = ours(INPUTS, rtol=our_tolerance()[0]).mesh
    return with_gradient(lambda x: ours(x, mesh=mesh).ys)


def gradient() -> dict[str, Any]:
    calls = {name: with_gradient(solver) for name, (solver, _) in peers().items()}
    errors = {name: reached for name, (_, reached) in peers().items()}
    return {
        "seconds": race({"ours": our_gradient(), **calls}),
        "errors": {"ours": our_tolerance()[1], **errors},
    }


def batch() -> dict[str, Any]:
    model, orders = fj.models.get("lotka_volterra"), np.linspace(0.6, 1, BATCH)
    inputs = np.tile(INPUTS, (BATCH, 1))
    params = dict(zip(model.parameters, inputs[:, 1:5].T, strict=True))
    checked = np.linspace(0, BATCH - 1, 41).astype(int)
    reference = np.array([exact(q) for q in orders[checked]])

    def run(tol: float) -> Any:
        return fj.simulate_batch(
            model, fj.Caputo(orders), YEARS, params, inputs[:, 5:], rtol=tol
        ).ys

    tol, _ = loosest(OUR_TOLERANCES[1:], lambda tol: run(tol)[checked], reference)
    calls = {
        n: functools.partial(jax.jit(jax.vmap(solver)), jax.device_put(inputs))
        for n, (solver, _) in peers().items()
    }
    errors = {name: reached for name, (_, reached) in peers().items()}
    return {
        "seconds": race({"ours": lambda: run(tol), **calls}, 6),
        "errors": {"ours": error(run(tol)[checked], reference), **errors},
    }
