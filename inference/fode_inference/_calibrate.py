"""Simulation-based calibration (Talts et al. 2018): fit data drawn from the prior, many times.

If the whole fit is right, the true value's rank among the posterior draws is uniform.
"""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from fode_jax import SolveError
from fode_jax._batches.cluster import run_tasks
from fode_jax._solvers.solution import padded
from fode_jax._support.output import require_writable, staged, write_frame
from fode_jax._support.precision import in_float64
from fode_jax._support.progress import progress_bar

from ._density.posterior import Posterior
from ._density.threads import Mapped
from ._evidence import arviz
from ._evidence.bayes_factor import free_orders
from ._fit import StudyLike, as_study
from ._sampling.coordinates import Coordinates
from ._sampling.nuts import Nuts, Target
from ._sampling.search import Search, common_mesh
from ._study.sections import Study
from ._study.setup import Setup

RANKED_DRAWS = 99
LOG_LIKELIHOOD = "log_likelihood"
CONTENTS = ("ranks.png", "ranks.pdf", "ranks.csv", "calibration.html", "calibration.csv")
_LEVEL = 0.01
_MOST_REDRAWS = 200


@dataclasses.dataclass(frozen=True)
class Calibration:
    """`ranks`, from 0 to 99, has a row for each replication; `table` tests each quantity's."""

    ranks: pd.DataFrame
    table: pd.DataFrame
    passed: bool
    verdicts: list[str]

    def save(self, folder: str | os.PathLike, *, force: bool = False) -> None:
        """Write the ranks, the tests, the rank plots and a page that shows them."""
        from ._reporting.pages import write_calibration

        with staged(Path(folder), CONTENTS, force) as stage:
            write_frame(stage / "ranks.csv", self.ranks)
            write_frame(stage / "calibration.csv", self.table)
            write_calibration(self, stage)


class _Replicator:
    """Everything is compiled once; the data, the mode and the mesh are arguments."""

    @in_float64
    def __init__(self, setup: Setup, source: Setup) -> None:
        self._posterior, self._source = Posterior(setup), Posterior(source, precise=True)
        self._search = Search(self._posterior)
        self._nuts: Nuts | None = None
        self._truth = Mapped(lambda z: self._source(z, self._source.precise())[1:3])

        def evaluate(z: Any, data: Any) -> Any:
            found = self._posterior(z, self._posterior.as_fitted(), data=data)
            return found.quantities | {
                LOG_LIKELIHOOD: sum(x.sum() for x in found.pointwise.values())
            }

        self._evaluate = Mapped(evaluate)

    def _draw_truth(self, rng: np.random.Generator) -> tuple[np.ndarray, dict, dict]:
        """Values where the model cannot be solved have no likelihood, so they are drawn again."""
        parameters, observations = self._source.parameters, self._source.setup.observations
        for _ in range(_MOST_REDRAWS):
            z = parameters.sample(rng, 1)
            quantities, fitted = self._truth(z)
            values = parameters.by_group(quantities)
            data = {o.name: o.simulate(fitted[o.name], values, rng)[0] for o in observations}
            positive = all(np.all(data[o.name] > 0) for o in observations if o.noise == "lognormal")
            if positive and all(np.isfinite(x).all() for x in data.values()):
                return z, quantities, data
        raise SolveError("The model cannot be solved at draws from its priors. Narrow them.")

    def _sample(self, rng: np.random.Generator, data: dict) -> np.ndarray:
        mode = self._search.find(rng, data)
        mesh, settings = common_mesh(mode), self._posterior.setup.study.sampler
        if mesh is not None:
            mesh = padded(mesh, 2 * self._posterior.controlled()["max_steps"], 1e-12)
        target = Target(
            Coordinates.at(mode, self._posterior), data, settings.target_accept or 0.9, mesh
        )
        self._nuts = self._nuts or Nuts(self._posterior, None, target)
        chains = self._nuts.run(self._nuts.start(mode, target, rng), target, lambda _: None)
        return self._nuts.draws(chains)[0]

    @in_float64
    def __call__(self, index: int) -> dict[str, Any] | None:
        """One replication; None if its data could not be fitted."""
        setup = self._posterior.setup
        rng = np.random.default_rng([setup.study.sampler.seed, 4, index])
        true_z, truth, data = self._draw_truth(rng)
        try:
            z = self._sample(rng, data)
        except SolveError:
            return None
        flat = z.reshape(-1, z.shape[-1])
        points = flat[np.linspace(0, len(flat) - 1, RANKED_DRAWS).astype(int)]
        same_sites = self._source.parameters.sites == self._posterior.parameters.sites
        points = np.r_[true_z if same_sites else points[:1], points]
        found = self._evaluate(points, {n: np.stack([x] * len(points)) for n, x in data.items()})
        truth = truth | ({LOG_LIKELIHOOD: found[LOG_LIKELIHOOD][:1]} if same_sites else {})
        row: dict[str, Any] = {"r_hat": max(arviz.rhat(x) for x in np.moveaxis(z, -1, 0))}
        for name in [n for n in (*setup.free, LOG_LIKELIHOOD) if n in truth]:
            # Of a quantity with a value for each group, the first stands for all.
            draws, true = found[name][1:].reshape(RANKED_DRAWS, -1)[:, 0], truth[name].flat[0]
            row[name] = {
                "rank": int(np.sum(draws < true)),
                "true": true,
                "mean": draws.mean(),
                "sd": draws.std(),
            }
        return row


def uniformity(ranks: np.ndarray) -> float:
    """The p-value of the largest gap in the ranks' ECDF (Säilynoja, Bürkner and Vehtari 2022)."""
    count, levels = len(ranks), np.arange(1, RANKED_DRAWS + 1) / (RANKED_DRAWS + 1)
    possible = np.arange(count + 1)[:, None]
    tails = np.minimum(
        stats.binom.cdf(possible, count, levels), stats.binom.sf(possible - 1, count, levels)
    )

    def extremeness(histograms: np.ndarray) -> np.ndarray:
        return tails[np.cumsum(histograms, axis=-1)[..., :-1], np.arange(RANKED_DRAWS)].min(axis=-1)

    even = np.full(RANKED_DRAWS + 1, 1 / (RANKED_DRAWS + 1))
    simulated = extremeness(np.random.default_rng(0).multinomial(count, even, 20_000))
    observed = extremeness(np.bincount(ranks, minlength=RANKED_DRAWS + 1))
    return float((1 + np.sum(simulated <= observed)) / (1 + len(simulated)))


def _judge(setup: Setup, outcomes: Iterable[dict[str, Any] | None]) -> Calibration:
    outcomes = list(outcomes)
    rows = [row for row in outcomes if row is not None]
    if len(rows) < len(outcomes) / 2:
        raise SolveError("Most simulated data sets could not be fitted. Narrow the priors.")
    rhats = np.array([row["r_hat"] for row in rows])
    by_name = {
        name: pd.DataFrame([row[name] for row in rows]) for name in rows[0] if name != "r_hat"
    }
    table = pd.DataFrame.from_dict(
        {
            name: {
                "p_value": uniformity(x["rank"].to_numpy()),
                "coverage_90": x["rank"].between(5, 94).mean(),
                "rmse": np.sqrt(np.mean((x["mean"] - x["true"]) ** 2)),
                "posterior_sd": x["sd"].median(),
                "prior_sd": x["true"].std(),
            }
            for name, x in by_name.items()
        },
        orient="index",
    ).rename_axis("quantity")
    failing = list(table.index[table["p_value"] < _LEVEL / len(table)])
    verdicts = [
        f"Calibration FAILED in {len(rows)} replications: the ranks of "
        f"{', '.join(failing)} are not "
        "uniform, so intervals from this study cannot be taken at face value."
        if failing
        else (
            f"Calibration passed: in {len(rows)} replications no quantity's ranks depart "
            "from uniform."
        )
    ]
    for name in set(free_orders(setup)) & set(table.index):
        error, spread = table.loc[name, ["rmse", "prior_sd"]]
        skill = (
            "can"
            if error < 0.4 * spread
            else "can only partly"
            if error < 0.8 * spread
            else "cannot"
        )
        verdicts.append(
            f"This design {skill} recover {name}: the typical error is {error:.3f}, against "
            f"{spread:.3f} from the prior alone."
        )
    if unmixed := int(np.sum(~(rhats < 1.05))):
        verdicts.append(f"{unmixed} fits had an R-hat over 1.05; they are counted all the same.")
    if lost := len(outcomes) - len(rows):
        verdicts.append(f"{lost} simulated data sets could not be fitted, and are left out.")
    ranks = pd.DataFrame({name: x["rank"] for name, x in by_name.items()}).rename_axis(
        "replication"
    )
    return Calibration(ranks, table, not failing, verdicts)


def calibrate(
    study: StudyLike,
    *,
    replications: int = 200,
    warmup: int = 300,
    draws: int = 300,
    simulate_from: StudyLike | None = None,
    scheduler: Any = None,
    out: str | os.PathLike | None = None,
    force: bool = False,
    progress: bool | None = None,
) -> Calibration:
    """Calibrate a study at its own times and priors, with two chains for each replication.

    `simulate_from` makes the data with another study of the same table, to see what a wrong
    model does. `scheduler` is a dask Client or its address.
    """
    if replications < 10 or draws < 50:
        raise ValueError("Calibration needs at least 10 replications and 50 draws.")
    settings = {"method": "nuts", "chains": 2, "warmup": warmup, "draws": draws}
    fitted: Study = as_study(study).updated(sampler=settings)
    setup = Setup(fitted)
    source = setup if simulate_from is None else Setup(as_study(simulate_from))
    designs = [{o.name: o.times.tolist() for o in s.observations} for s in (setup, source)]
    if designs[0] != designs[1]:
        raise ValueError("simulate_from must observe the same columns at the same times.")
    if out is not None:
        require_writable(Path(out), CONTENTS, force)
    outcomes = {}
    with progress_bar(progress) as update:
        update("Calibrating", 0)
        for index, row in run_tasks(_Replicator, (setup, source), range(replications), scheduler):
            outcomes[index] = row
            update("Calibrating", len(outcomes) / replications)
    calibration = _judge(setup, (outcomes[index] for index in range(replications)))
    if out is not None:
        calibration.save(out, force=force)
    return calibration
