"""`fode simulate` solves a model under one or several derivatives and orders."""

import dataclasses
import functools
import sys
from typing import Annotated, Any

from typer import Option

from fode_jax._support.names import require_known
from fode_jax._support.output import csv_text

from .._shared import options as opt
from .._shared.console import reserve, save, show_json
from .._shared.drawing import smoothly
from .._shared.run import Run
from .._shared.structure_figures import of_structure

_MOST_PANELS = 12


def simulate(
    model: opt.ModelName,
    scenario: opt.Scenario = None,
    param: opt.Params = None,
    y0: opt.Starts = None,
    dose: opt.Doses = None,
    order: opt.Orders = None,
    derivative: opt.Derivatives = None,
    scaling: opt.Scaling = None,
    t0: opt.Origin = None,
    until: opt.Until = 50.0,
    points: opt.Points = 501,
    rtol: opt.Rtol = None,
    max_step: opt.MaxStep = None,
    method: Annotated[
        str,
        Option(
            "--scheme",
            "--method",
            help="Or a paper's: fractional_euler, predictor_corrector, grunwald_letnikov or "
            "conformable_euler.",
        ),
    ] = "collocation",
    step: Annotated[float | None, Option(help="The step of a fixed-step scheme.")] = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
    device: opt.Device = None,
) -> None:
    """Simulate under one or several orders and derivatives. Without --out, print CSV.

    fode simulate lotka_volterra -q 0.9 -q 1 -d caputo,khalil --out results/runs
    fode simulate logistic -p r=0.5,K=100 --y0 N=2 --until 20 --points 5
    """
    reserve(out, "simulation", force)
    run = Run(model, scenario, param, y0, scaling, device, doses=dose)
    import pandas as pd

    from fode_jax._solvers.schemes import SCHEMES

    require_known("method", [method], ["collocation", *SCHEMES])
    if (method == "collocation") != (step is None):
        raise ValueError("--step goes with a fixed-step --method, and only with one.")
    scheme = None if step is None else SCHEMES[method](step)
    options = opt.given(rtol=rtol, max_step=max_step, method=scheme)
    cases = run.cases(derivative, order)
    derivatives, ts = {case: run.derivative(*case) for case in cases}, run.times(t0, until, points)
    solutions = {case: _solved(run, d, ts, options) for case, d in derivatives.items()}
    columns = [*run.model.states, *_changing_definitions(run.model)]
    rows = [
        (name, q, t, *ys)
        for (name, q), sol in solutions.items()
        for t, ys in zip(ts.tolist(), sol.ys.tolist(), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["derivative", "order", "time", *columns])
    if as_json:
        show_json({"simulation": table})
    elif out is None:
        sys.stdout.write(csv_text(table.columns, rows))
    if out is None:
        return
    if run.model.groups or run.model.positions:
        runs = {case: (d.q, solutions[case]) for case, d in derivatives.items()}
        save(out, force, {"simulation": table}, of_structure(run.model, runs), quiet=as_json)
        return
    curves = {
        case: (d.q, smoothly(solutions[case], functools.partial(_solved, run, d, options=options)))
        for case, d in derivatives.items()
    }
    figures = _figures(columns, run.model.states, curves)
    save(out, force, {"simulation": table}, figures, quiet=as_json)


def _changing_definitions(model: Any) -> list[str]:
    from fode_jax.models._definition import defined
    from fode_jax.models._expression import DELAY, MEMORY
    from fode_jax.models._syntax import calls_in

    if model.positions:
        # A column for each cell of each state is plenty.
        return []
    present = {n: e for n, e in defined(model).items() if not calls_in(e.tree, DELAY, MEMORY)}
    return [name for name, e in present.items() if set(e.names) - {*model.parameters, "q"}]


def _solved(run: Run, derivative: Any, ts: Any, options: dict[str, Any]) -> Any:
    """With a column for each definition that changes, after the states."""
    import numpy as np

    sol = run.model.simulate(derivative, ts, **run.with_start, **options)
    derived = run.model.derived(derivative, sol, **run.keywords)
    for name, values in [pair for pair in derived.items() if pair[1].ndim == 2]:
        derived |= zip((f"{name}[{x}]" for x in run.model.groups), values.T, strict=False)
    more = [derived[name] for name in _changing_definitions(run.model)]
    return dataclasses.replace(sol, ys=np.column_stack([sol.ys, *more]))


def _figures(columns: Any, states: Any, curves: dict[tuple[str, str], Any]) -> dict[str, Any]:
    from fode_jax import plots
    from fode_jax._support.style import DASHES, grid

    shown, names = columns[:_MOST_PANELS], list(dict.fromkeys(name for name, _ in curves))
    (series, axes), (portrait, ((plane,),)) = grid(len(shown), sharex=True), grid(1, height=4.2)
    for (name, text), (q, sol) in curves.items():
        title = name.replace("_", "-").title()
        style = {"label": name if name == "ordinary" else f"{title}, q = {text}", "order": q}
        # Colour is the order, so dashes must tell the derivatives apart.
        if len(names) > 1:
            style["linestyle"] = DASHES[names.index(name) % len(DASHES)]
        for state, (ax,) in zip(shown, axes, strict=True):
            plots.time_series(sol, columns, only=state, ax=ax, **style).label_outer()
        if len(states) > 1:
            plots.phase_portrait(sol, columns, ax=plane, **style)
    for (ax,) in axes[1:]:
        ax.get_legend().remove()
    return {"time_series": series} | ({"phase_portrait": portrait} if len(states) > 1 else {})
