"""Fits that must come out right without tuning, or say what is wrong."""

import fode_inference as fi
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from support import QUICK, RATES, ROOT, START, STUDIES, codes, exact_ml

import fode_jax as fj

TIMES = np.linspace(0, 5, 21)


def decay_frame(q, noise, seed=0):
    errors = np.random.default_rng(seed).lognormal(0, noise, len(TIMES))
    return pd.DataFrame({"t": TIMES, "y": 10 * exact_ml(-(TIMES**q), q) * errors})


def assert_covers(result, truth):
    summary = result.summary()
    for name, value in truth.items():
        assert summary.loc[name, "mean"] == pytest.approx(
            value, abs=3.5 * summary.loc[name, "sd"]
        ), name


@pytest.mark.long
def test_the_mode_of_a_series_of_many_cycles():
    ts = np.arange(200.0)
    ys = fj.models.get("lotka_volterra").simulate(fj.Caputo(0.995), ts, RATES, START).ys
    noisy = ys * np.random.default_rng(0).lognormal(0, 0.15, ys.shape)
    frame = pd.DataFrame({"t": ts, "prey": noisy[:, 0], "predator": noisy[:, 1]})
    result = fi.fit(
        fi.Study(data=frame, model="lotka_volterra", sampler={"method": "map", "draws": 100})
    )
    assert_covers(result, RATES | {"q": 0.995, "sigma_prey": 0.15})
    assert result.summary().loc["q", "sd"] < 0.002


@pytest.mark.slow
def test_a_rival_mode_a_pile_at_a_bound_and_an_idle_parameter_are_reported():
    study = fi.Study(
        data=decay_frame(0.5, 0.05),
        model={"equations": {"y": "-k^2*y + 0*idle"}},
        priors={"k": "Normal(0.1, 1)", "q": "Uniform(0.7, 1)"},
        sampler={"method": "map"},
    )
    findings = {finding.code: finding.text for finding in fi.fit(study).findings}
    assert "k = -" in findings["rival_mode"]
    assert "piles up at 0.7" in findings["order_at_bound"]
    assert "prior of idle:" in findings["prior_unmoved"]


@pytest.mark.slow
def test_an_outlier_is_a_misfit_and_noise_around_a_constant_is_none():
    def found(values):
        frame = pd.DataFrame({"t": np.arange(len(values)), "y": values})
        return codes(fi.fit(fi.Study(data=frame, model="decay", sampler={"method": "map"})))

    noise = np.random.default_rng(0).lognormal(0, 0.05, 40)
    assert not found(5 * noise) & {"poor_fit", "misfit"}
    spoilt = 5 * np.exp(-0.1 * np.arange(40)) * noise * np.where(np.arange(40) == 20, 3, 1)
    assert found(spoilt) & {"poor_fit", "misfit"} == {"misfit"}


@pytest.mark.slow
def test_the_quick_look_leaves_out_draws_that_strayed():
    """The two rates trade off along a bent ridge, which straight draws leave."""
    study = fi.Study(
        data=decay_frame(1, 0.002),
        model={"equations": {"y": "-(a + b)*y"}, "derivative": "ordinary"},
        sampler={"method": "map"},
    )
    result = fi.fit(study)
    low, _, high = result.idata["fitted"]["y_mean"].interp(time=5).values.ravel()
    assert low / (10 * np.exp(-5)) > 0.99 and high / (10 * np.exp(-5)) < 1.01


@pytest.mark.slow
def test_a_correlation_is_reported_at_the_usual_spacing(tmp_path):
    rng, errors = np.random.default_rng(1), [0.0]
    for _ in range(59):
        errors.append(0.6 * errors[-1] + 0.08 * rng.normal())
    hours = np.arange(60)
    frame = pd.DataFrame({"year": hours / 8760, "y": 10 * np.exp(errors - hours / 20)})
    observe = {"y": {"residuals": "ar1"}}
    model = {"name": "decay", "derivative": "ordinary"}
    result = fi.fit(fi.Study(data=frame, model=model, observe=observe), out=tmp_path)
    assert result.converged
    assert_covers(result, {"correlation_y": 0.6})
    assert result.summary().loc["rho_y", "r_hat"] < 1.01
    assert {"rho_y", "log_rho_y"} <= set(fi.load(tmp_path).idata.posterior)
    assert "<td>correlation_y</td>" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_odds_for_memory_come_from_both_models_and_agree_with_quadrature():
    data = decay_frame(0.7, 0.05)
    priors = {"q": "Uniform(0.5, 1)", "k": "Uniform(0.3, 1.3)", "y_0": 10, "sigma_y": 0.05}
    result = fi.fit(fi.Study(data=data, model="decay", priors=priors))
    ks, qs = np.linspace(0.3, 1.3, 401)[:, None], np.linspace(0.6, 0.8, 41)

    def at(q):
        curves = 10 * exact_ml(-ks * TIMES**q, q)
        return special.logsumexp(stats.lognorm(0.05, scale=curves).logpdf(data["y"]).sum(axis=1))

    exact = at(1.0) - special.logsumexp([at(q) for q in qs], b=0.005 / 0.5)
    found = result.bayes_factor()
    assert (found.method, found.rough) == ("bridge", False)
    assert found.log_value == pytest.approx(exact, abs=4 * found.log_error)


def test_prior_only_draws_follow_the_priors(fode, tmp_path):
    code, out, _ = fode(
        "fit",
        ROOT / "data" / "yeast.csv",
        "--model",
        "logistic",
        "--observe",
        "N=yeast",
        "--prior",
        "q=Beta(8, 2)",
        "--prior-only",
        "--out",
        tmp_path,
    )
    assert code == 0
    assert "r ~ LogNormal(log(4.3589), 2) / 18^q" in out
    q = fi.load(tmp_path).idata.prior["q"].values
    assert q.mean() == pytest.approx(0.8, abs=4 * q.std() / q.size**0.5)


@pytest.mark.slow
def test_a_coarse_mesh_trips_the_check_and_is_refined():
    ts = np.linspace(0, 40, 81)
    y = np.cos(ts) + np.random.default_rng(0).normal(0, 1e-4, len(ts))
    study = fi.Study(
        data=pd.DataFrame({"t": ts, "y": y}),
        model={"equations": {"y": "v", "v": "-k*y"}, "derivative": "ordinary"},
        priors={"y_0": "Normal(1, 0.1)", "v_0": 0, "k": "Normal(1, 0.05)"},
        solver={"rtol": 0.3},
        sampler=QUICK,
    )
    result = fi.fit(study)
    assert "refined" in codes(result)
    assert result.converged
    assert result.study.solver.rtol <= 1e-4
    assert_covers(result, {"k": 1, "sigma_y": 1e-4})


@pytest.mark.slow
def test_a_coarse_scheme_biases_the_order_and_says_so():
    solver = {"method": "grunwald_letnikov", "step": 0.25}
    result = fi.fit(
        fi.Study(data=decay_frame(0.8, 0.01), model="decay", solver=solver, sampler=QUICK)
    )
    assert "solver_error" in codes(result)
    q = result.summary().loc["q"]
    assert abs(q["mean"] - 0.8) > 4 * q["sd"]


@pytest.mark.slow
def test_failed_solves_are_rejected_and_counted():
    """Much of this posterior's edge is where the solution blows up before the last time."""
    frame = pd.DataFrame({"t": [0, 0.2, 0.4, 1], "y": [1, 1.3, 1.6, 30]})
    study = fi.Study(
        data=frame,
        model={"equations": {"y": "k*y^2"}, "derivative": "ordinary"},
        priors={"y_0": 1, "k": "Uniform(0, 2)", "sigma_y": 2},
        sampler=QUICK | {"target_accept": 0.8},
    )
    result = fi.fit(study)
    assert result.solver_check["failed_solves"] > 0
    assert result.idata.posterior["k"].max() < 1


@pytest.mark.slow
def test_a_prior_that_crosses_one_with_correlated_residuals():
    rng, errors = np.random.default_rng(1), [0.0]
    ts = np.linspace(0, 10, 101)
    for _ in ts[1:]:
        errors.append(0.7 * errors[-1] + 0.1 * 0.51**0.5 * rng.normal())
    frame = pd.DataFrame({"t": ts, "y": 10 * exact_ml(-(ts**1.2), 1.2) + errors})
    observe = {"y": {"noise": "normal", "residuals": "ar1"}}
    result = fi.fit(
        fi.Study(
            data=frame,
            model="decay",
            observe=observe,
            priors={"q": "Uniform(0.5, 1.5)"},
            sampler=QUICK,
        )
    )
    assert_covers(result, {"q": 1.2, "k": 1, "sigma_y": 0.1})
    assert np.median(result.idata.posterior["rho_y"] ** 0.1) == pytest.approx(0.7, abs=0.2)


@pytest.mark.slow
def test_the_parameter_of_a_kernel_is_fitted():
    clock = np.log1p(2 * TIMES) / 2
    y = 10 * np.exp(-clock) * np.random.default_rng(0).lognormal(0, 0.01, len(TIMES))
    study = fi.Study(
        data=pd.DataFrame({"t": TIMES, "y": y}),
        model={"name": "decay", "derivative": "conformable", "kernel": "1 + c*t"},
        priors={"q": 1, "c": "LogNormal(0, 1)"},
        sampler={"method": "map"},
    )
    assert_covers(fi.fit(study), {"c": 2, "k": 1})


@pytest.mark.slow
def test_solve_inside_a_users_own_numpyro_model():
    y = decay_frame(0.8, 0.05)["y"].to_numpy()

    def run(q, **options):
        return fj.solve(lambda t, y, _: -y, fj.Caputo(q), 10.0, TIMES, throw=False, **options)

    mesh = run(0.8).mesh

    def model():
        q = numpyro.sample("q", dist.Uniform(0.5, 1))
        numpyro.sample("y", dist.LogNormal(jax.numpy.log(run(q, mesh=mesh).ys), 0.05), obs=y)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=200, num_samples=200, num_chains=2, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    q = np.asarray(mcmc.get_samples()["q"])
    assert q.mean() == pytest.approx(0.8, abs=3.5 * q.std())


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("yeast", "eyam")),
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("influenza", "indomethacin", "salton_sea", "salton_sea_partial")
        ),
    ],
)
def test_each_bundled_study_converges(name):
    result = fi.fit(STUDIES / f"{name}.toml")
    assert result.converged
    if name == "indomethacin":
        found = result.bayes_factor()
        assert found.method == "bridge"
        assert found.value < 0.01
        assert "does not prove" in found.verdict
    if name.startswith("salton_sea"):
        truth = result.model.scenarios["strong_predation"].params
        assert_covers(result, {rate: truth[rate] for rate in result.model.rates} | {"q": 0.9})
        assert result.summary().loc["q", "sd"] < 0.03
    if name == "salton_sea":
        found, draws = result.dynamics(draws=40), result.idata.posterior
        assert found.equilibria.loc["S+I+Y", ["p_exists", "p_stable"]].tolist() == [1, 1]
        assert found.equilibria.loc["S+I", "p_stable"] == 0
        expected = (draws["lam"] * 50 / draws["gamma"]).values[0, 0]
        assert found.draws.loc[0, ["R0", "R0 at S"]].tolist() == pytest.approx([expected] * 2)
