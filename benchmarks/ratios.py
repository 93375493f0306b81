"""The page's tables of ratios, which have a column for each stack."""

from collections.abc import Callable
from typing import Any

from .markdown import duration, table

# The work, its section of the results, and how to read a ratio and its detail from that.
Row = tuple[str, str, Callable[[Any], tuple[float, str]]]


def _against_ordinary(found: dict) -> tuple[float, str]:
    seconds = found["seconds"]
    detail = ", ".join(f"{name} {duration(x)}" for name, x in seconds.items())
    return seconds["ours"] / min(x for name, x in seconds.items() if name != "ours"), detail


def _speed_up(found: dict) -> tuple[float, str]:
    peer = f"{found.get('method', 'PECE')}, {found['steps']} steps, {duration(found['seconds'])}"
    return found["seconds"] / found["ours"], f"ours {duration(found['ours'])}; {peer}"


def _ratio(times: dict, ours: str, other: str) -> tuple[float, str]:
    return times[ours] / times[other], f"{duration(times[ours])} against {duration(times[other])}"


def _draws_a_second(found: dict) -> tuple[float, str]:
    ours, peer = (found["ess"][name] / found["seconds"][name] for name in ("cold", "peer"))
    return ours / peer, f"{ours:.0f} against {peer:.0f}"


def _growth(found: dict, larger: str, smaller: str) -> tuple[float, str]:
    return _ratio({key: entry["seconds"] for key, entry in found.items()}, larger, smaller)


def _against_stan(name: str, key: str) -> Callable[[Any], tuple[float, str]]:
    def read(found: dict) -> tuple[float, str]:
        ours, stan = (found[name][who][key] for who in ("ours", "stan"))
        return ours / stan, f"Stan {duration(stan)}"

    return read


def _slower(times: dict, without: str, usual: str) -> tuple[float, str]:
    return times[without] / times[usual], ""


_SOLVER: list[Row] = [
    (
        "A value and its gradient on a frozen mesh, in a compiled loop as in a sampler",
        "gradient",
        lambda x: _against_ordinary(x["looped"]),
    ),
    ("The same, with one call from Python at a time", "gradient", _against_ordinary),
    (
        "The gradient of an SEIR model with 200 daily outputs, in a compiled loop",
        "seir_gradient",
        lambda x: _against_ordinary(x["looped"]),
    ),
    (
        "The same for a stiff model of a drug and its target, where diffrax uses an implicit method",
        "stiff_gradient",
        lambda x: _against_ordinary(x["looped"]),
    ),
    ("The same for 16 [age groups](#groups-and-space)", "age_groups", _against_ordinary),
    ("A batch of 16,384 runs, with q from 0.6 to 1", "batch", _against_ordinary),
    ("The same for the conformable derivative", "conformable_batch", _against_ordinary),
    (
        "The first call of `solve`, in CPU time with compiling",
        "first_call",
        lambda x: _against_ordinary({"seconds": x["solve"]}),
    ),
    (
        "The first call of its gradient",
        "first_call",
        lambda x: _against_ordinary({"seconds": x["gradient"]}),
    ),
]
_FRACTIONAL: list[Row] = [
    ("One solve with step control, against pycaputo's fastest method", "pycaputo", _speed_up),
    ("A value and its gradient, against FDEint", "fdeint", _speed_up),
]
_FITS: list[Row] = [
    (
        "The demo's `fode fit` from an empty cache, over `benchmarks/plain_numpyro.py`",
        "fit",
        lambda x: _ratio(x["seconds"], "cold", "peer"),
    ),
    ("Its smallest ESS a second, over the script's (higher is better)", "fit", _draws_a_second),
    (
        "A second fit, with a datum and a prior changed, over the first",
        "fit",
        lambda x: _slower(x["seconds"], "changed", "cold"),
    ),
    *(
        (f"{title} {how}, over Stan", "stan", _against_stan(name, key))
        for name, title in (("lynx_hare", "The demo"), ("influenza", "An SIR fit to influenza"))
        for key, how in (("cold", "with compiling"), ("compiled", "once compiled"))
    ),
]
_GROWTH: list[Row] = [
    (
        "A fit's gradient for 300 pooled subjects, over that for 30",
        "series",
        lambda x: _growth(x, "300", "30"),
    ),
    (
        "The whole fit of those subjects without rivals, in CPU time",
        "subjects",
        lambda x: _growth(x, "300", "30"),
    ),
    (
        "`fode sweep` of 1,000,000 members, over that of 100,000",
        "sweep",
        lambda x: _growth(x, "1000000", "100000"),
    ),
    (
        "The larger sweep's peak memory in GB",
        "sweep",
        lambda x: (x["1000000"]["megabytes"] / 1024, ""),
    ),
]
_XLA: list[Row] = [
    (
        "A solve whose loop is not fused",
        "unfused",
        lambda x: _slower(x["solve"], "unfused", "fused"),
    ),
    ("The same for a gradient", "unfused", lambda x: _slower(x["gradient"], "unfused", "fused")),
    (
        "Compiling a fit's gradient with XLA's default options",
        "compile_options",
        lambda x: _slower(x["compile"], "default", "quick"),
    ),
    (
        "Running that gradient",
        "compile_options",
        lambda x: _slower(x["run"], "default", "quick"),
    ),
    (
        "A batch with XLA's default width of vectors",
        "vector_width",
        lambda x: _slower(x, "default", "wide"),
    ),
]
_TABLES = {
    """## The solver, against ordinary solvers

Each figure is our time with memory over the time of the faster peer without it, so lower is better.
JAX 0.12 compiles the peers' small loops whole, as fode-jax does its own on both stacks, so the peers are much faster there.
""": _SOLVER,
    """## The solver, against fractional solvers

Each figure is the peer's time over ours, so higher is better. The peer is timed once, on uniform steps.
FDEint is measured too if it and PyTorch are installed.
""": _FRACTIONAL,
    """## Whole fits, against NumPyro and Stan

Each figure is our time over the other's. Our time is the whole of `fode fit`, which searches for the modes, fits the model with and without memory,
checks the solver and draws the report. The peers fit only the ordinary model, and are started near its mode.

The script and our fit are run twice, in turns. Stan is run once, if the variable `CMDSTAN` names an installation. It has the same priors, and four chains
with its default warm-up. Its sampling time is scaled to a least ESS of 1,000, and ours is not scaled down for its larger ESS.
""": _FITS,
    "## Ten times the work\n": _GROWTH,
    """## What the compiler's settings are worth

Each figure is the time without one of [the settings that fode-jax gives XLA](numerics.md#compilation), over the time with it.
""": _XLA,
}


def _cell(found: dict | None, read: Callable[[dict], tuple[float, str]]) -> str:
    if not found:
        return "not run"
    value, detail = read(found)
    text = f"{float(f'{value:.3g}'):,.0f}" if value > 100 else f"{value:.2f}"
    return f"**{text}**" + (f" ({detail})" if detail else "")


def sections(stacks: list[dict[str, Any]]) -> list[str]:
    parts = []
    for introduction, own in _TABLES.items():
        rows = [
            [work, *(_cell(stack.get(key), read) for stack in stacks)]
            for work, key, read in own
            if any(stack.get(key) for stack in stacks)
        ]
        if rows:
            parts += [introduction, table(["Work", *(stack["stack"] for stack in stacks)], rows)]
    return parts
