"""The quantities of a fit: which there are, the values that each may take, and their priors."""

import contextlib
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from fode_jax import Model
from fode_jax._support.names import require_known, unknown_name, within
from fode_jax.models._binding import powered_names, raised_in_text
from fode_jax.models._definition import delays, implied_names, switch_times
from fode_jax.models._expression import DELAY, TIME, Expression
from fode_jax.models._syntax import Name, calls_in, names_in

from ..dates import require_whole_years
from ..doses import Regimen
from ..model import past
from ..model.groups import pooling_prior
from ..model.process_noise import sd_name
from ..model.system import Operator
from ..model.time_varying import require_conjugate, roughness_name, roughness_prior
from ..observations.observation import Observation
from ..observations.reporting import lag_names
from ..priors import default_priors
from ..priors.prior import Prior, parse_prior
from ..schema.sections import Study

_RESERVED = ("chain", "draw", "group", "time")


class Quantities:
    def __init__(
        self,
        study: Study,
        model: Model,
        operator: Operator,
        observations: Sequence[Observation],
        groups: Sequence[str],
        origin: float,
        noisy: Sequence[str],
        from_table: Mapping[str, np.ndarray],
        doses: Sequence[Regimen],
    ) -> None:
        self._doses, self._origin, self._section = doses, origin, study.model
        self.model, self.operator, self.observations = model, operator, observations
        self.from_table = dict(from_table)
        # For each level of an unknown past, its state.
        self._levels = {x: state for state in model.states for x in past.level_names(state)}
        self._has_past = past.is_fitted(study.model, model)
        self._is_past_unknown = study.model.past == "unknown"
        self._given, self._noise_sds = study.priors, [sd_name(state) for state in noisy]
        with within("[model]"):
            self._powered = powered_names(model, study.model.scaling) or raised_in_text(model)
        extra = self._extra_parameters()
        given = [o.lag.given for o in observations if o.lag]
        self._of_lags = list(dict.fromkeys(name for lag in given for name in lag_names(lag)))
        self.parameters = list(dict.fromkeys([*model.parameters, *extra, *self._of_lags]))
        with within("[model] time_varying"):
            self._require_can_vary(varying := study.model.time_varying or {})
        self._roughness = {roughness_name(name): own for name, own in varying.items()}
        self.vary = self._varying(study.model.vary, groups)
        orders = operator.order_names or ["1"]
        by_state = {state: orders[i % len(orders)] for i, state in enumerate(model.states)}
        self.defaults = default_priors.Defaults(
            model,
            observations,
            extra,
            origin,
            by_state,
            self._powered,
            self._fixed,
            doses,
            operator.name == "flux",
        )

    @property
    def _fixed(self) -> dict[str, float]:
        """The values that the study fixes. A prior that cannot be read is refused later."""
        found = {}
        for name, text in self._given.items():
            with contextlib.suppress(ValueError):
                found[name] = parse_prior(text, ())
        return {name: value for name, value in found.items() if isinstance(value, float)}

    @property
    def per_time(self) -> dict[str, float]:
        if (units := self.defaults.plain_units) is None:
            return dict.fromkeys(self.model.rates or (), 1.0)
        powers = {name: round(units.per_time(name), 6) for name in self.model.parameters}
        return {name: power for name, power in powers.items() if power}

    @property
    def rates(self) -> list[str]:
        """The model's parameters whose unit has a power of time that depends on the order."""
        units = self.defaults.units
        names = [name for name in self.per_time if units is None or round(units.per_time(name), 6)]
        return [name for name in names if name not in self._powered]

    @property
    def rate_powers(self) -> dict[str, int]:
        if (units := self.defaults.plain_units) is None:
            return dict.fromkeys(self.model.rates or (), 1)
        powers = {name: round(units.per_time(name), 6) for name in self.model.parameters}
        sized = [name for name in powers if abs(units.per_size(name)) > 1e-6]
        return {n: int(p) for n, p in powers.items() if abs(p) == 1 and n not in sized}

    def _extra_parameters(self) -> list[str]:
        """Those of the kernel and of the observations, such as a reporting rate."""
        model = self.model
        known = [*model.states, *model.parameters, *model.covariates, *implied_names(model)]
        known += model.definitions
        extra = [name for name in self.operator.parameters if name not in known]
        for observation in self.observations:
            expression = observation.expression
            new = [
                name
                for name in expression.names_with(self._given)
                if name not in (*known, *extra, TIME)
            ]
            # A new name must have a prior: otherwise it is more likely a misspelt state.
            if stray := [name for name in new if name not in self._given]:
                raise ValueError(
                    f"In [observe.{observation.name}]: {unknown_name('name', stray[0], known)} "
                    "If it is a new parameter, give it a prior."
                )
            if not set(expression.names_with(model.states)) & set(model.states):
                raise ValueError(
                    f"In [observe.{observation.name}]: {expression.text!r} has no state."
                )
            extra += new
        return extra

    def _varying(self, listed: Sequence[str], groups: Sequence[str]) -> list[str]:
        noise = [name for o in self.observations for name in o.parameters.values()]
        noise += self._noise_sds
        orders = self.operator.order_names
        vary = [name for name in dict.fromkeys(listed) if orders or name != "q"]
        with within("[model] vary"):
            require_known("parameter", vary, [*orders, *self.parameters, *noise])
            if vary and len(groups) < 2:
                raise ValueError(
                    "Only a fit of several series can vary a parameter. Name a `group`."
                )
        return vary

    def _require_can_vary(self, names: Collection[str]) -> None:
        if orders := {*self.operator.order_names, "q"}.intersection(names) - set(self.parameters):
            raise ValueError(
                f"{min(orders)} is an order, and no solver here takes one that varies."
            )
        require_known("parameter", names, self.parameters)
        timed = [*delays(self.model), *(x for own in self._doses for x in own.expressions)]
        constant = {*self._switches, *self._of_lags, *self.operator.parameters}
        constant |= {name for expression in timed for name in expression.names}
        for o in self.observations:
            delayed = calls_in(o.expression.tree, DELAY)
            constant |= {name for call in delayed for name in names_in(call.arguments[1])}
        if found := constant.intersection(names):
            raise ValueError(
                f"{min(found)} is part of a switch's time, a delay, a dose, a lag or a kernel, "
                "which must be constant."
            )

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Every quantity of the fit, in the order of the output, with its allowed values."""
        model, positive, anything = self.model, (0.0, math.inf), (-math.inf, math.inf)
        sizes = positive if default_priors.is_population(model) else anything
        lags = [delay.tree.name for delay in delays(model) if isinstance(delay.tree, Name)]
        powered = dict.fromkeys([*self._powered, *lags, *self._of_lags], positive)
        highest = 1.0 if self._has_past else self.operator.highest_order
        entries = [
            *((name, (0.0, highest)) for name in self.operator.order_names),
            *((n, model.ranges.get(n, powered.get(n, anything))) for n in self.parameters),
            *((f"{state}_0", sizes) for state in model.states),
            *(
                (name, (0.0, 1.0) if prefix == "rho" else positive)
                for o in self.observations
                for prefix, name in o.parameters.items()
            ),
            *((name, positive) for name in self._noise_sds),
            *((f"{name}_sd", positive) for name in self.vary),
            *((name, positive) for name in self._roughness),
            *((name, sizes) for name in self._levels if self._has_past),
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

    def _default_level(self, name: str, texts: Mapping[str, str | float]) -> str | float:
        """With no record to go by it has the prior of the start, so a fixed start stood still."""
        state = self._levels[name]
        if of_record := past.priors_from_record(state, self.observations):
            return of_record[name]
        if f"{state}_0" in self.from_table:
            self.from_table[name] = self.from_table[f"{state}_0"]
        return texts[f"{state}_0"]

    def _default(self, name: str, texts: Mapping[str, str | float]) -> str | float:
        """`texts` has the priors of the quantities before it."""
        if self._has_past and name in self._levels:
            return self._default_level(name, texts)
        if name in self.operator.order_names:
            return default_priors.ORDER
        if (of_pooling := pooling_prior(self._section, name)) is not None:
            return of_pooling
        if name in self._roughness:
            return roughness_prior(self._roughness[name])
        if name in self._noise_sds:
            return default_priors.PROCESS_NOISE
        if any(time.tree == Name(name) for time in self._times):
            last = max(o.times.max() for o in self.observations)
            return f"Uniform({self._origin!r}, {float(last)!r})"
        if name in self.operator.parameters or name in self._switches:
            raise ValueError("A part of a kernel, or of the time of a switch, needs a prior.")
        if name in self.parameters:
            return self.defaults.parameter(name)
        for observation in self.observations:
            for prefix, own in observation.parameters.items():
                if name == own:
                    return default_priors.noise_parameter(observation, prefix)
        if name.removesuffix("_0") in self.model.states:
            return self.defaults.start(name.removesuffix("_0"))
        return default_priors.SPREAD

    def priors(self) -> tuple[dict[str, str | float], dict[str, Prior | float]]:
        """Each quantity's prior, as text and as parsed."""
        ranges, orders = self.ranges(), self.operator.order_names
        # One study can be run under several derivatives, so q may be given and not needed.
        with within("[priors]"):
            for state in self.model.states:
                if sd_name(state) in self._given and sd_name(state) not in ranges:
                    raise ValueError(
                        f"{sd_name(state)} needs process noise on {state}: --process-noise, "
                        "or `process_noise` under [model]."
                    )
            levels = [name for name in self._given if name in self._levels and name not in ranges]
            if levels and not self._is_past_unknown:
                raise ValueError(
                    f'{levels[0]} needs --past unknown, or past = "unknown" under [model].'
                )
            require_known("parameter", self._given, [*ranges, "q", *levels])
        texts: dict[str, str | float] = {}
        priors: dict[str, Prior | float] = {}
        for name, (low, high) in ranges.items():
            given, usable = self._given.get(name), orders or self.operator.absent_orders
            if name in orders:
                given, usable = self._given.get(name, self._given.get("q")), []
            with within(f"the prior of {name}"):
                texts[name] = self._default(name, texts) if given is None else given
                if name in self._switches:
                    require_whole_years(texts[name])
                if name in self.from_table:
                    priors[name] = self._known(name, low, high)
                    continue
                priors[name] = parse_prior(texts[name], usable)
                _require_range(priors[name], dict.fromkeys(usable, 1.0), low, high)
                self._require_suitable(name, priors[name], high)
        if not any(isinstance(prior, Prior) for prior in priors.values()):
            raise ValueError(
                "Every quantity is fixed, so there is nothing to fit. Give one a prior."
            )
        return texts, priors

    def _known(self, name: str, low: float, high: float) -> float:
        """The mean of values from the table."""
        values = self.from_table[name]
        for value in map(float, values):
            _require_range(value, {}, low, high)
            self._require_suitable(name, value, high)
        if np.ptp(values) and name in (*self.operator.order_names, *self._switches):
            raise ValueError("An order, or the time of a switch, must be the same in all series.")
        return float(values.mean())

    @property
    def _times(self) -> list[Expression]:
        """Of the switches and the doses."""
        measured = [time for o in self.observations for time in o.expression.switch_times]
        dosed = [time for regimen in self._doses for time in regimen.time_expressions]
        return [*switch_times(self.model), *measured, *dosed]

    @property
    def _switches(self) -> set[str]:
        return {name for time in self._times for name in time.names}

    def _require_suitable(self, name: str, prior: Prior | float, high: float) -> None:
        noisy = [o for o in self.observations if name in o.parameters.values()]
        # Known errors may be all the noise that there is.
        is_needed = any(
            o.errors is None or not o.errors.all() or name != o.parameters["sigma"] for o in noisy
        )
        if name in self._roughness:
            require_conjugate(name.removesuffix("_roughness"), prior)
        if isinstance(prior, Prior):
            return
        if name in self.vary:
            raise ValueError("It is listed in `vary`, so it needs a distribution and not a number.")
        if name in self.operator.order_names:
            self.operator.kind.check_order(prior)
        elif is_needed and prior in (0, high):
            raise ValueError(f"It cannot be exactly {prior:g}.")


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
