"""Files of equations with groups or space, through the commands."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import fode_jax as fj

AGES = ["0-19", "20-64", "65+"]
CONTACTS = np.array([[8.0, 3, 1], [2, 5, 1], [0.5, 2, 3]])
SIZES = np.array([2000.0, 5000, 1500])
EPIDEMIC = """
groups = 0-19, 20-64, 65+
dS/dt = -force*S
dI/dt = force*S - gamma*I
dR/dt = gamma*I
force = beta*(C @ (I/N))
C = contacts.csv   # rows are those at risk
N = people.csv
beta = 0.05, gamma = [0.3, 1/4,
                     0.1]
gamma[65+] = 0.2
S(0) = N - I(0), I(0) = 0, R(0) = 0
I[20-64](0) = 5
"""
PATTERN = """
space = 0, 10, 40
dx/dt = a - (b + 1)*x + x^2*y + laplacian(x)
dy/dt = b*x - x^2*y + 8*laplacian(y)
a = 2, b = 3.5
x(0) = a + 0.1*cos(0.3*pi*x)
y(0) = b/a
"""
GENERATION = 0.05 * SIZES[:, None] * CONTACTS / SIZES / [0.3, 0.25, 0.2]


@pytest.fixture
def epidemic(tmp_path):
    pd.DataFrame(CONTACTS, AGES, AGES).iloc[::-1].to_csv(tmp_path / "contacts.csv")
    pd.DataFrame({"age": AGES, "area": 1, "N": SIZES}).to_csv(tmp_path / "people.csv", index=False)
    (tmp_path / "ages.txt").write_text(EPIDEMIC)
    return tmp_path / "ages.txt"


def test_a_file_says_what_python_says(fode, epidemic, tmp_path):
    code, _, err = fode(
        "simulate", epidemic, "-q", "0.9", "-p", "N[65+]=1000", "--out", tmp_path / "out"
    )
    assert code == 0 and "C = a table of 3 by 3" in err and "Warning" not in err
    table = pd.read_csv(tmp_path / "out" / "simulation.csv")
    texts = {"S": "-force*S", "I": "force*S - gamma*I", "R": "gamma*I"}
    model = fj.Model.from_equations(texts, groups=AGES, definitions={"force": "beta*(C @ (I/N))"})
    params = {"beta": 0.05, "gamma": [0.3, 0.25, 0.2], "C": CONTACTS, "N": [2000, 5000, 1000]}
    y0 = {"S": [2000, 4995, 1000], "I": [0, 5, 0], "R": 0}
    expected = model.simulate(fj.Caputo(0.9), table["time"].to_numpy(), params, y0)
    np.testing.assert_allclose(table[list(model.states)], expected.ys, rtol=1e-5)
    np.testing.assert_allclose(
        table["force[65+]"],
        model.derived(fj.Caputo(0.9), expected, params)["force"][:, 2],
        rtol=1e-5,
    )
    assert (tmp_path / "out" / "I_by_group.png").exists()


def test_r0_and_r_over_time_with_each_groups_share(fode, epidemic):
    found = json.loads(fode("r0", epidemic, "--infected", "I", "--json")[1])
    assert found["R0"] == pytest.approx(np.abs(np.linalg.eigvals(GENERATION)).max())
    shares = pd.DataFrame(found["groups"])["share"]
    over_time = json.loads(fode("r0", epidemic, "--infected", "I", "--until", "5", "--json")[1])
    first = pd.DataFrame(over_time["reproduction_number"]).iloc[0]
    assert first["R"] == pytest.approx(found["R0"], rel=1e-3)
    np.testing.assert_allclose(first[[f"share[{age}]" for age in AGES]], shares, atol=1e-3)


def test_a_pattern_and_its_turing_analysis(fode, tmp_path):
    (path := tmp_path / "pattern.txt").write_text(PATTERN)
    code, out, _ = fode("turing", path, "--threshold", "b=2:4", "--out", tmp_path / "turing")
    assert code == 0 and "That is a Turing instability" in out and "b = 2.9142136" in out
    assert fode("simulate", path, "--until", "30", "--out", tmp_path / "run")[0] == 0
    cells = pd.read_csv(tmp_path / "run" / "simulation.csv").filter(like="x[").to_numpy()
    np.testing.assert_allclose(cells[0], 2 + 0.1 * np.cos(0.3 * np.pi * (np.arange(40) + 0.5) / 4))
    assert np.count_nonzero(np.diff(cells[-1] > 2)) == 3
    assert (tmp_path / "run" / "space_time.png").exists()
    code, _, err = fode("stability", path)
    assert code == 2 and "fode turing" in err


def test_patches_in_a_toml_file(fode, tmp_path):
    (tmp_path / "moves.csv").write_text("from;hill;dale\nhill;0;2\ndale;0,5;0\n")
    (path := tmp_path / "patches.toml").write_text(
        '[model]\nspace = "moves.csv"\nequations = {n = "laplacian(n)"}\n'
        "[y0]\nn = {dale = 0, hill = 10}\n"
    )
    table = pd.read_csv(io.StringIO(fode("simulate", path, "--until", "1", "--points", "2")[1]))
    assert table["n[hill]"].iloc[-1] == pytest.approx(2 + 8 * np.exp(-2.5), rel=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("groups = 0-19, 20-64, 65+", "groups = 0-19, 20-64, 65+, pets", "It has 3 labels, for 4"),
        ("0.3, 1/4,", "0.3,", "gamma has shape (2,)"),
        ("I[20-64]", "I[20-65]", "Did you mean '20-64'"),
        ("people.csv", "people.csv:size", "Unknown column 'size'"),
        ("C = contacts.csv", "", "No value for C"),
        ("N = people.csv", "N = people.csv\ngamma = 3", "gamma is given twice"),
    ],
)
def test_mistakes_in_a_file_are_named(fode, epidemic, old, new, message):
    epidemic.write_text(EPIDEMIC.replace(old, new))
    code, _, err = fode("simulate", epidemic)
    assert code == 2 and message in err
