"""A study, checked and with every default filled in. Nothing is compiled here."""

import contextlib
import copy
import dataclasses
import datetime as dt
import math
from collections.abc import Iterator

import numpy as np

from fode_jax._support.names import require_known, unknown_name
from fode_jax.models._binding import powered_names, require_covariates
from fode_jax.models._definition import switch_parameters
from fode_jax.models._expression import TIME

from .._tables.cells import is_date, to_date, without_zone
from .._tables.table import Table
from . import default_priors
from .observations import (
    NOISE_PARAMETERS,
    Observation,
    build_observation,
    default_observe,
    group_labels,
)
from .priors import Prior, parse_prior
from .sections import Study
from .system import Operator, as_text_section, build_model, fixed_step_scheme, load_table

MAX_OBSERVATIONS = 100_000
_RESERVED = ("chain", "draw", "group", "time")


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In {place}: {error}") from None


class Setup:
    """Everything that a fit needs to know. `study` is the same study with its defaults."""

    def __init__(self, study: Study, table: Table | None = None, noise: str | None = None) -> None:
        self.table = table = table or load_table(study.data)
        with _within("[model]"):
            self.model = model = build_model(study.model, table)
            self.operator = Operator(study.model, model)
            self.scaling = study.model.scaling
            powered = powered_names(model, self.scaling)
        self.scheme = fixed_step_scheme(study.solver, study.model.derivative)

        observe = study.observe or default_observe(model, table, study.model.covariates)
        if noise is not None:
            require_known("noise", [noise], NOISE_PARAMETERS)
            observe = {
                key: entry.model_copy(update={"noise": noise}) for key, entry in observe.items()
            }
        if study.data.group is None and (column := table._apparent_group()):
            raise ValueError(
                f"Times repeat, once for each {column!r}. To fit these as replicates, name the "
                'column: --group, or `group` under [data]. To pool them, set it to "".'
            )
        self.groups = group_labels(table, observe)
        self.observations: list[Observation] = []
        for key, entry in observe.items():
            with _within(f"[observe.{key[:60]}]"):
                self.observations.append(build_observation(key, entry, table, self.groups))
        if sum(len(o.values) for o in self.observations) > MAX_OBSERVATIONS:
            raise ValueError(f"A fit takes at most {MAX_OBSERVATIONS} observations. Thin them out.")
        self.times = np.unique(table.times)
        self._require_common_rows()
        self.origin = self._origin(study.data.origin)
        require_covariates(model, self.origin, self.times)

        self.parameters = [*model.parameters, *self._extra_parameters(study)]
        self.vary = self._varying(study)
        self.priors: dict[str, Prior | float] = {}
        orders = self.operator.order_names or ["1"]
        by_state = {state: orders[i % len(orders)] for i, state in enumerate(model.states)}
        extra = self.parameters[len(model.parameters) :]
        self._defaults = default_priors.Defaults(
            model, self.observations, extra, self.origin, by_state, powered
        )
        texts = self._choose_priors(study)
        self.defaulted = [name for name in texts if name not in study.priors]
        resolved = study.updated(
            data={"time": table.time_name, "origin": self.origin},
            model=as_text_section(study.model, model),
            observe={
                key: dict(entry)
                | {"noise": o.noise, "of": None if o.is_incidence else o.expression.text}
                for (key, entry), o in zip(observe.items(), self.observations, strict=True)
            },
        )
        self.study = resolved.model_copy(update={"priors": texts})

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.origin)

    @property
    def spacing(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else self.span

    @property
    def free(self) -> dict[str, Prior]:
        return {name: prior for name, prior in self.priors.items() if isinstance(prior, Prior)}

    @property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self.priors.items() if isinstance(value, float)}

    def with_settings(self, **sections: dict[str, float]) -> "Setup":
        """A copy with other settings of the sampler or solver."""
        changed = copy.copy(self)
        changed.study = self.study.updated(**sections)
        return changed

    def last_kept_time(self, share: float) -> float:
        """The last time that is left when the last `share` of them is held out."""
        times = np.unique(np.concatenate([o.times for o in self.observations]))
        kept = int(np.floor(len(times) * (1 - share))) if 0 < share < 1 else 0
        if kept < 3:
            raise ValueError(
                f"Holding out a share of {share} must leave 3 of the {len(times)} times."
            )
        return float(times[kept - 1])

    def until(self, time: float) -> "Setup":
        """A copy with the same priors, and only the observations up to `time`."""
        early = copy.copy(self)
        early.times = self.times[self.times <= time]
        early.observations = [
            dataclasses.replace(
                o,
                **{
                    part: getattr(o, part)[o.times <= time]
                    for part in ("values", "times", "groups")
                },
            )
            for o in self.observations
        ]
        return early

    def unseen_after(self, time: float) -> "Setup":
        """A copy in which no observation after `time` informs the density of another."""
        blind = copy.copy(self)
        blind.observations = [dataclasses.replace(o, seen_until=time) for o in self.observations]
        return blind

    def _require_common_rows(self) -> None:
        groups = self.table.groups
        if groups is not None and any(o.is_incidence for o in self.observations):
            for label in self.groups:
                if absent := set(self.times) - set(self.table.times[groups == label]):
                    raise ValueError(
                        "An incidence counts from the row before, so all groups need "
                        "the same rows, "
                        f"but {label!r} has none at {min(absent):g}. Add it as NA if that count is "
                        "missing, or sum the counts to common times."
                    )

    def _origin(self, given: object) -> float:
        times, first = self.times, float(self.times[0])
        counts_first = any(o.is_incidence and o.times.min() == first for o in self.observations)
        if given is None:
            groups = self.table.groups
            if groups is not None and len(set(groups[self.table.times == first])) < len(
                self.groups
            ):
                raise ValueError(
                    "The groups begin at different times, but share one origin of memory. Set it "
                    "(--origin, or `origin` under [data]), or count time from each group's start."
                )
            # The first row of an incidence counts what happened in the interval before it.
            origin = first - (times[1] - times[0] if counts_first and len(times) > 1 else 0)
        else:
            origin = self._as_time(given)
        if origin > first or (origin == first and counts_first):
            raise ValueError(
                f"origin = {given} is {'after' if origin > first else 'at'} the first observation, "
                f"at {first:g}. Memory starts at the origin: move it earlier, or leave it out."
            )
        if max(o.times.max() for o in self.observations) <= origin:
            raise ValueError("All the observations are at the origin. The fit needs later times.")
        return float(origin)

    def _as_time(self, given: object) -> float:
        if isinstance(given, float):
            return given
        if isinstance(given, str) and not is_date(given):
            with contextlib.suppress(ValueError):
                if math.isfinite(number := float(given)):
                    return number
        if self.table.start is None:
            raise ValueError(f"origin = {given!r} must be a number, like the times of the table.")
        date = without_zone(given) if isinstance(given, dt.datetime) else to_date(str(given), None)
        return (date - self.table.start).total_seconds() / 86400

    def _extra_parameters(self, study: Study) -> list[str]:
        """Those of the kernel and of the observations, such as a reporting rate."""
        model = self.model
        known = [*model.states, *model.parameters, *model.covariates]
        extra = [name for name in self.operator.parameters if name not in known]
        for observation in self.observations:
            expression = observation.expression
            new = [name for name in expression.names if name not in (*known, *extra, TIME)]
            # A new name must have a prior: otherwise it is more likely a misspelt state.
            if stray := [name for name in new if name not in study.priors]:
                raise ValueError(
                    f"In [observe.{observation.name}]: {unknown_name('name', stray[0], known)} "
                    "If it is a new parameter, give it a prior."
                )
            if not set(expression.names) & set(model.states):
                raise ValueError(
                    f"In [observe.{observation.name}]: {expression.text!r} has no state."
                )
            extra += new
        return extra

    def _varying(self, study: Study) -> list[str]:
        noise = [name for o in self.observations for name in o.parameters.values()]
        orders = self.operator.order_names
        vary = [name for name in dict.fromkeys(study.model.vary) if orders or name != "q"]
        with _within("[model] vary"):
            require_known("parameter", vary, [*orders, *self.parameters, *noise])
            if vary and len(self.groups) < 2:
                raise ValueError(
                    "Only a fit of several series can vary a parameter. Name a `group`."
                )
        return vary

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """Every quantity of the fit, in the order of the output, with its allowed values."""
        model, positive, anything = self.model, (0.0, math.inf), (-math.inf, math.inf)
        sizes = positive if default_priors.is_population(model) else anything
        powered = dict.fromkeys(powered_names(model, self.scaling), positive)
        entries = [
            *((name, (0.0, self.operator.highest_order)) for name in self.operator.order_names),
            *((n, model.ranges.get(n, powered.get(n, anything))) for n in self.parameters),
            *((f"{state}_0", sizes) for state in model.states),
            *(
                (name, (0.0, 1.0) if prefix == "rho" else positive)
                for o in self.observations
                for prefix, name in o.parameters.items()
            ),
            *((f"{name}_sd", positive) for name in self.vary),
        ]
        names = [name for name, _ in entries]
        columns = [o.name for o in self.observations]
        for group in ([*names, *_RESERVED], [*columns, *_RESERVED], [*model.states, *_RESERVED]):
            if clash := next((name for name in group if group.count(name) > 1), None):
                raise ValueError(
                    f"The name {clash!r} would mean two things in the results (q is the order; "
                    f"{', '.join(_RESERVED)} are dimensions). Rename it in your equations or table."
                )
        return dict(entries)

    def _default(self, name: str) -> str:
        if name in self.operator.order_names:
            return default_priors.ORDER
        if name in self.operator.parameters or name in switch_parameters(self.model):
            raise ValueError("A kernel's parameter needs a prior, and a switch's time a number.")
        if name in self.parameters:
            return self._defaults.parameter(name)
        for observation in self.observations:
            for prefix, own in observation.parameters.items():
                if name == own:
                    return self._defaults.noise(observation, prefix)
        if name.removesuffix("_0") in self.model.states:
            return self._defaults.start(name.removesuffix("_0"))
        return default_priors.SPREAD

    def _choose_priors(self, study: Study) -> dict[str, str | float]:
        ranges, orders = self._ranges(), self.operator.order_names
        # One study can be run under several derivatives, so q may be given and not needed.
        with _within("[priors]"):
            require_known("parameter", study.priors, ranges | {"q": None})
        texts: dict[str, str | float] = {}
        for name, (low, high) in ranges.items():
            with _within(f"the prior of {name}"):
                given = study.priors.get(name, study.priors.get("q") if name in orders else None)
                text = texts[name] = self._default(name) if given is None else given
                usable = [] if name in orders else orders or self.operator.absent_orders
                prior = self.priors[name] = parse_prior(text, usable)
                _require_range(prior, dict.fromkeys(usable, 1.0), low, high)
                self._require_suitable(name, prior, high)
        if not self.free:
            raise ValueError(
                "Every quantity is fixed, so there is nothing to fit. Give one a prior."
            )
        return texts

    def _require_suitable(self, name: str, prior: Prior | float, high: float) -> None:
        is_noise = any(name in o.parameters.values() for o in self.observations)
        if isinstance(prior, Prior):
            times = [time for o in self.observations for time in o.expression.switch_times]
            if name in switch_parameters(self.model).union(*(time.names for time in times)):
                raise ValueError("The time of a switch cannot be fitted. Fix it with a number.")
        elif name in self.vary:
            raise ValueError("It is listed in `vary`, so it needs a distribution and not a number.")
        elif name in self.operator.order_names:
            self.operator.kind.check_order(prior)
        elif is_noise and prior in (0, high):
            raise ValueError(f"It cannot be exactly {prior:g}.")

    def unit_warning(self) -> str | None:
        """Why q depends on the units of the table, if it does."""
        units, section = self._defaults.units, self.study.model
        if not any(name in self.free for name in self.operator.order_names):
            return None
        if section.derivative in ("caputo_fabrizio", "atangana_baleanu") or section.kernel:
            return "q depends on the unit of time: this derivative has a time scale built in."
        if units is None:
            return None
        if not (
            units.absorbs_time_by_state if section.orders == "per_state" else units.absorbs_time
        ):
            return (
                "q depends on the unit of time: the equations have a constant with units built in."
            )
        if not units.absorbs_size:
            return "q depends on the units of the data: the equations have a size built in."
        return None


def _require_range(prior: Prior | float, orders: dict[str, float], low: float, high: float) -> None:
    least, most = prior.bounds(orders) if isinstance(prior, Prior) else (prior, prior)
    if not (low <= least and most <= high) or least == math.inf:
        found = (
            f"{prior.family} covers [{least:g}, {most:g}]"
            if isinstance(prior, Prior)
            else f"It is {least:g}"
        )
        limits = f"low={low:g}" + (f", high={high:g}" if math.isfinite(high) else "")
        raise ValueError(
            f"{found}, outside the allowed range [{low:g}, {high:g}]. "
            f"Use a value inside it, or, say, TruncatedNormal(mean, sd, {limits})."
        )
