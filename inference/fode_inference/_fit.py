"""Fit a study, and mend what can be mended without being asked."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from fode_jax._support.output import require_writable, resumable
from fode_jax._support.precision import in_float64
from fode_jax._support.progress import Update, progress_bar

from ._density.posterior import Posterior
from ._density.threads import in_background
from ._evidence import arviz
from ._evidence.diagnostics import Finding
from ._result import Result
from ._results import storage
from ._results.assessment import Assessment, figure_solves, own_solves
from ._results.outlook import require_analysable
from ._sampling.sampler import DEFAULT_TARGET_ACCEPT, Sampler
from ._study.sections import Study
from ._study.setup import Setup

_CAREFUL_TARGET_ACCEPT = 0.95
_TIGHTEST_RTOL = 1e-10

StudyLike = Study | str | os.PathLike


def as_study(study: StudyLike) -> Study:
    if isinstance(study, str | os.PathLike):
        return Study.from_file(study)
    if not isinstance(study, Study):
        raise TypeError("Give a study file, or fi.Study(data=..., model=...).")
    return study


def numpyro_model(study: StudyLike) -> Callable[..., None]:
    """The study as a NumPyro model `model(observe=True, mesh=None)`, for your own sampler.

    Turn on float64 first. `observe=False` leaves the data unobserved, for `Predictive`.
    """
    return Posterior(Setup(as_study(study))).numpyro_model()


def fit(
    study: StudyLike,
    *,
    out: str | os.PathLike | None = None,
    force: bool = False,
    seed: int | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a study, in float64. Check `result.converged` and `result.findings`.

    With `out`, the result is saved there, and a fit that is stopped resumes when run again.
    `progress` shows a bar; by default, only on a terminal.
    """
    study = as_study(study)
    setup = Setup(study if seed is None else study.updated(sampler={"seed": seed}))
    return fit_setup(setup, None if out is None else Path(out), force, progress)


@in_float64
def fit_setup(
    setup: Setup,
    out: Path | None = None,
    force: bool = False,
    progress: bool | None = None,
    with_dynamics: bool = False,
) -> Result:
    if with_dynamics:
        require_analysable(setup)
    if out is not None:
        require_writable(out, storage.CONTENTS, force)
    with (
        resumable(out, "chains") if out else contextlib.nullcontext() as checkpoints,
        progress_bar(progress) as update,
    ):
        result = _sample_until_sound(setup, checkpoints, update)
        if out is not None:
            update("Writing the report", None)
            result.save(out, force=force, dynamics=result.dynamics() if with_dynamics else None)
    return result


def _sample_until_sound(setup: Setup, checkpoints: Path | None, update: Update) -> Result:
    notes: list[Finding] = []
    while True:
        assessment, setup = _sample(setup, checkpoints, update, notes)
        check, rtol = assessment.solver_check, setup.study.solver.rtol
        if not (check and check["matters"]) or setup.scheme or rtol <= _TIGHTEST_RTOL:
            break
        tighter = float(f"{max(min(rtol / 100, 1e-4), _TIGHTEST_RTOL):.3g}")
        text = (
            f"At rtol = {rtol:g} the solver's error mattered (largest shift "
            f"{check['largest_shift']:.2f} sd), so the fit was repeated at {tighter:g}."
        )
        notes.append(Finding("note", "refined", text))
        setup = setup.with_settings(solver={"rtol": tighter})
    assessment.findings += notes
    return Result(assessment.tree(), setup)


def _sample(
    setup: Setup, checkpoints: Path | None, update: Update, notes: list[Finding]
) -> tuple[Assessment, Setup]:
    """One fit at the study's tolerance, and the setup with the settings that it came to use."""
    posterior = Posterior(setup)
    example = np.zeros(posterior.parameters.size)
    # These compile on the second core while the first is busy compiling too.
    precise = in_background(figure_solves(setup).compile, example)
    sampler = Sampler(posterior, update)
    own = in_background(own_solves(posterior, sampler.options).compile, example, np.False_)
    own.add_done_callback(lambda _: arviz.statistics())

    def assess(target_accept: float) -> Assessment:
        draws = sampler.draw(target_accept, checkpoints)
        update("Checking the draws", None)
        return Assessment(posterior, draws, sampler.mode, own.result(), precise.result())

    chosen = setup.study.sampler.target_accept
    accept = chosen or DEFAULT_TARGET_ACCEPT
    assessment = assess(accept)
    troubles = {finding.code for finding in assessment.findings}
    # Smaller steps mend a rough posterior, but not chains that were far too short.
    rough = "divergences" in troubles or ("r_hat" in troubles and setup.study.sampler.draws >= 1000)
    if chosen is None and rough and "solver_error" not in troubles:
        accept = _CAREFUL_TARGET_ACCEPT
        assessment = assess(accept)
        text = f"The first run had trouble, so the fit was repeated with target_accept = {accept}."
        notes.append(Finding("note", "careful", text))
    if "solver_error" in {finding.code for finding in assessment.findings} and not setup.scheme:
        return assessment, setup
    return assessment, setup.with_settings(sampler={"target_accept": accept})
