"""Fit a study."""

import contextlib
import math
import numbers
import os
import time
from collections.abc import Callable
from pathlib import Path

from fode_jax._programs.deadline import OutOfTime
from fode_jax._support.folders import require_writable
from fode_jax._support.output import resumable
from fode_jax._support.progress import reporting

from ._density.numpyro_model import as_numpyro_model
from ._density.posterior import Posterior
from ._pipeline import run_fit
from ._reporting.pages import write_result
from ._reporting.painter import Painter
from ._result import Result
from ._results import storage
from ._results.outlook import require_analysable
from ._results.record import Record
from ._sampling.checkpoint import name_of
from ._study.preparation.prepare import prepare
from ._study.rivals import own_rivals
from ._study.schema.sections import StudyLike, as_study
from ._study.setup import Setup


def numpyro_model(study: StudyLike) -> Callable[..., None]:
    """The study as a NumPyro model, for a sampler of your own. Turn on float64 first.

    Args:
        study: A `Study`, or the path of its file.

    Returns:
        A function `model(observe=True, mesh=None)`. `observe=False` leaves the data unobserved, for
        `Predictive`.

    Raises:
        ValueError: If the study or its table has a mistake.
    """
    return as_numpyro_model(Posterior(prepare(as_study(study))))


def fit(
    study: StudyLike,
    *,
    out: str | os.PathLike | None = None,
    force: bool = False,
    seed: int | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
) -> Result:
    """Fit a study, in float64. Check `result.converged` and `result.findings`.

    Args:
        study: A `Study`, or the path of its file.
        out: A folder for the result. A fit that is stopped then goes on when it is run again.
        force: Replace a finished result in `out`.
        seed: In place of the study's.
        progress: Show a bar, or lines where there is no terminal. By default, only the bar.
        time_limit: Seconds, after which the result is what there is, and is not `finished`.

    Returns:
        The posterior, with its checks and its answer on memory.

    Raises:
        ValueError: If the study or its table has a mistake.
        TimeoutError: If the time limit comes before any draws.

    Examples:
        >>> table = pd.DataFrame({"day": range(6), "N": [2.1, 3.2, 5.5, 8.8, 15.1, 24.0]})
        >>> model = {"equations": {"N": "r*N"}, "derivative": "ordinary"}
        >>> result = fi.fit(fi.Study(data=table, model=model))
        >>> round(result.summary().loc["r", "mean"].item(), 1)
        0.5
    """
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit > 0):
        raise ValueError(f"time_limit must be a positive number of seconds, not {time_limit!r}.")
    end = time.monotonic() + (time_limit or math.inf)
    study = as_study(study)
    setup = prepare(study if seed is None else study.updated(sampler={"seed": seed}))
    return fit_setup(setup, None if out is None else Path(out), force, progress, end=end)


def fit_setup(
    setup: Setup,
    out: Path | None = None,
    force: bool = False,
    progress: bool | None = None,
    with_dynamics: bool = False,
    painter: Painter | None = None,
    with_ordinary: bool = True,
    end: float = math.inf,
    show_early: Callable[[Result, bool], None] = lambda *_: None,
) -> Result:
    if with_dynamics:
        require_analysable(setup)
    # A mistake in one must not wait until the fit is done.
    own_rivals(setup)
    if out is not None:
        force = force or storage.is_unfinished(out, name_of(Posterior(setup)))
        require_writable(out, storage.CONTENTS, force)
    record = None
    with (
        # Leaving by this exception keeps the checkpoints.
        contextlib.suppress(OutOfTime),
        resumable(out, "chains") if out else contextlib.nullcontext() as checkpoints,
        reporting(progress) as update,
    ):

        def interim(so_far: Record, rivals_follow: bool) -> None:
            nonlocal force
            if out is not None:
                update("Saving the posterior", None)
                write_result(out, so_far, force, None, painter)
                force = True
            show_early(Result(so_far), rivals_follow)

        is_whole = with_ordinary and out is not None
        result = Result(record := run_fit(setup, checkpoints, update, is_whole, end, interim))
        if out is not None:
            dynamics = None
            if with_dynamics and result.finished:
                update("Finding the equilibria", None)
                dynamics = result.dynamics()
            update("Writing the report", None)
            write_result(out, record, force, dynamics, painter)
        if not result.finished:
            raise OutOfTime
    if record is None:
        kept = "" if out is None else " What was compiled, and any modes that were found, are kept."
        raise TimeoutError(f"The time limit came before any draws. Give the fit longer.{kept}")
    return result
