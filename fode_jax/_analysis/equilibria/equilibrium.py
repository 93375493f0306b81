"""Define `Equilibrium`, which holds a steady state and answers questions about its stability."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._derivatives import Derivative
from ..._support.precision import in_float64
from ...models._binding import in_state_order, needs_order, scaled_params
from ...models._definition import delays, expressions, written
from ...models._expression import TIME
from ...models._model import Model
from ...models._structure import stem_of
from . import delayed, stability
from .linearisation import linearise, spectrum
from .search.totals import Totals


@dataclasses.dataclass(frozen=True, eq=False)
class Equilibrium:
    """A point `y` where the right-hand side vanishes. `name` lists the states present there.

    If it is not `isolated`, it stands for a whole curve or surface of equilibria. It is `pinned`
    if it is isolated, or if conserved totals pick it from its curve; it is `at_start` if it was
    picked as the start without its infected. Several with one name are told apart by `label`.
    """

    y: np.ndarray
    name: str
    jacobian: np.ndarray = dataclasses.field(repr=False)
    isolated: bool
    model: Model = dataclasses.field(repr=False)
    params: Mapping[str, float] = dataclasses.field(repr=False)  # before any scaling
    order: float | None = dataclasses.field(default=None, repr=False)
    scaling: str = dataclasses.field(default="none", repr=False)
    _: dataclasses.KW_ONLY
    number: int = dataclasses.field(default=1, repr=False)
    pinned: bool = dataclasses.field(default=True, repr=False)
    at_start: bool = dataclasses.field(default=False, repr=False)
    totals: Totals | None = dataclasses.field(default=None, repr=False)
    gross: np.ndarray | None = dataclasses.field(default=None, repr=False)  # of the Jacobian

    @property
    def label(self) -> str:
        """The name; for a further one with the same states, with its number, as in "N #2"."""
        return numbered(self.name, self.number)

    @functools.cached_property
    def eigenvalues(self) -> np.ndarray:
        """By falling real part; with any delays left out. NaN where f has no derivative."""
        return spectrum(self.jacobian, self.gross)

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
        """Whether the equilibrium attracts. A conserved total is held fixed.

        Args:
            derivative: Such as `fj.Caputo(0.9)`.

        Returns:
            "stable", "unstable", or "borderline" where the linearisation does not decide.

        Raises:
            ValueError: If no rule of stability is known for this derivative, or if the equilibrium
                belongs to another order.
        """
        derivative = in_state_order(self.model, derivative)
        if self.moves_with_order and np.any(derivative.q != self.order):
            raise ValueError(
                f"With scaling, this equilibrium belongs to q = {self.order:g} alone. "
                "Find the equilibria again at the other order."
            )
        if not delays(self.model) or np.isnan(self.jacobian).any():
            held = len(totals_of(self).weights) if self.pinned else 0
            return stability.verdict(self.jacobian, self.eigenvalues, derivative, held)
        return delayed.verdict(
            delayed.linearise(self.model, self.y, effective_params(self)), derivative
        )

    @in_float64
    def critical_delay(self, derivative: Derivative, delay: str | None = None) -> float:
        """The shortest delay at which stability can change.

        Args:
            derivative: Such as `fj.Caputo(0.9)`.
            delay: Its parameter, if the model has several delays. The others stay as they are. If
                it also stands elsewhere in the equations, the equilibrium is followed as it moves.

        Returns:
            That delay, or infinity if none can change it.

        Raises:
            ValueError: If the model has no such delay.
        """
        derivative = in_state_order(self.model, derivative)
        return delayed.critical_delay(self.model, self.y, effective_params(self), derivative, delay)


def effective_params(at: Equilibrium) -> dict[str, Any]:
    return scaled_params(at.model, at.params, at.order, at.scaling)


def totals_of(at: Equilibrium) -> Totals:
    return at.totals or Totals(np.zeros((0, len(at.y))), np.zeros(0), ())


def face_name(model: Model, y: np.ndarray) -> str:
    """A state that is present in every group is named once."""
    present = dict(zip(model.states, y != 0, strict=True))
    partial = {stem_of(state) for state in model.states if not present[state]}
    names = (x if stem_of(x) in partial else stem_of(x) for x in model.states if present[x])
    return "+".join(dict.fromkeys(names)) or "none"


def numbered(name: str, number: int) -> str:
    return name if number == 1 else f"{name} #{number}"


def titled(names: Mapping[str, str], label: str) -> str:
    """With the name that the model's paper gives it, as in "E3 (S+I)"."""
    published = names.get(label.partition(" #")[0])
    text = "origin" if label == "none" else label
    return f"{published} ({text})" if published else text


def uses_time(model: Model) -> bool:
    """As far as its text shows."""
    in_text = any(TIME in e.names for e in written(model).values())
    return bool(model.covariates or model.breaks) or in_text


def require_autonomous(model: Model, params: Mapping[str, Any]) -> None:
    timed = uses_time(model)
    if not timed and not expressions(model):
        y = np.linspace(0.7, 1.3, len(model.states))
        rates = [linearise(model, t, y, params)[0] for t in (0.0, 0.37, 12.3, 4567.8)]
        timed = not all(np.array_equal(rates[0], other, equal_nan=True) for other in rates)
    if timed:
        raise ValueError(
            "This model depends on time, so it has no equilibria. Replace each switch, season or "
            "covariate by a parameter."
        )
