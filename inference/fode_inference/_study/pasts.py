"""A study under the other past, and whether its record begins with a known start."""

import dataclasses

from fode_jax.models._expansion import is_added

from .model import past
from .priors.prior import Prior, parse_prior
from .setup import Setup


def has_known_start(setup: Setup) -> bool:
    """Whether the study has a dose at its origin, a fixed start, or an origin before its data."""
    if setup.study.model.past == "unknown":
        return False
    first = min(setup.times[0], *(o.earliest_event for o in setup.observations))
    starts = [own.starts for own in setup.doses if not callable(own.starts)]
    is_dosed = any((times == setup.origin).any() for times in starts)
    is_fixed = any(f"{state}_0" in setup.fixed for state in setup.model.states)
    return bool(setup.origin < first or is_dosed or is_fixed)


def with_constant_past(setup: Setup) -> Setup:
    gone = setup.past_levels
    return dataclasses.replace(
        setup,
        priors={name: x for name, x in setup.priors.items() if name not in gone},
        from_table={name: x for name, x in setup.from_table.items() if name not in gone},
        past_ages=(),
    )


def with_unknown_past(setup: Setup) -> Setup:
    """With the default priors of its levels. Nothing reads the past of an expansion's states."""
    priors: dict[str, Prior | float] = {}
    for state in setup.model.states:
        start = 0.0 if is_added(state) else setup.priors[f"{state}_0"]
        texts = past.priors_from_record(state, setup.observations)
        priors |= dict.fromkeys(past.level_names(state), start)
        priors |= {name: parse_prior(text, ()) for name, text in texts.items()}
    ages = past.usual_ages(setup.observations, setup.origin)
    return dataclasses.replace(setup, priors=setup.priors | priors, past_ages=ages)
