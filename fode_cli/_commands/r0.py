"""`fode r0` gives the basic reproduction number, and its sensitivity to the parameters."""

import functools
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from fode_jax._support.names import require_known

from .._shared import options as opt
from .._shared import reproduction_over_time as over_time
from .._shared.console import reserve, save, say, show, show_json
from .._shared.indices import EXPLANATIONS
from .._shared.invasion import invasion, remarks, show_split, suggestion, usual_point
from .._shared.run import Run
from .._shared.search import Search

_GLOBAL = ("prcc", "sobol", "morris")
# Of a map's rows and columns, so many are printed.
_SHOWN = 6


def r0(
    model: opt.ModelOrResult,
    infected: opt.Infected = None,
    new_infections: opt.NewInfections = None,
    whole_cycle: Annotated[
        bool, Option("--whole-cycle", help="Count from host to host, through any vector or virus.")
    ] = False,
    at: Annotated[
        str | None, Option(help="The disease-free equilibrium, such as S+V, if there are several.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="TIME", help="Give R(t) up to this time, or a result's date.")
    ] = None,
    vary: opt.Grid = None,
    method: Annotated[
        str | None, Option(help="Global indices over the ranges of --vary: prcc, sobol or morris.")
    ] = None,
    size: opt.Size = 1024,
    seed: opt.Seed = None,
    scenario: opt.Scenario = None,
    param: opt.Params = None,
    y0: opt.Starts = None,
    population: opt.Population = None,
    order: opt.Order = "1",
    scaling: opt.Scaling = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
) -> None:
    """The reproduction number R0, and which parameters it depends on.

    It gives each parameter's sensitivity index. With --vary it also maps R0 over one or two
    parameters, or with --method gives global indices over any number. For a result, for a model
    that depends on time, or with --until, it gives R(t).

    fode r0 seir --out results/r0
    fode r0 seir --vary beta=0.1:2,gamma=0.1:1
    fode r0 seir --vary beta=0.5:2,gamma=0.1:1,sigma=0.1:1 --method prcc
    """
    require_known("method", [method] if method else [], _GLOBAL)
    ranges = opt.ranges(vary, (2,) if method else (2, 3))
    if method and not ranges:
        raise ValueError(f"--method {method} needs ranges, as in --vary beta=0.1:1,gamma=0.1:0.5.")
    if not method and len(ranges) > 2:
        raise ValueError("A map of R0 has one or two parameters. For more, add --method prcc.")
    reserve(out, "r0", force)
    of_r0 = opt.given(new_infections=new_infections, at=at, vary=vary, population=population)
    of_r0 |= {"whole_cycle": True} if whole_cycle else {}
    if opt.is_result(model):
        given = opt.given(scenario=scenario, param=param, y0=y0, order=order, scaling=scaling)
        opt.refuse(of_r0 | given | opt.given(infected=infected), "R(t) of a result")
        opt.start_jax()
        over_time.of_result(Path(model), until, as_json, out, force)
        return
    run = Run(model, scenario, param, y0, scaling, infected=infected, varied=ranges)
    import fode_jax as fj
    from fode_jax._analysis.equilibria.equilibrium import uses_time

    run.assume_order(order)
    if until is not None or uses_time(run.model):
        opt.refuse(of_r0, "R(t), which a model that depends on time has in place of one R0")
        over_time.of_model(run, run.derivative(None, order), until, as_json, out, force)
        return
    search, operator = Search(run, population, None), run.derivative(None, order)
    found = search.at(operator, run.missing_from(ranges))
    split = opt.by_name("--new-infections", new_infections) or None
    entries = [
        {"label": point.label, "y": point.y, "stability": point.stability(operator)}
        | invasion(point, split)
        for point in found.points
    ]
    chosen = _choose(run, found.points, entries, at)
    point, entry = found.points[chosen], entries[chosen]
    options: dict[str, Any] = {"whole_cycle": whole_cycle, "new_infections": split}
    local = fj.reproduction_sensitivity(point, **options)
    results = {"r0": local}
    if method:
        options |= {"method": method, "size": size, "seed": seed or 0}
        results["indices"] = fj.reproduction_indices(point, ranges, **options)
    elif ranges:
        results["map"] = fj.reproduction_map(point, opt.axes(ranges, 61), **options)  # type: ignore[assignment]
    tables = {name: result.to_dataframe() for name, result in results.items()}
    tables["r0"] = tables["r0"].rename(columns={"value": "R0"})
    if run.model.groups:
        tables["groups"] = fj.reproduction_shares(point, new_infections=split).to_dataframe()
    others = [e for e in entries if e["R0"] and e is not entry]
    notes = [f"At {e['label']} it is {e['R0']:.6g}: --at '{e['label']}'." for e in others]
    notes += search.account(found)[1:]
    if as_json:
        head = {
            key: entry[key] for key in ("infected", "F", "V", "y", "R0_whole_cycle", "R0_by_route")
        }
        head |= {"R0": float(local["value"]), "at": point.label, "notes": notes}
        show_json(head | {"sensitivity": tables["r0"]} | dict(list(tables.items())[1:]))
    else:
        _show(entry, float(local["value"]), notes, tables, method)
    if out is not None:
        save(out, force, tables, _figures(results), quiet=as_json)


def _choose(run: Run, points: list[Any], entries: list[dict[str, Any]], label: str | None) -> int:
    if not run.model.infected:
        example = suggestion(points) or "--infected E,I"
        raise ValueError(f"Name the states that carry the disease, as in {example}.")
    usable = {entry["label"]: i for i, entry in enumerate(entries) if entry["R0"]}
    require_known("disease-free equilibrium", [label] if label else [], usable)
    if (chosen := usable[label] if label else usual_point(points, entries)) is None:
        doubts = [entry["R0_doubt"] for entry in entries if "R0_doubt" in entry]
        raise ValueError(
            doubts[0]
            if doubts
            else f"No equilibrium is free of {', '.join(run.model.infected)} and can be invaded. "
            "`fode stability` lists those that there are."
        )
    return chosen


def _show(entry: Any, value: float, notes: list[str], tables: Any, method: str | None) -> None:
    say(f"R0 = {value:.6g}, at the disease-free equilibrium {entry['label']}.")
    say(*remarks(entry), *notes)
    show_split(entry)
    if "groups" in tables:
        say("", "Each group's share of R0, and of the infections early in an outbreak:")
        show(tables["groups"])
    local = tables["r0"].rename(columns={"at": "value", "elasticity": "index"})
    local = local.sort_values("index", key=abs, ascending=False, kind="stable")
    say("", "The sensitivity index is the per cent change of R0 for one per cent of a parameter:")
    show(local[["value", "index", "derivative"]].rename_axis("parameter"))
    if method:
        say("", "Over the ranges:")
        show(tables["indices"])
        say(EXPLANATIONS[method])
    elif "map" in tables:
        grid = tables["map"]["R0"]
        grid = grid.unstack() if grid.index.nlevels > 1 else grid.to_frame()
        rows, columns = (max((count - 1) // _SHOWN, 1) for count in grid.shape)
        shown = grid.iloc[::rows, ::columns]
        if across := shown.columns.name:
            shown = shown.rename(columns=lambda x: f"{across} = {x:.3g}")
        say("", "R0 over the ranges (--out or --json gives the whole grid):")
        show(shown)
        if grid.isna().any(axis=None):
            say("Where there is no value, this disease-free point does not exist or has no R0.")


def _figures(results: dict[str, Any]) -> dict[str, Any]:
    from fode_jax import plots
    from fode_jax._support.style import grid

    drawers: dict[str, Any] = {
        "r0": plots.elasticity_bars,
        "indices": functools.partial(plots.indices, output="R0"),
        "map": plots.reproduction_map,
    }
    figures = {}
    for name, result in results.items():
        height = 0.8 + 0.22 * result.sizes["input"] if "input" in result.sizes else 3.8
        figure, ((ax,),) = grid(1, width=5.5, height=height)
        drawers[name](result, ax=ax)
        figures["elasticities" if name == "r0" else name] = figure
    return figures
