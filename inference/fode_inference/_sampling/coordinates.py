"""The coordinates that NUTS moves in: a change of variables under which the posterior is rounder.

They are scaled by the mode's shape. Two further steps serve an order near a bound of its prior,
which is the usual case: on the logit scale its posterior has one very stiff tail, and its
straight trade-off with the rates is bent.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._density.posterior import Posterior
from .pooling import Pooling
from .search import Mode

# An order counts as near a bound beyond this logit.
_NEAR_BOUND = 1.5
_LOG_2 = float(np.log(2))


def _sigmoid(z: Any, xp: Any) -> Any:
    return xp.exp(-xp.logaddexp(0, -z))


class Coordinates(NamedTuple):
    centre: np.ndarray
    basis: np.ndarray
    sides: np.ndarray  # 1 or -1 for an order near its upper or lower bound, and otherwise 0
    slopes: np.ndarray  # of every other component on each bounded order
    pooling: Pooling | None

    @classmethod
    def at(cls, mode: Mode, posterior: Posterior) -> "Coordinates":
        centre, covariance = mode.best.z, mode.basis @ mode.basis.T
        bounded = np.zeros(len(centre), bool)
        for site in posterior.parameters.sites:
            is_order = site.name in posterior.setup.operator.order_names
            bounded[site.positions] = is_order and np.isfinite(site.prior.support).all()
        slopes = np.zeros_like(covariance)
        slopes[:, bounded] = np.linalg.solve(
            covariance[np.ix_(bounded, bounded)], covariance[bounded]
        ).T
        slopes[bounded] = 0
        return cls(
            centre,
            mode.basis,
            np.sign(centre) * (bounded & (np.abs(centre) > _NEAR_BOUND)),
            slopes,
            Pooling.at(mode, posterior),
        )

    def _shear(self, linear: Any, warped: Any, xp: Any) -> Any:
        """What moves the other components along with the order itself, and not with its logit."""
        at = xp.where(xp.any(self.slopes != 0, axis=0), self.centre, 0)
        natural = (_sigmoid(at + warped, xp) - _sigmoid(at, xp)) / (
            _sigmoid(at, xp) * _sigmoid(-at, xp)
        )
        return xp.sum(self.slopes * (natural - linear)[None], axis=1)

    def position(self, u: Any) -> tuple[Any, Any]:
        """The posterior's own vector, and the log of the map's Jacobian up to a constant."""
        linear, log_jacobian = (
            self.pooling.displacement(u)
            if self.pooling
            else (jnp.sum(self.basis * u[None], axis=1), 0)
        )
        # Away from the bound, the odds grow in proportion to x and not exponentially.
        x = -2 * _LOG_2 * self.sides * linear
        log_odds = jnp.log(jnp.logaddexp(0, x) / _LOG_2)
        warped = jnp.where(self.sides == 0, linear, -self.sides * log_odds)
        log_jacobian -= jnp.sum(jnp.logaddexp(0, -x) - _LOG_2 + log_odds)
        return self.centre + warped + self._shear(linear, warped, jnp), log_jacobian

    def inverse(self, z: np.ndarray) -> np.ndarray:
        warped = z - self.centre
        odds = _LOG_2 * np.exp(-self.sides * warped)
        x = odds + np.log(-np.expm1(-odds))
        linear = np.where(self.sides == 0, warped, -self.sides * x / (2 * _LOG_2))
        linear = linear - self._shear(linear, warped, np)
        return self.pooling.inverse(linear) if self.pooling else np.linalg.solve(self.basis, linear)
