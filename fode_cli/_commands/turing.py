"""`fode turing` finds which waves grow on a uniform equilibrium of a model in space."""

import math
from typing import Annotated, Any

from typer import Option

from .._shared import options as opt
from .._shared.console import reserve, save, say, show, show_json
from .._shared.run import Run

_SHOWN = 8


def turing(
    model: opt.ModelName,
    param: opt.Params = None,
    near: Annotated[
        list[str] | None,
        Option(metavar="STATE=VALUE", help="Take the uniform equilibrium nearest to this."),
    ] = None,
    threshold: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH", help="Find the value at which waves begin to grow."),
    ] = None,
    order: opt.Order = None,
    derivative: opt.Derivative = None,
    scaling: opt.Scaling = None,
    as_json: opt.Json = False,
    out: opt.Out = None,
    force: opt.Force = False,
) -> None:
    """Find which waves grow on a uniform equilibrium, and so whether a pattern can form.

    The model is a file of equations with a line such as space = 0, 10, 200.

    fode example pattern
    fode turing pattern.txt -q 0.9 --threshold b=2:4
    """
    ranges = opt.ranges(threshold, (2,))
    reserve(out, "dispersion", force)
    run = Run(model, None, param, None, scaling)
    import fode_jax as fj
    from fode_jax._support.style import grid

    operator, y0 = run.derivative(derivative, order), opt.numbers("--near", near) or None
    found = fj.turing(run.model, operator, y0=y0, **run.keywords)
    thresholds = {name: found.threshold(name, *ends) for name, ends in ranges.items()}
    at, modes = found.equilibrium, found.modes
    tables = {"dispersion": _table(found.dispersion()), "modes": _table(modes)}
    tables["modes"]["half_waves"] = [" by ".join(map(str, x)) for x in modes["half_waves"].values]
    place = dict(zip(at.model.states, at.y.tolist(), strict=True))
    if as_json:
        bands = [[low, high if math.isfinite(high) else None] for low, high in found.bands]
        head = {"equilibrium": place, "is_turing": found.is_turing, "bands": bands}
        show_json(head | {"thresholds": thresholds} | tables)
    else:
        values = ", ".join(f"{state} = {size:.6g}" for state, size in place.items())
        say(f"Without diffusion, the equilibrium {values} is {at.stability(operator)}.")
        _show(found, tables["modes"])
        say(*(f"Waves begin to grow at {name} = {x:.8g}." for name, x in thresholds.items()))
    figure, ((ax,),) = grid(1, height=3.4)
    fj.plots.dispersion(found, ax=ax)
    save(out, force, tables, {"dispersion": figure}, quiet=as_json)


def _table(curve: Any) -> Any:
    return curve[["growth", "critical_order", "unstable"]].to_dataframe()


def _show(found: Any, modes: Any) -> None:
    if not found.bands:
        say("No wave grows on it, so it forms no pattern.")
        return
    bands = ", and ".join(f"from {low:.6g} to {high:.6g}" for low, high in found.bands)
    say(f"Waves grow at wavenumbers {bands}." + " That is a Turing instability." * found.is_turing)
    if modes.empty:
        say("None of those waves fits into this space, so no pattern forms in it.")
        return
    say(f"{len(modes)} of them fit into this space. The fastest are:")
    show(modes[["half_waves", "growth"]].head(_SHOWN))
