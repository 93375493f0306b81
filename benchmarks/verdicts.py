"""How often a whole fit answers "yes" in worlds with and without memory, and what q it finds.

It takes hours, so each outcome is kept as it comes, and a run that is stopped goes on.
Several may run at once: `python -m benchmarks.verdicts WORLD ...` takes only those worlds.
"""

import json
import sys
from collections.abc import Callable, Iterable
from typing import Any

import fode_inference as fi
import numpy as np

from .common import DEMO, UNFINISHED
from .field_worlds import LATE_RECORDS, UNSEEN
from .worlds import WORLDS, study_of

Outcome = dict[str, Any]

DATA_SETS = 40
# A late record's rivals take twice as long as its fit, so only so many of each kind meet them.
LATE_VERDICTS = 10
# Half the default chains and a quarter of the starts. The rivals are as in any fit.
SAMPLER = {"chains": 2, "starts": 8}
PASTS = ("constant", "unknown")
_EVERY_WORLD = WORLDS | UNSEEN


def _kept(name: str, outcome: Callable[[int], Outcome], count: int) -> list[Outcome]:
    path = UNFINISHED / f"{name}.jsonl"
    path.parent.mkdir(exist_ok=True)
    found = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    for seed in range(len(found), count):
        found.append(outcome(seed))
        with path.open("a") as file:
            print(json.dumps(found[-1]), file=file)
    return found[:count]


def _forget(names: Iterable[str]) -> None:
    """So that the next run measures afresh."""
    for name in names:
        (UNFINISHED / f"{name}.jsonl").unlink()


def _answer(study: fi.Study, seed: int) -> Outcome:
    result = fi.fit(study.updated(sampler=SAMPLER | {"seed": seed}), progress=False)
    table, odds, q = result.memory.rivals, result.bayes_factor(), result.summary().loc["q"]
    rivals = table.index[~table["has_memory"].astype(bool)]
    return {
        "answer": result.memory.answer,
        "converged": result.converged,
        "poor": any(finding.code == "poor_fit" for finding in result.findings),
        "beats_its_own": bool(not odds.rough and odds.log_value < -np.log(10)),
        "best_rival": rivals[0] if len(rivals) else None,
        "q": [float(q[key]) for key in ("q05", "mean", "q95")],
    }


def outcomes(name: str) -> list[Outcome]:
    return _kept(
        name, lambda seed: _answer(study_of(_EVERY_WORLD[name], name, seed), seed), DATA_SETS
    )


def _late_name(model: str, q: float, past: str, rivals: bool) -> str:
    return f"late-{model}-{q}-{past}" + "-rivals" * rivals


def _late_outcomes(model: str, q: float, past: str, rivals: bool) -> list[Outcome]:
    def outcome(seed: int) -> Outcome:
        study = study_of(LATE_RECORDS[model, q], f"{model} {q}", seed)
        keys = {"past": past} | ({} if rivals else {"rivals": False})
        return _answer(study.updated(model=keys), seed)

    count = LATE_VERDICTS if rivals else DATA_SETS
    return _kept(_late_name(model, q, past, rivals), outcome, count)


def verdicts() -> dict[str, Any]:
    found = {}
    for name, world in _EVERY_WORLD.items():
        runs = outcomes(name)
        answers = [run["answer"] for run in runs]
        rivals = [run["best_rival"] for run in runs if run["best_rival"]]
        found[name] = {
            "truth": world.truth,
            "fitted_as": world.model,
            "has_memory": world.has_memory,
            "is_unseen": name in UNSEEN,
            **{answer: answers.count(answer) for answer in ("yes", "unclear", "no")},
            "beats_its_own": sum(run["beats_its_own"] for run in runs),
            "untrusted": sum(not run["converged"] for run in runs),
            "poor": sum(run["poor"] for run in runs),
            "usual_rival": max(sorted(set(rivals)), key=rivals.count, default=""),
        }
    _forget(_EVERY_WORLD)
    return found


def late_orders() -> list[dict[str, Any]]:
    """How well q is estimated from late records under each past."""
    rows = []
    for (model, q), world in LATE_RECORDS.items():
        for past in PASTS:
            runs = _late_outcomes(model, q, past, rivals=False)
            low, mean, high = np.transpose([run["q"] for run in runs])
            answers = [run["answer"] for run in runs]
            rows.append(
                {"truth": world.truth, "q": q, "past": past, "records": len(runs)}
                | {"covered": int(np.sum((low <= q) & (q <= high))), "bias": mean.mean() - q}
                | {"error": mean.std(ddof=1) / np.sqrt(len(runs))}
                | {"untrusted": sum(not run["converged"] for run in runs)}
                | {"no": answers.count("no")}
            )
    _forget(_late_name(*key, past, False) for key in LATE_RECORDS for past in PASTS)
    return rows


def late_verdicts() -> list[dict[str, Any]]:
    """How often the first of those records get a "yes", in the order of `late_orders`."""
    kinds = [(*key, past, True) for key in LATE_RECORDS for past in PASTS]
    answers = [[run["answer"] for run in _late_outcomes(*kind)] for kind in kinds]
    _forget(_late_name(*kind) for kind in kinds)
    return [{"judged": len(own), "yes": own.count("yes")} for own in answers]


def lynx_and_hare() -> dict[str, Any]:
    study, found = fi.Study.from_file(DEMO), {}
    for past in PASTS:
        result = fi.fit(study.updated(model={"past": past}), progress=False)
        found[past] = {
            "answer": result.memory.answer,
            "q": result.summary().loc["q", ["q05", "mean", "q95"]].tolist(),
            "odds": result.bayes_factor().value,
            "log_marginal": result.marginal_likelihood().value,
        }
    return found


if __name__ == "__main__":
    for world in sys.argv[1:]:
        outcomes(world)
