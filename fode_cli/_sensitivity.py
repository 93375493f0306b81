"""`fode sensitivity`."""

from collections.abc import Sequence
from typing import Annotated, Any

from typer import Option

from fode_jax._support.names import plain_name, require_known

from . import _options as opt
from ._console import reserve, save, say, show
from ._run import Run

_METHODS = ("local", "equilibria", "identifiability", "sobol", "morris", "derivative")

Output = tuple[dict[str, Any], dict[str, Any]]


def sensitivity(
    model: opt.ModelName,
    method: Annotated[
        str, Option(help=f"{', '.join(_METHODS)}. The last three are global.")
    ] = "local",
    scenario: opt.Scenario = None,
    param: opt.Params = None,
    y0: opt.Starts = None,
    dose: opt.Doses = None,
    order: opt.Order = "1",
    derivative: opt.Derivative = None,
    scaling: opt.Scaling = None,
    t0: opt.Origin = None,
    until: opt.Until = 50.0,
    points: Annotated[
        int | None, Option(min=2, help="Output times: 201, or 21 observations for identifiability.")
    ] = None,
    summary: Annotated[
        str, Option(help="The summary to show: final, peak, minimum or mean.")
    ] = "final",
    observe: Annotated[
        list[str] | None,
        Option(metavar="STATE=SD", help="For identifiability. Default: every state, sd 0.1."),
    ] = None,
    noise: Annotated[str, Option(help="For identifiability: lognormal or normal.")] = "lognormal",
    vary: opt.Ranges = None,
    posterior: opt.Posterior = None,
    size: Annotated[int, Option(min=4, help="The base sample size of a global method.")] = 512,
    seed: opt.Seed = None,
    out: opt.Out = None,
    force: opt.Force = False,
    device: opt.Device = None,
) -> None:
    """Which inputs matter, and which the data could tell apart."""
    require_known("method", [method], _METHODS)
    require_known("summary", [summary], ["final", "peak", "minimum", "mean"])
    if (method in _METHODS[3:]) != (bool(vary) + bool(posterior) == 1) or (vary and posterior):
        raise ValueError(
            "Give either --vary or --posterior with --method sobol, morris or "
            "derivative, and only then."
        )
    reserve(out, "sensitivity", force)
    run = Run(model, scenario, param, y0, scaling, device, posterior, dose)
    import fode_jax as fj
    from fode_jax.models._definition import switch_parameters

    operator = run.derivative(derivative, order)
    ts = run.times(t0, until, points or (21 if method == "identifiability" else 201))
    run.require_order(derivative, opt.ranges(vary))
    local = run.with_start
    if run.derivative_name(derivative) == "ordinary":
        rates = [name for name in run.model.parameters if name not in switch_parameters(run.model)]
        local["inputs"] = [*rates, *(f"{state}_0" for state in run.model.states)]
    if method == "local":
        found = fj.sensitivity(run.model, operator, ts, **local)
        tables, figures = _local(found, summary)
    elif method == "equilibria":
        tables, figures = _of_equilibria(run, operator)
    elif method == "identifiability":
        sds = opt.numbers("--observe", observe) or dict.fromkeys(run.model.states, 0.1)
        tables, figures = _design(
            fj.identifiability(run.model, operator, ts, sds, noise=noise, **local)
        )
    else:
        over = run.draws or opt.ranges(vary)
        found = fj.global_sensitivity(
            run.model,
            operator,
            ts,
            over,
            method=method,
            size=size,
            seed=seed or 0,
            **run.with_start,
        )
        say(f"Indices of the {summary} value:")
        show(_plainly(found.sel(summary=summary, drop=True).to_dataframe(), run.model.states))
        tables, figures = (
            {"sensitivity": found.to_dataframe()},
            {"indices": _by_output(fj.plots.indices, found, summary)},
        )
    save(out, force, tables, figures)


def _plainly(table: Any, states: Sequence[str]) -> Any:
    return table.rename(index=lambda name: plain_name(name, states))


def _by_output(plot: Any, found: Any, *arguments: Any) -> Any:
    from fode_jax._support.style import grid

    outputs = found["output"].values[:12]
    figure, axes = grid(len(outputs), height=2.6)
    for output, (ax,) in zip(outputs, axes, strict=True):
        plot(found, output, *arguments, ax=ax)
    return figure


def _local(found: Any, summary: str) -> Output:
    from fode_jax import plots

    say(f"Elasticities of the {summary} value (per cent change for one per cent of the input):")
    table = found["summary_elasticity"].sel(summary=summary).T.to_pandas()
    show(_plainly(table, list(found["output"].values)))
    kinds = ("derivative", "elasticity", "value")
    tables = {
        name: found[[prefix + kind for kind in kinds]].to_dataframe()
        for name, prefix in (("sensitivity", ""), ("summaries", "summary_"))
    }
    return tables, {"elasticities": _by_output(plots.elasticities, found)}


def _of_equilibria(run: Run, derivative: Any) -> Output:
    import pandas as pd

    import fode_jax as fj
    from fode_jax._analysis.survey import Scope, survey_under
    from fode_jax.models._binding import checked_params

    found = survey_under(
        run.model,
        derivative,
        checked_params(run.model, run.params, run.scenario),
        run.scaling,
        Scope(),
    ).points
    tables = {}
    for number, at in enumerate(found):
        if (
            at.y.any()
            and at.isolated
            and abs(at.eigenvalues).min() > 1e-10 * abs(at.eigenvalues).max()
        ):
            slopes = fj.equilibrium_sensitivity(at)
            say(f"Elasticities of the equilibrium {at.name} ({at.stability(derivative)}):")
            show(slopes["elasticity"].dropna("output", how="all").T.to_pandas())
            say("")
            tables[number, at.name] = slopes.to_dataframe()
    if not tables:
        raise ValueError(
            "The model has no isolated equilibrium, away from the origin, to differentiate."
        )
    return {"sensitivity": pd.concat(tables, names=["number", "equilibrium"])}, {}


def _design(found: Any) -> Output:
    from fode_jax import plots
    from fode_jax._support.style import grid

    say(*found.weak_directions, "", "Relative standard errors:")
    show(_plainly(found.standard_errors.to_frame(), found.states))
    if len(found.next_times):
        say("", "The further observations that would narrow q most:")
        show(found.next_times)
    figure, ((ax,),) = grid(1, height=5.2)
    plots.correlations(found, ax=ax)
    tables = {"sensitivity": found.standard_errors.to_frame(), "next_times": found.next_times}
    return tables | {"information": found.information.rename_axis("input")}, {
        "correlations": figure
    }
