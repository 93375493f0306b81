"""Sums of states that the equations conserve, such as a closed population, and their sizes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...models._model import Model
from .probes import ROUNDING, rates_at, scattered

_POPULATION = re.compile(r"(?:N|(?i:n?_?pop(?:ulation)?|n?_?tot(?:al)?))(?:_?0)?")


class Totals(NamedTuple):
    weights: np.ndarray  # [total, state]
    sizes: np.ndarray  # NaN where nothing says how large it is
    parameters: tuple[str | None, ...]  # the one that stands for each, if any

    def sizes_at(self, params: Mapping[str, Any]) -> Any:
        pairs = zip(self.sizes, self.parameters, strict=True)
        return jnp.array([size if name is None else params[name] for size, name in pairs], float)

    def held_by(self, y: np.ndarray) -> bool:
        gaps = np.abs(self.weights @ y - self.sizes)
        return not np.any(gaps > 1e-8 * (np.abs(self.weights) @ np.abs(y)))

    def texts(self, states: Sequence[str]) -> list[str]:
        sums = [
            " + ".join(f"{w:g}*{state}" for w, state in zip(row, states, strict=True) if w)
            for row in self.weights
        ]
        return [re.sub(r"(?<![\w.])1\*", "", text).replace("+ -", "- ") for text in sums]


def _echelon(rows: np.ndarray) -> np.ndarray:
    """The same span, with each row led by a state that no other row has."""
    rows, done = rows.copy(), 0
    for column in range(rows.shape[1]):
        if done == len(rows):
            break
        best = done + int(np.argmax(np.abs(rows[done:, column])))
        if abs(rows[best, column]) > 1e-7:
            rows[[done, best]] = rows[[best, done]]
            rows[done] /= rows[done, column]
            others = np.arange(len(rows)) != done
            rows[others] -= np.outer(rows[others, column], rows[done])
            done += 1
    return np.where(np.abs(rows) > 1e-11, rows, 0)


def conserved(model: Model, params: Mapping[str, Any]) -> np.ndarray:
    """[total, state]: the weights of each sum whose rate is always zero."""
    size = len(model.states)
    net, gross = rates_at(model, params, scattered(max(256, 4 * size), size))
    usable = np.isfinite(gross).all(axis=1) & np.isfinite(net).all(axis=1) & gross.any(axis=1)
    net, gross = net[usable], gross[usable]
    if len(net) < 2 * size:
        return np.zeros((0, size))
    # Neither a large point nor a fast state may drown the others.
    by_point = gross.max(axis=1, keepdims=True)
    by_state = (gross / by_point).max(axis=0)
    by_state = np.where(by_state > 0, by_state, 1)
    _, singular, directions = np.linalg.svd(net / by_point / by_state, full_matrices=False)
    weights = _echelon(directions[singular < 1e-11]) / by_state
    if not len(weights):
        return weights
    weights /= weights[np.arange(len(weights)), np.argmax(weights != 0, axis=1), None]
    whole = np.round(weights)
    weights = np.where(np.abs(weights - whole) < 1e-9 * np.abs(whole), whole, weights)
    holds = np.abs(net @ weights.T) <= 100 * ROUNDING * (gross @ np.abs(weights.T))
    return weights[holds.all(axis=0)]


def _population_parameter(members: Sequence[str], names: Sequence[str], alone: bool) -> str | None:
    """N for the only total, or Nh for Sh + Ih + Rh."""
    for name in names:
        ending = name[1:].lstrip("_")
        is_theirs = name[0] == "N" and ending and all(state.endswith(ending) for state in members)
        if is_theirs or (alone and _POPULATION.fullmatch(name)):
            return name
    return None


def find_totals(
    model: Model,
    params: Mapping[str, Any],
    start: np.ndarray | None,
    population: float | None,
    fallback: np.ndarray | None,
) -> Totals:
    """Sizes come from `population`, the `start`, a parameter such as N, or the `fallback` start."""
    weights = conserved(model, params)
    if population is not None and len(weights) != 1:
        fix = "Give a start instead." if len(weights) else "Leave it out."
        raise ValueError(
            f"A population sets the one total that a model conserves, but this one has "
            f"{len(weights) or 'none'}. {fix}"
        )
    if population is not None and not 0 < population < np.inf:
        raise ValueError(f"The population must be a positive number, not {population}.")
    sizes, parameters = [], []
    for row in weights:
        members = [state for state, weight in zip(model.states, row, strict=True) if weight]
        name = _population_parameter(members, model.parameters, len(weights) == 1)
        if population is not None:
            size = population
        elif start is not None:
            size = row @ start
        elif name is not None:
            size = params[name]
        else:
            size = np.nan if fallback is None else row @ fallback
        sizes.append(float(size))
        is_tied = name is not None and np.isclose(size, params[name], rtol=1e-12, atol=0)
        parameters.append(name if is_tied else None)
    return Totals(weights, np.array(sizes), tuple(parameters))
