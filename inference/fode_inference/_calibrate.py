"""Simulation-based calibration (Talts et al. 2018): fit data drawn from the prior, many times.

If the whole fit is right, the true value's rank among the posterior draws is uniform.
"""

import dataclasses
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fode_jax._batches.cluster import run_tasks
from fode_jax._support.folders import Contents, require_writable, staged
from fode_jax._support.output import write_frame
from fode_jax._support.progress import Update, reporting

from ._checks import power
from ._checks.ranks import Judgement, judge
from ._checks.replication import Replicator
from ._experiment import Experimenter
from ._reporting.pages import write_calibration
from ._study.preparation.prepare import prepare
from ._study.schema.sections import Study, StudyLike, as_study
from ._study.setup import Setup

CONTENTS = Contents(
    ("ranks.png", "ranks.pdf", "ranks.csv", "calibration.html", "calibration.csv", "chances.csv")
)


@dataclasses.dataclass(frozen=True)
class Calibration:
    """`ranks`, from 0 to 99, has a row for each replication; `table` tests each quantity's.

    `chances` has the share of each answer on memory at each true order, if any was given.
    """

    ranks: pd.DataFrame
    table: pd.DataFrame
    passed: bool
    verdicts: list[str]
    states: tuple[str, ...] = ()
    chances: pd.DataFrame | None = None

    def save(self, folder: str | os.PathLike, *, force: bool = False) -> None:
        """Write the ranks, the tests, the rank plots and a page that shows them.

        Args:
            folder: Where to write it.
            force: Replace an earlier result in the folder.

        Raises:
            FileExistsError: If the folder holds other files, or an earlier result and `force` is
                not set.
        """
        require_writable(Path(folder), CONTENTS, force)
        with staged(Path(folder), CONTENTS, force) as stage:
            write_frame(stage / "ranks.csv", self.ranks)
            write_frame(stage / "calibration.csv", self.table)
            if self.chances is not None:
                write_frame(stage / "chances.csv", self.chances)
            judgement = Judgement(self.ranks, self.table, self.passed, self.verdicts, self.states)
            write_calibration(stage, judgement)


def calibrate(
    study: StudyLike,
    *,
    replications: int = 200,
    warmup: int = 300,
    draws: int = 300,
    simulate_from: StudyLike | None = None,
    q: float | Sequence[float] = (),
    experiments: int = 40,
    scheduler: Any = None,
    out: str | os.PathLike | None = None,
    force: bool = False,
    progress: bool | None = None,
) -> Calibration:
    """Check that a study's fits recover known values. The data are simulated at its own times.

    Args:
        study: A `Study`, or the path of its file.
        replications: The number of data sets. Each is fitted with two chains.
        warmup: Of each chain.
        draws: Of each chain.
        simulate_from: Another study of the same table, which then makes the data, to see what a
            wrong model does.
        q: True orders, for each of which the chance of a "yes" and of a "no" is found too. The
            other quantities come from the priors.
        experiments: For each `q`, so many data sets are fitted in full, with the rivals.
        scheduler: A dask Client or its address, to work on a cluster.
        out: A folder for the results.
        force: Replace an earlier result in the folder.
        progress: Show a bar, or lines where there is no terminal.

    Returns:
        The ranks of the true values among the draws, and their tests.

    Raises:
        ValueError: If the study or its table has a mistake.
    """
    if replications < 10 or draws < 50:
        raise ValueError("Calibration needs at least 10 replications and 50 draws.")
    settings = {"method": "nuts", "chains": 2, "warmup": warmup, "draws": draws}
    fitted: Study = as_study(study).updated(sampler=settings)
    setup = prepare(fitted)
    source = setup if simulate_from is None else prepare(as_study(simulate_from))
    designs = [{o.name: o.times.tolist() for o in s.observations} for s in (setup, source)]
    if designs[0] != designs[1]:
        raise ValueError("simulate_from must observe the same columns at the same times.")
    orders = list(dict.fromkeys(np.ravel(q).astype(float).tolist()))
    if orders:
        power.require_orders(orders, experiments, setup, source)
    if out is not None:
        require_writable(Path(out), CONTENTS, force)
    outcomes = {}
    with reporting(progress) as update:
        update("Calibrating", 0)
        for index, row in run_tasks(Replicator, (setup, source), range(replications), scheduler):
            outcomes[index] = row
            update("Calibrating", len(outcomes) / replications)
        calibration = Calibration(*judge(setup, [outcomes[i] for i in range(replications)]))
        if orders:
            whole = prepare(as_study(study).updated(sampler={"method": "nuts"}), setup.table)
            chances = _chances(whole, source, orders, experiments, scheduler, update)
            verdicts = [*calibration.verdicts, *power.sentences(chances, experiments)]
            calibration = dataclasses.replace(calibration, verdicts=verdicts, chances=chances)
    if out is not None:
        calibration.save(out, force=force)
    return calibration


def _chances(
    setup: Setup, source: Setup, orders: Sequence[float], count: int, scheduler: Any, update: Update
) -> pd.DataFrame:
    answers: dict[float, list[str]] = {q: [] for q in orders}
    tasks = list(itertools.product(orders, range(count)))
    update("Simulating experiments", 0)
    finished = run_tasks(Experimenter, (setup, source), tasks, scheduler)
    for done, ((q, _), answer) in enumerate(finished, 1):
        answers[q].append(answer)
        update("Simulating experiments", done / len(tasks))
    return power.chances(answers)
