"""The equilibria of a model."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._derivatives import Derivative
from .._support.precision import in_float64
from ..models._binding import (
    checked_params,
    in_state_order,
    needs_order,
    powered_names,
    scaled_params,
)
from ..models._definition import delays, expressions
from ..models._expression import TIME
from ..models._model import Model, at_rest
from . import delayed, stability
from .search.roots import find_roots


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A point `y` where the right-hand side vanishes. `name` lists the states present there.

    If it is not `isolated`, it stands for a whole curve or surface of equilibria.
    """

    y: np.ndarray
    name: str
    jacobian: np.ndarray = dataclasses.field(repr=False)
    isolated: bool
    model: Model = dataclasses.field(repr=False)
    params: Mapping[str, float] = dataclasses.field(repr=False)  # before any scaling
    order: float | None = dataclasses.field(default=None, repr=False)
    scaling: str = dataclasses.field(default="none", repr=False)

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        """By falling real part; with any delays left out. NaN where f has no derivative."""
        if not np.isfinite(self.jacobian).all():
            return np.full(len(self.y), np.nan + 0j)
        return np.sort_complex(np.linalg.eigvals(self.jacobian))[::-1]

    @property
    def critical_order(self) -> float:
        """q* = (2/π) min |arg λ|: under Caputo it is stable below this order, unstable above.

        NaN for a model with delays.
        """
        if delays(self.model):
            return np.nan
        return stability.critical_order(self.eigenvalues)

    @property
    def routh_hurwitz(self) -> np.ndarray:
        """h1, ..., hn of the characteristic polynomial z^n + h1 z^(n-1) + ... + hn."""
        return np.real(np.poly(self.eigenvalues))[1:]

    @property
    def hurwitz_minors(self) -> np.ndarray:
        """All are positive exactly when q* > 1."""
        return stability.hurwitz_minors(self.routh_hurwitz)

    @property
    def moves_with_order(self) -> bool:
        """Whether it belongs to one order alone, as when the rates are raised to the power q."""
        return needs_order(self.model, self.scaling, self.params)

    @in_float64
    def stability(self, derivative: Derivative) -> str:
        """ "stable", "unstable", or "borderline" where the linearisation does not decide."""
        derivative = in_state_order(self.model, derivative)
        if self.moves_with_order and np.any(derivative.q != self.order):
            raise ValueError(
                f"With scaling, this equilibrium belongs to q = {self.order:g} alone. "
                "Find the equilibria again at the other order."
            )
        if not delays(self.model):
            return stability.verdict(self.jacobian, derivative)
        return delayed.verdict(
            delayed.linearise(self.model, self.y, effective_params(self)), derivative
        )

    @in_float64
    def critical_delay(self, derivative: Derivative, delay: str | None = None) -> float:
        """The shortest delay at which stability can change, or infinity if none can change it.

        `delay` names its parameter, if the model has several. The others stay as they are. If it
        also stands elsewhere in the equations, the equilibrium is followed as it moves.
        """
        derivative = in_state_order(self.model, derivative)
        return delayed.critical_delay(self.model, self.y, effective_params(self), derivative, delay)


def effective_params(at: Equilibrium) -> dict[str, Any]:
    return scaled_params(at.model, at.params, at.order, at.scaling)


@functools.partial(jax.jit, static_argnums=0)
def linearise(model: Model, t: Any, y: Any, params: Mapping[str, Any]) -> tuple[Any, Any]:
    return at_rest(model)(t, y, params), jax.jacfwd(at_rest(model), 1)(t, y, params)


def face_name(model: Model, y: np.ndarray) -> str:
    return (
        "+".join(state for state, size in zip(model.states, y, strict=True) if size > 0) or "none"
    )


def require_autonomous(model: Model, params: Mapping[str, Any]) -> None:
    timed = bool(model.covariates or model.breaks) or any(
        TIME in e.names for e in expressions(model).values()
    )
    if not timed and not expressions(model):
        y = np.linspace(0.7, 1.3, len(model.states))
        rates = [linearise(model, t, y, params)[0] for t in (0.0, 0.37, 12.3, 4567.8)]
        timed = not all(np.array_equal(rates[0], other, equal_nan=True) for other in rates)
    if timed:
        raise ValueError(
            "This model depends on time, so it has no equilibria. Replace each switch, season or "
            "covariate by a parameter."
        )


@in_float64
def equilibria(
    model: Model,
    params: Mapping[str, float] | None = None,
    *,
    scenario: str | None = None,
    order: float | None = None,
    scaling: str = "none",
) -> list[Equilibrium]:
    """The non-negative equilibria, from the fewest states present to the most.

    `scaling` raises parameters to the power `order`, which moves the equilibria. This is a
    numerical search: it cannot prove that there are no others.
    """
    values = checked_params(model, params, scenario)
    if needs_order(model, scaling, values) and order is None:
        what = f"scaling={scaling!r}" if powered_names(model, scaling) else "The power q"
        raise ValueError(f"{what} needs the order too: pass order=0.9, say.")
    effective = scaled_params(model, values, order, scaling)
    require_autonomous(model, effective)
    return [
        Equilibrium(
            y,
            face_name(model, y),
            np.asarray(linearise(model, 0.0, y, effective)[1]),
            isolated,
            model,
            values,
            order,
            scaling,
        )
        for y, isolated in find_roots(model, effective)
    ]


def equilibria_under(
    model: Model, derivative: Derivative, params: Mapping[str, float], scaling: str
) -> list[Equilibrium]:
    stability.require_whole_states(derivative)
    q = in_state_order(model, derivative).q
    order = float(np.ravel(q)[0]) if np.size(q) == 1 else q
    needed = needs_order(model, scaling, params)
    return equilibria(model, params, order=order if needed else None, scaling=scaling)
