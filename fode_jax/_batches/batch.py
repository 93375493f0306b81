"""Simulate a model for many orders, parameters and starts.

A few members are solved with step control, and their steps merged into one mesh. All members
then take that mesh together. Any that it does not hold to the tolerance are solved alone.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._checks import is_concrete
from .._derivatives import Caputo, Conformable, Derivative, kernel_of
from .._solvers.kernel.exponentials import Tables
from .._solvers.kernel.memory import Resolution
from .._solvers.kernel.meshes import merge_edges
from .._solvers.numerics.linear import FEW_STATES
from .._solvers.problem.arrays import as_array, as_times
from .._solvers.problem.forms import SharedClockConformable
from .._solvers.problem.inputs import longest_step, make_problem, relative_tolerance, validity
from .._solvers.problem.outside_values import with_outside_values
from .._solvers.problem.past_inputs import make_past
from .._solvers.schemes import Scheme, count_steps
from .._solvers.solution import SolveError, Status
from .._solvers.solve import STEPS_WITH_THRESHOLDS, step_limit
from .._solvers.stepping.method import Collocation, choose_resolution
from .._support.names import require_known
from .._support.precision import setting
from ..models._binding import (
    checked_params,
    checked_start,
    in_state_order,
    powered_names,
    require_covariates,
)
from ..models._definition import structured, switch_parameters, uses
from ..models._doses import as_arrays, at_known_times, with_parameters_of
from ..models._expression import DELAY, THRESHOLDS
from ..models._model import Model
from ..models._shapes import bound_for_batch
from .devices import CORES, find_devices
from .kernels import MOST_SHARED_STEPS, Job, Members, solve_each, solve_member, solve_together

_OPTIONS = (
    "rtol",
    "atol",
    "t0",
    "slope",
    "breaks",
    "method",
    "max_step",
    "max_steps",
    "doses",
    "history",
    "past",
)
_NOT_ON_ONE_MESH = {"slope", "doses", "past"}
# Below this many members, a shared mesh does not repay its compilation.
_SHARE_FROM = 256
_PILOTS = 32
# On a CPU: the members of one call, and of one loop, whose arrays must stay in the cache.
_LONGEST_CHUNK, _LANES = 2048, 32


class BatchSolution(eqx.Module):
    """`ys[member, time, state]`, or `reduced` instead; `status` holds `Status` values."""

    ts: Any
    ys: Any
    reduced: Any
    status: Any

    @property
    def ok(self) -> Any:
        return self.status == int(Status.OK)


def simulate_batch(
    model: Model,
    derivative: Derivative,
    ts: Any,
    params: Mapping[str, Any] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
    scaling: str = "none",
    reduce: Callable[[Any, Any], Any] | None = None,
    device: Any = None,
    memory: float = 2**28,
    throw: bool = False,
    **options: Any,
) -> BatchSolution:
    """Simulate a model for many orders, parameters and starts at once.

    Any of those may have a first axis for the B members. With groups or space, a value with the
    shape of the entries is for all members, and one of shape (B, 1) is a number for each.

    Args:
        model: The model.
        derivative: Its order may have the shape (B,), or (B, states) for one for each state.
        ts: The output times.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        scenario: The name of one of the model's sets of parameters and start.
        scaling: "none", or whether the "rates" or "all" the parameters are raised to the power q.
        reduce: A JAX function (ts, ys) -> pytree of one member, kept instead of its trajectory.
        device: "cpu", "gpu", "gpu:1", or JAX devices. By default, all local devices.
        memory: Bytes for work in progress, which sets the size of a chunk.
        throw: Raise if any member fails.
        options: `rtol`, `atol`, `t0`, `slope`, `breaks`, `method`, `max_step`, `max_steps`,
            `doses`, `history` and `past`, as in `model.simulate`.

    Returns:
        The members' solutions. One that fails has its own status, and is NaN from there on.

    Raises:
        ValueError: If a name is unknown, or the shapes do not agree.
        SolveError: If a member fails, and `throw` is set.

    Examples:
        >>> model = fj.Model.from_equations({"N": "r*N*(1 - N/K)"})
        >>> params = {"r": [0.3, 0.5], "K": 100}
        >>> fj.simulate_batch(model, fj.Caputo(0.9), [0, 5, 10], params, [2]).ys.shape
        (2, 3, 1)
    """
    require_known("keyword", options, _OPTIONS)
    model, params, y0 = bound_for_batch(model, getattr(derivative, "q", 1), params, y0, scenario)
    model = with_parameters_of(model, options.get("doses"))
    job, members = split_batch(
        model, derivative, ts, params, y0, scenario, scaling, reduce, options
    )
    status: Any
    if is_concrete(job, members):
        devices = find_devices(device)

        def run(key: Hashable) -> tuple[Any, np.ndarray]:
            keyed = dataclasses.replace(job, outside_values=key)
            return _Runner(keyed, members, devices, memory).run()

        results, status = with_outside_values(
            (model.rhs, reduce, kernel_of(derivative), options.get("history")), run
        )
        if throw and status.any():
            first = int(np.flatnonzero(status)[0])
            cause = Status(status[first])
            count = np.count_nonzero(status)
            raise SolveError(
                f"{count} members failed, the first ({first}) with {cause.message}", cause
            )
    else:
        results, status, _ = jax.vmap(lambda member: solve_member(job, member))(members)
        if throw:
            results = eqx.error_if(results, status != 0, "A member of the batch failed.")
    ys, reduced = (results, None) if reduce is None else (None, results)
    return BatchSolution(job.ts, ys, reduced, status)


def split_batch(
    model: Model,
    derivative: Derivative,
    ts: Any,
    params: Any,
    y0: Any,
    scenario: str | None,
    scaling: str,
    reduce: Any,
    options: dict[str, Any],
) -> tuple[Job, Members]:
    """The arguments of a batch, checked: what its members share, and what differs."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    by_state = isinstance(getattr(derivative, "q", None), Mapping)
    derivative = in_state_order(model, derivative)
    if by_state:
        derivative = derivative.with_order(derivative.q.reshape(-1, len(model.states)))
    values, count = checked_params(model, params, scenario), len(model.states)
    q, y0 = (
        as_array(derivative.q, dtype),
        as_array(checked_start(model, y0, scenario, batched=True), dtype),
    )
    varied = {name: as_array(value, dtype) for name, value in values.items() if np.ndim(value)}
    axes = {"the order": q.shape[:1], "y0": y0.shape[:-1]} | {n: x.shape for n, x in varied.items()}
    sizes = {shape for shape in axes.values() if shape not in ((), (1,))}
    if (
        len(sizes) > 1
        or any(len(s) > 1 or s == (0,) for s in sizes)
        or q.shape[1:] not in ((), (count,))
    ):
        shapes = {"the order": q.shape, "y0": y0.shape} | {n: x.shape for n, x in varied.items()}
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The batch has inconsistent shapes: {found}. For B members give each parameter as a "
            f"number or (B,), y0 as ({count},) or (B, {count}), and the order as a "
            f"number, (B,) or (B, {count})."
        )
    (size,) = sizes.pop() if sizes else (1,)

    def spread(x: Any, tail: tuple[int, ...]) -> Any:
        return (np if is_concrete(x) else jax.numpy).broadcast_to(x, (size, *tail))

    members = Members(
        spread(q, q.shape[1:]), {n: spread(x, ()) for n, x in varied.items()}, spread(y0, (count,))
    )
    # What all members share is checked now, while an error can still name it.
    doses = at_known_times(model, options.get("doses") or {})
    shared = make_problem(
        model.rhs, Caputo(1.0), np.ones(count), ts, None, options.get("t0"), None, None, doses
    )
    validity(shared)
    require_covariates(model, shared.t0, shared.ts)
    powered_names(model, scaling)
    options = {key: value for key, value in options.items() if value is not None}
    for key in {"atol", "slope"} & options.keys():
        options[key] = as_array(options[key], dtype)
    for key in {"breaks", "t0"} & options.keys():
        options[key] = as_times(key, options[key])
    if "doses" in options:
        options["doses"] = as_arrays(options["doses"])
    if "past" in options:
        options["past"] = make_past(options["past"], derivative, shared.layout, dtype)
    if "max_step" in options:
        longest = options["max_step"] = longest_step(options["max_step"], shared)
        with_derivative = dataclasses.replace(shared, derivative=derivative)
        options["max_steps"] = step_limit(options.get("max_steps"), longest, with_derivative)
    # Inside the kernels the times are traced, so whatever depends on them is settled here.
    method = options.get("method") or Collocation()
    if isinstance(method, Scheme):
        steps = count_steps(method, dataclasses.replace(shared, derivative=derivative))
        options["method"] = dataclasses.replace(method, n_steps=steps)
    elif isinstance(method, Collocation):
        rtol = options["rtol"] = relative_tolerance(options.get("rtol"), dtype)
        resolution = choose_resolution(method, rtol, shared.ts, shared.t0, dtype)
        options["method"] = Collocation(resolution.stages, resolution.smallest_step)
    constant = {
        name: as_array(value, dtype) for name, value in values.items() if name not in varied
    }
    return Job(
        model, derivative.with_order(np.ones(())), shared.ts, constant, options, scaling, reduce
    ), members


class _Runner:
    def __init__(self, job: Job, members: Members, devices: list[Any], memory: float) -> None:
        self._job, self._members, self._devices = job, members, devices
        self._size, states = members.y0.shape
        self._on_cpu = devices[0].platform == "cpu"
        self._workers = max(len(devices), CORES) if self._on_cpu else len(devices)
        # Each member needs its trajectory a few times over, and its share of the history.
        self._member_bytes = 8 * states * (3 * len(job.ts) + 400)
        self._memory = memory / self._workers
        self._results: Any = None
        self._status = np.zeros(self._size, np.int32)

    def _chunk(self, wanted: int, extra_bytes: int = 0) -> int:
        """A power of two, so that few sizes are ever compiled."""
        fits = max(self._memory // (self._member_bytes + extra_bytes), 1)
        return int(min(2 ** math.floor(math.log2(fits)), 2 ** math.ceil(math.log2(wanted))))

    def _map(
        self, kernel: Callable[[Members], Any], rows: np.ndarray, chunk: int
    ) -> Iterator[tuple[np.ndarray, Any]]:
        wide = setting("jax_enable_x64")

        def run(index: int) -> tuple[np.ndarray, Any]:
            own = rows[index * chunk : (index + 1) * chunk]
            members = jax.tree.map(lambda x: x[np.resize(own, chunk)], self._members)
            with jax.enable_x64(wide):
                found = kernel(jax.device_put(members, self._devices[index % len(self._devices)]))
                return own, jax.tree.map(lambda x: np.asarray(x)[: len(own)], found)

        count = -(-len(rows) // chunk)
        with ThreadPoolExecutor(self._workers) as pool:
            for start in range(0, count, 16 * self._workers):
                yield from pool.map(run, range(start, min(start + 16 * self._workers, count)))

    def _store(self, rows: np.ndarray, results: Any) -> None:
        if self._results is None:
            self._results = jax.tree.map(
                lambda x: np.empty((self._size, *x.shape[1:]), x.dtype), results
            )
        for whole, part in zip(*map(jax.tree.leaves, (self._results, results)), strict=True):
            whole[rows] = part

    def _solve_each(self, job: Job, rows: np.ndarray) -> list[np.ndarray]:
        """Solve members with their own steps. Returns the edges of the first few that succeed."""
        usual = STEPS_WITH_THRESHOLDS if uses(job.model, *THRESHOLDS) else 4096
        steps = self._job.options.get("max_steps", usual)
        chunk = self._chunk(8 if self._on_cpu else self._size, 16 * steps)
        found: list[np.ndarray] = []
        for own, (results, status, mesh) in self._map(lambda m: solve_each(job, m), rows, chunk):
            self._store(own, results)
            self._status[own] = status
            if mesh is not None and len(found) < _PILOTS:
                usable = (status == 0) & (mesh[1] > 0) & (mesh[1] <= MOST_SHARED_STEPS)
                found += [
                    edges[: n + 1]
                    for edges, n in zip(mesh[0][usable], mesh[1][usable], strict=True)
                ]
        return found

    def _shared_job(self) -> Job | None:
        """The job as it is done on one mesh, if it can be."""
        job, derivative, q = self._job, self._job.derivative, self._members.q
        own_breaks = switch_parameters(job.model).intersection(self._members.params)
        has_more = uses(job.model, DELAY, *THRESHOLDS) or _NOT_ON_ONE_MESH & job.options.keys()
        plain = isinstance(job.options["method"], Collocation) and not has_more
        # The entries of a long state fill the SIMD lanes by themselves.
        is_long = structured(job.model) is not None and len(job.model.states) > FEW_STATES
        if self._size < _SHARE_FROM or own_breaks or not plain or is_long:
            return None
        if isinstance(derivative, Caputo):
            return job
        if not isinstance(derivative, Conformable) or derivative.kernel is not None:
            return None
        exponent = np.asarray(np.min(q, where=derivative.admits(q), initial=1), q.dtype)
        return dataclasses.replace(job, derivative=SharedClockConformable(derivative.q, exponent))

    def _pilots(self) -> np.ndarray:
        """The members with the extremes of each input, which are often the hardest, and others."""
        inputs = [x.reshape(self._size, -1) for x in jax.tree.leaves(self._members)]
        extremes = [pick(x, axis=0) for x in inputs for pick in (np.argmax, np.argmin)]
        others = np.random.default_rng(0).choice(self._size, _PILOTS, replace=False)
        hardest = list(dict.fromkeys(np.concatenate(extremes)))[: _PILOTS // 2]
        return np.array(list(dict.fromkeys([*hardest, *others]))[:_PILOTS])

    def _solve_together(self, job: Job, pilots: list[np.ndarray]) -> np.ndarray:
        """Solve all members on the pilots' mesh. Returns those that it does not suit.

        The pilots had Newton's method, and the others have plain iteration, which needs shorter
        steps. So while many are left, the longest steps are halved, up to twice as many in all.
        """
        edges, rows = merge_edges([[row] for row in pilots], share=1), np.arange(self._size)
        room = 2 ** math.ceil(math.log2(max(2 * len(edges), 32)))
        most = 2 * len(edges)
        while len(edges) <= most and len(rows) >= _SHARE_FROM:
            rows = self._solve_on(job, edges, room, rows)
            is_long = np.diff(edges) > np.diff(edges).max() / 2
            edges = np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[is_long])
        return rows

    def _solve_on(self, job: Job, edges: np.ndarray, room: int, rows: np.ndarray) -> np.ndarray:
        """On a mesh that is padded to `room` steps. Returns the rows that it does not suit."""
        dtype, count = self._members.y0.dtype, len(edges) - 1
        edges = edges.astype(dtype)
        # Rounded sizes let another batch reuse the compiled kernel.
        smallest = 10.0 ** math.floor(math.log10(np.diff(edges).min()))
        resolution = Resolution(job.options["method"].stages, job.options["rtol"], smallest)
        padding = room - count
        tables = resolution.exponentials.tables(
            resolution.stages, np.pad(np.diff(edges).astype(float), (0, padding)), np
        )
        resolution = dataclasses.replace(
            resolution, tables=Tables(*(t.astype(dtype) for t in tables))
        )
        mesh = resolution, np.pad(edges, (0, padding), constant_values=1), np.int32(count)
        chunk = self._chunk(
            min(self._size // self._workers, _LONGEST_CHUNK) if self._on_cpu else self._size
        )
        lanes = min(chunk, _LANES) if self._on_cpu else chunk
        unsuited = []
        for own, (results, good) in self._map(
            lambda m: solve_together(job, m, *mesh, lanes), rows, chunk
        ):
            self._store(own, results)
            self._status[own] = 0
            unsuited.append(own[~good])
        return np.concatenate(unsuited)

    def run(self) -> tuple[Any, np.ndarray]:
        rows = np.arange(self._size)
        if (shared := self._shared_job()) is not None:
            pilots = self._solve_each(shared, self._pilots())
            rows = self._solve_together(shared, pilots) if pilots else rows
        self._solve_each(self._job, rows)
        return self._results, self._status
