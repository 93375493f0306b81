"""Find what a plan of observations can tell about the inputs, from its Fisher information."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._derivatives import Derivative
from ..._support.names import plain_name, require_known
from ...models._model import Model
from .local import sensitivity

# Directions the data say nothing about get this standard error, so the matrix can be inverted.
_VAGUE = 1e4
_WEAK = 0.5


@dataclasses.dataclass(frozen=True, eq=False)
class Identifiability:
    """Everything is in relative changes of the inputs: a standard error of 0.1 is 10%.

    `weak_directions` are sentences. `next_times` lists the further observation times that narrow
    q most, each given the ones before it, with the standard error of q that results.
    """

    information: pd.DataFrame
    standard_errors: pd.Series
    correlations: pd.DataFrame
    weak_directions: list[str]
    next_times: pd.DataFrame
    states: tuple[str, ...] = ()


def _covariance(rows: np.ndarray) -> np.ndarray:
    _, singular, directions = np.linalg.svd(
        np.vstack([rows, np.eye(rows.shape[1]) / _VAGUE]), full_matrices=False
    )
    return directions.T / singular**2 @ directions


def _tied_pairs(rows: np.ndarray, names: list[str]) -> tuple[list[str], list[int]]:
    """Sentences for inputs with no effect, or one effect between two; and the other inputs."""
    norms = np.linalg.norm(rows, axis=0)
    idle = norms <= 1e-9 * norms.max()
    sentences = [f"{names[i]} has no effect on these observations." for i in np.flatnonzero(idle)]
    kept = np.flatnonzero(~idle).tolist()
    for i, j in itertools.combinations(kept.copy(), 2):
        ratio = rows[:, j] @ rows[:, i] / norms[i] ** 2
        if (
            i in kept
            and j in kept
            and np.linalg.norm(rows[:, j] - ratio * rows[:, i]) < 1e-6 * norms[j]
        ):
            kept.remove(j)
            a, b = names[i], names[j]
            known = (
                f"{a}{'*' if ratio > 0 else '/'}{b}"
                if np.isclose(abs(ratio), 1)
                else "a combination"
            )
            sentences.append(
                f"{a} and {b} cannot be told apart, only {known} can be known: "
                f"1% more {b} acts as {abs(ratio):.3g}% {'more' if ratio > 0 else 'less'} {a}."
            )
    return sentences, kept


def _weak_directions(rows: np.ndarray, names: list[str]) -> list[str]:
    sentences, kept = _tied_pairs(rows, names)
    variances, directions = np.linalg.eigh(_covariance(rows[:, kept]))
    for variance, direction in zip(variances[::-1], directions.T[::-1], strict=True):
        if variance > _WEAK**2:
            direction = direction / direction[np.argmax(np.abs(direction))]
            leading = [i for i in np.argsort(-np.abs(direction))[:5] if abs(direction[i]) > 0.2]
            moves = ", ".join(f"{names[kept[i]]} {direction[i]:+.2g}%" for i in leading)
            how = (
                "not at all"
                if variance > _VAGUE**2 / 100
                else f"only to within {np.sqrt(variance):.0%}"
            )
            sentences.append(f"The data constrain this joint change {how}: {moves}.")
    return sentences


def _next_times(
    rows: np.ndarray, offers: np.ndarray, times: np.ndarray, k: int, size: float, count: int
) -> list[tuple]:
    chosen = []
    for _ in range(count):
        covariance = _covariance(rows)
        links = offers @ covariance[:, k]
        spread = np.eye(offers.shape[1]) + offers @ covariance @ offers.swapaxes(1, 2)
        gains = np.sum(links * np.linalg.solve(spread, links[..., None])[..., 0], axis=1)
        best = int(np.argmax(gains))
        rows = np.vstack([rows, offers[best]])
        chosen.append((times[best], size * np.sqrt(_covariance(rows)[k, k])))
    return chosen


def identifiability(
    model: Model,
    derivative: Derivative,
    ts: Any,
    observe: Mapping[str, float],
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    noise: str = "lognormal",
    candidates: Any = None,
    inputs: Sequence[str] | None = None,
    t0: float | None = None,
    **options: Any,
) -> Identifiability:
    """Find what a plan of observations could tell about the inputs, near the given values.

    Args:
        model: The model.
        derivative: Such as `fj.Caputo(0.9)`.
        ts: The times of the observations.
        observe: The sd of the noise on each observed expression.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        noise: "lognormal" or "normal".
        candidates: The times that could be added. By default they reach half as far again as `ts`.
        inputs: Those to be estimated, by default all. One that is 0 is taken in absolute changes.
        t0: Where memory starts: the first of `ts` by default.
        options: Further keywords of `sensitivity`.

    Returns:
        The standard errors that it allows, and the times that would help most.

    Raises:
        ValueError: If a name is unknown, or a value is missing or out of range.
        SolveError: If the equations cannot be solved up to the last time.
    """
    require_known("noise", [noise], ["lognormal", "normal"])
    ts, sds = np.ravel(ts).astype(float), np.array(list(observe.values()), float)
    if not len(sds) or not np.all(sds > 0):
        raise ValueError('Say what is observed, and the sd of its noise: observe={"prey": 0.2}.')
    t0 = ts.min() if t0 is None else t0
    if candidates is None:
        candidates = np.linspace(
            t0, ts.max() + (0 if model.covariates else (ts.max() - t0) / 2), 121
        )[1:]
    times, positions = np.unique(np.r_[ts, candidates], return_inverse=True)
    found = sensitivity(
        model, derivative, times, params, y0, of=list(observe), inputs=inputs, t0=t0, **options
    )
    if found.sizes["output"] != len(sds):
        raise ValueError("Observe single numbers, such as sum(I) or one group's entry.")
    names, point = [str(name) for name in found["input"].values], found["at"].values
    slopes = found["derivative"].values * np.where(point == 0, 1, point) / sds[:, None]
    if noise == "lognormal":
        values = found["value"].values
        if np.any(values[positions[: len(ts)]] <= 0):
            raise ValueError(
                'An observed value is not positive, so use noise="normal" or later times.'
            )
        slopes = slopes / np.where(values > 0, values, np.inf)[..., None]
    rows = slopes[positions[: len(ts)]].reshape(-1, len(names))
    covariance = _covariance(rows)
    errors = np.sqrt(np.diag(covariance))
    correlations = pd.DataFrame(covariance / np.outer(errors, errors), names, names)
    sentences, extra = _weak_directions(rows, [plain_name(n, model.states) for n in names]), []
    if "q" in names:
        k = names.index("q")
        offered = positions[len(ts) :]
        extra = _next_times(rows, slopes[offered], times[offered], k, point[k], 3)
        if len(names) > 1:
            partner = correlations["q"].drop("q").abs().idxmax()
            sentences.append(
                f"q can be known to ±{point[k] * errors[k]:.2g}. It trades off most against "
                f"{plain_name(partner, model.states)} "
                f"(correlation {correlations['q'][partner]:+.2f})."
            )
    return Identifiability(
        pd.DataFrame(rows.T @ rows, names, names),
        pd.Series(
            np.where(errors > _VAGUE / 1000, np.inf, errors), names, name="standard_error"
        ).rename_axis("input"),
        correlations,
        sentences,
        pd.DataFrame(extra, columns=["time", "q_standard_error"]),
        tuple(model.states),
    )
