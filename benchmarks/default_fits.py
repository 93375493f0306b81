"""Fits with no priors given: do they reach the best mode, converge, and how soon?

It takes over an hour, so each outcome is kept as it comes, and a run that is stopped goes on.
"""

import itertools
import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fode_inference as fi
import numpy as np
import tomli_w
from fode_inference._density.choice import log_density_of
from fode_inference._density.posterior import Posterior
from fode_inference._modes import starts
from fode_inference._modes.mode import distinct
from fode_inference._modes.objective import Objective
from fode_inference._modes.search import find_modes
from fode_inference._modes.windows import improve, without_order_priors
from fode_inference._result import record_of
from fode_inference._study.preparation.prepare import prepare

from .common import DEMO, UNFINISHED, cold_fit
from .markdown import duration, table
from .simulated import KINDS, STUDIES

SEEDS = range(5)
# In log density.
_SAME_HEIGHT = 0.5
_OTHER_SEARCH = {"starts": 64, "seed": 1}
_METHOD = """## Default fits

`make bench ARGS=default_fits`, on {stack}, runs `fode fit` from an empty cache, with no priors and no settings, on
seeded data of each kind in `benchmarks/simulated.py` and on the bundled data. The best known mode is
the higher of a descent from the true values and a search with twice the starts and another seed. A fit
has reached it if a descent from its draws ends within 0.5 in log density. The whole command includes the rivals and the ordinary model's fit.

"""


def _bundled() -> Iterator[tuple[str, dict[str, Any], dict[str, float]]]:
    """Each bundled study, with only its data, model and observations."""
    for path in sorted(DEMO.parent.glob("*.toml")):
        # Two tables are there twice, and once is enough. The epidemic has a section of its own.
        if path.stem not in ("salton_sea_partial", "indomethacin_tissue", "germany"):
            keys = fi.Study.from_file(path).model_dump(mode="json", exclude_defaults=True)
            yield "bundled data", {key: keys[key] for key in ("data", "model", "observe")}, {}


def _simulated(folder: Path) -> Iterator[tuple[str, dict[str, Any], dict[str, float]]]:
    for kind in (*KINDS, *STUDIES):
        for seed in SEEDS if kind in KINDS else SEEDS[:1]:
            frame, sections, truth = kind(np.random.default_rng(seed))
            frame.to_csv(folder / "table.csv", index=False)
            data = sections.get("data", {}) | {"file": "table.csv"}
            yield kind.__name__.replace("_", " "), sections | {"data": data}, truth


def _shortfall(result: fi.Result, truth: dict[str, float]) -> float:
    """Of the fit's best mode, against a descent from the truth and a longer search."""
    record = record_of(result)
    setup = prepare(result.study.updated(sampler=_OTHER_SEARCH))
    density = log_density_of(posterior := Posterior(setup))
    objective, (_, modes) = Objective(density), find_modes(density, np.random.default_rng(1))
    at_truth = starts.with_values(posterior, starts.prior_centre(posterior), {"q": 0.99} | truth)
    at_truth = starts.with_values(posterior, at_truth, truth)
    known = [*improve(objective, [at_truth]), modes.kept[0].best]
    drawn = objective.points(record.z[:, :: record.z.shape[1] // 50].reshape(-1, len(at_truth)))
    reached = improve(objective, [point.z for point in distinct(drawn)[:8]])
    best_known, best_reached = (
        max(without_order_priors(posterior, point) for point in own) for own in (known, reached)
    )
    return best_known - best_reached


def seconds_to_posterior(run: dict[str, Any]) -> float:
    """It is saved before the rivals, and before the ordinary model's fit if that is long."""
    saved = re.search(r"\[(\d+):(\d+)\] Saving the posterior", run["output"])
    return 60 * int(saved[1]) + int(saved[2]) if saved else run["seconds"]


def default_fits() -> dict[str, Any]:
    path = UNFINISHED / "default_fits.jsonl"
    path.parent.mkdir(exist_ok=True)
    runs = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        fits = itertools.chain(_simulated(folder), _bundled())
        for kind, sections, truth in itertools.islice(fits, len(runs), None):
            found: dict[str, Any] = {"kind": kind}
            (folder / "study.toml").write_text(tomli_w.dumps(sections))
            run = cold_fit(folder / "study.toml", folder / "out")
            result = fi.load(folder / "out")
            found |= {"posterior": seconds_to_posterior(run), "seconds": run["seconds"]}
            found["best"] = bool(_shortfall(result, truth) < _SAME_HEIGHT)
            found |= {"converged": result.converged, "findings": [x.code for x in result.findings]}
            runs.append(found)
            with path.open("a") as file:
                print(json.dumps(found), file=file)
    path.unlink()
    return {"runs": runs}


def section(stack: str, found: dict[str, Any]) -> str:
    def row(label: str, runs: list[dict]) -> list[Any]:
        times = [run["seconds"] for run in runs]
        sound = sum(run["converged"] and run["best"] for run in runs)
        flagged = sum(not run["converged"] for run in runs)
        to_posterior = max(run["posterior"] for run in runs)
        counts = len(runs), sound, flagged, len(runs) - sound - flagged
        return [label, *counts, *map(duration, (np.median(times), max(times), to_posterior))]

    kinds = dict.fromkeys(run["kind"] for run in found["runs"])
    rows = [row(kind, [run for run in found["runs"] if run["kind"] == kind]) for kind in kinds]
    outcomes = "Converged at the best mode", "Said that it failed", "Missed it, and did not say"
    header = ["Kind", "Fits", *outcomes, "Median time", "Longest", "Longest to a saved posterior"]
    return _METHOD.format(stack=stack) + table(header, [*rows, row("**all**", found["runs"])])
