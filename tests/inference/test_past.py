"""Fits with an unknown past."""

import fode_inference as fi
import numpy as np
import pandas as pd
import pytest
from fode_inference._density.choice import log_density_of, paths_of
from fode_inference._density.posterior import Posterior
from fode_inference._modes import starts
from fode_inference._modes.objective import Objective
from fode_inference._study import rivals
from fode_inference._study.pasts import has_known_start, with_unknown_past
from fode_inference._study.preparation.prepare import prepare
from scipy import special

TIMES = np.arange(12.0)
LEVELS = {"y_0": 2.0, "y_past_1": 1.0, "y_past_2": 5.0, "y_past_3": 3.0}
WIDE = {name: f"LogNormal(log({x}), 0.3)" for name, x in LEVELS.items()}
DECAY, DELAYED = {"y": "-k*y"}, {"y": "k*y*(1 - delay(y, tau))"}


def creep(times, q, levels=LEVELS):
    """The exact course of a state that nothing acts on, after these levels."""
    values = np.array(list(levels.values()))
    undone = [special.betainc(q, 1 - q, times / (times + age)) for age in (0.4, 1.5, 6)]
    return values[0] + np.diff(values) @ undone


def study(equations=DECAY, frame=None, data=None, priors=None, **model):
    frame = pd.DataFrame({"t": TIMES, "y": creep(TIMES, 0.6)}) if frame is None else frame
    model = {"equations": equations, "past": "unknown"} | model
    return fi.Study(data={"frame": frame} | (data or {}), model=model, priors=priors or {})


def at(setup, values):
    posterior = Posterior(setup)
    return posterior, starts.with_values(posterior, starts.prior_centre(posterior), values)


def test_each_series_has_a_past_of_its_own():
    frame = pd.DataFrame({"t": np.tile(TIMES, 2), "pond": np.repeat(["a", "b"], 12)})
    frame["y"] = np.random.default_rng(0).uniform(1, 5, 24)
    other = dict(zip(LEVELS, [3.0, 4.0, 2.0, 1.0], strict=True))
    both = {name: np.array([LEVELS[name], other[name]]) for name in LEVELS}
    setup = prepare(study(frame=frame, data={"group": "pond"}, priors={"k": 0}))
    posterior, z = at(setup, both | {"q": 0.6})
    path = paths_of(posterior, 2 * TIMES, None).at(z[None], np.random.default_rng(0))
    exact = [creep(2 * TIMES, 0.6, own) for own in (LEVELS, other)]
    np.testing.assert_allclose(path.states[0, :, :, 0], exact, rtol=1e-4)


def test_the_filter_reads_the_past():
    setup = prepare(study(priors=WIDE | {"k": 0, "process_sd_y": 1e-6}, process_noise=True))
    posterior, z = at(setup, LEVELS | {"q": 0.6})
    centres = log_density_of(posterior).predictions(z[None]).locations
    # The filter's kernel is good to 0.4% at its first level.
    np.testing.assert_allclose(np.exp(centres[0]), creep(TIMES, 0.6), rtol=4e-3)


@pytest.mark.parametrize("series", [1, 2])
def test_the_gradient_of_a_fit_with_a_delay_is_right(series):
    frame = pd.DataFrame({"t": np.tile(TIMES, series), "pond": np.repeat(["a", "b"][:series], 12)})
    frame["y"] = np.random.default_rng(0).uniform(0.5, 1.5, len(frame))
    own = study(DELAYED, frame, {"group": "pond"}).updated(solver={"rtol": 1e-8})
    posterior, z = at(prepare(own), {"q": 0.8, "k": 0.7, "tau": 1.8, "y_past_2": 0.6})
    objective = Objective(density := log_density_of(posterior))
    frozen = objective.gradients.freeze([objective.points([z])[0].steps])
    steps = 1e-4 * np.eye(len(z))
    differences = (density.log_density(z + steps) - density.log_density(z - steps)) / 2e-4
    found = objective.evaluate(frozen, z[None]).gradient[0]
    np.testing.assert_allclose(found, differences, rtol=1e-4, atol=1e-3)


def test_the_levels_vary_as_the_record_does():
    frame = pd.DataFrame({"t": [0, 2, 4, 6], "y": np.exp([2.0, 0, 0, 2])})
    equations = {"y": "-k*y + w", "w": "-k*w", "v": "k*y"}
    setup = prepare(study(equations, frame, priors={"v_0": 0, "w_0": "HalfNormal(3)"}))
    assert setup.past_ages == pytest.approx((12, 3, 0.8))
    for name, centre in [("y_past_1", 2), ("y_past_3", 1)]:
        assert list(setup.priors[name].arguments.values()) == pytest.approx([centre, 1], rel=1e-5)
    assert setup.study.priors["w_past_2"] == "HalfNormal(3)"
    assert setup.priors["v_past_1"] == 0
    constant = prepare(
        study(equations, frame, None, {"v_0": 0, "w_0": "HalfNormal(3)"}, past="constant")
    )
    assert repr(with_unknown_past(constant).priors) == repr(setup.priors)


def test_without_memory_only_a_delay_has_a_past():
    assert not prepare(study(derivative="ordinary", priors={"y_past_1": 3})).past_levels
    assert not rivals.ordinary_setup(prepare(study())).past_levels
    assert "y_past_1" in rivals.ordinary_setup(prepare(study(DELAYED))).free


@pytest.mark.parametrize(
    ("changes", "is_known"),
    [
        ({}, False),
        ({"data": {"origin": 0}}, False),
        ({"data": {"origin": -1}}, True),
        ({"priors": {"y_0": 2}}, True),
        ({"doses": {"y": [[0, 2]]}}, True),
        ({"doses": {"y": [[3, 2]]}}, False),
        ({"priors": {"y_0": 2}, "past": "unknown"}, False),
    ],
)
def test_which_records_begin_with_a_known_start(changes, is_known):
    assert has_known_start(prepare(study(**{"past": "constant"} | changes))) == is_known


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"past": "unkown"}, "unknown"),
        ({"derivative": "atangana_baleanu"}, "not for atangana_baleanu"),
        ({"priors": {"q": "Uniform(0.5, 1.5)"}}, r"range \[0, 1\]"),
        ({"past": "constant", "priors": {"y_past_1": 2}}, "needs --past unknown"),
    ],
)
def test_what_cannot_have_an_unknown_past_says_why(changes, words):
    with pytest.raises(ValueError, match=words):
        prepare(study(**changes))


@pytest.mark.slow
def test_a_stored_fit_keeps_its_past_in_forecasts_and_scenarios(fode, tmp_path):
    noise = np.exp(0.002 * np.random.default_rng(0).standard_normal(12))
    pd.DataFrame({"t": TIMES, "y": noise * creep(TIMES, 0.6)}).to_csv(
        tmp_path / "y.csv", index=False
    )
    (tmp_path / "model.txt").write_text("dy/dt = -k*y")
    priors = WIDE | {"k": 0, "q": 0.6, "sigma_y": 0.002}
    options = [f"--prior={name}={x}" for name, x in priors.items()]
    options += ["--model", tmp_path / "model.txt", "--past", "unknown", "--out", tmp_path / "fit"]
    assert "Is there memory" not in fode("fit", tmp_path / "y.csv", *options)
    result, later = fi.load(tmp_path / "fit"), np.array([15.0, 30.0])
    assert "y_past_3" in result.summary().index
    assert "y_past_3" not in result.ordinary.summary().index
    # Four sds of the forecast, which extrapolates 12 values that are good to 0.2%.
    ahead, exact = result.forecast(later), creep(later, 0.6)
    np.testing.assert_allclose(ahead["median"], exact, rtol=0.02)
    runs = result.scenarios({"loss": "k=0.1"}, until=30, outcomes={"end": "final(y)"}, draws=None)
    assert runs["baseline"]["end"]["value"]["median"] == pytest.approx(ahead["median"][1], 1e-3)
    with pytest.warns(UserWarning, match="constant past"):
        result.design()
