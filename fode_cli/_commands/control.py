"""`fode control` finds the best schedule of controls for a model or a fit."""

import math
from typing import Annotated, Any

from typer import Option

from .._shared import decisions
from .._shared import options as opt
from .._shared.console import complain, reserve, save, say, show, show_json
from .._shared.run import Run

_MOST_ROWS = 16


def control(
    model: opt.ModelOrResult,
    control: Annotated[
        list[str],
        Option(metavar="NAME=LOW:HIGH", help="A parameter to choose, as in u=0:0.9. Repeat it."),
    ],
    until: decisions.Until,
    cost: Annotated[
        str | None, Option(metavar="TEXT", help="What to add up and minimise, as in 0.1*I+u^2.")
    ] = None,
    final_cost: Annotated[str | None, Option(metavar="TEXT", help="A cost at the end.")] = None,
    budget: Annotated[
        list[str] | None, Option(metavar="TEXT=MOST", help="A limit on an integral, as in u=10.")
    ] = None,
    ceiling: Annotated[
        list[str] | None, Option(metavar="TEXT=MOST", help="A limit at all times, as in H=500.")
    ] = None,
    every: Annotated[
        float | None, Option(metavar="NUMBER", help="Hold the controls for periods this long.")
    ] = None,
    from_: Annotated[
        str | None,
        Option("--from", help="When control starts. Default: the origin, or a fit's last row."),
    ] = None,
    change: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="How a new control acts, as in beta=beta*(1-u)."),
    ] = None,
    spending: Annotated[
        str | None, Option(metavar="TEXT", help="What a strategy spends. It goes with --harm.")
    ] = None,
    harm: Annotated[
        str | None, Option(metavar="TEXT", help="Rank each subset of the controls by this averted.")
    ] = None,
    loss: Annotated[
        bool, Option("--loss/--no-loss", help="Say what planning at q = 1 loses. Default: yes.")
    ] = True,
    draws: Annotated[int | None, Option(min=1, help="To plan on. Default: 32.")] = None,
    group: Annotated[str | None, Option(metavar="LABEL", help="The series of a result.")] = None,
    seed: opt.Seed = None,
    scenario: opt.Scenario = None,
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
    """Find the course of some parameters that minimises a cost, and check it.

    For a result it is the one schedule with the least expected cost. If a limit cannot be met, or
    the search does not converge, the exit status is 3.

    fode control seir --control v=0:0.8 --change "beta=beta*(1-v)" --cost "I+10*v^2" --until 100
    """
    if (spending is None) != (harm is None):
        raise ValueError("A ranking of strategies needs both --spending and --harm.")
    bounds = {name: _bounds(name, text) for name, text in opt.by_name("--control", control).items()}
    goal: dict[str, Any] = {
        "cost": cost,
        "final_cost": final_cost,
        "budget": opt.numbers("--budget", budget),
        "ceiling": opt.numbers("--ceiling", ceiling),
        "every": every,
        "changes": ";".join(change or ()),
    }
    reserve(out, "schedule", force)
    of_model = {"param": param, "y0": y0, "dose": dose, "order": order, "t0": t0}
    of_model |= {"derivative": derivative, "scaling": scaling, "scenario": scenario}
    if result := decisions.saved_fit(model, of_model, {"draws": draws, "group": group}):
        chosen = opt.given(draws=draws, group=group, seed=seed, start=from_)
        plan = result.optimal_control(bounds, until=until, **goal, **chosen)
    else:
        texts = [cost, final_cost, spending, harm, *goal["budget"], *goal["ceiling"]]
        words = " ".join(filter(None, [*texts, goal["changes"]]))
        run = Run(
            model,
            scenario,
            param,
            y0,
            scaling,
            doses=dose,
            also_used=words,
            named=" ".join([*bounds, goal["changes"]]),
        )
        import fode_jax as fj

        operator = run.derivative(derivative, order)
        start = None if from_ is None else run.time(from_, "--from")
        keywords = decisions.keywords(run, t0, until)
        plan = fj.optimal_control(run.model, operator, bounds, start=start, **goal, **keywords)
    tables = {"schedule": plan.schedule, "outcomes": plan.outcomes}
    if spending is not None and harm is not None:
        tables["strategies"] = plan.strategies(spending, harm)
    if loss and plan.has_memory:
        tables |= _loss(plan)
    figures = {"control": plan.plot(opt.names(plot)), "costate": plan.plot_costate()} if out else {}
    courses = {"curves": plan.curves, "costate": plan.costate}
    if as_json:
        head = {"cost": plan.cost, "cost_without_control": plan.cost_without_control}
        head |= {"checks": plan.checks._asdict(), "warnings": plan.warnings}
        show_json(head | tables | courses)
    else:
        _show(plan, tables, harm, has_draws=result is not None)
    save(out, force, tables | courses, figures, quiet=as_json)


def _bounds(name: str, text: str) -> tuple[float, float]:
    """One that is left out is no bound."""
    if text.count(":") != 1:
        raise ValueError(f"--control {name} needs LOW:HIGH, as in {name}=0:0.9, not {text!r}.")
    low, high = (part.strip() for part in text.split(":"))
    return (
        -math.inf if low in ("", "-inf") else opt.number("--control", low),
        math.inf if high in ("", "inf") else opt.number("--control", high),
    )


def _loss(plan: Any) -> dict[str, Any]:
    import fode_jax as fj

    try:
        return {"planned_without_memory": plan.loss_without_memory()}
    except (fj.ControlError, fj.SolveError) as error:
        complain(f"Warning: at q = 1 there is no plan to compare with. {error}")
        return {}


def _show(plan: Any, tables: dict[str, Any], harm: str | None, has_draws: bool) -> None:
    import numpy as np

    def brief(table: Any) -> Any:
        if has_draws:
            return table.drop(columns="median")
        return table[["mean"]].rename(columns={"mean": "value"})

    checks, schedule, idle = plan.checks, tables["schedule"], plan.cost_without_control
    without = f"it is {idle:.8g}" if math.isfinite(idle) else "the run fails"
    say(f"The least {'expected ' * has_draws}cost is {plan.cost:.8g}. Without control {without}.")
    if len(schedule) > _MOST_ROWS:
        even = np.linspace(schedule.index[0], schedule.index[-1], _MOST_ROWS)
        schedule = schedule.iloc[np.unique(schedule.index.searchsorted(even))]
        say("", "Some rows of the schedule (--out or --json gives all):")
    show(schedule)
    say("", "Means, with 90% intervals:" if has_draws else "Outcomes:")
    show(brief(tables["outcomes"]))
    if (other := tables.get("planned_without_memory")) is not None:
        lost, limits = other["mean"]["loss"], other.get("chance_over_limit")
        say("", f"A schedule planned at q = 1 would change the cost by {lost:+.4g}:")
        show(brief(other.dropna(subset="chance_over_limit") if limits is not None else other[:2]))
        if limits is not None and limits.max() > 0:
            say(f"It passes a limit{f' in {limits.max():.0%} of the draws' * has_draws}.")
    if harm is not None:
        decisions.show_ranking(tables["strategies"], f"total of {harm}")
    say(
        "",
        f"As shares of the cost: a precise solve changes it by {checks.solver_error:.1g}, the last "
        f"refinement gained {checks.last_refinement:.1g}, and the optimality condition is missed "
        f"by {checks.optimality_gap:.1g}.",
    )
