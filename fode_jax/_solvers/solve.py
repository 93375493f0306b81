"""Define `solve`, the entry point of all the solvers.

It checks its arguments, and runs step control, a frozen mesh or a fixed-step scheme.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._checks import is_concrete
from .._derivatives import Caputo, Conformable, Derivative, GeneralizedCaputo, kernel_of
from .events.moved_mesh import snapped, stretched
from .failure import raise_on_failure
from .gradients.first_time import with_first_time
from .gradients.rules import integrate
from .kernel.memory import Resolution
from .kernel.meshes import PaddedMesh
from .numerics import loops
from .problem.equation import Equation
from .problem.event_inputs import all_breaks, sorted_out
from .problem.event_spec import Breaks, functions_of
from .problem.flattened import Problem
from .problem.flux import for_each_part, split_into_parts
from .problem.forms import to_equation
from .problem.inputs import (
    absolute_tolerance,
    longest_step,
    make_problem,
    relative_tolerance,
    validity,
)
from .problem.outside_values import with_outside_values
from .schemes import Scheme, count_steps, grid_fits, run_scheme
from .solution import Mesh, Solution, Status
from .stepping.adaptive import StepControl
from .stepping.frozen import FrozenGrid
from .stepping.method import (
    Collocation,
    SparseCollocation,
    choose_resolution,
    for_equation,
    frozen_resolution,
)

_DEFAULT_MAX_STEPS = 4096
MOST_DENSE_STATES = 500
# A user's kernel sums the whole past at every step.
_KERNEL_DEFAULT_MAX_STEPS = 256
_KERNEL_MOST_STEPS = 4096
_MOST_STEPS_UNASKED = 2**20
# Each crossing takes some tens of steps, and a season brings two a year.
STEPS_WITH_THRESHOLDS = 2**16
_STEPS_A_DOSE = 64
# A frozen solve this far outside its tolerance draws a warning.
_STALE_MESH = 1000


def solve(
    f: Callable[..., Any],
    derivative: Derivative,
    y0: Any,
    ts: Any,
    args: Any = None,
    *,
    rtol: float | None = None,
    atol: Any = None,
    t0: Any = None,
    slope: Any = None,
    breaks: Any = None,
    doses: Any = None,
    delays: Any = None,
    history: Callable[[Any, Any], Any] | None = None,
    past: Any = None,
    thresholds: Callable[[Any, Any, Any], Any] | None = None,
    method: Collocation | Scheme | None = None,
    mesh: Mesh | None = None,
    max_step: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    """Solve D y = f(t, y, args) from y(t0) = y0, and return y at the sorted times `ts`.

    Args:
        f: The right-hand side. It returns a pytree shaped like `y0`.
        derivative: D, such as `Caputo(0.9)`.
        y0: Any pytree of real arrays. A list of numbers counts as a vector.
        ts: Output times. They need not be evenly spaced or distinct.
        args: Passed on to `f`.
        rtol: Relative tolerance: 1e-6 by default, 1e-4 in float32.
        atol: Absolute tolerance, one or one for each state: by default rtol * |y0| / 1000. It is
            lowered for a state that falls below it and then goes on to matter.
        t0: Where memory starts: `ts[0]` by default.
        slope: y'(t0), for states with a Caputo order above 1: 0 by default.
        breaks: Times at which `f` jumps or has a kink. Steps land on them, and they can be
            differentiated by.
        doses: A list of (time, amount), or of (start, end, amount) for infusions; or a dict of such
            lists, by the keys or indices of `y0`. An amount is a number, is shaped like the state,
            or is a function (t, y, args) of the state before it.
        delays: One length of time, or a list. `f` then takes a fourth argument: the state that long
            ago, or a tuple with one for each delay.
        history: (t, args) -> the state before t0, for the delays alone. By default it is `y0`.
        past: (times, states) up to t0, such as an earlier solution's `ts` and `ys`. Caputo's memory
            reads it, and so do any delays. Straight lines join its rows, and lead on to `y0`.
        thresholds: (t, y, args) -> numbers whose signs change where `f` jumps, such as `y - 50`.
            Each crossing is located, and gradients follow it.
        method: `Collocation()` by default, or a fixed-step scheme.
        mesh: `sol.mesh` of an earlier solve, to take its steps without controlling them.
        max_step: The longest step, in units of time: for a pulse that may fall between outputs.
        max_steps: 4096 by default, or more if `max_step` needs it; 256 for `GeneralizedCaputo`.
        throw: Raise if the solve fails. If false, `sol.ok` is false and the states are NaN from the
            failure on.

    Returns:
        The states at `ts`, with the steps and the estimated error.

    Raises:
        ValueError: If an argument is out of range, or cannot be used with another.
        SolveError: If the solve fails, and `throw` is set.

    Examples:
        >>> sol = fj.solve(lambda t, y, k: -k * y, fj.Caputo(0.5), 1.0, [0, 1], 1.0)
        >>> round(float(sol.ys[-1]), 3)
        0.428
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be the `.mesh` of an earlier solution, not {type(mesh)}.")
    if mesh is not None and breaks is None:
        breaks = mesh.breaks
    has_events = any(option is not None for option in (doses, delays, thresholds))
    if isinstance(method, Scheme) and has_events:
        raise ValueError(
            f"{type(method).__name__} takes no doses, delays or thresholds. Leave method= out."
        )
    breaks = sorted_out(breaks, args, has_events, isinstance(method, Scheme), mesh)
    problem = make_problem(
        f, derivative, y0, ts, args, t0, slope, breaks, doses, delays, history, thresholds, past
    )
    valid = validity(problem)
    if isinstance(method, SparseCollocation):
        problem = _with_sparsity(problem, method)
    if isinstance(method, Scheme):
        if any(option is not None for option in (rtol, atol, mesh, max_step, max_steps)):
            raise ValueError(
                f"{type(method).__name__} has a fixed step and no error control. "
                "Leave out rtol, atol, mesh, max_step and max_steps, or leave out method."
            )
        solution = _call(_by_scheme, problem, valid, method, count_steps(method, problem))
    elif not isinstance(method, Collocation | None):
        raise TypeError(
            f"method must be fj.Collocation() or a scheme such as "
            f"fj.PredictorCorrector(step=0.01), not {method!r}."
        )
    elif mesh is None:
        rtol = relative_tolerance(rtol, problem.y0.dtype)
        resolution = choose_resolution(
            method or Collocation(), rtol, problem.ts, problem.t0, problem.y0.dtype
        )
        atol = absolute_tolerance(atol, resolution.step_rtol, problem)
        max_step = longest_step(max_step, problem)
        limit = step_limit(max_steps, max_step, problem)
        solution = _call(_controlled, problem, valid, resolution, atol, max_step, limit)
        if solution.mesh is not None and is_concrete(solution.mesh.edges):
            solution = eqx.tree_at(lambda s: s.mesh, solution, solution.mesh.trimmed())
    elif max_step is not None:
        raise ValueError("A frozen mesh has its steps. Give max_step to the solve that makes it.")
    else:
        solution = _on_mesh(problem, valid, mesh.trimmed(), method, rtol, atol)
    return raise_on_failure(solution) if throw else solution


def _with_sparsity(problem: Problem, method: SparseCollocation) -> Problem:
    if isinstance(problem.derivative, Caputo | Conformable):
        return dataclasses.replace(problem, sparsity=method.sparsity)
    if len(problem.y0) > MOST_DENSE_STATES:
        raise ValueError(
            f"{type(problem.derivative).__name__} takes at most {MOST_DENSE_STATES} states. "
            "Use fewer cells, or the Caputo or the conformable derivative."
        )
    return problem


def _call(compiled: Callable[..., Solution], problem: Problem, *arguments: Any) -> Solution:
    functions = problem.f, kernel_of(problem.derivative), functions_of(problem.events)
    try:
        with loops.on_mesh_of(problem):
            return with_outside_values(functions, lambda key: compiled(key, problem, *arguments))
    except Exception as error:
        # JAX does not export the first class.
        if type(error).__name__ != "ShardingTypeError" and "Resource axis" not in str(error):
            raise
        raise TypeError(
            "JAX cannot work out an explicit sharding for this solve. Call it inside "
            "jax.shard_map, or make the mesh with axis_types=(jax.sharding.AxisType.Auto,)."
        ) from error


def step_limit(max_steps: Any, max_step: Any, problem: Problem) -> int:
    with_kernel = isinstance(problem.derivative, GeneralizedCaputo)
    if max_steps is None:
        limit = _KERNEL_DEFAULT_MAX_STEPS if with_kernel else _DEFAULT_MAX_STEPS
        if (events := problem.events) is not None:
            count = sum(len(course.sizes) for course in (*events.doses, *2 * events.infusions))
            limit = max(limit, 2 ** math.ceil(math.log2(_STEPS_A_DOSE * count + 1)))
            if events.thresholds is not None and events.delays is None:
                limit = max(limit, STEPS_WITH_THRESHOLDS)
        if max_step is None or not is_concrete(max_step, problem.ts, problem.t0):
            return limit
        # A power of two, so that another max_step rarely compiles again.
        needed = max(2 * float(problem.ts[-1] - problem.t0) / float(max_step), limit)
        most = _KERNEL_MOST_STEPS if with_kernel else _MOST_STEPS_UNASKED
        return min(2 ** math.ceil(math.log2(needed)), most)
    if not isinstance(max_steps, int | np.integer) or max_steps < 1:
        raise ValueError(f"max_steps must be a positive Python integer, not {max_steps!r}.")
    if with_kernel and max_steps > _KERNEL_MOST_STEPS:
        raise ValueError(
            f"GeneralizedCaputo has a quadratic cost, and max_steps is limited to "
            f"{_KERNEL_MOST_STEPS}. Loosen rtol or shorten the horizon."
        )
    return int(max_steps)


def _on_mesh(
    problem: Problem, valid: Any, mesh: Mesh, method: Collocation | None, rtol: Any, atol: Any
) -> Solution:
    if np.ndim(mesh.edges) != 1 or mesh.atol.shape != problem.y0.shape:
        raise ValueError(
            "This mesh belongs to a batch, or to a problem with another number of states. "
            "Take the mesh from one solve of this problem."
        )
    if method is not None and method.stages not in (None, mesh.stages):
        raise ValueError(f"This mesh was chosen for {mesh.stages} stages. Leave method= out.")
    dtype = problem.y0.dtype
    rtol = relative_tolerance(mesh.rtol if rtol is None else rtol, dtype)
    atol = absolute_tolerance(mesh.atol if atol is None else atol, rtol, problem)
    resolution = frozen_resolution(mesh, rtol, dtype, problem.events is not None)
    solution = _call(_frozen, problem, valid, resolution, atol, mesh)
    if is_concrete(solution.error_estimate, solution.ok):
        if solution.status == Status.INVALID_INPUT:
            raise ValueError(
                "The breaks do not fall on this mesh. Use the breaks, t0 and last time of the "
                "solve that made it, or leave mesh= out."
            )
        if solution.ok and solution.error_estimate > _STALE_MESH:
            warnings.warn(
                f"On this frozen mesh the estimated error is {solution.error_estimate:.0f} times "
                "the tolerance. Solve again without mesh= to choose new steps.",
                stacklevel=3,
            )
    return solution


def _finish(
    problem: Problem,
    valid: Any,
    ys: Array,
    code: Array,
    error: Array,
    mesh: Mesh | None,
    equation: Equation | None = None,
) -> Solution:
    ys = with_first_time(ys, problem, equation) * jnp.where(valid, 1, jnp.nan).astype(ys.dtype)
    code = jnp.where(valid, code, Status.INVALID_INPUT.value)
    return Solution(problem.ts, problem.layout.unflatten(ys), mesh, error, code)


def _varying_with(problem: Problem, *others: Any) -> Problem:
    """In `jax.shard_map`, the states differ between devices if anything does."""
    y0 = loops.varying(problem.y0, loops.varying_axes(problem, others))
    return eqx.tree_at(lambda p: p.y0, problem, y0)


@eqx.filter_jit
def _controlled(
    _: Hashable,
    problem: Problem,
    valid: Any,
    resolution: Resolution,
    atol: Array,
    max_step: Array | None,
    max_steps: int,
) -> Solution:
    count, problem = len(problem.y0), split_into_parts(problem)
    equation, outputs = to_equation(_varying_with(problem, atol, max_step))
    atol = for_each_part(atol, equation.remembering)
    longest = None
    if max_step is not None:
        valid &= max_step > 0
        fastest = 1 if equation.fastest_clock is None else equation.fastest_clock
        longest = max_step / (problem.span * fastest)
    # With no outputs after t0 an invalid problem takes no steps.
    outputs = jnp.where(valid, outputs, 0)
    plan = StepControl(for_equation(resolution, equation, True), atol, longest, max_steps)
    out = integrate(equation, outputs, plan)
    named = Breaks(problem.breaks, () if problem.events is None else problem.events.switches)
    mesh = Mesh(
        out.edges,
        out.n_steps,
        *lax.stop_gradient((all_breaks(named, problem.args), out.atol[:count])),
        resolution.rtol,
        resolution.stages,
        resolution.smallest_step,
        knots=lax.stop_gradient(equation.breaks),
    )
    return _finish(problem, valid, out.rows.ys, out.code, out.error, mesh, equation)


@eqx.filter_jit
def _frozen(
    _: Hashable, problem: Problem, valid: Any, resolution: Resolution, atol: Array, mesh: Mesh
) -> Solution:
    problem = split_into_parts(problem)
    equation, outputs = to_equation(_varying_with(problem, atol, mesh))
    atol = lax.stop_gradient(for_each_part(atol, equation.remembering))
    edges, n_steps = lax.stop_gradient(mesh.edges.astype(outputs.dtype)), mesh.n_steps
    if equation.schedule is None:
        equation, on_mesh = equation.on_edges(edges)
        valid &= on_mesh
    elif isinstance(mesh, PaddedMesh) and mesh.knots is None:
        edges = snapped(edges, lax.stop_gradient(equation.breaks))
    else:
        knots = edges[:0] if mesh.knots is None else mesh.knots.astype(edges.dtype)
        edges, n_steps = stretched(edges, *lax.stop_gradient((knots, equation.breaks)))
    resolution = for_equation(resolution, equation, False)
    grid = FrozenGrid(resolution, edges, n_steps, atol, not isinstance(mesh, PaddedMesh))
    out = integrate(equation, outputs, grid)
    return _finish(problem, valid, out.rows.ys, out.code, out.error, mesh, equation)


@eqx.filter_jit
def _by_scheme(_: Hashable, problem: Problem, valid: Any, scheme: Scheme, count: int) -> Solution:
    ys, code = run_scheme(scheme, _varying_with(problem), count)
    valid &= grid_fits(scheme, count, problem.ts[-1] - problem.t0, problem.breaks - problem.t0)
    return _finish(problem, valid, ys, code, jnp.full((), jnp.nan, ys.dtype), None)
