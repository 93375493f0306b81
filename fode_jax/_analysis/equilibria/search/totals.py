"""Find the conserved sums of states, such as a closed population, and the size of each."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ....models._model import Model
from .probes import ROUNDING, rates_at, scattered

_ABOUT = 0.05
_POPULATION = re.compile(r"(?:N|(?i:n?_?pop(?:ulation)?|n?_?tot(?:al)?))(?:_?0)?")


class Totals(NamedTuple):
    weights: np.ndarray  # [total, state]
    sizes: np.ndarray  # NaN where nothing says how large it is
    parameters: tuple[str | None, ...]  # the one that stands for each, if any
    steady: bool = True  # whether the weights stay as the parameters change

    def with_namesakes(self, model: Model, params: Mapping[str, Any]) -> "Totals":
        """A total that is about as large as its N follows it, as when a start has N + 1."""
        weights, sizes, names = self.weights.copy(), self.sizes.copy(), list(self.parameters)
        for i, row in enumerate(self.weights):
            name = population_name(row, model.states, model.parameters, len(sizes) == 1)
            if name is not None and abs(params[name] - sizes[i]) < _ABOUT * sizes[i]:
                weights[i], sizes[i], names[i] = row * params[name] / sizes[i], params[name], name
        return Totals(weights, sizes, tuple(names), self.steady)

    def sizes_at(self, params: Mapping[str, Any]) -> Any:
        pairs = zip(self.sizes, self.parameters, strict=True)
        return jnp.array([size if name is None else params[name] for size, name in pairs], float)

    def require_steady(self) -> None:
        if not self.steady:
            raise ValueError(
                "The equations conserve a sum whose weights are parameters, which cannot be "
                "followed as they change. Replace one of its states by the total less the others."
            )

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


def _conserved(model: Model, cases: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """[total, state]: the weights of each sum whose rate is always zero, in all these cases."""
    size = len(model.states)
    points = scattered(max(256, 4 * size), size)
    net, gross = np.concatenate([rates_at(model, params, points) for params in cases], axis=1)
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


def conserved(model: Model, params: Mapping[str, Any]) -> tuple[np.ndarray, bool]:
    """The totals that count individuals or mass, and whether they hold at any parameters.

    Other sums stay constant too, as the recovered less ten times the dead may. Those are left out.
    """
    here = _conserved(model, [params])
    if not len(here):
        return here, True
    factors = np.random.default_rng(0).uniform(0.8, 0.99, len(params)).tolist()
    others = {name: x * factor for (name, x), factor in zip(params.items(), factors, strict=True)}
    always = _conserved(model, [params, others])
    counted = np.count_nonzero(always, axis=0) > 0
    overlap = np.count_nonzero(always, axis=0).max(initial=0) > 1
    if overlap and np.allclose(always.T @ np.linalg.lstsq(always.T, counted * 1.0)[0], counted):
        always = counted[None] * 1.0
    weighted = here[(here.min(axis=1) >= 0) & ~here[:, counted].any(axis=1)]
    return np.r_[always, weighted], not len(weighted)


def population_name(
    row: np.ndarray, states: Sequence[str], names: Iterable[str], alone: bool
) -> str | None:
    """N for the only total, or Nh for Sh + Ih + Rh."""
    members = [state for state, weight in zip(states, row, strict=True) if weight]
    # The total of one group goes with that group's entry, as S[old] + I[old] does with N[old].
    if len(labels := {state.partition("[")[2] for state in members}) == 1 and "" not in labels:
        suffix, names = f"[{labels.pop()}", list(names)
        stems = [name.removesuffix(suffix) for name in names if name.endswith(suffix)]
        own = [state.removesuffix(suffix) for state in members]
        is_alone = set(own) == {state.removesuffix(suffix) for state in states if suffix in state}
        found = population_name(
            np.ones(len(own)), own, stems or [x for x in names if "[" not in x], is_alone
        )
        return found and found + suffix * bool(stems)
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
    weights, steady = conserved(model, params)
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
        name = population_name(row, model.states, model.parameters, len(weights) == 1)
        if population is not None:
            size = population
        elif start is not None:
            size = row @ start
        elif name is not None:
            size = params[name]
        else:
            size = np.nan if fallback is None else row @ fallback
        sizes.append(float(size))
        parameters.append(name if population is None and start is None else None)
    return Totals(weights, np.array(sizes), tuple(parameters), steady)
