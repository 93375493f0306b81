import numpy as np
import pytest

import fode_jax as fj

HOLLING, PREDATOR = fj.models.get("infected_prey_holling"), fj.models.get("infected_predator")
SALTON = fj.models.get("salton_sea")


@pytest.mark.parametrize(
    ("model", "scenario", "q", "parameter", "bounds", "expected"),
    [
        (HOLLING, "set2", 1.0, "alpha", (0.1, 0.5),
         {"hopf": [0.1224140907, 0.2175539537, 0.3], "transcritical": [0.24, 0.2485281374]}),
        (HOLLING, "set2", 0.92, "alpha", (0.1, 1.6),
         {"hopf": [0.3116995440, 1.437411307], "transcritical": [0.24, 0.2485281374]}),
        (PREDATOR, "e4_stable", 1.0, "H", (0.0, 0.5),
         {"hopf": [0.1823245979, 0.3093024137], "fold": [0.3809928733],
          "transcritical": [0.1518767502, 11 / 70, 0.3760869565]}),
        (SALTON, "bistable", 0.9, "r2", (0.001, 0.06), {"transcritical": [0.0221019585]}),
    ],
)  # fmt: skip
def test_bifurcation_points(model, scenario, q, parameter, bounds, expected):
    found = fj.continuation(model, fj.Caputo(q), parameter, bounds, scenario=scenario)
    for kind in ("hopf", "transcritical", "fold"):
        values = [point.value for point in found.points if point.kind == kind]
        assert values == pytest.approx(expected.get(kind, []), abs=1e-8), kind


def test_a_closed_branch():
    model = fj.Model.from_equations({"x": "1 - (x - 2)^2 - p^2"})
    found = fj.continuation(model, fj.Caputo(0.8), "p", (-2, 2))
    assert [(p.kind, round(p.value, 8)) for p in found.points] == [("fold", -1), ("fold", 1)]
    (branch,) = found.branches
    assert np.array_equal(branch.stable, branch.ys[:, 0] > 2)


def test_the_stability_map_and_the_simulated_diagram_agree_with_the_hopf_point():
    values = np.array([0.27, 0.305, 0.35, 0.41])
    stable = fj.stability_map(HOLLING, fj.Caputo([0.92, 1]), "alpha", values, scenario="set2")
    assert stable.sel(equilibrium="s+p").values.T.tolist() == [[1, 1, 0, 0], [1, 0, 0, 0]]
    diagram = fj.bifurcation_diagram(
        HOLLING, fj.Caputo(0.92), "alpha", values, 3000, scenario="set2"
    )
    swing = (diagram["high"] - diagram["low"]).sel(state="s").values
    assert swing[:2].max() < 0.002
    assert swing[2:].min() > 0.2


def test_basins_of_an_allee_effect():
    model = fj.Model.from_equations({"x": "x*(x - 0.4)*(1 - x)", "y": "1 - y"})
    starts = {"x": [0.1, 0.35, 0.4, 0.45, 2], "y": [0.5, 2]}
    found = fj.basins(model, fj.Caputo(0.7), starts, 2000)
    assert list(found["attractor"].values) == ["y", "x+y"]
    assert found["basin"].values.T.tolist() == [[0, 0, -1, 1, 1]] * 2
    assert (fj.basins(model, fj.Caputo(0.2), starts, 5)["basin"] == -1).all()


def test_memory_moves_the_basin_boundary_of_the_salton_sea():
    def attractor(q):
        start = {"S": [12.5], "I": [1.35], "Y": [30.5]}
        found = fj.basins(SALTON, fj.Caputo(q), start, 20_000, scenario="bistable")
        assert found["basin"].item() >= 0
        return found["attractor"].values[found["basin"].item()]

    assert (attractor(0.935), attractor(0.929)) == ("S+Y", "S+I")


@pytest.mark.parametrize(
    ("scenario", "params", "expected"),
    [
        ("e1_stable", {}, ["x"]),
        ("e2_stable", {"H": 1.26}, ["x+y"]),
        ("e2_stable", {"H": 1.24}, []),
        ("e3_stable", {}, ["x+z"]),
        ("transcritical_below", {}, ["x+z"]),
        ("counter_theorem1", {}, []),
        ("counter_theorem3", {}, []),
    ],
)
def test_global_conditions_come_with_a_lyapunov_function(scenario, params, expected):
    conditions = fj.global_stability(PREDATOR, params, scenario=scenario)
    assert [name for name, condition in conditions.items() if condition.holds] == expected
    for name in expected:
        at = next(e for e in fj.equilibria(PREDATOR, params, scenario=scenario) if e.name == name)
        np.testing.assert_allclose(conditions[name].y, at.y)
        sol = PREDATOR.simulate(fj.Caputo(0.9), np.linspace(0, 300, 601), params, scenario=scenario)
        check = fj.check_trajectory(sol, at, weights=conditions[name].weights)
        assert (check.non_negative, check.bounded, check.lyapunov_holds) == (True, True, True)
        assert check.lyapunov[-1] < 0.1 * check.lyapunov[0]


def test_each_trajectory_check_can_fail():
    ts = np.linspace(0, 300, 601)
    cycle = PREDATOR.simulate(fj.Caputo(1.0), ts, scenario="e4_order_hopf")
    interior = fj.equilibria(PREDATOR, scenario="e4_order_hopf")[-1]
    assert not fj.check_trajectory(cycle, interior).lyapunov_holds
    assert not fj.check_trajectory(cycle, bound=4).bounded
    check = fj.check_trajectory(
        fj.Model.from_equations({"x": "-1"}).simulate(fj.Caputo(0.5), ts, y0=[1])
    )
    assert (check.non_negative, check.bounded) == (False, False)
