"""`fode backtest` refits a study up to several dates, and scores its forecasts of what followed."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .._shared import options as opt
from .._shared.console import say, show, show_json


def backtest(
    study: Annotated[Path, Argument(metavar="STUDY", help="A .toml study.")],
    dates: Annotated[
        list[str] | None,
        Option("--dates", "--at", metavar="TIMES", help="The times or dates to fit up to."),
    ] = None,
    count: Annotated[
        int | None, Option(min=1, help="Or take so many dates from the end. Default: 4.")
    ] = None,
    horizon: Annotated[
        float | None, Option(help="How far ahead. Default: 14 daily rows, or 4 of any other.")
    ] = None,
    derivative: opt.Derivatives = None,
    method: Annotated[
        str | None, Option("--sampler", "--method", help="nuts, or map for a quick look.")
    ] = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
    seed: opt.Seed = None,
    scheduler: opt.Scheduler = None,
    device: opt.Device = None,
) -> None:
    """Score a study's forecasts against what came next, beside a naive baseline.

    fode example germany
    fode backtest germany.toml --count 2 --horizon 14 --out results/backtest
    """
    if dates and count:
        raise ValueError("Give either --dates or --count.")
    opt.start_jax(device)
    import fode_inference as fi

    found = fi.backtest(
        fi.Study.from_file(study).updated(sampler=opt.given(seed=seed, method=method)),
        **opt.given(dates=opt.names(dates) or count),
        horizon=horizon,
        derivatives=opt.names(derivative),
        scheduler=scheduler,
        out=out,
        force=force,
    )
    if as_json:
        texts = {"verdicts": found.verdicts, "warnings": found.warnings}
        show_json(texts | {"scores": found.table, "by_horizon": found.by_horizon})
        return
    say(*(f"Warning: {text}" for text in found.warnings), *found.verdicts, "")
    show(found.table)
    say("")
    show(found.by_horizon)
    say(
        "Lower is better for wis, the weighted interval score, and for crps. A relative_wis under "
        "1 beats the baseline, which carries the last value on. A horizon counts rows."
    )
    if out is not None:
        say(f"Saved in {out}.")
