"""Compare models of the same data."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fode_jax._support.output import require_writable, staged, write_frame

from ._evidence.bayes_factor import BayesFactor, nests_ordinary, other_priors
from ._evidence.scores import Estimate, standard_error
from ._fit import StudyLike, as_study, fit_setup
from ._result import Result, load
from ._results import storage
from ._study.sections import Study
from ._study.setup import Setup

DEFAULT_DERIVATIVES = ("ordinary", "caputo", "conformable")
CONTENTS = ("comparison.html", "comparison.csv")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`table` has a row for each model; `bayes_factors` has both routes to the odds for q = 1."""

    table: pd.DataFrame
    verdicts: list[str]
    warnings: list[str]
    bayes_factors: dict[str, list[BayesFactor]]
    results: dict[str, Result] = dataclasses.field(repr=False)

    def save(self, folder: str | os.PathLike, *, force: bool = False) -> None:
        """Write comparison.csv and comparison.html."""
        from ._reporting.pages import write_comparison

        with staged(Path(folder), CONTENTS, force) as stage:
            write_comparison(self, stage / CONTENTS[0])
            write_frame(stage / CONTENTS[1], self.table)


def variant(study: Study, derivative: str) -> Study:
    """The study under another derivative, without the keys that only its own can take."""
    own = derivative == study.model.derivative
    dropped = {} if own else {"kernel": None, "normalization": None}
    solver = {} if own else {"method": "collocation", "step": None}
    changed = study.updated(model={"derivative": derivative, **dropped}, solver=solver)
    if own:
        return changed
    # Priors of the orders and of a kernel's parameters have no meaning without them.
    setup = Setup(study)
    orders = setup.operator.order_names if derivative == "ordinary" else []
    unused = {*orders, *(f"{name}_sd" for name in orders), *setup.operator.parameters}
    unused -= set(setup.model.parameters)
    priors = {name: prior for name, prior in study.priors.items() if name not in unused}
    changed = changed.updated(model={"vary": [n for n in study.model.vary if n not in unused]})
    return changed.model_copy(update={"priors": priors})


def under_derivative(result: Result, derivative: str) -> Result:
    return fit_setup(Setup(variant(result.study, derivative), result._setup.table))


def bridge_factor(fractional: Result, ordinary: Result) -> BayesFactor:
    null, full = ordinary.marginal_likelihood(), fractional.marginal_likelihood()
    log_value = null.value - full.value
    draws = {"q": fractional._draws["q"].values.ravel()} if "q" in fractional._draws else {}
    return BayesFactor(
        log_value,
        float(np.hypot(null.error, full.error)),
        "bridge",
        fractional.study.model.derivative,
        bool(null.warnings or full.warnings or not ordinary.converged),
        other_priors(fractional._setup, draws, log_value),
    )


def _data_key(result: Result) -> list[tuple]:
    """Each column's observations, whatever it is called, with whether they are taken as counts."""
    return [(o.times.tobytes(), o.values.tobytes(), o.is_count) for o in result._setup.observations]


def _require_same_data(results: Mapping[str, Result]) -> None:
    (first, reference), *others = ((name, sorted(_data_key(r))) for name, r in results.items())
    for name, key in others:
        if [part[:2] for part in key] != [part[:2] for part in reference]:
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data, so their scores cannot "
                "be compared. Fit both to the same columns and rows, in the same units."
            )
        if key != reference:
            raise ValueError(
                f"{first!r} and {name!r} differ in whether a column is a count, and a probability "
                "cannot be compared with a density. Use count noise in both or in neither."
            )


def _aligned(result: Result, estimate: Estimate, after: float = -np.inf) -> np.ndarray:
    """Pointwise terms, with the columns in an order that every result shares."""
    assert estimate.pointwise is not None
    counts = [int(np.sum(o.times > after)) for o in result._setup.observations]
    parts, keys = np.split(estimate.pointwise, np.cumsum(counts)[:-1]), _data_key(result)
    return np.concatenate([parts[i] for i in sorted(range(len(parts)), key=keys.__getitem__)])


def _differences(name: str, terms: Mapping[str, np.ndarray]) -> dict[str, dict[str, float]]:
    best = max(terms.values(), key=np.sum)
    return {
        name: {model: float(x.sum()) for model, x in terms.items()},
        f"{name}_se": {model: standard_error(x) for model, x in terms.items()},
        f"{name}_diff": {model: float(np.sum(x - best)) for model, x in terms.items()},
        f"{name}_diff_se": {model: standard_error(x - best) for model, x in terms.items()},
    }


def _is_null_of(ordinary: Result, fractional: Result) -> bool:
    if ordinary.study.model.derivative != "ordinary" or not nests_ordinary(fractional._setup):
        return False
    expected = variant(fractional.study, "ordinary")
    if any(
        getattr(expected, part) != getattr(ordinary.study, part) for part in ("model", "observe")
    ):
        return False
    # A prior written with q is the ordinary model's prior at q = 1.
    at_one = dict.fromkeys(["q", *fractional._setup.operator.order_names], 1.0)

    def essence(prior: Any) -> Any:
        if isinstance(prior, float):
            return prior
        return prior.family, prior.arguments, f"{prior.value(0.5, at_one):.9g}"

    priors = fractional._setup.priors
    same = all(
        essence(prior) == essence(priors[name]) for name, prior in ordinary._setup.priors.items()
    )
    return same and ordinary._setup.origin == fractional._setup.origin


def _loo_verdict(table: pd.DataFrame) -> str:
    best, second = table.index[:2]
    gap, error = -table["elpd_loo_diff"].iloc[1], table["elpd_loo_diff_se"].iloc[1]
    clear = gap > 4 and gap > 2 * error
    return (
        f"In leave-one-out prediction {best} leads {second} by {gap:.1f} ± {error:.1f}, "
        f"which {'is a clear difference' if clear else 'is too little to choose by'}."
    )


def _gather(
    given: Any, derivatives: Sequence[str] | None, out: Path | None, force: bool, holdout: float
) -> dict[str, Result]:
    if isinstance(given, Study | str | os.PathLike):
        study = as_study(given)
        names = derivatives or dict.fromkeys([*DEFAULT_DERIVATIVES, study.model.derivative])
        setups = {name: Setup(variant(study, name)) for name in names}
        if len(setups) < 2 or study.sampler.method != "nuts":
            raise ValueError("A comparison needs at least two derivatives, fitted by NUTS.")
        for name, setup in setups.items():
            if holdout:
                setup.last_kept_time(holdout)
            if out is not None:
                require_writable(out / name, storage.CONTENTS, force)
        return {name: fit_setup(setup, out and out / name, force) for name, setup in setups.items()}
    if derivatives:
        raise ValueError(
            "`derivatives` goes with one study, not with results that are already fitted."
        )
    results: dict[str, Result] = {}
    for label, item in given.items() if isinstance(given, Mapping) else ((None, x) for x in given):
        result = item if isinstance(item, Result) else load(item)
        label = label or (
            result.study.model.derivative if item is result else Path(item).resolve().name
        )
        results[f"{label} ({len(results) + 1})" if label in results else label] = result
    if len(results) < 2:
        raise ValueError("A comparison needs at least two results.")
    return results


def compare(
    models: StudyLike | Sequence[Result | str | os.PathLike] | Mapping[str, Result],
    *,
    derivatives: Sequence[str] | None = None,
    holdout: float = 0.2,
    out: str | os.PathLike | None = None,
    force: bool = False,
) -> Comparison:
    """Compare one study under several `derivatives`, or several results of the same data.

    `holdout` is the share of the last times that each model is refitted without and must
    forecast; 0 skips that. With `out`, the comparison and any new fits are saved there.
    """
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be a share from 0 to 1, such as 0.2, not {holdout!r}.")
    folder = None if out is None else Path(out)
    if folder is not None:
        require_writable(folder, CONTENTS, force)
    results = _gather(models, derivatives, folder, force, holdout)
    _require_same_data(results)
    loos = {name: result.loo() for name, result in results.items()}
    evidences = {name: result.marginal_likelihood() for name, result in results.items()}
    forecasts = {name: result.holdout_score(holdout) for name, result in results.items() if holdout}

    columns: dict[str, dict[str, Any]] = {
        "q": {
            n: float(r._draws["q"].mean()) if "q" in r._draws else np.nan
            for n, r in results.items()
        },
        **_differences("elpd_loo", {n: _aligned(results[n], loo) for n, loo in loos.items()}),
        "max_pareto_k": {
            name: float(np.max(np.asarray(loo.pareto_k))) for name, loo in loos.items()
        },
        "log_marginal": {name: estimate.value for name, estimate in evidences.items()},
        "log_marginal_error": {name: estimate.error for name, estimate in evidences.items()},
    }
    if forecasts:
        last = next(iter(results.values()))._setup.last_kept_time(holdout)
        columns |= _differences(
            "holdout", {n: _aligned(results[n], f, last) for n, f in forecasts.items()}
        )
    table = pd.DataFrame(columns).rename_axis("model").sort_values("elpd_loo", ascending=False)

    doubts = [
        f"{n} did not converge, so its scores mean little."
        for n, r in results.items()
        if not r.converged
    ]
    doubts += [
        f"{n}: {text}"
        for found in (loos, evidences, forecasts)
        for n, e in found.items()
        for text in e.warnings
    ]
    factors = {
        name: [bridge_factor(result, null), result.bayes_factor("savage_dickey")]
        for name, result in results.items()
        for null in results.values()
        if _is_null_of(null, result)
    }
    for name, (bridge, direct) in factors.items():
        gap, error = (
            abs(bridge.log_value - direct.log_value),
            np.hypot(bridge.log_error, direct.log_error),
        )
        if gap > 0.1 + 4 * error and not direct.rough:
            doubts.append(
                f"{name}: the two routes to the Bayes factor disagree. A mode may be missed."
            )
        if direct.rough:
            factors[name].remove(direct)
    verdicts = [pair[0].verdict for pair in factors.values()] + [_loo_verdict(table)]
    comparison = Comparison(table, verdicts, doubts, factors, results)
    if folder is not None:
        comparison.save(folder, force=force)
    return comparison
