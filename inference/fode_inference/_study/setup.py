"""A study, checked and with every default filled in."""

import dataclasses

import numpy as np
from jaxtyping import Float

from fode_jax import Model
from fode_jax._solvers.schemes import Scheme

from .._tables.table import Table
from .observations import Observation
from .priors import Prior
from .sections import Study
from .system import Operator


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
    vary: list[str]
    priors: dict[str, Prior | float]  # in the order of the output; a number fixes the value
    defaulted: list[str]  # the quantities whose prior the study left out
    unit_warning: str | None  # why q depends on the units of the table, if it does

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
    def free_orders(self) -> list[str]:
        return [name for name in self.operator.order_names if name in self.free]

    @property
    def observed_times(self) -> Float[np.ndarray, " observed_time"]:
        """The times at which some column has a value."""
        return np.unique(np.concatenate([o.times for o in self.observations]))

    def with_settings(self, **sections: dict[str, float]) -> "Setup":
        """A copy with other settings of the sampler or solver."""
        return dataclasses.replace(self, study=self.study.updated(**sections))
