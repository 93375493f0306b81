"""From a setup to a record: draw, check, and weigh the evidence for q = 1."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fode_jax._support.progress import Update

from ._density.posterior import Posterior
from ._evidence import arviz, diagnostics, several_modes
from ._evidence.assessment import Assessment, assess
from ._evidence.drawing import Sample, sample
from ._evidence.findings import Finding
from ._evidence.odds import Odds, find_odds
from ._evidence.quick_look import approximate
from ._evidence.solves import Solves, solve_draws
from ._results.assembly import assemble
from ._results.record import Record
from ._sampling.draws import Draws
from ._sampling.sampler import Sampler
from ._study.setup import Setup
from ._study.variants import nests_ordinary

_TIGHTEST_RTOL = 1e-10


class _Attempt(NamedTuple):
    sampler: Sampler
    draws: Draws
    solves: Solves
    assessment: Assessment


def run_fit(setup: Setup, checkpoints: Path | None, update: Update) -> Record:
    notes: list[Finding] = []
    attempt = _attempt(setup, checkpoints, update)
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
        attempt = _attempt(setup, checkpoints, update)
    sampler, draws, solves, assessment = attempt
    odds = Odds()
    if draws.strata and nests_ordinary(setup):
        odds = find_odds(sampler, draws, solves, assessment.is_sound)
    modes = several_modes.describe(sampler.posterior, draws, odds.by_mode)
    assessment.findings.extend([*several_modes.report(setup, modes), *notes])
    if worse := sampler.worse_modes:
        assessment.findings.extend(several_modes.left_out(sampler.posterior, draws.modes, worse))
    return assemble(sampler.posterior, draws, solves, assessment, odds, modes)


def _attempt(setup: Setup, checkpoints: Path | None, update: Update) -> _Attempt:
    sampler = Sampler(Posterior(setup), update, checkpoints)
    # This takes a while too, and the compiler does not need the interpreter.
    arviz.statistics()
    drawn, findings = _draw(sampler)
    update("Checking the draws", None)
    solves = solve_draws(sampler, drawn.draws)
    assessment = assess(sampler.posterior, drawn, solves)
    assessment.findings.extend(findings)
    return _Attempt(sampler, drawn.draws, solves, assessment)


def _draw(sampler: Sampler) -> tuple[Sample, list[Finding]]:
    settings = sampler.posterior.setup.study.sampler
    if settings.method == "prior":
        shape = settings.chains, settings.draws
        z = sampler.posterior.prior_draws(sampler.rng(1), settings.chains * settings.draws)
        return Sample(Draws(z.reshape(*shape, -1), np.zeros(shape, int))), []
    if settings.method == "map":
        draws, pareto_k = approximate(sampler)
        return Sample(draws), list(diagnostics.rough_laplace(pareto_k))
    drawn = sample(sampler)
    text = f"Resumed from a checkpoint of {sampler.resumed} iterations."
    return drawn, [Finding("note", "resumed", text)] if sampler.resumed else []
