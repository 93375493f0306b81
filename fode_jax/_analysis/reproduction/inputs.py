"""Compute how R0 depends on the parameters, as the disease-free equilibrium moves with them."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import xarray as xr

from ..._batches.design import Design
from ..._support.names import require_known
from ..._support.precision import in_float64
from ...models._binding import checked_params, scaled_params
from ...models._expression import ORDER
from ...models._model import at_rest
from ..equilibria.equilibrium import Equilibrium, effective_params, totals_of
from ..equilibria.search.newton import RootProblem, Start, newton_solve
from ..equilibria.search.probes import in_chunks
from ..sensitivity.indices import KEYS, Over, columns_of, sampled_indices
from .next_generation import Split, generations, radius, split_at, undefined_because

_ITERATIONS = 20


class _Number:
    """R0 near one disease-free point, with the split that holds there."""

    def __init__(self, at: Equilibrium, whole_cycle: bool, options: Mapping[str, Any]) -> None:
        self._at, self._whole_cycle = at, whole_cycle
        self._totals = totals_of(at).with_namesakes(at.model, effective_params(at))
        self._totals.require_steady()
        self._split: Split = split_at(at, **options)
        self.inputs = dict(at.params)
        if at.moves_with_order:
            self.inputs[ORDER] = float(np.ravel(at.order)[0])  # type: ignore[arg-type]
        new, transitions = self._split.here(whole_cycle)
        if doubt := undefined_because(transitions):
            raise ValueError(doubt)
        if not radius(new, transitions):
            raise ValueError(f"R0 is 0 at {at.label}. Choose a point with hosts to infect.")
        self._power = generations(new, transitions) if whole_cycle else 1

    def _effective(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        values = self.inputs | dict(changes)
        params = {name: values[name] for name in self._at.params}
        return scaled_params(self._at.model, params, values.get(ORDER), self._at.scaling)

    def _moves(self, names: Sequence[str], point: np.ndarray) -> np.ndarray:
        """[state, input]: the derivative of the disease-free point."""
        y, totals = self._split.y, self._totals
        known, present = np.isfinite(totals.sizes), y != 0

        def equations(y: Any, x: Any) -> Any:
            params = self._effective(dict(zip(names, x, strict=True)))
            excess = totals.weights @ y - totals.sizes_at(params)
            return jnp.r_[at_rest(self._at.model)(0.0, y, params)[present], excess[known]]

        by_state, by_input = jax.device_get(jax.jit(jax.jacfwd(equations, (0, 1)))(y, point))
        by_log = by_state[:, present] * y[present]
        norms = np.linalg.norm(by_log, axis=1, keepdims=True)
        # An equation that cancels to rounding would be blown up into noise.
        norms = np.where(norms > 1e-13 * np.abs(by_state * y).max(initial=0), norms, np.inf)
        moves = np.zeros((len(y), len(names)))
        moves[present] = -y[present, None] * np.linalg.lstsq(by_log / norms, by_input / norms)[0]
        return moves

    def gradient(self, names: Sequence[str]) -> tuple[float, np.ndarray]:
        point = np.array([self.inputs[name] for name in names], float)
        moves = self._moves(names, point)

        def matrix(x: Any) -> Any:
            params = self._effective(dict(zip(names, x, strict=True)))
            y = self._split.y + moves @ (x - point)
            new, transitions = self._split.matrices(y, params, self._whole_cycle)
            return (product := new @ jnp.linalg.inv(transitions)), product

        slopes, product = jax.device_get(jax.jit(jax.jacfwd(matrix, has_aux=True))(point))
        eigenvalues, left, right = scipy.linalg.eig(product, left=True)
        k = np.argmax(eigenvalues.real)
        value, w, v = eigenvalues[k].real, left[:, k].real, right[:, k].real
        if np.sum(np.abs(eigenvalues - value) < 1e-7 * value) > 1:
            raise ValueError(
                "Two routes of infection give the same R0 here, so it has no derivative. "
                "Name the infected states of one route."
            )
        gradient = np.einsum("i,ijp,j->p", w, slopes, v) / (w @ v)
        return value**self._power, self._power * value ** (self._power - 1) * gradient

    def _across_faces(self, problem: RootProblem) -> Any:
        """Newton's method on the uninfected states, which may become 0 or leave it."""
        healthy = np.delete(np.arange(len(self._split.y)), self._split.rows)
        known, base = np.isfinite(self._totals.sizes), jnp.asarray(self._split.y)

        def residuals(part: Any) -> Any:
            y = base.at[healthy].set(part)
            rates = at_rest(self._at.model)(0.0, y, problem.params)
            return jnp.r_[rates[healthy], (problem.weights @ y - problem.totals)[known]]

        def improve(_: int, part: Any) -> Any:
            return part - jnp.linalg.lstsq(jax.jacfwd(residuals)(part), residuals(part))[0]

        part = jax.lax.fori_loop(0, _ITERATIONS, improve, base[healthy])
        return base.at[healthy].set(jnp.where(jnp.abs(part) > 1e-11 * base.max(), part, 0))

    def _at_each(self, columns: dict[str, np.ndarray], may_change_face: bool) -> Any:
        """Whether the point exists, and F and V there."""

        def one(changes: Mapping[str, Any]) -> Any:
            params, totals = self._effective(changes), self._totals
            problem = RootProblem(params, totals.weights, totals.sizes_at(params))
            y = self._across_faces(problem) if may_change_face else self._split.y
            start = Start(jnp.sign(y), jnp.log(jnp.where(y == 0, 1, jnp.abs(y))), True)
            settled = newton_solve(self._at.model, problem, start)
            exists = settled.found & jnp.all(settled.y >= 0)
            return exists, *self._split.matrices(settled.y, params, self._whole_cycle)

        return in_chunks(jax.jit(jax.vmap(one)), columns, 256)

    def over(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """NaN where the disease-free point does not exist, or R0 is not defined."""
        require_known("parameter", columns, self.inputs)
        for pick in (np.min, np.max):
            ends = {name: pick(x) for name, x in columns.items() if name in self._at.params}
            checked_params(self._at.model, {**self._at.params, **ends}, None)

        exist, new, transitions = self._at_each(dict(columns), False)
        if not exist.all():
            # The states present may differ there, as the vaccinated do when their rate is 0.
            again = self._at_each({name: x[~exist] for name, x in columns.items()}, True)
            new[~exist], transitions[~exist] = again[1:]
            exist[~exist] = again[0]
        found = exist, new, transitions
        return np.array(
            [
                radius(new, transitions) ** self._power
                if exists and not undefined_because(transitions)
                else np.nan
                for exists, new, transitions in zip(*found, strict=True)
            ]
        )


@in_float64
def reproduction_sensitivity(
    at: Equilibrium, *, whole_cycle: bool = False, **options: Any
) -> xr.Dataset:
    """Differentiate R0 by the parameters.

    Args:
        at: A disease-free equilibrium, from `fj.equilibria`.
        whole_cycle: Count from a host to the next hosts of its kind, as in `reproduction_number`.
        options: `infected`, `new_infections` and `y`, as in `reproduction_number`.

    Returns:
        R0's `value`, and its `derivative` and `elasticity` by each parameter. The elasticity is the
        normalised forward sensitivity index of Chitnis, Hyman and Cushing (2008).

    Raises:
        ValueError: If the point is not free of the disease, or R0 is not defined there.
    """
    number = _Number(at, whole_cycle, options)
    names, point = list(number.inputs), np.array(list(number.inputs.values()))
    value, gradient = number.gradient(names)
    elasticity = np.where(point == 0, 0, gradient * point / value)
    elasticity = np.where(np.abs(elasticity) < 1e-11, 0, elasticity)
    # At 0 a parameter can change which states are present, and what counts as an infection.
    gradient = np.where(point == 0, np.nan, np.where(elasticity == 0, 0, gradient))
    return xr.Dataset(
        {"value": value, "derivative": ("input", gradient), "elasticity": ("input", elasticity)},
        {"input": names, "at": ("input", point)},
    )


@in_float64
def reproduction_map(
    at: Equilibrium, values: Mapping[str, Any], *, whole_cycle: bool = False, **options: Any
) -> xr.DataArray:
    """R0 over a grid of parameters.

    Args:
        at: A disease-free equilibrium, from `fj.equilibria`.
        values: Those of each parameter, by its name.
        whole_cycle: Count from a host to the next hosts of its kind, as in `reproduction_number`.
        options: `infected`, `new_infections` and `y`, as in `reproduction_number`.

    Returns:
        R0, which is NaN where this disease-free point does not exist.

    Raises:
        ValueError: If the point is not free of the disease, or R0 is not defined there.
    """
    axes = {name: np.unique(np.asarray(x, float)) for name, x in values.items()}
    found = _Number(at, whole_cycle, options).over(Design.grid(axes).columns)
    return xr.DataArray(found.reshape([len(x) for x in axes.values()]), axes, list(axes), "R0")


def _all_defined(number: _Number, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    found = number.over(columns)
    if missing := int(np.isnan(found).sum()):
        raise ValueError(
            f"For {missing} of {len(found)} samples this disease-free point does not exist, or R0 "
            "is not defined there. Leaving them out would bias the indices: narrow the ranges."
        )
    return found


@in_float64
def reproduction_indices(
    at: Equilibrium,
    over: Over,
    *,
    method: str = "prcc",
    size: int = 1024,
    seed: int = 0,
    whole_cycle: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Find how much each parameter matters to R0, over a whole range of values.

    Args:
        at: A disease-free equilibrium, from `fj.equilibria`.
        over: (low, high) for each parameter by its name, or a `Design` of draws.
        method: "prcc", "sobol" or "morris".
        size: The size of the sample.
        seed: Of the random numbers.
        whole_cycle: Count from a host to the next hosts of its kind, as in `reproduction_number`.
        options: `infected`, `new_infections` and `y`, as in `reproduction_number`.

    Returns:
        The indices by input, named as in `global_sensitivity`.

    Raises:
        ValueError: If R0 is not defined everywhere in those ranges.
    """
    require_known("method", [method], KEYS)
    evaluate = functools.partial(_all_defined, _Number(at, whole_cycle, options))
    indices = sampled_indices(method, over, size, seed, evaluate)
    return xr.Dataset(
        {key: ("input", x) for key, x in indices.items()},
        {"input": list(columns_of(over))},
        {"method": method},
    )
