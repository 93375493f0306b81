"""`fode scenarios` compares what a fit or a model gives under some changes."""

import dataclasses
from typing import Annotated, Any

from typer import Option

from .._shared import decisions
from .._shared import options as opt
from .._shared.console import reserve, save, say, show, show_json
from .._shared.run import Run


def scenarios(
    model: opt.ModelOrResult,
    scenario: Annotated[
        list[str],
        Option(
            metavar="NAME:CHANGES",
            help="As in earlier:t1=t1-7 or masks:beta=beta/2@30. Repeat it. A name alone takes "
            "the baseline from that set of a model's values.",
        ),
    ],
    until: decisions.Until,
    count: Annotated[
        list[str] | None,
        Option(metavar="NAME=FLUX", help="Events to add up, as in cases=beta*S*I/N."),
    ] = None,
    outcome: Annotated[
        list[str] | None,
        Option(metavar="NAME=TEXT", help="A number to report, as in burden=total(I)+peak(H)."),
    ] = None,
    above: Annotated[
        list[str] | None, Option(metavar="SERIES=LEVEL", help="Give the chance of passing this.")
    ] = None,
    below: Annotated[
        list[str] | None, Option(metavar="SERIES=LEVEL", help="And of falling below this.")
    ] = None,
    cost: Annotated[
        list[str] | None,
        Option(metavar="SCENARIO=COST", help="Each one's cost, or the name of an outcome."),
    ] = None,
    harm: Annotated[
        str | None, Option(help="The count or outcome to avert. With --cost, it ranks them.")
    ] = None,
    level: Annotated[float, Option(help="The probability within the intervals.")] = 0.9,
    draws: Annotated[int | None, Option(min=1, help="Of a result. Default: 1000.")] = None,
    group: Annotated[
        list[str] | None, Option(metavar="LABELS", help="The series of a result. Default: all.")
    ] = None,
    seed: opt.Seed = None,
    param: opt.Params = None,
    y0: opt.Starts = None,
    dose: opt.Doses = None,
    order: opt.Order = "1",
    derivative: opt.Derivative = None,
    scaling: opt.Scaling = None,
    t0: opt.Origin = None,
    plot: decisions.Plotted = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
) -> None:
    """Compare scenarios with the baseline: totals, what is averted, peaks and risks.

    Each draw of a result is run under every scenario, so the differences are paired.

    fode example lynx_hare
    fode fit lynx_hare.toml --out results/lynx_hare
    fode scenarios results/lynx_hare --scenario "cull:alpha=alpha/2@1921" --until 1940
    fode scenarios seir --scenario "masks:beta=beta/2@20" --until 150 --count cases=sigma*E
    """
    if (cost is None) != (harm is None):
        raise ValueError("A ranking needs both --cost and --harm, which names what is averted.")
    changes = [text for text in scenario if ":" in text or "=" in text]
    baseline, *others = [text for text in scenario if text not in changes] or [""]
    if others or not changes or baseline and opt.is_result(model):
        raise ValueError("Give each --scenario a name and a change, as in earlier:t1=t1-7.")
    questions: dict[str, Any] = {
        "counts": opt.by_name("--count", count),
        "outcomes": opt.by_name("--outcome", outcome),
        "above": opt.numbers("--above", above),
        "below": opt.numbers("--below", below),
        "level": level,
    }
    costs = cost[0] if cost and "=" not in "".join(cost) else opt.numbers("--cost", cost)
    reserve(out, "scenarios", force)
    of_model = {"param": param, "y0": y0, "dose": dose, "order": order, "t0": t0}
    of_model |= {"derivative": derivative, "scaling": scaling}
    if result := decisions.saved_fit(model, of_model, {"draws": draws, "group": group}):
        chosen = opt.given(draws=draws, groups=opt.names(group), seed=seed)
        found = result.scenarios(changes, until=until, **chosen, **questions)
    else:
        run = Run(model, baseline or None, param, y0, scaling, doses=dose, named=" ".join(changes))
        operator = run.derivative(derivative, order)
        found = _of_model(run, operator, changes, decisions.keywords(run, t0, until), questions)
    tables = {"scenarios": found.table, "curves": found.curves}
    summary = found.to_dict()
    if harm is not None:
        ranking = tables["cost_effectiveness"] = found.cost_effectiveness(costs, harm)
        for name, row in ranking.to_dict("index").items():
            summary[name]["cost_effectiveness"] = row
    figures = {"scenarios": found.plot(opt.names(plot))} if out or plot else {}
    if as_json:
        show_json(summary)
    else:
        _show(found)
        if harm is not None:
            decisions.show_ranking(ranking, harm)
    save(out, force, tables, figures, quiet=as_json)


def _of_model(
    run: Run, operator: Any, changes: list[str], options: dict[str, Any], questions: dict[str, Any]
) -> Any:
    """As `fj.scenarios`, but a start that the file writes in other values follows them."""
    from fode_jax._decisions.ensemble import Ensemble
    from fode_jax._decisions.scenarios.comparison import Questions, Subject, compare

    names = "until", "params", "y0", "scenario", "scaling"
    until, params, y0, scenario, scaling = map(options.pop, names)
    ensemble = Ensemble.of(run.model, operator, params, y0, scenario, scaling, options)
    subject = Subject(dataclasses.replace(ensemble, starts=run.starts))
    return compare([subject], changes, until, Questions(**questions))


def _cell(measure: dict[str, Any], has_draws: bool) -> str:
    if "chance" in measure:
        return f"{measure['chance']:.1%}" if has_draws else "yes" if measure["chance"] else "no"
    median, lower, upper = (
        x if isinstance(x, str) else f"{x:,.0f}" if 1e3 <= abs(x) < 1e12 else f"{x:.4g}"
        for x in (measure[key] for key in ("median", "lower", "upper"))
    )
    return f"{median} ({lower} to {upper})" if has_draws else median


def _show(found: Any) -> None:
    import pandas as pd

    summary, has_draws = found.to_dict(), len(found.draws) > 1
    for series, measures in summary["baseline"].items():
        hidden = {"peak_averted", "peak_time" if "peak_date" in measures else ""}
        shown = [name for name in measures if name not in hidden]
        labels = [
            f"{name} {measures[name]['level']:g}" if "level" in measures[name] else name
            for name in shown
        ]
        if interval := found.count_intervals.get(series):
            labels[shown.index("peak")] = f"peak in a time of {interval:g}"
        cells = {
            name: [_cell(own[series][x], has_draws) for x in shown] for name, own in summary.items()
        }
        table = pd.DataFrame(cells, [label.replace("_", " ") for label in labels])
        table.loc[table.index.str.startswith("averted"), "baseline"] = ""
        show(table.rename_axis(series if series not in summary else f"{series}:"))
        say("")
    if has_draws:
        say(f"These are medians of {len(found.draws)} draws, with {found.level:.0%} intervals.")
    say("Totals and peaks are those of the true curves, from the origin on.")
