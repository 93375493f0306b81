"""The outcome of the comparison, in plain words."""

import numpy as np

from ..._study.rivals import Autocorrelation, fractional_names, without_process_noise
from ..._study.setup import Setup
from ..bayes_factor import TELLING_ODDS, odds_text
from .candidates import Candidate
from .comparison import NEEDED_LEAD, ModelComparison
from .two_fits import TwoFits

# A curve is monotone if it never turns back by more than this share of its range.
_SLIGHT_TURN = 0.1
# Series whose first values are within this share of their range count as from one start.
_SAME_START = 1 / 3
_EVEN_ODDS = np.log(1.5)


def why_yes(comparison: ModelComparison, fits: TwoFits) -> list[str]:
    champion, rivals = comparison.champion, comparison.rivals
    sentences = [
        f"T{champion.description[1:]} beats all {len(rivals)} rivals without memory, "
        f"and the best of them by {odds_text(comparison.lead)}: {rivals[0].description}."
    ]
    if _is_one_monotone_course(champion.posterior.setup, fits):
        sentences.append(
            "But any one curve that only rises or only falls solves some ordinary equation, "
            "so this cannot rule out every other law of growth or loss, or many hidden pools. "
            "A replicate from a very different start, or a perturbation, would test the laws."
        )
    return sentences


@np.errstate(all="ignore")
def _is_one_monotone_course(setup: Setup, fits: TwoFits) -> bool:
    within = (fits.times >= setup.observed_times[0]) & (fits.times <= setup.observed_times[-1])
    for o in setup.observations:
        curves = o.evened(fits.bands[o.name][0, 1][:, within])
        for curve in curves:
            turn = min(np.max(np.maximum.accumulate(x) - x) for x in (curve, -curve))
            if turn > _SLIGHT_TURN * np.ptp(curve):
                return False
        if np.ptp(curves[:, 0]) > _SAME_START * np.ptp(curves):
            return False
    return True


def why_unclear(comparison: ModelComparison) -> list[str]:
    best, lead, sentences = comparison.rivals[0], comparison.lead, []
    if (
        comparison.null is not best
        and (gain := comparison.fitted.value - comparison.null.value) > _EVEN_ODDS
    ):
        _, model = fractional_names(without_process_noise(comparison.fitted.posterior.setup))
        sentences.append(
            f"T{model[1:]} beats q = 1 by {odds_text(gain)}, but that need not be memory."
        )
    odds = odds_text(lead)
    if lead > NEEDED_LEAD:
        how = f"trails by about {odds}, with too much Monte Carlo error to be sure of 10 to 1"
    elif lead > _EVEN_ODDS:
        how = f"does nearly as well, trailing by {odds} where 10 to 1 is needed"
    elif lead > -_EVEN_ODDS:
        how = "does as well"
    else:
        how = f"does better, by {odds}"
    return [*sentences, f"A model without memory {how}: {best.description}."]


def why_doubted(comparison: ModelComparison, doubted: Candidate) -> list[str]:
    return [
        f"Memory leads every rival by {odds_text(comparison.lead)}, but the evidence for "
        f"{doubted.description} cannot be trusted.",
        doubted.doubts[0].text,
    ]


def on_noise(comparison: ModelComparison) -> list[str]:
    """What stood in for process noise, if anything did."""
    if not isinstance(noise := comparison.noise, Autocorrelation):
        return []
    return [
        f"Process noise cannot be fitted with {noise.obstacle}, "
        "so rivals with AR(1) residuals stood in for it."
    ]


def on_past(setup: Setup) -> list[str]:
    """Which past a fit assumed, and when to try the other."""
    if setup.operator.name != "caputo":
        return ["This assumes a constant past."] if setup.operator.name == "flux" else []
    if setup.past_ages:
        return [
            "This allows for an unknown past: for a dose or a new culture, use --past constant."
        ]
    return [
        "This assumes a constant past: if the population was already changing before the first "
        "row, try --past unknown."
    ]


def on_both_pasts(comparison: ModelComparison) -> list[str]:
    fitted, other = comparison.fitted, comparison.other_past
    setup = fitted.posterior.setup
    if other is None:
        return on_past(setup)
    own, tried = ("unknown", "constant") if setup.past_ages else ("constant", "unknown")
    article = {"unknown": "an unknown", "constant": "a constant"}
    text = f"The estimates assume {article[own]} past, and {article[tried]} one"
    gain = other.value - fitted.value
    is_clear = abs(gain) > TELLING_ODDS + np.hypot(other.error, fitted.error)
    if is_clear and gain > 0:
        return [f"{text} does better, by {odds_text(gain)}: fit again with --past {tried}."]
    how = f"does worse, by {odds_text(gain)}" if is_clear else "does not do clearly better"
    when = (
        "for a dose or a new culture"
        if setup.past_ages
        else "if you know that the record began in mid-course"
    )
    return [f"{text} {how}. Use --past {tried} {when}."]
