"""Problems and independent answers that several test files share."""

import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pymittagleffler
from scipy import stats

import fode_jax as fj

ROOT = Path(__file__).parent.parent
DERIVATIVES = {
    "caputo": fj.Caputo,
    "conformable": fj.Conformable,
    "caputo_fabrizio": fj.CaputoFabrizio,
    "atangana_baleanu": fj.AtanganaBaleanu,
}
RATES = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
START = np.array([33.0, 6.0])
YEARS = np.arange(21.0)


STUDIES = ROOT / "inference" / "studies"
QUICK = {"chains": 2, "warmup": 300, "draws": 700, "starts": 8}
SAVED_FIT = ROOT / "tests" / "formats" / "result_v1"


def start(*arguments, variables=None, **options):
    """A Python subprocess as a user would have it, without the suite's XLA flags."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= variables or {}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **pipes | options
    )


def python(*arguments, **options):
    process = start(*arguments, **options)
    out, err = process.communicate()
    return process.returncode, out, err


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


def reference(name):
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def lotka_volterra(t, y, p):
    prey, predator = y
    return jnp.stack(
        [(p["alpha"] - p["beta"] * predator) * prey, (p["delta"] * prey - p["gamma"]) * predator]
    )


def lotka_volterra_case(derivative, order):
    cases = reference("trajectories")
    wanted = ("lotka_volterra", derivative, order)
    return next(c for c in cases if (c["model"], c["derivative"], c["order"]) == wanted)


def decay(t, y, k):
    return -k * y


def exact_ml(z, alpha, beta=1.0):
    """The Mittag-Leffler function, from a peer."""
    z = np.asarray(z, complex)
    return pymittagleffler.mittag_leffler(z.ravel(), alpha, beta).real.reshape(z.shape)


def scaled_error(ys, exact):
    """The largest error as a share of each state's largest size."""
    exact = np.asarray(exact)
    return np.max(np.abs(np.asarray(ys) - exact).max(axis=0) / np.abs(exact).max(axis=0))


def central_difference(function, x, step=1e-4):
    """Fourth order."""
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def forced_by_powers(t, y, args):
    """Diethelm, Ford and Freed's test problem."""
    q, (a, b, c) = args
    inner = 1.5 * t ** (q / 2) - t**4
    return a * t ** (8 - q) - b * t ** (4 - q / 2) + c + inner**3 - jnp.abs(y) ** 1.5


def powers_problem(q, ts):
    g = math.gamma
    constants = 40320 / g(9 - q), 3 * g(5 + q / 2) / g(5 - q / 2), 9 * g(q + 1) / 4
    return (q, constants), ts**8 - 3 * ts ** (4 + q / 2) + 9 * ts**q / 4


def codes(result):
    return {finding.code for finding in result.findings}


def random_walk(times, start, loss, shocks, sigma):
    """The law of the logs of ordinary decay with shocks, observed mostly at a spacing of 1."""
    covariance = shocks**2 * np.minimum.outer(times, times) + sigma**2 * np.eye(len(times))
    return stats.multivariate_normal(np.log(start) - loss * times, covariance)


def slopes(function, x, step=1e-6):
    """The Jacobian of an exact solution, by central differences."""
    moves = step * np.eye(len(x))
    return np.transpose([(function(x + h) - function(x - h)) / (2 * step) for h in moves])


LORENZ = fj.Model.from_equations(
    {"x": "sigma*(y - x)", "y": "x*(rho - z) - y", "z": "x*y - beta*z"}
)
SIR_WITH_BIRTHS = fj.Model.from_equations(
    {"S": "mu*N - b*S*I/N - mu*S", "I": "b*S*I/N - (g + mu)*I", "R": "g*I - mu*R"},
    definitions={"N": "S + I + R"},
    infected=["I"],
)
