"""The answer to "is there memory?"."""

import json
import shutil
import types

import fode_inference as fi
import h5py
import numpy as np
import pandas as pd
import pytest
from fode_inference._density.posterior import Posterior
from fode_inference._evidence.memory import reasons, verdict
from fode_inference._evidence.memory.candidates import Candidate
from fode_inference._evidence.memory.comparison import NEEDED_LEAD, ModelComparison
from fode_inference._evidence.memory.expansion_priors import Expansions, course_of
from fode_inference._study.preparation.prepare import prepare
from support import SAVED_FIT

from benchmarks.worlds import study as world

SHORT = {"chains": 2, "starts": 8}
GOMPERTZ = world("gompertz", 100, sampler=SHORT)


def answer(log_odds_for_ordinary, method="nuts", doubt="", **changes):
    """Of a fit that must not reach the rivals."""
    setup, odds = prepare(GOMPERTZ.updated(**changes)), None
    if log_odds_for_ordinary is not None:
        odds = fi.BayesFactor(log_odds_for_ordinary, 0.01, "bridge", setup.operator.name)
    case = verdict.Case(setup, method, doubt, odds, np.zeros(0), pytest.fail, None)
    return verdict.judge(case, pytest.fail).memory


def test_no_costs_nothing_more():
    memory = answer(np.log(6))
    assert memory.answer == "no"
    assert "6 to 1" in memory.text
    assert memory.rivals.empty
    assert "assumes a constant past" in memory.text
    assert "for an unknown past" in answer(np.log(6), model={"past": "unknown"}).text


@pytest.mark.parametrize("odds", [2.9, 1.01, 1 / 2.9])
def test_within_three_to_one_the_data_cannot_tell(odds):
    memory = answer(np.log(odds))
    assert memory.answer == "unclear"
    assert "neither show memory nor rule it out" in memory.text


@pytest.mark.parametrize(
    ("changes", "expected", "words"),
    [
        ({"model": {"rivals": False}}, "unclear", "skipped"),
        ({"model": {"derivative": "conformable"}}, "no", "says nothing about memory"),
        (
            {"model": {"derivative": "caputo_fabrizio"}},
            "unclear",
            "an ordinary one in another form",
        ),
        ({"model": {"derivative": "atangana_baleanu"}}, "unclear", "unit of time"),
        ({"doubt": "the fit is poor"}, "unclear", "the fit is poor"),
        ({"method": "map"}, "unclear", "a full fit"),
    ],
)
def test_beating_the_ordinary_model_is_not_enough(changes, expected, words):
    memory = answer(-50.0, **changes)
    assert memory.answer == expected
    assert words in memory.text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"model": {"derivative": "ordinary"}}, "no order to test"),
        ({"priors": {"q": 0.8}}, "fixed by hand"),
        ({"model": {"derivative": "generalized_caputo", "kernel": "lag^q"}}, "kernel of your own"),
    ],
)
def test_a_fit_without_odds_says_why_it_has_no_verdict(changes, words):
    memory = answer(None, **changes)
    assert memory.answer == "unclear"
    assert words in memory.text


def test_a_varying_rate_meets_the_rivals_only_if_the_odds_could_give_a_yes():
    varying = {"model": {"time_varying": ["r"]}}
    memory = answer(-np.log(8), **varying)
    assert (memory.answer, "Changes in r can imitate memory" in memory.text) == ("unclear", True)
    with pytest.raises(pytest.fail.Exception, match="Preparing the rivals"):
        answer(-np.log(12), **varying)


@pytest.mark.parametrize(("error", "is_won"), [(0.1, True), (0.5, False), (np.inf, False)])
def test_a_lead_counts_only_beyond_its_error(error, is_won):
    posterior, times = Posterior(setup := prepare(GOMPERTZ)), np.arange(30.0)
    course = course_of(setup, times, 1 + times[None, :, None], {"r": 1.0, "K": 50.0})
    fitted = Candidate("caputo", "", True, posterior, known=fi.Estimate(NEEDED_LEAD + 0.5, 0.01))
    comparison = ModelComparison(fitted, None, Expansions(setup, course), pytest.fail)
    comparison.candidates["shape"] = Candidate(
        "shape", "", False, posterior, known=fi.Estimate(0, error)
    )
    assert comparison.is_won == is_won


@pytest.mark.parametrize(
    ("gain", "words"),
    [(5, "fit again with --past unknown"), (0.5, "not do clearly better"), (-5, "does worse")],
)
def test_the_answer_says_how_the_other_past_did(gain, words):
    posterior = Posterior(prepare(GOMPERTZ))
    fitted, other = (
        Candidate("", "", True, posterior, known=fi.Estimate(x, 0.1)) for x in (0, gain)
    )
    (sentence,) = reasons.on_both_pasts(types.SimpleNamespace(fitted=fitted, other_past=other))
    assert sentence.startswith("The estimates assume a constant past")
    assert words in sentence


def test_a_result_of_the_first_release_has_a_verdict():
    result = fi.load(SAVED_FIT)
    assert result.bayes_factor().value > 1
    assert result.memory.answer == "no"


@pytest.mark.slow
def test_another_growth_law_is_not_memory(fode, tmp_path):
    GOMPERTZ.data.frame.to_csv(table := tmp_path / "growth.csv", index=False)
    (own := tmp_path / "gompertz.txt").write_text("dx/dt = a*x*log(K/x)")
    fit = "fit", table, "--model", "logistic", "--chains", 2, "--out"
    code, out, _ = fode(*fit, tmp_path / "fit", "--rival", own)
    result = fi.load(tmp_path / "fit")
    assert (code, result.memory.answer) == (0, "unclear")
    assert result.bayes_factor().value < 0.001
    early, _, late = out.partition("The rivals are fitted next.")
    assert early.startswith("The order q is")
    assert late.strip().startswith("Is there memory? Unclear.")
    assert "your rival gompertz" in result.memory.text
    assert "The best test between them is a" in result.memory.text
    scores = result.memory.rivals["log_marginal"]
    assert scores.index[0] == "your gompertz"
    assert scores["shape"] > scores["caputo"] - NEEDED_LEAD
    assert {"ordinary", "noise", "shape + noise", "hidden pool"} < set(scores.index)
    assert {"caputo (unknown past)", "hidden pool (free start)"} < set(scores.index)
    assert {"caputo + noise", "caputo (unknown past) + noise"} & set(scores.index)
    page = (tmp_path / "fit" / "report.html").read_text()
    assert page.index("Is there memory?") < page.index("The fit converged")
    assert (tmp_path / "fit" / "figures" / "rivals.png").exists()
    assert len(result.plot_rival().axes) == 1

    # Stored without a verdict, as by the first release, it finds one on demand.
    shutil.copytree(tmp_path / "fit", tmp_path / "old")
    with h5py.File(tmp_path / "old" / "posterior.nc", "r+") as file:
        facts = json.loads(file.attrs["fode"])
        file.attrs["fode"] = json.dumps(
            {k: x for k, x in facts.items() if k not in ("memory", "evidence")}
        )
        del file["rivals"]
    again = fi.load(tmp_path / "old").memory.rivals
    np.testing.assert_allclose(again.loc[scores.index, "log_marginal"], scores, atol=0.2)

    assert "were skipped" in " ".join(fode(*fit, tmp_path / "alone", "--no-rivals")[1].split())


@pytest.mark.slow
def test_a_long_caputo_decay_is_memory_in_any_unit_and_says_what_it_cannot_rule_out():
    study = world("caputo_decay_long", 101, sampler=SHORT)
    frame = study.data.frame
    rescaled = pd.DataFrame({"time": 60 * frame["time"], "y": 1000 * frame["y"]})
    first, second = (fi.fit(study.updated(data={"frame": x})).memory for x in (frame, rescaled))
    assert first.answer == second.answer == "yes"
    assert "cannot rule out" in first.text
    gaps = [
        x.rivals["log_marginal"]["caputo"] - x.rivals["log_marginal"]["powers"]
        for x in (first, second)
    ]
    error = np.hypot(*(x.rivals["log_marginal_error"]["powers"] for x in (first, second)))
    assert gaps[0] == pytest.approx(gaps[1], abs=4 * error)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("caputo_predation", "yes"),
        ("cycles_crowded", "unclear"),
        ("two_compartments", "unclear"),
        ("second_order", "unclear"),
    ],
)
def test_worlds_that_beat_their_ordinary_model(name, expected):
    result = fi.fit(world(name, 100, sampler=SHORT))
    assert result.bayes_factor().value < 0.1
    assert result.memory.answer == expected
    assert "cannot rule out" not in result.memory.text
