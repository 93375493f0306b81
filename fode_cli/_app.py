"""Register the commands of `fode`, run one, and turn its errors into messages and exit codes."""

import gc
import importlib.metadata
import os
import sys
import traceback
import warnings
from typing import Annotated

import typer

import fode_jax
from fode_jax._support.cache import drop_unreadable_jax_entries
from fode_jax._support.errors import is_refusal
from fode_jax._support.progress import reporting

from ._commands import (
    backtest,
    basins,
    bifurcation,
    calibrate,
    compare,
    control,
    data,
    example,
    fit,
    forecast,
    models,
    portrait,
    r0,
    reproduce,
    scenarios,
    sensitivity,
    simulate,
    stability,
    sweep,
    turing,
)
from ._shared.command import Command
from ._shared.console import BAD_INPUT, FAILED, INTERNAL_ERROR, UNTRUSTWORTHY, complain

app = typer.Typer(
    help="Fit, simulate and analyse fractional-order population models.",
    epilog="To try it: `fode example yeast`, then `fode fit yeast.toml --out results/yeast`.\n\n"
    "`fode COMMAND --help` has more. An option that takes several values may be repeated, or "
    "given a list with commas.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    fit.fit,
    data.data,
    example.example,
    compare.compare,
    forecast.forecast,
    backtest.backtest,
    scenarios.scenarios,
    control.control,
    calibrate.calibrate,
    models.models,
    simulate.simulate,
    stability.stability,
    r0.r0,
    turing.turing,
    bifurcation.bifurcation,
    basins.basins,
    portrait.portrait,
    sensitivity.sensitivity,
    sweep.sweep,
    reproduce.reproduce,
):
    app.command(cls=Command)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fode-jax {importlib.metadata.version('fode-jax')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not drop_unreadable_jax_entries(str(message)):
        complain(f"Warning: {message}")


def program() -> None:
    """The command as a process of its own, which may change settings of the whole process."""
    # Imports and tracing make millions of objects that stay alive. Going through them again and
    # again, and once more on exit, took a fifth of a fit's time.
    gc.set_threshold(200_000, 20, 20)
    # Our matrices are small, and idle BLAS threads spin on the cores that the chains need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # We run compiled code from threads of our own, so JAX need not hand it to others.
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
    try:
        main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> None:
    """Run the command. Bad input gives one message on standard error, and no traceback."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        # On a terminal each piece of work shows its own bar, and clears it before any output.
        with warnings.catch_warnings(), reporting(not sys.stderr.isatty()):
            warnings.showwarning = _show_warning
            app(arguments, prog_name="fode")
    except Exception as error:
        sys.exit(_explain(error))


def _explain(error: Exception) -> int:
    """Print what went wrong, and return the exit status."""
    if isinstance(error, OSError) or (isinstance(error, ValueError) and is_refusal(error)):
        complain(f"Error: {error}")
        return BAD_INPUT
    if isinstance(error, RuntimeError) and isinstance(error, fode_jax.SolveError):
        complain(f"Error: {str(error).partition(' To get NaN')[0]}")
        return FAILED
    if isinstance(error, RuntimeError) and isinstance(error, fode_jax.ControlError):
        complain(f"Error: {error}")
        return UNTRUSTWORTHY
    traceback.print_exception(error)
    complain("Internal error: the fault is fode-jax's own. Please report it, with the lines above.")
    return INTERNAL_ERROR
