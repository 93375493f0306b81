"""The command's entry point."""

import gc
import importlib.metadata
import sys
import warnings
from typing import Annotated

import typer

from fode_jax._support.cache import drop_unreadable_jax_entries
from fode_jax._support.progress import reporting

from . import _analyse, _data, _fit, _results, _sensitivity, _simulate, _sweep
from ._console import BAD_INPUT, FAILED, complain

app = typer.Typer(
    help="Fit, simulate and analyse fractional-order population models.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    _fit.fit,
    _data.data,
    _results.compare,
    _results.forecast,
    _results.calibrate,
    _simulate.models,
    _simulate.simulate,
    _analyse.stability,
    _analyse.bifurcation,
    _sensitivity.sensitivity,
    _sweep.sweep,
    _simulate.reproduce,
):
    app.command()(command)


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
    """The command as a process of its own, which may set how Python collects garbage."""
    # Imports and tracing make millions of objects that stay alive. Going through them again and
    # again, and once more on exit, took a fifth of a fit's time.
    gc.set_threshold(200_000, 20, 20)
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
    except (ValueError, OSError) as error:
        complain(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except RuntimeError as error:
        from fode_jax import SolveError

        if not isinstance(error, SolveError):
            raise
        complain(f"Error: {str(error).partition(' To get NaN')[0]}")
        sys.exit(FAILED)
