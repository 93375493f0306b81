"""A fractional model against the ordinary one under the best JAX solvers."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np
import optimistix
from jax.experimental.ode import odeint

import fode_jax as fj

from .common import INPUTS, YEARS, error, exact, loosest, race
from .problems import BINDING, LOTKA_VOLTERRA, SEIR, Problem

OUR_TOLERANCES = (1e-5, 5e-6, 2e-6, 1e-6, 5e-7, 2e-7, 1e-7)
_PEER_TOLERANCES = [x * 10.0**-power for power in range(6, 12) for x in (10, 5, 2)]
BATCH = 16_384
LOOPED = 100


def _atol(problem: Problem, tol: float) -> float:
    """The error is relative, so small states need a smaller one."""
    return tol * min(np.abs(problem.exact(1.0)).min(), 1)


def by_odeint(problem: Problem, tol: float) -> Callable[[Any], Any]:
    atol = _atol(problem, tol)

    def solve(x: Any) -> Any:
        y0, p = problem.parts(x)
        return odeint(
            lambda y, t, p: problem.rates(t, y, p), y0, problem.ts, p, rtol=tol, atol=atol
        )

    return solve


def by_diffrax(problem: Problem, tol: float) -> Callable[[Any], Any]:
    method, first, atol = diffrax.Tsit5(), None, _atol(problem, tol)
    control = diffrax.PIDController(tol, atol)
    if problem.is_stiff:
        # With the defaults it rejects half its steps, and interpolates too roughly.
        method, first = diffrax.Kvaerno5(root_finder=optimistix.Chord(tol, atol)), 1e-6
        control = diffrax.ClipStepSizeController(control, step_ts=problem.ts)
    return lambda x: diffrax.diffeqsolve(
        diffrax.ODETerm(problem.rates), method, 0.0, problem.ts[-1], first, *problem.parts(x),
        saveat=diffrax.SaveAt(ts=problem.ts), stepsize_controller=control,
        max_steps=256, throw=False,
    ).ys  # fmt: skip


def peers(problem: Problem) -> dict[str, tuple[Any, float]]:
    """Each at its loosest tolerance that meets the target, with its error."""
    found, reference = {}, problem.exact(1.0)
    # The gradient of odeint solves the model backwards, which a stiff one does not survive.
    solvers = ({} if problem.is_stiff else {"odeint": by_odeint}) | {"diffrax": by_diffrax}
    for name, solver in solvers.items():
        at = functools.partial(solver, problem)
        tol, reached = loosest(_PEER_TOLERANCES, lambda x, at=at: at(x)(problem.inputs), reference)
        found[name] = at(tol), reached
    return found


def our_tolerance(problem: Problem = LOTKA_VOLTERRA) -> tuple[float, float]:
    x = problem.inputs
    return loosest(OUR_TOLERANCES, lambda tol: problem.solve(x, rtol=tol).ys, problem.exact(x[0]))


def with_gradient(solver: Any, inputs: np.ndarray = INPUTS) -> Any:
    compiled = jax.jit(jax.value_and_grad(lambda x: solver(x).sum()))
    return functools.partial(compiled, jax.device_put(inputs))


def frozen(problem: Problem = LOTKA_VOLTERRA) -> Any:
    mesh = problem.solve(problem.inputs, rtol=our_tolerance(problem)[0]).mesh
    return lambda x: problem.solve(x, mesh=mesh).ys


def in_a_loop(solver: Any, inputs: np.ndarray = INPUTS) -> Any:
    """Many gradients in one compiled call, as a sampler takes them."""
    nudged = jax.device_put(inputs * (1 - 1e-6 * np.arange(LOOPED))[:, None])
    return functools.partial(
        jax.jit(lambda xs: jax.lax.map(jax.value_and_grad(lambda x: solver(x).sum()), xs)), nudged
    )


def _gradient(problem: Problem) -> dict[str, Any]:
    found, x = {"ours": (frozen(problem), our_tolerance(problem)[1])}, problem.inputs
    found |= peers(problem)
    looped = race({name: in_a_loop(solver, x) for name, (solver, _) in found.items()})
    return {
        "seconds": race({name: with_gradient(solver, x) for name, (solver, _) in found.items()}),
        "looped": {"seconds": {name: seconds / LOOPED for name, seconds in looped.items()}},
        "errors": {name: reached for name, (_, reached) in found.items()},
    }


def gradient() -> dict[str, Any]:
    return _gradient(LOTKA_VOLTERRA)


def seir_gradient() -> dict[str, Any]:
    return _gradient(SEIR)


def stiff_gradient() -> dict[str, Any]:
    return _gradient(BINDING)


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
    others = peers(LOTKA_VOLTERRA)
    calls = {
        n: functools.partial(jax.jit(jax.vmap(solver)), jax.device_put(inputs))
        for n, (solver, _) in others.items()
    }
    errors = {name: reached for name, (_, reached) in others.items()}
    return {
        "seconds": race({"ours": lambda: run(tol), **calls}, 6),
        "errors": {"ours": error(run(tol)[checked], reference), **errors},
    }
