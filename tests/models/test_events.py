"""Delays, doses, switches and memory on a flux, in equation text."""

import jax
import numpy as np
import pytest
from scipy import optimize
from scipy.special import gamma
from support import exact_ml, slopes

import fode_jax as fj

TIMES = np.linspace(0, 10, 11)
RETURN = fj.Model.from_equations(
    {"A": "-(k10 + k12)*A + memory(k21*B)", "B": "k12*A - memory(k21*B)"}
)
RATES = {"k10": 1.4913, "k12": 2.9522, "k21": 0.4854}
LAGGED = fj.Model.from_equations({"y": "a*y(t - tau)"})


def inverted(x, ts):
    """A, from its Laplace transform on Talbot's contour (Weideman and Trefethen, 2007)."""
    q, k10, k12, k21 = x
    angles = np.pi * (np.arange(32) + 0.5 - 16) / 16
    bent = 0.6407 * angles
    z = 32 * (0.5017 * angles / np.tan(bent) - 0.6122 + 0.2645j * angles)
    dz = 32 * (0.5017 * (1 / np.tan(bent) - bent / np.sin(bent) ** 2) + 0.2645j)
    s = z / ts[:, None]
    back = k21 * s ** (1 - q)
    transform = 1 / (s + k10 + k12 - back * k12 / (s + back))
    return np.sum(np.exp(z) * transform * dz, axis=1).imag / (32 * ts)


def test_memory_on_the_return_from_a_compartment():
    ts, x = np.array([0.1, 1, 10, 60]), np.array([0.587, *RATES.values()])

    def run(x):
        params = dict(zip(RATES, x[1:], strict=True))
        return (RETURN.simulate(fj.FluxMemory(x[0]), ts, params, [1, 0], t0=0).ys[:, 0],) * 2

    jacobian, found = jax.jacfwd(run, has_aux=True)(x)
    np.testing.assert_allclose(found, inverted(x, ts), rtol=1e-6)
    np.testing.assert_allclose(jacobian, slopes(lambda x: inverted(x, ts), x), rtol=1e-4)


EPIDEMIC = {
    "S": "-b*S*I",
    "I": "b*S*I - memory(g*I)",
    "R": "p*memory(g*I)",
    "D": "(1 - p)*memory(g*I)",
}


@pytest.mark.filterwarnings("error")
def test_a_flux_conserves_the_total_and_at_order_one_is_ordinary():
    model, params, y0 = (
        fj.Model.from_equations(EPIDEMIC),
        {"b": 2.0, "g": 0.5, "p": 0.9},
        [0.99, 0.01, 0, 0],
    )
    ys = model.simulate(fj.FluxMemory(0.6), TIMES, params, y0).ys
    np.testing.assert_allclose(ys.sum(axis=1), 1, rtol=1e-14)
    assert np.all(np.diff(ys[:, 0]) < 0)
    ordinary = model.simulate(fj.Conformable(1.0), TIMES, params, y0).ys
    np.testing.assert_allclose(
        model.simulate(fj.FluxMemory(1.0), TIMES, params, y0).ys, ordinary, rtol=1e-5
    )


def test_what_a_flux_cannot_be():
    def run(equation):
        model = fj.Model.from_equations({"y": equation})
        return model.simulate(fj.FluxMemory(0.5), TIMES, {}, [1], max_steps=0)

    with pytest.raises(ValueError, match="marks the flux"):
        run("-y")
    with pytest.raises(ValueError, match="a term of its own"):
        run("-y*memory(y)")
    with (
        pytest.warns(UserWarning, match="y has another exit"),
        pytest.raises(ValueError, match="max_steps"),
    ):
        run("2 - y/3 - memory(y)")
    with pytest.raises(ValueError, match="usual equilibria do not apply"):
        fj.equilibria(RETURN, RATES)[0].stability(fj.FluxMemory(0.5))


def test_the_new_functions_stay_usable_as_names():
    model = fj.Model.from_equations({"y": "-memory*memory(y) + above*delay(y, delay)"})
    assert model.parameters == ("memory", "above", "delay")


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("delay(y, y)", "must be constant"),
        ("delay(delay(y, 1), 2)", "another delay"),
        ("y(t + 1)", "Unknown function"),
    ],
)
def test_what_a_delay_cannot_be(equation, message):
    with pytest.raises(ValueError, match=message):
        fj.Model.from_equations({"y": equation})


def test_a_delay_is_never_left_out_quietly():
    with pytest.raises(ValueError, match="has delays"):
        fj.solve(LAGGED.rhs, fj.Caputo(0.9), [1.0], TIMES, {"a": -1.0, "tau": 1.0})


def test_a_batch_with_a_dose_and_a_harvest_as_parameters():
    model, amounts = fj.models.get("decay"), np.linspace(1, 9, 5)
    doses = {"y": [(2, "F*D"), ("when", "-y/2")]}
    params = {"k": 0.3, "F": 0.5, "D": amounts, "when": 6.5}
    found = fj.simulate_batch(model, fj.Caputo(0.8), TIMES, params, [0.0], doses=doses).ys[:, -1, 0]
    left = exact_ml(-0.3 * np.array([8, 4.5, 3.5]) ** 0.8, 0.8)
    np.testing.assert_allclose(found, amounts / 2 * (left[0] - left[1] / 2 * left[2]), rtol=1e-6)
    with pytest.raises(ValueError, match="memory starts there"):
        fj.simulate_batch(model, fj.Caputo(0.8), TIMES, {"k": amounts}, [0], doses={"y": [(-1, 1)]})


@pytest.mark.slow
def test_sensitivity_to_a_switch_on_the_knot_of_a_covariate_and_to_a_dose():
    model = fj.Model.from_equations({"y": "heat*after(t1)"}, covariates={"heat": (TIMES, TIMES)})
    found = fj.sensitivity(
        model,
        fj.Caputo(0.5),
        TIMES,
        {"t1": 6.0, "D": 2.0},
        [1],
        inputs=["t1", "D"],
        doses={"y": [(1.5, 3, "D^2")]},
    )
    np.testing.assert_allclose(found["derivative"][-1, 0], [-6 / np.sqrt(4 * np.pi), 4], rtol=1e-5)


SWITCHED = fj.Model.from_equations({"y": "1 + h*above(y, c)"})


def test_a_threshold_is_located_with_its_gradient_or_else_slides():
    def exact(x):
        q, h, c = x
        crossing = (c * gamma(1 + q)) ** (1 / q)
        return (TIMES**q + h * np.maximum(TIMES - crossing, 0) ** q) / gamma(1 + q)

    def run(x):
        params = {"h": x[1], "c": x[2]}
        sol = SWITCHED.simulate(fj.Caputo(x[0]), TIMES, params, [0.0], throw=False)
        return sol.ys[:, 0], sol

    jacobian = jax.jit(jax.jacrev(run, has_aux=True))
    for x in np.array([[0.6, 2, 2.4], [0.9, 0.1, 3.5]]):
        found, sol = jacobian(x)
        np.testing.assert_allclose(sol.ys[:, 0], exact(x), rtol=1e-6)
        np.testing.assert_allclose(found, slopes(exact, x), rtol=3e-5, atol=1e-8)
    assert jacobian(np.array([1, -0.5, 2.4]))[1].ys[-1, 0] == pytest.approx(6.2, rel=1e-6)
    for x in np.array([[1, -1.5, 2.4], [0.7, -0.5, 2.4]]):
        assert jacobian(x)[1].status is fj.Status.SLIDING


@pytest.mark.parametrize("q", [0.5, 0.8, 1.0])
def test_the_critical_delay_of_a_linear_equation(q):
    critical = (np.pi - q * np.pi / 2) / 1.2 ** (1 / q)
    for share, verdict in ((0, "stable"), (0.99, "stable"), (1.01, "unstable"), (30, "unstable")):
        (point,) = fj.equilibria(LAGGED, {"a": -1.2, "tau": share * critical})
        assert point.stability(fj.Caputo(q)) == verdict
    assert point.critical_delay(fj.Caputo(q)) == pytest.approx(critical, rel=1e-9)
    assert np.isnan(point.critical_order)


def test_a_delay_that_also_thins_out_the_young():
    """Nicholson's blowflies: x' = -d x + b x(t - τ) turns at arccos(d/b) / sqrt(b² - d²)."""
    model = fj.Model.from_equations({"N": "P*exp(-m*tau)*delay(N*exp(-N), tau) - d*N"})

    def spare(tau):
        b = 1 - np.log(100) + 0.2 * tau
        return np.arccos(1 / b) / np.sqrt(b**2 - 1) - tau

    params = {"P": 100.0, "m": 0.2, "d": 1.0, "tau": 0.1}
    empty, alive = fj.equilibria(model, params)
    assert (empty.stability(fj.Caputo(1.0)), alive.stability(fj.Caputo(1.0))) == (
        "unstable",
        "stable",
    )
    assert alive.critical_delay(fj.Caputo(1.0)) == pytest.approx(optimize.brentq(spare, 0.1, 2))


def test_a_weak_delayed_term_never_changes_stability():
    (point,) = fj.equilibria(fj.Model.from_equations({"y": "1 - 2*y - delay(y, 50)"}))
    assert point.stability(fj.Caputo(0.9)) == "stable"
    assert point.critical_delay(fj.Caputo(0.9)) == np.inf
    with pytest.raises(ValueError, match="known for Caputo and ordinary"):
        point.stability(fj.Conformable(0.9))
