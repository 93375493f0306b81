"""Put a fit's draws through every check."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from .._density.posterior import Posterior
from .._sampling.sampler import Draws
from .._sampling.search import Mode
from . import diagnostics
from .findings import Finding
from .reweighting import SolverCheck, reweight
from .solves import Solves
from .summary import Scalars, scalars, summarise


class Assessment(NamedTuple):
    summary: pd.DataFrame
    solver_check: SolverCheck | None  # for draws by NUTS
    findings: list[Finding]

    def has(self, code: str) -> bool:
        return any(finding.code == code for finding in self.findings)


def assess(posterior: Posterior, draws: Draws, solves: Solves) -> Assessment:
    setup = posterior.setup
    numbers = scalars(draws.by_chain(solves.quantities), setup.groups)
    summary = summarise(numbers, from_chains=draws.statistics is not None)
    if draws.mode is None:
        return Assessment(summary, None, list(diagnostics.unsolved_prior(solves.own.fitted)))
    flat = {name: x.ravel() for name, x in numbers.items()}
    if draws.statistics is None:
        check = None
        log_weights = solves.own.log_density - draws.mode.laplace_log_density(draws.flat)
        findings = [*diagnostics.rough_laplace(reweight(log_weights, flat))]
    else:
        log_weights = solves.precise_log_density - solves.own.log_density[solves.checked]
        moved = reweight(log_weights, {name: x[solves.checked] for name, x in flat.items()})
        check = SolverCheck(**vars(moved), failed_solves=int(draws.statistics.failed_solves.sum()))
        findings = [
            *diagnostics.convergence(summary, draws.statistics),
            *diagnostics.solver_error(check, setup),
        ]
    findings += _about_the_model(posterior, draws, draws.mode, solves, numbers)
    if draws.resumed:
        text = f"Resumed from a checkpoint of {draws.resumed} iterations."
        findings.append(Finding("note", "resumed", text))
    return Assessment(summary, check, findings)


def _about_the_model(
    posterior: Posterior, draws: Draws, mode: Mode, solves: Solves, numbers: Scalars
) -> Iterator[Finding]:
    setup = posterior.setup
    for rival in mode.rivals:
        yield diagnostics.rival_mode(posterior, mode.best, rival, numbers)
    yield from diagnostics.against_priors(setup, posterior.sites, draws.flat)
    yield from diagnostics.unnamed_replicates(setup)
    yield from diagnostics.correlated_residuals(setup, solves.median_fit)
    if setup.unit_warning:
        yield Finding("note", "units", setup.unit_warning)
