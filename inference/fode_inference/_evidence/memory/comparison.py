"""Compare the fractional model with its rivals, as exactly as the outcome needs."""

import math
from collections.abc import Iterator, Sequence

from fode_jax._programs.threads import each
from fode_jax._support.progress import Update
from fode_jax.models._definition import delays

from ..._density.choice import log_density_of
from ..._density.posterior import Posterior
from ..._density.sites import Sites
from ..._sampling.bridge import Estimate
from ..._study import rivals
from ..._study.pasts import with_constant_past, with_unknown_past
from ..._study.setup import Setup
from ..marginal_likelihood import MarginalLikelihood
from .candidates import (
    GLANCE,
    SEARCH,
    Candidate,
    CandidatePlan,
    fit_candidate,
    search_with_gradients,
)
from .expansion_priors import (
    FURTHER,
    MOST_ADDED_UNKNOWNS,
    SHAPE,
    USUAL,
    Expansions,
    Rival,
    with_a_varying_rate,
)

NEEDED_LEAD = math.log(10)
# A lead counts only beyond so many Monte Carlo errors. An estimate is improved until it is this
# many of its errors from changing the answer, since a rough error is itself uncertain.
_ERRORS_OF_MARGIN, _ERRORS_TO_BE_SURE = 3, 10
# Once no estimate can change the answer, the best rivals are ranked to within this error.
_ROUGH = 0.5
# A rival is checked if evidence that was a thousand times too low would change the answer.
_REACH_OF_A_FAULT = math.log(1000)
# Memory with process noise costs the cube of the states. To leave it out can only withhold a "yes".
_MOST_STATES_WITH_BOTH = 4
ORDINARY = "ordinary"


class ModelComparison:
    """`fitted` is the user's fractional model, and `null` the evidence for it at q = 1."""

    def __init__(
        self, fitted: Candidate, null: Estimate | None, expansions: Expansions, update: Update
    ) -> None:
        self.candidates, self.fitted, self._null = {fitted.name: fitted}, fitted, null
        self._expansions, self._update, self._setup = expansions, update, fitted.posterior.setup
        self.noise, self._fits = expansions.noise, 0
        # The fitted model under the other past, if that is tried.
        self.other_past: Candidate | None = None
        # An epidemic meets its likeliest varying rate at once, and the rest if memory has won.
        setup, varying = self._setup, with_a_varying_rate(expansions)
        is_epidemic = bool(setup.model.infected) or any(o.is_incidence for o in setup.observations)
        self._usual = [*USUAL, *varying[:is_epidemic]]
        self._further = [*FURTHER, *varying[is_epidemic:]]

    @property
    def null(self) -> Candidate:
        """The user's model at q = 1."""
        return self.candidates[self.noise.name if self.noise.is_in(self._setup) else ORDINARY]

    @property
    def champion(self) -> Candidate:
        """The best model with memory."""
        return max((x for x in self.candidates.values() if x.has_memory), key=lambda x: x.value)

    @property
    def rivals(self) -> list[Candidate]:
        """The models without memory, from best to worst."""
        found = (x for x in self.candidates.values() if not x.has_memory)
        return sorted(found, key=lambda x: -x.value)

    @property
    def lead(self) -> float:
        return self.champion.value - self.rivals[0].value

    def _surplus(self, rival: Candidate, champion: Candidate) -> float:
        """How far the lead over a rival exceeds what is needed, in its Monte Carlo errors."""
        error = math.hypot(champion.error, rival.error)
        return (champion.value - rival.value - NEEDED_LEAD) / error

    @property
    def is_won(self) -> bool:
        """Whether memory leads every rival by enough, beyond the errors of the estimates."""
        return all(self._surplus(x, self.champion) > _ERRORS_OF_MARGIN for x in self.rivals)

    def run(self) -> None:
        """Fit the candidates. A stage that could not change the answer is left out."""
        self._enter_rivals()
        self._settle()
        stages = {False: self._help_memory, True: self._help_the_rivals}
        while (stage := stages.pop(self.is_won, None)) is not None:
            stage()
            self._settle()
        if self.is_won:
            self._check()

    def _enter_rivals(self) -> None:
        noise, calm = self.noise, self._expansions.ordinary
        noisy, usual = noise.added_to(calm), self._entries(self._usual, [])
        # Their programs compile side by side.
        for setup in (noisy, *(entry.setup for entry in usual)):
            log_density_of(Posterior(setup), gradients=False, curves=False)
        relatives = [self.fitted]
        if not noise.guides_search:
            # The user's own programs search the ordinary model as thoroughly as they did the fit.
            plain = self.fitted.posterior.at_order_one()
            relatives.append(search_with_gradients(plain, [self._setup.sampler.seed, 9]))
        words = f"an ordinary model with {noise.description}"
        relatives += self._enter(CandidatePlan(noise.name, words, noisy, relatives, effort=GLANCE))
        words = "your ordinary model (q = 1)"
        relatives += self._enter(CandidatePlan(ORDINARY, words, calm, relatives, effort=GLANCE))
        self.null.known = self._null
        self._enter(*(entry._replace(relatives=relatives) for entry in usual))
        self._enter(*self._with_noise([SHAPE]))
        if self._expansions.has_unknown_past:
            setup = self._setup
            other = with_constant_past(setup) if setup.past_ages else with_unknown_past(setup)
            plan = CandidatePlan(*rivals.fractional_names(other), other, relatives, effort=GLANCE)
            (self.other_past,) = self._enter(plan)
        for label, own in rivals.own_rivals(self._setup).items():
            self._enter_own(f"your {label}", f"your rival {label}", own)

    def _enter_own(self, name: str, words: str, setup: Setup) -> None:
        noise = rivals.noise_for(setup, setup.model.states)
        calm = noise.removed_from(setup)
        entry = CandidatePlan(
            name, words, calm, [], effort=SEARCH, gradients=not noise.guides_search
        )
        noisy = entry._replace(
            name=f"{name} + {noise.name}",
            description=f"{words} with {noise.description}",
            setup=noise.added_to(calm),
            gradients=False,
        )
        first, second = (noisy, entry) if noise.guides_search else (entry, noisy)
        self._enter(second._replace(relatives=self._enter(first)))

    def _help_memory(self) -> None:
        """The best fractional model with process noise if it had none, and without if it had."""
        setup = self.champion.posterior.setup
        other = rivals.other_account_of_noise(setup, self.noise)
        if other is not None and len(setup.model.states) <= _MOST_STATES_WITH_BOTH:
            relatives = [self.champion, self.candidates[self.noise.name]]
            self._enter(CandidatePlan(*rivals.fractional_names(other), other, relatives))

    def _help_the_rivals(self) -> None:
        """More of them, and a wider search for the others: a mode missed there is a false claim."""
        relatives = [self.champion, self.candidates[self.noise.name], self.candidates[ORDINARY]]
        others = [x for x in self._usual if x is not SHAPE]
        self._enter(*self._with_noise(others), *self._entries(self._further, relatives))
        again = []
        for entry in self._entries(self._usual, []):
            earlier, noisy = self._versions(entry.name)
            again.append(entry._replace(relatives=[earlier, noisy], effort=SEARCH, earlier=earlier))
        self._enter(*again)
        if self._setup.vary or self._setup.separate:
            self._enter(*self._by_series())
        if self.other_past is not None:
            self._enter(*self._with_unknown_past())

    def _with_unknown_past(self) -> Iterator[CandidatePlan]:
        """A delay reads the past without any memory, so a rival that has one gains by it too."""
        for rival in self.rivals:
            setup = rival.posterior.setup
            if delays(setup.model) and not setup.past_ages:
                words = f"{rival.description}, and an unknown past"
                relatives = [rival, self.champion]
                name = f"{rival.name} (unknown past)"
                yield CandidatePlan(name, words, with_unknown_past(setup), relatives)

    def _versions(self, name: str) -> tuple[Candidate, Candidate]:
        """A rival without noise, and with it."""
        return self.candidates[name], self.candidates[f"{name} + {self.noise.name}"]

    def _by_series(self) -> Iterator[CandidatePlan]:
        """Series that differ in a rate may as well differ in a pool or a shape."""
        for entry in self._entries(USUAL, []):
            best = max(self._versions(entry.name), key=lambda x: x.value)
            setup = rivals.by_series(best.posterior.setup, entry.added)
            if Sites(setup).size - best.posterior.sites.size <= MOST_ADDED_UNKNOWNS:
                words = f"{best.description}, differing between series"
                yield CandidatePlan(f"{best.name} by series", words, setup, [best])

    def _entries(
        self, kinds: Sequence[Rival], relatives: Sequence[Candidate]
    ) -> list[CandidatePlan]:
        """For those kinds that apply to this model."""
        known = self._expansions.ordinary.free
        return [
            CandidatePlan(
                kind.name,
                kind.description,
                setup,
                relatives,
                [x for x in setup.free if x not in known],
            )
            for kind in kinds
            if (setup := kind.expand(self._expansions)) is not None
        ]

    def _with_noise(self, kinds: Sequence[Rival]) -> list[CandidatePlan]:
        noise = self.noise
        return [
            CandidatePlan(
                f"{entry.name} + {noise.name}",
                f"{entry.description}, plus {noise.description}",
                noise.added_to(entry.setup),
                [self.candidates[entry.name], self.candidates[noise.name]],
            )
            for entry in self._entries(kinds, [])
        ]

    def _enter(self, *entries: CandidatePlan) -> list[Candidate]:
        if entries:
            self._update(f"Fitting the rivals: {', '.join(entry.name for entry in entries)}", None)
        seeds = [[self._setup.sampler.seed, 9, self._fits + i + 1] for i in range(len(entries))]
        self._fits += len(entries)
        found = each(lambda pair: fit_candidate(*pair), zip(entries, seeds, strict=True))
        self.candidates |= {candidate.name: candidate for candidate in found}
        return found

    def _settle(self) -> None:
        while rough := [x for x in self._too_rough() if x.can_improve]:
            self._update("Weighing the closest rivals more exactly", None)
            each(MarginalLikelihood.improve, rough)

    def _too_rough(self) -> Iterator[MarginalLikelihood]:
        """The estimates on which the answer, or the name of the best rival, may depend."""
        champion, rivals = self.champion, self.rivals
        is_lost = any(self._surplus(x, champion) < -_ERRORS_OF_MARGIN for x in rivals)
        for one in self.candidates.values():
            if not isinstance(estimate := one.standing, MarginalLikelihood):
                continue
            if one.has_memory:
                # These cost the most, and to give one up can only withhold a "yes".
                matters = -_ERRORS_OF_MARGIN < self._surplus(rivals[0], one) < _ERRORS_TO_BE_SURE
                matters &= one.value + _ERRORS_TO_BE_SURE * one.error > champion.value
            elif is_lost:
                is_near_best = one.value + _ERRORS_OF_MARGIN * one.error > rivals[0].value
                matters = is_near_best and one.error > _ROUGH
            else:
                matters = self._surplus(one, champion) < _ERRORS_TO_BE_SURE
            if matters:
                yield estimate

    def _check(self) -> None:
        """Before memory is claimed, the models that come near get the checks of a user's fit."""
        self._update("Checking the closest rivals", None)
        least = self.champion.value - NEEDED_LEAD - _REACH_OF_A_FAULT

        def check(one: Candidate) -> None:
            assert one.estimate is not None
            one.doubts = one.estimate.check()

        near = (x for x in (self.champion, *self.rivals) if x.value > least)
        each(check, [x for x in near if x.estimate is not None])
        self._settle()
