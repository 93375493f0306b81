"""From a setup to a record: sample, check, and mend what can be mended without being asked."""

from pathlib import Path

import numpy as np

from fode_jax._support.precision import in_float64
from fode_jax._support.progress import Update

from ._density.posterior import Posterior
from ._density.threads import in_background
from ._evidence import arviz
from ._evidence.assessment import Assessment, assess
from ._evidence.bayes_factor import savage_dickey
from ._evidence.findings import Finding
from ._evidence.solves import figure_solves, own_solves, solve_draws
from ._results.assembly import assemble
from ._results.record import Record
from ._sampling.sampler import DEFAULT_TARGET_ACCEPT, Sampler
from ._study.setup import Setup
from ._study.variants import nests_ordinary

_CAREFUL_TARGET_ACCEPT = 0.95
_TIGHTEST_RTOL = 1e-10


@in_float64
def run_fit(setup: Setup, checkpoints: Path | None, update: Update) -> Record:
    notes: list[Finding] = []
    while True:
        posterior = Posterior(setup)
        example = np.zeros(posterior.parameters.size)
        precise = in_background(figure_solves(setup).compile, example)
        sampler = Sampler(posterior, update)
        own = in_background(own_solves(posterior, sampler.options).compile, example, np.False_)
        own.add_done_callback(lambda _: arviz.statistics())
        accept = setup.study.sampler.target_accept or DEFAULT_TARGET_ACCEPT
        while True:
            draws = sampler.draw(accept, checkpoints)
            update("Checking the draws", None)
            solves = solve_draws(posterior, draws.flat, own.result(), precise.result())
            assessment = assess(posterior, draws, solves)
            if accept == _CAREFUL_TARGET_ACCEPT or not _needs_smaller_steps(setup, assessment):
                break
            accept = _CAREFUL_TARGET_ACCEPT
            text = "The first run had trouble, so the fit was repeated with target_accept = 0.95."
            notes.append(Finding("note", "careful", text))
        check, rtol = assessment.solver_check, setup.study.solver.rtol
        if check is None or not check.matters or setup.scheme or rtol <= _TIGHTEST_RTOL:
            break
        tighter = float(f"{max(min(rtol / 100, 1e-4), _TIGHTEST_RTOL):.3g}")
        text = (
            f"At rtol = {rtol:g} the solver's error mattered (largest shift "
            f"{check.largest_shift:.2f} sd), so the fit was repeated at {tighter:g}."
        )
        notes.append(Finding("note", "refined", text))
        setup = setup.with_settings(solver={"rtol": tighter})
    bayes_factor = None
    if draws.statistics is not None and nests_ordinary(setup):
        bayes_factor = savage_dickey(
            setup,
            draws.z,
            solves.own.quantities,
            solves.own.log_density,
            lambda z: own.result()(z, np.ones(len(z), bool)).log_density,
        )
    assessment.findings.extend(notes)
    setup = setup.with_settings(sampler={"target_accept": accept})
    return assemble(setup, draws, solves, assessment, bayes_factor)


def _needs_smaller_steps(setup: Setup, assessment: Assessment) -> bool:
    """They mend a rough posterior, but not chains that were far too short."""
    settings = setup.study.sampler
    if settings.target_accept is not None or assessment.has("solver_error"):
        return False
    return assessment.has("divergences") or (assessment.has("r_hat") and settings.draws >= 1000)
