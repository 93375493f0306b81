"""Solve a study's model and evaluate what its columns measure."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import fode_jax as fj
from fode_jax.models._binding import break_times, scaled_params
from fode_jax.models._expression import TIME, Expression

from .._study.setup import Setup

# From a time on, these parameters take these values, written in terms of the fitted ones.
Changes = Sequence[tuple[float, Mapping[str, Expression]]]


class Simulated(NamedTuple):
    """Each array has a first axis of groups."""

    states: Any  # [group, time, state]
    means: dict[str, Any]  # [group, time] for each column
    ok: Any
    mesh: fj.Mesh | None


class Simulator:
    """States and means at `times`. An incidence counts from `since` to each time."""

    def __init__(
        self,
        setup: Setup,
        times: np.ndarray,
        since: np.ndarray,
        changes: Changes = (),
        fineness: int = 1,
    ) -> None:
        self._setup, self._changes = setup, sorted(changes, key=lambda change: change[0])
        fixed = setup.fixed
        switches = [time for o in setup.observations for time in o.expression.switch_times]
        self.breaks = np.unique(
            np.r_[
                break_times(setup.model, fixed, [time for time, _ in changes]),
                [time(fixed) for time in switches],
            ]
        )
        nodes = np.zeros((0, 1))
        if any(o.is_incidence for o in setup.observations):
            since = np.maximum(since, setup.origin)
            edges = self._panel_edges(np.r_[times, since], fineness)
            x, weights = np.polynomial.legendre.leggauss(4)
            nodes = edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2
            self._weights = np.diff(edges)[:, None] * weights / 2
            self._from, self._to = np.searchsorted(edges, since), np.searchsorted(edges, times)
        self._ts, positions = np.unique(np.r_[times, nodes.ravel()], return_inverse=True)
        self._at_times, self._at_nodes = positions[: len(times)], positions[len(times) :]

    def _panel_edges(self, wanted: np.ndarray, fineness: int) -> np.ndarray:
        origin, end = self._setup.origin, wanted.max()
        longest = self._setup.span / (16 * fineness)
        singular = np.r_[origin, self.breaks[self.breaks > origin]]
        graded = singular[:, None] + min(longest, self._setup.spacing) * 0.25 ** np.arange(
            2 + fineness
        )
        edges = np.unique(np.r_[wanted, singular, graded.ravel()].clip(max=end))
        counts = np.maximum(np.ceil(np.diff(edges) / longest), fineness).astype(int)
        parts = [
            np.linspace(edges[i], edges[i + 1], n, endpoint=False) for i, n in enumerate(counts)
        ]
        return np.concatenate([*parts, [end]])

    def _regimes(self, values: Mapping[str, Any], q: Any) -> list[dict[str, Any]]:
        """The parameters before the first change, and after each."""
        setup = self._setup
        fitted = {name: values[name] for name in setup.parameters}
        regimes = [fitted]
        for _, change in self._changes:
            regimes.append(regimes[-1] | {name: new(fitted) for name, new in change.items()})
        return [scaled_params(setup.model, regime, q, setup.scaling) for regime in regimes]

    def _in_force(self, t: Any, regimes: list[dict[str, Any]]) -> dict[str, Any]:
        params = dict(regimes[0])
        for (time, change), regime in zip(self._changes, regimes[1:], strict=True):
            params |= {name: jnp.where(t > time, regime[name], params[name]) for name in change}
        return params

    def _rhs(self, t: Any, y: Any, regimes: list[dict[str, Any]]) -> Any:
        return self._setup.model.rhs(t, y, self._in_force(t, regimes))

    def _one_group(self, free: Mapping[str, Any], ts: Any, options: Mapping[str, Any]) -> Simulated:
        setup, model = self._setup, self._setup.model
        values = setup.fixed | dict(free)
        derivative = setup.operator(values)
        regimes = self._regimes(values, derivative.q)
        y0 = [values[f"{state}_0"] for state in model.states]
        sol = fj.solve(
            self._rhs, derivative, y0, ts, regimes,
            t0=setup.origin, breaks=self.breaks, throw=False, **options,
        )  # fmt: skip

        def measure(expression: Expression, positions: np.ndarray) -> Any:
            t = ts[positions]
            states = dict(zip(model.states, sol.ys[positions].T, strict=True))
            covariates = {name: jnp.interp(t, *series) for name, series in model.covariates.items()}
            return expression({**self._in_force(t, regimes), **states, **covariates, TIME: t})

        means = {}
        for observation in setup.observations:
            if observation.is_incidence:
                flux = measure(observation.expression, self._at_nodes).reshape(self._weights.shape)
                total = jnp.cumsum(jnp.r_[0, jnp.sum(flux * self._weights, axis=1)])
                means[observation.name] = total[self._to] - total[self._from]
            else:
                means[observation.name] = measure(observation.expression, self._at_times)
        return Simulated(sol.ys[self._at_times], means, sol.ok, sol.mesh)

    def __call__(
        self, by_group: Mapping[str, Any], options: Mapping[str, Any], until: Any = None
    ) -> Simulated:
        """Solve with `fj.solve`'s `options`, and no further than `until`."""
        ts = self._ts if until is None else jnp.minimum(self._ts, until)
        if len(self._setup.groups) > 1:
            return jax.vmap(lambda free: self._one_group(free, ts, options))(dict(by_group))
        single = self._one_group({name: value[0] for name, value in by_group.items()}, ts, options)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], single)


def row_intervals(setup: Setup) -> np.ndarray:
    """Where each row's incidence begins: at the row before, and the first as long as the second."""
    times = setup.times
    return np.r_[times[0] - (times[1] - times[0] if len(times) > 1 else setup.span), times[:-1]]
