"""From a setup to a record: sample, check, and mend what can be mended without being asked."""

from pathlib import Path
from typing import NamedTuple

from fode_jax._support.progress import Update

from ._density.posterior import Posterior
from ._evidence import arviz
from ._evidence.assessment import Assessment, assess
from ._evidence.bayes_factor import BayesFactor, savage_dickey
from ._evidence.findings import Finding
from ._evidence.solves import Solves, solve_draws
from ._results.assembly import assemble
from ._results.record import Record
from ._sampling.sampler import DEFAULT_TARGET_ACCEPT, Draws, Sampler
from ._study.setup import Setup
from ._study.variants import nests_ordinary

_CAREFUL_TARGET_ACCEPT = 0.95
_TIGHTEST_RTOL = 1e-10


class _Attempt(NamedTuple):
    sampler: Sampler
    target_accept: float
    draws: Draws
    solves: Solves
    assessment: Assessment


def run_fit(setup: Setup, checkpoints: Path | None, update: Update) -> Record:
    notes: list[Finding] = []
    attempt = _sample(setup, checkpoints, update, notes)
    while (check := attempt.assessment.solver_check) and check.matters and not setup.scheme:
        if (rtol := setup.study.solver.rtol) <= _TIGHTEST_RTOL:
            break
        tighter = float(f"{max(min(rtol / 100, 1e-4), _TIGHTEST_RTOL):.3g}")
        text = (
            f"At rtol = {rtol:g} the solver's error mattered "
            f"(largest shift {check.largest_shift:.2f} sd), so the fit was repeated at {tighter:g}."
        )
        notes.append(Finding("note", "refined", text))
        setup = setup.with_settings(solver={"rtol": tighter})
        attempt = _sample(setup, checkpoints, update, notes)
    sampler, accept, draws, solves, assessment = attempt
    assessment.findings.extend(notes)
    used = {"target_accept": accept, "warmup": draws.warmup or setup.study.sampler.warmup}
    setup = setup.with_settings(sampler=used)
    return assemble(setup, sampler.posterior, draws, solves, assessment, _bayes_factor(attempt))


def _sample(
    setup: Setup, checkpoints: Path | None, update: Update, notes: list[Finding]
) -> _Attempt:
    """At the study's tolerance, and once more with smaller steps if those could help."""
    sampler = Sampler(Posterior(setup), update)
    # This takes a while too, and the compiler does not need the interpreter.
    arviz.statistics()

    def attempt(accept: float) -> _Attempt:
        draws = sampler.draw(accept, checkpoints)
        update("Checking the draws", None)
        solves = solve_draws(sampler, draws.flat)
        return _Attempt(sampler, accept, draws, solves, assess(sampler.posterior, draws, solves))

    first = attempt(setup.study.sampler.target_accept or DEFAULT_TARGET_ACCEPT)
    if not _needs_smaller_steps(setup, first.assessment):
        return first
    setting = f"target_accept = {_CAREFUL_TARGET_ACCEPT}"
    text = f"The first run had trouble, so the fit was repeated with {setting}."
    notes.append(Finding("note", "careful", text))
    return attempt(_CAREFUL_TARGET_ACCEPT)


def _needs_smaller_steps(setup: Setup, assessment: Assessment) -> bool:
    """They mend a rough posterior, but not chains that were far too short."""
    settings = setup.study.sampler
    if settings.target_accept is not None or assessment.has("solver_error"):
        return False
    return assessment.has("divergences") or (assessment.has("r_hat") and settings.draws >= 1000)


def _bayes_factor(attempt: _Attempt) -> BayesFactor | None:
    sampler, _, draws, solves, _ = attempt
    if draws.statistics is None or not nests_ordinary(sampler.posterior.setup):
        return None
    return savage_dickey(
        sampler.posterior.setup,
        draws.z,
        solves.quantities,
        solves.own.log_density,
        lambda z: sampler.evaluate(z, ordinary=True).log_density,
    )
