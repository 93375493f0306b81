"""How time and memory grow with the horizon, and with the number of states or series."""

import functools
import time
from typing import Any

import fode_inference as fi
import jax
import jax.numpy as jnp
import numpy as np
from fode_inference._density.choice import log_density_of
from fode_inference._density.posterior import Posterior
from fode_inference._modes import starts
from fode_inference._modes.objective import Objective
from fode_inference._study.preparation.prepare import prepare

import fode_jax as fj
from fode_jax._solvers.kernel.memory import Resolution

from .common import INPUTS, YEARS, ours, race
from .simulated import pooled_doses


def scratch_megabytes(function: Any, example: Any) -> float:
    return jax.jit(function).lower(example).compile().memory_analysis().temp_size_in_bytes / 2**20


def horizon() -> dict[str, Any]:
    """At q = 0.999 the cycles last, so that every stretch of time is as hard as the first."""
    x, found, calls = jax.device_put(np.r_[0.999, INPUTS[1:]]), {}, {}
    for length in (20, 200, 2000):
        run = functools.partial(ours, ts=YEARS * length / 20)
        mesh = run(x).mesh
        calls[str(length)] = functools.partial(jax.jit(lambda x, run=run: run(x).ys), x)
        found[str(length)] = {
            "steps": int(mesh.n_steps),
            "modes": len(Resolution(mesh.stages, mesh.rtol, mesh.smallest_step).exponentials.rates),
            "gradient_megabytes": scratch_megabytes(
                jax.grad(lambda x, run=run, mesh=mesh: run(x, mesh=mesh).ys.sum()), x
            ),
        }
    return {length: found[length] | {"seconds": seconds} for length, seconds in race(calls).items()}


def _ring(t: Any, y: Any, growth: Any) -> Any:
    """Species that compete with their neighbours."""
    return growth * y * (1 - y - 0.6 * jnp.roll(y, 1) - 0.2 * jnp.roll(y, -1))


def states() -> dict[str, Any]:
    found = {}
    for count in (3, 10, 30, 100, 200):
        growth = jnp.linspace(0.5, 1.5, count)

        def run(growth: Any, mesh: Any = None) -> fj.Solution:
            return fj.solve(
                _ring,
                fj.Caputo(0.8),
                jnp.full_like(growth, 0.1),
                YEARS,
                growth,
                mesh=mesh,
                throw=False,
            )

        mesh = run(growth).mesh
        gradient = jax.grad(lambda growth, mesh=mesh: run(growth, mesh).ys.sum())
        calls = {"solve": jax.jit(lambda growth: run(growth).ys), "gradient": jax.jit(gradient)}
        found[str(count)] = race(
            {name: functools.partial(call, growth) for name, call in calls.items()}, 0.5
        )
        found[str(count)]["gradient_megabytes"] = scratch_megabytes(gradient, growth)
    return found


def series() -> dict[str, Any]:
    """A fit's gradient, for pooled subjects."""
    calls = {}
    for count in (30, 300):
        table, sections, truth = pooled_doses(np.random.default_rng(0), count)
        sections["data"]["frame"] = table
        posterior = Posterior(prepare(fi.Study(**sections)))
        z = starts.with_values(posterior, starts.prior_centre(posterior), truth | {"q": 0.95})
        objective = Objective(log_density_of(posterior))
        frozen = objective.gradients.freeze([objective.points([z])[0].steps])
        calls[str(count)] = functools.partial(objective.evaluate, frozen, z[None])
    return {count: {"seconds": seconds} for count, seconds in race(calls).items()}


def subjects() -> dict[str, Any]:
    """The CPU time of a default fit of pooled subjects, without the rivals."""
    found = {}
    for count in (30, 300):
        table, sections, _ = pooled_doses(np.random.default_rng(0), count)
        sections["data"]["frame"] = table
        study, began = fi.Study(**sections).updated(model={"rivals": False}), time.process_time()
        result = fi.fit(study)
        found[str(count)] = {
            "seconds": time.process_time() - began,
            "converged": result.converged,
            "ess": result.summary()["ess_bulk"].min(),
        }
    return found
