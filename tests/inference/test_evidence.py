"""A model small enough to integrate: decay, with only q and k unknown."""

import fode_inference as fi
import numpy as np
import pandas as pd
import pytest
from fode_inference._checks.ranks import judge, uniformity
from fode_inference._checks.replication import Recovery, Replication
from fode_inference._study.preparation.prepare import prepare
from scipy import special, stats
from support import exact_ml

TIMES = np.linspace(0, 4, 11)
DATA = 10 * exact_ml(-0.6 * TIMES**0.93, 0.93) * np.random.default_rng(3).lognormal(0, 0.1, 11)
STUDY = fi.Study(
    data=pd.DataFrame({"t": TIMES, "y": DATA}),
    model="decay",
    priors={"q": "Uniform(0.5, 1)", "k": "Uniform(0.3, 1)", "y_0": 10, "sigma_y": 0.1},
    sampler={"chains": 2, "warmup": 500, "draws": 2000, "starts": 4, "target_accept": 0.9},
)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(80)
QS, KS, WEIGHTS = 0.75 + NODES / 4, 0.65 + 0.35 * NODES, WEIGHTS / 2


def terms(q):
    """Each observation's log likelihood, at each node of k."""
    return stats.lognorm(0.1, scale=10 * exact_ml(-KS[:, None] * TIMES**q, q)).logpdf(DATA)


TERMS = np.array([terms(q) for q in QS])


def log_evidence(rows=slice(None)):
    return special.logsumexp(TERMS[..., rows].sum(axis=-1), b=np.outer(WEIGHTS, WEIGHTS))


@pytest.fixture(scope="module")
def result():
    return fi.fit(STUDY)


def test_both_routes_to_the_bayes_factor_agree_with_quadrature(result):
    exact = special.logsumexp(terms(1.0).sum(axis=-1), b=WEIGHTS) - log_evidence()
    evidence = result.marginal_likelihood()
    assert evidence.value == pytest.approx(log_evidence(), abs=4 * evidence.error)
    for method in ("savage_dickey", "bridge"):
        found = result.bayes_factor(method)
        assert found.log_error < 0.05
        assert found.log_value == pytest.approx(exact, abs=4 * found.log_error), method


def test_loo_agrees_with_quadrature(result):
    exact = [log_evidence() - log_evidence(np.arange(11) != i) for i in range(11)]
    # LOO weights each draw by 1/p(y_i), and quadrature gives the variance of those weights too.
    posterior = np.exp(TERMS.sum(axis=-1) - log_evidence()) * np.outer(WEIGHTS, WEIGHTS)
    first, second = (np.tensordot(posterior, np.exp(-n * TERMS), 2) for n in (1, 2))
    errors = np.sqrt(np.abs(second / first**2 - 1) / result.summary()["ess_bulk"].min())
    np.testing.assert_array_less(np.abs(result.loo().pointwise - exact), 4 * errors + 1e-6)


@pytest.mark.slow
def test_the_held_out_score_agrees_with_quadrature(result):
    early = np.arange(8)
    exact = [log_evidence(np.r_[early, i]) - log_evidence(early) for i in (8, 9, 10)]
    np.testing.assert_allclose(result.holdout_score(0.2).pointwise, exact, atol=0.1)


def test_a_what_if_forecast_keeps_the_memory(result):
    """With the loss switched off, a Caputo solution climbs back: y = y0 - k I^q (y until 4)."""
    from scipy.integrate import quad

    found = result.predict([4, 6], changes={4: {"k": "0*k"}}, draws=2).isel(chain=0, draw=0)
    q, k = (result.idata.posterior[name].values[0, 0] for name in ("q", "k"))
    lost = quad(lambda s: (6 - s) ** (q - 1) * exact_ml(-k * s**q, q), 0, 4)[0] / special.gamma(q)
    np.testing.assert_allclose(
        found["y"], [10 * exact_ml(-k * 4**q, q), 10 * (1 - k * lost)], rtol=1e-6
    )


@pytest.mark.slow
def test_a_short_calibration_writes_its_page(tmp_path):
    found = fi.calibrate(STUDY, replications=10, warmup=60, draws=60, out=tmp_path)
    assert list(found.ranks) == ["q", "k", "log_likelihood"] and len(found.ranks) == 10
    assert "in 10 replications" in (tmp_path / "calibration.html").read_text()


@pytest.mark.slow
def test_calibration_gives_the_chance_of_each_answer(tmp_path):
    """Precise data show q = 1 clearly. Without the rivals, memory can only be unclear."""
    priors = {"k": "LogNormal(-0.5, 0.2)", "sigma_y": 0.02}
    study = STUDY.updated(model={"rivals": False}, priors=priors)
    short = {"replications": 10, "warmup": 60, "draws": 60, "experiments": 5}
    found = fi.calibrate(study, q=[0.6, 1], out=tmp_path, **short)
    assert found.chances.loc[0.6, "unclear"] == 1
    assert found.chances.loc[1, "no"] >= 0.8
    # Wilson's 90% limit for none in five is z^2/(5 + z^2).
    assert found.chances.loc[0.6, "yes_high"] == pytest.approx(1.645**2 / (5 + 1.645**2), 1e-3)
    assert "If q is 0.6, the chance" in (tmp_path / "calibration.html").read_text()
    assert (tmp_path / "chances.csv").exists()


@pytest.mark.parametrize(
    ("changes", "q", "words"), [({}, 0.1, "not inside the prior"), ({"q": 0.8}, 0.8, "is fitted")]
)
def test_the_chances_need_an_order_that_the_study_could_fit(changes, q, words):
    with pytest.raises(ValueError, match=words):
        fi.calibrate(STUDY.updated(priors=changes), q=q)


def test_different_data_are_refused(result):
    from support import SAVED_FIT

    with pytest.raises(ValueError, match="different data"):
        fi.compare([result, SAVED_FIT])


@pytest.mark.long
def test_calibration_passes_and_a_wrong_likelihood_fails(tmp_path):
    study = STUDY.updated(priors={"k": "LogNormal(-0.5, 0.2)"})
    right = fi.calibrate(study, replications=60, warmup=100, draws=150, out=tmp_path)
    assert right.passed
    assert "recover q" in right.verdicts[1]
    assert (tmp_path / "ranks.png").exists()
    noisier = study.updated(priors={"sigma_y": 0.4})
    assert not fi.calibrate(
        study, simulate_from=noisier, replications=60, warmup=100, draws=150
    ).passed


def test_the_test_of_uniformity_has_its_level_and_some_power():
    rng = np.random.default_rng(0)
    p_values = [uniformity(rng.integers(100, size=50)) for _ in range(30)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert uniformity((100 * rng.beta(0.5, 0.5, 200)).astype(int)) < 0.01


@pytest.mark.parametrize(("lost", "passed"), [(2, True), (20, False)])
def test_a_calibration_that_lost_many_replications_has_not_passed(lost, passed):
    ranks = np.linspace(0, 99, 100 - lost).astype(int)
    fitted = [Replication(1.0, {"k": Recovery(rank, rank, rank, 1)}) for rank in ranks]
    found = judge(prepare(STUDY), fitted + [None] * lost)
    assert found.passed is passed
    assert ("NOT passed" in found.verdicts[0]) is not passed


def test_rough_odds_are_not_given():
    factor = fi.BayesFactor(-20.0, 0.9, "savage_dickey", "caputo", rough=True)
    assert factor.verdict.startswith("No odds are given")


def test_a_calibration_labels_a_start_plainly_and_keeps_its_key(tmp_path):
    fitted = [Replication(1.0, {"y_0": Recovery(0, 1, 2, 1)})] * 20
    fi.Calibration(*judge(prepare(STUDY), fitted)).save(tmp_path)
    page = (tmp_path / "calibration.html").read_text()
    assert "ranks of start of y" in page and "<td>start of y</td>" in page
    assert "y_0" in (tmp_path / "calibration.csv").read_text()
