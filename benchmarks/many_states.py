"""Models with age groups or space: against ordinary solvers, and as the cells grow in number."""

import functools
import json
import sys
import time
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import fode_jax as fj

from .common import error, process, race
from .markdown import duration, table
from .ordinary import LOOPED, in_a_loop
from .scaling import scratch_megabytes

GROUPS, DAYS, AGE_ERROR = 16, np.arange(120.0), 1e-5
_TOLERANCES = [x * 10.0**-power for power in range(5, 11) for x in (10, 5, 2)]
_SIZES = 1e6 * np.linspace(1.5, 0.5, GROUPS)
_GAPS = np.abs(np.subtract.outer(np.arange(GROUPS), np.arange(GROUPS)))
# Most contacts are with one's own age, and with parents or children.
_CONTACTS = 0.2 + 3 * np.exp(-_GAPS) + np.exp(-np.abs(_GAPS - 6))
_START = np.r_[_SIZES - 200, np.full(2 * GROUPS, 100.0)]
# q, beta, sigma and gamma, and then each group's susceptibility.
_INPUTS = np.r_[0.9, 0.05, 0.3, 0.2, np.linspace(0.6, 1.2, GROUPS)]
_SEIR = fj.Model.from_equations(
    {"S": "-force*S", "E": "force*S - sigma*E", "I": "sigma*E - gamma*I"},
    definitions={"force": "beta*u*(C @ (I/N))"},
    groups=range(GROUPS),
)
_BRUSSELATOR = {"u": "a - (b + 1)*u + u^2*v + laplacian(u)", "v": "b*u - u^2*v + 8*laplacian(v)"}
CELLS, SIDE = (200, 500, 1000, 2000), 64
_METHOD = """## Groups and space

The age groups above are an SEIR model of 48 states with a dense contact matrix and 120 daily outputs, at an error of 1e-5.
Below, a Turing pattern of the Brusselator forms over 50 units of time, at q = 0.9 and rtol 1e-6. A line is timed after compiling, and its
memory is XLA's scratch space. The rectangle is one cold call with its compiling, and its memory is the peak of the whole process.

"""


def _ours(x: Any, **options: Any) -> fj.Solution:
    params = {"beta": x[1], "sigma": x[2], "gamma": x[3], "u": x[4:], "C": _CONTACTS, "N": _SIZES}
    return _SEIR.simulate(fj.Caputo(x[0]), DAYS, params, _START, throw=False, **options)


def _rates(t: Any, y: Any, x: Any) -> Any:
    s, e, i = jnp.split(y, 3)
    cases = x[1] * x[4:] * (_CONTACTS @ (i / _SIZES)) * s
    return jnp.concatenate([-cases, cases - x[2] * e, x[2] * e - x[3] * i])


def _by_odeint(x: Any, tol: float) -> Any:
    return odeint(lambda y, t, x: _rates(t, y, x), _START, DAYS, x, rtol=tol, atol=tol)


def _by_diffrax(x: Any, tol: float) -> Any:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(_rates), diffrax.Tsit5(), 0.0, DAYS[-1], None, _START, x,
        saveat=diffrax.SaveAt(ts=DAYS), stepsize_controller=diffrax.PIDController(tol, tol),
        max_steps=256, throw=False,
    ).ys  # fmt: skip


def age_groups() -> dict[str, Any]:
    """A gradient on a frozen mesh, with each solver at its loosest tolerance for the error."""

    def loosest(solver: Any, q: float) -> tuple[float, float]:
        exact = _ours(np.r_[q, _INPUTS[1:]], rtol=1e-11).ys
        errors = ((tol, error(solver(_INPUTS, tol), exact)) for tol in _TOLERANCES)
        return next(pair for pair in errors if pair[1] <= AGE_ERROR)

    tol, reached = loosest(lambda x, tol: _ours(x, rtol=tol).ys, _INPUTS[0])
    mesh = _ours(_INPUTS, rtol=tol).mesh
    solvers, errors = {"ours": lambda x: _ours(x, mesh=mesh).ys}, {"ours": reached}
    for name, solver in {"odeint": _by_odeint, "diffrax": _by_diffrax}.items():
        tol, errors[name] = loosest(jax.jit(solver) if name == "diffrax" else solver, 1.0)
        solvers[name] = functools.partial(solver, tol=tol)
    looped = race({name: in_a_loop(solver, _INPUTS) for name, solver in solvers.items()})
    return {"seconds": {name: x / LOOPED for name, x in looped.items()}, "errors": errors}


def _pattern(space: Any) -> Any:
    """A call that lets a Turing pattern form from a few small waves, at q = 0.9."""
    model = fj.Model.from_equations(_BRUSSELATOR, space=space)
    across = "*cos(0.2*pi*y)" if len(model.positions) > 1 else ""
    start = {"u": f"2 + 0.1*cos(0.3*pi*x) + 0.05*cos(0.1*pi*x){across}", "v": 1.75}
    times, params = np.linspace(0, 50, 51), {"a": 2.0, "b": 3.5}
    return lambda: model.simulate(fj.Caputo(0.9), times, params, start)


def cells() -> dict[str, Any]:
    calls = {str(count): _pattern((0, 10, count)) for count in CELLS}
    line = {
        count: {
            "seconds": seconds,
            "steps": int(calls[count]().mesh.n_steps),
            "megabytes": scratch_megabytes(lambda _, call=calls[count]: call().ys, 0.0),
        }
        for count, seconds in race(calls).items()
    }
    run = process("-m", "benchmarks.many_states")
    rectangle = json.loads(next(x for x in run["output"].splitlines() if x.startswith("{")))
    return {"line": line, "rectangle": rectangle | {"megabytes": run["megabytes"]}}


def section(stacks: list[dict[str, Any]]) -> str:
    rows = []
    for stack in stacks:
        name, found = stack["stack"], stack["cells"]
        rows += [
            [
                name,
                f"A line of {int(count):,}",
                x["steps"],
                duration(x["seconds"]),
                f"{x['megabytes']:.0f}",
            ]
            for count, x in found["line"].items()
        ]
        x = found["rectangle"]
        rows.append(
            [name, f"{SIDE} by {SIDE}", x["steps"], duration(x["seconds"]), f"{x['megabytes']:.0f}"]
        )
    return _METHOD + table(["Stack", "Cells", "Steps", "Time", "MB"], rows)


if __name__ == "__main__":
    began = time.perf_counter()
    steps = int(_pattern([(0, 10, SIDE)] * 2)().mesh.n_steps)
    print(json.dumps({"seconds": time.perf_counter() - began, "steps": steps}))
    status = Path("/proc/self/status")
    sys.stdout.write(status.read_text() if status.exists() else "")
