"""Turn draws into a result: name them, solve at each, and check them."""

import dataclasses
import importlib.metadata
import json
import platform
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._density.posterior import Options, Posterior
from .._density.threads import Mapped
from .._evidence import diagnostics
from .._evidence.bayes_factor import nests_ordinary, savage_dickey
from .._evidence.diagnostics import Finding
from .._sampling.sampler import Draws
from .._sampling.search import Mode
from .._study.setup import Setup
from .._tables.cells import as_text
from .prediction import BAND_LEVELS, replicate_at
from .storage import FORMAT_VERSION

_CHECKED_DRAWS = 600
_LIBRARIES = ("fode-jax", "jax", "numpyro", "arviz", "optax", "numpy", "scipy")


def figure_times(setup: Setup) -> np.ndarray:
    """Across the data and a quarter as far again, where no covariate ends with the data."""
    counts = any(o.is_incidence for o in setup.observations)
    end = setup.times[-1] + (0 if setup.model.covariates else setup.span / 4)
    start = min(setup.origin + counts * setup.spacing, setup.times[0])
    return np.linspace(start, end, int(np.clip(3 * len(setup.times), 120, 1200)))


def own_solves(posterior: Posterior, options: Options) -> Mapped:
    """(z, whether to set q to 1) -> the evaluation without its trajectories."""
    return Mapped(
        lambda z, ordinary: posterior(z, options, ordinary=ordinary)._replace(simulated=None)
    )


def figure_solves(setup: Setup, options: Options | None = None) -> Mapped:
    """z -> the log density and the means at the figure's times; by default, solved precisely."""
    posterior = Posterior(setup, figure_times(setup), precise=True)

    def solve(z: Any) -> Any:
        found = posterior(z, options or posterior.precise())
        means = {name: mean[:, len(setup.times) :] for name, mean in found.simulated.means.items()}
        return found.log_density, means

    return Mapped(solve)


class Assessment:
    def __init__(
        self, posterior: Posterior, draws: Draws, mode: Mode | None, own: Mapped, precise: Mapped
    ) -> None:
        self._posterior, self._setup = posterior, posterior.setup
        self._draws, self._mode, self._own = draws, mode, own
        self._method = self._setup.study.sampler.method
        self._z = draws.z.reshape(-1, draws.z.shape[-1])
        self._found = own(self._z, np.zeros(len(self._z), bool))
        self._rng = np.random.default_rng([self._setup.study.sampler.seed, 2])
        self._checked = np.linspace(0, len(self._z) - 1, min(_CHECKED_DRAWS, len(self._z))).astype(
            int
        )
        self._precise_density, self._curves = precise(self._z[self._checked])
        if self._setup.scheme:
            _, self._curves = figure_solves(self._setup, posterior.controlled())(
                self._z[self._checked]
            )
        self.named = self._dataset(self._found.quantities)
        for name, variable in self.named.data_vars.items():
            variable.attrs |= {"auxiliary": 1} if str(name).startswith("log_rho_") else {}
        self.summary = diagnostics.summarise(self.named, self._method == "nuts")
        self._flat = {name: x.ravel() for name, x in diagnostics.scalars(self.named).items()}
        self.solver_check: dict[str, Any] | None = None
        if self._method == "nuts":
            self.solver_check = diagnostics.reweighting(
                self._precise_density - self._found.log_density[self._checked],
                {name: x[self._checked] for name, x in self._flat.items()},
            ) | {"failed_solves": int(draws.statistics["failed_solves"].sum())}
        self.findings = list(self._findings())

    def _dataset(self, arrays: Mapping[str, np.ndarray], by_row: bool = False) -> xr.Dataset:
        """Arrays with one row for each draw, in ArviZ's layout."""
        shape = self._draws.z.shape[:2]
        coords: dict[str, Any] = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
        variables = {}
        known = [*self._setup.free, *arrays]
        for name in sorted(arrays, key=known.index):
            values = arrays[name].reshape(shape + arrays[name].shape[1:])
            last = f"{name}_row" if by_row else "group"
            variables[name] = (("chain", "draw", last)[: values.ndim], values)
            if values.ndim == 3 and not by_row:
                coords["group"] = np.array(self._setup.groups, dtype=object)
        return xr.Dataset(variables, coords | (self._row_coords() if by_row else {}))

    def _row_coords(self) -> dict[str, Any]:
        coords: dict[str, Any] = {}
        for o in self._setup.observations:
            row = f"{o.name}_row"
            stem = "_".join(o.name.split())  # netCDF lists coordinates with spaces between
            coords |= {row: np.arange(len(o.times)), f"{stem}_time": (row, o.times)}
            if self._setup.groups:
                coords[f"{stem}_group"] = (
                    row,
                    np.array(self._setup.groups, dtype=object)[o.groups],
                )
        return coords

    def _findings(self) -> Iterator[Finding]:
        setup = self._setup
        if self._mode is None:
            unsolved = np.mean(
                np.any([np.isnan(x).any(axis=1) for x in self._found.fitted.values()], axis=0)
            )
            if unsolved:
                yield Finding(
                    "warning",
                    "unsolved",
                    f"{unsolved:.1%} of the prior's draws could not be solved.",
                )
            return
        if self.solver_check is not None:
            yield from diagnostics.convergence(self.summary, self._draws.statistics)
            yield from diagnostics.solver_error(self.solver_check, setup)
        else:
            log_weights = self._found.log_density - self._draws.statistics["lp"].ravel()
            if (k := diagnostics.reweighting(log_weights, self._flat)["pareto_k"]) > 0.7:
                text = (
                    f"The posterior is far from normal (Pareto k {k:.2f}), so these "
                    "intervals may be far off."
                )
                yield Finding(
                    "warning", "laplace", f"{text} Sample it with NUTS before reporting them."
                )
        for rival in self._mode.rivals:
            yield self._rival(self._mode.best, rival)
        yield from diagnostics.against_priors(setup, self._posterior.parameters, self._z)
        yield from diagnostics.unnamed_replicates(setup)
        yield from diagnostics.correlated_residuals(setup, self._median_fit())
        if reason := setup.unit_warning():
            yield Finding("note", "units", reason)
        if self._draws.resumed:
            yield Finding(
                "note", "resumed", f"Resumed from a checkpoint of {self._draws.resumed} iterations."
            )

    def _rival(self, best: Any, rival: Any) -> Finding:
        names = [name for name in self._flat if name in rival.quantities]
        gaps = {
            n: abs(rival.quantities[n] - best.quantities[n]) / (self._flat[n].std() or 1)
            for n in names
        }
        changed = sorted(names, key=lambda name: -gaps[name])[:3]
        shown = dict.fromkeys([name for name in names if name == "q"] + changed)
        where = ", ".join(f"{name} = {rival.quantities[name]:.3g}" for name in shown)
        return Finding(
            "warning",
            "rival_mode",
            f"A rival mode fits almost as well ({rival.energy - best.energy:.1f} lower in log "
            f"density), at {where}. The chains began at the higher one, and the intervals may "
            "leave the rival out. Priors that rule one out would settle it.",
        )

    def _median_fit(self) -> dict[str, np.ndarray]:
        return {
            name: np.nanmedian(x[self._checked], axis=0) for name, x in self._found.fitted.items()
        }

    def _bands(self, values: Mapping[str, np.ndarray]) -> xr.Dataset:
        setup, times = self._setup, figure_times(self._setup)
        values = {name: x[self._checked] if x.ndim > 1 else x for name, x in values.items()}
        variables: dict[str, Any] = {}
        medians = self._median_fit()
        for o in setup.observations:
            mean = self._curves[o.name]
            for kind, draws in (
                ("mean", mean),
                ("predicted", replicate_at(o, times, mean, values, self._rng)),
            ):
                quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
                variables[f"{o.name}_{kind}"] = (
                    ("level", "series", "time"),
                    quantile(draws, BAND_LEVELS, axis=0),
                )
            variables[f"{o.name}_median"] = (f"{o.name}_row", medians[o.name])
        return xr.Dataset(variables, {"level": list(BAND_LEVELS), "time": times})

    def _bayes_factor(self) -> dict[str, Any] | None:
        if self._method != "nuts" or not nests_ordinary(self._setup):
            return None
        found = savage_dickey(
            self._setup,
            self._draws.z,
            self._found.quantities,
            self._found.log_density,
            lambda z: self._own(z, np.ones(len(z), bool)).log_density,
        )
        return dataclasses.asdict(found)

    def tree(self) -> xr.DataTree:
        setup, parameters, found = self._setup, self._posterior.parameters, self._found
        values = parameters.by_group(found.quantities)
        replicated = {
            o.name: o.simulate(found.fitted[o.name], values, self._rng) for o in setup.observations
        }
        observed = {o.name: (f"{o.name}_row", o.values) for o in setup.observations}
        kind = "prior" if self._mode is None else "posterior"
        groups = {
            kind: self.named,
            f"unconstrained_{kind}": self._dataset(parameters.split(self._z)),
            f"{kind}_predictive": self._dataset(replicated, by_row=True),
            "observed_data": xr.Dataset(observed, self._row_coords()),
            "fitted": self._bands(values),
        }
        if self._mode is not None:
            groups["log_likelihood"] = self._dataset(found.pointwise, by_row=True)
        if self._method == "nuts":
            groups["sample_stats"] = self._dataset(
                {n: x.ravel() for n, x in self._draws.statistics.items()}
            )
        record = {
            "method": self._method,
            "findings": [dataclasses.asdict(finding) for finding in self.findings],
            "solver_check": self.solver_check,
            "bayes_factor": self._bayes_factor(),
            "mode": self._mode
            and {n: np.asarray(x).tolist() for n, x in self._mode.best.quantities.items()},
            "default_priors": setup.defaulted,
            "table_notes": setup.table.notes,
            "start_date": setup.table.start and as_text(setup.table.start),
            "versions": {name: importlib.metadata.version(name) for name in _LIBRARIES}
            | {"python": platform.python_version()},
        }
        root = xr.Dataset(attrs={"format_version": FORMAT_VERSION, "fode": json.dumps(record)})
        groups[kind].attrs["format_version"] = FORMAT_VERSION
        return xr.DataTree.from_dict({"/": root, **groups})
