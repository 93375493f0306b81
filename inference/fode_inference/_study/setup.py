"""A study, checked and with every default filled in."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from fode_jax import Model
from fode_jax._solvers.schemes import Scheme
from fode_jax._support.names import plain_name
from fode_jax.models._definition import expressions, moments_in, switch_times
from fode_jax.models._expression import Expression
from fode_jax.models._structure import stem_of

from .._tables.table import Table
from .doses import Regimen
from .model.past import level_names
from .model.system import Operator
from .model.time_varying import Varying, curve_name
from .model.treatments import Covariate, Treatments
from .observations.observation import Observation
from .observations.reporting import weekday_name
from .priors.ordering import Ordering
from .priors.prior import Prior
from .remarks import Remark
from .schema.sections import SamplerSection, Study, defaults_of, with_defaults


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """Everything that a fit needs to know. `prepare` makes one."""

    study: Study  # with its defaults written out
    table: Table
    model: Model
    operator: Operator
    scheme: Scheme | None  # None for collocation
    groups: tuple[str, ...]  # empty for a single series
    observations: list[Observation]
    times: Float[np.ndarray, " time"]
    origin: float
    parameters: list[str]  # of the model, then of its kernel and its observations
    per_time: dict[str, float]  # the power of 1/time in each parameter that has one
    rate_powers: dict[str, int]  # 1 for a parameter that is only per time, -1 for a duration
    fractional_rates: dict[str, float]  # the power of 1/time^q in each parameter that has one
    vary: list[str]
    priors: dict[str, Prior | float]  # in the order of the output; a number fixes the value
    ordering: Ordering
    defaulted: list[str]  # the quantities whose prior the study left out
    unit_warning: str | None  # why q depends on the units of the table, if it does
    process_noise: tuple[str, ...]  # the states that have process noise
    covariates: dict[str, Covariate]  # the model has their mean over the series
    from_table: dict[str, Float[np.ndarray, " group"]]  # `priors` has the mean of each of these
    separate: dict[str, Treatments]
    remarks: list[Remark]
    doses: list[Regimen]
    time_varying: dict[str, Varying]
    past_ages: tuple[float, ...]  # how long before the origin each level of an unknown past ended
    scales_incidence: bool = True  # results of format version 1 were fitted without

    @property
    def scaling(self) -> str:
        return self.study.model.scaling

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

    @property
    def past_levels(self) -> list[str]:
        """The quantities of an unknown past, state by state."""
        return [x for state in self.model.states for x in level_names(state) if self.past_ages]

    @property
    def switch_times(self) -> list[Expression]:
        """In the equations, and in what is observed."""
        measured = [time for o in self.observations for time in o.expression.switch_times]
        return list(dict.fromkeys([*switch_times(self.model), *measured]))

    @property
    def has_fitted_times(self) -> bool:
        """Whether the time of a switch or of a dose is fitted."""
        times = [*self.switch_times, *(x for own in self.doses for x in own.time_expressions)]
        return any(set(time.names) - set(self.fixed) for time in times)

    @property
    def fitted_moments(self) -> list[str]:
        """The fitted quantities that are points in time."""
        names = moments_in(
            [*expressions(self.model).values(), *(o.expression for o in self.observations)]
        )
        names |= {x.text.strip() for own in self.doses for x in own.time_expressions}
        return [name for name in self.free if name in names]

    @property
    def free_orders(self) -> list[str]:
        return [name for name in self.operator.order_names if name in self.free]

    @property
    def fits_every_order(self) -> bool:
        """Whether it has an order, and none is fixed."""
        return 0 < len(self.free_orders) == len(self.operator.order_names)

    @property
    def observed_times(self) -> Float[np.ndarray, " observed_time"]:
        """The times at which some column has a value."""
        return np.unique(np.concatenate([o.times for o in self.observations]))

    @property
    def has_changing_covariates(self) -> bool:
        return any(np.ptp(own.values, axis=1).any() for own in self.covariates.values())

    @property
    def by_treatment(self) -> list[str]:
        """The parameters that no one value stands for."""
        known = [name for name, values in self.from_table.items() if np.ptp(values)]
        return [name for name in (*self.separate, *known) if name in self.parameters]

    @property
    def axes(self) -> dict[str, tuple[str, Any]]:
        """The name and the labels of the axis of each quantity that is a vector in every series."""
        curves = {curve_name(n): (f"{n}_time", x.reported) for n, x in self.time_varying.items()}
        days = {o.name: o.weekdays.labels for o in self.observations if o.weekdays}
        return {**curves, **{weekday_name(name): ("weekday", x) for name, x in days.items()}}

    def quantity(self, name: str) -> str:
        """The quantity of one number in a summary: `r` for `r[A]`, its value in series A."""
        own = (x for x in (name, name.rpartition("[")[0]) if x in self.priors)
        return next(own, stem_of(name))

    def label(self, name: str) -> str:
        """A quantity's name for reading."""
        return plain_name(name, self.model.states)

    def is_default(self, setting: str) -> bool:
        """Whether the user left this key of [sampler] to us."""
        return ("sampler", setting) in defaults_of(self.study)

    @property
    def sampler(self) -> SamplerSection:
        """Its settings as given. The study of a finished fit has those that it came to use."""
        given = {key: value for key, value in self.study.sampler if not self.is_default(key)}
        return SamplerSection(**given)

    def with_settings(self, **sections: dict[str, Any]) -> "Setup":
        """A copy with other settings in its study. A default stays one."""
        study = with_defaults(self.study.updated(**sections), defaults_of(self.study))
        return dataclasses.replace(self, study=study)
