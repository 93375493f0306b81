"""The printed values and statements that docs/published.md sets beside computed ones."""

import numpy as np
import pytest

import fode_jax as fj


def equilibria(model, scenario, **options):
    return {e.name: e for e in fj.equilibria(fj.models.get(model), scenario=scenario, **options)}


@pytest.mark.parametrize(
    ("scenario", "name", "printed"),
    [
        ("bistable", "S+Y", [1.2850, 0.0041, 0.3005]),
        ("coexistence", "S+I+Y", [0.5475, 0.0704, 0.3086]),
        ("strong_predation", "S+I+Y", [1.2081, 0.2158, 1.2496253]),
    ],
)
def test_salton_sea_hurwitz_values(scenario, name, printed):
    h1, h2, h3 = equilibria("salton_sea", scenario)[name].routh_hurwitz
    assert [h1, h3, h1 * h2 - h3] == pytest.approx(printed, abs=2e-4)


@pytest.mark.parametrize(
    ("model", "scenario", "name", "largest"),
    [
        ("salton_sea", "coexistence", "S+I", 0.127898),
        ("infected_predator", "counter_theorem1", "x", 0.142857),
        ("infected_prey_linear", "baseline", "US+UI", 0.514274),
        ("infected_prey_linear", "abstract", "US+V", 0.334146),
        ("shared_resource", "fig3_f005", "U+V2", 0.0748817),
    ],
)
def test_points_stated_to_be_stable_that_have_a_positive_eigenvalue(model, scenario, name, largest):
    assert equilibria(model, scenario)[name].eigenvalues[0] == pytest.approx(largest, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "scenario", "name", "order"),
    [
        ("infected_prey_holling", "set1", "s+i+p", 1.2456),
        ("infected_prey_holling", "set2", "s+i+p", 0.9959),
        ("infected_predator", "counter_theorem4", "x+y+z", 0.9769),
        ("infected_prey_linear", "baseline", "US+UI+V", 1.1941),
        ("shared_resource", "fig2_a03", "U+V2", 1.0528),
        ("shared_resource", "fig2_a05", "U+V2", 1.0528),
        ("shared_resource", "fig3_f005", "U+V1+V2", 1.1398),
    ],
)
def test_critical_orders(model, scenario, name, order):
    assert equilibria(model, scenario)[name].critical_order == pytest.approx(order, abs=1e-4)


def test_two_attractors_where_one_is_stated_to_be_global():
    found = equilibria("infected_predator", "counter_theorem3")
    assert [name for name, e in found.items() if e.critical_order > 1] == ["x+y", "x+z"]


def test_a_small_order_is_slow_and_not_divergent():
    model, target = (
        fj.models.get("infected_prey_linear"),
        equilibria("infected_prey_linear", "baseline")["US+UI+V"].y,
    )
    ys = model.simulate(fj.Caputo(0.1), [0, 100, 1e10, 1e30], scenario="baseline").ys
    assert np.linalg.norm(ys[1:] - target, axis=1) == pytest.approx(
        [0.278, 0.110, 0.0013], abs=6e-4
    )
