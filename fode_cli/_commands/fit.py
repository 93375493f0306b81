"""`fode fit`."""

import math
import re
import sys
from pathlib import Path
from time import monotonic
from typing import Annotated, Any

from typer import Argument, Exit, Option

from .._shared import options as opt
from .._shared import study_options as options
from .._shared.console import UNTRUSTWORTHY, complain, say, show, show_json

_SECONDS_IN = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600}
_KEY = {
    "q50": "q50 is the median, and q05 to q95 a 90% interval.",
    "r_hat": "r_hat under 1.01 means that the chains agree.",
    "ess_bulk": "ess is how many independent draws they are worth.",
}


def fit(
    source: Annotated[Path, Argument(metavar="STUDY_OR_TABLE", help="A .toml study, or a table.")],
    out: opt.RequiredOut,
    model: Annotated[
        str | None, Option(help="A name from `fode models`, or a file of equations.")
    ] = None,
    observe: Annotated[
        list[str] | None, Option(metavar="STATE=COLUMN", help="What a column measures. Repeat it.")
    ] = None,
    incidence: Annotated[
        list[str] | None, Option(metavar="COLUMN=FLUX", help="New cases, and their flux.")
    ] = None,
    cumulative: Annotated[
        list[str] | None, Option(metavar="COLUMN=FLUX", help="A running total, and its flux.")
    ] = None,
    limit: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=LIMIT", help="A limit of detection, or its column."),
    ] = None,
    se: Annotated[
        list[str] | None, Option(metavar="COLUMN=SE", help="The column of its standard errors.")
    ] = None,
    trials: Annotated[
        list[str] | None, Option(metavar="COLUMN=TRIALS", help="What a count is out of.")
    ] = None,
    lag: Annotated[
        list[str] | None,
        Option(
            metavar="[COLUMN=]MEAN,SD", help="From an event to its report; or 3 or more shares."
        ),
    ] = None,
    weekdays: Annotated[
        bool | None, Option("--weekdays/--no-weekdays", help="Fit effects of the days of the week.")
    ] = None,
    incomplete: Annotated[
        int | None, Option(min=0, metavar="ROWS", help="Leave out so many last counts.")
    ] = None,
    clean: Annotated[
        bool | None,
        Option("--clean/--no-clean", help="Mend corrections, missing reports and incomplete ends."),
    ] = None,
    time_varying: Annotated[
        list[str] | None, Option(metavar="NAME", help="A parameter that changes smoothly in time.")
    ] = None,
    infected: opt.Infected = None,
    noise: Annotated[
        str | None,
        Option(help="lognormal, normal, student_t, poisson, negative_binomial or (beta_)binomial."),
    ] = None,
    covariate: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="A column that the equations use by name.")
    ] = None,
    separate: Annotated[
        list[str] | None,
        Option(metavar="NAME[=COLUMN]", help="Fit it apart for each series, or treatment."),
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=PRIOR", help="A distribution, number or column. Repeat it."),
    ] = None,
    ordering: Annotated[
        list[str] | None,
        Option(metavar="A>B", help='Tell apart rates that can swap, as in "ka > ke". Repeat it.'),
    ] = None,
    process_noise: Annotated[
        bool | None,
        Option(
            "--process-noise/--no-process-noise", help="Let chance push the growth rates about."
        ),
    ] = None,
    past: Annotated[
        str | None,
        Option(help="constant, or unknown if the population was changing before the first row."),
    ] = None,
    rival: Annotated[
        list[str] | None,
        Option(metavar="MODEL", help="An ordinary model that memory must beat too. Repeat it."),
    ] = None,
    no_rivals: Annotated[
        bool, Option("--no-rivals", help='Skip the rivals. The answer is then never "yes".')
    ] = False,
    dose: Annotated[
        list[str] | None,
        Option(
            metavar="STATE=AMOUNT",
            help="Doses from a column, as in gut=AMT/V, or at times, as in N=-h*N@5,10. Repeat it.",
        ),
    ] = None,
    derivative: opt.Derivative = None,
    origin: Annotated[
        str | None, Option("--origin", "--t0", help="Where memory starts. Default: the first time.")
    ] = None,
    method: Annotated[
        str | None, Option("--sampler", "--method", help="nuts, or map for a quick look.")
    ] = None,
    prior_only: Annotated[bool, Option("--prior-only", help="Draw from the priors alone.")] = False,
    dynamics: Annotated[
        bool, Option("--dynamics", help="Add R0 and the equilibria to the report.")
    ] = False,
    chains: Annotated[int | None, Option(help="The number of the sampler's chains.")] = None,
    warmup: Annotated[int | None, Option(help="Iterations that tune each chain.")] = None,
    draws: Annotated[int | None, Option(help="Iterations that each chain keeps.")] = None,
    time_limit: Annotated[
        str | None,
        Option(
            metavar="TIME", help="End by then with what there is: 90 or 90s, 5m, 2h. It can go on."
        ),
    ] = None,
    seed: opt.Seed = None,
    as_json: opt.Json = False,
    force: opt.Force = False,
    device: opt.Device = None,
    where: opt.Where = None,
    from_: opt.From = None,
    to: opt.To = None,
    time: opt.Time = None,
    group: opt.Group = None,
    series: opt.Series = None,
    origins: opt.Origins = None,
    weeks: opt.Weeks = None,
    period_day: opt.PeriodDay = None,
    time_unit: opt.TimeUnit = None,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    missing: opt.Missing = None,
) -> None:
    """Fit the order and the rates to data. Options override a study's keys.

    fode example yeast
    fode fit yeast.csv --model logistic --observe N=yeast --out results/yeast
    fode example lynx_hare
    fode fit lynx_hare.toml --out results/lynx_hare
    """
    reading = opt.of_table(locals())
    end = monotonic() + _seconds(time_limit)
    if prior_only and method:
        raise ValueError("Give either --method or --prior-only.")
    if rival and no_rivals:
        raise ValueError("Give either --rival or --no-rivals.")
    measured = options.measured_of(observe, incidence, cumulative)
    study = options.study_of(source, model, measured, derivative)
    study = study.updated(
        data=reading | opt.given(origin=origin),
        model=opt.given(
            past=past,
            ordering=opt.names(ordering),
            covariates=opt.names(covariate),
            separate=options.separate_of(opt.names(separate)),
            doses=opt.doses(dose, may_be_columns=True),
            infected=opt.names(infected),
            time_varying=options.varying_of(study, opt.names(time_varying)),
        )
        | options.shocks_and_rivals(study, process_noise, rival, no_rivals),
        priors=opt.by_name("--prior", prior),
        sampler=opt.given(
            method="prior" if prior_only else method,
            chains=chains,
            warmup=warmup,
            draws=draws,
            seed=seed,
        ),
    )
    from fode_inference._reporting.painter import Painter

    with Painter() as painter:
        opt.start_jax(device)
        from fode_inference._fit import fit_setup

        for_all = opt.given(noise=noise, weekdays=weekdays, incomplete=incomplete, clean=clean)
        overrides = options.overrides_of(for_all, lag, limit=limit, se=se, trials=trials)
        setup = options.prepared(study, overrides, bool(observe))
        early: list[bool] = []

        def show_early(result: Any, rivals_follow: bool) -> None:
            early.append(rivals_follow)
            if not as_json:
                (_print_posterior if rivals_follow else _print_verdict)(result, out)
                sys.stdout.flush()

        try:
            result = fit_setup(
                setup, out, force, None, dynamics, painter, end=end, show_early=show_early
            )
        except KeyboardInterrupt:
            kept = f"The posterior is in {out}. " if early else ""
            complain(f"Stopped. {kept}Run the same command again to go on.")
            raise
        except TimeoutError as error:
            complain(str(error))
            raise Exit(UNTRUSTWORTHY) from None
    if as_json:
        show_json(_as_json(result, out))
    else:
        _print_result(result, out, was_shown=any(early))
    if not result.converged:
        complain(f"The fit cannot be trusted. Its files are in {out}.")
        raise Exit(UNTRUSTWORTHY)


def _seconds(text: str | None) -> float:
    if text is None:
        return math.inf
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(s|m|min|h|)\s*", text)
    if not found or not float(found[1]):
        raise ValueError(f"--time-limit takes a time such as 90s, 5m or 2h, not {text[:40]!r}.")
    return float(found[1]) * _SECONDS_IN[found[2]]


def _as_json(result: Any, out: Path) -> dict[str, Any]:
    from fode_inference._result import record_of

    memory, ordinary, record = result.memory, None, record_of(result)
    if record.ordinary is not None:
        ordinary = {"converged": result.ordinary.converged, "summary": result.ordinary.summary()}
    return {
        "converged": result.converged,
        "finished": result.finished,
        "sampler": result.sampler,
        "memory": {"answer": memory.answer, "text": memory.text, "rivals": memory.rivals},
        "summary": result.summary(),
        "dates": result.dates,
        "ordinary": ordinary,
        "reproduction_number": {
            own.setup.operator.name: found.table(own.setup) for own, found in record.reproductions
        },
        "findings": [vars(finding) for finding in result.findings],
        "report": str(out / "report.html"),
    }


def _print_posterior(result: Any, out: Path) -> None:
    """While the rivals are still to come."""
    from fode_inference._reporting import wording
    from fode_inference._result import record_of

    record = record_of(result)
    say(*wording.orders(record), "")
    ((_, table, remarks),) = wording.all_estimates(record)
    show(table)
    say(*remarks, "", f"That posterior is saved in {out}. The rivals are fitted next.", "")


def _print_verdict(result: Any, out: Path) -> None:
    """While a long fit of the ordinary model is still to come."""
    from fode_inference._reporting import wording
    from fode_inference._result import record_of

    say(*wording.headline(record_of(result)), "")
    say(f"That is saved in {out}. The ordinary model is fitted next.", "")


def _print_result(result: Any, out: Path, was_shown: bool) -> None:
    from fode_inference._reporting import reproduction_wording, wording
    from fode_inference._result import record_of

    record = record_of(result)
    say(
        *wording.headline(record),
        *(f"{finding.level.capitalize()}: {finding.text}" for finding in result.findings),
        "",
    )
    if record.reproductions:
        say(*reproduction_wording.sentences(record.reproductions), "")
    estimates = wording.all_estimates(record)
    for title, table, remarks in estimates[was_shown:]:
        say(*filter(None, [title]))
        show(table)
        say(*remarks, "")
    say(" ".join(text for column, text in _KEY.items() if column in estimates[0].table))
    if result.memory.scores:
        say("")
        show(wording.rivals(record))
    if record.facts.modes:
        say("")
        show(wording.modes(record))
    say("", " ".join(record.facts.table_notes), f"Observed {wording.observed(record)}.")
    if defaults := [f"  {name} ~ {text}" for name, text, own in wording.priors(record) if own]:
        say("Default priors:", *defaults)
    say("", f"The report is {out / 'report.html'}.")
