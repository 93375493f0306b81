"""The analysis of a user's own model, from the command line."""

import json

import numpy as np
import pandas as pd
import pytest

CLOSED = "S' = -b*S*I/N\nI' = b*S*I/N - g*I\nR' = g*I\nb = 0.3, g = 0.1"
WITH_BIRTHS = "S' = 10 - b*S*I - mu*S\nE' = b*S*I - E/5 - mu*E\nI' = E/5 - I/10 - mu*I\nmu = 0.01"
SPIRAL = "u' = a*(u - 1) - (v - 1)\nv' = (u - 1) + a*(v - 1)"


@pytest.fixture
def on(fode, tmp_path):
    """Run a command on a file of these equations."""

    def run(command, text, options=""):
        (tmp_path / "model.txt").write_text(text)
        arguments = options.replace("OUT", str(tmp_path / "out")).split()
        code, out, err = fode(command, tmp_path / "model.txt", *arguments)
        return code, json.loads(out) if "--json" in arguments else out, err

    return run


def figures(folder):
    return {path.stem for path in (folder / "out").glob("*.pdf")}


def test_r0_of_a_closed_population_is_that_of_the_users(on):
    _, found, _ = on("stability", CLOSED, "-p N=1e6 --infected I --json")
    assert [(e["y"], e["R0"]) for e in found["equilibria"] if e["R0"] is not None] == [
        (pytest.approx([1e6, 0, 0]), pytest.approx(3))
    ]
    assert "S + I + R = N" in found["notes"][-1]
    assert "N is 1e+06, but S + I + R is 1" in on("stability", CLOSED, "-p N=1e6 --y0 I=1")[2]
    by_mass = CLOSED.replace("/N", "")
    assert "taken as 1, and R0 can depend on it" in on("r0", by_mass, "--infected I")[2]
    assert on("r0", f"{by_mass}, N = 7", "--infected I --json")[1]["R0"] == pytest.approx(21)
    assert on("r0", by_mass, "--infected I --population 50 --json")[1]["R0"] == pytest.approx(150)
    assert on("r0", by_mass, "--infected I --y0 S=9,I=1 --json")[1]["R0"] == pytest.approx(30)


def test_the_output_says_where_it_searched_and_why_it_found_nothing(on):
    code, _, err = on("stability", "x' = 1 + x")
    assert code == 1
    assert "x has only gains or only losses" in err and "--negative" in err
    _, found, _ = on("stability", "x' = 1 + x", "--negative --json")
    assert found["equilibria"][0]["y"] == [pytest.approx(-1)]
    assert "either sign" in found["notes"][0]
    assert "your start leads to x #2" in on("stability", "x' = x - x^3", "--y0 x=-4")[1]


def test_r0_below_one_beside_unstable_has_its_reason(fode):
    out = fode("stability", "salton_sea", "-p", "lam=0.001")[1]
    assert "At S R0 is below 1" in out and "q* is the critical order" in out


def test_stability_at_several_orders_and_derivatives(on, tmp_path):
    options = "-p a=0.1 -q 0.9 -q 1 -d caputo,khalil --json --out OUT"
    _, found, err = on("stability", SPIRAL, options)
    assert "Warning" not in err
    assert [
        (r["derivative"], r["order"], r["equilibria"][0]["stability"]) for r in found["runs"]
    ] == [
        ("caputo", 0.9, "stable"),
        ("caputo", 1, "unstable"),
        ("conformable", 0.9, "unstable"),
        ("conformable", 1, "unstable"),
    ]
    assert len(pd.read_csv(tmp_path / "out" / "equilibria.csv")) == 4


def test_the_indices_and_the_map_of_r0(on, tmp_path):
    assert "--infected E,I" in on("r0", WITH_BIRTHS, "-p b=0.001")[2]
    options = "--infected E,I --vary b=0:0.002:3,mu=0.01:0.02:2 --json --out OUT"
    _, found, _ = on("r0", WITH_BIRTHS, options)
    assert found["R0"] == pytest.approx(8.658, abs=1e-3)
    indices = {row["input"]: row["elasticity"] for row in found["sensitivity"]}
    assert indices == pytest.approx({"b": 1, "mu": -1 - 1 / 21 - 1 / 11})
    assert found["map"][-1] == pytest.approx({"b": 0.002, "mu": 0.02, "R0": 1 / 1.1 / 0.12})
    assert figures(tmp_path) == {"elasticities", "map"}
    options = "--infected E,I --vary b=0:0.002,mu=0.01:0.02 --method prcc --out OUT --force"
    assert "partial rank correlation" in on("r0", WITH_BIRTHS, options)[1]
    assert figures(tmp_path) == {"elasticities", "indices"}


def test_each_strain_has_its_r0(on):
    text = "S' = 1 - S*(A + B/2) - S/10\nA' = S*A - 2*A\nB' = S*B/2 - 2*B"
    assert "5 for A, 2.5 for B" in on("r0", text, "--infected A,B")[1]


@pytest.mark.slow
def test_the_diagram_against_r0(on, tmp_path):
    options = "--vary b=1e-5:1e-3 --infected E,I --states S --out OUT"
    assert "forward transcritical" in on("bifurcation", WITH_BIRTHS, options)[1]
    assert figures(tmp_path) == {"branches", "against_r0", "stability_map"}


def test_a_bifurcation_at_r0_of_one_and_one_along_the_order(on):
    (point,) = on("bifurcation", WITH_BIRTHS, "--vary b=1e-5:1e-3 --infected E,I --json")[1][
        "points"
    ]
    assert (point["direction"], point["R0"]) == ("forward", pytest.approx(1))
    (point,) = on("bifurcation", SPIRAL, "-p a=1 --vary q=0.2:1 --json")[1]["points"]
    assert (point["kind"], point["value"]) == ("hopf", pytest.approx(0.5))


@pytest.mark.slow
def test_a_plane_of_bifurcations(on, tmp_path):
    assert "hopf" in on("bifurcation", SPIRAL, "--vary q=0.5:1 --vary a=-1:2 --out OUT")[1]
    curve = pd.read_csv(tmp_path / "out" / "bifurcations.csv")
    np.testing.assert_allclose(curve["a"], 1 / np.tan(curve["q"] * np.pi / 2), atol=1e-7)
    assert figures(tmp_path) == {"stability_map"}


@pytest.mark.slow
def test_maxima_of_a_forced_model(on, tmp_path):
    options = "--y0 x=0 --vary a=1:2:3 --until 100 --maxima --out OUT"
    assert on("bifurcation", "x' = a*sin(t) - x", options)[0] == 0
    peaks = pd.read_csv(tmp_path / "out" / "maxima.csv")
    np.testing.assert_allclose(peaks["maxima"], peaks["a"] / np.sqrt(2), rtol=1e-5)
    assert len(peaks) == 3 * 8 and figures(tmp_path) == {"maxima"}


@pytest.mark.slow
def test_basins_and_a_portrait(on, tmp_path):
    text = "x' = x*(x - 0.43)*(1 - x)\ny' = x - y\nz' = 1 - z\ny(0) = 1, z(0) = 2"
    _, found, _ = on("basins", text, "--vary x_0=0.1:1:4 --until 200 --json --out OUT")
    assert found["basin"] == [int(x > 0.43) for x in found["starts"]["x_0"]]
    assert [row["leads to"] for row in found["attractors"]] == ["x+y+z", "z"]
    assert figures(tmp_path) == {"basins"}
    assert on("portrait", text, "--start x=0.4 --start x=0.5,z=0 --out OUT --force")[0] == 0
    ends = pd.read_csv(tmp_path / "out" / "portrait.csv").groupby("start").last()
    np.testing.assert_allclose(ends[["x", "y", "z"]], [[0, 0, 1], [1, 1, 1]], atol=1e-4)


@pytest.mark.slow
def test_a_total_with_a_parameter_for_a_weight_leaves_the_other_figures(on, tmp_path):
    text = "S' = (I - b*S*I)/c\nI' = b*S*I - I\nc = 2, S(0) = 4, I(0) = 2"
    code, out, _ = on("bifurcation", text, "--vary b=0.1:1 --infected I --out OUT")
    assert code == 0 and "forward transcritical" in out
    assert figures(tmp_path) == {"branches", "stability_map"}
