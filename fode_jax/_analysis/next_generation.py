"""The basic reproduction number, by van den Driessche and Watmough's (2002) next-generation matrix.

The Jacobian of the infected states must be split into new infections F and transitions V. Its
calculation is followed term by term, keeping gains and losses apart. A gain is a new infection
unless it is another infected state's loss.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._support.names import require_known
from .._support.precision import in_float64
from ..models._binding import checked_start
from ..models._definition import read_expression
from ..models._model import Model, at_rest
from .equilibria import Equilibrium, effective_params, linearise
from .gross import net_and_gross


@functools.partial(jax.jit, static_argnums=0)
def _gains_and_losses(model: Model, y: Any, params: Mapping[str, Any]) -> tuple[Any, Any]:
    """The Jacobian's two parts, and their derivatives by the log of each parameter."""

    def parts(factors: Any) -> Any:
        scaled = {name: params[name] * factor for name, factor in zip(params, factors, strict=True)}
        net, gross = net_and_gross(
            jax.jacfwd(functools.partial(at_rest(model), 0.0)), y, scaled, keep_shares=True
        )
        return jnp.stack([gross + net, gross - net]) / 2

    ones = jnp.ones(len(params))
    return parts(ones), jax.jacfwd(parts)(ones)


def _new_infections(
    model: Model, y: np.ndarray, params: Mapping[str, Any], rows: list[int]
) -> np.ndarray:
    parts, slopes = (
        np.asarray(x)[:, rows][:, :, rows] for x in _gains_and_losses(model, y, params)
    )
    gains, exits = parts[0], np.diag(parts[1])
    # The part of a gain that grows with a parameter of the source's exit is a transfer.
    shared = 1e-12 * exits[:, None] < np.diagonal(slopes[1]).T
    transfers = np.clip(np.sum(slopes[0] * shared[None], axis=-1), 0, gains)
    # So is a gain that equals the whole exit, or the part of it that is a plain number.
    for exit_part in (exits, exits - np.diagonal(slopes[1]).sum(axis=0)):
        transfers = np.where(
            np.isclose(gains, exit_part[None], rtol=1e-9, atol=0), gains, transfers
        )
    np.fill_diagonal(transfers, 0)
    # What multiplies on the way, as spores from a dead host do, is not a mere transfer.
    return gains - transfers * (transfers.sum(axis=0) <= exits * (1 + 1e-9))


@in_float64
def next_generation(
    at: Equilibrium,
    *,
    y: Any = None,
    infected: Sequence[str] | None = None,
    new_infections: Mapping[str, str] | Callable[..., Any] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The matrices F and V at a disease-free equilibrium. See `reproduction_number`."""
    model, params = at.model, effective_params(at)
    infected = [infected] if isinstance(infected, str) else list(infected or model.infected)
    if not infected:
        raise ValueError('Name the states that carry the disease: infected=["I"].')
    require_known("state", infected, model.states)
    rows = [list(model.states).index(state) for state in infected]
    point = np.asarray(at.y if y is None else checked_start(model, y, None), float)
    rates, jacobian = map(np.asarray, linearise(model, 0.0, point, params))
    if np.any(point[rows] != 0) or not np.all(np.abs(rates) <= 1e-6 * (np.abs(jacobian) @ point)):
        raise ValueError(
            f"R0 needs an equilibrium without {', '.join(infected)}; {point} is not one."
        )
    if new_infections is None:
        new = _new_infections(model, point, params, rows)
    else:
        if isinstance(new_infections, Mapping):
            require_known("infected state", new_infections, infected)
            texts = [read_expression(model, new_infections.get(state, "0")) for state in infected]
            require_known("name", [n for e in texts for n in e.names], [*model.states, *params])

        def incidence(y: Any) -> Any:
            if callable(new_infections):
                return jnp.asarray(new_infections(0.0, y, params))
            return jnp.array(
                [text(params | dict(zip(model.states, y, strict=True))) for text in texts]
            )

        new = np.asarray(jax.jacfwd(incidence)(point))[:, rows]
    return new, new - jacobian[np.ix_(rows, rows)]


def reproduction_number(at: Equilibrium, **options: Any) -> float:
    """R0, the spectral radius of F V^-1, at a disease-free equilibrium.

    Args:
        infected: The states that carry the disease; by default `model.infected`.
        new_infections: {infected state: expression}, or a function (t, y, params) with a rate for
            each infected state, to override the automatic split into F and V.
        y: Another disease-free point, where `at` stands for a curve of them.
    """
    new, transitions = next_generation(at, **options)
    crossing = transitions - np.diag(np.diag(transitions))
    if np.any(crossing > 1e-9 * np.abs(transitions).max()):
        raise ValueError(
            "One infected state lowers another here, so the next-generation matrix does not apply. "
            "Use the eigenvalues, or give another split with new_infections=."
        )
    if not np.isfinite(transitions).all() or np.linalg.eigvals(transitions).real.min() <= 0:
        raise ValueError(
            "R0 is not defined here: without new infections the disease would not die out."
        )
    return float(np.abs(np.linalg.eigvals(new @ np.linalg.inv(transitions))).max())
