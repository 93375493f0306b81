"""Compare models of the same data."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from fode_jax._support.folders import Contents, require_writable, staged
from fode_jax._support.names import derivative_named
from fode_jax._support.output import write_frame

from ._evidence.bayes_factor import BayesFactor
from ._fit import fit_setup
from ._reporting.pages import write_comparison
from ._result import Result, load, record_of
from ._results import storage
from ._results.comparison import Ranking, Scored, rank, require_same_data
from ._study.model.process_noise import FILTERED_DERIVATIVES
from ._study.preparation.prepare import prepare
from ._study.schema.sections import Study, StudyLike, as_study
from ._study.variants import last_kept_time, under_derivative

DEFAULT_DERIVATIVES = ("ordinary", "caputo", "conformable")
CONTENTS = Contents(("comparison.html", "comparison.csv"))


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`table` has a row for each model; `bayes_factors` has both routes to the odds for q = 1."""

    table: pd.DataFrame
    verdicts: list[str]
    warnings: list[str]
    bayes_factors: dict[str, list[BayesFactor]]
    results: dict[str, Result] = dataclasses.field(repr=False)

    def save(self, folder: str | os.PathLike, *, force: bool = False) -> None:
        """Write comparison.csv and comparison.html.

        Args:
            folder: Where to write it.
            force: Replace an earlier result in the folder.

        Raises:
            FileExistsError: If the folder holds other files, or an earlier result and `force` is
                not set.
        """
        require_writable(Path(folder), CONTENTS, force)
        with staged(Path(folder), CONTENTS, force) as stage:
            ranking = Ranking(self.table, self.verdicts, self.warnings, self.bayes_factors)
            write_comparison(stage / "comparison.html", ranking)
            write_frame(stage / "comparison.csv", self.table)


def _fit_each(
    study: Study, derivatives: Sequence[str] | None, out: Path | None, force: bool, holdout: float
) -> dict[str, Result]:
    usual = FILTERED_DERIVATIVES if study.model.process_noise else DEFAULT_DERIVATIVES
    names = dict.fromkeys(map(derivative_named, derivatives or [*usual, study.model.derivative]))
    setups = {name: prepare(under_derivative(study, name)) for name in names}
    if len(setups) < 2 or study.sampler.method != "nuts":
        raise ValueError("A comparison needs at least two derivatives, fitted by NUTS.")
    for name, setup in setups.items():
        if holdout:
            last_kept_time(setup, holdout)
        if out is not None:
            require_writable(out / name, storage.CONTENTS, force)
    return {
        name: fit_setup(setup, out and out / name, force, with_ordinary="ordinary" not in names)
        for name, setup in setups.items()
    }


def _labelled(
    given: Sequence[Result | str | os.PathLike] | Mapping[str, Result],
) -> dict[str, Result]:
    results: dict[str, Result] = {}
    for label, item in given.items() if isinstance(given, Mapping) else (("", x) for x in given):
        if isinstance(item, Result):
            result, label = item, label or item.study.model.derivative
        else:
            result, label = load(item), label or Path(item).resolve().name
        results[f"{label} ({len(results) + 1})" if label in results else label] = result
    if len(results) < 2:
        raise ValueError("A comparison needs at least two results.")
    return results


def _score(result: Result, holdout: float) -> Scored:
    loo, marginal = result.loo(), result.marginal_likelihood()
    forecast = result.holdout_score(holdout) if holdout else None
    return Scored(record_of(result), loo, marginal, forecast)


def compare(
    models: StudyLike | Sequence[Result | str | os.PathLike] | Mapping[str, Result],
    *,
    derivatives: Sequence[str] | None = None,
    holdout: float = 0.2,
    out: str | os.PathLike | None = None,
    force: bool = False,
) -> Comparison:
    """Compare one study under several derivatives, or several results of the same data.

    Args:
        models: A study, or several results or their folders. A dict gives their names.
        derivatives: Those to fit a study under.
        holdout: The share of the last times that each model is refitted without and must forecast.
            0 skips that.
        out: A folder for the comparison and any new fits.
        force: Replace an earlier result in the folder.

    Returns:
        The models in order, with their scores and Bayes factors.

    Raises:
        ValueError: If a study has a mistake, or the results are of different data.
    """
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be a share from 0 to 1, such as 0.2, not {holdout!r}.")
    folder = None if out is None else Path(out)
    if folder is not None:
        require_writable(folder, CONTENTS, force)
    if isinstance(models, StudyLike):
        results = _fit_each(as_study(models), derivatives, folder, force, holdout)
    elif derivatives:
        raise ValueError(
            "`derivatives` goes with one study, not with results that are already fitted."
        )
    else:
        results = _labelled(models)
    require_same_data({name: record_of(result) for name, result in results.items()})
    scored = {name: _score(result, holdout) for name, result in results.items()}
    comparison = Comparison(*rank(scored, holdout), results)
    if folder is not None:
        comparison.save(folder, force=force)
    return comparison
