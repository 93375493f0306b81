"""The relatives of a study that a claim of memory must face, and the user's own rivals."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

from fode_jax import Model
from fode_jax._support.names import require_known, within
from fode_jax.models._definition import delays

from .model.process_noise import obstacle_in_data, sd_name
from .model.system import Operator, build_model
from .model.time_varying import roughness_name
from .observations.observation import Observation
from .observations.reporting import lag_names
from .pasts import with_constant_past
from .preparation.combinations import beyond_the_filter
from .preparation.prepare import prepare
from .priors import default_priors
from .priors.prior import Prior, parse_prior
from .schema.sections import ModelSection, ObserveSection, RivalSection, Study
from .setup import Setup

_ORDINARY = {"derivative": "ordinary", "kernel": None, "normalization": None}


def _without(setup: Setup, names: Collection[str]) -> Setup:
    gone = {*names, *(f"{name}_sd" for name in names if name in setup.vary)}
    priors = {name: prior for name, prior in setup.priors.items() if name not in gone}
    known = {name: values for name, values in setup.from_table.items() if name not in gone}
    vary = [name for name in setup.vary if name not in gone]
    return dataclasses.replace(setup, priors=priors, vary=vary, from_table=known)


def without_memory(setup: Setup) -> Setup:
    """Its priors are the study's at q = 1. Only a delay then reads the past."""
    section = setup.study.model.model_copy(update=_ORDINARY)
    plain = _without(setup, setup.operator.order_names)
    if not delays(setup.model):
        plain = with_constant_past(plain)
    return dataclasses.replace(plain, operator=Operator(section, setup.model), scheme=None)


def ordinary_setup(setup: Setup) -> Setup:
    """`without_memory`, with a study that says so, and that can be stored."""
    plain, study = without_memory(setup), setup.study
    section = _ORDINARY | {"vary": plain.vary}
    of_kernel = set(setup.operator.parameters) - set(setup.model.parameters)
    plain = _without(plain, of_kernel)
    changed = study.updated(model=section, solver={"method": "collocation", "step": None})
    priors = {name: prior for name, prior in study.priors.items() if name in plain.priors}
    return dataclasses.replace(
        plain,
        study=changed.model_copy(update={"priors": priors}),
        parameters=[name for name in plain.parameters if name not in of_kernel],
        defaulted=[name for name in setup.defaulted if name in priors],
        fractional_rates={},
        unit_warning=None,
    )


def without_process_noise(setup: Setup) -> Setup:
    calm = _without(setup, list(map(sd_name, setup.process_noise)))
    return dataclasses.replace(calm, process_noise=())


def _without_ar1(setup: Setup) -> Setup:
    setup = _without(setup, [o.parameters["rho"] for o in setup.observations if o.ar1])
    independent = [dataclasses.replace(o, ar1=False) for o in setup.observations]
    return dataclasses.replace(setup, observations=independent)


class ProcessNoise(NamedTuple):
    """The rivals' account of chance, where the filter can fit it: noise in these states' growth."""

    priors: Mapping[str, Prior | float]  # of its sd, for each state
    name: str = "noise"
    description: str = "random shocks"
    # It lets the filter follow the data from poor rates, so that its search finds the right ones.
    guides_search: bool = True

    def is_in(self, setup: Setup) -> bool:
        return bool(setup.process_noise)

    def removed_from(self, setup: Setup) -> Setup:
        return without_process_noise(setup)

    def added_to(self, setup: Setup) -> Setup:
        """It takes the place of any AR(1) residuals."""
        setup, sds = _without_ar1(setup), {sd_name(s): x for s, x in self.priors.items()}
        return dataclasses.replace(
            setup, priors=setup.priors | sds, process_noise=tuple(self.priors), scheme=None
        )


class Autocorrelation(NamedTuple):
    """The stand-in for process noise where the filter cannot fit it: AR(1) residuals."""

    obstacle: str  # what the study has that the filter cannot take
    columns: Collection[str]  # those that have no AR(1) residuals of their own
    name: str = "AR(1)"
    description: str = "AR(1) residuals"
    guides_search: bool = False

    def is_in(self, setup: Setup) -> bool:
        return False

    def _with(self, setup: Setup, prior: Callable[[Observation], Prior | float]) -> Setup:
        observations = [
            dataclasses.replace(o, ar1=o.ar1 or o.name in self.columns) for o in setup.observations
        ]
        priors = {o.parameters["rho"]: prior(o) for o in observations if o.name in self.columns}
        return dataclasses.replace(setup, observations=observations, priors=setup.priors | priors)

    def removed_from(self, setup: Setup) -> Setup:
        """Their correlation is 0, so that both versions of a model share a program."""
        return self._with(setup, lambda _: 0.0)

    def added_to(self, setup: Setup) -> Setup:
        return self._with(
            setup, lambda o: parse_prior(default_priors.noise_parameter(o, "rho"), ())
        )


NoiseModel = ProcessNoise | Autocorrelation


def noise_for(ordinary: Setup, states: Sequence[str]) -> NoiseModel:
    """How the rivals allow for chance: in these states, unless the study names its own."""
    obstacle = beyond_the_filter(ordinary)
    if not obstacle and obstacle_in_data(_without_ar1(ordinary).observations):
        obstacle = "these observations"
    if obstacle:
        return Autocorrelation(obstacle, [o.name for o in ordinary.observations if not o.ar1])
    default = parse_prior(default_priors.PROCESS_NOISE, ())
    states = ordinary.process_noise or states
    return ProcessNoise({state: ordinary.priors.get(sd_name(state), default) for state in states})


def other_account_of_noise(fractional: Setup, noise: NoiseModel) -> Setup | None:
    """The study with process noise if it had none, and without if it had. None if it cannot."""
    if not isinstance(noise, ProcessNoise) or beyond_the_filter(fractional):
        return None
    return noise.removed_from(fractional) if noise.is_in(fractional) else noise.added_to(fractional)


def fractional_names(setup: Setup) -> tuple[str, str]:
    """What a study with memory is called in the table of rivals, and in a sentence."""
    if setup.operator.name == "flux":
        return "flux", "the model with memory on a flux"
    name, extras = "caputo", []
    if setup.past_ages:
        name, extras = "caputo (unknown past)", ["an unknown past"]
    if setup.process_noise:
        name, extras = f"{name} + noise", [*extras, "random shocks"]
    return name, "the Caputo model" + (f" with {' and '.join(extras)}" if extras else "")


def by_series(setup: Setup, names: Sequence[str]) -> Setup:
    """With each of these quantities partially pooled between the series."""
    spread = parse_prior(default_priors.SPREAD, ())
    priors = setup.priors | {f"{name}_sd": spread for name in names}
    return dataclasses.replace(setup, priors=priors, vary=[*setup.vary, *names])


def own_rivals(setup: Setup) -> dict[str, Setup]:
    """Those that the study lists, by their labels."""
    listed, found = setup.study.model.rivals, {}
    if isinstance(listed, list) and listed and setup.model.groups:
        raise ValueError(
            "A model with groups takes no rivals of your own. Fit each too, and compare the fits."
        )
    for number, rival in enumerate(listed if isinstance(listed, list) else [], 1):
        label = rival.label or rival.name or f"rival {number}"
        with within(f"the rival {label[:60]!r}"):
            if label in found:
                raise ValueError("Another has that name. Give one a `label`.")
            found[label] = _prepared(setup, rival)
    return found


def _prepared(setup: Setup, rival: RivalSection) -> Setup:
    """It is measured as the study is, and has the study's prior wherever it shares a name."""
    study = setup.study
    texts = " ".join({**(rival.equations or {}), **(rival.definitions or {})}.values())
    section = ModelSection(
        name=rival.name,
        equations=rival.equations,
        definitions=rival.definitions,
        derivative="ordinary",
        past=study.model.past,
        breaks=study.model.breaks,
        covariates=[name for name in study.model.covariates if name in _words(texts)],
    )
    model = build_model(section, setup.table, {n: setup.covariates[n] for n in section.covariates})
    require_known("column", rival.observe, study.observe)
    observe = {}
    renamed = {}
    if len(model.states) == len(setup.model.states) == 1:
        renamed = {setup.model.states[0]: model.states[0]}
    for column, entry in study.observe.items():
        key = entry.key
        text = rival.observe.get(column, renamed.get(getattr(entry, key), getattr(entry, key)))
        observe[column] = entry.model_copy(update={key: text})
        own = {*model.states, *model.definitions}
        if lacking := _words(text) & {*setup.model.states, *setup.model.definitions} - own:
            raise ValueError(
                f"It has no state {min(lacking)!r}, which {column} measures. Name its states as "
                f'your model does, or say what the column is: observe = {{{column} = "..."}}.'
            )
    doses = {renamed.get(state, state): own for state, own in (study.model.doses or {}).items()}
    of_doses = {name for own in setup.doses for x in own.expressions for name in x.names}
    if lacking := {*doses, *(of_doses & set(setup.model.states))} - set(model.states):
        raise ValueError(f"It has no state {min(lacking)!r}, which the doses need. Name it so.")
    names = _quantities(model, observe, setup) | (of_doses & set(setup.parameters))
    given = {
        name: prior
        for name, prior in study.priors.items()
        if name not in setup.defaulted and name not in setup.operator.order_names
    }
    given |= {f"{new}_0": given[f"{old}_0"] for old, new in renamed.items() if f"{old}_0" in given}
    vary = [name for name in setup.vary if name in names]
    varying = {name: x for name, x in (study.model.time_varying or {}).items() if name in names}
    names |= {f"{name}_sd" for name in vary} | set(map(roughness_name, varying))
    priors = {name: prior for name, prior in given.items() if name in names} | rival.priors
    separate = study.model.separate or {}
    by = separate if isinstance(separate, dict) else dict.fromkeys(separate, "")
    by = {name: column for name, column in by.items() if name in names and name not in rival.priors}
    section = section.model_copy(
        update={"vary": vary, "separate": by, "doses": doses, "time_varying": varying or None}
    )
    sections = {"data": study.data, "model": section, "observe": observe, "priors": priors}
    return prepare(Study(**sections, sampler=setup.sampler), setup.table)


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text))


def _quantities(model: Model, observe: Mapping[str, ObserveSection], setup: Setup) -> set[str]:
    measured = " ".join(getattr(entry, entry.key) or "" for entry in observe.values())
    noise = [name for o in setup.observations for name in o.parameters.values()]
    starts = [f"{state}_0" for state in model.states]
    lags = [name for entry in observe.values() for name in lag_names(entry.lag)]
    return {*model.parameters, *starts, *noise, *lags, *(_words(measured) & set(setup.parameters))}
