"""Solve a study's model with step control, at many points.

The program takes the values of the quantities, and the tolerance. So one serves every prior and
every precision, and all the rivals that are made from one model.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from fode_jax._programs.programs import Argument, Program
from fode_jax._programs.threads import in_chunks
from fode_jax._solvers.kernel.memory import Control
from fode_jax._solvers.schemes import Scheme
from fode_jax._solvers.stepping.method import LoosenedCollocation

from .._study.doses import Regimen
from .._study.model.past import level_names
from .._study.model.time_varying import coefficients_name
from .._study.observations.reporting import WEEK, weekday_name
from .._study.setup import Setup
from .density import Likelihood, Terms
from .padding import padded_size
from .parameters import Values
from .posterior import STAGES, Evaluations, Posterior
from .protocol import ModelPath, Points, Predictions
from .splines import Spline
from .system import Changes, dose_times
from .window import Window

T = TypeVar("T")
# The name of each quantity, and its axes before that of the groups.
Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# A call costs as much as a small solve, so several points share one.
_LARGEST_CHUNK = 32
_MOST_VALUES_IN_A_CHUNK = 20_000
_STEPS_A_KNOT = 64
_MOST_DOSES_DRAWN = 200


class Trajectories(NamedTuple):
    """Precise solves, at a solver's own times."""

    log_density: Float[np.ndarray, " draw"]
    path: ModelPath


class _Method(eqx.Module):
    shapes: Shapes = eqx.field(static=True)
    tightest: Control = eqx.field(static=True)
    scheme: Scheme | None = eqx.field(static=True)
    control: Control


def _solve(
    likelihood: Likelihood,
    method: _Method,
    points: Float[Array, "point quantity group"],
    wanted: Bool[Array, " point"],
) -> Terms:
    def one(point: Float[Array, "quantity group"], is_wanted: Bool[Array, ""]) -> Terms:
        rows = jnp.split(point, np.cumsum([math.prod(shape) for _, shape in method.shapes])[:-1])
        pairs = zip(method.shapes, rows, strict=True)
        values: Values = {name: x.reshape(*shape, -1) for (name, shape), x in pairs}
        if method.scheme is not None:
            return likelihood(values, {"method": method.scheme})
        rtol, smallest_step, max_steps = method.tightest
        control = method.control._replace(max_steps=method.control.max_steps * is_wanted)
        collocation = LoosenedCollocation(STAGES, smallest_step, control)
        return likelihood(values, {"method": collocation, "rtol": rtol, "max_steps": max_steps})

    return jax.lax.map(lambda pair: one(*pair), (points, wanted))


def figure_times(setup: Setup) -> Float[np.ndarray, " time"]:
    """Across the data and a quarter as far again, where no covariate ends with the data."""
    start, end = setup.origin, setup.times[-1]
    if intervals := [o.interval for o in setup.observations if o.is_incidence]:
        start = min(start + max(intervals), setup.observed_times[0])
    if not setup.has_changing_covariates:
        end += setup.span / 4
    times = np.linspace(start, end, int(np.clip(3 * padded_size(len(setup.times)), 120, 1200)))
    if rhythms := [o.weekdays for o in setup.observations if o.weekdays]:
        # Any other times would blur the days of the week.
        first = rhythms[0].first
        times = first + np.arange(math.ceil(start - first), math.floor(end - first) + 1.0)
    if not 0 < len(dosed := dose_times(setup.doses)) <= _MOST_DOSES_DRAWN:
        return times
    # Both sides of each dose, so that its peak is drawn.
    sides = np.r_[dosed, dosed + 1e-6 * setup.span]
    return np.union1d(times, sides[(sides > start) & (sides < end)])


def _quantities(setup: Setup, until: float) -> Shapes:
    """Those that the likelihood reads, in a solve to this time."""
    starts = [f"{state}_0" for state in setup.model.states]
    noise = [
        f"log_{name}" if prefix == "rho" else name
        for o in setup.observations
        for prefix, name in o.parameters.items()
    ]
    numbers = (*setup.operator.order_names, *setup.parameters, *starts, *setup.past_levels, *noise)
    return (
        *((name, ()) for name in numbers),
        *((coefficients_name(n), (x.knots_until(until),)) for n, x in setup.time_varying.items()),
        *((weekday_name(o.name), (WEEK,)) for o in setup.observations if o.weekdays),
    )


class Solver:
    """A posterior's model, compiled in the background to be solved with step control.

    It simulates the table's times and then `times`, which by default are the figure's, under any
    `changes` and further `doses`. A fixed-step scheme is part of the model that was fitted, so
    `as_fitted` takes the study's.
    """

    def __init__(
        self,
        posterior: Posterior,
        times: np.ndarray | None = None,
        changes: Changes = (),
        as_fitted: bool = False,
        doses: Sequence[Regimen] = (),
    ) -> None:
        setup, self._posterior = posterior.setup, posterior
        self.times = figure_times(setup) if times is None else times
        self._shapes = _quantities(setup, self.times[-1])
        self._simulator = posterior.simulator_at(self.times, changes, refinement=2, doses=doses)
        self._scheme = posterior.scheme_for(self._simulator) if as_fitted else None
        self._precise = posterior.precise_control
        if not posterior.has_kernel:
            spans = max((self.times[-1] - setup.origin) // setup.span, 1)
            added = self._simulator.events.knots - posterior.simulator.events.knots
            steps = int(spans * self._precise.max_steps) + _STEPS_A_KNOT * added
            self._precise = self._precise._replace(max_steps=steps)
        groups = max(len(setup.groups), 1)
        values = self._simulator.outputs.wanted.shape[1] * len(setup.model.states) * groups
        self._chunk = int(np.clip(_MOST_VALUES_IN_A_CHUNK // values, 1, _LARGEST_CHUNK))
        rows = sum(math.prod(shape) for _, shape in self._shapes)
        points = self._padded(np.zeros((1, rows, groups)))
        arguments = self._arguments(self._precise, posterior.window, self.times[-1])
        self.program = Program(_solve, *arguments, *points, portable=posterior.portable)
        self._usual: dict[bool, tuple[Argument, Argument]] = {}

    def _padded(self, points: np.ndarray) -> tuple[np.ndarray, Bool[np.ndarray, " point"]]:
        places = np.arange(self._chunk)
        return points[np.minimum(places, len(points) - 1)], places < len(points)

    def _arguments(self, control: Control, window: Window, end: float) -> tuple[Argument, Argument]:
        simulator = self._simulator.within(window.since, end)
        window = window._replace(until=min(end, window.until))
        method = _Method(self._shapes, self._precise, self._scheme, control)
        return Argument(self._posterior.likelihood(window, simulator)), Argument(method)

    def _run(
        self,
        arguments: tuple[Argument, Argument],
        z: Points,
        part: Callable[[Terms], T],
        ordinary: bool,
        values: Mapping[str, np.ndarray] | None = None,
    ) -> tuple[Float[np.ndarray, " point"], T]:
        """The log density at each point, and a `part` of its terms, given any other `values`."""
        posterior, groups = self._posterior, self._posterior.parameters.n_groups
        values = values or posterior.continued(posterior.values(z, ordinary), self.times[-1], None)
        rows = [np.broadcast_to(values[name], (len(z), *x, groups)) for name, x in self._shapes]
        points = np.concatenate([x.reshape(len(z), -1, groups) for x in rows], axis=1)

        def of_chunk(own: np.ndarray) -> tuple[np.ndarray, T]:
            terms = self.program(*arguments, *self._padded(own))
            return jax.tree.map(lambda x: np.asarray(x)[: len(own)], (terms.pointwise, part(terms)))

        pointwise, found = in_chunks(of_chunk, points, self._chunk)
        with np.errstate(all="ignore"):
            total = posterior.log_prior(z, ordinary) + pointwise.sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf), found

    def function(
        self, control: Control, window: Window, part: Callable[[Terms], T]
    ) -> Callable[[Points], tuple[Float[np.ndarray, " point"], T]]:
        """Points -> their log densities given a window of the data, and a `part` of their terms."""
        arguments = self._arguments(control, window, window.until)
        return lambda z: self._run(arguments, z, part, window.ordinary)

    def _on_all_data(
        self, z: Points, precise: bool, part: Callable[[Terms], T]
    ) -> tuple[Float[np.ndarray, " point"], T]:
        window = self._posterior.window
        if precise not in self._usual:
            control = self._precise if precise else self._posterior.patient_control
            self._usual[precise] = self._arguments(control, window, window.until)
        return self._run(self._usual[precise], z, part, window.ordinary)

    def log_density(self, z: Points, precise: bool = True) -> Float[np.ndarray, " point"]:
        return self._on_all_data(z, precise, lambda _: None)[0]

    def evaluate(self, z: Points, precise: bool) -> Evaluations:
        log_density, rows = self._on_all_data(z, precise, lambda x: (x.fitted, x.pointwise))
        return Evaluations(log_density, *(self._posterior.by_column(np.asarray(x)) for x in rows))

    def predictions(self, z: Points) -> Predictions:
        log_density, rows = self._on_all_data(
            z, False, lambda x: (x.pointwise, x.locations, x.variances)
        )
        return Predictions(log_density, *map(np.asarray, rows))

    def trajectories(
        self, z: Points, rng: np.random.Generator, factors: Mapping[str, float] | None = None
    ) -> Trajectories:
        """The density is that of the data up to the last of the `times`.

        `rng` carries any random walks on beyond the data, and `factors` scale quantities.
        """
        posterior, first = self._posterior, self._simulator.blocks.times.shape[1]
        values = posterior.continued(posterior.values(z), self.times[-1], rng)
        values |= {name: values[name] * factor for name, factor in (factors or {}).items()}
        own = np.s_[:, :, first : first + len(self.times)]

        def part(terms: Terms) -> ModelPath:
            means = {name: np.asarray(mean)[own] for name, mean in terms.simulated.means.items()}
            return ModelPath(means, np.asarray(terms.simulated.states)[own])

        arguments = self._arguments(self._precise, posterior.window, self.times[-1])
        log_density, path = self._run(arguments, z, part, posterior.window.ordinary, values)
        curves = {
            name: Spline(varying).curves(values[coefficients_name(name)], self.times)
            for name, varying in posterior.setup.time_varying.items()
        }
        return Trajectories(log_density, path._replace(curves=curves))

    def at(
        self, z: Points, rng: np.random.Generator, start: Mapping[int, float] | None = None
    ) -> ModelPath:
        """The path at each point, as `Paths` has it."""
        states = self._posterior.setup.model.states
        factors = {f"{states[i]}_0": x for i, x in (start or {}).items()}
        if self._posterior.setup.past_ages:
            factors |= {n: x for i, x in (start or {}).items() for n in level_names(states[i])}
        return self.trajectories(z, rng, factors).path
