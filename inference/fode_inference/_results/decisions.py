"""The draws of a fit as ensembles, for scenarios and optimal control."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import special

from fode_jax._decisions.control.plan import ControlPlan
from fode_jax._decisions.control.problem import Goal
from fode_jax._decisions.ensemble import Calendar, Ensemble
from fode_jax._decisions.scenarios.comparison import Subject
from fode_jax._decisions.scenarios.series import Count, Series
from fode_jax._derivatives import Ordinary
from fode_jax._solvers.problem.past import Past
from fode_jax._support.names import require_known
from fode_jax.models._driven import Values
from fode_jax.models._expansion import added_name
from fode_jax.models._expression import Expression
from fode_jax.models._syntax import Number, call

from .._density.posterior import Posterior
from .._density.splines import Spline
from .._study.dates import dated
from .._study.doses import NEVER
from .._study.fluxes import order_of_flux
from .._study.model.past import levels_by_time
from .._study.model.time_varying import coefficients_name
from .._study.observations.observation import Observation
from .._study.observations.reporting import gamma_shares, lag_names
from .._study.schema.sections import LagSection
from .._study.setup import Setup
from .._tables.table import clock_of
from .record import Record

# Each quantity in one series: a number if it is fixed, and otherwise with a first axis of draws.
Draws = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class _Curve:
    """A drive that gives a parameter its fitted course in time."""

    name: str
    weights: tuple[str, ...]  # the names of those of its spline
    grid: tuple[float, ...]  # what tells one spline from another
    spline: Spline = dataclasses.field(repr=False, compare=False)

    def __call__(self, t: Any, now: Values, at: Callable[[Any], Values]) -> Values:
        return {self.name: self.spline(jnp.stack([now[x] for x in self.weights]), t, jnp)}


@dataclasses.dataclass(frozen=True)
class _Levels:
    """Those of a fitted past, from among a member's parameters."""

    names: tuple[tuple[str, ...], ...]

    def __call__(self, params: Values) -> Any:
        return jnp.array([[params[added_name(name)] for name in row] for row in self.names])


def _require_deterministic(setup: Setup) -> None:
    faults = {
        "process noise, whose future shocks are unknown": setup.process_noise,
        "a fixed-step scheme, whose steps are part of what was fitted": setup.scheme,
        "a fitted parameter in its kernel": set(setup.operator.parameters) & set(setup.free),
    }
    if fault := next((fault for fault, found in faults.items() if found), None):
        raise ValueError(
            f"Scenarios and optimal control cannot use a fit with {fault}. Fit the study without, "
            "or ask what if with `fode forecast --change`."
        )


def _doses(setup: Setup, group: int) -> dict[str, list[tuple[Any, ...]]]:
    found: dict[str, list[tuple[Any, ...]]] = {}
    for regimen in setup.doses:
        span = [x for x in (regimen.starts, regimen.ends) if x is not None]
        for i, size in enumerate(regimen.sizes[group].tolist()):
            times = [x if isinstance(x, Expression) else float(x[group, i]) for x in span]
            if (unit := regimen.amount) is not None:
                size = Expression(unit.text, call("*", Number(size), unit.tree))
            if times[0] != NEVER:
                found.setdefault(regimen.state, []).append((*times, size))
    return found


def _ensemble(setup: Setup, draws: Draws, size: int, group: int) -> Ensemble:
    model, operator, clock = setup.model, setup.operator, clock_of(setup.table)
    used = {
        *model.parameters,
        *(n for own in setup.doses for x in own.expressions for n in x.names),
    }
    used |= {name for o in setup.observations for name in o.expression.names}
    params, drives = {name: draws[name] for name in setup.parameters if name in used}, []
    for name, own in setup.time_varying.items():
        weights = Spline(own).weights(draws[coefficients_name(name)], np)
        names = tuple(added_name(f"weight_{name}", i) for i in range(weights.shape[1]))
        params |= zip(names, weights.T, strict=True)
        drives.append(_Curve(name, names, (own.power, own.origin, own.spacing), Spline(own)))
    options = {}
    if setup.past_ages:
        params |= {added_name(name): draws[name] for name in setup.past_levels}
        times = setup.origin - np.array(setup.past_ages)
        options["past"] = Past(times, _Levels(tuple(levels_by_time(model.states))), is_stepped=True)
    # A constant covariate is a parameter, so that all the series share their compiled code.
    rows = {name: (x.times, x.values[group]) for name, x in setup.covariates.items()}
    params |= {name: float(row[0]) for name, (_, row) in rows.items() if not np.ptp(row)}
    if any(setup.covariates[name].differs for name in rows if name not in params):
        model = dataclasses.replace(model, covariates=rows)

    def stacked(names: Sequence[str]) -> np.ndarray:
        return np.column_stack([np.broadcast_to(draws[name], size) for name in names])

    q = stacked(operator.order_names) if operator.order_names else np.ones((size, 1))
    one = {name: float(np.ravel(x)[0]) for name, x in draws.items()}
    derivative = Ordinary() if operator.name == "ordinary" else operator(one)
    return Ensemble(
        model,
        derivative.with_order(q[:, 0] if q.shape[1] == 1 else q),
        params,
        stacked([f"{state}_0" for state in model.states]),
        float(setup.origin),
        setup.scaling,
        _doses(setup, group),
        tuple(drives),
        tuple(setup.time_varying),
        options,
        calendar=Calendar(clock.start, functools.partial(dated, clock=clock)),
    )


def _count(setup: Setup, o: Observation, draws: Draws) -> Count:
    """Without the rhythm of the week, which averages 1."""
    given: Any
    given, width = (o.lag.given, o.lag.width) if o.lag else ((1.0,), o.interval)
    if o.lag is not None and isinstance(given, LagSection):
        moments = np.broadcast(*given.moments({name: draws[name] for name in lag_names(given)}))
        bins = o.lag.bins
        given = [gamma_shares(m / width, s / width, bins, np, special.gammainc) for m, s in moments]
    order = order_of_flux(setup, o) if setup.scales_incidence else None

    def shares(ensemble: Ensemble) -> np.ndarray:
        if order is None:
            return np.atleast_2d(given)
        q = ensemble.derivative.q.reshape(ensemble.size, -1)
        return given * o.interval ** (q[:, [setup.operator.order_names.index(order)]] - 1)

    return Count(o.interval, float(o.times.max()), width, shares)


def _column(setup: Setup, o: Observation, draws: Draws, group: int) -> Series:
    own = o.only(o.groups == group)
    if own.since is None:
        return Series(o.name, o.expression, None, (own.times, own.values))
    values = own.values * o.interval / (own.times - own.since)
    return Series(o.name, o.expression, _count(setup, o, draws), (own.times, values))


def subjects(
    record: Record, until: float, groups: Sequence[str] | None, draws: int | None, seed: int
) -> list[Subject]:
    """One for each of these series, or of all. Any varying rate walks on to `until`."""
    setup, posterior = record.setup, Posterior(record.setup)
    _require_deterministic(setup)
    if groups and not setup.groups:
        raise ValueError("This fit has one series, so there is no group to choose.")
    require_known("group", groups or (), setup.groups)
    z = record.z[:, record.thinning(draws)].reshape(-1, posterior.sites.size)
    values = posterior.continued(posterior.values(z), until, np.random.default_rng(seed))
    found = []
    for label in groups or setup.groups or [""]:
        group = setup.groups.index(label) if setup.groups else 0
        picked = {name: x[..., group % x.shape[-1]] for name, x in values.items()}
        own = {name: x if x.ndim else float(x) for name, x in picked.items()}
        columns = [_column(setup, o, own, group) for o in setup.observations]
        suffix = f"[{label}]" if len(groups or setup.groups) > 1 else ""
        found.append(Subject(_ensemble(setup, own, len(z), group), columns, suffix))
    return found


def control_plan(
    record: Record,
    ordinary: Callable[[], Record],
    goal: Goal,
    group: str | None,
    draws: tuple[int, int | None],
    seed: int,
) -> ControlPlan:
    """It is planned on the first number of `draws`, and judged on the second."""
    setup, clock = record.setup, clock_of(record.setup.table)
    if len(setup.groups) > 1 and group is None:
        raise ValueError(
            "A schedule is planned for one series. Choose it with group= or --group, from "
            f"{', '.join(setup.groups[:12])}."
        )
    until, last = clock.time(goal.until, "until"), float(setup.observed_times[-1])
    if goal.start is not None:
        start = clock.time(goal.start, "The start of control")
    else:
        start = last if until > last else setup.origin

    def ensemble(own: Record) -> Ensemble:
        return subjects(own, until, [group] if group else None, draws[1], seed)[0].ensemble

    goal = goal._replace(start=start, until=until)
    return ControlPlan(ensemble(record), goal, draws[0], lambda: ensemble(ordinary()))
