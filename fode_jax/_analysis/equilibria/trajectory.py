"""Check positivity, boundedness and a Lyapunov function along a computed trajectory.

Papers prove these for all trajectories, and one run can show such a claim to be false.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy.special import xlogy

from ..._solvers.solution import Solution
from ..._support.precision import in_float64
from ...models._binding import checked_params, checked_start
from ...models._definition import delays
from ...models._model import Model
from .equilibrium import Equilibrium, effective_params


@dataclasses.dataclass(frozen=True, eq=False)
class TrajectoryCheck:
    """`total` is the weighted sum of the states. The Lyapunov fields need an equilibrium.

    `lyapunov_rate` is Σ w (1 - y*/y) f. It bounds the Caputo derivative of `lyapunov` from above
    (Vargas-De-León 2015), so `lyapunov_holds` where it is never positive. With memory the
    function itself need not fall all the time.
    """

    non_negative: bool
    bounded: bool
    minimum: np.ndarray
    total: np.ndarray = dataclasses.field(repr=False)
    lyapunov: np.ndarray | None = dataclasses.field(default=None, repr=False)
    lyapunov_rate: np.ndarray | None = dataclasses.field(default=None, repr=False)
    lyapunov_holds: bool | None = None


@in_float64
def check_trajectory(
    solution: Solution,
    equilibrium: Equilibrium | None = None,
    *,
    weights: Any = 1.0,
    bound: float | None = None,
) -> TrajectoryCheck:
    """Test whether a run stays non-negative and bounded, to within the solver's tolerance.

    Args:
        solution: From `Model.simulate`.
        equilibrium: With one, a Lyapunov function about it is tested too.
        weights: Of the states, in their total and in that function.
        bound: The total must stay under it. Without one, the total's peaks must level off.

    Returns:
        The findings, at the run's output times.

    Raises:
        ValueError: If the run failed or has under 8 times, or if an equilibrium has delays.
    """
    ts, ys = np.asarray(solution.ts), np.asarray(solution.ys, float)
    if ys.ndim != 2 or len(ts) < 8 or not solution.ok:
        raise ValueError("Give a successful run of model.simulate, with at least 8 output times.")
    slack = 10 * (1e-6 if solution.mesh is None else solution.mesh.rtol)
    weights = np.broadcast_to(weights, ys.shape[1:])
    total = ys @ weights
    if bound is None:
        peaks = np.maximum.accumulate(np.abs(total))
        second, third, last = np.interp(ts[0] + np.ptp(ts) * np.array([0.25, 0.5, 1]), ts, peaks)
        # Each doubling of the time must add less than the one before.
        bounded = last - third <= max(0.9 * (third - second), 0.01 * last)
    else:
        bounded = total.max() <= bound * (1 + slack)
    non_negative = np.all(ys >= -slack * np.abs(ys).max(axis=0))
    check = TrajectoryCheck(bool(non_negative), bool(bounded), ys.min(axis=0), total)
    if equilibrium is None:
        return check
    if delays(equilibrium.model):
        raise ValueError("This Lyapunov function ignores delays. Leave the equilibrium out.")
    target, ys = equilibrium.y, np.maximum(ys, 1e-300)
    rates = np.asarray(
        jax.vmap(equilibrium.model.rhs, (0, 0, None))(ts, ys, effective_params(equilibrium))
    )
    value = (ys - target - xlogy(target, ys) + xlogy(target, target)) @ weights
    terms = (1 - target / ys) * rates * weights
    rate = terms.sum(axis=1)
    holds = np.all(rate <= 1e-12 * np.abs(terms).max())
    return dataclasses.replace(
        check, lyapunov=value, lyapunov_rate=rate, lyapunov_holds=bool(holds)
    )


@dataclasses.dataclass(frozen=True)
class GlobalStability:
    """A sufficient condition for the equilibrium `y`, with the weights of its Lyapunov function."""

    holds: bool
    y: tuple[float, float, float]
    weights: tuple[float, float, float]


def global_stability(
    model: Model,
    params: Mapping[str, float] | None = None,
    y0: Any = None,
    *,
    scenario: str | None = None,
) -> dict[str, GlobalStability]:
    """Test when the boundary equilibria of `infected_predator` surely attract, at any q <= 1.

    The conditions cover positive starts with x <= k. None is known for the interior point.

    Args:
        model: The catalogue's `infected_predator`.
        params: The value of each parameter. These override those of the `scenario`.
        y0: The start, in the order of the states or by their names.
        scenario: The name of one of the model's sets of parameters and start.

    Returns:
        The condition for "x" (E1), "x+y" (E2) and "x+z" (E3), where these exist.

    Raises:
        ValueError: For any other model, or for parameters that are not positive.
    """
    if model.name != "infected_predator":
        raise ValueError(
            "Global conditions are known for infected_predator only. Try check_trajectory."
        )
    values, start = checked_params(model, params, scenario), checked_start(model, y0, scenario)
    names = ("r", "k", "a", "b", "c1", "c2", "m1", "m2", "lam", "d1")
    r, k, a, b, c1, c2, m1, m2, lam, d1 = (values[name] for name in names)
    zeta = values["d2"] + values["H"]
    if min(r, k, a, b, c1, c2, m1, m2, d1, zeta) <= 0:
        raise ValueError("These conditions need positive parameters; only lam and H may be 0.")
    covered = bool(np.all(start > 0) and start[0] <= k)
    r01, r02 = (model.evaluate(name, values) for name in ("R01", "R02"))
    weight = min(a * d1 * (1 - r01) / (c1 * k), a * zeta * (1 - r02) / (c2 * k))
    found = {"x": GlobalStability(covered and weight > 0, (k, 0, 0), (max(weight, 0), 1, 1))}
    if r01 > 1:
        x = a * d1 / (m1 - d1)
        y, weight = r * (1 - x / k) * (a + x) / c1, a * m1 / (c1 * (a + x))
        holds = k - x < a and lam * y / b + m2 * k / (a + k) + weight * c2 * x / a < zeta
        found["x+y"] = GlobalStability(covered and holds, (x, y, 0), (weight, 1, 1))
    if r02 > 1:
        x = a * zeta / (m2 - zeta)
        z, weight = r * (1 - x / k) * (a + x) / c2, a * m2 / (c2 * (a + x))
        w, d = min(c1 / m1, c2 / m2), min(d1, zeta)
        most_y = max(start[0] + w * (start[1] + start[2]), k * (r + d) ** 2 / (4 * r * d)) / w
        growth = max(weight * c1 * x / a, (m1 * k - weight * c1 * (k - x)) / (a + k))
        holds = k - x < a and growth - lam * z / (b + most_y) < d1
        found["x+z"] = GlobalStability(covered and bool(holds), (x, 0, z), (weight, 1, 1))
    return found
