"""A past that feeds the memory, and the delays."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import RATES, START, decay, exact_ml, lotka_volterra

import fode_jax as fj
from fode_jax._solvers.problem.past import Past

TS = np.linspace(0, 4, 9)
LV = fj.models.get("lotka_volterra")


def nothing(t, y, args):
    return 0 * y


def after_a_step(age, q):
    """The share of a step, made that long before t0 and held until then, that has come undone."""
    return special.betainc(q, 1 - q, TS / (TS + age))


@pytest.mark.parametrize("q", [0.4, 0.85])
def test_a_state_left_alone_creeps_back_to_its_earlier_levels(q):
    past = Past(np.array([-3.0, -0.5]), np.array([[5.0], [1.0]]), is_stepped=True)
    found = fj.solve(nothing, fj.Caputo(q), 2.0, TS, past=past, rtol=1e-8).ys
    exact = 2 - (1 - 5) * after_a_step(3, q) - (2 - 1) * after_a_step(0.5, q)
    np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_a_decay_goes_on_from_its_past_as_if_it_had_never_stopped():
    q, before = 0.6, 2 * np.linspace(0, 1, 600) ** 3
    past, exact = (exact_ml(-(times**q), q).real for times in (before, 2 + TS))
    found = fj.solve(decay, fj.Caputo(q), past[-1], 2 + TS, 1.0, past=(before, past)).ys
    # The straight lines between the rows of the past are the larger error.
    np.testing.assert_allclose(found, exact, rtol=2e-5)
    forgetful = fj.solve(decay, fj.Caputo(q), past[-1], 2 + TS, 1.0).ys
    assert forgetful[-1] < 0.6 * exact[-1]


def test_models_batches_and_scenarios_go_on_from_a_past():
    before, caputo = 5 * np.linspace(0, 1, 400) ** 2, fj.Caputo(0.8)
    whole = LV.simulate(caputo, np.r_[before, 5 + TS], RATES, START, rtol=1e-8).ys
    past, y0, rest = (before, whole[:400]), whole[399], whole[400:]
    np.testing.assert_allclose(LV.simulate(caputo, 5 + TS, RATES, y0, past=past).ys, rest, 1e-4)
    batch = fj.simulate_batch(LV, fj.Caputo(np.full(300, 0.8)), 5 + TS, RATES, y0, past=past)
    np.testing.assert_allclose(batch.ys[-1], rest, rtol=1e-4)
    questions = {"until": 9, "t0": 5, "past": past, "outcomes": {"end": "final(prey)"}}
    runs = fj.scenarios(LV, caputo, {"cull": "gamma=1"}, params=RATES, y0=y0, **questions)
    assert runs["baseline"]["end"]["value"]["mean"] == pytest.approx(float(rest[-1, 0]), rel=1e-3)


@pytest.mark.parametrize("derivative", [fj.Caputo(1.0), fj.Conformable(0.8)])
def test_without_memory_the_past_changes_nothing(derivative):
    past = [-2, -1], [[1, 2], [50, 60]]
    found, plain = (
        fj.solve(lotka_volterra, derivative, START, TS, RATES, past=x).ys for x in (past, None)
    )
    np.testing.assert_allclose(found, plain, rtol=1e-9)


def test_delays_read_the_same_past():
    def f(t, y, args, earlier):
        return earlier

    ts, options = np.array([0, 0.25, 1.0]), {"delays": 1.0, "rtol": 1e-9}
    line = fj.solve(f, fj.Caputo(1.0), 1.0, ts, past=([-1.0], [3.0]), **options).ys
    np.testing.assert_allclose(line, 1 + 3 * ts - ts**2, rtol=1e-8)
    steps = Past(np.array([-0.5]), np.array([[3.0]]), is_stepped=True)
    stepped = fj.solve(f, fj.Caputo(1.0), 1.0, ts, past=steps, **options).ys
    np.testing.assert_allclose(stepped, [1, 1.75, 3], rtol=1e-8)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_gradients_reach_the_past_the_order_and_the_delay(is_stepped):
    @jax.jit
    def total(x):
        def f(t, y, args, earlier):
            return y * (1 - earlier[0])

        past = Past(np.array([-2.0, -0.4]), x[3:, None], is_stepped)
        options = {"delays": lambda x: x[1], "past": past, "rtol": 1e-9, "throw": False}
        return fj.solve(f, fj.Caputo(x[0]), x[2], TS, x, **options).ys.sum()

    x = jnp.array([0.8, 1.3, 0.5, 1.2, 0.7])
    differences = [(total(x + step) - total(x - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(total)(x), differences, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"past": lambda t, args: 1.0}, "pair"),
        ({"past": ([-2, -1], [1, 2, 3])}, "first axis for its 2 times"),
        ({"past": ([-1, -2], [1, 2])}, "must increase"),
        ({"past": ([-1, 1], [1, 2])}, "end at t0 = 0"),
        ({"past": ([-1], [np.nan])}, "finite"),
        ({"past": ([-1, 0], [1, 2])}, "by a dose at t0"),
        ({"derivative": fj.Caputo(1.3)}, "at most 1"),
        ({"derivative": fj.AtanganaBaleanu(0.8)}, "takes no past"),
        ({"history": lambda t, args: 1.0, "delays": 1.0}, "either past"),
    ],
)
def test_a_past_that_makes_no_sense_is_refused(changes, words):
    arguments = {"derivative": fj.Caputo(0.8), "past": ([-1], [2.0])} | changes
    with pytest.raises((ValueError, TypeError), match=words):
        fj.solve(decay, y0=1.0, ts=TS, args=1.0, **arguments)
