"""Everything that is kept of a fit, as plain data."""

import dataclasses
import functools
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from .._density.sites import Sites
from .._evidence.bayes_factor import BayesFactor
from .._evidence.findings import LEVELS, Finding
from .._evidence.reweighting import SolverCheck
from .._evidence.summary import Scalars, scalars, summarise
from .._study.setup import Setup


@dataclasses.dataclass(frozen=True)
class Facts:
    """The part of a record that is not arrays. The fields are the keys of its stored JSON."""

    method: Literal["nuts", "map", "prior"]
    findings: list[Finding]
    solver_check: SolverCheck | None
    bayes_factor: BayesFactor | None  # by the Savage-Dickey ratio
    mode: dict[str, float | list[float]] | None
    default_priors: list[str]
    table_notes: list[str]
    start_date: str | None
    versions: dict[str, str]


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    setup: Setup
    facts: Facts
    tree: xr.DataTree  # in ArviZ's schema
    known_summary: pd.DataFrame | None = None  # it is not stored, and takes a while

    @property
    def kind(self) -> str:
        return "prior" if self.facts.method == "prior" else "posterior"

    @property
    def findings(self) -> list[Finding]:
        return sorted(self.facts.findings, key=lambda finding: LEVELS.index(finding.level))

    @property
    def converged(self) -> bool:
        return all(finding.level != "failure" for finding in self.facts.findings)

    @property
    def time_label(self) -> str:
        start = self.facts.start_date
        return f"days since {start}" if start else self.setup.table.time_name

    def _group(self, name: str) -> xr.Dataset:
        return self.tree.children[name].to_dataset()

    @functools.cached_property
    def quantities(self) -> dict[str, Float[np.ndarray, "chain draw *group"]]:
        return {str(name): x.values for name, x in self._group(self.kind).data_vars.items()}

    @property
    def numbers(self) -> Scalars:
        return scalars(self.quantities, self.setup.groups)

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        if self.known_summary is not None:
            return self.known_summary
        return summarise(self.numbers, from_chains=self.facts.method == "nuts")

    @functools.cached_property
    def z(self) -> Float[np.ndarray, "chain draw size"]:
        """The sampler's own vectors."""
        sites = self._group(f"unconstrained_{self.kind}")
        parts = [np.atleast_3d(sites[site.name].values) for site in Sites(self.setup)]
        return np.concatenate(parts, axis=-1)

    def thinning(self, draws: int | None) -> slice:
        """The draws of each chain that add up to about this many."""
        if draws is None:
            return slice(None)
        if draws < 1:
            raise ValueError(f"draws must be at least 1, not {draws}.")
        chains, length, _ = self.z.shape
        return slice(None, None, max(chains * length // draws, 1))

    def thinned(self, draws: int | None) -> xr.Dataset:
        return self._group(self.kind).isel(draw=self.thinning(draws))

    @property
    def log_likelihood(self) -> Float[np.ndarray, "chain draw observation"]:
        """With the columns in the order of their names."""
        columns = self._group("log_likelihood")
        return np.concatenate([columns[name].values for name in sorted(map(str, columns))], axis=-1)

    @property
    def diverging(self) -> Bool[np.ndarray, "chain draw"]:
        return self._group("sample_stats")["diverging"].values

    @property
    def band_times(self) -> Float[np.ndarray, " time"]:
        return self._group("fitted")["time"].values

    def band(
        self, column: str, kind: Literal["mean", "predicted"]
    ) -> Float[np.ndarray, "level group time"]:
        return self._group("fitted")[f"{column}_{kind}"].values

    def median_fit(self, column: str) -> Float[np.ndarray, " row"]:
        return self._group("fitted")[f"{column}_median"].values
