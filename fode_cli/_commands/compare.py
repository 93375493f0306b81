"""`fode compare` scores several derivatives on one study, or several saved fits."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from .._shared import options as opt
from .._shared.console import UNTRUSTWORTHY, say, show, show_json


def compare(
    sources: Annotated[
        list[Path], Argument(metavar="STUDY | RESULT...", help="One study, or result folders.")
    ],
    derivative: opt.Derivatives = None,
    holdout: Annotated[
        float, Option(help="The share of the last times to forecast; 0 skips the refits.")
    ] = 0.2,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
    seed: opt.Seed = None,
    device: opt.Device = None,
) -> None:
    """Compare derivatives on one study (ordinary, Caputo, conformable), or saved fits.

    Give a study, or the folders of two or more fits to the same data.

    fode example yeast
    fode compare yeast.toml -d ordinary,caputo,khalil
    """
    opt.start_jax(device)
    import fode_inference as fi

    is_study = len(sources) == 1 and not sources[0].is_dir()
    models = (
        fi.Study.from_file(sources[0]).updated(sampler=opt.given(seed=seed))
        if is_study
        else sources
    )
    names = opt.names(derivative)
    found = fi.compare(models, derivatives=names, holdout=holdout, out=out, force=force)
    if as_json:
        factors = {
            name: [vars(factor) | {"value": factor.value} for factor in own]
            for name, own in found.bayes_factors.items()
        }
        texts = {"warnings": found.warnings, "verdicts": found.verdicts}
        show_json(texts | {"scores": found.table.to_dict("index"), "bayes_factors": factors})
    else:
        _show_comparison(found)
    if not all(result.converged for result in found.results.values()):
        raise Exit(UNTRUSTWORTHY)


def _show_comparison(found: Any) -> None:
    say(*(f"Warning: {text}" for text in found.warnings), *found.verdicts, "")
    show(found.table.T.rename_axis("score"))
    say(
        "Higher scores are better. elpd_loo is how well each point is predicted from the others, "
        "and log_marginal how well the priors predicted them all. _diff is the gap to the best, "
        "and _se a standard error. A max_pareto_k over 0.7 makes elpd_loo optimistic."
    )
    for name, factors in found.bayes_factors.items():
        say("", f"Bayes factor for q = 1 against {name}:")
        for factor in factors:
            text = (
                f"{factor.value:.3g} by {factor.method} (Monte Carlo error {factor.log_error:.0%})"
            )
            say(f"  none by {factor.method}: {factor.doubt}" if factor.rough else f"  {text}")
        say(
            *(
                f"  {value:.2g} if the prior of q were {prior}"
                for prior, value in factors[0].by_prior.items()
            )
        )
