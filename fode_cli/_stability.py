"""`fode stability`."""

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
