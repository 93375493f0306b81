"""`fode calibrate` checks a study by fitting data that are simulated from its priors."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from fode_jax._support.names import plain_name

from .._shared import options as opt
from .._shared.console import UNTRUSTWORTHY, say, show, show_json


def calibrate(
    study: Annotated[Path, Argument(metavar="STUDY", help="A .toml study.")],
    replications: Annotated[int, Option(help="How many data sets to simulate and fit.")] = 200,
    warmup: Annotated[int, Option(help="Iterations that tune each chain.")] = 300,
    draws: Annotated[int, Option(help="Iterations that each chain keeps.")] = 300,
    simulate_from: Annotated[
        Path | None, Option(help="Make the data with this other study.")
    ] = None,
    q: Annotated[
        list[float] | None,
        Option(
            "--order", "--q", help='A true order, for the chance of a "yes" and a "no". Repeat it.'
        ),
    ] = None,
    experiments: Annotated[int, Option(help="How many to simulate at each true order.")] = 40,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
    seed: opt.Seed = None,
    scheduler: opt.Scheduler = None,
    device: opt.Device = None,
) -> None:
    """Test a study on data drawn from its priors: could it recover q, and show memory?

    fode example yeast
    fode calibrate yeast.toml --replications 50 --out results/calibration
    """
    opt.start_jax(device)
    import fode_inference as fi

    found = fi.calibrate(
        fi.Study.from_file(study).updated(sampler=opt.given(seed=seed)),
        replications=replications, warmup=warmup, draws=draws, simulate_from=simulate_from,
        q=q or (), experiments=experiments, scheduler=scheduler, out=out, force=force,
    )  # fmt: skip
    if as_json:
        table = found.table.to_dict("index")
        told = {"passed": found.passed, "verdicts": found.verdicts, "quantities": table}
        if found.chances is not None:
            told["chances"] = found.chances.reset_index().to_dict("records")
        show_json(told)
    else:
        say(*found.verdicts, "")
        show(found.table.rename(index=lambda name: plain_name(name, found.states)))
        say(
            "A small p_value means ranks that are not uniform. coverage_90 is how often the 90% "
            "interval held the truth, and rmse the typical error of the estimate."
        )
    if not found.passed:
        raise Exit(UNTRUSTWORTHY)
