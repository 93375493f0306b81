"""`fode stability` and `fode bifurcation`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from . import _options as opt
from ._console import repeat_doubts, reserve, save, say, show, show_json
from ._invasion import explain_invasions, invasion
from ._run import Run


def stability(
    model: opt.ModelName,
    scenario: opt.Scenario = None,
    param: opt.Params = None,
    order: opt.Order = "1",
    derivative: opt.Derivative = None,
    scaling: opt.Scaling = None,
    infected: Annotated[
        list[str] | None, Option(help="A state that carries the disease, for R0. Repeat it.")
    ] = None,
    new_infections: Annotated[
        list[str] | None,
        Option(
            metavar="STATE=TERM",
            help="Your own split for R0: the new infections of a state, as in E=b*S*I. Repeat it.",
        ),
    ] = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
) -> None:
    """List the equilibria and their stability. Given a result folder, do so over its posterior."""
    reserve(out, "equilibria", force)
    if (Path(model) / "posterior.nc").is_file():
        if any(
            (
                scenario,
                param,
                order not in (None, "1"),
                derivative,
                scaling,
                infected,
                new_infections,
            )
        ):
            raise ValueError(
                "A result brings its own model and values. Give it only --json or --out."
            )
        _of_posterior(Path(model), as_json, out, force)
        return
    run = Run(model, scenario, param, None, scaling)
    from fode_jax._analysis.survey import Scope, survey_under
    from fode_jax._support.names import require_known
    from fode_jax.models._binding import checked_params, scaled_params
    from fode_jax.models._definition import delays

    require_known("state", infected or (), run.model.states)
    operator, values = (
        run.derivative(derivative, order),
        checked_params(run.model, run.params, run.scenario),
    )
    found = survey_under(run.model, operator, values, run.scaling, Scope()).points
    effective = scaled_params(run.model, values, operator.q, run.scaling)
    thresholds = {name: run.model.evaluate(name, effective) for name in run.model.thresholds}
    split = dict(opt.pairs("--new-infections", new_infections)) or None
    entries = [_describe(at, operator) | invasion(at, infected, split) for at in found]
    name, table = run.derivative_name(derivative), _table(run.model.states, entries)
    if as_json:
        head = {
            "model": run.model.name,
            "states": run.model.states,
            "params": values,
            "derivative": name,
        }
        show_json(head | {"order": operator.q, "thresholds": thresholds, "equilibria": entries})
    else:
        say(
            f"Under the {name} derivative at q = {order or run.written_order}:",
            *(f"{n} = {x:.6g}" for n, x in thresholds.items()),
            "",
        )
        show(table)
        explain_invasions(found, entries)
        if not all(at.isolated for at in found):
            say(
                "",
                "A curve is a continuum of equilibria, of which one point is shown. "
                "Stability varies along it.",
            )
    if out is not None:
        save(
            out,
            force,
            {"equilibria": table},
            {} if delays(run.model) else {"eigenvalues": _spectrum(found, operator)},
            quiet=as_json,
        )


def _describe(at: Any, derivative: Any) -> dict[str, Any]:
    from fode_jax.models._definition import delays

    keys = (
        "name",
        "y",
        "isolated",
        "eigenvalues",
        "critical_order",
        "routh_hurwitz",
        "hurwitz_minors",
    )
    entry = {key: getattr(at, key) for key in keys} | {"stability": at.stability(derivative)}
    if lags := [delay.text for delay in delays(at.model)]:
        entry["critical_delay"] = {lag: at.critical_delay(derivative, lag) for lag in lags}
        # Those are of the model without its delays.
        entry |= {key: [] for key in ("eigenvalues", "routh_hurwitz", "hurwitz_minors")}
    return entry


def _table(states: Any, entries: list[dict[str, Any]]) -> Any:
    import pandas as pd

    def spectrum(values: Any) -> str:
        return ", ".join(
            f"{z.real:.4g}" + (f" ± {z.imag:.4g}i" if z.imag else "")
            for z in values
            if not z.imag < 0
        )

    lags = list(entries[0].get("critical_delay", ())) if entries else []
    last = [*(f"h{i + 1}" for i in range(min(len(states), 4))), "eigenvalues"]
    rows = [
        [
            e["name"] + " (curve)" * (not e["isolated"]),
            *e["y"],
            e["stability"],
            e["critical_order"],
            float("nan") if e["R0"] is None else e["R0"],
            *(
                e["critical_delay"].values()
                if lags
                else (*e["routh_hurwitz"][:4], spectrum(e["eigenvalues"]))
            ),
        ]
        for e in entries
    ]
    header = [
        "present",
        *states,
        "stability",
        "q*",
        "R0",
        *([f"critical {x}" for x in lags] or last),
    ]
    return pd.DataFrame(rows, columns=header).dropna(axis="columns", how="all")


def _spectrum(found: list[Any], derivative: Any) -> Any:
    from fode_jax import plots
    from fode_jax._support.style import grid

    figure, ((ax,),) = grid(1, height=4.2)
    plots.eigenvalues(found, derivative, ax=ax)
    return figure


def _of_posterior(folder: Path, as_json: bool, out: Path | None, force: bool) -> None:
    opt.start_jax()
    import fode_inference as fi

    result = fi.load(folder)
    repeat_doubts(result)
    found = result.dynamics()
    tables = {"equilibria": found.equilibria, "thresholds": found.thresholds}
    if as_json:
        show_json({name: table.to_dict("index") for name, table in tables.items()})
    else:
        show(found.equilibria.T.rename_axis("equilibrium"))
        if not found.thresholds.empty:
            say("")
            show(found.thresholds)
    save(out, force, tables | {"draws": found.draws}, {}, quiet=as_json)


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
