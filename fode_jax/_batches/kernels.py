"""Solve a chunk of a batch in compiled code: each member on its own steps, or all on one mesh."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives import Caputo, Derivative
from .._solvers.kernel.memory import Resolution
from .._solvers.problem.flattened import SideBySide
from .._solvers.problem.forms import to_equation
from .._solvers.problem.inputs import absolute_tolerance, make_problem
from .._solvers.stepping.block import solve_block
from .._solvers.stepping.frozen import FrozenGrid
from .._solvers.stepping.fusion import fused
from .._solvers.stepping.method import for_equation
from .._support.xla import jit_with_wide_vectors
from ..models._binding import break_times, scaled_params
from ..models._model import Model

# A longer mesh is not worth sharing: its tables would leave the cache.
MOST_SHARED_STEPS = 2048


class Members(NamedTuple):
    """What differs between members, on a leading axis."""

    q: Any
    params: dict[str, Any]
    y0: Any


class Job(eqx.Module):
    """What the members share."""

    model: Model = eqx.field(static=True)
    derivative: Derivative
    ts: Any
    params: dict[str, Any]
    options: dict[str, Any]  # of `solve`
    scaling: str = eqx.field(static=True)
    reduce: Callable[[Any, Any], Any] | None = eqx.field(static=True)
    outside_values: Hashable = eqx.field(static=True, default=None)  # that its functions read

    def result(self, ys: Array) -> Any:
        return ys if self.reduce is None else self.reduce(self.ts, ys)

    def within_ranges(self, member: Members) -> Array:
        allowed = jnp.array(True)
        for name, value in member.params.items():
            low, high = self.model.ranges.get(name, (-jnp.inf, jnp.inf))
            allowed &= (value >= low) & (value <= high) & jnp.isfinite(value)
        return allowed


def solve_member(job: Job, member: Members) -> tuple[Any, Array, Any]:
    """With its own steps: the result, the status and the mesh."""
    # A start that is not finite is how a parameter out of range becomes a status.
    y0 = jnp.where(job.within_ranges(member), member.y0, jnp.nan)
    derivative, params = job.derivative.with_order(member.q), job.params | member.params
    sol = job.model.simulate(
        derivative, job.ts, params, y0, scaling=job.scaling, throw=False, **job.options
    )
    return job.result(sol.ys), sol.status, sol.mesh


@eqx.filter_jit
def solve_each(job: Job, members: Members) -> tuple[Any, Array, Any]:
    results, codes, mesh = jax.vmap(lambda member: solve_member(job, member))(members)
    return results, codes, mesh and (mesh.edges[:, : MOST_SHARED_STEPS + 1], mesh.n_steps)


@jit_with_wide_vectors
def solve_together(
    job: Job, members: Members, resolution: Resolution, edges: Any, n_steps: Any, lanes: int
) -> tuple[Any, Array]:
    """On a shared mesh: the results, and which are good."""
    model, options, dtype = job.model, job.options, edges.dtype
    rtol = resolution.rtol

    def prepare(member: Members) -> tuple:
        params = scaled_params(model, job.params | member.params, member.q, job.scaling)
        problem = make_problem(model.rhs, Caputo(1.0), member.y0, job.ts, None, None, None, None)
        atol = absolute_tolerance(options.get("atol"), rtol, problem)
        allowed = job.within_ranges(member) & jnp.all(job.derivative.admits(member.q))
        orders = jnp.broadcast_to(member.q, member.y0.shape)
        floats = orders, params, member.y0, atol
        return *jax.tree.map(lambda x: jnp.asarray(x, dtype), floats), allowed

    @functools.partial(jax.vmap, in_axes=(None, 0, 0))
    def rates(t: Array, y: tuple[Array, ...], params: dict[str, Array]) -> tuple[Array, ...]:
        """With each state an array of its own, XLA leaves the members next to each other."""
        return tuple(model.rhs(t, jnp.stack(y), params))

    breaks = break_times(model, job.params, options.get("breaks"))

    def block(inputs: Members) -> tuple[Any, Array]:
        q, params, y0, atol, allowed = jax.vmap(prepare)(inputs)
        derivative, t0 = job.derivative.with_order(q.T.ravel()), options.get("t0")
        problem = make_problem(
            SideBySide(rates, lanes), derivative, tuple(y0.T), job.ts, params, t0, None, breaks
        )
        equation, outputs = to_equation(problem)
        equation, on_mesh = equation.on_edges(edges)
        grid = FrozenGrid(for_equation(resolution, equation, False), edges, n_steps, atol.T.ravel())
        ys, error = fused(solve_block, equation, outputs, grid)
        ys = jnp.moveaxis(ys.reshape(len(outputs), -1, lanes), -1, 0)
        return jax.vmap(job.result)(ys), allowed & on_mesh & (error <= 1)

    found = lax.map(block, jax.tree.map(lambda x: x.reshape(-1, lanes, *x.shape[1:]), members))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
