import jax
import mpmath
import numpy as np
import pytest
from scipy.special import erfcx

import fode_jax as fj


def precise(z, alpha, beta):
    """The power series with enough digits, or the asymptotic series where that has converged."""
    z, alpha, beta = mpmath.mpmathify(z), mpmath.mpf(alpha), mpmath.mpf(beta)
    radius = abs(z) ** (1 / alpha)
    if radius < 150 + 3 * beta:
        with mpmath.workdps(50 + int(radius)):
            total, k = 0, 0
            while True:
                term = z**k * mpmath.rgamma(alpha * k + beta)
                total, k = total + term, k + 1
                if alpha * k + beta > radius + 2 and abs(term) <= 1e-45 * abs(total):
                    return +total
    with mpmath.workdps(50):
        terms = range(1, int(min(100 / alpha, 20 + 120 / mpmath.log(abs(z)))))
        total = -sum(z**-k * mpmath.rgamma(beta - alpha * k) for k in terms)
        for turn in (-1, 0, 1):
            angle = (mpmath.arg(z) + 2 * mpmath.pi * turn) / alpha
            if -mpmath.pi < angle <= mpmath.pi:
                log_pole = mpmath.log(abs(z)) / alpha + 1j * angle
                pole = mpmath.exp(log_pole)
                if pole.real > 2000:
                    return mpmath.inf
                total += (
                    mpmath.exp(pole + (1 - beta) * log_pole) / alpha if pole.real > -2000 else 0
                )
        return total


def slope(function, x):
    with mpmath.workdps(50):
        step = mpmath.mpf("1e-15")
        return (function(x + step) - function(x - step)) / (2 * step)


def random_cases(count, seed):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        alpha = rng.choice([rng.uniform(0.05, 2), rng.uniform(0.05, 2), 0.5, 1, 2, 1 - 1e-7, 1.001])
        beta = rng.choice([1, 1, alpha, 2, 0, rng.uniform(-10, 5), rng.uniform(0, 100)])
        size = rng.choice(
            [10 ** rng.uniform(-8, 6), rng.uniform(0, 40) ** alpha, rng.uniform(0, 3)]
        )
        angle = rng.choice(
            [0, np.pi, rng.uniform(-np.pi, np.pi), alpha * np.pi * rng.choice([0.5, 1])]
        )
        yield -size + 0j if angle == np.pi else size * np.exp(1j * angle), alpha, beta


def test_relative_error_across_the_domain():
    cases = list(random_cases(400, seed=0))
    found = np.asarray(fj.mittag_leffler(*map(np.array, zip(*cases, strict=True))))
    checked = 0
    for (z, alpha, beta), value in zip(cases, found, strict=True):
        exact = precise(z, alpha, beta)
        if 1e-300 < abs(exact) < 1e300:
            checked += 1
            if not abs(value - exact) < 1e-10 * abs(exact):
                condition = abs(z * slope(lambda z: precise(z, alpha, beta), z) / exact)  # noqa: B023
                assert condition > 1e5, (z, alpha, beta)
    assert checked > 300


def test_closed_forms_with_real_arguments():
    x = np.geomspace(1e-3, 600, 50)
    assert fj.mittag_leffler(-x, 1).dtype == np.float64
    np.testing.assert_allclose(fj.mittag_leffler(np.r_[-x, x], 1), np.exp(np.r_[-x, x]), rtol=1e-11)
    np.testing.assert_allclose(fj.mittag_leffler(-(x**2), 0.5), erfcx(x**2), rtol=1e-11)
    np.testing.assert_allclose(fj.mittag_leffler(-(x**2), 2, 2), np.sin(x) / x, rtol=1e-10)
    assert fj.mittag_leffler(1e6, 0.5) == np.inf


@pytest.mark.parametrize(
    "point",
    [(0.0, 0.7, 1.0), (-0.1, 0.5, 0.0), (-3.0, 1.0, 1.0), (-40.0, 1.0, 1.0), (5.0, 0.6, 1.3),
     (-1e5, 0.3, 0.3), (-50.0, 1.9, 2.0)],
)  # fmt: skip
def test_gradients_by_all_three_arguments(point):
    found = jax.jit(jax.grad(fj.mittag_leffler, (0, 1, 2)))(*point)
    for i in range(3):
        exact = slope(lambda x, i=i: precise(*point[:i], x, *point[i + 1 :]), point[i])
        assert float(found[i]) == pytest.approx(float(mpmath.re(exact)), rel=1e-8, abs=1e-25)


def test_an_order_out_of_range():
    with pytest.raises(ValueError, match="0 < alpha <= 2"):
        fj.mittag_leffler(1.0, 2.5)
    assert np.isnan(jax.jit(fj.mittag_leffler)(1.0, 2.5))
