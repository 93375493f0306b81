"""Answer "is there memory?" for a finished fit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from fode_jax._solvers.numerics.linear import FEW_STATES
from fode_jax._support.progress import Update

from ..._density.posterior import Posterior
from ..._sampling.bridge import Estimate
from ..._study.rivals import fractional_names
from ..._study.setup import Setup
from ..bayes_factor import TELLING_ODDS, BayesFactor
from . import reasons, separation
from .candidates import Candidate
from .comparison import NEEDED_LEAD, ORDINARY, ModelComparison
from .expansion_priors import Expansions, course_of
from .two_fits import TwoFits, shown_times, two_fits

Answer = Literal["yes", "no", "unclear"]

_DRAWS = 160
_OTHER_KERNELS = {
    "caputo_fabrizio": "A Caputo-Fabrizio model is an ordinary one in another form, with a memory "
    "that fades exponentially, so its q is no evidence of long memory.",
    "atangana_baleanu": "The Atangana-Baleanu derivative has a time scale built in, so its odds "
    "depend on the unit of time, and are not put to the rivals.",
    "generalized_caputo": "A kernel of your own need not be the ordinary model at any q, and may "
    "have no long memory, so it is not put to the rivals.",
}
_USE_CAPUTO = "To ask about memory, fit a Caputo model with q free."


@dataclasses.dataclass(frozen=True)
class Score:
    model: str
    description: str
    has_memory: bool
    log_marginal: float
    log_marginal_error: float


@dataclasses.dataclass(frozen=True)
class Memory:
    """Whether the data need memory. `answer` is "yes", "no" or "unclear"; `text` says why."""

    answer: Answer
    text: str
    scores: tuple[Score, ...] = dataclasses.field(default=(), repr=False)

    @property
    def rivals(self) -> pd.DataFrame:
        """Each model that was weighed, best first, with its log marginal likelihood."""
        columns = [field.name for field in dataclasses.fields(Score)]
        rows = [dataclasses.astuple(score) for score in self.scores]
        table = pd.DataFrame(rows, columns=columns).set_index("model")
        return table[["log_marginal", "log_marginal_error", "has_memory", "description"]]


class Verdict(NamedTuple):
    memory: Memory
    fits: TwoFits | None = None


class Case(NamedTuple):
    """What the verdict needs of a fit."""

    setup: Setup
    method: str
    doubt: str  # why the fit cannot be trusted, if it cannot
    odds: BayesFactor | None
    z: Float[np.ndarray, "draw size"]
    evidence: Callable[[], Estimate]
    level: int | None  # of its density


def _memory(answer: Answer, *sentences: str, scores: tuple[Score, ...] = ()) -> Memory:
    return Memory(
        answer, " ".join([f"Is there memory? {answer.capitalize()}.", *sentences]), scores
    )


def _without_rivals(case: Case) -> Memory | None:
    """The answer, if the fit itself settles it."""
    setup, odds = case.setup, case.odds
    derivative, past = setup.operator.name, reasons.on_past(setup)
    sound_odds = [odds.verdict] if odds is not None and not odds.rough else []
    if derivative == "conformable":
        clock = "A conformable q below 1 is a slowing clock: it says nothing about memory."
        return _memory("no", *(sound_odds or [clock]), _USE_CAPUTO)
    if derivative == ORDINARY:
        return _memory("unclear", "An ordinary model has no order to test.", _USE_CAPUTO)
    if case.method != "nuts":
        return _memory("unclear", f'method = "{case.method}" weighs no evidence: a full fit does.')
    if case.doubt:
        return _memory("unclear", f"Since {case.doubt}, its q is no evidence either way.", *past)
    if odds is not None and sound_odds and odds.log_value >= TELLING_ODDS:
        return _memory("no", odds.verdict, *past)
    if derivative in _OTHER_KERNELS:
        return _memory("unclear", *sound_odds, _OTHER_KERNELS[derivative], _USE_CAPUTO)
    if odds is None:
        return _memory("unclear", "An order that is fixed by hand is not tested.", _USE_CAPUTO)
    if sound_odds and odds.log_value > -TELLING_ODDS:
        return _memory("unclear", *sound_odds, *past)
    if setup.time_varying and sound_odds and odds.log_value > -NEEDED_LEAD:
        # The rivals of such a model take minutes, and could not change the answer.
        names = " and ".join(setup.time_varying)
        return _memory("unclear", *sound_odds, f"Changes in {names} can imitate memory.", *past)
    if setup.model.groups and len(setup.model.states) > FEW_STATES:
        too_many = (
            f"The rivals, which would test that, take groups with at most {FEW_STATES} states."
        )
        return _memory("unclear", *sound_odds, too_many, *past)
    if setup.study.model.rivals is False:
        skipped = "The rivals, which would test that, were skipped."
        return _memory("unclear", *sound_odds, skipped, *past)
    return None


def needs_rivals(case: Case) -> bool:
    return _without_rivals(case) is None


def judge(case: Case, update: Update) -> Verdict:
    if (settled := _without_rivals(case)) is not None:
        return Verdict(settled)
    update("Preparing the rivals", None)
    setup, rng = case.setup, np.random.default_rng([case.setup.sampler.seed, 10])
    own, null = case.evidence(), None
    if case.odds is not None and not case.odds.rough:
        spare = (
            max(case.odds.log_error**2 - own.error**2, 0)
            if case.odds.method == "bridge"
            else case.odds.log_error**2 + own.error**2
        )
        null = Estimate(own.value + case.odds.log_value, math.sqrt(spare))
    names = fractional_names(setup)
    fitted = Candidate(*names, True, Posterior(setup), level=case.level, known=own, z=case.z)
    fit, times = _fit_of(fitted, setup), np.unique(np.r_[setup.origin, setup.observed_times])
    path = fit.at(times, rng)
    if not path.ok.any():
        return Verdict(_memory("unclear", "The fitted model could not be solved for its rivals."))
    states, values = np.median(path.states[path.ok], axis=0), fitted.posterior.values(case.z)
    params = {name: float(np.median(values[name])) for name in setup.parameters}
    expansions = Expansions(setup, course_of(setup, times, states, params))
    comparison = ModelComparison(fitted, null, expansions, update)
    comparison.run()
    update("Comparing the best two fits", None)
    return _outcome(comparison, states[0], rng)


def _fit_of(candidate: Candidate, study: Setup) -> separation.Fit:
    times = np.unique(np.r_[study.origin, shown_times(study), separation.longer_run(study)])
    return separation.Fit(candidate.posterior, candidate.draws(_DRAWS), candidate.level, times)


def _outcome(comparison: ModelComparison, states: np.ndarray, rng: np.random.Generator) -> Verdict:
    ranked = sorted(comparison.candidates.values(), key=lambda x: -x.value)
    scores = tuple(Score(x.name, x.description, x.has_memory, x.value, x.error) for x in ranked)
    champion, rivals = comparison.champion, comparison.rivals
    notes = [*reasons.on_noise(comparison), *reasons.on_both_pasts(comparison)]
    unsolved = [x.description for x in rivals if not np.isfinite(x.value)]
    if (unsolved and comparison.lead > NEEDED_LEAD) or not any(x.estimate for x in rivals):
        text = f"One rival could not be solved, and so is not ruled out: {unsolved[0]}."
        return Verdict(_memory("unclear", text, *notes, scores=scores))
    shown = next(x for x in rivals if x.best is not None)
    fits = [_fit_of(x, comparison.fitted.posterior.setup) for x in (champion, shown)]
    two = two_fits((champion.name, shown.name), fits, rng)
    if not comparison.is_won:
        why = [*reasons.why_unclear(comparison), separation.advice(fits[0], fits[1], states, rng)]
        return Verdict(_memory("unclear", *why, *notes, scores=scores), two)
    if doubted := [x for x in ranked if x.doubts]:
        why = reasons.why_doubted(comparison, doubted[0])
        return Verdict(_memory("unclear", *why, *notes, scores=scores), two)
    return Verdict(_memory("yes", *reasons.why_yes(comparison, two), *notes, scores=scores), two)
