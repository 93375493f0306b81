"""Studies of models with groups: their arrays, their columns and their fits."""

import fode_inference as fi
import numpy as np
import pandas as pd
import pytest
import tomli_w
from fode_inference._study.preparation.prepare import prepare
from fode_inference._tables.arrays import read_array
from scipy import stats

import fode_jax as fj

AGES = ["child", "adult", "old"]
CONTACTS = np.array([[8.0, 3, 1], [2, 5, 1], [0.5, 2, 3]])
SIR = {"S": "-beta*S*(C @ (I/N))", "I": "beta*S*(C @ (I/N)) - gamma*I"}
KNOWN = {"C": CONTACTS, "N": [2000, 5000, 1500], "S_0": "N - I_0", "I_0": [0, 5, 0]}
TABLE = pd.DataFrame({"day": range(1, 9)} | {f"cases_{age}": np.arange(8) + 3 for age in AGES})


def study(observe=None, priors=None, table=TABLE, **model):
    return fi.Study(
        data={"frame": table, "origin": 0},
        model={"equations": SIR, "groups": AGES} | model,
        observe=observe or {"cases": {"incidence": "beta*S*(C @ (I/N))"}},
        priors=KNOWN | (priors or {}),
    )


def test_a_parameter_is_shared_separate_or_pooled():
    given = study(by_group={"beta": "pooled", "gamma": "separate"}, priors={"gamma[old]": 0.2})
    setup = prepare(given)
    offsets = [f"beta_offset[{age}]" for age in AGES]
    free = [name for name in setup.free if not name.startswith("phi")]
    assert free == ["q", "beta", "gamma[child]", "gamma[adult]", "beta_sd", *offsets]
    assert setup.fixed["S[adult]_0"] == 4995 and setup.fixed["gamma[old]"] == 0.2
    assert [o.name for o in setup.observations] == [f"cases_{age}" for age in AGES]
    values = setup.fixed | {"beta": 0.1, "beta_sd": 0.5, offsets[2]: 2.0, "S[old]": 10}
    values |= {f"I[{age}]": size for age, size in zip(AGES, [2000, 0, 0], strict=True)}
    assert setup.observations[2].expression(values) == pytest.approx(0.1 * np.e * 10 * 0.5)
    again = prepare(setup.study)
    assert again.study.priors == setup.study.priors and again.parameters == setup.parameters
    assert "gamma" in prepare(study()).free


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observe": {"cases_old": "I"}}, r"write sum\(I\)"),
        ({"observe": {"deaths": "I"}}, "Unknown column 'deaths_child'"),
        ({"priors": {"N": [1, 2]}}, r"N has shape \(2,\).*\(3,\)"),
        ({"priors": {"C": "LogNormal(0, 1)"}}, "matrix"),
        ({"priors": {"M": [1, 2, 3]}}, "Unknown parameter 'M'"),
        ({"by_group": {"gama": "pooled"}}, "Did you mean 'gamma'"),
        ({"by_group": ["gamma"]}, "Say how"),
        ({"by_group": {"gamma": "pooled"}, "priors": {"gamma": 1}}, "needs a distribution"),
        ({"groups": None, "space": [0, 1, 3]}, "not the cells"),
        ({"groups": None, "equations": {"S": "-S", "I": "S"}}, "needs a model with groups"),
    ],
)
def test_mistakes_in_a_study_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        prepare(study(**changes))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age,people\nb,1\na,2.5\n", {"b": 1, "a": 2.5}),
        ("b;1\r\na;2,5\r\n", {"b": 1, "a": 2.5}),
        ("b,a\n1,2.5\n", {"b": 1, "a": 2.5}),
        ("age,area,N\n0,7,1\n5,7,2\n10,7,3\n", {"0": 1, "5": 2, "10": 3}),
        ("N\n1\n2\n", [1, 2]),
        ("Census\n\npeople,,age,remark\n1,,b,old\n2.5,,a,new\n", {"b": 1, "a": 2.5}),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ('"a" "b"\n"a" 1 2\n"b" 3 4\n', {"a": {"a": 1, "b": 2}, "b": {"a": 3, "b": 4}}),
        ("a,b\n1,2\n3,4\n", {"a": {"a": 1, "b": 2}, "b": {"a": 3, "b": 4}}),
        (",0,5,\n5,3,4,\n0,1,2,\n", {"0": {"0": 1, "5": 2}, "5": {"0": 3, "5": 4}}),
    ],
)
def test_vectors_and_matrices_as_people_save_them(tmp_path, text, expected):
    (tmp_path / "n.csv").write_bytes(text.encode())
    assert read_array("N", "n.csv", tmp_path) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,1\na,2\n", "stands twice"), ("a,1\nb,NA\n", "missing"), (",a,b\na,1\nb,3,4\n", "cells")],
)
def test_a_faulty_array_is_refused(tmp_path, text, message):
    (tmp_path / "n.csv").write_text(text)
    with pytest.raises(ValueError, match=f"N, in n.csv.*{message}"):
        read_array("N", "n.csv", tmp_path)


@pytest.mark.slow
def test_a_pooled_fit_has_the_exact_posterior_and_is_stored_whole(tmp_path):
    """Each group grows at its own constant rate, so the posterior given the spread is normal."""
    times, rng = np.arange(1.0, 7), np.random.default_rng(0)
    ys = 2 * np.outer(times, [1.0, 1.3, 0.6]) + rng.normal(0, 1, (6, 3))
    pd.DataFrame(ys, pd.Index(times, name="time"), AGES).to_csv(tmp_path / "counts.csv")
    pd.DataFrame(2 * np.eye(3), AGES, AGES).to_csv(tmp_path / "matrix.csv")
    model = {"equations": {"n": "A @ r"}, "groups": AGES, "by_group": {"r": "pooled"}}
    sections = {
        "data": {"file": "counts.csv", "origin": 0},
        "model": model | {"derivative": "ordinary"},
        "observe": {"n": {"noise": "normal"}},
        "priors": {"A": "matrix.csv", "n_0": 0, "r": "Normal(1, 1)", "r_sd": 0.1}
        | {f"sigma_{age}": 1 for age in AGES},
    }
    (tmp_path / "study.toml").write_text(tomli_w.dumps(sections))
    fi.fit(tmp_path / "study.toml", out=tmp_path / "out", progress=False)
    (tmp_path / "matrix.csv").unlink()
    result = fi.load(tmp_path / "out")
    precision = np.linalg.inv(1 + 0.01 * np.eye(3))
    covariance = np.linalg.inv(precision + 4 * times @ times * np.eye(3))
    means, sds = covariance @ (precision.sum(axis=1) + 2 * times @ ys), np.sqrt(np.diag(covariance))
    found = pd.read_csv(tmp_path / "out" / "summary.csv", index_col=0)
    found = found.loc[[f"r_by_group[{age}]" for age in AGES]]
    errors = stats.norm.ppf(0.9995) * sds / np.sqrt(result.summary()["ess_bulk"].min())
    assert np.all(np.abs(found["mean"] - means) < errors)
    assert np.all(np.abs(found["sd"] - sds) < errors)
    assert isinstance(result.model, fj.Model) and result.model.groups == tuple(AGES)
    late = result.predict([10.0], changes={6: {"r": "r + 1"}})["old_mean"].mean()
    assert float(late) == pytest.approx(20 * means[2] + 8, abs=0.2)
