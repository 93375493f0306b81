"""`fode fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from . import _options as opt
from ._console import UNTRUSTWORTHY, complain, say, show


def fit(
    source: Annotated[Path, Argument(metavar="STUDY_OR_TABLE", help="A .toml study, or a table.")],
    out: opt.RequiredOut,
    model: Annotated[
        str | None, Option(help="A name from `fode models`, or a file of equations.")
    ] = None,
    observe: Annotated[
        list[str] | None, Option(metavar="STATE=COLUMN", help="What a column measures. Repeat it.")
    ] = None,
    noise: Annotated[
        str | None, Option(help="lognormal, normal, student_t, poisson or negative_binomial.")
    ] = None,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=PRIOR", help="A distribution or a number. Repeat it."),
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
    rival: Annotated[
        list[str] | None,
        Option(metavar="MODEL", help="An ordinary model that memory must beat too. Repeat it."),
    ] = None,
    no_rivals: Annotated[
        bool, Option("--no-rivals", help='Skip the rivals. The answer is then never "yes".')
    ] = False,
    derivative: opt.Derivative = None,
    origin: Annotated[
        str | None, Option(help="Where memory starts. Default: the first time.")
    ] = None,
    method: Annotated[str | None, Option(help="nuts, or map for a quick look.")] = None,
    prior_only: Annotated[bool, Option("--prior-only", help="Draw from the priors alone.")] = False,
    dynamics: Annotated[
        bool, Option("--dynamics", help="Add R0 and the equilibria to the report.")
    ] = False,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: opt.Seed = None,
    force: opt.Force = False,
    device: opt.Device = None,
    time: opt.Time = None,
    group: opt.Group = None,
    decimal: opt.Decimal = None,
    date_order: opt.DateOrder = None,
    encoding: opt.Encoding = None,
    sheet: opt.Sheet = None,
    missing: opt.Missing = None,
) -> None:
    """Fit the order and the rates to data. Options override a study's keys."""
    if prior_only and method:
        raise ValueError("Give either --method or --prior-only.")
    if rival and no_rivals:
        raise ValueError("Give either --rival or --no-rivals.")
    study = _study(source, model, observe, derivative)
    study = study.updated(
        data=opt.given(
            origin=origin,
            time=time,
            group=group,
            decimal=decimal,
            date_order=date_order,
            encoding=encoding,
            sheet=sheet,
            missing=missing,
        ),
        model=opt.given(ordering=ordering)
        | _shocks_and_rivals(study, process_noise, rival, no_rivals),
        priors=dict(opt.pairs("--prior", prior)),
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

        setup = _prepare(study, noise, bool(observe))
        try:
            result = fit_setup(setup, out, force, with_dynamics=dynamics, painter=painter)
        except KeyboardInterrupt:
            if setup.shocked:
                complain("Stopped. A fit with process noise keeps no checkpoint.")
            else:
                complain("Stopped. Run the same command again to go on from the last checkpoint.")
            raise
    _print_result(result, out)
    if not result.converged:
        complain(f"The fit cannot be trusted. Its files are in {out}.")
        raise Exit(UNTRUSTWORTHY)


def _shocks_and_rivals(
    study: Any, process_noise: bool | None, added: list[str] | None, no_rivals: bool
) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    # The flag leaves a study's own list of states as it is.
    if process_noise is not None and process_noise != bool(study.model.process_noise):
        keys["process_noise"] = process_noise
    if no_rivals:
        keys["rivals"] = False
    if added:
        from fode_inference._study.model_file import read_rival

        listed = study.model.rivals if isinstance(study.model.rivals, list) else []
        keys["rivals"] = [*listed, *map(read_rival, added)]
    return keys


def _prepare(study: Any, noise: str | None, has_observe_option: bool) -> Any:
    from fode_inference._study.preparation import prepare

    try:
        return prepare(study, noise=noise)
    except ValueError as error:
        if has_observe_option and "Unknown column" in str(error):
            raise ValueError(f"{error} The form is --observe STATE=COLUMN.") from None
        raise


def _study(
    source: Path, model: str | None, observe: list[str] | None, derivative: str | None
) -> Any:
    from fode_inference import Study

    sections: dict[str, Any] = {}
    if model is not None:
        from fode_inference._study.model_file import read_model

        file = read_model(model)
        named = file.section.model_dump(exclude_unset=True)
        sections["model"] = {"name": None, "equations": None} | named
    if source.suffix.lower() == ".toml":
        study = Study.from_file(source)
    elif model is None:
        raise ValueError(
            f"To fit the table {source.name}, name a model: --model NAME. `fode models` lists them."
        )
    else:
        study = Study(data=source, **sections)
    if model is not None:
        sections["priors"] = file.priors
        _mention_what_is_not_used(model, file)
    measured = opt.pairs("--observe", observe)
    if len({column for _, column in measured}) < len(measured):
        raise ValueError(
            "Each column can measure only one thing. For a sum, write --observe S+I=COLUMN."
        )
    sections["model"] = sections.get("model", {}) | opt.given(derivative=derivative)
    entries = {
        column: dict(study.observe.get(column, {})) | {"of": of, "incidence": None}
        for of, column in measured
    }
    return study.updated(**sections, observe=entries)


def _mention_what_is_not_used(name: str, file: Any) -> None:
    if values := file.params | {f"{state}_0": value for state, value in file.y0.items()}:
        first = next(iter(values))
        complain(
            f"Warning: {name} has values for {', '.join(values)}, which only simulations use. "
            f"To hold one fixed in the fit, give it as a prior: --prior {first}={values[first]}."
        )
    if file.unused:
        listed = ", ".join(f"[{section}]" for section in file.unused)
        complain(f"Warning: --model takes the model and the priors of {name}, but not {listed}.")


def _print_result(result: Any, out: Path) -> None:
    from fode_inference._reporting import wording
    from fode_inference._result import record_of

    record = record_of(result)
    say(
        *wording.headline(record),
        *(f"{finding.level.capitalize()}: {finding.text}" for finding in result.findings),
        "",
    )
    show(wording.estimates(record))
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
