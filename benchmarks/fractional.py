"""Against other fractional solvers: pycaputo, and FDEint if it and PyTorch are installed."""

import functools
import importlib.util
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pycaputo.controller import make_fixed_controller
from pycaputo.derivatives import CaputoDerivative
from pycaputo.events import StepCompleted
from pycaputo.fode import caputo
from pycaputo.stepping import evolve

import fode_jax as fj

from .common import INPUTS, TARGET_ERROR, YEARS, error, exact, ours, race, rates
from .ordinary import frozen, our_tolerance, with_gradient


class Problem(NamedTuple):
    rates: Callable[..., Any]  # (t, y, xp)
    jacobian: Callable[..., Any]
    q: float
    y0: np.ndarray
    ts: np.ndarray


def _lotka_volterra(q: float, horizon: float) -> Problem:
    alpha, beta, gamma, delta = INPUTS[1:5]

    def jacobian(t: float, y: np.ndarray) -> np.ndarray:
        return np.array([[alpha - beta * y[1], -beta * y[0]], [delta * y[1], delta * y[0] - gamma]])

    return Problem(
        lambda t, y, xp=np: rates(t, y, INPUTS[1:5], xp),
        jacobian,
        q,
        INPUTS[5:],
        YEARS * horizon / 20,
    )


_STIFF = np.array([[-1e4, 5e3], [1, -1.0]])
PROBLEMS = {
    "smooth": _lotka_volterra(0.9, 20),
    "stiff": Problem(
        lambda t, y, xp=np: xp.sum(_STIFF * y, axis=1),
        lambda t, y: _STIFF,
        0.7,
        np.ones(2),
        YEARS / 2,
    ),
    "long": _lotka_volterra(0.99, 400),
}
# Its second-order methods. The first-order ones would need millions of steps.
_METHODS: dict[str, dict[str, Any]] = {
    "PECE": {"corrector_iterations": 1},
    "PEC": {"corrector_iterations": 1},
    "ModifiedPECE": {"corrector_iterations": 1},
    "ExplicitTrapezoidal": {},
    "Trapezoidal": {},
}


def by_pycaputo(problem: Problem, method: str, steps: int) -> tuple[float, np.ndarray]:
    step = problem.ts[-1] / steps
    stepper = getattr(caputo, method)(
        ds=(CaputoDerivative(problem.q),) * 2,
        control=make_fixed_controller(step, tstart=0.0, nsteps=steps),
        source=problem.rates,
        y0=(problem.y0,),
        **_METHODS[method] | ({"source_jac": problem.jacobian} if method == "Trapezoidal" else {}),
    )
    start = time.perf_counter()
    ys = [event.y for event in evolve(stepper, dtinit=step) if isinstance(event, StepCompleted)]
    return time.perf_counter() - start, np.array(ys)[: steps + 1 : steps // 20]


def _to_target(
    run: Callable[[int], tuple[float, Any]], reference: np.ndarray, steps: int
) -> dict[str, float]:
    """Refine a method of order about 2 until it meets the target."""
    while True:
        seconds, ys = run(steps)
        if (reached := error(ys, reference)) <= TARGET_ERROR:
            return {"seconds": seconds, "error": reached, "steps": steps}
        steps = 20 * math.ceil(1.02 * steps * (reached / TARGET_ERROR) ** (1 / 1.85) / 20)


def pycaputo() -> dict[str, Any]:
    problem, reference = PROBLEMS["smooth"], exact(0.9)
    trials = {name: by_pycaputo(problem, name, 1000) for name in _METHODS}
    # The two that a short run shows to be the most promising are run in full.
    promise = {
        name: seconds * error(ys, reference) ** 0.75 for name, (seconds, ys) in trials.items()
    }
    full = {
        n: _to_target(functools.partial(by_pycaputo, problem, n), reference, 1000)
        for n in sorted(promise, key=promise.get)[:2]
    }
    best = min(full, key=lambda name: full[name]["seconds"])
    rtol, _ = our_tolerance()
    solve = jax.jit(lambda x: ours(x, rtol=rtol).ys)
    return {
        "method": best,
        **full[best],
        "ours": race({"": functools.partial(solve, jax.device_put(INPUTS))})[""],
    }


def fdeint() -> dict[str, Any] | None:
    if importlib.util.find_spec("FDEint") is None:
        return None
    import torch
    from FDEint import FDEint

    def run(steps: int, differentiate: bool = False) -> tuple[float, Any]:
        x = torch.tensor(INPUTS, requires_grad=differentiate)
        start = time.perf_counter()
        ys = FDEint(
            lambda t, y: rates(t, y.T, x[1:5], torch).T,
            torch.tensor(YEARS),
            x[5:],
            x[:1],
            h=20 / steps,
            dtype=torch.float64,
        )[0]
        if differentiate:
            ys.sum().backward()
        return time.perf_counter() - start, ys.detach().numpy()

    found = _to_target(run, exact(0.9), 1000)
    return found | {
        "seconds": run(int(found["steps"]), True)[0],
        "ours": race({"": with_gradient(frozen())})[""],
    }


def work_precision() -> dict[str, Any]:
    """(error, seconds) along each method's curve."""
    curves: dict[str, Any] = {}
    for name, problem in PROBLEMS.items():

        def solver(rtol: float, problem: Problem = problem) -> Any:
            def run(y0: Any) -> Any:
                return fj.solve(
                    problem.rates, fj.Caputo(problem.q), y0, problem.ts, jnp, rtol=rtol, throw=False
                ).ys

            return functools.partial(jax.jit(run), jax.device_put(problem.y0))

        reference = np.asarray(solver(1e-12)())
        calls = [solver(rtol) for rtol in (1e-3, 1e-5, 1e-7, 1e-9)]
        curves[name] = {
            "fode-jax": [(error(call(), reference), race({"": call}, 0.2)[""]) for call in calls]
        }
        for method in ("Trapezoidal",) if name == "stiff" else ("Trapezoidal", "PECE"):
            runs = [
                by_pycaputo(problem, method, n * (3 if name == "long" else 1))
                for n in (200, 600, 1800)
            ]
            curves[name][f"pycaputo {method}"] = [
                (error(ys, reference), seconds) for seconds, ys in runs
            ]
    return curves
