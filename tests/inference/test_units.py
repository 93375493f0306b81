"""Under the default priors the posterior is the same in any units, or the fit says otherwise."""

import fode_inference as fi
import numpy as np
import pandas as pd
import pytest
from fode_inference._checks.model_checks import unbalanced_incidence
from fode_inference._density.posterior import Posterior
from fode_inference._density.solver import Solver
from fode_inference._study.preparation.prepare import prepare
from scipy import special

TIMES = np.array([1, 2, 3, 4, 6, 7.0])
A, B = np.array([3, 4, 6, 5, 7, 8.0]), np.array([2, 1, 2, 4, 3, 2.0])
SEIR = {"S": "-beta*S*I/N", "E": "beta*S*I/N - sigma*E", "I": "sigma*E - gamma*I"}
HILL = {"N": "r*N*(log(K) - log(N)) - (1 - p)*a*N^h/(C^h + N^h)"}
CASES = {"a": {"incidence": "beta*S*I/N", "noise": "lognormal"}}


def setup_in(days, heads, model, observe, **more):
    frame = pd.DataFrame({"t": TIMES * days, "a": A * heads, "b": B * heads})
    return prepare(fi.Study(data=frame, model=model, observe=observe, **more))


@pytest.mark.parametrize(
    ("model", "observe"),
    [
        ({"name": "lotka_volterra"}, {"a": "prey", "b": {"of": "predator", "residuals": "ar1"}}),
        ({"name": "sir"}, CASES),
        ({"name": "sir", "derivative": "conformable"}, CASES),
        ({"equations": SEIR}, {"a": {"incidence": "sigma*E", "noise": "normal"}}),
        ({"equations": HILL}, {"a": "N"}),
        ({"name": "decay", "vary": ["q", "k"]}, {"y": {"columns": ["a", "b"]}}),
    ],
    ids=["ar1", "incidence", "conformable", "seir", "hill", "pooled"],
)
def test_the_whole_posterior_is_the_same_in_any_units(model, observe):
    """At equal quantiles of the priors the log densities differ only by the data's Jacobian."""
    found = []
    for days, heads in ((1, 1), (24, 1000), (1 / 7, 1)):
        posterior = Posterior(setup := setup_in(days, heads, model, observe))
        assert setup.unit_warning is None
        z = posterior.sites.sample(np.random.default_rng(0), 8, tail=0.25)
        rows = sum(len(o.values) for o in setup.observations)
        found.append(Solver(posterior).log_density(z) + rows * np.log(heads))
    assert np.isfinite(found).all()
    # The priors' texts hold six digits.
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "priors", "words"),
    [
        ({"name": "decay", "derivative": "caputo_fabrizio"}, {}, "unit of time"),
        ({"equations": {"y": "-0.3*y"}}, {}, "unit of time"),
        ({"equations": {"y": "-k*y/(1 + y)"}}, {}, "units of the data"),
        ({"name": "decay"}, {"k": 0.3}, "you fixed k"),
        ({"name": "decay", "vary": ["q"]}, {}, "the series share k"),
        ({"name": "decay", "scaling": "rates", "vary": ["q"]}, {"k": 0.3}, None),
        ({"equations": {"y": "c - k*y"}}, {"c": 0}, None),
    ],
)
def test_dependence_on_units_is_reported(model, priors, words):
    warning = setup_in(1, 1, model, {"y": {"columns": ["a", "b"]}}, priors=priors).unit_warning
    assert words in warning if words else warning is None


def test_default_priors_find_sizes_and_shares():
    free = setup_in(1, 1000, {"equations": HILL}, {"a": "N"}).free
    size = np.sqrt(np.mean((1000 * A) ** 2))
    for name, median in {"K": size, "C": size, "h": 1}.items():
        assert free[name].value(free[name].law.median(), {"q": 1}) == pytest.approx(median, 1e-5)
    assert free["p"].support == (0, 1)


@pytest.mark.parametrize(("q", "count"), [(1.0, 0), (0.95, 0), (0.6, 1)])
def test_cases_far_from_what_their_compartment_lost_draw_a_warning(q, count):
    """A steady flux of 1 for 20 days takes 20^q / gamma(q + 1) from its compartment."""
    frame = pd.DataFrame({"t": np.arange(1, 21), "a": 1.0})
    setup = prepare(fi.Study(data=frame, model="sir", observe=CASES))
    texts = [finding.text for finding in unbalanced_incidence(setup, {"q": np.array([q])})]
    assert [float(text.split("adds up to ")[1].split()[0]) for text in texts] == [
        pytest.approx(20 ** (1 - q) * special.gamma(q + 1), rel=0.05)
    ] * count
