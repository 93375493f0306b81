"""Each rival is the model that the manual says it is, and is weighed rightly."""

import dataclasses

import fode_inference as fi
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from fode_inference._density.posterior import Posterior
from fode_inference._density.solver import Solver
from fode_inference._evidence.memory import expansion_priors
from fode_inference._evidence.memory.candidates import Candidate, CandidatePlan, fit_candidate
from fode_inference._modes import starts
from fode_inference._study import rivals
from fode_inference._study.preparation.prepare import prepare
from scipy import special
from scipy.integrate import solve_ivp

import fode_jax as fj
from fode_jax.models._expansion import added_name

TIMES = np.arange(12.0)
KINDS = {kind.name: kind for kind in (*expansion_priors.USUAL, *expansion_priors.FURTHER)}
EPIDEMIC = {"beta": 1.1, "gamma": 0.3, "N": 1000.0}


def sir(t, y, p):
    cases = p["beta"] * y[0] * y[1] / p["N"]
    return [-cases, cases - p["gamma"] * y[1], p["gamma"] * y[1]]


def solved(rate, start):
    return solve_ivp(rate, (0, 11), start, "DOP853", TIMES, rtol=1e-10, atol=1e-10).y.T


STATES = solved(lambda t, y: sir(t, y, EPIDEMIC), [995, 5, 0])
TABLE = pd.DataFrame({"time": TIMES, "I": STATES[:, 1]})
STUDY = fi.Study(data=TABLE, model="sir", priors=EPIDEMIC | {"S_0": 995, "I_0": 5, "R_0": 0})


def expansions_of(study, states=STATES, params=EPIDEMIC):
    setup = prepare(study)
    course = expansion_priors.course_of(setup, TIMES, states[None], params)
    return expansion_priors.Expansions(setup, course)


def rival_of(study, name):
    return KINDS[name].expand(expansions_of(study))


def drawn(name, expansions=None):
    """A rival's path at a draw of its priors, a reader of its coefficients, and the log sizes."""
    expansions = expansions or expansions_of(STUDY)
    kinds = KINDS | {kind.name: kind for kind in expansion_priors.with_a_varying_rate(expansions)}
    posterior, course = Posterior(kinds[name].expand(expansions)), expansions.course
    z = posterior.sites.sample(np.random.default_rng(0), 1, tail=0.3)
    values, states = posterior.values(z), len(course.floor)

    def coefficients(kind, *shape):
        found = [values.get(added_name(kind, *at), np.zeros(1)).item() for at in np.ndindex(shape)]
        return np.reshape(found, shape)

    path = (
        Solver(posterior, TIMES)
        .trajectories(z, np.random.default_rng(0))
        .path.states[0, 0, :, :states]
    )
    assert np.abs(path - STATES[:, :states]).max() > 10
    return path, coefficients, lambda y: np.log(np.hypot(y, course.floor) / course.typical)


def test_a_shape_adds_crowding_to_each_individuals_growth():
    path, c, logs = drawn("joint shape")

    slopes, curves = c("crowding", 3, 3), c("crowding_curve", 3, 3)

    def rate(t, y):
        return sir(t, y, EPIDEMIC) + y * (slopes @ logs(y) + curves @ logs(y) ** 2)

    np.testing.assert_allclose(path, solved(rate, STATES[0]), rtol=1e-4)


def test_powers_change_the_rates_and_conserve_what_flows():
    path, c, logs = drawn("powers")

    def rate(t, y):
        factors = np.exp(c("power", 3, 3) @ logs(y) + c("power_curve", 3, 3) @ logs(y) ** 2)
        return sir(t, y, dict(zip(EPIDEMIC, factors * list(EPIDEMIC.values()), strict=True)))

    assert (c("power", 3, 3) != 0).tolist() == [[1, 1, 0], [0, 1, 0], [0, 0, 0]]
    np.testing.assert_allclose(path, solved(rate, STATES[0]), rtol=1e-4)
    np.testing.assert_allclose(path.sum(axis=1), 1000, rtol=1e-8)


def test_a_hidden_pool_is_one_more_ordinary_state_for_each():
    path, c, _ = drawn("hidden pool")
    share, time = (
        special.expit(c("share", 1) + c("share", 1, 3)[0]),
        np.exp(c("time", 1) + c("time", 1, 3)[0]),
    )

    def rate(t, x):
        f, hidden = np.array(sir(t, x[:3], EPIDEMIC)), x[3:]
        return np.r_[f - share * hidden / time, f - hidden / time]

    np.testing.assert_allclose(path, solved(rate, [*STATES[0], 0, 0, 0])[:, :3], rtol=1e-4)


def test_drift_changes_the_clock_and_the_growth():
    path, c, _ = drawn("drift")

    def rate(t, y):
        change = (t + 0.1) ** c("clock") * np.array(sir(t, y, EPIDEMIC))
        return change + y * c("trend", 3) * (t / 11 - 0.5)

    np.testing.assert_allclose(path, solved(rate, STATES[0]), rtol=1e-4)


def test_a_varying_rate_takes_smooth_steps_and_transmission_comes_first():
    nearly_fixed = {name: f"LogNormal(log({EPIDEMIC[name]}), 1e-9)" for name in ("gamma", "beta")}
    expansions = expansions_of(STUDY.updated(priors=nearly_fixed))
    assert expansions.varying == ["beta", "gamma"]
    path, c, _ = drawn("varying beta", expansions)

    def rate(t, y):
        rises = special.expit(3 * (3 * t / 11 - np.array([0.5, 1.5, 2.5])))
        return sir(t, y, EPIDEMIC | {"beta": 1.1 * np.exp(c("step", 1, 3)[0] @ rises)})

    np.testing.assert_allclose(path, solved(rate, STATES[0]), rtol=1e-4)


def test_a_hidden_pool_has_a_free_start_unless_the_start_is_known():
    assert rival_of(STUDY, "hidden pool (free start)") is None
    late = fi.Study(data=TABLE, model="sir", priors=EPIDEMIC)
    free, plain = (rival_of(late, f"hidden pool{x}").free for x in (" (free start)", ""))
    assert free.keys() - plain.keys() == {added_name("pool", 0, i) + "_0" for i in (0, 1)}


def test_a_python_function_gets_the_rivals_of_its_text():
    function = fj.Model(
        lambda *x: jnp.array(sir(*x)), ["S", "I", "R"], list(EPIDEMIC), rates=["beta", "gamma"]
    )
    study = STUDY.updated(model={"name": None, "python": function})
    for name in ("joint shape", "powers"):
        assert rival_of(study, name).priors == rival_of(STUDY, name).priors
    text, python = (Posterior(rival_of(own, "powers")) for own in (STUDY, study))
    z = text.sites.sample(np.random.default_rng(0), 4, tail=0.3)
    np.testing.assert_allclose(
        Solver(python, TIMES).log_density(z), Solver(text, TIMES).log_density(z), rtol=1e-9
    )


def test_a_rival_keeps_the_delay_and_the_fitted_switch_of_its_model():
    """The lag is 1/r, and must not change with r. Before the origin N stands at its start."""
    given = {"r": 0.125, "t1": 4.5, "h": 2.0}
    study = fi.Study(
        data=pd.DataFrame({"time": TIMES, "N": STATES[:, 0]}),
        model={"equations": {"N": "-r*N*N(t - 1/r)/995 + h*after(t1)"}},
        priors=given | {"N_0": 995, "t1": "Uniform(4.4999999, 4.5000001)"},
    )
    expansions = expansions_of(study, STATES[:, :1], given)
    path, c, logs = drawn("drift", expansions)

    def rate(t, y):
        change = (t + 0.1) ** c("clock") * (-0.125 * y + 2 * (t > 4.5))
        return change + y * c("trend", 1) * (t / 11 - 0.5)

    assert expansions.noise.name == "AR(1)"
    assert [lag.text for lag in expansions.ordinary.model.function.delays] == ["1/r"]
    np.testing.assert_allclose(path[:9], solved(rate, [995.0])[:9], rtol=1e-4)


def test_a_series_too_long_for_the_filter_gets_the_stand_in():
    times = np.arange(3100.0)
    setup = prepare(fi.Study(data=pd.DataFrame({"t": times, "y": 5000 - times}), model="decay"))
    noise = rivals.noise_for(ordinary := rivals.without_memory(setup), ["y"])
    assert list(noise.added_to(ordinary).free) == ["k", "y_0", "sigma_y", "rho_y"]
    assert noise.removed_from(ordinary).fixed == {"rho_y": 0}


def test_a_rivals_marginal_likelihood_agrees_with_quadrature():
    noisy = TABLE.assign(I=TABLE["I"] * np.random.default_rng(1).lognormal(0, 0.2, 12))
    setup = rival_of(STUDY.updated(data={"frame": noisy}), "drift")
    trends = {added_name("trend", i): 0.0 for i in range(3)}
    setup = dataclasses.replace(setup, priors=setup.priors | trends)
    estimate = fit_candidate(CandidatePlan("", "", setup, [], effort=1), [2]).estimate
    found, mode = estimate.to_within(0.02), estimate.modes[0]
    step = 0.4
    grid = mode.best.z + step * (np.indices((61, 61)).reshape(2, -1).T - 30) @ mode.basis.T
    total = special.logsumexp(estimate.density.log_density(grid))
    expected = total + np.linalg.slogdet(step * mode.basis)[1]
    assert found.value == pytest.approx(expected, abs=4 * found.error)


def test_a_rival_that_explodes_at_its_relatives_rates_is_searched_from_scratch():
    frame = pd.DataFrame({"time": TIMES, "y": 1 / (1 - 0.05 * TIMES)})
    model = {"equations": {"y": "k*y^2"}, "derivative": "ordinary"}
    priors = {"k": "LogNormal(log(0.05), 1)", "y_0": 1, "sigma_y": 0.05}
    posterior = Posterior(prepare(fi.Study(data=frame, model=model, priors=priors)))
    z = starts.with_values(posterior, starts.prior_centre(posterior), {"k": 1.0})
    relative = Candidate("", "", False, posterior, z=z[None])
    found = fit_candidate(CandidatePlan("pairs", "", posterior.setup, [relative]), [0])
    assert posterior.quantities(found.best)["k"] == pytest.approx(0.05, rel=0.01)


def test_a_rival_starts_from_rates_that_mean_the_same_in_any_unit():
    def carried(unit):
        table = pd.DataFrame({"time": TIMES * unit, "y": np.exp(-TIMES / 4)})
        source = Posterior(prepare(fi.Study(data=table, model="decay")))
        target = Posterior(rivals.without_memory(source.setup))
        return starts.at_order_one(source, target, np.array([0.1, 0.2, 0.3, 0.4]))

    np.testing.assert_allclose(carried(1), carried(365), atol=1e-5)


GROWTH = fi.Study(
    data=pd.DataFrame({"time": TIMES, "N": TIMES + 1}),
    model="logistic",
    priors={"K": "Uniform(5, 50)", "N_0": 1, "q": "Uniform(0.5, 1)"},
)


def test_a_users_rival_is_measured_as_the_study_is_and_shares_its_priors():
    listed = [
        "decay",
        {"x": "a*x*log(K/x)"},
        {"name": "logistic", "priors": {"K": 20}, "label": "K"},
    ]
    found = rivals.own_rivals(prepare(GROWTH.updated(model={"rivals": listed})))
    assert list(found) == ["decay", "rival 2", "K"]
    assert [own.observations[0].expression.text for own in found.values()] == ["y", "x", "N"]
    assert found["rival 2"].fixed == {"x_0": 1}
    assert found["rival 2"].priors["K"].support == (5, 50)
    assert found["K"].fixed == {"K": 20, "N_0": 1}


@pytest.mark.parametrize(
    ("listed", "reason"),
    [
        (["logistc"], "logistic"),
        (["sir"], "no state 'N'"),
        (["decay", "decay"], "Give one a `label`"),
        ("decay", "a list of ordinary models"),
        ([{"label": "x"}], "either name"),
        ([{"name": "decay", "prior": {}}], "priors"),
        ([{"name": "decay", "observe": {"M": "y"}}], "Unknown column 'M'"),
        ([fj.Model(sir, ["S", "I", "R"], list(EPIDEMIC))], "made from text"),
    ],
)
def test_a_mistake_in_a_rival_is_found_before_the_fit(listed, reason):
    with pytest.raises(ValueError, match=reason):
        fi.fit(GROWTH.updated(model={"rivals": listed}))
