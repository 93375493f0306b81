"""A finished fit."""

import functools
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fode_jax as fj
from fode_jax._support.names import require_known
from fode_jax._support.output import staged, write_frame
from fode_jax._support.precision import in_float64

from ._density.parameters import Parameters
from ._evidence import arviz, scores
from ._evidence.bayes_factor import BayesFactor, nests_ordinary
from ._evidence.diagnostics import Finding, summarise
from ._results import outlook, prediction, storage
from ._study.sections import Study
from ._study.setup import Setup
from ._study.system import load_table


class Result:
    """The draws of a fit, with its study and data. Made by `fit` or `load`."""

    def __init__(self, tree: xr.DataTree, setup: Setup) -> None:
        self._tree: Any = tree
        self._setup = setup
        self._record = json.loads(tree.attrs["fode"])
        self._kind = "prior" if self._record["method"] == "prior" else "posterior"

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return (
            f"Result({self.model.name}, {self.study.model.derivative}, "
            f"{self._record['method']}{state})"
        )

    @functools.cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: InferenceData under ArviZ 0.x, a DataTree under 1.x."""
        return arviz.as_idata(self._tree)

    @property
    def study(self) -> Study:
        """The study, with every default written out."""
        return self._setup.study

    @property
    def model(self) -> fj.Model:
        return self._setup.model

    @property
    def findings(self) -> list[Finding]:
        """Failures, warnings and notes, in that order."""
        found = [Finding(**entry) for entry in self._record["findings"]]
        return sorted(
            found, key=lambda finding: ("failure", "warning", "note").index(finding.level)
        )

    @property
    def converged(self) -> bool:
        """Whether the fit has no failure among its findings."""
        return all(finding.level != "failure" for finding in self.findings)

    @property
    def mode(self) -> dict[str, Any] | None:
        """The values at the highest point found, on the sampler's unconstrained scale."""
        return self._record["mode"]

    @property
    def solver_check(self) -> dict[str, Any] | None:
        """From precise solves of the draws: `pareto_k`, `shifts` in sds, `failed_solves`."""
        return self._record["solver_check"]

    @property
    def _time_label(self) -> str:
        start = self._record.get("start_date")
        return f"days since {start}" if start else self._setup.table.time_name

    @property
    def _draws(self) -> xr.Dataset:
        return self._tree[self._kind].to_dataset()

    @functools.cached_property
    def _z(self) -> np.ndarray:
        """The sampler's own vectors, [chain, draw, component]."""
        sites = self._tree[f"unconstrained_{self._kind}"]
        parts = [np.atleast_3d(sites[site.name].values) for site in Parameters(self._setup).sites]
        return np.concatenate(parts, axis=-1)

    @functools.cached_property
    def _summary(self) -> pd.DataFrame:
        return summarise(self._draws, self._record["method"] == "nuts")

    def _thinned(self, draws: int | None) -> xr.Dataset:
        if draws is not None and draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        sizes = self._draws.sizes
        stride = 1 if draws is None else max(sizes["chain"] * sizes["draw"] // draws, 1)
        return self._draws.isel(draw=slice(None, None, stride))

    def _require_chains(self, purpose: str) -> None:
        if self._record["method"] != "nuts":
            raise ValueError(
                f'{purpose} needs a fit by NUTS, not method = "{self._record["method"]}".'
            )

    def summary(self) -> pd.DataFrame:
        """Mean, sd and quantiles of each quantity, with ESS and R-hat for a fit by NUTS."""
        return self._summary.copy()

    @in_float64
    def predict(
        self,
        ts: Any,
        *,
        changes: Mapping[float, Mapping[str, Any]] | None = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Each state, and each column's `<column>_mean` and `<column>_predicted`, at `ts`.

        `changes` asks what if: `{1925: {"alpha": "alpha/2"}}` halves alpha after 1925. `draws`
        thins the posterior to about that many.
        """
        return prediction.predict(self._setup, self._thinned(draws), ts, changes or {}, seed)

    def plot(self) -> Any:
        """A matplotlib figure of the data with the fit's bands, as in the report."""
        from ._reporting.figures import fit_and_forecast

        return fit_and_forecast(self)

    def forecast(self, ts: Any, *, level: float = 0.9, **options: Any) -> pd.DataFrame:
        """Each column's median with credible and predictive bands. Keywords go to `predict`."""
        return prediction.bands(self._setup, self.predict(ts, **options), level)

    @in_float64
    def dynamics(self, *, draws: int = 200) -> outlook.Dynamics:
        """The posterior of R0, and of each equilibrium, its stability and its critical order."""
        return outlook.dynamics(self._setup, self._thinned(draws))

    def design(self, *, draws: int | None = None) -> fj.Design:
        """The draws of the model's inputs, for `fj.sweep` or `fj.global_sensitivity`."""
        setup, model = self._setup, self.model
        inputs = {*setup.operator.order_names, *model.parameters, *(f"{s}_0" for s in model.states)}
        columns = outlook.shared_columns(setup, self._thinned(draws))
        return fj.Design({name: values for name, values in columns.items() if name in inputs})

    def loo(self) -> scores.Loo:
        """Leave-one-out predictive accuracy, by Pareto-smoothed importance sampling."""
        self._require_chains("PSIS-LOO")
        correlated = any(o.ar1 for o in self._setup.observations)
        return scores.loo(self._tree["log_likelihood"].to_dataset(), correlated)

    @in_float64
    def marginal_likelihood(self) -> scores.Estimate:
        """The log marginal likelihood by bridge sampling, with its Monte Carlo error."""
        self._require_chains("The marginal likelihood")
        return self._marginal_likelihood

    @functools.cached_property
    def _marginal_likelihood(self) -> scores.Estimate:
        return scores.marginal_likelihood(self._setup, self._z)

    @in_float64
    def holdout_score(self, share: float = 0.2) -> scores.Estimate:
        """Fit again without the last `share` of the times, and score the forecast of those."""
        self._require_chains("A held-out score")
        return scores.holdout_score(self._setup, share)

    def bayes_factor(self, method: str = "auto") -> BayesFactor:
        """The odds for q = 1, by "savage_dickey" or by "bridge", which also fits that model.

        "auto" takes the first unless q = 1 lies too far from the posterior for it.
        """
        require_known("method", [method], ["auto", "savage_dickey", "bridge"])
        self._require_chains("A Bayes factor")
        if not nests_ordinary(self._setup):
            raise ValueError(
                "This needs a fitted order, and a derivative that is ordinary at q = 1. "
                "Use fi.compare for any other pair of models."
            )
        direct = BayesFactor(**self._record["bayes_factor"])
        if method == "savage_dickey" or (method == "auto" and not direct.rough):
            return direct
        from ._compare import bridge_factor, under_derivative

        return bridge_factor(self, under_derivative(self, "ordinary"))

    def save(
        self,
        folder: str | os.PathLike,
        *,
        force: bool = False,
        dynamics: outlook.Dynamics | None = None,
    ) -> None:
        """Write the result folder. An earlier result is replaced only with `force`.

        `dynamics=result.dynamics()` adds that section to the report.
        """
        from ._reporting.pages import write_report

        with staged(Path(folder), storage.CONTENTS, force) as stage:
            (stage / storage.DATA).write_text(self._setup.table._as_csv(), encoding="utf-8")
            (stage / storage.STUDY).write_text(storage.portable_study(self.study), encoding="utf-8")
            write_frame(stage / storage.SUMMARY, self._summary)
            write_report(self, stage, dynamics)
            self._tree.attrs["study"] = storage.portable_study(self.study)
            self._tree.attrs["data_sha256"] = storage.digest(self._setup.table)
            self._tree.to_netcdf(stage / storage.POSTERIOR, engine="h5netcdf")


def load(folder: str | os.PathLike, *, model: fj.Model | None = None) -> Result:
    """Open a result folder. Give `model` only if the fit was of a Python function."""
    tree = storage.read_tree(folder)
    # The study file beside it is the user's to edit, so the fit keeps its own copy.
    study = Study._from_sections(tomllib.loads(tree.attrs["study"]), Path(folder))
    if model is not None:
        study = study.updated(model={"name": None, "equations": None, "python": model})
    table = load_table(study.data)
    if storage.digest(table) != tree.attrs["data_sha256"]:
        raise ValueError(
            f"The {storage.DATA} in {folder} was changed after the fit. Restore it, or fit again "
            "into another folder."
        )
    setup = Setup(study, table)
    setup.defaulted = json.loads(tree.attrs["fode"])["default_priors"]
    return Result(tree, setup)
