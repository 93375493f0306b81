"""The log density of a model with process noise, which a Kalman filter integrates out."""

import functools
import math

import numpy as np
from jaxtyping import Float

from fode_jax._programs.programs import Batch
from fode_jax._programs.threads import in_chunks

from ..._study.model.process_noise import sd_name
from ..._study.observations.observation import Observation
from ..._study.remarks import Remark
from ..._study.setup import Setup
from ..likelihood import LEAST_MEAN
from ..posterior import Evaluations, Posterior
from ..protocol import Points, Predictions, Rows, Solves, evenly_spaced
from ..solver import figure_times
from . import kalman, updates
from .layout import BATCH, FilterLayout, Values, in_batch
from .paths import FilteredPaths
from .timetable import as_filtered
from .updates import UncertainRow

# Each level halves the steps. Level 0 is for this tolerance, and each further for a tenth of it.
_DEFAULT_RTOL, _FINEST_LEVEL = 1e-4, 6
# Two levels make the kernel ten times as exact.
_LEVELS_FINER = 2
# The priors' draws may be far faster than any that the data would allow.
PRIOR_LEVEL = 3
_SHOWN_PATHS, _CHECKED_DRAWS, _FORECAST_PATHS = 512, 192, 8000
# Strong noise lets the filter follow the data from poor rates, so that few modes are false.
_FIRST_NOISE = 0.3
# Up to this sd of a log state, the filter agrees with a particle filter: docs/statistics.md.
_WIDEST_LOG_SPREAD = 0.5


def first_level(setup: Setup) -> int:
    """The level that the study's tolerance asks for."""
    tightening = round(math.log10(_DEFAULT_RTOL / setup.study.solver.rtol))
    return int(np.clip(tightening, 0, _FINEST_LEVEL))


class FilterDensity:
    """A `LogDensity` by the filter, with no gradients. Each `level` halves its steps."""

    def __init__(self, posterior: Posterior, level: int = 0) -> None:
        self.posterior, self._level = posterior, level
        self.level: int | None = level
        self._layout = FilterLayout(posterior, level)
        self._program = self._layout.program(kalman.predict, self._layout.equations[0])
        observations = posterior.setup.observations
        self._counted = np.concatenate([o.times <= posterior.window.until for o in observations])
        self._ends = np.cumsum([len(o.values) for o in observations])[:-1]

    def _by_column(self, rows: Float[np.ndarray, "*batch row"]) -> dict[str, np.ndarray]:
        names = [o.name for o in self.posterior.setup.observations]
        return dict(zip(names, np.split(rows, self._ends, axis=-1), strict=True))

    def _moments(self, values: Values, points: np.ndarray) -> Float[np.ndarray, "point 2 row"]:
        layout, batch = self._layout, in_batch(values, points)
        found = np.zeros((len(points), 2, len(self._counted)))
        for group, (series, own) in enumerate(zip(layout.series, layout.plans, strict=True)):
            members = Batch(layout.members(batch, group))
            moments = np.asarray(self._program(layout.equations[group], series, members))
            found[..., own.places] = moments[:, : len(own.places), : len(points)].transpose(2, 0, 1)
        return found

    @np.errstate(all="ignore")
    def _scored(self, z: Points, values: Values, moments: np.ndarray) -> Predictions:
        """The observations, given the centre and the variance of each one's mean."""
        centres, variances = (self._by_column(moments[:, i]) for i in range(2))
        parts = []
        for o in self.posterior.setup.observations:
            own = _reading(o, values, centres[o.name], variances[o.name])
            parts.append((updates.log_density(o.noise, own), updates.total_variance(o.noise, own)))
        pointwise, totals = map(np.hstack, zip(*parts, strict=True))
        pointwise = np.where(self._counted, pointwise, 0)
        total = self.posterior.log_prior(z) + pointwise.sum(axis=1)
        log_density = np.where(np.isfinite(total), total, -np.inf)
        totals = np.where(self._counted, totals, np.inf)
        return Predictions(log_density, pointwise, moments[:, 0], totals)

    def predictions(self, z: Points) -> Predictions:
        """Of each row, given those before it in time."""
        values = self.posterior.values(z)
        moments = in_chunks(functools.partial(self._moments, values), np.arange(len(z)), BATCH)
        return self._scored(z, values, moments)

    def log_density(self, z: Points) -> Float[np.ndarray, " point"]:
        return self.predictions(z).log_density

    @functools.cached_property
    def _precise(self) -> "FilterDensity":
        return FilterDensity(self.posterior, self._level + _LEVELS_FINER)

    def precise_log_density(self, z: Points) -> Float[np.ndarray, " point"]:
        return self._precise.log_density(z)

    def finer(self) -> "FilterDensity | None":
        is_finest = self._level >= _FINEST_LEVEL
        return None if is_finest else FilterDensity(self.posterior, self._level + 1)

    def tighter_rtol(self) -> float | None:
        """It goes by the level in use, which the search may have raised beyond the study's."""
        level = min(self._level + _LEVELS_FINER, _FINEST_LEVEL)
        return float(f"{_DEFAULT_RTOL / 10**level:.3g}") if level > self._level else None

    def of_ordinary_model(self) -> "FilterDensity":
        return FilterDensity(self.posterior.at_order_one(), self._level)

    def first_guesses(self) -> dict[str, float]:
        return dict.fromkeys(map(sd_name, self.posterior.setup.process_noise), _FIRST_NOISE)

    @functools.cached_property
    def _paths(self) -> FilteredPaths:
        return FilteredPaths(self.posterior, self._level, figure_times(self.posterior.setup)[-1])

    @functools.cached_property
    def _prior_paths(self) -> FilteredPaths:
        end = figure_times(self.posterior.setup)[-1]
        return FilteredPaths(self.posterior, PRIOR_LEVEL, end, fitted=False)

    def doubts(self, z: Points) -> list[Remark]:
        log_spreads = self._paths.hindsight(z).log_spreads
        return _too_noisy(self.posterior.setup, self.posterior.values(z), log_spreads)

    def simulate_means(self, z: Points, rng: np.random.Generator) -> dict[str, Rows]:
        return self._prior_paths.at_rows(z, rng)

    @np.errstate(all="ignore")
    def forecast_terms(self, z: Points, rng: np.random.Generator) -> dict[str, Rows]:
        z = z[np.linspace(0, len(z) - 1, _FORECAST_PATHS).astype(int)]
        means, values, terms = self._paths.at_rows(z, rng), self.posterior.values(z), {}
        for o in self.posterior.setup.observations:
            mean = np.maximum(means[o.name], LEAST_MEAN) if o.is_count else means[o.name]
            centre = np.log(mean) if updates.is_logged(o.noise) else mean
            terms[o.name] = updates.log_density(o.noise, _reading(o, values, centre, 0 * centre))
        return terms

    def forecast_means(self, z: Points, rng: np.random.Generator, until: float) -> dict[str, Rows]:
        return self._paths.at_rows(z, rng)

    def prepare_checks(self) -> None:
        if self.posterior.setup.sampler.method == "nuts":
            _ = self._paths.follow, self._precise

    @np.errstate(all="ignore")
    def solve_draws(
        self, z: Points, rng: np.random.Generator, own: Evaluations | None = None
    ) -> Solves:
        """`fitted` is one step ahead, and `pointwise` is given all the other observations."""
        posterior, setup = self.posterior, self.posterior.setup
        values, times = posterior.values(z), figure_times(setup)
        checked, doubts = np.zeros(0, int), []
        if setup.sampler.method == "prior":
            paths, means = self._prior_paths, self.simulate_means(z, rng)
            own = Evaluations(np.zeros(0), means, {})
        else:
            paths = self._paths
            if setup.sampler.method == "nuts":
                checked = evenly_spaced(len(z), _CHECKED_DRAWS)
            own, means, log_spreads = self._smoothed(z, values, rng)
            doubts = _too_noisy(setup, values, log_spreads)
        shown = evenly_spaced(len(z), _SHOWN_PATHS)
        return Solves(
            posterior.quantities(z),
            own,
            {o.name: o.simulate(means[o.name], values, rng) for o in setup.observations},
            {name: np.nanmedian(x, axis=0) for name, x in own.fitted.items()},
            checked,
            self.precise_log_density(z[checked]) if len(checked) else np.zeros(0),
            times,
            shown,
            paths.at(z[shown], times, rng),
            doubts,
        )

    def _smoothed(
        self, z: Points, values: Values, rng: np.random.Generator
    ) -> tuple[Evaluations, dict[str, Rows], np.ndarray]:
        """Also a draw of each row's mean one step ahead, and the filter's sd of each log state."""
        # A rejected proposal repeats a draw.
        distinct, places = np.unique(z, axis=0, return_inverse=True)
        ahead, left_out, log_spreads = (x[places.ravel()] for x in self._paths.hindsight(distinct))
        drawn = ahead[:, 0] + np.sqrt(ahead[:, 1]) * rng.standard_normal(ahead[:, 0].shape)
        fitted, means = self._by_column(ahead[:, 0]), self._by_column(drawn)
        for o in self.posterior.setup.observations:
            if updates.is_logged(o.noise):
                fitted[o.name], means[o.name] = np.exp(fitted[o.name]), np.exp(means[o.name])
        pointwise = self._by_column(self._scored(z, values, left_out).pointwise)
        own = Evaluations(self._scored(z, values, ahead).log_density, fitted, pointwise)
        return own, means, log_spreads


def _reading(o: Observation, values: Values, centre: Rows, variance: Rows) -> UncertainRow:
    own = {prefix: values[name][..., o.groups] for prefix, name in o.parameters.items()}
    observed, known = as_filtered(o)
    spread = own.get("sigma", 0.0) ** 2 + 1 / own.get("phi", np.inf) + known
    return UncertainRow(observed, centre, variance, spread)


def _too_noisy(
    setup: Setup, values: Values, log_spreads: Float[np.ndarray, "draw group state"]
) -> list[Remark]:
    too_wide = []
    for state in setup.process_noise:
        before = np.median(log_spreads[..., setup.model.states.index(state)])
        if (spread := np.hypot(before, np.median(values[sd_name(state)]))) > _WIDEST_LOG_SPREAD:
            too_wide.append(f"{state} (sd {spread:.2f})")
    text = (
        f"The shocks are too large for the filter to be sure of: one step ahead, the log of "
        f"{' and of '.join(too_wide[:3])} is more uncertain than {_WIDEST_LOG_SPREAD}. "
        "The estimates may be biased. Observe more often, improve the equations, "
        "or list only the observed states under `process_noise`."
    )
    return [Remark("warning", "large_shocks", text)] if too_wide else []
