import re

import jax
import numpy as np
import pytest
from scipy.special import lambertw
from support import RATES, START, YEARS, exact_ml, lotka_volterra, scaled_error

import fode_jax as fj
from fode_jax._batches import batch as batches

DECAY, LV = fj.models.get("decay"), fj.models.get("lotka_volterra")
TIMES = np.array([0, 0.1, 1, 5.0])


def exact(qs, ks):
    return np.array([exact_ml(-k * TIMES**q, q) for q, k in zip(qs, ks, strict=True)])


@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_each_member_is_held_to_the_tolerance_on_two_devices(rtol):
    rng = np.random.default_rng(0)
    qs, ks = rng.uniform(0.5, 1, 600), rng.uniform(0.1, 2, 600)
    # Members that no shared mesh suits, and two that must fail alone.
    qs[:3], ks[3:6] = (0.1, 1.7, 0.2), (1e6, 300, 40)
    expected = exact(qs, ks)
    qs[6], ks[7] = 2.5, -1
    assert len(jax.local_devices()) == 2
    batch = fj.simulate_batch(
        DECAY, fj.Caputo(1.0).with_order(qs), TIMES, {"k": ks}, [1], rtol=rtol
    )
    assert np.flatnonzero(~batch.ok).tolist() == [6, 7]
    assert set(batch.status[6:8]) == {fj.Status.INVALID_INPUT}
    assert np.isnan(batch.ys[6:8]).all()
    assert np.abs(batch.ys[:, :, 0] - expected)[batch.ok].max() < 3 * rtol


def test_most_members_share_a_mesh_whatever_the_devices_and_chunks(monkeypatch):
    qs, alone, kernel = np.linspace(0.6, 1, 512), [], batches.solve_each
    monkeypatch.setattr(
        batches, "solve_each", lambda job, m: alone.append(len(m.q)) or kernel(job, m)
    )
    batch = fj.simulate_batch(LV, fj.Caputo(qs), YEARS, RATES, START)
    assert sum(alone) < 100
    one = fj.simulate_batch(LV, fj.Caputo(qs), YEARS, RATES, START, device="cpu:1", memory=2**21)
    np.testing.assert_allclose(one.ys, batch.ys, rtol=1e-12)
    for i in (0, 300, 511):
        assert (
            scaled_error(
                batch.ys[i], LV.simulate(fj.Caputo(qs[i]), YEARS, RATES, START, rtol=1e-9).ys
            )
            < 1e-6
        )


def test_a_mesh_that_is_too_coarse_for_plain_iteration_is_refined(monkeypatch):
    # A slow tail lets the pilots take long steps.
    ts, ks, alone, kernel = np.array([1, 150.0]), np.linspace(0.3, 0.5, 512), [], batches.solve_each
    monkeypatch.setattr(
        batches, "solve_each", lambda job, m: alone.append(len(m.q)) or kernel(job, m)
    )
    batch = fj.simulate_batch(DECAY, fj.Caputo(0.9), ts, {"k": ks}, [1], t0=0)
    assert sum(alone) < 256
    expected = [exact_ml(-k * ts**0.9, 0.9) for k in ks[::73]]
    np.testing.assert_allclose(batch.ys[::73, :, 0], expected, atol=3e-6)


def test_orders_by_state_starts_a_switch_and_a_reduction():
    model = fj.Model.from_equations({"a": "-a", "b": "h*after(2)"})
    rng = np.random.default_rng(1)
    qs, starts = rng.uniform(0.6, 1, (256, 2)), rng.uniform(1, 2, 256)
    batch = fj.simulate_batch(
        model,
        fj.Caputo(qs),
        TIMES,
        {"h": 3},
        {"a": starts, "b": 1},
        reduce=lambda ts, ys: {"end": ys[-1]},
    )
    assert batch.ys is None
    np.testing.assert_allclose(
        batch.reduced["end"][:, 0], starts * exact(qs[:, 0], np.ones(256))[:, -1], rtol=3e-6
    )
    np.testing.assert_allclose(
        batch.reduced["end"][:, 1],
        1 + 3 * 3 ** qs[:, 1] / jax.scipy.special.gamma(1 + qs[:, 1]),
        rtol=3e-6,
    )


def test_a_dict_of_orders_is_one_for_each_state():
    derivative = fj.Caputo({"prey": 0.9, "predator": 0.8})
    batch = fj.simulate_batch(LV, derivative, YEARS, RATES, START)
    np.testing.assert_allclose(batch.ys, LV.simulate(derivative, YEARS, RATES, START).ys[None])


def test_another_derivative_and_a_scheme():
    qs = np.array([0.4, 0.9])
    batch = fj.simulate_batch(DECAY, fj.Conformable(qs), TIMES, {"k": 1}, [1.0, 2.0])
    np.testing.assert_allclose(batch.ys[:, -1, 0], [1, 2] * np.exp(-(5**qs) / qs), rtol=1e-6)
    method = fj.FractionalEuler(0.3)
    batch = fj.simulate_batch(DECAY, fj.Caputo(qs), TIMES, scenario="example", method=method)
    np.testing.assert_allclose(
        batch.ys[0], DECAY.simulate(fj.Caputo(0.4), TIMES, scenario="example", method=method).ys
    )


def test_a_batch_can_be_differentiated():
    def total(ks):
        return fj.simulate_batch(DECAY, fj.Conformable(1.0), TIMES, {"k": ks}, [1]).ys[:, -1].sum()

    ks = np.array([0.2, 0.5])
    np.testing.assert_allclose(jax.grad(total)(ks), -5 * np.exp(-5 * ks), rtol=1e-5)


def test_refusals():
    with pytest.raises(ValueError, match=r"the order \(2,\).*k \(3,\)"):
        fj.simulate_batch(DECAY, fj.Caputo([0.5, 0.6]), TIMES, {"k": [1, 2, 3]}, [1])
    with pytest.raises(ValueError, match="no device 'tpu'"):
        fj.simulate_batch(DECAY, fj.Caputo(0.5), TIMES, scenario="example", device="tpu")
    with pytest.raises(ValueError, match="np.sort"):
        fj.simulate_batch(DECAY, fj.Caputo(0.5), TIMES[::-1], scenario="example")


def test_the_solver_its_gradient_and_a_batch_lower_for_cuda_without_callbacks(monkeypatch):
    def require_device_only(function, *arguments):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(r"custom_call @\w*callback|stablehlo.(send|outfeed)", text)

    def total(q):
        return fj.solve(lotka_volterra, fj.Caputo(q), START, YEARS, RATES, throw=False).ys.sum()

    require_device_only(jax.value_and_grad(total), 0.9)
    require_device_only(jax.vmap(total), np.array([0.8, 0.9]))
    calls, kernel = [], batches.solve_together
    monkeypatch.setattr(
        batches, "solve_together", lambda *call: calls.append(call) or kernel(*call)
    )
    fj.simulate_batch(LV, fj.Caputo(np.linspace(0.6, 1, 512)), YEARS, RATES, START)
    job, members, *mesh = calls[0]
    plain = kernel.__wrapped__
    require_device_only(lambda members: plain(job, members, *mesh), jax.device_get(members))


def test_a_loose_tolerance_keeps_one_case_in_millions():
    sir = fj.Model.from_equations({"S": "-b*S*(N-S-R)/N", "R": "g*(N-S-R)"})
    size, bs = 6.7e7, np.linspace(0.3, 0.4, 256)
    params, ts = {"b": bs, "g": 0.1, "N": size}, np.linspace(0, 400, 21)
    batch = fj.simulate_batch(sir, fj.Caputo(1.0), ts, params, [size - 1, 0], rtol=1e-4)
    final_size = 1 + lambertw(-10 * bs * np.exp(-10 * bs)).real / (10 * bs)
    np.testing.assert_allclose(batch.ys[:, -1, 1], size * final_size, rtol=1e-4)


def test_conformable_members_share_a_mesh(monkeypatch):
    rng, alone, kernel = np.random.default_rng(2), [], batches.solve_each
    monkeypatch.setattr(
        batches, "solve_each", lambda job, m: alone.append(len(m.q)) or kernel(job, m)
    )
    model = fj.Model.from_equations({"y": "-k*y*(1 + after(0.5))"})
    qs, ks = rng.uniform(0.3, 1, (512, 1)), rng.uniform(0.1, 1, (512, 1))
    batch = fj.simulate_batch(model, fj.Conformable(qs[:, 0]), TIMES, {"k": ks[:, 0]}, [1])
    clock = TIMES**qs + np.maximum(TIMES**qs - 0.5**qs, 0)
    np.testing.assert_allclose(batch.ys[:, :, 0], np.exp(-ks * clock / qs), rtol=3e-6)
    assert sum(alone) < 100
