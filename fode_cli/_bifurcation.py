"""`fode bifurcation`."""

from typing import Annotated

from typer import Option

from . import _options as opt
from ._console import reserve, save, say, show, show_json
from ._run import Run


def bifurcation(
    model: opt.ModelName,
    vary: Annotated[str, Option(metavar="NAME=LOW:HIGH", help="The parameter and its range.")],
    scenario: opt.Scenario = None,
    param: opt.Params = None,
    y0: opt.Starts = None,
    order: opt.Order = "1",
    derivative: opt.Derivative = None,
    scaling: opt.Scaling = None,
    until: Annotated[
        float | None, Option(help="Also simulate this long, and draw the range of the late runs.")
    ] = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
) -> None:
    """Follow the equilibria along a parameter, and locate Hopf, transcritical and fold points."""
    ((parameter, bounds),) = opt.ranges([vary]).items()
    reserve(out, "bifurcations", force)
    run = Run(model, scenario, param, y0, scaling)
    import numpy as np
    import pandas as pd

    import fode_jax as fj
    from fode_jax._support.style import grid

    operator, states = run.derivative(derivative, order), run.model.states
    found = fj.continuation(run.model, operator, parameter, bounds, **run.keywords)
    rows = [(p.kind, p.value, p.branch, p.changes_stability, *p.y) for p in found.points]
    points = pd.DataFrame(rows, columns=["kind", parameter, "branch", "changes_stability", *states])
    if as_json:
        show_json(
            {"parameter": parameter, "states": states, "points": [vars(p) for p in found.points]}
        )
    elif rows:
        show(
            pd.DataFrame(
                [(kind, f"{value:.10g}", *rest) for kind, value, *rest in rows],
                columns=points.columns,
            )
        )
    else:
        say(f"No bifurcation for {parameter} from {bounds[0]:g} to {bounds[1]:g}.")
    if out is None:
        return
    steps = [
        (i, b.name, x, stable, *y)
        for i, b in enumerate(found.branches)
        for x, stable, y in zip(b.values, b.stable, b.ys, strict=True)
    ]
    tables = {
        "bifurcations": points,
        "branches": pd.DataFrame(
            steps, columns=["branch", "present", parameter, "stable", *states]
        ),
    }
    values, (figure, axes), (chart, ((ax,),)) = (
        np.linspace(bounds[0], bounds[1], 101),
        grid(len(states), height=2.8),
        grid(1, height=3.8),
    )
    diagram = None
    if until is not None:
        diagram = fj.bifurcation_diagram(
            run.model, operator, parameter, values, until, **run.with_start
        )
        tables["diagram"] = diagram.to_dataframe()
    for state, (panel,) in zip(states, axes, strict=True):
        if diagram is not None:
            fj.plots.bifurcation_diagram(diagram, state, ax=panel)
        fj.plots.branches(found, state, ax=panel)
    from fode_jax.models._binding import needs_order

    orders = operator.with_order(
        np.linspace(
            0.5, max(float(operator.q), 1), 16 if needs_order(run.model, run.scaling) else 51
        )
    )
    fj.plots.stability_map(
        fj.stability_map(run.model, orders, parameter, values, **run.keywords), ax=ax
    )
    save(out, force, tables, {"branches": figure, "stability_map": chart}, quiet=as_json)
