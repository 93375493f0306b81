"""What each column measures, and with what noise."""

import dataclasses
import itertools
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fode_jax import Model
from fode_jax.models._expression import Expression
from fode_jax.models._syntax import Name

from .._tables.headers import matches
from .._tables.table import Table, row_numbers
from .sections import ObserveSection

# The prefixes of each noise's own parameters.
NOISE_PARAMETERS: dict[str, tuple[str, ...]] = {
    "lognormal": ("sigma",),
    "normal": ("sigma",),
    "student_t": ("sigma", "nu"),
    "poisson": (),
    "negative_binomial": ("phi",),
}
COUNT_NOISES = ("poisson", "negative_binomial")


@dataclasses.dataclass(frozen=True)
class Observation:
    """The values of one column that are not missing, by group and then by time."""

    name: str
    expression: Expression
    is_incidence: bool
    noise: str
    ar1: bool
    values: np.ndarray
    times: np.ndarray
    groups: np.ndarray  # indices
    seen_until: float = np.inf  # later values are being forecast

    @property
    def parameters(self) -> dict[str, str]:
        """The name of each noise parameter, by its prefix."""
        prefixes = NOISE_PARAMETERS[self.noise]
        if self.ar1:
            prefixes += ("rho",)
        return {prefix: f"{prefix}_{self.name}" for prefix in prefixes}

    @property
    def is_count(self) -> bool:
        return self.noise in COUNT_NOISES

    @property
    def previous(self) -> np.ndarray:
        """The index of the last value seen before each."""
        seen = np.where(self.times <= self.seen_until, np.arange(len(self.times)), -1)
        return np.maximum.accumulate(np.r_[-1, seen])[:-1]

    @property
    def lags(self) -> np.ndarray:
        """The time since that value; infinite if it belongs to another group."""
        previous = self.previous
        follows = (previous >= 0) & (self.groups[previous] == self.groups)
        return np.where(follows, self.times - self.times[previous], np.inf)

    @property
    def usual_lag(self) -> float:
        lags = self.lags[np.isfinite(self.lags)]
        return float(np.median(lags)) if len(lags) else 1.0

    def _own(self, values: Mapping[str, Any], prefix: str) -> Any:
        """A noise parameter at each observation; it may have a last axis of groups."""
        return values[f"{prefix}_{self.name}"][..., self.groups]

    def simulate(
        self, mean: np.ndarray, values: Mapping[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """New data around `mean[..., observation]`; NaN where the mean is."""
        if self.is_count:
            rate = np.clip(np.nan_to_num(mean), 0, 1e15)
            if self.noise == "negative_binomial":
                phi = self._own(values, "phi")
                rate = np.minimum(rng.gamma(phi, rate / phi), 1e18)
            return np.where(np.isnan(mean), np.nan, rng.poisson(rate))
        if self.noise == "student_t":
            errors = rng.standard_t(self._own(values, "nu"), mean.shape)
        else:
            errors = rng.standard_normal(mean.shape)
        if self.ar1:
            correlation = np.exp(self._own(values, "log_rho") * self.lags)
            errors *= np.sqrt(1 - correlation**2)
            for i in range(1, errors.shape[-1]):
                errors[..., i] += correlation[..., i] * errors[..., i - 1]
        errors *= self._own(values, "sigma")
        with np.errstate(over="ignore"):
            return mean * np.exp(errors) if self.noise == "lognormal" else mean + errors

    def evened(self, values: np.ndarray) -> np.ndarray:
        """On the scale where the noise is even."""
        with np.errstate(all="ignore"):
            if self.noise == "lognormal":
                return np.log(values)
            return np.sqrt(np.maximum(values, 0)) if self.is_count else values

    def residuals(self, mean: np.ndarray) -> np.ndarray:
        """Observed minus fitted, on that scale."""
        return self.evened(self.values) - self.evened(mean)

    def explained(self, mean: np.ndarray, rows: np.ndarray | slice = slice(None)) -> float:
        """The share of the variation around each group's constant that `mean` accounts for."""
        values, groups = self.evened(self.values)[rows], self.groups[rows]
        constants = np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
        total = np.sum((values - constants[groups]) ** 2)
        return float(1 - np.sum(self.residuals(mean)[rows] ** 2) / total) if total else 1.0


def with_correlations(
    quantities: Mapping[str, np.ndarray], observations: Sequence[Observation]
) -> dict[str, np.ndarray]:
    """Add each AR(1) correlation at the usual spacing. Per unit of time it can be 1e-200."""
    found = dict(quantities)
    for o, suffix in itertools.product(observations, ("", "_by_group")):
        if o.ar1 and (log := quantities.get(f"log_rho_{o.name}{suffix}")) is not None:
            found.setdefault(f"correlation_{o.name}{suffix}", np.exp(log * o.usual_lag))
    return found


def direct_measure(state: str, observations: Sequence[Observation]) -> Observation | None:
    """A column that measures just this state."""
    plain = (o for o in observations if o.expression.tree == Name(state) and not o.is_incidence)
    return next(plain, None)


def variable_name(column: str) -> str:
    """A column's name without what netCDF forbids."""
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", column).strip()[:100]
    return name if name[:1].isalnum() else f"x{name}"


def default_observe(model: Model, table: Table, taken: list[str]) -> dict[str, ObserveSection]:
    """Columns named like states. Position in the table never counts."""
    headers = [name for name in [*table.series, *table.problems] if name not in taken]
    loose = [header for header in headers if header not in model.states]
    found = {
        state: ObserveSection(of=state)
        for state in model.states
        if state in headers or matches(state, loose)
    }
    if not found:
        example = f"{model.states[0]}={headers[0]}" if headers else "STATE=COLUMN"
        raise ValueError(
            f"No column ({', '.join(headers[:12])}) is named like a state "
            f"({', '.join(model.states[:12])}). Say what each column measures: "
            f"--observe {shlex.quote(example)}, or an [observe.COLUMN] section."
        )
    return found


def group_labels(table: Table, observe: Mapping[str, ObserveSection]) -> tuple[str, ...]:
    """The names of the series in the fit; empty if there is only one."""
    listed = [entry.columns for entry in observe.values() if entry.columns is not None]
    if not listed:
        labels = set() if table.groups is None else set(table.groups.tolist())
        return tuple(sorted(labels, key=lambda s: (re.sub(r"\d+", lambda m: m[0].zfill(12), s), s)))
    uneven = len(listed) < len(observe) or len(set(map(len, listed))) > 1 or not listed[0]
    if uneven or table.groups is not None or len(set(listed[0])) < len(listed[0]):
        raise ValueError(
            "With `columns`, every [observe] section must list one different column for each "
            "replicate, in the same order, and [data] must have no `group`."
        )
    return tuple(listed[0])


def build_observation(
    key: str, entry: ObserveSection, table: Table, labels: tuple[str, ...]
) -> Observation:
    if entry.of is not None and entry.incidence is not None:
        raise ValueError("Give either `of` or `incidence`, not both.")
    headers = [table.header(name) for name in entry.columns or [key]]
    values = np.concatenate([table.series[header] for header in headers])
    rows = np.concatenate([row_numbers(table, header) for header in headers])
    times = np.tile(table.times, len(headers))
    groups = np.repeat(np.arange(len(headers)), len(table.times))
    if table.groups is not None:
        groups = np.array([labels.index(label) for label in table.groups])
    # Sorting by value too makes the fit independent of the order of the rows.
    order = np.lexsort((values, times, groups))
    order = order[~np.isnan(values[order])]
    if not len(order):
        raise ValueError(f"The column {headers[0]!r} has no values.")
    values, rows = values[order], rows[order]
    whole = np.all((values >= 0) & (values == values.round()))
    noise = entry.noise or (
        "lognormal" if np.all(values > 0) else "negative_binomial" if whole else "normal"
    )
    observation = Observation(
        variable_name(key),
        Expression(entry.incidence or entry.of or key),
        entry.incidence is not None,
        noise,
        entry.residuals == "ar1",
        values,
        times[order],
        groups[order],
    )
    _require_possible(observation, rows, bool(whole))
    return observation


def _require_possible(observation: Observation, rows: np.ndarray, whole: bool) -> None:
    values, noise = observation.values, observation.noise

    def refuse(bad: np.ndarray, why: str) -> None:
        if bad.any():
            raise ValueError(f"Row {rows[bad][0]} has the value {values[bad][0]:g}, {why}")

    if noise == "lognormal":
        other = "negative_binomial" if whole else "normal"
        refuse(values <= 0, f'which lognormal noise cannot give. Use noise = "{other}".')
    if noise in COUNT_NOISES:
        other = "lognormal" if np.all(values > 0) else "normal"
        not_counts = (values < 0) | (values != values.round())
        refuse(not_counts, f'but {noise} noise needs counts. Use noise = "{other}".')
    if observation.ar1:
        if noise not in ("normal", "lognormal"):
            raise ValueError(f"AR(1) residuals need normal or lognormal noise, not {noise}.")
        refuse(observation.lags == 0, "at a repeated time. For AR(1) residuals, name a `group`.")
