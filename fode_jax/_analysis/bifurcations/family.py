"""Give continuation the equations of an equilibrium as one or two inputs vary, in scaled form."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from ..._batches.design import checked_ranges
from ..._derivatives import Derivative
from ..._support.names import require_known
from ...models._binding import checked_params, in_state_order, scaled_params
from ...models._definition import with_given
from ...models._expression import ORDER
from ...models._model import Model, at_rest
from ..equilibria import stability
from ..equilibria.linearisation import jacobian_and_gross, spectrum
from ..equilibria.search.totals import Totals
from ..equilibria.survey import bound_at_rest


@dataclasses.dataclass(frozen=True, eq=False)
class Family:
    """The inputs `names` are parameters, or the order."""

    model: Model
    derivative: Derivative
    params: Mapping[str, float]
    scaling: str
    names: tuple[str, ...]
    bounds: np.ndarray  # [input, (low, high)]

    @classmethod
    def of(
        cls,
        model: Model,
        derivative: Derivative,
        ranges: Mapping[str, Any],
        params: Mapping[str, float] | None,
        scenario: str | None,
        scaling: str,
    ) -> "Family":
        model, params, _ = bound_at_rest(model, params, None, scenario, ranges)
        model = with_given(model, {*(params or {}), *(set(ranges) - {ORDER})})
        require_known("parameter", ranges, dict.fromkeys([*model.parameters, ORDER]))
        bounds, derivative = checked_ranges(ranges), in_state_order(model, derivative)
        for corner in bounds.T:
            values = dict(zip(ranges, corner.tolist(), strict=True))
            if ORDER in values and ORDER not in model.parameters:
                derivative.check_order(values.pop(ORDER))
            base = checked_params(model, {**(params or {}), **values}, scenario)
        return cls(model, derivative, base, scaling, tuple(ranges), bounds)

    def at(self, values: Any) -> tuple[Derivative, dict[str, Any]]:
        changes, derivative = dict(zip(self.names, values, strict=True)), self.derivative
        if ORDER in changes and ORDER not in self.params:
            derivative = derivative.with_order(changes.pop(ORDER))
        return derivative, {**self.params, **changes}

    def effective(self, values: Any) -> dict[str, Any]:
        derivative, params = self.at(values)
        return scaled_params(self.model, params, derivative.q, self.scaling)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _linearise(
    model: Model,
    names: tuple[str, ...],
    scaling: str,
    tied: tuple[str | None, ...],
    point: Any,
    fixed: tuple[Mapping[str, Any], Any, Any, Any],
) -> tuple[Any, Any]:
    """The rates, then each total's excess; by the states, then the inputs."""
    params, order, weights, sizes = fixed

    def equations(point: Any) -> Any:
        y, changes = point[: -len(names)], dict(zip(names, point[-len(names) :], strict=True))
        q = changes.pop(ORDER) if ORDER in changes and ORDER not in params else order
        effective = scaled_params(model, {**params, **changes}, q, scaling)
        excess = weights @ y - Totals(weights, sizes, tied).sizes_at(effective)
        return jnp.concatenate([at_rest(model)(0.0, y, effective), excess])

    return equations(point), jax.jacfwd(equations)(point)


class Face:
    """The equilibria with the states of `y` present; or of any sign, if `negative`."""

    def __init__(
        self, family: Family, totals: Totals, y: np.ndarray, sizes: np.ndarray, negative: bool
    ) -> None:
        self.family, self.totals, self.negative = family, totals, negative
        self._present = (y != 0) | negative
        self._free = np.r_[self._present, [True] * len(family.names)]
        self._scale = np.r_[sizes, np.ptp(family.bounds, axis=1)][self._free]
        self._count = int(self._present.sum())
        self._rows = np.r_[self._present, np.zeros(len(totals.weights), bool)]
        if len(totals.weights):
            self._let_totals_replace_equations(totals.weights * sizes * self._present)
        self._fixed = dict(family.params), family.derivative.q, totals.weights, totals.sizes

    def _let_totals_replace_equations(self, shares: np.ndarray) -> None:
        """A total makes the equation of its largest state follow from the others."""
        if rank := np.linalg.matrix_rank(shares):
            states, totals = (scipy.linalg.qr(x, pivoting=True)[2] for x in (shares, shares.T))
            self._rows[states[:rank]] = False
            self._rows[len(self._present) + totals[:rank]] = True

    def scaled(self, y: np.ndarray, values: Any) -> np.ndarray:
        return np.r_[y, values][self._free] / self._scale

    def unscaled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = np.zeros(len(self._free))
        point[self._free] = x * self._scale
        return point[: len(self._present)], point[len(self._present) :]

    def contains(self, x: np.ndarray) -> bool:
        low, high = self.family.bounds.T / self._scale[self._count :]
        y, values = x[: self._count], x[self._count :]
        within = np.all((low - 1e-12 <= values) & (values <= high + 1e-12))
        return bool(within and (self.negative or np.all(y > 0)))

    def _linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        family, point = self.family, np.concatenate(self.unscaled(x))
        static = family.model, family.names, family.scaling, self.totals.parameters
        values, slopes = _linearise(*static, point, self._fixed)
        return np.asarray(values), np.asarray(slopes)

    def system(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = self._linearised(x)
        slopes = slopes[:, self._free] * self._scale
        if not self.negative:
            # Rates per head stay regular where the branch meets that of a smaller face.
            rows, sizes = np.flatnonzero(self._present), x[: self._count]
            values = values.copy()
            values[rows] /= sizes
            slopes[rows, np.arange(self._count)] -= values[rows]
            slopes[rows] /= sizes[:, None]
        return values[self._rows], slopes[self._rows]

    def derivative(self, x: np.ndarray) -> Derivative:
        family = self.family
        return family.at(self.unscaled(x)[1])[0] if ORDER in family.names else family.derivative

    def linearisation(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The whole Jacobian and its eigenvalues."""
        y, values = self.unscaled(x)
        found = jacobian_and_gross(self.family.model, y, self.family.effective(values.tolist()))
        jacobian, gross = map(np.asarray, found)
        return jacobian, spectrum(jacobian, gross)

    def margins(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues that are not zero, and how far each is inside the stable region."""
        eigenvalues = self.linearisation(x)[1]
        eigenvalues = eigenvalues[eigenvalues != 0]
        return eigenvalues, stability.margins(eigenvalues, self.derivative(x))
