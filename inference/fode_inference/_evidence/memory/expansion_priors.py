"""The rivals that any model gets: expansions of it, with priors scaled to its fitted course."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from fode_jax._support.precision import in_float64
from fode_jax.models._definition import expressions, unscaled_parameters, uses_order
from fode_jax.models._expansion import added_name
from fode_jax.models._expression import ORDER, TIME, Expression

from ..._density.sites import Sites
from ..._study import rivals
from ..._study.expansions import expand, flexible_rates, hidden_pools, varying_rates
from ..._study.pasts import has_known_start, with_unknown_past
from ..._study.priors.prior import Prior
from ..._study.setup import Setup

# Long tails let one coefficient be large, at little cost to a model that needs it to be.
_HEAVY = Prior("StudentT", {"df": 4.0, "loc": 0.0, "scale": 1.0})
_NORMAL = Prior("Normal", {"loc": 0.0, "scale": 1.0})
# The scales of the priors. Growth is in units of a state's usual rate, for each sd of a log size.
_CROWDING, _CROWDING_BY_OTHERS, _CROWDING_CURVE, _TREND = 0.5, 0.3, 0.2, 0.5
# A power's prior is normal. With long tails, -k y^2.4 would pass for any Caputo decay of order 0.7.
_POWER, _POWER_CURVE, _CLOCK = 0.4, 0.25, 0.3
# Of the logs of a pool's share and time, and of how far each state's may differ.
_ONE_POOL, _TWO_POOLS, _POOLS_DIFFER = (2.0, 1.5), (1.0, 1.0), 1.35
# One pool bends a curve over a decade or two. Data that span more of their gaps may show a second.
_GAPS_FOR_TWO_POOLS = 100
# A state whose largest size is this many times its least has curvature in its effects.
_WIDE_RANGE = 30
# Beyond so many states, each is crowded only by itself, and all share their pool's numbers.
_FEW_STATES = 4
# A rate that varies has a step for so many times, within these limits. Each changes its log.
_TIMES_A_STEP, _FEWEST_STEPS, _MOST_STEPS, _STEP = 4, 3, 10, 0.25
# So many of the rates are let vary, one at a time.
_MOST_VARYING = 4
# A candidate that has more unknowns than this beyond its relative's is left out.
MOST_ADDED_UNKNOWNS = 40

Priors = dict[str, Prior | float]


class FittedCourse(NamedTuple):
    """The fitted model, as far as the rivals' priors depend on it."""

    typical: Float[np.ndarray, " state"]  # the geometric mean of each size
    floor: Float[np.ndarray, " state"]  # which keeps its log finite
    spreads: Float[np.ndarray, " state"]  # the sd of each log size
    is_wide: Bool[np.ndarray, " state"]
    paces: Float[np.ndarray, " state"]  # the usual growth of an individual, per unit of time
    couplings: Bool[np.ndarray, "state other"]  # whether the other is in this state's equation
    terms: Bool[np.ndarray, "parameter state"]  # whether they are in one term
    mattering: list[int]  # the states that are measured, or in another's equation


def course_of(
    setup: Setup,
    times: Float[np.ndarray, " time"],
    states: Float[np.ndarray, "group time state"],
    params: Mapping[str, float],
) -> FittedCourse:
    magnitudes = np.abs(states)
    largest = np.maximum(magnitudes.max(axis=(0, 1)), 1e-100)
    least = np.where(magnitudes > 1e-9 * largest, magnitudes, largest).min(axis=(0, 1))
    # The log of a state that starts at 0, or changes sign, must stay finite.
    floor = np.where(states.min(axis=(0, 1)) < 0, largest / 10, least / 4)
    logs = np.log(np.hypot(states, floor))
    growth = np.diff(logs, axis=1) / np.diff(times)[:, None]
    typical = np.exp(logs.mean(axis=(0, 1)))
    couplings, terms = _structure(setup, typical, params)
    measured = [
        any(s in o.expression.names for o in setup.observations) for s in setup.model.states
    ]
    is_felt = (couplings & ~np.eye(len(floor), dtype=bool)).any(axis=0)
    return FittedCourse(
        typical,
        floor,
        np.maximum(logs.std(axis=(0, 1)), 0.1),
        np.ptp(logs, axis=(0, 1)) > math.log(_WIDE_RANGE),
        np.maximum(np.sqrt(np.mean(growth**2, axis=(0, 1))), 0.1 / setup.span),
        couplings,
        terms,
        np.flatnonzero(is_felt | measured).tolist(),
    )


@in_float64
def _structure(
    setup: Setup, y: np.ndarray, params: Mapping[str, float]
) -> tuple[np.ndarray, np.ndarray]:
    """From differences, which serve a Python function as well as text."""
    model, names = setup.model, setup.parameters
    times = setup.origin + setup.span * np.array([0.13, 0.52, 0.91])
    # Row 0 of each changes nothing.
    by_parameter, by_state = (1 + 0.1 * np.eye(n + 1, n, -1) for n in (len(names), len(y)))
    k, j, t = (x.ravel() for x in np.indices((len(names) + 1, len(y) + 1, len(times))))
    ys, own = y * by_state[j], {n: params[n] * by_parameter[k, i] for i, n in enumerate(names)}
    own = {ORDER: np.ones(len(t))} | own if uses_order(model) else own
    own |= {name: np.interp(times[t], *series) for name, series in model.covariates.items()}
    if texts := expressions(model):
        known: dict[str, Any] = own | dict(zip(model.states, ys.T, strict=True)) | {TIME: times[t]}
        rates = np.transpose([text(known) + np.zeros(len(t)) for text in texts.values()])
    else:
        rates = np.asarray(
            jax.jit(jax.vmap(lambda *x: jax.numpy.asarray(model.function(*x))))(times[t], ys, own)
        )
    rates = rates.reshape(len(names) + 1, len(y) + 1, len(times), len(y))
    slopes, rounding = rates[:, 1:] - rates[:, :1], 1e-10 * np.abs(rates).max(axis=(0, 1))
    couplings = (np.abs(slopes[0]) > rounding).any(axis=1).T
    return couplings, (np.abs(slopes[1:] - slopes[0]) > rounding).any(axis=(2, 3))


def _can_try_unknown_past(setup: Setup) -> bool:
    if setup.operator.name != "caputo" or setup.scheme or has_known_start(setup):
        return False
    if any(setup.free[name].bounds({})[1] > 1 for name in setup.free_orders):
        return False
    return Sites(with_unknown_past(setup)).size - Sites(setup).size <= MOST_ADDED_UNKNOWNS


class Expansions:
    """The expansions of one study's model. Each is made once, so that its rivals share programs."""

    def __init__(self, fractional: Setup, course: FittedCourse) -> None:
        ordinary, self.course = rivals.without_memory(fractional), course
        self.noise = rivals.noise_for(
            ordinary, [ordinary.model.states[i] for i in course.mattering]
        )
        self.plain = self.noise.removed_from(ordinary)
        states, model = course.mattering, ordinary.model
        # Pairs of a state, and one whose size may enter its growth.
        self.crowding = [
            (i, j)
            for i, j in itertools.product(states, states)
            if i == j or (course.couplings[i, j] and len(states) <= _FEW_STATES)
        ]
        # Each rate with each state that it multiplies. What one state loses by it, another gains.
        rates = set(ordinary.per_time or model.parameters) - unscaled_parameters(model)
        terms = np.argwhere(course.terms).tolist()
        self.powers = [(k, j) for k, j in terms if ordinary.parameters[k] in rates]
        # Those with most states in their terms come first, as transmission does in an epidemic.
        ranked = [ordinary.parameters[k] for k in np.argsort(-course.terms.sum(1), kind="stable")]
        constant = rates & ordinary.free.keys() - ordinary.time_varying.keys()
        self.varying = [name for name in ranked if name in constant][:_MOST_VARYING]
        self.steps = min(max(len(ordinary.times) // _TIMES_A_STEP, _FEWEST_STEPS), _MOST_STEPS)
        self.has_unknown_past = bool(fractional.past_ages) or _can_try_unknown_past(fractional)
        sizes = list(zip(course.typical, course.floor, strict=True))
        # With nothing set free, this is the user's model at q = 1.
        self.ordinary = expand(
            self.plain, flexible_rates(ordinary, sizes, self.crowding, self.powers)
        )

    @cached_property
    def one_pool(self) -> Setup:
        return expand(self.plain, hidden_pools(self.plain, 1))

    @cached_property
    def two_pools(self) -> Setup:
        return expand(self.plain, hidden_pools(self.plain, 2))

    @cached_property
    def with_varying_rates(self) -> Setup:
        return expand(self.plain, varying_rates(self.plain, self.varying, self.steps))


def _freed(setup: Setup, priors: Priors) -> Setup | None:
    return dataclasses.replace(setup, priors=setup.priors | priors) if priors else None


def _scaled(prior: Prior, scale: float) -> Prior:
    """The search and the pooling of series then work in units of the scale."""
    return dataclasses.replace(prior, factor=Expression(repr(float(scale))))


def _shape(by_others: bool, expansions: Expansions) -> Setup | None:
    course, priors = expansions.course, Priors()
    if by_others and not 1 < len(course.mattering) <= _FEW_STATES:
        return None
    for i, j in expansions.crowding:
        unit = course.paces[i] / course.spreads[j]
        if i == j or by_others:
            scale = _CROWDING if i == j else _CROWDING_BY_OTHERS
            priors[added_name("crowding", i, j)] = _scaled(_HEAVY, scale * unit)
        if i == j and course.is_wide[j]:
            scale = _CROWDING_CURVE * unit / course.spreads[j]
            priors[added_name("crowding_curve", i, j)] = _scaled(_HEAVY, scale)
    return _freed(expansions.ordinary, priors)


def _powers(expansions: Expansions) -> Setup | None:
    spreads, priors = expansions.course.spreads, Priors()
    for k, j in expansions.powers:
        priors[added_name("power", k, j)] = _scaled(_NORMAL, _POWER / min(spreads[j], 1))
        if expansions.course.is_wide[j]:
            priors[added_name("power_curve", k, j)] = _scaled(
                _HEAVY, _POWER_CURVE / spreads[j] ** 2
            )
    return _freed(expansions.ordinary, priors)


def _mass_action(added: float, expansions: Expansions) -> Setup | None:
    """Whole powers are common, and beyond the reach of the prior in `_powers`."""
    if len(expansions.plain.model.states) > 1:
        return None
    return _freed(expansions.ordinary, {added_name("power", *x): added for x in expansions.powers})


def _log_time_range(setup: Setup) -> tuple[float, float]:
    gaps = np.diff(np.unique(np.r_[setup.origin, setup.observed_times]))
    return math.log(gaps.min()), math.log(setup.span)


def _pool_priors(pool: int, log_share: float, log_time: float, scales: Sequence[float]) -> Priors:
    centres = {added_name("share", pool): log_share, added_name("time", pool): log_time}
    return {
        name: Prior("Normal", {"loc": centre, "scale": scale})
        for (name, centre), scale in zip(centres.items(), scales, strict=True)
    }


def _pool(expansions: Expansions) -> Setup | None:
    priors = _pool_priors(0, 0.0, sum(_log_time_range(expansions.plain)) / 2, _ONE_POOL)
    if 1 < len(states := expansions.course.mattering) <= _FEW_STATES:
        for i, kind in itertools.product(states, ("share", "time")):
            priors[added_name(kind, 0, i)] = _scaled(_HEAVY, _POOLS_DIFFER)
    return _freed(expansions.one_pool, priors)


def _two_pools(expansions: Expansions) -> Setup | None:
    shortest, longest = _log_time_range(expansions.plain)
    if longest - shortest <= math.log(_GAPS_FOR_TWO_POOLS):
        return None
    priors = _pool_priors(0, 0.5, (shortest + longest) / 2, _TWO_POOLS)
    priors |= _pool_priors(1, -0.5, (shortest + 5 * longest) / 6, _TWO_POOLS)
    return _freed(expansions.two_pools, priors)


def _with_free_start(
    pools: Callable[[Expansions], Setup | None], expansions: Expansions
) -> Setup | None:
    """A pool holds the recent changes of its state, which are about as large as its spread."""
    if not expansions.has_unknown_past or (setup := pools(expansions)) is None:
        return None
    course, priors = expansions.course, Priors()
    for k, i in itertools.product(range(2), course.mattering):
        if (pool := added_name("pool", k, i)) in setup.model.states:
            priors[f"{pool}_0"] = _scaled(_HEAVY, course.typical[i] * course.spreads[i])
    return _freed(setup, priors)


def _varying(place: int, expansions: Expansions) -> Setup | None:
    steps = [added_name("step", place, j) for j in range(expansions.steps)]
    return _freed(expansions.with_varying_rates, dict.fromkeys(steps, _scaled(_HEAVY, _STEP)))


def _drift(expansions: Expansions) -> Setup | None:
    course, priors = expansions.course, Priors({added_name("clock"): _scaled(_HEAVY, _CLOCK)})
    for i in course.mattering:
        priors[added_name("trend", i)] = _scaled(_HEAVY, _TREND * course.paces[i])
    return _freed(expansions.ordinary, priors)


class Rival(NamedTuple):
    """A kind of model without memory."""

    name: str
    description: str
    expand: Callable[[Expansions], Setup | None]  # None if it does not apply to this model


SHAPE = Rival(
    "shape", "ordinary growth or loss with another kind of crowding", partial(_shape, False)
)
USUAL = (
    SHAPE,
    Rival("powers", "an ordinary model whose rates change with the sizes", _powers),
    Rival("hidden pool", "an ordinary model with a hidden stage or compartment", _pool),
    Rival(
        "hidden pool (free start)",
        "an ordinary model with a hidden stage or compartment that began out of balance",
        partial(_with_free_start, _pool),
    ),
    Rival("drift", "an ordinary model whose rates drift with time", _drift),
)
# Only a claim of memory that has beaten the others meets these.
FURTHER = (
    Rival("joint shape", "an ordinary model whose states crowd each other", partial(_shape, True)),
    Rival("two pools", "an ordinary model with two hidden stages or compartments", _two_pools),
    Rival(
        "two pools (free start)",
        "an ordinary model with two hidden stages or compartments that began out of balance",
        partial(_with_free_start, _two_pools),
    ),
    Rival(
        "pairs", "an ordinary model in which individuals act in pairs", partial(_mass_action, 1.0)
    ),
    Rival(
        "triples",
        "an ordinary model in which individuals act in threes",
        partial(_mass_action, 2.0),
    ),
)


def with_a_varying_rate(expansions: Expansions) -> list[Rival]:
    """One for each rate that may vary, the likeliest first."""
    return [
        Rival(
            f"varying {name}",
            f"an ordinary model whose {name} varies in time",
            partial(_varying, k),
        )
        for k, name in enumerate(expansions.varying)
    ]
